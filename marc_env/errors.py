"""The errors and warnings that users can cause, and the checks that raise them."""

import difflib
import math
import numbers
from collections.abc import Collection
from typing import Any


class InputError(ValueError):
    """A setting, action or file is not allowed. The message names the value and what is."""


class LimitError(InputError):
    """A valid request is larger than a stated size limit."""


class InputWarning(UserWarning):
    """An input is allowed, but is probably not what was meant. The message names the cause."""


def whole(name: str, value: Any, low: int, high: float = math.inf, why: str = "") -> int:
    """Return `value` as an int, if it is a whole number from `low` to `high`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        result = int(value)
        if low <= result <= high:
            return result
    span = f"of at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
    raise InputError(f"{name}={value!r} is not allowed: use a whole number {span}{why}")


def real(name: str, value: Any, low: float, high: float, why: str = "") -> float:
    """Return `value` as a float, if it is a number from `low` to `high`. NaN never is."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        result = float(value)
        if low <= result <= high:
            return result
    raise InputError(f"{name}={value!r} is not allowed: use a number from {low:g} to {high:g}{why}")


def choice(kind: str, value: Any, allowed: Collection[str]) -> str:
    """Return `value`, if it is one of `allowed`; otherwise name the nearest and list them all."""
    if isinstance(value, str) and value in allowed:
        return value
    nearest = difflib.get_close_matches(str(value), list(allowed), n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"unknown {kind} {value!r}.{hint} Allowed: {', '.join(allowed)}")
