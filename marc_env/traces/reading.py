"""The steps shared by reading a trace and a table of placements: checks, log line, warnings."""

import logging
import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from marc_env.cell.links import MAX_RELAYS, users_in
from marc_env.errors import InputError, InputWarning, choice
from marc_env.support.text import as_path, read_bytes
from marc_env.traces.columns import refuse_other_quantity, refuse_power, relays_in, units_of
from marc_env.traces.tables import LinkTable, table_in_array, table_in_file

# An array is less likely misread than a file, so only a larger one is warned of.
_USUAL_USERS_IN_ARRAY = 8


class Source(NamedTuple):
    """Input data, as an array or as a file's bytes and suffix, with a name for messages."""

    name: str
    content: Any
    suffix: str | None = None

    @property
    def is_file(self) -> bool:
        """Whether the content came from a file, and not from an array in memory."""
        return self.suffix is not None


class Notes(NamedTuple):
    """A log line on how a table of SNRs or mean gains was read, and any warnings."""

    account: str
    doubts: list[str]


class Reading(NamedTuple):
    """A parsed table of SNRs or mean gains: raw values, link units, relay count, and messages."""

    table: LinkTable
    units: list[str]
    relays: int
    notes: Notes


def open_source(value: Any, keyword: str) -> Source:
    """Read the file that a scenario's `keyword` names, or wrap the array that it holds."""
    if not isinstance(value, str | os.PathLike):
        return Source(keyword, value)
    path = as_path(value)
    return Source(str(path), read_bytes(path, keyword), path.suffix.lower())


def checked_unit(unit: Any) -> str | None:
    """Normalise `trace_unit` to "db", "linear" or None. Raise `InputError` for other values."""
    if unit is None:
        return None
    refuse_power(str(unit), "trace_unit")
    return choice("trace_unit", str(unit).strip().lower(), ("db", "linear"))


def read_table(
    source: Source,
    unit: str | None,
    relays: int | None,
    usual_unit: Callable[[LinkTable], str | None],
) -> Reading:
    """Read the link columns and units of a file or array. Raise `InputError` if ambiguous.

    Args:
        source: a file or an array.
        unit: the unit that the user declared, if any.
        relays: the number of relays that the user declared, if any.
        usual_unit: returns a table's default unit, or None if it has none.
    """
    if source.suffix is None:
        table = table_in_array(source.content, source.name, relays or 1)
    else:
        table = table_in_file(source.content, source.name, source.suffix, relays or 1)
    for column in table.columns:
        refuse_other_quantity(column, table.values, source.name)
    units = units_of(table.columns, unit or usual_unit(table), source.name)
    table_relays = relays_in(table.columns)
    require_same_relays(source, table_relays, relays)
    notes = Notes(_log_line(table, units), [])
    if relays is None and not table.names_links:
        notes = _note_ambiguous_width(notes, len(table.columns), source)
    return Reading(table, units, table_relays, notes)


def require_same_relays(source: Source, table_relays: int, declared: int | None) -> None:
    """Raise `InputError` if the columns are for another number of relays than was declared."""
    if declared not in (None, table_relays):
        raise InputError(
            f"the columns of {source.name} are for relays={table_relays}, not {declared}"
        )


def tell(source: Source, notes: Notes) -> None:
    """Log how a file was read, and issue each warning in `notes` as an `InputWarning`."""
    if source.is_file:
        logging.getLogger("marc_env").info("%s: %s", source.name, notes.account)
    for doubt in notes.doubts:
        warnings.warn(f"{source.name}: {doubt}", InputWarning, stacklevel=4)


def _log_line(table: LinkTable, units: list[str]) -> str:
    """Return a log line on which columns were read as which links, their units, and the rest."""
    taken: dict[str, list[str]] = {}
    for column, unit in zip(table.columns, units, strict=True):
        origin = repr(column.label.strip()) if column.label else f"column {column.position + 1}"
        text = column.link if column.label == column.link else f"{origin} as {column.link}"
        taken.setdefault("in dB" if unit == "db" else "linear", []).append(text)
    took = " and ".join(f"{', '.join(texts)} ({unit})" for unit, texts in taken.items())
    positions = {column.position for column in table.columns}
    rest = [
        label.strip() for position, label in enumerate(table.labels) if position not in positions
    ]
    others = ", ".join(repr(label) if label else "an unnamed column" for label in rest)
    return f"took {took}; left out {others or 'nothing'}"


def _note_ambiguous_width(notes: Notes, links: int, source: Source) -> Notes:
    """Add a warning if the count of unlabelled link columns also fits a cell with more relays.

    Most widths fit a single user with many relays, so that alone is logged and is not warned of.
    """
    users_by_relays = {}
    for relays in range(1, MAX_RELAYS + 1):
        if users := users_in(links, relays):
            users_by_relays[relays] = users
    users_read = users_by_relays.pop(1)
    if not users_by_relays:
        return notes
    others = ", or ".join(_cell_size(users, relays) for relays, users in users_by_relays.items())
    remark = (
        f"the {links} columns were read as {_cell_size(users_read, 1)}, but also fit {others}: "
        "say which with relays (--relays), or name the columns"
    )
    is_unusual = source.is_file or users_read > _USUAL_USERS_IN_ARRAY
    if is_unusual and max(users_by_relays.values()) > 1:
        return Notes(notes.account, [*notes.doubts, remark])
    return Notes(f"{notes.account}; {remark}", notes.doubts)


def _cell_size(users: int, relays: int) -> str:
    """Describe a cell's size in words, as in "9 users and 1 relay"."""
    users_text = "1 user" if users == 1 else f"{users} users"
    relays_text = "1 relay" if relays == 1 else f"{relays} relays"
    return f"{users_text} and {relays_text}"
