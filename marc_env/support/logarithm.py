"""log2(1 + x) of many float32 numbers, for processors on which NumPy takes them one by one.

NumPy vectorises `log1p` with AVX-512 alone. On most laptops it would be half of a vector's step.
"""

import functools
import math

import numpy as np

from marc_env.support import Array
from marc_env.support.jit import kernel

_FEWEST_VALUES = 10_000  # a single environment's block has fewer, and need not wait for Numba
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023  # of a float64


def worth_compiling(values: Array) -> bool:
    """Whether `log2_1p` takes these values, and is faster than NumPy."""
    many = type(values) is np.ndarray and values.size >= _FEWEST_VALUES
    return many and values.dtype == np.float32 and not _numpy_vectorises()


def log2_1p(values: Array) -> Array:
    """Worked out to 1e-10 and then rounded, so a larger value never gives less.

    A value that is negative, infinite or no number stays as it is.
    """
    bits = np.empty(values.shape, np.float32)
    _fill(values.ravel(), bits.ravel())
    return bits


@functools.cache
def _numpy_vectorises() -> bool:
    from numpy.lib.introspect import opt_func_info

    loops = opt_func_info("^log1p$", "float32").get("log1p", {})
    return any(not loop["current"].startswith("baseline") for loop in loops.values())


@kernel
def _fill(values: Array, bits: Array) -> None:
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
        result = np.int32(exponent - _EXPONENT_BIAS) + s * series * (2 / math.log(2))
        bits[n] = result if 0 <= x < math.inf else x
