"""Which cells of a log are the readings of which link."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from marc_env.errors import InputError
from marc_env.links import describe_links, link_names, users_in
from marc_env.traces import columns
from marc_env.traces.raw.log import Log, listed, look_up, tidy, warn
from marc_env.traces.raw.options import Options
from marc_env.traces.raw.times import Times, to_times

_ASK = "name the links with --columns, or leave out --out for a suggestion"


class Source(NamedTuple):
    """A link's cells, indexed by their rows in the log. `label` is that of their column."""

    link: str
    title: str
    label: str
    cells: pd.Series


class Selection(NamedTuple):
    """The links in order, and the log's rows that they draw on, with their times if it has any."""

    sources: list[Source]
    rows: pd.Index
    times: Times | None


def select(log: Log, options: Options) -> Selection:
    """The readings that the options name."""
    time = options.long[0] if options.long else options.time
    clock = log.find_joined(time) if time else []
    if options.slot and not clock:
        raise InputError("--slot needs times: name their column with --time, or with --long")
    frame, sources = (_long if options.long else _wide)(log, options, clock)
    times = None
    if clock:
        label = "+".join(map(log.title, clock))
        column = names_in(frame, clock, " ") if clock[1:] else frame[clock[0]]
        times = to_times(column, label, options, lambda row: f"{log.where(row)}, {label}")
    return Selection(sources, frame.index, times)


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


def _wide(log: Log, options: Options, clock: list[int]) -> tuple[pd.DataFrame, list[Source]]:
    named = [] if options.columns else named_links(log.labels, log.name)
    places = [log.find(word) for word in options.columns] or [column.place for column in named]
    by_position = not places
    if by_position:
        places = [place for place in range(log.own) if place not in clock]
        if any(log.labels[place] for place in places) or not places:
            raise InputError(f"{log.name} has the columns {listed(log.labels)}: {_ASK}")
    if set(places) & set(clock):
        raise InputError(f"{log.name}: {log.title(clock[0])} cannot be both the time and a link")
    titles = [log.title(place) for place in places]
    links = _links(places, titles, named, log.name, options)
    frame = log.read(places, [], clock)[places + clock]
    if clock:  # without times, an empty row is a slot in which every link was lost
        frame = _without_empty_rows(frame, log)
    if by_position:  # refuses a column that counts the rows
        top = frame[places].head(1000).apply(pd.to_numeric, errors="coerce").abs()
        columns.by_position(top.to_numpy(float, na_value=np.nan), log.name, options.relays or 1)
    sources = [
        Source(link, title, log.labels[place], frame[place])
        for link, title, place in zip(links, titles, places, strict=True)
    ]
    return frame, sources


def _long(log: Log, options: Options, clock: list[int]) -> tuple[pd.DataFrame, list[Source]]:
    keys, value = log.find_joined(options.long[1]), log.find(options.long[2])
    places = [*clock, *keys, value]
    if len(set(places)) < len(places):
        raise InputError(f"--long {','.join(options.long)} names a column twice")
    frame = _without_empty_rows(log.read([value], keys, clock)[places], log)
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
        Source(link, names[place], log.labels[value], frame[value][codes == place])
        for link, place in zip(links, chosen, strict=True)
    ]
    return frame, sources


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
        raise InputError(
            f"{source}: {len(places)} links make no cell: give --columns {describe_links(relays)}"
        )
    links = link_names(users, relays)
    for link, title in zip(links, titles, strict=True):
        if not named and (own := columns.link_in(title)) and own.link != link:
            warn(f"{title!r} becomes {link}, by its place in --columns and by --relays {relays}")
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
