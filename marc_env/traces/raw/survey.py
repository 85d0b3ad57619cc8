"""What a log holds, and options that would import it. They are proposals, for a person to check."""

import contextlib
import dataclasses
import itertools
import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from marc_env.errors import InputError
from marc_env.links import users_in
from marc_env.traces import columns
from marc_env.traces.matrix import MARKERS
from marc_env.traces.raw.cells import to_numbers
from marc_env.traces.raw.importing import import_log
from marc_env.traces.raw.links import joined, named_links, names_in, select
from marc_env.traces.raw.log import Log, listed, look_up
from marc_env.traces.raw.opening import open_log
from marc_env.traces.raw.options import OpenQuestion, Options
from marc_env.traces.raw.times import STAMP, even_step

COLUMNS_SHOWN = 60
_PAPER_LINKS = 7
_NOISE_DBM = -100  # thermal noise in a few MHz, with a usual noise figure
_TIME = re.compile(r"(?i)time|zeit|date|epoch|^(t|ts|sec|seconds|slot)(\b|_)")
_NODE = re.compile(
    r"(?i)id\b|node|link|mac|addr|[rt]x|rec|send|gateway|gw|dev|sensor|cell|src|dst|beacon"
)


class Summary(NamedTuple):
    """One column: "numbers", "complex", "dates", "text" or "empty", and its cells."""

    place: int
    label: str
    kind: str
    cells: pd.Series  # those that are not empty; as numbers where they are such

    def values(self) -> str:
        """The range, or the first few values."""
        if self.kind == "numbers":
            return f"{self.cells.min():.10g} to {self.cells.max():.10g}"
        if self.kind == "complex":
            return f"|h| from {self.cells.abs().min():.3g} to {self.cells.abs().max():.3g}"
        if self.kind == "dates":
            return f"{self.cells.iloc[0]} to {self.cells.iloc[-1]}"
        return listed(sorted(map(str, self.cells.unique())), 4)


class Survey(NamedTuple):
    """A log's first columns, the proposed options, what they assume, and why they fail if so."""

    log: Log
    rows: int
    columns: list[Summary]
    options: Options
    assumptions: list[str]
    obstacle: str | None


def survey(source: Any, given: Options) -> Survey:
    """Describe a log, and complete the `given` options until a trial import succeeds."""
    options, notes = dataclasses.replace(given), list[str]()

    def settled(step: Any) -> Any:
        """The step's result, once each question that it raises has its likeliest answer."""
        for _ in range(8):  # more answers than that are no longer likely
            try:
                return step()
            except OpenQuestion as question:
                for key, value in question.proposal.items():
                    setattr(options, key, [*options.missing, *value] if key == "missing" else value)
                notes.append(f"{question}.")
        return step()

    with warnings.catch_warnings(action="ignore"):  # the import itself gives them
        log = settled(lambda: open_log(source, options))
        places = [p for p, label in enumerate(log.labels) if p < COLUMNS_SHOWN or label][:1000]
        frame = log.read([], [], places)
        found = [_summary(frame[place], place, log) for place in places]
        obstacle = None
        try:
            _propose_links(log, found, options, notes)
            chosen = settled(lambda: select(log, options))
            _propose_slot(chosen, options, notes)
            settled(lambda: _propose_unit(chosen, options, notes))
            settled(lambda: import_log(log, options))
        except InputError as error:
            obstacle = str(error)
    return Survey(log, len(frame), found, options, notes, obstacle)


def _summary(column: pd.Series, place: int, log: Log) -> Summary:
    cells, kind = column.dropna(), "text"
    if not len(cells):
        kind = "empty"
    elif cells.dtype.kind in "mM" or (
        cells.dtype.kind not in "iufc" and STAMP.match(str(cells.iloc[0]))
    ):
        kind = "dates"
    else:
        markers: list[str] = []
        with contextlib.suppress(InputError):
            while kind == "text" and len(markers) < 3:  # a few words among numbers mark losses
                try:
                    numbers = pd.Series(to_numbers(cells, markers, str), cells.index).dropna()
                except OpenQuestion as question:
                    markers += question.proposal["missing"]
                    continue
                if not len(numbers):
                    break
                cells, kind = numbers, "complex" if numbers.dtype.kind == "c" else "numbers"
    return Summary(place, log.labels[place], kind, cells)


def _word(column: Summary, log: Log) -> str:
    """A column's name if that finds it, and otherwise its number."""
    with contextlib.suppress(InputError):
        if look_up(column.label, log.labels, "", "") == column.place:
            return column.label
    return str(column.place + 1)


def _is_time(column: Summary) -> bool:
    if column.kind != "numbers":
        return column.kind == "dates"
    steps = np.diff(column.cells)
    rises = len(steps) > 4 and (steps >= 0).mean() > 0.95 and (steps > 0).mean() > 0.02
    return bool(_TIME.search(column.label)) or (rises and not column.label and not column.place)


