"""The errors and warnings that users can cause, and the checks that raise them."""

import difflib
import math
import numbers
import sys
from collections.abc import Collection, Iterable
from typing import Any


class InputError(ValueError):
    """A setting, action or file is not allowed. The message names the value and what is."""


class LimitError(InputError):
    """A valid request is larger than a stated size limit."""


class KeywordError(InputError, TypeError):
    """A keyword is unknown. Libraries that try one out look for Python's own error and words."""


class InputWarning(UserWarning):
    """An input is allowed, but is probably not what was meant. The message names the cause."""


def shown(value: Any) -> str:
    """A value as a message quotes it."""
    if _is_huge(value):
        return "<a number of over 300 digits>"
    try:
        return repr(value)
    except ValueError:  # Python will not print a huge number inside it
        return f"<a {type(value).__name__} with a number of over 300 digits>"


def _is_huge(value: Any) -> bool:
    """Whether it is a number that no float can hold."""
    return (
        isinstance(value, numbers.Rational)
        and abs(int(value.numerator) // int(value.denominator)) > sys.float_info.max
    )


def known_keywords(names: Iterable[str], allowed: Collection[str]) -> None:
    """Refuse any of a scenario's keywords that is not `allowed`."""
    for name in names:
        try:
            choice("scenario keyword", name, allowed)
        except InputError as error:
            raise KeywordError(f"{error} (unexpected keyword argument {name!r})") from None


def whole(name: str, value: Any, low: int, high: float = math.inf, why: str = "") -> int:
    """Return `value` as an int, if it is a whole number from `low` to `high`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        result = int(value)
        if low <= result <= high and not _is_huge(result):
            return result
    span = f"of at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
    raise InputError(f"{name}={shown(value)} is not allowed: use a whole number {span}{why}")


def real(name: str, value: Any, low: float, high: float, why: str = "") -> float:
    """Return `value` as a float, if it is a number from `low` to `high`. NaN never is."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and not _is_huge(value):
        result = float(value)
        if low <= result <= high:
            return result
    raise InputError(
        f"{name}={shown(value)} is not allowed: use a number from {low:g} to {high:g}{why}"
    )


def choice(kind: str, value: Any, allowed: Collection[str]) -> str:
    """Return `value`, if it is one of `allowed`; otherwise name the nearest and list them all."""
    if isinstance(value, str) and value in allowed:
        return value
    nearest = difflib.get_close_matches(
        value if isinstance(value, str) else shown(value), list(allowed), n=1
    )
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"unknown {kind} {shown(value)}.{hint} Allowed: {', '.join(allowed)}")
