"""What a log holds, and options that would import it. They are proposals, for a person to check."""

import contextlib
import dataclasses
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from marc_env.errors import InputError
from marc_env.links import describe_links, users_in
from marc_env.traces.columns import POWER_WORD, SNR, unit_in
from marc_env.traces.matrix import MARKERS
from marc_env.traces.raw.cells import to_numbers
from marc_env.traces.raw.importing import to_trace
from marc_env.traces.raw.links import named_links, names_in, select
from marc_env.traces.raw.log import Log, listed
from marc_env.traces.raw.opening import open_log
from marc_env.traces.raw.options import OpenQuestion, Options
from marc_env.traces.raw.times import STAMP

_COLUMNS_SHOWN = 60
_LINKS_PROPOSED = 7  # for each relay: the paper's cell has that many
_TIME = re.compile(r"(?i)time|date|epoch|^(t|ts|sec|seconds|slot)(\b|_)")
_NODE = re.compile(r"(?i)id\b|node|link|mac|addr|[rt]x|rec|send|gateway|dev|sensor|src|dst")


class Summary(NamedTuple):
    """One column: its number from 1, its kind, and its range or first few values."""

    number: int
    label: str
    kind: str  # numbers, complex, dates or text
    values: str
    cells: pd.Series  # those that are not empty


class Survey(NamedTuple):
    """A log's first columns, the proposed options, what they assume, and why they fail if so."""

    log: Log
    rows: int
    columns: list[Summary]
    options: Options
    assumptions: list[str]
    obstacle: str | None


def survey(file: Path, given: Options) -> Survey:
    """Describe a log, and complete the `given` options until a trial import succeeds."""
    options, notes, obstacle = dataclasses.replace(given), list[str](), None

    def settled(step: Callable[[], Any]) -> Any:
        """The step's result, once each question that it raises has its likeliest answer."""
        for _ in range(8):  # more answers than that are no longer likely
            try:
                return step()
            except OpenQuestion as question:
                vars(options).update(question.proposal)
                notes.append(str(question).replace(str(file), file.name, 1))
        return step()

    with warnings.catch_warnings(action="ignore"):  # the import itself gives them
        log = settled(lambda: open_log(file, options))
        places = [p for p, label in enumerate(log.labels) if p < _COLUMNS_SHOWN or label]
        frame = log.read([], [], places)
        found = [_summary(frame[place].dropna(), place, log) for place in places]
        try:
            _propose_links(log, found, options, notes)
            chosen = settled(lambda: select(log, options))
            for marker in MARKERS if options.unit != "linear" else ():
                is_new = str(marker) not in options.missing
                if is_new and any((source.cells == marker).any() for source in chosen.sources):
                    options.missing = [*options.missing, str(marker)]
                    notes.append(f"{marker} probably marks a lost packet, hence --missing")
            settled(lambda: to_trace(chosen, log, dataclasses.replace(options)))  # checks them
        except InputError as error:
            obstacle = str(error)
    return Survey(log, len(frame), found, options, list(dict.fromkeys(notes)), obstacle)


def _summary(cells: pd.Series, place: int, log: Log) -> Summary:
    kind, values = "text", listed(list(map(str, cells.head(1000).unique())), 4)
    if len(cells) and STAMP.match(str(cells.iloc[0])):
        kind, values = "dates", f"{cells.iloc[0]} to {cells.iloc[-1]}"
    elif len(cells):
        words = [cell for cell in cells.head(1000).unique() if not re.search(r"\d", str(cell))]
        with contextlib.suppress(InputError):  # a few words among numbers mark losses
            numbers = pd.Series(to_numbers(cells, list(map(str, words[:3])), str)).dropna()
            if len(numbers) and numbers.dtype.kind == "c":
                kind, values = "complex", f"|h| up to {numbers.abs().max():.3g}"
            elif len(numbers):
                kind, values = "numbers", f"{numbers.min():.10g} to {numbers.max():.10g}"
                cells = numbers
    return Summary(place + 1, log.labels[place], kind, values, cells)


def _propose_links(log: Log, found: list[Summary], options: Options, notes: list[str]) -> None:
    """The table's shape, its time column, and the links."""

    def word(column: Summary) -> str:
        is_unique = column.label and log.labels.count(column.label) == 1
        return column.label if is_unique else str(column.number)

    def rises(column: Summary) -> bool:
        return column.kind == "numbers" and column.cells.is_monotonic_increasing

    def is_time(column: Summary) -> bool:
        is_unnamed_time = not column.label and column.number == 1 and rises(column)
        return column.kind == "dates" or bool(_TIME.search(column.label)) or is_unnamed_time

    time = next(map(word, filter(is_time, found)), None)
    rest = [column for column in found if not is_time(column)]
    numeric = [c for c in rest if c.kind != "text" and not rises(c) and c.number <= log.own]
    levels = [c for c in numeric if SNR.search(c.label) or POWER_WORD.search(c.label)]
    levels = levels or [c for c in numeric if unit_in(c.label)]
    nodes = [c for c in rest if c.kind == "text" or _NODE.search(c.label)]
    nodes = [c for c in nodes if 3 <= c.cells.nunique() <= len(c.cells) / 2]
    values = levels or [c for c in numeric if not _NODE.search(c.label)]
    is_long = nodes and values and (len(values) < 3 or not any(log.labels))
    if time and is_long and not (options.long or options.time):
        options.long = [time, word(nodes[0]), word(values[0])]
    if options.long:
        keys = log.find_joined(options.long[1])
        names = usable = sorted(names_in(log.read([], keys, []), keys).cat.categories)
        notes.append(f"the {len(names):,} possible links are {listed(names, 40)}")
    else:
        options.time = options.time or time
        names, usable = log.labels, list(map(word, levels if len(levels) >= 3 else numeric))
    with contextlib.suppress(InputError):
        if options.columns or named_links(names, log.name):
            return
    relays = options.relays or 1
    most = min(len(usable), _LINKS_PROPOSED * relays)
    if not (sizes := [size for size in range(most + 1) if users_in(size, relays)]):
        raise InputError(f"too few links were found ({len(usable)}): give --columns, or --long")
    options.columns = usable[: sizes[-1]]
    notes.append(f"the log does not say which link is which: list {describe_links(relays)}")
