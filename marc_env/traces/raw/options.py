"""What a user says about a log. Each option is a flag of `marc trace`."""

import csv
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from marc_env.errors import InputError, choice, real, whole
from marc_env.links import MAX_RELAYS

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
    """The log can be read in several ways. `proposal` holds the options of the likeliest."""

    def __init__(self, message: str, **proposal: Any) -> None:
        super().__init__(message)
        self.proposal = proposal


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
    noise_dbm: float | None = None
    gain_db: float | None = None
    missing: Sequence[Any] = ()
    slot: float | None = None
    time_unit: str | None = None
    time_format: str | None = None
    fill: str | None = None

    def __post_init__(self) -> None:
        self.long, self.columns = _names(self.long), _names(self.columns)
        markers = self.missing if isinstance(self.missing, list | tuple) else [self.missing]
        self.missing = [str(marker).strip() for marker in markers if marker is not None]
        self.time = None if self.time is None else str(self.time)
        for name, allowed in {"unit": UNITS, "fill": FILLS, "time_unit": SECONDS_IN}.items():
            if (value := getattr(self, name)) is not None:
                setattr(self, name, choice(flag(name), str(value).strip().lower(), allowed))
        for name, (check, low, high) in _RANGES.items():
            if (value := getattr(self, name)) is not None:
                setattr(self, name, check(flag(name), value, low, high))
        if self.long and len(self.long) != 3:
            raise InputError(f"--long takes three columns, TIME,LINK,VALUE, not {len(self.long)}")
        if self.long and self.time:
            raise InputError("give --long or --time, not both: --long names the time column too")


def flag(name: str) -> str:
    """An option as it is typed on the command line."""
    return f"--{name.replace('_', '-')}"


def _names(given: Any) -> list[str]:
    if isinstance(given, str):
        given = next(
            csv.reader([given.replace("\n", " ").replace("\r", " ")], skipinitialspace=True)
        )
    return [str(name).strip() for name in (() if given is None else given)]
