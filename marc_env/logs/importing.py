"""`import_trace`, which averages a log's readings per slot and fills or drops the gaps."""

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
from marc_env.logs.options import ImportOptions
from marc_env.logs.selection import Selection, select
from marc_env.traces.matrix import matrix_place, to_linear, too_weak


class TooShort(InputWarning):
    """The warning that an imported trace has only one slot. `marc trace` does not write it."""


class LinkReport(NamedTuple):
    """Statistics of one imported link. The mean and the correlation are of its linear SNR."""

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
    """A trace that was made from a measurement log, with a report on the conversion.

    Attributes:
        snr: the linear SNRs, slots × links.
        filled: which cells of `snr` repeat an earlier value because the slot had no reading.
        links: the statistics of each link, in link order.
        slot: a slot's length in seconds, or None if the log has no times.
        dropped: how many slots were left out.
        other_rows: how many rows of a packet log belong to links that were not chosen.
    """

    snr: NDArray[np.float64]
    filled: NDArray[np.bool_]
    links: list[LinkReport]
    slot: float | None
    dropped: int
    other_rows: int

    def to_frame(self) -> pd.DataFrame:
        """Convert the trace to a data frame in dB.

        Returns:
            A row for each slot and a column for each link, labelled like "U1R (dB)".
        """
        levels = to_db(self.snr).round(10)  # without the rounding errors of the way back to dB
        return pd.DataFrame(levels + 0.0, columns=[f"{report.link} (dB)" for report in self.links])

    def csv_pieces(self) -> Iterator[str]:
        """Write `to_frame()` as CSV, in pieces. pandas' own writer takes several times as long.

        Yields:
            The header line, and then blocks of rows.
        """
        frame = self.to_frame()
        yield ",".join(frame.columns) + "\n"
        levels = frame.to_numpy()
        row_format = ",".join(["%.12g"] * len(self.links)) + "\n"
        for start in range(0, len(levels), 4096):
            piece = levels[start : start + 4096]
            yield (row_format * len(piece)) % tuple(piece.ravel().tolist())


def import_trace(
    file: str | PathLike[str] | Sequence[str | PathLike[str]], **options: Any
) -> ImportedTrace:
    """Convert a measurement log into a trace of SNRs, as `marc trace` does, but write no file.

    Ambiguous input raises `InputError`, and outliers an `InputWarning`.

    Args:
        file: the path of a log, or a list with one log for each link.
        **options: the command's flags: `columns`, `long`, `time`, `unit`, `negate`, `noise_dbm`,
            `gain_db`, `missing`, `fill`, `slot`, `time_unit`, `time_format`, `variable`,
            `slot_axis`, `header`, `delimiter` and `relays`.

    Returns:
        The linear SNRs as `.snr`, slots × links, with a report on each link.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     log = pathlib.Path(folder, "log.csv")
        ...     _ = log.write_text("a,b,c\\n-70,-80,-60\\n-80,-90,-70\\n")
        ...     imported = import_trace(log, columns="a,b,c", unit="dbm", noise_dbm=-90)
        >>> imported.snr.round().tolist()
        [[100.0, 10.0, 1000.0], [10.0, 1.0, 100.0]]
    """
    checked = ImportOptions(**options)
    with within_memory():
        return to_trace(select(open_logs(file, checked), checked), checked)


def to_trace(selection: Selection, options: ImportOptions) -> ImportedTrace:
    """Convert the selected readings to SNRs, average them per slot, and fill or drop the gaps."""
    name, sources, row_slots, slot_seconds = selection
    readings, outliers = zip(*(to_snr(source, name, options) for source in sources), strict=True)
    means = _slot_means(readings, selection)
    gaps = np.isnan(means)
    if options.fill is None:
        _check_no_gaps(gaps, selection, options)
    if options.fill == "hold":
        means = pd.DataFrame(means).ffill().to_numpy()
    kept = np.asarray(~np.isnan(means).any(axis=1))
    if not kept.any():
        raise InputError(f"{name}: no slot has all links: give --fill hold, or a longer --slot")
    filled = gaps[kept]
    links = [source.link for source in sources]
    trace = to_linear(means[kept], ["linear"] * len(links), matrix_place(name, links))

    is_mostly_markers = 2 * sum(outliers) >= sum(map(len, readings))  # which has its own warning
    if not is_mostly_markers and (weakness := too_weak(trace)):
        warn(f"{name}: {weakness}; give --unit dbm and --noise-dbm, or --gain-db")
    _warn_if_little_is_left(kept, filled, selection, options)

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
    other_rows = 0
    if options.long:
        other_rows = len(row_slots) - sum(len(source.cells) for source in sources)
    return ImportedTrace(trace, filled, reports, slot_seconds, int((~kept).sum()), other_rows)


def _check_no_gaps(gaps: NDArray[np.bool_], selection: Selection, options: ImportOptions) -> None:
    """Raise `InputError` if a link has no reading in some slot. `gaps` is slots × links."""
    if not gaps.any():
        return
    row, column = divmod(int(gaps.argmax()), gaps.shape[1])
    source = selection.sources[column]
    if selection.slot or options.long:
        location = f"{selection.name}, slot {row + 1}"
    else:
        location = source.where(row)
    raise InputError(
        f"{location}: {source.title!r} has no reading (gaps: {gaps.mean():.1%}): give "
        "--fill hold to repeat a link's last value, or --fill drop to leave such slots out"
    )


def _warn_if_little_is_left(
    kept: NDArray[np.bool_], filled: NDArray[np.bool_], selection: Selection, options: ImportOptions
) -> None:
    """Warn if an imported SNR trace has one slot, or over half of it was gap-filled or dropped."""
    if kept.sum() == 1:
        advice = "give --fill hold" if options.fill == "drop" else "take a longer log"
        if selection.slot:
            advice += ", or change --slot"
        cause = f"one slot of {len(kept):,} is left, which is too short to train on"
        warnings.warn(f"{selection.name}: {cause}: {advice}", TooShort, stacklevel=4)
    elif max(filled.mean(), 1 - kept.mean()) > 0.5:
        advice = "; try a longer --slot" if selection.slot else ""
        warn(f"{selection.name}: over half was filled or dropped{advice}")


def _slot_means(readings: tuple[pd.Series, ...], selection: Selection) -> NDArray[np.float64]:
    """Return each link's mean linear SNR in each slot, slots × links, with NaN for no reading.

    Warns if a link's times step back by more than one slot.
    """
    slot_count = int(selection.slots.max()) + 1
    means = np.empty((slot_count, len(readings)))
    steps_back = []
    for column, snr in enumerate(readings):
        slots = selection.slots.loc[snr.index].to_numpy()
        backward_rows = snr.index[1:][np.diff(slots) < -1]
        if len(backward_rows):
            steps_back.append((backward_rows[0], column))
        with np.errstate(invalid="ignore"):
            totals = np.bincount(slots, snr, slot_count)
            means[:, column] = totals / np.bincount(slots, minlength=slot_count)
    if steps_back:
        row, column = min(steps_back)
        warn(
            f"{selection.sources[column].where(row)}: the time steps back. Readings are placed by "
            "their times, which is wrong if the clock was reset"
        )
    return means


def _correlation(snr: NDArray[np.float64]) -> float | None:
    """Return a link's lag-one Pearson correlation, or None if it is constant or under 3 slots."""
    if len(snr) < 3 or min(np.ptp(snr[1:]), np.ptp(snr[:-1])) <= 1e-12 * snr.max():
        return None
    return float(np.corrcoef(snr[:-1] / snr.max(), snr[1:] / snr.max())[0, 1])
