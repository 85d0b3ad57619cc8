"""Under imperfect CSI: each action's mean rates, given the estimate.

Given the estimate ĥ = μ + σ·ŵ, the true coefficient is complex normal with the mean
a·ĥ + (1−a)·μ and the variance (1−a²)·σ². An observation holds |ĥ| alone; given that, the phase of
ĥ is von Mises. The means are averages over one fixed Sobol' sample of this law, in which a slot
wasted on an A2 that turns out not to be eligible counts as 0.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from marc_env.channels import Fading
from marc_env.errors import LimitError
from marc_env.rates import action_rates
from marc_env.scenario import Scenario
from marc_env.theory.options import Options, from_rates, shortlist
from marc_env.theory.sampling import normal_pair, uniforms

MAX_NOISY_ACTIONS = 1_000
DRAWS = 256

_CHUNK_VALUES = 200_000
_CONCENTRATIONS = np.geomspace(1e-3, 1e7, 1024)

Array = NDArray[Any]


def expected_options(scenario: Scenario, seen: Array) -> Options:
    """The options of observed slots (slots, links), at the rates that an agent can expect."""
    if not scenario.noisy:
        return shortlist(scenario, seen)
    return from_rates(scenario, *expected_rates(scenario, seen))


def expected_rates(scenario: Scenario, seen: Array, draws: int = DRAWS) -> tuple[Array, Array]:
    """The conditional means of the direct rates and the flows; (slots, links) → (actions, slots)."""
    count = len(scenario.actions)
    if count > MAX_NOISY_ACTIONS:
        raise LimitError(
            f"with imperfect CSI the expert averages over every action, and this cell has "
            f"{count:,}; the limit is {MAX_NOISY_ACTIONS:,}"
        )
    means = np.empty((2, count, len(seen)), np.float32)
    average = np.full(draws, 1 / draws, np.float32)
    step = max(1, _CHUNK_VALUES // (count * draws))
    for start in range(0, len(seen), step):
        snr = _true_snrs(scenario, seen[start : start + step], draws)
        direct, flow, _ = action_rates(scenario, snr.reshape(scenario.links, -1))
        for mean, rate in zip(means, (direct, flow), strict=True):
            mean[:, start : start + step] = (rate.reshape(-1, draws) @ average).reshape(count, -1)
    return means[0], means[1]


def _true_snrs(scenario: Scenario, seen: Array, draws: int) -> Array:
    """Draws of the true SNRs given the observed ones; (slots, links) → (links, slots, draws)."""
    fading = scenario.channel_model
    assert isinstance(fading, Fading)
    root = np.sqrt(scenario.mean_snr).astype(np.float32)
    amplitude = np.sqrt(seen.T, dtype=np.float32)[:, :, None]
    accuracy = fading.accuracy[:, None, None]
    sight = (root * fading.line_of_sight)[:, None, None]
    scatter = (root * fading.scatter)[:, None, None]
    centre = accuracy * amplitude
    if sight.any():
        concentration = amplitude * sight / np.maximum(scatter**2, 1e-30)
        row = np.searchsorted(_CONCENTRATIONS[:-1], concentration[:, :, 0])
        cosine = _phase_cosines(scenario.links, draws)[np.arange(scenario.links)[:, None], row]
        rest = (1 - accuracy) * sight
        centre = np.sqrt(np.maximum(centre**2 + rest**2 + 2 * centre * rest * cosine, 0))
    real, imag = _noise(scenario.links, draws)[:2] * (scatter * fading.inaccuracy[:, None, None])
    snr = centre + real
    snr *= snr
    snr += imag**2
    return snr


@functools.lru_cache(maxsize=8)
def _noise(links: int, draws: int) -> Array:
    """Two standard normals and a uniform per link and draw; (3, links, 1, draws)."""
    radius, turn, phase = uniforms(3 * links, draws, seed=0).T.reshape(3, links, 1, draws)
    return np.array([*normal_pair(radius, turn), phase], np.float32)


@functools.lru_cache(maxsize=2)
def _phase_cosines(links: int, draws: int) -> Array:
    """cos θ for von Mises θ, by inverting its distribution; (links, concentrations, draws)."""
    quantiles = _noise(links, draws)[2, :, 0]
    table = np.empty((links, len(_CONCENTRATIONS), draws), np.float32)
    for row, concentration in enumerate(_CONCENTRATIONS):
        angle = np.linspace(0, min(np.pi, 8 / np.sqrt(concentration)), 257)
        density = np.exp(concentration * (np.cos(angle) - 1))
        mass = np.concatenate([[0], np.cumsum(density[1:] + density[:-1])])
        table[:, row] = np.cos(np.interp(quantiles, mass / mass[-1], angle))
    return table
