"""Which cells of a log are the readings of which link."""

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
from marc_env.logs.options import Options
from marc_env.logs.times import slots_of, to_times
from marc_env.traces import columns
from marc_env.traces.matrix import check_size

_ASK = "name the links with --columns"


class Source(NamedTuple):
    """A link's cells, indexed by rows, which `where` names. `label` is that of their column."""

    link: str
    title: str
    label: str
    cells: pd.Series
    where: Callable[[int], str]


class Selection(NamedTuple):
    """The links in order, each row's slot from 0, and a slot's seconds if the log has times."""

    name: str
    sources: list[Source]
    slots: pd.Series
    slot: float | None


def select(logs: Sequence[Log], options: Options) -> Selection:
    """The readings that the options name, in one log or in a log for each link."""
    if options.slot and not options.clock:
        raise InputError("--slot needs times: name their column with --time, or with --long")
    name, where = logs[0].name, logs[0].where
    if len(logs) > 1:
        name = f"{name} and the other files"
        times, sources, where = _files(logs, options)
    else:
        times, sources = (_long if options.long else _wide)(logs[0], options)
    if len(options.long) == 2:
        return Selection(name, sources, _rounds(sources, times.index), None)
    if not options.clock:
        return Selection(name, sources, pd.Series(range(len(times)), times.index), None)
    label = str(times.name)
    seconds = to_times(times, label, options, lambda row: f"{where(row)}, {label}")
    slots, slot = slots_of(seconds, options.slot, sources[0].cells.count(), name)
    check_size((slots.max() + 1) * len(sources), f"{name}, in slots of {slot:g} s,")
    return Selection(name, sources, pd.Series(slots.astype(np.int64), times.index), slot)


def _clock(log: Log, options: Options) -> list[int]:
    return log.find_joined(options.clock) if options.clock else []


def _times(frame: pd.DataFrame, clock: list[int], log: Log) -> pd.Series:
    """Each row's time as the log writes it, which is NaN in a log without times."""
    if not clock:
        return pd.Series(np.nan, frame.index)
    column = names_in(frame, clock, " ") if len(clock) > 1 else frame[clock[0]]
    return column.rename("+".join(map(log.title, clock)))


def _rounds(sources: list[Source], rows: pd.Index) -> pd.Series:
    """The slots of packets without times: a new one begins when a link is heard again."""
    links = pd.concat([pd.Series(i, each.cells.index) for i, each in enumerate(sources)])
    links = links.sort_index()
    slots, slot, heard = [], 0, set[int]()
    for link in links.tolist():
        if link in heard:
            slot, heard = slot + 1, set()
        heard.add(link)
        slots.append(slot)
    return pd.Series(slots, links.index).reindex(rows, fill_value=0)


def names_in(frame: pd.DataFrame, places: Sequence[int], glue: str = "+") -> pd.Series:
    """The cells of one column, or of several joined, as tidy names. An array's 3.0 is "3"."""

    def name(cell: object) -> str | None:
        return tidy(f"{cell:.15g}" if isinstance(cell, float) else str(cell)) or None

    first, *rest = (frame[p].astype("category").map(name, na_action="ignore") for p in places)
    return (first.str.cat(rest, sep=glue) if rest else first).astype("category")


def named_links(names: Sequence[str], source: str) -> list[columns.Column]:
    """The links in order, if the names hold them. Unlike in a trace, they may speak of power."""
    bare = [re.sub(r"(?i)rssi?|rsrp|dbm|^.*/", " ", name) for name in names]
    return columns.match_header(bare, source) if columns.count_links(bare) > 1 else []


def _wide(log: Log, options: Options) -> tuple[pd.Series, list[Source]]:
    clock = _clock(log, options)
    named = [] if options.columns else named_links(log.labels, log.name)
    places = [log.find(word) for word in options.columns] or [column.place for column in named]
    by_position = not places
    if by_position:
        places = [place for place in range(log.own) if place not in clock]
        if any(log.labels[place] for place in places) or not places:
            raise InputError(f"{log.name} has the columns {listed(log.labels)}: {_ASK}")
        fits = users_in(len(places), options.relays or 1)
        if not fits and not log.read(places[-1:], [])[places[-1]].count():
            places.pop()  # each line ends in a delimiter
    if set(places) & set(clock):
        raise InputError(f"{log.name}: {log.title(clock[0])} cannot be both the time and a link")
    titles = [log.title(place) for place in places]
    links = _links(places, titles, named, log.name, options)
    frame = log.read(places + clock, [])
    if clock:  # without times, an empty row is a slot in which every link was lost
        frame = _without_empty_rows(frame, log)
    for column in named:
        if column.words:
            top_values = to_numbers(frame[column.place].head(1000), options.missing, log.where)
            columns.refuse_other_quantity(column, top_values, log.name)
    if by_position:  # refuses a column that counts the rows
        top = [
            np.abs(to_numbers(frame[place].head(1000), options.missing, log.where))
            for place in places
        ]
        columns.by_position(np.stack(top, axis=1), log.name, options.relays or 1)
    sources = [
        Source(link, title, log.labels[place], frame[place], log.where)
        for link, title, place in zip(links, titles, places, strict=True)
    ]
    return _times(frame, clock, log), sources


