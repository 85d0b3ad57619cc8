"""Samples of the next slot's channels and arrivals, given this slot's fading."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, pdtr

from marc_env.channels import Fading
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.theory.sampling import uniforms

_DIGITS = 2**30  # the resolution of SciPy's Sobol' points


class Slots(NamedTuple):
    """The sampled channels and arrivals of some slots, with the slots on each array's first axis.

    Attributes:
        snr: the linear SNRs, (slots, links).
        arrivals: the bits that arrive before the slot, (slots, users with a queue).
        fading: the real and imaginary parts of the fading coefficients, (slots, 2, links), or None
            if they say nothing of the next slot.
    """

    snr: Array
    arrivals: Array
    fading: Array | None


def random_slots(
    scenario: Scenario, rng: np.random.Generator, count: int, fading: Array | None = None
) -> Slots:
    """Sample `count` next slots' SNRs and arrivals given `fading`, or afresh if it is None."""
    return _slots(scenario, _random_points(scenario, rng, count), fading)


def slots_and_alternatives(
    scenario: Scenario, rng: np.random.Generator, count: int, fading: Array | None, draws: int
) -> Slots:
    """Sample the next slot of `count` episodes, plus `draws` redraws to estimate expectations.

    The result's `fading` omits the redraws, since no episode continues from them. The redraws are
    randomly shifted Sobol' points, whose mean has much less variance than that of independent
    draws.
    """
    digits = _sobol_digits(_dimensions(scenario), draws)
    shifted = digits[:, None] ^ rng.integers(_DIGITS, size=(count, digits.shape[1]))
    points = np.vstack([_random_points(scenario, rng, count), *(shifted + 0.5) / _DIGITS])
    before = None if fading is None else np.tile(fading, (1 + draws, 1, 1))
    slots = _slots(scenario, points, before)
    return slots if slots.fading is None else slots._replace(fading=slots.fading[:count])


def independent_channels(scenario: Scenario, slots: int) -> float:
    """Estimate how many independent channel realisations an episode holds, at least one."""
    return max(1.0, slots * (1 - max(rho**2 for rho in scenario.correlation)))


def _is_plain(scenario: Scenario) -> bool:
    """Tell whether the fading is i.i.d. Rayleigh, which needs one random number for each link."""
    return not (any(scenario.rician_k) or any(scenario.correlation))


def _dimensions(scenario: Scenario) -> int:
    """Return how many random numbers one slot's channels and arrivals need."""
    return scenario.layout.queued_users + scenario.links * (1 if _is_plain(scenario) else 2)


def _random_points(scenario: Scenario, rng: np.random.Generator, count: int) -> Array:
    """Return independent uniform points in (0, 1), one for each of `count` slots."""
    return (rng.integers(_DIGITS, size=(count, _dimensions(scenario))) + 0.5) / _DIGITS


@functools.lru_cache(maxsize=4)
def _sobol_digits(dimensions: int, count: int) -> Array:
    """Return Sobol' points as whole numbers below `_DIGITS`, (count, dimensions)."""
    return (uniforms(dimensions, count, seed=0) * _DIGITS).astype(np.int64)


def _slots(scenario: Scenario, points: Array, fading: Array | None) -> Slots:
    """Turn uniform `points` into SNRs and arrivals, by inverse transform sampling."""
    users = scenario.layout.queued_users
    arrivals = np.empty((len(points), users), np.float32)
    for user in range(users):
        distribution = _poisson_distribution(scenario.arrival_rate[user] / scenario.packet_size)
        arrivals[:, user] = distribution.searchsorted(points[:, user]) * scenario.packet_size

    if _is_plain(scenario):
        snr = -scenario.mean_snr * np.log(points[:, users:])
        return Slots(snr, arrivals, None)
    model = scenario.channel_model
    assert isinstance(model, Fading)
    coefficients = ndtri(points[:, users:]).reshape(len(points), 2, -1).astype(np.float32)
    if fading is not None:
        coefficients = model.correlation * fading + model.innovation * coefficients
    snr = scenario.mean_snr * model.power(coefficients[:, 0], coefficients[:, 1])
    return Slots(snr, arrivals, coefficients if model.correlated else None)


@functools.lru_cache(maxsize=64)
def _poisson_distribution(mean: float) -> Array:
    """Return the probabilities of at most 0, 1, 2, … packets, until the rest is negligible."""
    return pdtr(np.arange(math.ceil(mean + 8 * math.sqrt(mean) + 16)), mean)
