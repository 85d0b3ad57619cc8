"""A log's readings as SNRs, in slots, with nothing missing."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marc_env.errors import InputError, LimitError
from marc_env.links import MAX_SNR, from_db
from marc_env.traces.columns import unit_in
from marc_env.traces.matrix import MARKERS, MAX_TRACE_VALUES, matrix_place, to_linear, too_weak
from marc_env.traces.raw.cells import to_numbers
from marc_env.traces.raw.links import Selection, Source, select
from marc_env.traces.raw.log import Log, warn
from marc_env.traces.raw.opening import open_log
from marc_env.traces.raw.options import UNITS, OpenQuestion, Options
from marc_env.traces.raw.times import even_step, slots_of


class LinkReport(NamedTuple):
    """What became of a link. The mean and the correlation are those of the trace's linear SNR."""

    link: str
    source: str
    mean_db: float
    correlation: float  # from one slot to the next; NaN for a constant link
    readings: int
    filled: int  # slots that repeat an earlier one
    dropped: int  # slots that were left out, and in which this link had no reading
    longest_gap: int  # in slots
    outliers: int  # readings; they are kept


@dataclass(frozen=True, eq=False)
class ImportedTrace:
    """`snr` is linear, slots × links, and `filled` marks its held cells. `slot` is in seconds."""

    snr: NDArray[np.float64]
    filled: NDArray[np.bool_]
    links: list[LinkReport]
    relays: int
    slot: float | None
    dropped: int  # slots
    other_rows: int  # of a long table, whose links were not chosen

    def to_frame(self) -> pd.DataFrame:
        """The SNRs in dB, under labels that name each link and the unit."""
        levels = _to_db(self.snr).round(10)  # without the rounding errors of the way back to dB
        return pd.DataFrame(levels + 0.0, columns=[f"{each.link} (dB)" for each in self.links])

    def csv_pieces(self) -> Iterator[str]:
        """`to_frame` as CSV. pandas' own writer takes several times as long."""
        frame = self.to_frame()
        yield ",".join(frame.columns) + "\n"
        levels, line = frame.to_numpy(), ",".join(["%.12g"] * len(self.links)) + "\n"
        for start in range(0, len(levels), 4096):
            piece = levels[start : start + 4096]
            yield line * len(piece) % tuple(piece.ravel().tolist())


def import_trace(source: Any, **options: Any) -> ImportedTrace:
    """Turn a log of measurements into a trace, as `marc trace` does. No file is written.

    `source` is a path, a data frame or an array. The keywords are the command's flags: `columns`,
    `long`, `time`, `unit`, `noise_dbm`, `gain_db`, `missing`, `fill`, `slot`, `time_unit`,
    `time_format`, `variable`, `slot_axis`, `header` and `relays`. Whatever would need a guess
    raises an `InputError`, and outliers an `InputWarning`.
    """
    settled = Options(**options)
    return import_log(open_log(source, settled), settled)


def import_log(log: Log, options: Options) -> ImportedTrace:
    """As `import_trace`, for a log that is open."""
    chosen = select(log, options)
    readings = [_readings(source, log, options) for source in chosen.sources]
    slots, slot = _slots(chosen, log, options)
    means = _means([snr for snr, _ in readings], slots, log)
    gaps = np.isnan(means)
    values, kept = _fill(means, gaps, chosen, log, options.fill)
    names = [source.link for source in chosen.sources]
    trace = to_linear(values, ["linear"] * len(names), matrix_place(log.name, names))
    if weakness := too_weak(trace):
        warn(f"{log.name}: {weakness}; give --unit dbm and --noise-dbm, or --gain-db")
    filled, lost = gaps[kept], gaps[~kept].sum(axis=0)
    reports = [
        LinkReport(
            source.link,
            source.title,
            mean_db=float(_to_db(trace[:, i].mean())),
            correlation=_correlation(trace[:, i]),
            readings=len(snr),
            filled=int(filled[:, i].sum()),
            dropped=int(lost[i]),
            longest_gap=int(np.diff(np.flatnonzero(np.r_[True, ~gaps[:, i], True])).max() - 1),
            outliers=outliers,
        )
        for i, (source, (snr, outliers)) in enumerate(zip(chosen.sources, readings, strict=True))
    ]
    if max(filled.mean(), 1 - kept.mean()) > 0.5:
        warn(f"{log.name}: over half was filled or dropped" + "; try a longer --slot" * bool(slot))
    others = len(chosen.rows) - sum(len(s.cells) for s in chosen.sources) if options.long else 0
    return ImportedTrace(trace, filled, reports, chosen.relays, slot, int((~kept).sum()), others)