def _long(log: Log, options: Options) -> tuple[pd.Series, list[Source]]:
    clock = _clock(log, options)
    keys, value = log.find_joined(options.long[-2]), log.find(options.long[-1])
    places = [*clock, *keys, value]
    if len(set(places)) < len(places):
        raise InputError(f"--long {','.join(options.long)} names a column twice")
    frame = _without_empty_rows(log.read(places, keys), log)
    key = names_in(frame, keys)
    names, codes = list(key.cat.categories), key.cat.codes.to_numpy()
    column = f"{log.name}, column {'+'.join(map(log.title, keys))}"
    if (nameless := key.isna() & frame[value].notna()).any():
        raise InputError(f"{log.where(nameless.idxmax())}: the row names no link")
    named = [] if options.columns else named_links(names, column)
    chosen = [each.place for each in named]
    for word in options.columns:
        if (place := look_up(word, names, column, "link")) is None:
            raise InputError(f"{column} has no {word!r}, only {listed(sorted(names))}")
        chosen.append(place)
    if not chosen:
        raise InputError(f"{column} holds {listed(sorted(names))}: {_ASK}")
    titles = [names[place] for place in chosen]
    links = _links(chosen, titles, named, column, options)
    _warn_of_lookalikes(titles, names, column)
    sources = [
        Source(link, names[place], log.labels[value], frame[value][codes == place], log.where)
        for link, place in zip(links, chosen, strict=True)
    ]
    return _times(frame, clock, log), sources


def _files(
    logs: Sequence[Log], options: Options
) -> tuple[pd.Series, list[Source], Callable[[int], str]]:
    """A link from each log. With times, their rows are numbered on from one log to the next."""
    if options.long or len(options.columns) not in (0, 1, len(logs)):
        raise InputError(
            "each of several files is one link: leave out --long, and give --columns one name "
            "for all files, or one for each"
        )
    titles = [Path(log.name).name for log in logs]
    named = links_of_files(logs)
    order = [each.place for each in named] or list(range(len(logs)))
    links = _links(order, [titles[i] for i in order], named, "the files", options)
    times: list[pd.Series] = []
    sources: list[Source] = []
    for link, i in zip(links, order, strict=True):
        log, clock = logs[i], _clock(logs[i], options)
        places = [place for place in range(log.own) if place not in clock]
        if options.columns:
            places = [log.find(options.columns[i % len(options.columns)])]
        if len(places) != 1 or places[0] in clock:
            raise InputError(
                f"{log.name}: name the column of its levels with --columns, and that of its "
                "times, if it has any, with --time"
            )
        frame, start = log.read(places + clock, []), 0
        if clock:
            frame = _without_empty_rows(frame, log)
            start = times[-1].index[-1] + 1 if times else 0
        elif times and len(frame) != len(times[0]):
            raise InputError(
                f"{log.name} has {len(frame):,} rows and {sources[0].title} has "
                f"{len(times[0]):,}, so they cannot be joined by row: give --time"
            )
        frame.index += start
        times.append(_times(frame, clock, log))
        label, cells = log.labels[places[0]], frame[places[0]]
        sources.append(Source(link, titles[i], label, cells, _shifted(log.where, start)))

    def where(row: int) -> str:
        return next(each.where(row) for each in sources if row in each.cells.index)

    return pd.concat(times).rename(times[0].name) if options.time else times[0], sources, where


def links_of_files(logs: Sequence[Log]) -> list[columns.Column]:
    """The links in order, if the names of the files hold them, as U1R.csv does."""
    stems = [Path(log.name).name.partition(".")[0] for log in logs]
    named = named_links(stems, "the list of files")
    if 0 < len(named) < len(logs):
        raise InputError(f"only {len(named)} of the {len(logs)} files are named for a link")
    return named


def _shifted(where: Callable[[int], str], start: int) -> Callable[[int], str]:
    return lambda row: where(row - start)


def _links(
    places: list[int], titles: list[str], named: list[columns.Column], source: str, options: Options
) -> list[str]:
    """The link that each chosen column becomes."""
    relays = columns.relays_in(named) or options.relays or 1
    if options.relays not in (None, relays):
        raise InputError(f"the columns of {source} are for --relays {relays}, not {options.relays}")
    if twice := [title for i, title in enumerate(titles) if places[i] in places[:i]]:
        raise InputError(f"--columns names {twice[0]!r} twice: each link needs readings of its own")
    if not (users := users_in(len(places), relays)):
        raise InputError(f"{source}: {len(places)} links do not fit: give {describe_links(relays)}")
    links = link_names(users, relays)
    for link, title in zip(links, titles, strict=True):
        if not named and (own := columns.link_in(title)) and own.link != link:
            warn(f"{title!r} becomes {link}, by its place in the list and by --relays {relays}")
    return links


def _without_empty_rows(frame: pd.DataFrame, log: Log) -> pd.DataFrame:
    used = frame.notna().any(axis=1)
    if not used.any():
        raise InputError(f"{log.name} has no readings in the chosen columns")
    return frame if used.all() else frame[used]


def _warn_of_lookalikes(chosen: list[str], names: list[str], column: str) -> None:
    """A link's name that is spelt otherwise in some rows would lose those rows unnoticed."""
    alike = re.compile(rf"(?i)(?<![^\W_])(?:{'|'.join(map(re.escape, chosen))})(?![^\W_])")
    if others := [name for name in names if name not in chosen and alike.search(name)]:
        warn(f"{column}: the rows of {listed(others)} are left out, though they resemble a link's")
