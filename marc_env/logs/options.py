"""What a user says about a log. Each option is a flag of `marc trace`."""

import csv
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from marc_env.cell.links import MAX_RELAYS
from marc_env.errors import InputError, choice, real, whole

UNITS = ("db", "linear", "dbm")
FILLS = ("hold", "drop")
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
    """A file can be opened in several ways, and the message names the flag that chooses."""


@dataclass
class Options:
    """The keywords of `import_trace`. A list of columns may be one text, set apart by commas."""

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

    def __post_init__(self) -> None:
        self.long, self.columns = _names(self.long), _names(self.columns)
        self.missing = [str(each).strip() for each in as_list(self.missing) if each is not None]
        self.time = None if self.time is None else str(self.time)
        for name, allowed in {"unit": UNITS, "fill": FILLS, "time_unit": SECONDS_IN}.items():
            if (value := getattr(self, name)) is not None:
                setattr(self, name, choice(flag(name), str(value).strip().lower(), allowed))
        for name, (check, low, high) in _RANGES.items():
            if (value := getattr(self, name)) is not None:
                setattr(self, name, check(flag(name), value, low, high))
        if not isinstance(self.negate, bool | np.bool_):
            raise InputError(f"negate={self.negate!r} is not allowed: use True or False")
        if len(self.long) not in (0, 2, 3):
            raise InputError("--long takes the columns TIME,LINK,VALUE, or LINK,VALUE")
        if self.long and self.time:
            raise InputError("give --long or --time, not both: --long names the time column too")

    @property
    def clock(self) -> str | None:
        """The column of the times, if one is named."""
        return self.long[0] if len(self.long) == 3 else self.time


def as_list(given: Any) -> list[Any]:
    """The items of any sequence. A text or a number is one item, and None is none."""
    if np.iterable(given) and not isinstance(given, str | bytes):
        return list(given)
    return [] if given is None else [given]


def flag(name: str) -> str:
    """An option as it is typed on the command line."""
    return f"--{name.replace('_', '-')}"


def _names(given: Any) -> list[str]:
    if isinstance(given, str):
        given = next(
            csv.reader([given.replace("\n", " ").replace("\r", " ")], skipinitialspace=True)
        )
    return [str(name).strip() for name in as_list(given)]
