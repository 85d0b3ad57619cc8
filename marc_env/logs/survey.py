"""Summarising a log's columns, and listing the options that an import still needs.

Only names and units in the file count as known. All else is asked.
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
from marc_env.logs.options import ImportOptions
from marc_env.logs.selection import links_of_files, named_links, names_in, select
from marc_env.logs.times import STAMP
from marc_env.traces.columns import POWER_WORD, SNR, unit_in

_UNNAMED_SHOWN = 60
_TIME = re.compile(r"(?i)(?<![a-z])(date|(date)?time(stamp)?|epoch)(?![a-z])|^ts?(\b|_)")


class ColumnSummary(NamedTuple):
    """A description of one column of a log: its kind, its range or first values, and its gaps."""

    position: int
    label: str
    kind: str  # numbers, complex, dates or text
    values: str
    gaps: int
    cells: pd.Series  # those that are not empty


class Survey(NamedTuple):
    """A log's row count, column summaries, inferred import options, and questions for the user."""

    rows: int
    columns: list[ColumnSummary]
    options: ImportOptions
    questions: list[str]


def survey(logs: Sequence[Log], options: ImportOptions) -> Survey:
    """Summarise the first log's columns, and list what the user must specify to import it.

    If the options leave nothing to ask, the import is tried, and its errors and warnings become
    the questions.
    """
    log = logs[0]
    shown = [i for i, label in enumerate(log.labels) if i < _UNNAMED_SHOWN or label]
    frame = log.read(shown, [])
    columns = [_summary(frame[i], i, log.labels[i]) for i in shown]
    times = [column for column in columns if column.kind == "dates" or _TIME.search(column.label)]
    # Times that repeat, or that a slot must divide, take more than their column's name.
    is_obvious = len(times) == 1 and times[0].cells.is_unique and not options.slot
    if is_obvious and not (options.long or options.time):
        options = dataclasses.replace(options, time=times[0].label or str(times[0].position + 1))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        questions: list[str] = []
        try:
            questions.extend(_questions(logs, columns, times, options))
            if not questions:
                to_trace(select(logs, options), options)
        except InputError as error:
            questions.append(str(error))
    for warning in caught:
        if issubclass(warning.category, InputWarning):
            questions.append(str(warning.message))
    return Survey(len(frame), columns, options, list(dict.fromkeys(questions)))


def _summary(column: pd.Series, position: int, label: str) -> ColumnSummary:
    """Classify a column as numbers, complex, dates or text, and describe its values."""
    cells = column.dropna()
    samples = list(map(str, cells.head(1000).unique()))
    kind = "text"
    values = listed(samples, 8)
    if samples and STAMP.match(samples[0]):
        kind = "dates"
        values = f"{cells.iloc[0]} to {cells.iloc[-1]}"
    elif samples:
        words = [cell for cell in samples if not re.search(r"\d", cell)][:3]
        with contextlib.suppress(InputError):  # a few words among numbers mark losses
            numbers = pd.Series(to_numbers(cells, words, str)).dropna()
            if len(numbers) and numbers.dtype.kind == "c":
                kind = "complex"
                values = f"|h| up to {numbers.abs().max():.3g}"
            elif len(numbers):
                kind = "numbers"
                values = _range(numbers)
                cells = numbers
    return ColumnSummary(position, label, kind, values, len(column) - len(cells), cells)


def _range(numbers: pd.Series) -> str:
    """Format the numbers' range, noting a frequent extreme, which may mark lost packets."""
    low = numbers.min()
    high = numbers.max()
    description = f"{low:.12g} to {high:.12g}"
    share, end = max(((numbers == end).mean(), end) for end in (low, high))
    if share >= 0.1 and len(numbers) >= 20:
        description += f"; {share:.0%} are {end:.12g}"
    return description


