"""The options that say how to read a log. Each is a flag of `marc trace`."""

import csv
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from marc_env.cell.links import MAX_RELAYS
from marc_env.errors import InputError, choice, real, whole

UNITS = ("db", "linear", "dbm")
FILLS = ("hold", "drop")
DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "bar": "|", "space": " "}
SECONDS_IN = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "days": 86_400.0}
_RANGES: dict[str, tuple[Callable[..., float], float, float]] = {
    "slot_axis": (whole, 1, 32),
    "header": (whole, 0, 10**6),
    "relays": (whole, 1, MAX_RELAYS),
    "noise_dbm": (real, -250, 100),
    "gain_db": (real, -300, 300),
    "slot": (real, 1e-9, 1e9),
}


class OpenQuestion(InputError):
    """Raised when a log file can be read in several ways. The message names the flag to give."""


@dataclass
class ImportOptions:
    """The checked keywords of `import_trace`. A list of columns may be one comma-separated text."""

    variable: str | None = None
    slot_axis: int | None = None
    header: int | None = None
    long: Sequence[Any] = ()
    time: str | None = None
    columns: Sequence[Any] = ()
    relays: int | None = None
    unit: str | None = None
    negate: bool = False
    noise_dbm: float | None = None
    gain_db: float | None = None
    missing: Sequence[Any] = ()
    slot: float | None = None
    time_unit: str | None = None
    time_format: str | None = None
    fill: str | None = None
    delimiter: str | None = None

    def __post_init__(self) -> None:
        """Normalise each import option, and raise `InputError` for an invalid value."""
        self.long = _names(self.long)
        self.columns = _names(self.columns)
        self.missing = [str(mark).strip() for mark in as_list(self.missing) if mark is not None]
        if self.time is not None:
            self.time = str(self.time)
        for word, mark in DELIMITERS.items():
            if self.delimiter == mark:
                self.delimiter = word
        choices = {"unit": UNITS, "fill": FILLS, "time_unit": SECONDS_IN, "delimiter": DELIMITERS}
        for name, allowed in choices.items():
            value = getattr(self, name)
            if value is not None:
                setattr(self, name, choice(flag(name), str(value).strip().lower(), allowed))
        for name, (check, low, high) in _RANGES.items():
            value = getattr(self, name)
            if value is not None:
                setattr(self, name, check(flag(name), value, low, high))
        if not isinstance(self.negate, bool | np.bool_):
            raise InputError(f"negate={self.negate!r} is not allowed: use True or False")
        if len(self.long) not in (0, 2, 3):
            raise InputError("--long takes the columns TIME,LINK,VALUE, or LINK,VALUE")
        if self.long and self.time:
            raise InputError("give --long or --time, not both: --long names the time column too")

    @property
    def time_column(self) -> str | None:
        """The name of the time column, from `long` or `time`, or None if neither names one."""
        return self.long[0] if len(self.long) == 3 else self.time


def as_list(value: Any) -> list[Any]:
    """Return any iterable's items as a list. A text or a number is one item, and None is none."""
    if np.iterable(value) and not isinstance(value, str | bytes):
        return list(value)
    return [] if value is None else [value]


def flag(name: str) -> str:
    """Return an option's command-line flag, such as --noise-dbm for noise_dbm."""
    return f"--{name.replace('_', '-')}"


def _names(value: Any) -> list[str]:
    """Return a list of column names, from a sequence or from one comma-separated text."""
    if isinstance(value, str):
        value = next(
            csv.reader([value.replace("\n", " ").replace("\r", " ")], skipinitialspace=True)
        )
    return [str(name).strip() for name in as_list(value)]