def _to_db(snr: Any) -> Any:
    with np.errstate(divide="ignore"):
        return 10 * np.log10(snr)


def _unit(source: Source, values: NDArray[Any], name: str, options: Options) -> str:
    """The unit that the options or the label give. They must not contradict each other."""
    stated = "linear" if values.dtype.kind == "c" else unit_in(source.label)
    unit = options.unit or stated
    if unit is None:
        raise InputError(
            f"{name} does not state the unit of {source.title!r}: give --unit {', '.join(UNITS)}"
        )
    # Loggers write dB for dBm, and an amplitude is linear too.
    if stated not in (None, unit, {"dbm": "db", "amplitude": "linear"}.get(unit)):
        kind = "complex, so linear" if values.dtype.kind == "c" else f"in {stated}"
        raise InputError(
            f"{name}: {source.label or source.title!r} is {kind}, but --unit is {unit}"
        )
    if unit == "dbm" and options.noise_dbm is None:
        raise InputError(f"{name}: levels in dBm need the receiver's noise floor: give --noise-dbm")
    if unit != "dbm" and options.noise_dbm is not None:
        raise InputError(f"--noise-dbm is for --unit dbm, not {unit}; --gain-db shifts any unit")
    return unit


def _readings(source: Source, log: Log, options: Options) -> tuple[pd.Series, int]:
    """A link's linear SNRs, indexed by their rows in the log, and how many are outliers."""

    def where(row: int) -> str:
        return f"{log.where(row)}, {source.title}"

    values = to_numbers(source.cells, options.missing, where)
    heard = ~np.isnan(values)
    values, rows = values[heard], source.cells.index[heard]
    if not len(values):
        raise InputError(f"{log.name} has no reading for {source.title!r}")
    unit = _unit(source, values, log.name, options)
    shift = (options.gain_db or 0) - (options.noise_dbm or 0)
    with np.errstate(over="ignore"):
        if unit in ("db", "dbm"):
            snr = from_db(values + shift)
        elif unit == "amplitude" or values.dtype.kind == "c":
            snr = np.abs(values) ** 2 * from_db(shift)
        else:
            snr = values * from_db(shift)
    marked = np.isin(values, MARKERS) & (unit in ("db", "dbm"))
    if (bad := (snr < 0) | (snr > MAX_SNR)).any():
        value = values[bad.argmax()]
        cause = (
            "is negative, so no linear SNR"
            if snr[bad.argmax()] < 0
            else "gives an SNR above 150 dB"
        )
        raise OpenQuestion(
            f"{where(rows[bad.argmax()])}: {value:.12g} {cause}: check --unit, or name it with "
            "--missing if it marks a lost packet",
            missing=[f"{value:.12g}"],
        )
    if (odd := marked | _far_out(snr)).any():
        warn(
            f"{where(rows[odd.argmax()])}: {values[odd.argmax()]:.12g} is an outlier, and is kept "
            f"({odd.sum():,} in this link); if it marks a lost packet, name it with --missing"
        )
    return pd.Series(snr, index=rows), int(odd.sum())


