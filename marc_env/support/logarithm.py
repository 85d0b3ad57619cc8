"""log2(1 + x) and its inverse in float32, for processors on which NumPy takes values one by one.

NumPy vectorises `log1p` and `expm1` with AVX-512 alone. On most laptops they would be half of a
vector's step. Both are worked out to 1e-10 here and then rounded, so they keep the values' order.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from marc_env.support import Array
from marc_env.support.jit import kernel

_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023  # of a float64
_WIDEST = 129.0  # in float32, 2^x − 1 is infinite beyond this, and −1 below its negative


def is_faster(values: Array) -> bool:
    """Whether this module's functions take these values, and are faster than NumPy's."""
    return type(values) is np.ndarray and values.dtype == np.float32 and not _numpy_vectorises()


def log2_1p(values: Array) -> Array:
    """log2(1 + x)."""
    return _applied(_log2_1p, values)


def exp2_m1(values: Array) -> Array:
    """2^x − 1."""
    return _applied(_exp2_m1, values)


@functools.cache
def _numpy_vectorises() -> bool:
    from numpy.lib.introspect import opt_func_info

    loops = opt_func_info("^log1p$", "float32").get("log1p", {})
    return any(not loop["current"].startswith("baseline") for loop in loops.values())


def _applied(in_place: Callable[[Array], None], values: Array) -> Array:
    result = values.copy("K")
    in_place(result.ravel("K"))
    return result


@kernel
def _log2_1p(values: Array) -> None:
    """1 + x = p·(1 + s)/(1 − s) for the power of two p that makes |s| least: below 0.172.

    The logarithm of that fraction is 2·(s + s³/3 + s⁵/5 + …).
    """
    for n in range(len(values)):
        x = np.float64(values[n])
        exponent = np.float64((1 + x) * math.sqrt(2)).view(np.int64) >> _MANTISSA_BITS
        power = np.int64(exponent << _MANTISSA_BITS).view(np.float64)
        s = (x + (1 - power)) / (x + (1 + power))  # in this order, a tiny x is not rounded away
        z = s * s
        series = 1 + z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * (1 / 9 + z * (1 / 11)))))
        result: float = np.int32(exponent - _EXPONENT_BIAS) + s * series * (2 / math.log(2))
        if x <= -1:
            result = -math.inf if x == -1 else math.nan
        values[n] = result if x < math.inf else x


@kernel
def _exp2_m1(values: Array) -> None:
    """2^x = p·exp(r) for the power of two p that makes |r| least: below 0.347."""
    for n in range(len(values)):
        x = np.float64(values[n])
        inside = min(x, _WIDEST) if x > -_WIDEST else -_WIDEST
        whole = np.int32(np.rint(inside))
        power = np.int64((whole + _EXPONENT_BIAS) << _MANTISSA_BITS).view(np.float64)
        r, series = (inside - whole) * math.log(2), 1.0
        for term in range(9, 1, -1):  # exp(r) − 1 = r·(1 + r/2·(1 + r/3·(…)))
            series = 1 + r * (1 / term) * series
        values[n] = x if math.isnan(x) else power * r * series + (power - 1)
