"""A log's readings in slots, with nothing missing."""

from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marc_env.errors import InputError
from marc_env.traces.matrix import check_size, matrix_place, to_linear, too_weak
from marc_env.traces.raw.levels import to_db, to_snr
from marc_env.traces.raw.links import Selection, select
from marc_env.traces.raw.log import Log, warn
from marc_env.traces.raw.opening import open_log
from marc_env.traces.raw.options import OpenQuestion, Options
from marc_env.traces.raw.times import slots_of


class LinkReport(NamedTuple):
    """What became of a link. The mean and the correlation are those of the trace's linear SNR."""

    link: str
    source: str
    mean_db: float
    correlation: float | None  # from one slot to the next; None for a constant link
    readings: int
    filled: int  # slots that repeat an earlier one
    dropped: int  # slots that were left out, and in which this link had no reading
    outliers: int  # readings; they are kept


@dataclass(frozen=True, eq=False)
class ImportedTrace:
    """`snr` is linear, slots × links, and `filled` marks its held cells. `slot` is in seconds."""

    snr: NDArray[np.float64]
    filled: NDArray[np.bool_]
    links: list[LinkReport]
    slot: float | None
    dropped: int  # slots
    other_rows: int  # of a long table, whose links were not chosen

    def to_frame(self) -> pd.DataFrame:
        """The SNRs in dB, under labels that name each link and the unit."""
        levels = to_db(self.snr).round(10)  # without the rounding errors of the way back to dB
        return pd.DataFrame(levels + 0.0, columns=[f"{each.link} (dB)" for each in self.links])

    def csv_pieces(self) -> Iterator[str]:
        """`to_frame` as CSV. pandas' own writer takes several times as long."""
        frame = self.to_frame()
        yield ",".join(frame.columns) + "\n"
        levels, line = frame.to_numpy(), ",".join(["%.12g"] * len(self.links)) + "\n"
        for start in range(0, len(levels), 4096):
            piece = levels[start : start + 4096]
            yield line * len(piece) % tuple(piece.ravel().tolist())


def import_trace(file: str | PathLike[str], **options: Any) -> ImportedTrace:
    """Turn a log of measurements into a trace, as `marc trace` does. No file is written.

    The keywords are the command's flags: `columns`, `long`, `time`, `unit`, `noise_dbm`, `gain_db`,
    `missing`, `fill`, `slot`, `time_unit`, `time_format`, `variable`, `slot_axis`, `header` and
    `relays`. Whatever would need a guess raises an `InputError`, and outliers an `InputWarning`.
    """
    settled = Options(**options)
    log = open_log(file, settled)
    return to_trace(select(log, settled), log, settled)


def to_trace(chosen: Selection, log: Log, options: Options) -> ImportedTrace:
    """The trace that the chosen readings make."""
    readings, outliers = zip(*(to_snr(each, log, options) for each in chosen.sources), strict=True)
    slots, slot = np.arange(len(chosen.rows)), None
    if chosen.times:
        slots, slot = slots_of(chosen.times, options.slot, len(readings[0]), log.name)
        check_size((slots.max() + 1) * len(readings), f"{log.name}, in slots of {slot:g} s,")
    means = _means(readings, pd.Series(slots.astype(np.int64), chosen.rows), log)
    gaps = np.isnan(means)
    if gaps.any() and options.fill is None:
        row, column = divmod(int(gaps.argmax()), gaps.shape[1])
        raise OpenQuestion(
            f"{f'{log.name}, slot {row + 1}' if slot else log.where(row)}: "
            f"{chosen.sources[column].title!r} has no reading (gaps: {gaps.mean():.1%}): give "
            "--fill hold to repeat a link's last value, or --fill drop to leave such slots out",
            fill="hold",
        )
    values = pd.DataFrame(means).ffill().to_numpy() if options.fill == "hold" else means
    if not (kept := ~np.isnan(values).any(axis=1)).any():
        raise InputError(f"{log.name}: no slot has all links: give --fill hold, or a longer --slot")
    names, filled = [source.link for source in chosen.sources], gaps[kept]
    trace = to_linear(values[kept], ["linear"] * len(names), matrix_place(log.name, names))
    if weakness := too_weak(trace):
        warn(f"{log.name}: {weakness}; give --unit dbm and --noise-dbm, or --gain-db")
    if max(filled.mean(), 1 - kept.mean()) > 0.5:
        warn(f"{log.name}: over half was filled or dropped" + "; try a longer --slot" * bool(slot))
    reports = [
        LinkReport(
            source.link,
            source.title,
            mean_db=float(to_db(trace[:, i].mean())),
            correlation=_correlation(trace[:, i]),
            readings=len(readings[i]),
            filled=int(filled[:, i].sum()),
            dropped=int(gaps[~kept, i].sum()),
            outliers=outliers[i],
        )
        for i, source in enumerate(chosen.sources)
    ]
    others = len(chosen.rows) - sum(len(s.cells) for s in chosen.sources) if options.long else 0
    return ImportedTrace(trace, filled, reports, slot, int((~kept).sum()), others)


def _means(readings: tuple[pd.Series, ...], slots: pd.Series, log: Log) -> NDArray[np.float64]:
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


def _correlation(snr: NDArray[np.float64]) -> float | None:
    """Pearson's, between each slot and the next."""
    if len(snr) < 3 or min(np.ptp(snr[1:]), np.ptp(snr[:-1])) <= 1e-12 * snr.max():
        return None
    return float(np.corrcoef(snr[:-1] / snr.max(), snr[1:] / snr.max())[0, 1])
