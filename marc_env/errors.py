"""The errors and warnings that users can cause, and the checks that raise them."""

import difflib
import math
import numbers
import sys
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np


class InputError(ValueError):
    """Raised when a setting, an action or a file is not allowed.

    The message names the bad value and says what is allowed.
    """


class LimitError(InputError):
    """Raised when a valid request is larger than a stated size limit."""


class KeywordError(InputError, TypeError):
    """Raised for an unknown scenario keyword.

    It is also a `TypeError`, as libraries that probe a keyword expect Python's error and wording.
    """


class InputWarning(UserWarning):
    """Warns of an input that is allowed but probably not meant. The message names the cause."""


def shown(value: Any) -> str:
    """Return `repr(value)` for an error message, or a description if it holds a huge number."""
    if _is_huge(value):
        return "<a number of over 300 digits>"
    try:
        return repr(value)
    except ValueError:  # Python will not print a huge number inside it
        return f"<a {type(value).__name__} with a number of over 300 digits>"


def _is_huge(value: Any) -> bool:
    """Return whether `value` is an integer or a fraction too large for a float."""
    return (
        isinstance(value, numbers.Rational)
        and abs(int(value.numerator) // int(value.denominator)) > sys.float_info.max
    )


def known_keywords(names: Iterable[str], allowed: Collection[str]) -> None:
    """Raise `KeywordError` for the first of the scenario keywords `names` that is not `allowed`."""
    for name in names:
        try:
            choice("scenario keyword", name, allowed)
        except InputError as error:
            raise KeywordError(f"{error} (unexpected keyword argument {name!r})") from None


def whole(name: str, value: Any, low: int, high: float = math.inf, why: str = "") -> int:
    """Check that `value` is a whole number from `low` to `high`, and return it as an int.

    Otherwise raise an `InputError` that calls the value `name` and ends with the text `why`.
    """
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
        if low <= number <= high and not _is_huge(number):
            return number
    allowed_range = f"of at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
    raise InputError(
        f"{name}={shown(value)} is not allowed: use a whole number {allowed_range}{why}"
    )


def real(name: str, value: Any, low: float, high: float, why: str = "") -> float:
    """Check that `value` is a number from `low` to `high`, and return it as a float.

    Otherwise, and for NaN, raise an `InputError` that calls the value `name` and ends with `why`.
    """
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and not _is_huge(value):
        number = float(value)
        if low <= number <= high:
            return number
    raise InputError(
        f"{name}={shown(value)} is not allowed: use a number from {low:g} to {high:g}{why}"
    )


def boolean(name: str, value: Any) -> bool:
    """Check that `value` is True or False, and return it as a bool."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise InputError(f"{name}={shown(value)} is not allowed: use True or False")


def choice(kind: str, value: Any, allowed: Collection[str]) -> str:
    """Check that `value` is one of the strings `allowed`, and return it.

    Otherwise raise an `InputError` that suggests the nearest string and lists them all. `kind` says
    what is being chosen, such as "render_mode".
    """
    if isinstance(value, str) and value in allowed:
        return value
    text = value if isinstance(value, str) else shown(value)
    nearest = difflib.get_close_matches(text, list(allowed), n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"unknown {kind} {shown(value)}.{hint} Allowed: {', '.join(allowed)}")
