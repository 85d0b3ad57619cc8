"""Fast float32 `log1p`, `expm1` and `tanh`, at which NumPy is slow without AVX-512.

On most laptops, NumPy's `log1p` and `expm1` would take half of a vector step, and its `tanh` a
seventh of model-informed PPO's training. The first two are computed to 1e-10 here and then rounded,
so they are monotonic.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from marc_env.support import Array
from marc_env.support.jit import kernel

_MANTISSA_BITS = 52  # of a float64
_EXPONENT_BIAS = 1023  # of a float64
_WIDEST = 129.0  # in float32, 2^x − 1 is infinite beyond this, and −1 below its negative
_ONE = np.float32(1)
_FLAT = np.float32(9)  # in float32, tanh is 1 beyond this


def is_faster(values: Array) -> bool:
    """Tell whether this module's functions accept `values`, and beat NumPy on this processor."""
    return type(values) is np.ndarray and values.dtype == np.float32 and not _numpy_vectorises()


def log2_1p(values: Array) -> Array:
    """Return log2(1 + x) for each element of a float32 array."""
    return _applied(_log2_1p, values)


def exp2_m1(values: Array) -> Array:
    """Return 2^x − 1 for each element of a float32 array."""
    return _applied(_exp2_m1, values)


def tanh(values: Array) -> Array:
    """Return tanh of a float32 array, to a relative error of 4e-7, which suits a network."""
    return _applied(_tanh, values)


@functools.cache
def _numpy_vectorises() -> bool:
    """Tell whether NumPy has a SIMD loop for float32 `log1p` on this processor."""
    from numpy.lib.introspect import opt_func_info

    loops = opt_func_info("^log1p$", "float32").get("log1p", {})
    return any(not loop["current"].startswith("baseline") for loop in loops.values())


def _applied(in_place: Callable[[Array], None], values: Array) -> Array:
    """Return a copy of `values` to which an in-place kernel for flat arrays has been applied."""
    result = values.copy("K")
    in_place(result.ravel("K"))
    return result


@kernel
def _log2_1p(values: Array) -> None:
    """Replace each x of a flat float32 array with log2(1 + x).

    Write 1 + x = p·(1 + s)/(1 − s), for the power of two p that makes |s| least: below 0.172.
    The natural logarithm of that fraction is 2·(s + s³/3 + s⁵/5 + …).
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
    """Replace each x of a flat float32 array with 2^x − 1.

    Write 2^x = p·exp(r), for the power of two p that makes |r| least: below 0.347.
    """
    for n in range(len(values)):
        x = np.float64(values[n])
        inside = min(x, _WIDEST) if x > -_WIDEST else -_WIDEST
        whole = np.int32(np.rint(inside))
        power = np.int64((whole + _EXPONENT_BIAS) << _MANTISSA_BITS).view(np.float64)
        r = (inside - whole) * math.log(2)
        series = 1.0
        for term in range(9, 1, -1):  # exp(r) − 1 = r·(1 + r/2·(1 + r/3·(…)))
            series = 1 + r * (1 / term) * series
        values[n] = x if math.isnan(x) else power * r * series + (power - 1)


def _lamberts_fraction(terms: int) -> tuple[tuple[np.float32, ...], ...]:
    """Return the numerator and denominator of Lambert's approximation of tanh(x)/x.

    The continued fraction 1/(1 + z/(3 + z/(5 + …))) is cut after `terms` terms. Both results are
    the coefficients of polynomials in z = x², highest power first.
    """
    top = np.ones(1)
    bottom = np.array([2.0 * terms - 1])
    for odd in range(2 * terms - 3, 0, -2):
        top, bottom = bottom, np.polyadd(odd * bottom, np.append(top, 0))
    return tuple(
        tuple((polynomial / bottom[-1]).astype(np.float32)) for polynomial in (top, bottom)
    )


_TOP, _BOTTOM = _lamberts_fraction(13)  # with more terms, rounding is the larger error


@kernel
def _tanh(values: Array) -> None:
    """Replace each x of a flat float32 array with tanh(x), by Lambert's continued fraction."""
    for n in range(len(values)):
        x = _FLAT if values[n] > _FLAT else values[n]  # written so, a NaN stays one
        x = -_FLAT if x < -_FLAT else x
        top = bottom = np.float32(0)
        for factor in _TOP:
            top = top * (x * x) + factor
        for factor in _BOTTOM:
            bottom = bottom * (x * x) + factor
        result = x * top / bottom
        values[n] = math.copysign(_ONE, x) if abs(result) > _ONE else result
