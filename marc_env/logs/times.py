"""Converting a log's times to seconds from its start, and assigning them to slots."""

import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.tseries.api import guess_datetime_format

from marc_env.errors import InputError
from marc_env.logs.cells import to_numbers
from marc_env.logs.log import tidy
from marc_env.logs.options import SECONDS_IN, ImportOptions
from marc_env.support import Array
from marc_env.traces.delimited import NUMBER

# The start of a date or of a time of day.
STAMP = re.compile(
    r"\d{1,4}([-/.])\d\d?\1\d|\d\d?:\d\d|\d\d?[ -][a-z]{3,9}[ -]\d|[a-z]{3} \d\d?,? \d", re.I
)
_TIME_OF_DAY = r"\d+:\d\d:\d\d(?:\.\d+)?"
_DRIVE_TEST = "%Y.%m.%d_%H.%M.%S"  # G-NetTrack's, in which many cellular data sets come
_UNIT_WORDS = {"ms": "ms|msec|milli.*", "us": "[uμ]s|usec|micro.*", "ns": "ns|nsec|nano.*"}
# Counts since 1970 that are above these are no seconds: that would be after the year 5000.
_EPOCHS = {"ns": 1e17, "us": 1e14, "ms": 1e11}


class Times(NamedTuple):
    """Times in seconds after the earliest one, and a bound in seconds on their rounding error."""

    seconds: NDArray[np.float64]
    error: float


def to_times(
    column: pd.Series, label: str, options: ImportOptions, where: Callable[[int], str]
) -> Times:
    """Convert a column of numbers, dates or times of day to seconds after its earliest time.

    `where` names the cell at a label of the column's index, for error messages.
    """

    def require(valid: Any, cause: str) -> None:
        """If any cell is not `valid`, raise an error that names the first such cell."""
        if not np.all(valid):
            row = column.index[np.argmin(valid)]
            cell = "an empty cell or NaN" if pd.isna(column[row]) else repr(str(column[row])[:40])
            raise InputError(f"{where(row)}: {cell} {cause}")

    require(column.notna(), "is no time")
    first = tidy(str(column.iloc[0]))
    if options.time_format or not NUMBER.fullmatch(first):
        stamps = _timestamps(column.astype(str).str.strip(), options, where(column.index[0]))
        require(stamps.notna(), f"is not a time like {first!r}, or does not fit --time-format")
        return Times(((stamps - stamps.min()) / pd.Timedelta(seconds=1)).to_numpy(), 0.0)

    counts = column.to_numpy() if column.dtype.kind in "iuf" else to_numbers(column, (), where)
    require(np.isfinite(counts) & np.isreal(counts), "is no time")
    if not options.time_unit:
        _require_seconds(counts, label, where(column.index[0]))
    scale = SECONDS_IN[options.time_unit or "s"]
    if counts.dtype.kind in "iu":  # nanoseconds since 1970 have more digits than a float
        return Times((counts.astype(np.int64) - counts.min().astype(np.int64)) * scale, 0.0)
    error = 2 * float(np.spacing(np.abs(counts).max()))
    return Times((counts.astype(float) - float(counts.min())) * scale, error * scale)


def _require_seconds(counts: Array, label: str, location: str) -> None:
    """Raise an error if the label or the size of numeric times suggests a unit other than s."""
    words = re.findall(r"[^\W\d_]+", label.lower())
    units = [
        unit
        for unit, pattern in _UNIT_WORDS.items()
        if any(re.fullmatch(pattern, word) for word in words)
    ]
    units += [unit for unit, least in _EPOCHS.items() if counts.min() > least]
    if units:
        raise InputError(
            f"{location}: the times look like {units[0]}, not seconds: give --time-unit"
        )


def _timestamps(texts: pd.Series, options: ImportOptions, location: str) -> pd.Series:
    """Parse texts as dates or times of day, with NaT where one does not have the first's format."""
    first = texts.iloc[0]
    if options.time_format:
        try:
            return _dates(texts, options.time_format)
        except (ValueError, re.error) as error:
            raise InputError(f"--time-format {options.time_format!r}: {error}") from error
    if "," in first[-10:]:  # a decimal comma in the seconds
        texts = texts.str.replace(r"(?<=:\d\d),", ".", regex=True)
    if re.fullmatch(_TIME_OF_DAY, texts.iloc[0]):
        times = pd.to_timedelta(texts.where(texts.str.fullmatch(_TIME_OF_DAY)), errors="coerce")
        if (times.diff() < pd.Timedelta(hours=-12)).any():
            raise InputError(
                f"{location}: the times of day pass midnight: add the date, as DATE+TIME"
            )
        return times
    if re.match(r"\d{4}", first):
        return _dates(texts, _DRIVE_TEST if "_" in first else "ISO8601")
    return _day_or_month_first(texts, first, location)


def _dates(texts: pd.Series, date_format: str) -> pd.Series:
    """Parse texts as UTC dates in one format, with NaT where one does not fit."""
    return pd.to_datetime(texts, format=date_format, errors="coerce", utc=True)


def _day_or_month_first(texts: pd.Series, first: str, location: str) -> pd.Series:
    """Parse dates that begin with the day or the month, and raise an error if both orders fit."""
    with warnings.catch_warnings(action="ignore"):  # pandas remarks on the order of day and month
        forms = dict.fromkeys(guess_datetime_format(first, dayfirst=day) for day in (True, False))
    parsed = {form: _dates(texts, form) for form in forms if form}
    if not parsed or not STAMP.match(first):
        raise InputError(
            f"{location}: {first[:40]!r} is no known kind of time: give --time-format, such as "
            "'%d/%m/%y %H:%M:%S'"
        )
    fitting = [form for form, stamps in parsed.items() if stamps.notna().all()]
    if len(fitting) > 1:
        raise InputError(
            f"{location}: {first!r} may begin with the day or the month: give --time-format "
            f"{fitting[0]!r} or {fitting[1]!r}"
        )
    return max(parsed.values(), key=lambda stamps: stamps.count())


def slots_of(times: Times, slot: float | None, readings: int, name: str) -> tuple[Array, float]:
    """Return each time's slot number, from 0, and a slot's length in seconds.

    Without `slot`, the times must be evenly spaced, and their step is the length. A time on the
    border of two slots is in the later one. `readings`, the first link's count, is for a message.
    """
    span = times.seconds.max()
    if slot is None:
        steps = np.diff(np.unique(times.seconds))
        if len(steps) and np.ptp(steps) <= times.error + 1e-6 * steps.min():
            return np.rint(times.seconds / steps.mean()), float(steps.mean())
        raise InputError(
            f"{name}: the times span {span:.6g} s in uneven steps, with {readings:,} readings of "
            "the first link: give --slot SECONDS"
        )
    if times.error > slot / 2:
        raise InputError(f"{name}: the times are stored too coarsely for --slot {slot:g}")
    # Without the margin, 0.3 / 0.1 would round down to 2.
    slots = np.floor((times.seconds + times.error) / slot * (1 + 1e-14) + 1e-9)
    if not slots.max():
        raise InputError(
            f"{name}: the times span {span:.6g} s, less than a slot: check --slot and --time-unit"
        )
    return slots, slot