def _questions(
    logs: Sequence[Log],
    columns: list[ColumnSummary],
    times: list[ColumnSummary],
    options: ImportOptions,
) -> Iterator[str]:
    """Yield questions for the user on links, units and times that options and labels leave open."""
    log = logs[0]
    link_order = describe_links(options.relays or 1)
    numeric = [column for column in columns if column.kind in ("numbers", "complex")]
    levels = [column for column in numeric if _is_level(column.label)]
    if len(logs) > 1:
        chosen = [log.find(word) for word in options.columns[:1]]
        if not links_of_files(logs):
            yield f"Which file is which link? List {link_order}."
    elif options.long:
        chosen = [log.find(options.long[-1])]
        yield from _packet_questions(log, options, link_order)
    else:
        chosen = [log.find(word) for word in options.columns] or _stated_links(log.labels, log)
        if not chosen:
            yield _column_question(levels, link_order)
    chosen_columns = [column for column in columns if column.position in chosen]
    yield from _unit_questions(chosen_columns or levels, options)

    rising = [column for column in numeric if column.cells.is_monotonic_increasing]
    possible_times = times or [
        column for column in rising if column.position not in chosen and column.cells.nunique() > 1
    ]
    if possible_times and not (options.long or options.time):
        titles = listed([log.title(column.position) for column in possible_times])
        yield f"Is the time in {titles}? Name it with --time or --long, or else a row is a slot."


def _packet_questions(log: Log, options: ImportOptions, link_order: str) -> Iterator[str]:
    """Yield a question for the user if a log with a row per packet leaves its links unclear."""
    link_columns = log.find_joined(options.long[-2])
    names = sorted(names_in(log.read(link_columns, link_columns), link_columns).cat.categories)
    if len(names) < 3:
        yield f"The log has too few links, {listed(names)}: a trace needs at least three."
    elif not (options.columns or _stated_links(names, log)):
        yield f"Which of {listed(names, 40)} is which link? Give --columns: {link_order}."


def _column_question(levels: list[ColumnSummary], link_order: str) -> str:
    """Return a prompt that asks the user which columns of a log hold the links' measurements.

    If too few columns are named as signal levels, it suggests `--long`, for a row per packet.
    """
    if 0 < len(levels) < 3:
        return (
            f"Only {listed([column.label for column in levels])} is named as a level: too few "
            "links for a column each. If a row is a packet, give --long TIME,LINK,VALUE, "
            "and the links as --columns."
        )
    return (
        f"Which columns are the links? Give --columns: {link_order}. If a row is a packet, "
        "give --long TIME,LINK,VALUE first."
    )


def _unit_questions(levels: list[ColumnSummary], options: ImportOptions) -> Iterator[str]:
    """Yield questions for the user on the readings' unit, noise floor, transmit SNR and sign."""
    units = {options.unit or unit_in(column.label) for column in levels} or {options.unit}
    powers = [column for column in levels if POWER_WORD.search(column.label)]
    if any(column.kind == "complex" for column in levels):
        if options.gain_db is None:
            yield "What is the transmit SNR? Give it as --gain-db, which is added to |h|^2."
    elif None in units or (powers and units != {"dbm"} and not options.unit):
        yield "What is the unit? Give --unit: db or linear for SNRs, or dbm with --noise-dbm."
    elif "dbm" in units and options.noise_dbm is None:
        yield "What is your receiver's noise floor? Give it as --noise-dbm."
    positive = [
        column.label for column in powers if column.kind == "numbers" and column.cells.min() > 0
    ]
    if positive and not options.negate and units <= {None, "dbm"}:
        yield f"Received power is positive in {listed(positive)}: {SIGN_LEFT_OFF}."


def _is_level(label: str) -> bool:
    """Return whether a column label names an SNR or received power, or a unit of either."""
    return bool(SNR.search(label) or POWER_WORD.search(label) or unit_in(label))


def _stated_links(names: Sequence[str], log: Log) -> list[int]:
    """Return the indices of the `names` that are link names such as U1R, in link order.

    Returns [] if a link is missing, or its name has another word, such as "loss".
    """
    with contextlib.suppress(InputError):
        named = named_links(names, log.name)
        if not any(column.words for column in named):
            return [column.position for column in named]
    return []
