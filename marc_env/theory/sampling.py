"""The channel sample that a solver averages over."""

import functools

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, stdtrit

from marc_env.channels import Fading
from marc_env.scenario import Scenario
from marc_env.support import Array

# A sample is this many independent parts, interleaved. Their spread is the error estimate, and
# any prefix of a sample whose length is a power of two is a balanced sample too.
PARTS = 8

_STREAM = 0x534F4C56  # keeps a solver's random numbers apart from an environment's with that seed


def uniforms(dimensions: int, count: int, seed: int, part: int = 0) -> NDArray[np.float64]:
    """Scrambled Sobol' points in (0, 1), shape (count, dimensions); `count` is a power of two."""
    from scipy.stats import qmc  # half a second, which a cached solution is spared

    rng = np.random.default_rng([_STREAM, seed, part])
    return qmc.Sobol(dimensions, rng=rng).random(count) + 2.0**-31


@functools.lru_cache(maxsize=2)
def _exponentials(links: int, count: int, seed: int) -> NDArray[np.float64]:
    return -np.log(_interleaved(links, count, seed))


def _interleaved(dimensions: int, count: int, seed: int) -> NDArray[np.float64]:
    parts = [uniforms(dimensions, count // PARTS, seed, part) for part in range(PARTS)]
    return np.stack(parts, axis=1).reshape(count, dimensions)


def observed_slots(scenario: Scenario, count: int, seed: int) -> Array:
    """`count` slots as an agent would observe them, (slots, links). A trace gives all its rows."""
    model, links = scenario.channel_model, scenario.links
    if scenario.trace is not None:
        return scenario.trace
    if not isinstance(model, Fading):
        rng = np.random.default_rng([_STREAM, seed])
        envs = min(count, 256)
        snr, estimate, _ = model.draw(rng, scenario.mean_snr, count // envs, envs, None)
        return (snr if estimate is None else estimate).reshape(count, links)
    if not any(scenario.rician_k):
        return scenario.mean_snr * _exponentials(links, count, seed)
    normals = ndtri(_interleaved(2 * links, count, seed))
    return scenario.mean_snr * model.power(normals[:, :links], normals[:, links:])


def standard_error(parts: Array) -> float:
    """The standard error of the mean of the parts' results."""
    return float(np.std(parts, ddof=1) / np.sqrt(len(parts)))


def margin_of(error: float, parts: int = PARTS) -> float:
    """Half the 95% interval, by Student, for a standard error that rests on so many parts."""
    return float(stdtrit(max(parts - 1, 1), 0.975) * error)