def _far_out(snr: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Which readings are further from the link's median than fading would take them."""
    heard = snr[snr > 0]
    if not len(heard):
        return snr > 0
    levels = _to_db(heard[:: len(heard) // 100_000 + 1])
    median = np.median(levels)
    # The median deviation times 1.4826 is a normal law's σ. 20 dB is for links that hardly vary.
    above = max(6 * 1.4826 * np.median(np.abs(levels - median)), 20)
    # One in a hundred Rayleigh links has a fade that is deeper than this.
    below = max(above, 20 + _to_db(len(heard)))
    return (snr > from_db(median + above)) | ((snr < from_db(median - below)) & (snr > 0))


def _slots(chosen: Selection, log: Log, options: Options) -> tuple[pd.Series, float | None]:
    """Each row's slot, and the length of one if the log has times."""
    if chosen.times is None:
        return pd.Series(np.arange(len(chosen.rows)), index=chosen.rows), None
    span = f"the times span {chosen.times.seconds.max():.6g} s"
    if (slot := options.slot) is not None:
        slots = slots_of(chosen.times, slot, log.name)
    elif (slot := even_step(chosen.times)) is not None:
        slots = np.rint(chosen.times.seconds / slot)
    else:
        raise InputError(f"{log.name}: {span}, in uneven steps: give --slot SECONDS")
    if not slots.max() and len(slots) > 1:
        raise InputError(f"{log.name}: {span}, less than a slot: check --slot and --time-unit")
    if (slots.max() + 1) * len(chosen.sources) > MAX_TRACE_VALUES:
        raise LimitError(
            f"{log.name}: {span}, so slots of {slot:g} s make more than {MAX_TRACE_VALUES:,} "
            "values, the limit of a trace: check the times, --slot and --time-unit"
        )
    return pd.Series(slots.astype(np.int64), index=chosen.rows), slot


def _means(readings: list[pd.Series], slots: pd.Series, log: Log) -> NDArray[np.float64]:
    """Each link's mean power in each slot, or NaN where it has no reading."""
    count, steps_back = int(slots.max()) + 1, []
    means = np.empty((count, len(readings)))
    for column, snr in enumerate(readings):
        own = slots.loc[snr.index].to_numpy()
        steps_back += list(snr.index[1:][np.diff(own) < -1][:1])
        with np.errstate(invalid="ignore"):
            means[:, column] = np.bincount(own, snr, count) / np.bincount(own, minlength=count)
    if steps_back:
        warn(
            f"{log.where(min(steps_back))}: the time steps back. Readings are placed by their "
            "times, which is wrong if the clock was reset"
        )
    return means


def _fill(
    means: NDArray[np.float64],
    gaps: NDArray[np.bool_],
    chosen: Selection,
    log: Log,
    fill: str | None,
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """The slots that are whole after filling, and which of all slots those are."""
    if gaps.any() and fill is None:
        slot, column = divmod(int(gaps.argmax()), gaps.shape[1])
        place = f"{log.name}, slot {slot + 1}" if chosen.times else log.where(slot)
        raise OpenQuestion(
            f"{place}: {chosen.sources[column].title!r} has no reading (gaps: {gaps.sum():,} of "
            f"{gaps.size:,} values): give --fill hold to repeat a link's last value, or --fill "
            "drop to leave such slots out",
            fill="hold",
        )
    values = pd.DataFrame(means).ffill().to_numpy() if fill == "hold" else means
    kept = ~np.isnan(values).any(axis=1)
    if not kept.any():
        raise InputError(f"{log.name}: no slot has all links: give --fill hold, or a longer --slot")
    return values[kept], kept


def _correlation(snr: NDArray[np.float64]) -> float:
    """Pearson's, between each slot and the next."""
    if len(snr) < 3 or min(np.ptp(snr[1:]), np.ptp(snr[:-1])) <= 1e-12 * snr.max():
        return float("nan")
    return float(np.corrcoef(snr[:-1] / snr.max(), snr[1:] / snr.max())[0, 1])
