"""Times as seconds from the start of a log, and the slots that they fall into."""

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
from marc_env.logs.options import SECONDS_IN, Options
from marc_env.support import Array
from marc_env.traces.delimited import NUMBER

# The start of a date or of a time of day.
STAMP = re.compile(
    r"\d{1,4}([-/.])\d\d?\1\d|\d\d?:\d\d|\d\d?[ -][a-z]{3,9}[ -]\d|[a-z]{3} \d\d?,? \d", re.I
)
_CLOCK = r"\d+:\d\d:\d\d(?:\.\d+)?"
_DRIVE_TEST = "%Y.%m.%d_%H.%M.%S"  # G-NetTrack's, in which many cellular data sets come
_STATED = {"ms": "ms|msec|milli.*", "us": "[uμ]s|usec|micro.*", "ns": "ns|nsec|nano.*"}
# Counts since 1970 that are above these are no seconds: that would be after the year 5000.
_EPOCHS = {"ns": 1e17, "us": 1e14, "ms": 1e11}


class Times(NamedTuple):
    """Seconds after the earliest time, and by how much rounding may have moved them."""

    seconds: NDArray[np.float64]
    error: float


def to_times(column: pd.Series, label: str, options: Options, where: Callable[[int], str]) -> Times:
    """A column of numbers, dates or times of day. `where` names the cell at an index label."""

    def require(valid: Any, cause: str) -> None:
        if not np.all(valid):
            row = column.index[np.argmin(valid)]
            cell = "an empty cell or NaN" if pd.isna(column[row]) else repr(str(column[row])[:40])
            raise InputError(f"{where(row)}: {cell} {cause}")

    require(column.notna(), "is no time")
    first = tidy(str(column.iloc[0]))
    if options.time_format or not NUMBER.fullmatch(first):
        stamps = _stamps(column.astype(str).str.strip(), options, where(column.index[0]))
        require(stamps.notna(), f"is not a time like {first!r}, or does not fit --time-format")
    else:
        counts = column.to_numpy() if column.dtype.kind in "iuf" else to_numbers(column, (), where)
        require(np.isfinite(counts) & np.isreal(counts), "is no time")
        scale = SECONDS_IN[options.time_unit or _seconds(counts, label, where(column.index[0]))]
        if counts.dtype.kind in "iu":  # nanoseconds since 1970 have more digits than a float
            return Times((counts.astype(np.int64) - counts.min().astype(np.int64)) * scale, 0.0)
        error = 2 * float(np.spacing(np.abs(counts).max()))
        return Times((counts.astype(float) - float(counts.min())) * scale, error * scale)
    return Times(((stamps - stamps.min()) / pd.Timedelta(seconds=1)).to_numpy(), 0.0)


def _seconds(counts: Array, label: str, place: str) -> str:
    """The default unit, unless the label or the size of the numbers speaks against it."""
    words = re.findall(r"[^\W\d_]+", label.lower())
    signs = [unit for unit, name in _STATED.items() if any(re.fullmatch(name, w) for w in words)]
    signs += [unit for unit, least in _EPOCHS.items() if counts.min() > least]
    if signs:
        raise InputError(f"{place}: the times look like {signs[0]}, not seconds: give --time-unit")
    return "s"


def _stamps(texts: pd.Series, options: Options, place: str) -> pd.Series:
    """Texts as dates or times of day, with NaT where one does not fit the first."""

    def parse(form: str) -> pd.Series:
        return pd.to_datetime(texts, format=form, errors="coerce", utc=True)

    first = texts.iloc[0]
    if options.time_format:
        try:
            return parse(options.time_format)
        except (ValueError, re.error) as error:
            raise InputError(f"--time-format {options.time_format!r}: {error}") from error
    if "," in first[-10:]:
        texts = texts.str.replace(r"(?<=:\d\d),", ".", regex=True)
    if re.fullmatch(_CLOCK, texts.iloc[0]):
        clock = pd.to_timedelta(texts.where(texts.str.fullmatch(_CLOCK)), errors="coerce")
        if (clock.diff() < pd.Timedelta(hours=-12)).any():
            raise InputError(f"{place}: the times of day pass midnight: add the date, as DATE+TIME")
        return clock
    if re.match(r"\d{4}", first):
        return parse(_DRIVE_TEST if "_" in first else "ISO8601")
    with warnings.catch_warnings(action="ignore"):  # pandas remarks on the order of day and month
        forms = dict.fromkeys(guess_datetime_format(first, dayfirst=day) for day in (True, False))
    readings = {form: parse(form) for form in forms if form}
    if not readings or not STAMP.match(first):
        raise InputError(
            f"{place}: {first[:40]!r} is no known kind of time: give --time-format, such as "
            "'%d/%m/%y %H:%M:%S'"
        )
    fitting = [form for form, stamps in readings.items() if stamps.notna().all()]
    if len(fitting) > 1:
        raise InputError(
            f"{place}: {first!r} may begin with the day or the month: give --time-format "
            f"{fitting[0]!r} or {fitting[1]!r}"
        )
    return max(readings.values(), key=lambda stamps: stamps.count())


def slots_of(times: Times, slot: float | None, readings: int, name: str) -> tuple[Array, float]:
    """Each time's slot, from 0, and a slot's length, which even times need not be given.

    A time on the border of two slots is in the later one. One link has so many `readings`.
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
