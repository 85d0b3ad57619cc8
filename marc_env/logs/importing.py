"""A log's readings in slots, with nothing missing."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marc_env.cell.links import to_db
from marc_env.errors import InputError, InputWarning
from marc_env.logs.levels import to_snr
from marc_env.logs.log import warn
from marc_env.logs.opening import open_logs, within_memory
from marc_env.logs.options import Options
from marc_env.logs.selection import Selection, select
from marc_env.traces.matrix import matrix_place, to_linear, too_weak


class TooShort(InputWarning):
    """A trace has one slot. It is of no use, so the command refuses to write it."""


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


def import_trace(
    file: str | PathLike[str] | Sequence[str | PathLike[str]], **options: Any
) -> ImportedTrace:
    """Turn a log, or a list of one log for each link, into a trace, as `marc trace` does.

    The keywords are the command's flags: `columns`, `long`, `time`, `unit`, `negate`, `noise_dbm`,
    `gain_db`, `missing`, `fill`, `slot`, `time_unit`, `time_format`, `variable`, `slot_axis`,
    `header` and `relays`. Whatever would need a guess raises an `InputError`, and outliers an
    `InputWarning`. No file is written.
    """
    settled = Options(**options)
    with within_memory():
        return to_trace(select(open_logs(file, settled), settled), settled)


def to_trace(chosen: Selection, options: Options) -> ImportedTrace:
    """The trace that the chosen readings make."""
    name, sources, slots, slot = chosen
    readings, outliers = zip(*(to_snr(each, name, options) for each in sources), strict=True)
    means = _means(readings, chosen)
    gaps = np.isnan(means)
    if gaps.any() and options.fill is None:
        row, column = divmod(int(gaps.argmax()), gaps.shape[1])
        place = f"{name}, slot {row + 1}" if slot or options.long else sources[column].where(row)
        raise InputError(
            f"{place}: {sources[column].title!r} has no reading (gaps: {gaps.mean():.1%}): give "
            "--fill hold to repeat a link's last value, or --fill drop to leave such slots out"
        )
    values = pd.DataFrame(means).ffill().to_numpy() if options.fill == "hold" else means
    if not (kept := ~np.isnan(values).any(axis=1)).any():
        raise InputError(f"{name}: no slot has all links: give --fill hold, or a longer --slot")
    names, filled = [source.link for source in sources], gaps[kept]
    trace = to_linear(values[kept], ["linear"] * len(names), matrix_place(name, names))
    is_mostly_markers = 2 * sum(outliers) >= sum(map(len, readings))  # which has its own warning
    if not is_mostly_markers and (weakness := too_weak(trace)):
        warn(f"{name}: {weakness}; give --unit dbm and --noise-dbm, or --gain-db")
    if len(trace) == 1:
        advice = "give --fill hold" if options.fill == "drop" else "take a longer log"
        if slot:
            advice += ", or change --slot"
        cause = f"one slot of {len(gaps):,} is left, which is too short to train on"
        warnings.warn(f"{name}: {cause}: {advice}", TooShort, stacklevel=3)
    elif max(filled.mean(), 1 - kept.mean()) > 0.5:
        advice = "; try a longer --slot" if slot else ""
        warn(f"{name}: over half was filled or dropped{advice}")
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
        for i, source in enumerate(sources)
    ]
    others = len(slots) - sum(len(each.cells) for each in sources) if options.long else 0
    return ImportedTrace(trace, filled, reports, slot, int((~kept).sum()), others)


def _means(readings: tuple[pd.Series, ...], chosen: Selection) -> NDArray[np.float64]:
    """Each link's mean power in each slot, or NaN where it has no reading."""
    count, steps_back = int(chosen.slots.max()) + 1, []
    means = np.empty((count, len(readings)))
    for column, snr in enumerate(readings):
        own = chosen.slots.loc[snr.index].to_numpy()
        steps_back += [(row, column) for row in snr.index[1:][np.diff(own) < -1][:1]]
        with np.errstate(invalid="ignore"):
            means[:, column] = np.bincount(own, snr, count) / np.bincount(own, minlength=count)
    if steps_back:
        row, column = min(steps_back)
        warn(
            f"{chosen.sources[column].where(row)}: the time steps back. Readings are placed by "
            "their times, which is wrong if the clock was reset"
        )
    return means


def _correlation(snr: NDArray[np.float64]) -> float | None:
    """Pearson's, between each slot and the next."""
    if len(snr) < 3 or min(np.ptp(snr[1:]), np.ptp(snr[:-1])) <= 1e-12 * snr.max():
        return None
    return float(np.corrcoef(snr[:-1] / snr.max(), snr[1:] / snr.max())[0, 1])
