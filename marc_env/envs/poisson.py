"""NumPy's very Poisson numbers, several times faster where the means are small.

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
    draws = math.prod(shape)
    if draws < _FEWEST_DRAWS or min(means) == 0 or max(means) > _LARGEST_MEAN:
        return rng.poisson(means[0] if len(set(means)) == 1 else means, shape)  # one is faster
    counts, limits = np.zeros(draws, np.int64), np.array([math.exp(-mean) for mean in means])
    done, product = 0, 1.0
    while done < draws:  # each draw takes at least one number, so none is left over
        done, product = _count(rng.random(draws - done), limits, counts, done, product)
    return counts.reshape(shape)


@kernel
def _count(
    uniform: Array, limits: Array, counts: Array, done: int, product: float
) -> tuple[int, float]:
    """Go on with the draw `done`, whose product so far is given, until the numbers run out."""
    column = done % len(limits)
    for number in uniform:
        product *= number
        more = product > limits[column]
        counts[done] += more
        product = max(product, 1.0 - more)  # 1 for a new draw
        done += not more
        column += not more
        column *= column < len(limits)
    return done, product
