"""Choosing which cells of a log are the readings of which link, and the slot of each row.

A wide log has a column for each link, a long log has a row for each packet, and several files hold
one link each.
"""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from marc_env.cell.links import describe_links, link_names, users_in
from marc_env.errors import InputError
from marc_env.logs.cells import to_numbers
from marc_env.logs.log import Log, listed, look_up, tidy, warn
from marc_env.logs.options import ImportOptions
from marc_env.logs.times import slots_of, to_times
from marc_env.support import Array
from marc_env.traces import columns
from marc_env.traces.matrix import check_size

_ASK = "name the links with --columns"


class LinkCells(NamedTuple):
    """One radio link's unparsed measurements, indexed by their rows in the log file.

    `link` is a name such as U1R, and `title` is what the log calls the link. `label` is the label
    of the cells' column, which may state a unit. `where` names a row, for messages.
    """

    link: str
    title: str
    label: str
    cells: pd.Series
    where: Callable[[int], str]


class Selection(NamedTuple):
    """The unparsed measurements of the links to import, and the time slot of each log row.

    `slot` is a slot's length in seconds, or None if the log has no times.
    """

    name: str
    sources: list[LinkCells]
    slots: pd.Series
    slot: float | None


def select(logs: Sequence[Log], options: ImportOptions) -> Selection:
    """Pick each link's measurements from one log or a log per link, and assign rows to slots."""
    if options.slot and not options.time_column:
        raise InputError("--slot needs times: name their column with --time, or with --long")
    name = logs[0].name
    where = logs[0].where
    if len(logs) > 1:
        name = f"{name} and the other files"
        times, sources, where = _select_from_files(logs, options)
    elif options.long:
        times, sources = _select_from_long(logs[0], options)
    else:
        times, sources = _select_from_wide(logs[0], options)
    if len(options.long) == 2:  # LINK,VALUE: packets without times
        return Selection(name, sources, _slots_by_round(sources, times.index), None)
    if not options.time_column:
        return Selection(name, sources, pd.Series(range(len(times)), times.index), None)
    label = str(times.name)
    seconds = to_times(times, label, options, lambda row: f"{where(row)}, {label}")
    slots, slot = slots_of(seconds, options.slot, sources[0].cells.count(), name)
    check_size((slots.max() + 1) * len(sources), f"{name}, in slots of {slot:g} s,")
    return Selection(name, sources, pd.Series(slots.astype(np.int64), times.index), slot)


def _time_columns(log: Log, options: ImportOptions) -> list[int]:
    """Return the positions of the columns that hold the time: none, one, or several to join."""
    return log.find_joined(options.time_column) if options.time_column else []


def _times(frame: pd.DataFrame, time_columns: list[int], log: Log) -> pd.Series:
    """Return each row's time as the log writes it, or NaN for every row of a log without times."""
    if not time_columns:
        return pd.Series(np.nan, frame.index)
    column = names_in(frame, time_columns, " ") if len(time_columns) > 1 else frame[time_columns[0]]
    return column.rename("+".join(map(log.title, time_columns)))


def _slots_by_round(sources: list[LinkCells], rows: pd.Index) -> pd.Series:
    """Assign slots to packets without times: a new slot begins whenever a link appears again."""
    links = pd.concat([pd.Series(i, source.cells.index) for i, source in enumerate(sources)])
    links = links.sort_index()
    slots = []
    slot = 0
    seen: set[int] = set()
    for link in links.tolist():
        if link in seen:
            slot += 1
            seen = set()
        seen.add(link)
        slots.append(slot)
    return pd.Series(slots, links.index).reindex(rows, fill_value=0)


def names_in(frame: pd.DataFrame, positions: Sequence[int], glue: str = "+") -> pd.Series:
    """Return a column's values as trimmed category names, joining several columns with `glue`."""

    def name(cell: object) -> str | None:
        """Return a cell as a name, or None if it is blank. An array's 3.0 becomes "3"."""
        return tidy(f"{cell:.15g}" if isinstance(cell, float) else str(cell)) or None

    first, *rest = (frame[p].astype("category").map(name, na_action="ignore") for p in positions)
    return (first.str.cat(rest, sep=glue) if rest else first).astype("category")


def named_links(names: Sequence[str], source: str) -> list[columns.Column]:
    """Find which of `names` denote radio links, such as U1R, and return those in link order.

    Returns [] if fewer than two do. Unlike an SNR trace's labels, these names may speak of received
    power, as RSSI_U1R does.
    """
    bare = [re.sub(r"(?i)rssi?|rsrp|dbm|^.*/", " ", name) for name in names]
    return columns.match_header(bare, source) if columns.count_links(bare) > 1 else []


