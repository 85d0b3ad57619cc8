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

# A program knows its own array better than a user knows a file, so only a larger one is doubted.
_USUAL_USERS_IN_ARRAY = 8


class Source(NamedTuple):
    """An array, or the bytes and the suffix of a file, under the name that messages give it."""

    name: str
    content: Any
    suffix: str | None = None

    @property
    def is_file(self) -> bool:
        """Whether the content came from a file, and not from an array in memory."""
        return self.suffix is not None


class Notes(NamedTuple):
    """What to tell the user about a table: how it was read, and why that may not be right."""

    account: str
    doubts: list[str]


class Reading(NamedTuple):
    """A table of links as it was written, with each link's unit, its relay count, and notes."""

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
    """Return a value of `trace_unit` as "db", "linear" or None, and refuse any other."""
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
    """Find the links and their units in a source, and refuse what would have to be guessed.

    Args:
        source: a file or an array.
        unit: the unit that the user declared, if any.
        relays: the number of relays that the user declared, if any.
        usual_unit: gives the unit that goes without saying for a table, or None if none does.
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
    notes = Notes(_account(table, units), [])
    if relays is None and not table.names_links:
        notes = _with_other_cells(notes, len(table.columns), source)
    return Reading(table, units, table_relays, notes)


def require_same_relays(source: Source, table_relays: int, declared: int | None) -> None:
    """Refuse a table that is for another number of relays than the user declared."""
    if declared not in (None, table_relays):
        raise InputError(
            f"the columns of {source.name} are for relays={table_relays}, not {declared}"
        )


def tell(source: Source, notes: Notes) -> None:
    """Log how a file was read, and raise an `InputWarning` for each doubt."""
    if source.is_file:
        logging.getLogger("marc_env").info("%s: %s", source.name, notes.account)
    for doubt in notes.doubts:
        warnings.warn(f"{source.name}: {doubt}", InputWarning, stacklevel=4)


def _account(table: LinkTable, units: list[str]) -> str:
    """Say which columns were taken for which links, in which unit, and which were left out."""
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


def _with_other_cells(notes: Notes, links: int, source: Source) -> Notes:
    """Note that unlabelled columns, read as one relay's, also fit other user and relay counts.

    Most widths fit a single user with many relays, so that alone is logged and is not warned of.
    """
    users_by_relays = {}
    for relays in range(1, MAX_RELAYS + 1):
        if users := users_in(links, relays):
            users_by_relays[relays] = users
    users_read = users_by_relays.pop(1)
    if not users_by_relays:
        return notes
    others = ", or ".join(_cell(users, relays) for relays, users in users_by_relays.items())
    remark = (
        f"the {links} columns were read as {_cell(users_read, 1)}, but also fit {others}: "
        "say which with relays (--relays), or name the columns"
    )
    is_unusual = source.is_file or users_read > _USUAL_USERS_IN_ARRAY
    if is_unusual and max(users_by_relays.values()) > 1:
        return Notes(notes.account, [*notes.doubts, remark])
    return Notes(f"{notes.account}; {remark}", notes.doubts)


def _cell(users: int, relays: int) -> str:
    """Describe a cell's size in words, as in "9 users and 1 relay"."""
    users_text = "1 user" if users == 1 else f"{users} users"
    relays_text = "1 relay" if relays == 1 else f"{relays} relays"
    return f"{users_text} and {relays_text}"
