"""NumPy's very Poisson numbers, drawn faster where all have one small mean.

NumPy multiplies uniform numbers until their product falls to exp(−mean), and counts those before.
It works the exponential out for every draw, and branches on every number. This does neither.
"""

import math

import numpy as np

from marc_env.support import Array
from marc_env.support.jit import kernel

# With larger means or fewer draws there is little to gain. From a mean of 10 on, NumPy uses
# another method, and at a mean of 0 it takes no number.
_LARGEST_MEAN, _FEWEST_DRAWS = 2.0, 10_000


def poisson(rng: np.random.Generator, means: list[float], shape: tuple[int, ...]) -> Array:
    """`rng.poisson(means, shape)`, which also leaves `rng` as that would."""
    if len(set(means)) > 1:
        return rng.poisson(means, shape)
    draws, mean = math.prod(shape), means[0]
    if draws < _FEWEST_DRAWS or not 0 < mean <= _LARGEST_MEAN:
        return rng.poisson(mean, shape)  # one mean is drawn faster than a list of them
    counts, done, count, product = np.empty(draws, np.int64), 0, 0, 1.0
    while done < draws:  # each draw takes at least one number, so none is left over
        uniform = rng.random(draws - done)
        finished, count, product = _count(uniform, math.exp(-mean), count, product, counts[done:])
        done += finished
    return counts.reshape(shape)


@kernel
def _count(
    uniform: Array, limit: float, count: int, product: float, counts: Array
) -> tuple[int, int, float]:
    """Go on with a draw that has this count and product so far, until the numbers run out.

    Returns how many draws are finished, and the count and the product of the next.
    """
    finished = 0
    for number in uniform:
        product *= number
        more = product > limit
        counts[finished] = count
        finished += not more
        count = (count + 1) * more
        # A new draw starts at 1. With an `if` for this, the loop takes 1.7 times as long.
        product = max(product, math.copysign(1.0, limit - product))
    return finished, count, product