def _select_from_wide(log: Log, options: ImportOptions) -> tuple[pd.Series, list[LinkCells]]:
    """Return the times and each link's measurements, from a log with a column for each link."""
    time_columns = _time_columns(log, options)
    named = [] if options.columns else named_links(log.labels, log.name)
    by_position = not (options.columns or named)
    if options.columns:
        positions = [log.find(word) for word in options.columns]
    elif named:
        positions = [column.position for column in named]
    else:
        positions = _unlabelled_columns(log, time_columns, options.relays or 1)
    if set(positions) & set(time_columns):
        raise InputError(
            f"{log.name}: {log.title(time_columns[0])} cannot be both the time and a link"
        )
    titles = [log.title(position) for position in positions]
    links = _links(positions, titles, named, log.name, options)
    frame = log.read(positions + time_columns, [])
    if time_columns:  # without times, an empty row is a slot in which every link was lost
        frame = _without_empty_rows(frame, log)

    def first_values(position: int) -> Array:
        """Return the first thousand values of a column, which are enough for the checks."""
        return to_numbers(frame[position].head(1000), options.missing, log.where)

    for column in named:
        if column.words:
            columns.refuse_other_quantity(column, first_values(column.position), log.name)
    if by_position:  # raises if a column is a row index
        magnitudes = [np.abs(first_values(position)) for position in positions]
        columns.by_position(np.stack(magnitudes, axis=1), log.name, options.relays or 1)
    sources = [
        LinkCells(link, title, log.labels[position], frame[position], log.where)
        for link, title, position in zip(links, titles, positions, strict=True)
    ]
    return _times(frame, time_columns, log), sources


def _unlabelled_columns(log: Log, time_columns: list[int], relays: int) -> list[int]:
    """Return the positions of all columns but the time's, to be taken as the links in order.

    Raises an error if the columns have labels, since the user must then say which are links.
    """
    positions = [position for position in range(log.main_columns) if position not in time_columns]
    if any(log.labels[position] for position in positions) or not positions:
        raise InputError(f"{log.name} has the columns {listed(log.labels)}: {_ASK}")
    last = positions[-1]
    if not users_in(len(positions), relays) and not log.read([last], [])[last].count():
        positions.pop()  # each line ends in a delimiter
    return positions


def _select_from_long(log: Log, options: ImportOptions) -> tuple[pd.Series, list[LinkCells]]:
    """Return the times and each link's measurements, from a log with a row for each packet."""
    time_columns = _time_columns(log, options)
    *_, link_word, value_word = options.long
    link_columns = log.find_joined(link_word)
    value_column = log.find(value_word)
    positions = [*time_columns, *link_columns, value_column]
    if len(set(positions)) < len(positions):
        raise InputError(f"--long {','.join(options.long)} names a column twice")
    frame = _without_empty_rows(log.read(positions, link_columns), log)
    values = frame[value_column]
    row_links = names_in(frame, link_columns)
    nameless = row_links.isna() & values.notna()
    if nameless.any():
        raise InputError(f"{log.where(nameless.idxmax())}: the row names no link")

    names = list(row_links.cat.categories)
    location = f"{log.name}, column {'+'.join(map(log.title, link_columns))}"
    named = [] if options.columns else named_links(names, location)
    chosen = [column.position for column in named]
    for word in options.columns:
        code = look_up(word, names, location, "link")
        if code is None:
            raise InputError(f"{location} has no {word!r}, only {listed(sorted(names))}")
        chosen.append(code)
    if not chosen:
        raise InputError(f"{location} holds {listed(sorted(names))}: {_ASK}")
    titles = [names[code] for code in chosen]
    links = _links(chosen, titles, named, location, options)
    _warn_of_lookalikes(titles, names, location)

    row_codes = row_links.cat.codes.to_numpy()
    sources = [
        LinkCells(link, names[code], log.labels[value_column], values[row_codes == code], log.where)
        for link, code in zip(links, chosen, strict=True)
    ]
    return _times(frame, time_columns, log), sources


