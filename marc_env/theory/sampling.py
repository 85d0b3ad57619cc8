"""The quasi-Monte Carlo sample of channels that a solver averages over, and its error."""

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

# In bits: the environments compute log2(1 + SNR) in float64, which has steps of this size.
RATE_RESOLUTION = 3.2e-16

_STREAM = 0x534F4C56  # keeps a solver's random numbers apart from an environment's with that seed


def uniforms(dimensions: int, count: int, seed: int, part: int = 0) -> NDArray[np.float64]:
    """Return scrambled Sobol' points in (0, 1), shape (count, dimensions).

    `count` is a power of two. Each pair of `seed` and `part` is scrambled independently.
    """
    from scipy.stats import qmc  # half a second, which a cached solution is spared

    rng = np.random.default_rng([_STREAM, seed, part])
    return qmc.Sobol(dimensions, rng=rng).random(count) + 2.0**-31


@functools.lru_cache(maxsize=2)
def _exponentials(links: int, count: int, seed: int) -> NDArray[np.float64]:
    """Return Rayleigh power gains of mean 1, (count, links), from interleaved Sobol' points."""
    return -np.log(_interleaved(links, count, seed))


def _interleaved(dimensions: int, count: int, seed: int) -> NDArray[np.float64]:
    """Return uniform points (count, dimensions), with rows from `PARTS` Sobol' sets in turn."""
    parts = [uniforms(dimensions, count // PARTS, seed, part) for part in range(PARTS)]
    return np.stack(parts, axis=1).reshape(count, dimensions)


def observed_slots(scenario: Scenario, count: int, seed: int) -> Array:
    """Sample the linear SNRs that an agent would observe in `count` slots, (slots, links).

    Built-in fading is sampled with Sobol' points, and a custom channel by its own `draw`. A
    measured SNR trace gives all its slots, whatever the `count`.
    """
    model = scenario.channel_model
    links = scenario.links
    if scenario.trace is not None:
        return scenario.trace
    if not isinstance(model, Fading):
        rng = np.random.default_rng([_STREAM, seed])
        envs = min(count, 256)
        snr, estimate, _ = model.draw(rng, scenario.mean_snr, count // envs, envs, None)
        observed = snr if estimate is None else estimate
        return observed.reshape(count, links)
    if not any(scenario.rician_k):
        return scenario.mean_snr * _exponentials(links, count, seed)
    normals = ndtri(_interleaved(2 * links, count, seed))
    return scenario.mean_snr * model.power(normals[:, :links], normals[:, links:])


def standard_error(parts: Array) -> float:
    """Return the standard error of the mean of independent results, one per part of a sample."""
    return float(np.std(parts, ddof=1) / np.sqrt(len(parts)))


def unseen_error(mean: float, slots: int) -> float:
    """Return the error of a sampled `mean` rate that its standard error does not include.

    It comes from events that are too rare for so many `slots`, as an outage at a high SNR is, and
    from the environments' rounding of rates.
    """
    if mean == 0:
        return 0.0
    return abs(mean) / slots + RATE_RESOLUTION


def margin_of(error: float, parts: int = PARTS) -> float:
    """Return half the 95% Student t interval, for a standard error that rests on `parts` values."""
    return float(stdtrit(max(parts - 1, 1), 0.975) * error)
