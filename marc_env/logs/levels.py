"""A link's readings as linear SNRs, and the outliers among them."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marc_env.cell.links import MAX_SNR, from_db, to_db
from marc_env.errors import InputError
from marc_env.logs.cells import to_numbers
from marc_env.logs.log import warn
from marc_env.logs.options import Options
from marc_env.logs.selection import Source
from marc_env.support import Array
from marc_env.traces.columns import unit_in
from marc_env.traces.matrix import likely_markers

_THERMAL_DBM = -174  # the noise in 1 Hz, below which nothing is received
SIGN_LEFT_OFF = "the minus sign is probably left off; if so, give --negate"


def to_snr(source: Source, name: str, options: Options) -> tuple[pd.Series, int]:
    """A link's linear SNRs, indexed by their rows in the log, and how many are outliers."""

    def where(row: int) -> str:
        return f"{source.where(row)}, {source.title}"

    values = to_numbers(source.cells, options.missing, where)
    heard = ~np.isnan(values)
    values, rows = values[heard], source.cells.index[heard]
    if not len(values):
        raise InputError(f"{name} has no reading for {source.title!r}")
    unit = _unit(source, values, name, options)
    levels = -values if options.negate else values
    with np.errstate(over="ignore"):
        power = np.abs(levels) ** 2 if levels.dtype.kind == "c" else levels
        shift = (options.gain_db or 0) - (options.noise_dbm or 0)
        snr = power * from_db(shift) if unit == "linear" else from_db(power + shift)
    advice = "if it marks a lost packet, name it with --missing"
    if unit == "dbm" and 0 < levels.min() < levels.max():
        advice = SIGN_LEFT_OFF
    if (bad := (snr < 0) | (snr > MAX_SNR)).any():
        raise InputError(
            f"{where(rows[bad.argmax()])}: {values[bad.argmax()]:.12g} gives an SNR that is "
            f"negative or above 150 dB: check --unit; {advice}"
        )
    odd = np.zeros(len(snr), dtype=bool) if unit == "linear" else likely_markers(values)
    if unit == "dbm" and not _THERMAL_DBM < np.median(levels) < 0:
        odd |= (levels >= 0) | (levels <= _THERMAL_DBM)
    odd[~odd] = _far_out(snr[~odd])  # many markers would move the median
    if odd.any():
        distinct, counts = np.unique(values[odd], return_counts=True)
        value = distinct[counts.argmax()]
        warn(
            f"{where(rows[np.argmax(values == value)])}: {value:.12g} is an outlier, and is kept "
            f"({counts.max():,} of the link's {len(values):,} readings have this value); {advice}"
        )
    return pd.Series(snr, index=rows), int(odd.sum())


def _unit(source: Source, values: Array, name: str, options: Options) -> str:
    """The unit that the options or the label give. They must not contradict each other."""
    stated = "linear" if values.dtype.kind == "c" else unit_in(source.label)
    if (unit := options.unit or stated) is None:
        raise InputError(
            f"{name} does not state the unit of {source.title!r}: give --unit db, linear or dbm"
        )
    if stated not in (None, unit) and (stated, unit) != ("db", "dbm"):  # loggers write dB for dBm
        kind = "complex, so linear" if values.dtype.kind == "c" else f"in {stated}"
        raise InputError(f"{name}: {source.title!r} is {kind}, but --unit is {unit}")
    if unit == "dbm" and options.noise_dbm is None:
        raise InputError(
            f"{name}: levels in dBm need your receiver's noise floor: give --noise-dbm"
        )
    if unit != "dbm" and options.noise_dbm is not None:
        raise InputError(f"--noise-dbm is for --unit dbm, not {unit}; --gain-db shifts any unit")
    return unit


def _far_out(snr: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Which readings are further from the link's median than fading would take them."""
    if not len(levels := to_db(snr[snr > 0])):
        return snr > 0
    median = np.median(levels)
    # The median deviation times 1.4826 is a normal law's σ. 20 dB is for links that hardly vary.
    above = max(6 * 1.4826 * np.median(np.abs(levels - median)), 20)
    # One in a hundred Rayleigh links has a fade that is deeper than this.
    below = max(above, 20 + to_db(len(levels)))
    return (snr > from_db(median + above)) | ((snr < from_db(median - below)) & (snr > 0))