def _select_from_files(
    logs: Sequence[Log], options: ImportOptions
) -> tuple[pd.Series, list[LinkCells], Callable[[int], str]]:
    """Read one link's measurements from each log file.

    Returns the times, the measurements, and a function that names a row for messages. With times,
    the rows are numbered on from one log to the next. Without, they are joined by row.
    """
    if options.long or len(options.columns) not in (0, 1, len(logs)):
        raise InputError(
            "each of several files is one link: leave out --long, and give --columns one name "
            "for all files, or one for each"
        )
    titles = [Path(log.name).name for log in logs]
    named = links_of_files(logs)
    order = [column.position for column in named] or list(range(len(logs)))
    links = _links(order, [titles[i] for i in order], named, "the files", options)
    times: list[pd.Series] = []
    sources: list[LinkCells] = []
    for link, i in zip(links, order, strict=True):
        log = logs[i]
        time_columns = _time_columns(log, options)
        position = _level_column(log, i, time_columns, options)
        frame = log.read([position, *time_columns], [])
        first_row = 0
        if time_columns:
            frame = _without_empty_rows(frame, log)
            first_row = times[-1].index[-1] + 1 if times else 0
        elif times and len(frame) != len(times[0]):
            raise InputError(
                f"{log.name} has {len(frame):,} rows and {sources[0].title} has "
                f"{len(times[0]):,}, so they cannot be joined by row: give --time"
            )
        frame.index += first_row
        times.append(_times(frame, time_columns, log))
        name_row = _shifted(log.where, first_row)
        sources.append(LinkCells(link, titles[i], log.labels[position], frame[position], name_row))

    def where(row: int) -> str:
        """Name a row by the file and the line that it came from."""
        return next(source.where(row) for source in sources if row in source.cells.index)

    if not options.time:
        return times[0], sources, where
    return pd.concat(times).rename(times[0].name), sources, where


def _level_column(
    log: Log, file_index: int, time_columns: list[int], options: ImportOptions
) -> int:
    """Return the index of the signal-level column in a log that holds a single link."""
    if options.columns:  # one name for all files, or one for each
        positions = [log.find(options.columns[file_index % len(options.columns)])]
    else:
        positions = [
            position for position in range(log.main_columns) if position not in time_columns
        ]
    if len(positions) != 1 or positions[0] in time_columns:
        raise InputError(
            f"{log.name}: name the column of its levels with --columns, and that of its "
            "times, if it has any, with --time"
        )
    return positions[0]


def links_of_files(logs: Sequence[Log]) -> list[columns.Column]:
    """Match file names such as U1R.csv to links, in link order. Return [] if they name none."""
    stems = [Path(log.name).name.partition(".")[0] for log in logs]
    named = named_links(stems, "the list of files")
    if 0 < len(named) < len(logs):
        raise InputError(f"only {len(named)} of the {len(logs)} files are named for a link")
    return named


def _shifted(where: Callable[[int], str], start: int) -> Callable[[int], str]:
    """Return the function `where`, which names a log row in messages, offset by `start` rows."""
    return lambda row: where(row - start)


def _links(
    positions: list[int],
    titles: list[str],
    named: list[columns.Column],
    source: str,
    options: ImportOptions,
) -> list[str]:
    """Assign link names, such as U1R, to the chosen columns in order.

    Raises `InputError` if their count fits no radio cell or a column is chosen twice. Warns if a
    column's title names another link.
    """
    relays = columns.relays_in(named) or options.relays or 1
    if options.relays not in (None, relays):
        raise InputError(f"the columns of {source} are for --relays {relays}, not {options.relays}")
    twice = [title for i, title in enumerate(titles) if positions[i] in positions[:i]]
    if twice:
        raise InputError(f"--columns names {twice[0]!r} twice: each link needs readings of its own")
    users = users_in(len(positions), relays)
    if not users:
        raise InputError(
            f"{source}: {len(positions)} links do not fit: give {describe_links(relays)}"
        )
    links = link_names(users, relays)
    for link, title in zip(links, titles, strict=True):
        stated = None if named else columns.link_in(title)
        if stated and stated.link != link:
            warn(f"{title!r} becomes {link}, by its position in the list and by --relays {relays}")
    return links


def _without_empty_rows(frame: pd.DataFrame, log: Log) -> pd.DataFrame:
    """Drop the rows in which every cell is empty, and raise an error if none is left."""
    used = frame.notna().any(axis=1)
    if not used.any():
        raise InputError(f"{log.name} has no readings in the chosen columns")
    return frame if used.all() else frame[used]


def _warn_of_lookalikes(chosen: list[str], names: list[str], column: str) -> None:
    """Warn of unselected link names that resemble a selected one, as their rows are dropped."""
    alike = re.compile(rf"(?i)(?<![^\W_])(?:{'|'.join(map(re.escape, chosen))})(?![^\W_])")
    others = [name for name in names if name not in chosen and alike.search(name)]
    if others:
        warn(f"{column}: the rows of {listed(others)} are left out, though they resemble a link's")
