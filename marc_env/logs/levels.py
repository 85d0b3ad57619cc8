"""Converting one link's readings to linear SNRs, and finding the outliers among them."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marc_env.cell.links import MAX_SNR, from_db, to_db
from marc_env.errors import InputError
from marc_env.logs.cells import to_numbers
from marc_env.logs.log import warn
from marc_env.logs.options import ImportOptions
from marc_env.logs.selection import LinkCells
from marc_env.support import Array
from marc_env.traces.columns import unit_in
from marc_env.traces.matrix import likely_markers

_THERMAL_DBM = -174  # the noise in 1 Hz, below which nothing is received
SIGN_LEFT_OFF = "the minus sign is probably left off; if so, give --negate"


def to_snr(source: LinkCells, name: str, options: ImportOptions) -> tuple[pd.Series, int]:
    """Return a link's linear SNRs, indexed by their rows in the log, and the number of outliers.

    Lost packets are left out. Outliers are kept, with a warning.
    """

    def where(row: int) -> str:
        """Name the link's cell in a row, for a message."""
        return f"{source.where(row)}, {source.title}"

    values = to_numbers(source.cells, options.missing, where)
    received = ~np.isnan(values)
    values = values[received]
    rows = source.cells.index[received]
    if not len(values):
        raise InputError(f"{name} has no reading for {source.title!r}")
    unit = _unit(source, values, name, options)
    levels = -values if options.negate else values
    snr = _linear_snr(levels, unit, options)

    advice = "if it marks a lost packet, name it with --missing"
    if unit == "dbm" and 0 < levels.min() < levels.max():
        advice = SIGN_LEFT_OFF
    invalid = (snr < 0) | (snr > MAX_SNR)
    if invalid.any():
        first = invalid.argmax()
        raise InputError(
            f"{where(rows[first])}: {values[first]:.12g} gives an SNR that is "
            f"negative or above 150 dB: check --unit; {advice}"
        )
    outliers = _outliers(values, levels, snr, unit)
    if outliers.any():
        distinct, counts = np.unique(values[outliers], return_counts=True)
        value = distinct[counts.argmax()]
        warn(
            f"{where(rows[np.argmax(values == value)])}: {value:.12g} is an outlier, and is kept "
            f"({counts.max():,} of the link's {len(values):,} readings have this value); {advice}"
        )
    return pd.Series(snr, index=rows), int(outliers.sum())


def _linear_snr(levels: Array, unit: str, options: ImportOptions) -> NDArray[np.float64]:
    """Convert logged signal levels or complex gains h to linear SNRs, with gain and noise floor."""
    shift_db = (options.gain_db or 0) - (options.noise_dbm or 0)
    with np.errstate(over="ignore"):
        power = np.abs(levels) ** 2 if levels.dtype.kind == "c" else levels
        if unit == "linear":
            return power * from_db(shift_db)
        return from_db(power + shift_db)


def _outliers(values: Array, levels: Array, snr: Array, unit: str) -> NDArray[np.bool_]:
    """Mark the readings that look like lost-packet markers, impossible powers or implausible fades.

    `values` are the readings as written, `levels` are those after any change of sign, and `snr` is
    linear.
    """
    outliers = np.zeros(len(snr), dtype=bool) if unit == "linear" else likely_markers(values)
    if unit == "dbm" and not _THERMAL_DBM < np.median(levels) < 0:
        outliers |= (levels >= 0) | (levels <= _THERMAL_DBM)
    outliers[~outliers] = _far_from_median(snr[~outliers])  # many markers would move the median
    return outliers


def _unit(source: LinkCells, values: Array, name: str, options: ImportOptions) -> str:
    """Return a link's unit, "db", "dbm" or "linear", from the options or its column's label.

    Raises an error if neither states it, if they disagree, or if `--noise-dbm` does not fit it.
    """
    stated = "linear" if values.dtype.kind == "c" else unit_in(source.label)
    unit = options.unit or stated
    if unit is None:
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


def _far_from_median(snr: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Mark the positive SNRs that are outliers: further from the median than fading explains."""
    levels = to_db(snr[snr > 0])
    if not len(levels):
        return snr > 0
    median = np.median(levels)
    # The median deviation times 1.4826 is a Gaussian's σ. 20 dB is for links that hardly vary.
    above_db = max(6 * 1.4826 * np.median(np.abs(levels - median)), 20)
    # One in a hundred Rayleigh links has a fade that is deeper than this.
    below_db = max(above_db, 20 + to_db(len(levels)))
    return (snr > from_db(median + above_db)) | ((snr < from_db(median - below_db)) & (snr > 0))
