"""NumPy's very Poisson numbers, drawn faster where all have one small mean.

NumPy multiplies uniform numbers until their product falls to exp(−mean), and counts those before.
It works the exponential out for every draw, and branches on every number. This does neither.
"""

import math
from typing import Any

import numpy as np

from marc_env.support import Array
from marc_env.support.jit import kernel

# With larger means or fewer draws there is little to gain. From a mean of 10 on, NumPy uses
# another method, and at a mean of 0 it takes no number.
_LARGEST_MEAN, _FEWEST_DRAWS = 2.0, 10_000
_word: Any = np.uint64


def poisson(rng: np.random.Generator, means: list[float], shape: tuple[int, ...]) -> Array:
    """`rng.poisson(means, shape)` as floats, which also leaves `rng` as that would."""
    if len(set(means)) > 1:
        return rng.poisson(means, shape).astype(float)
    draws, mean = math.prod(shape), means[0]
    quick = isinstance(rng.bit_generator, np.random.SFC64) and 0 < mean <= _LARGEST_MEAN
    if draws < _FEWEST_DRAWS or not quick:
        return rng.poisson(mean, shape).astype(float)  # faster than with a list of means
    counts, state = np.empty(draws), rng.bit_generator.state
    _count(state["state"]["state"], math.exp(-mean), counts)
    rng.bit_generator.state = state
    return counts.reshape(shape)


@kernel
def _count(state: Array, limit: float, counts: Array) -> None:
    """Fill `counts`, and move the `state` of an SFC64 on.

    The generator's step stands here, since a call of NumPy's costs more than all the rest.
    """
    a, b, c, counter = state[0], state[1], state[2], state[3]
    finished, count, product = _word(0), 0, 1.0
    while finished < len(counts):
        word = a + b + counter
        a, b = b ^ (b >> _word(11)), c + (c << _word(3))
        c, counter = ((c << _word(24)) | (c >> _word(40))) + word, counter + _word(1)
        number = np.int64(word >> _word(11)) * 2.0**-53
        # A new draw starts from the number itself. With an `if` for this, or with a product that
        # is set to 1 first, each turn of the loop waits longer for the one before.
        product = max(product * number, math.copysign(number, limit - product))
        more = product > limit
        counts[finished] = count
        finished += _word(not more)
        count = (count + 1) * more
    state[0], state[1], state[2], state[3] = a, b, c, counter
