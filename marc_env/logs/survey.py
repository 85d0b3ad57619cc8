"""What a log holds, and what is left to say before it can be imported.

Only what a name or a unit in the file states is taken as known. All else is a question.
"""

import contextlib
import dataclasses
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from marc_env.cell.links import describe_links
from marc_env.errors import InputError, InputWarning
from marc_env.logs.cells import to_numbers
from marc_env.logs.importing import to_trace
from marc_env.logs.levels import SIGN_LEFT_OFF
from marc_env.logs.log import Log, listed
from marc_env.logs.options import Options
from marc_env.logs.selection import links_of_files, named_links, names_in, select
from marc_env.logs.times import STAMP
from marc_env.traces.columns import POWER_WORD, SNR, unit_in

_UNNAMED_SHOWN = 60
_TIME = re.compile(r"(?i)(?<![a-z])(date|(date)?time(stamp)?|epoch)(?![a-z])|^ts?(\b|_)")


class Summary(NamedTuple):
    """One column: its place, its kind, and its range or first few values."""

    place: int
    label: str
    kind: str  # numbers, complex, dates or text
    values: str
    gaps: int
    cells: pd.Series  # those that are not empty


class Survey(NamedTuple):
    """A log's columns and the open questions. Without any, `options` import it."""

    rows: int
    columns: list[Summary]
    options: Options
    questions: list[str]


def survey(logs: Sequence[Log], options: Options) -> Survey:
    """Describe the first log, and try the import if nothing is left to ask."""
    log = logs[0]
    places = [place for place, label in enumerate(log.labels) if place < _UNNAMED_SHOWN or label]
    frame = log.read(places, [])
    found = [_summary(frame[place], place, log.labels[place]) for place in places]
    times = [each for each in found if each.kind == "dates" or _TIME.search(each.label)]
    # Times that repeat, or that a slot must divide, take more than their column's name.
    is_plain = len(times) == 1 and times[0].cells.is_unique and not options.slot
    if is_plain and not (options.long or options.time):
        options = dataclasses.replace(options, time=times[0].label or str(times[0].place + 1))
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", InputWarning)
        questions: list[str] = []
        try:
            questions.extend(_questions(logs, found, times, options))
            if not questions:
                to_trace(select(logs, options), options)
        except InputError as error:
            questions.append(str(error))
    questions += [str(each.message) for each in doubts if issubclass(each.category, InputWarning)]
    return Survey(len(frame), found, options, list(dict.fromkeys(questions)))


def _summary(column: pd.Series, place: int, label: str) -> Summary:
    cells = column.dropna()
    first = list(map(str, cells.head(1000).unique()))
    kind, values = "text", listed(first, 8)
    if first and STAMP.match(first[0]):
        kind, values = "dates", f"{cells.iloc[0]} to {cells.iloc[-1]}"
    elif first:
        words = [cell for cell in first if not re.search(r"\d", cell)][:3]
        with contextlib.suppress(InputError):  # a few words among numbers mark losses
            numbers = pd.Series(to_numbers(cells, words, str)).dropna()
            if len(numbers) and numbers.dtype.kind == "c":
                kind, values = "complex", f"|h| up to {numbers.abs().max():.3g}"
            elif len(numbers):
                kind, values, cells = "numbers", _range(numbers), numbers
    return Summary(place, label, kind, values, len(column) - len(cells), cells)


def _range(numbers: pd.Series) -> str:
    """The least and the largest. Where a marker of lost packets is common, it is one of them."""
    low, high = numbers.min(), numbers.max()
    share, end = max(((numbers == end).mean(), end) for end in (low, high))
    common = f"; {share:.0%} are {end:.12g}" if share >= 0.1 and len(numbers) >= 20 else ""
    return f"{low:.12g} to {high:.12g}{common}"


def _questions(
    logs: Sequence[Log], found: list[Summary], times: list[Summary], options: Options
) -> Iterator[str]:
    """What neither the options nor the names in the file say."""
    log, order = logs[0], describe_links(options.relays or 1)
    numeric = [each for each in found if each.kind in ("numbers", "complex")]
    levels = [each for each in numeric if _is_level(each.label)]
    if len(logs) > 1:
        chosen = [log.find(word) for word in options.columns[:1]]
        if not links_of_files(logs):
            yield f"Which file is which link? List {order}."
    elif options.long:
        chosen, keys = [log.find(options.long[-1])], log.find_joined(options.long[-2])
        names = sorted(names_in(log.read(keys, keys), keys).cat.categories)
        if len(names) < 3:
            yield f"The log has too few links, {listed(names)}: a trace needs at least three."
        elif not (options.columns or _stated_links(names, log)):
            yield f"Which of {listed(names, 40)} is which link? Give --columns: {order}."
    elif not (chosen := [*map(log.find, options.columns)] or _stated_links(log.labels, log)):
        if 0 < len(levels) < 3:
            yield (
                f"Only {listed([each.label for each in levels])} is named as a level: too few "
                "links for a column each. If a row is a packet, give --long TIME,LINK,VALUE, "
                "and the links as --columns."
            )
        else:
            yield (
                f"Which columns are the links? Give --columns: {order}. If a row is a packet, "
                "give --long TIME,LINK,VALUE first."
            )
    levels = [each for each in found if each.place in chosen] or levels
    yield from _unit_questions(levels, options)
    rising = [each for each in numeric if each.cells.is_monotonic_increasing]
    clocks = times or [c for c in rising if c.place not in chosen and c.cells.nunique() > 1]
    if clocks and not (options.long or options.time):
        titles = listed([log.title(each.place) for each in clocks])
        yield f"Is the time in {titles}? Name it with --time or --long, or else a row is a slot."


def _unit_questions(levels: list[Summary], options: Options) -> Iterator[str]:
    units = {options.unit or unit_in(each.label) for each in levels} or {options.unit}
    powers = [each for each in levels if POWER_WORD.search(each.label)]
    if any(each.kind == "complex" for each in levels):
        if options.gain_db is None:
            yield "What is the transmit SNR? Give it as --gain-db, which is added to |h|^2."
    elif None in units or (powers and units != {"dbm"} and not options.unit):
        yield "What is the unit? Give --unit: db or linear for SNRs, or dbm with --noise-dbm."
    elif "dbm" in units and options.noise_dbm is None:
        yield "What is your receiver's noise floor? Give it as --noise-dbm."
    positive = [each.label for each in powers if each.kind == "numbers" and each.cells.min() > 0]
    if positive and not options.negate and units <= {None, "dbm"}:
        yield f"Received power is positive in {listed(positive)}: {SIGN_LEFT_OFF}."


def _is_level(label: str) -> bool:
    return bool(SNR.search(label) or POWER_WORD.search(label) or unit_in(label))


def _stated_links(names: Sequence[str], log: Log) -> list[int]:
    """The places of the links, if the names hold them and no other word, such as "loss"."""
    with contextlib.suppress(InputError):
        named = named_links(names, log.name)
        if not any(each.words for each in named):
            return [each.place for each in named]
    return []