def _propose_links(log: Log, found: list[Summary], options: Options, notes: list[str]) -> None:
    """The table's shape, its time column, and the links."""
    times = sorted(filter(_is_time, found), key=lambda column: column.kind != "dates")
    time = "+".join(_word(c, log) for c in times[: 1 + _is_split_date(times)])
    rest = [column for column in found if not any(column is each for each in times)]
    numeric = [column for column in rest if column.kind in ("numbers", "complex")]
    families = [
        [column for column in numeric if columns.SNR.search(column.label)],
        [column for column in numeric if columns.POWER_WORD.search(column.label)],
        [column for column in numeric if columns.unit_in(column.label) or column.kind == "complex"],
    ]
    nodes = [
        column
        for column in rest
        if 3 <= column.cells.nunique() <= len(column.cells) / 2
        and (column.kind == "text" or _NODE.search(column.label) or _cycles(column))
        and not any(column is each for family in families for each in family)
    ]
    nodes.sort(key=lambda column: (not _NODE.search(column.label), column.kind != "text"))
    plain = [
        c for c in numeric if not (c.cells.diff().iloc[1:] == 1).all() and c.cells.nunique() > 1
    ]
    signals = next((family for family in families if len(family) >= 3), None)
    if not (options.long or options.time or signals) and time and nodes:
        values = [c for c in itertools.chain(*families, plain) if c is not nodes[0]]
        if values and (any(families) or len(values) < 3 or not any(log.labels)):
            weak = [c for c in values if not any(log.labels) and c.cells.median() < 0]
            options.long = [time, _word(nodes[0], log), _word((weak or values)[0], log)]
    if options.long:
        keys = log.find_joined(options.long[1])
        counts = names_in(joined(log.read([], keys, []), keys, "+")).value_counts()
        names = sorted(counts.index)
        notes.append(f"The {len(names):,} possible links are {listed(names, 40)}.")
        # Links that were heard far less often than the others would be mostly gaps.
        usable = [name for name in names if 10 * counts[name] >= counts.iloc[:3].min()]
    else:
        options.time = options.time or time or None
        names = log.labels
        own = [column for column in plain if column.place < log.own]
        usable = [_word(column, log) for column in signals or own]
    with contextlib.suppress(InputError):
        if options.columns or named_links(names, log.name):
            return
    relays = options.relays or 1
    most = (
        len(usable) if users_in(len(usable), relays) and len(usable) < 18 else _PAPER_LINKS * relays
    )
    if not (sizes := [n for n in range(min(most, len(usable)) + 1) if users_in(n, relays)]):
        raise InputError(
            f"a cell needs at least {2 * relays + 1} links, and {len(usable)} were found: name "
            "their columns with --columns, or a table with a row per packet with --long"
        )
    options.columns = usable[: sizes[-1]]
    notes.append("The log does not say which link is which: put --columns into the links' order.")


def _is_split_date(times: list[Summary]) -> bool:
    """Whether the first column holds days and the second times of day."""
    firsts = [str(column.cells.iloc[0]) for column in times[:2] if column.kind == "dates"]
    return len(firsts) == 2 and ":" not in firsts[0] and bool(re.match(r"\d+:", firsts[1]))


def _cycles(column: Summary) -> bool:
    """Whether a column without a label holds a few small whole numbers, as node numbers are."""
    return not column.label and column.kind == "numbers" and column.cells.isin(range(100)).all()


def _propose_slot(chosen: Any, options: Options, notes: list[str]) -> None:
    if chosen.times is None or options.slot or (not options.long and even_step(chosen.times)):
        return
    seconds = pd.Series(chosen.times.seconds, chosen.rows)
    steps = [np.diff(np.unique(seconds.loc[source.cells.index])) for source in chosen.sources]
    if usual := max((np.median(step) for step in steps if len(step)), default=0):
        decade = 10 ** np.floor(np.log10(usual))
        options.slot = float(
            f"{decade * min(n for n in (1, 2, 5, 10) if n * decade > 0.99 * usual):g}"
        )
        notes.append(f"The slowest link is typically heard every {usual:.3g} s, hence --slot.")


def _propose_unit(chosen: Any, options: Options, notes: list[str]) -> None:
    """The unit and the noise floor, and the markers among the values."""
    values = np.concatenate(
        [to_numbers(s.cells, options.missing, lambda _, s=s: s.title) for s in chosen.sources]
    )
    values, label = values[~np.isnan(values)], chosen.sources[0].label
    if not len(values) or values.dtype.kind == "c":
        return
    unit = options.unit or columns.unit_in(label)
    marked = np.isin(values, MARKERS)
    if unit is None:
        real = values if marked.all() else values[~marked]
        is_db = (real < 0).mean() > 0.01 or (
            (columns.SNR.search(label) or columns.POWER_WORD.search(label)) and real.max() < 60
        )
        unit = options.unit = "dbm" if np.median(real) < -30 else "db" if is_db else "linear"
        notes.append(f"The log states no unit: its values look like --unit {unit}.")
    if unit == "dbm" and options.noise_dbm is None:
        options.noise_dbm = _NOISE_DBM
        notes.append(f"{_NOISE_DBM} dBm is only a typical noise floor: put in your receiver's.")
    for marker in np.unique(values[marked & (unit in ("db", "dbm"))]):
        options.missing = [*options.missing, f"{marker:g}"]
        notes.append(f"{marker:g} probably marks a lost packet, hence --missing.")
