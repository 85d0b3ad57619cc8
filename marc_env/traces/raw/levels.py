"""A link's readings as linear SNRs, and the outliers among them."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marc_env.errors import InputError
from marc_env.links import MAX_SNR, from_db
from marc_env.traces.columns import unit_in
from marc_env.traces.matrix import MARKERS
from marc_env.traces.raw.cells import to_numbers
from marc_env.traces.raw.links import Source
from marc_env.traces.raw.log import Log, warn
from marc_env.traces.raw.options import OpenQuestion, Options

_USUAL_NOISE_DBM = -100  # thermal noise in a few MHz, with a usual noise figure


def to_db(snr: Any) -> Any:
    """Linear power in decibels; 0 gives −inf."""
    with np.errstate(divide="ignore"):
        return 10 * np.log10(snr)


def to_snr(source: Source, log: Log, options: Options) -> tuple[pd.Series, int]:
    """A link's linear SNRs, indexed by their rows in the log, and how many are outliers."""

    def where(row: int) -> str:
        return f"{log.where(row)}, {source.title}"

    values = to_numbers(source.cells, options.missing, where)
    heard = ~np.isnan(values)
    values, rows = values[heard], source.cells.index[heard]
    if not len(values):
        raise InputError(f"{log.name} has no reading for {source.title!r}")
    in_db = _unit(source, values, log.name, options) != "linear"
    with np.errstate(over="ignore"):
        power = np.abs(values) ** 2 if values.dtype.kind == "c" else values
        shift = (options.gain_db or 0) - (options.noise_dbm or 0)
        snr = from_db(power + shift) if in_db else power * from_db(shift)
    if (bad := (snr < 0) | (snr > MAX_SNR)).any():
        value = f"{values[bad.argmax()]:.12g}"
        raise OpenQuestion(
            f"{where(rows[bad.argmax()])}: {value} gives an SNR that is negative or above 150 dB: "
            "check --unit, or name it with --missing if it marks a lost packet",
            missing=[*options.missing, value],
        )
    if (odd := _far_out(snr) | (np.isin(values, MARKERS) & in_db)).any():
        warn(
            f"{where(rows[odd.argmax()])}: {values[odd.argmax()]:.12g} is an outlier, and is kept "
            f"({odd.sum():,} in this link); if it marks a lost packet, name it with --missing"
        )
    return pd.Series(snr, index=rows), int(odd.sum())


def _unit(source: Source, values: NDArray[Any], name: str, options: Options) -> str:
    """The unit that the options or the label give. They must not contradict each other."""
    stated = "linear" if values.dtype.kind == "c" else unit_in(source.label)
    if (unit := options.unit or stated) is None:
        usual = values[~np.isin(values, MARKERS)]
        is_dbm = 2 * (usual < -30).sum() > len(usual)  # no link works at an SNR of −30 dB
        raise OpenQuestion(
            f"{name} does not state the unit of {source.title!r}: give --unit db, linear or dbm",
            unit="dbm" if is_dbm else "db" if (usual < 0).any() else "linear",
        )
    if stated not in (None, unit) and (stated, unit) != ("db", "dbm"):  # loggers write dB for dBm
        kind = "complex, so linear" if values.dtype.kind == "c" else f"in {stated}"
        raise InputError(f"{name}: {source.title!r} is {kind}, but --unit is {unit}")
    if unit == "dbm" and options.noise_dbm is None:
        raise OpenQuestion(
            f"{name}: levels in dBm need your receiver's noise floor: give --noise-dbm",
            noise_dbm=_USUAL_NOISE_DBM,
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
