"""Penalised hindsight: how far the fitted policy can be from the optimum, under correlated fading.

The method is Brown, Smith and Sun's, in "Information Relaxations and Duality in Stochastic Dynamic
Programs". W(Q, γ) is the fitted value of ending a slot of SNRs γ with the backlog Q: see `fitting`.
V(Q, γ) is the best score, bits delivered plus W, of a slot that starts with Q. With γ′ a fresh draw
of the next slot's SNRs, the backlog Q that slot t leaves is charged the penalty

    V(Q, γ[t+1]) − E[V(Q, γ′) | slot t]

which any causal policy pays 0 of, on average. So the best schedule that knows the channels but pays
the charges is, on average, an upper bound on them all, however poor W is. The fitted policy's own
charged return on the same channels lies below it by a gap that hardly varies.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from marc_env.channels import Fading
from marc_env.errors import whole
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.theory.bounds.fitting import FittedValue, fit_value, next_slots, options_and_terms
from marc_env.theory.cache import cached
from marc_env.theory.optimum.bellman import backup
from marc_env.theory.options import Options
from marc_env.theory.sampling import standard_error

MAX_PENALISED_SLOTS = 20_000

_STREAM = 0x50454E  # keeps these channels apart from any environment's, and from the fit's
# The gap is skewed: most of it arises in a few slots, or on a few channels. Its mean has a standard
# error that can be trusted only on this many slots, and this many channels that are independent.
_SLOTS = 8000
_CHANNELS = 256
_MOST_SLOTS = 64_000  # some ten seconds
_SIDE_BY_SIDE = 64  # episodes; more would only take more memory
# Fresh draws for each expectation. Fewer leave the bound valid, but looser.
_DRAWS = 128


@dataclass(frozen=True)
class PenalisedGap:
    """No causal policy's expected reward exceeds the fitted policy's by more than `gap`.

    Attributes:
        gap: in bits per slot.
        error: its standard error over the episodes, plus its change on a grid half as fine.
        episodes: how many it rests on. They are its own, and no score is taken on them.
    """

    gap: float
    error: float
    episodes: int


class Slot(NamedTuple):
    """One slot of a batch of episodes, with its values and penalties on the grid of backlogs.

    Attributes:
        options: the undominated actions in each episode, net of the energy price.
        worth: the fitted value W of the backlog that the slot leaves, less its cost of delay,
            (episodes, points).
        charge: the penalty for the backlog that the slot starts with, (episodes, points).
    """

    options: Options
    worth: Array
    charge: Array


def penalised_gap(scenario: Scenario, horizon: int, *, seed: int = 0) -> PenalisedGap:
    """Bound how far `FittedPolicy`'s expected reward lies below the optimum.

    The bound is an information relaxation: a scheduler that knows the future, but pays a penalty
    whose mean is 0 for any causal one. It is meant for correlated fading. Results are cached.

    Args:
        scenario: one relay without a deadline, on built-in fading with perfect CSI.
        horizon: the slots of an episode, which starts with an empty buffer; up to 20,000.
        seed: the seed of the fit and of the episodes that the gap is estimated on.

    Returns:
        A `PenalisedGap`, with the `gap` and its numerical `error` in bits per slot.
    """
    horizon = whole("horizon", horizon, 1, MAX_PENALISED_SLOTS)
    fit_value(scenario, horizon, seed=seed)  # it refuses what is not covered
    return _gap(scenario, horizon, seed)


@cached(PenalisedGap)
def _gap(scenario: Scenario, horizon: int, seed: int) -> PenalisedGap:
    """Estimate the gap on sampled episodes, and its error from their spread and a coarser grid."""
    fitted = fit_value(scenario, horizon, seed=seed)
    if len(fitted.grid) == 1:  # nothing can be relayed, and the best A1 is optimal
        return PenalisedGap(0.0, 0.0, 0)
    rng = np.random.default_rng([_STREAM, seed])
    episodes = episodes_needed(scenario, horizon)
    holding = scenario.objective.holding_cost(fitted.grid)
    gaps: list[float] = []
    coarse_gaps: list[float] = []
    for done in range(0, episodes, _SIDE_BY_SIDE):
        slots = charged_slots(scenario, fitted, horizon, min(episodes - done, _SIDE_BY_SIDE), rng)
        coarse = [
            Slot(slot.options, slot.worth[:, ::2].copy(), slot.charge[:, ::2].copy())
            for slot in slots
        ]
        gaps.extend(np.subtract(*charged_returns(slots, fitted.grid, holding)))
        coarse_gaps.extend(
            np.subtract(*charged_returns(coarse, fitted.grid[::2].copy(), holding[::2]))
        )
    gap = float(np.mean(gaps))
    error = standard_error(np.array(gaps)) + abs(gap - float(np.mean(coarse_gaps)))
    return PenalisedGap(gap, error, episodes)


def episodes_needed(scenario: Scenario, horizon: int) -> int:
    """Return how many episodes the gap needs for a standard error that can be trusted.

    Short episodes, and those in which the channel hardly changes, take more.
    """
    channels_per_episode = max(1.0, horizon * (1 - max(rho**2 for rho in scenario.correlation)))
    for_slots = max(_SLOTS // horizon, min(8, MAX_PENALISED_SLOTS // horizon), 2)
    for_channels = min(math.ceil(_CHANNELS / channels_per_episode), _MOST_SLOTS // horizon)
    return max(for_slots, for_channels)


def charged_slots(
    scenario: Scenario, fitted: FittedValue, horizon: int, episodes: int, rng: np.random.Generator
) -> list[Slot]:
    """Draw episodes, and return their slots in order, with the values and penalties of `fitted`."""
    state = None
    slots = []
    for left in reversed(range(horizon)):
        snr, state = _draws(scenario, rng, episodes, state)
        options, terms = options_and_terms(scenario, fitted, snr)
        values = fitted.worth(terms, left) - scenario.objective.holding_cost(fitted.grid)
        scores = backup(options, fitted.grid, values).reshape(1 + _DRAWS, episodes, -1)
        charge = scores[0] - scores[1:].mean(axis=0)
        actual = Options(*(field[:episodes].copy() for field in options))
        slots.append(Slot(actual, values[:episodes].copy(), charge))
    return slots


def _draws(scenario: Scenario, rng: np.random.Generator, episodes: int, state: Any) -> Any:
    """Draw each episode's next slot and `_DRAWS` alternatives; return the SNRs and new state.

    The SNRs are ((1 + _DRAWS) × episodes, links). The state holds the fading coefficients, phases
    included. Half of the alternatives are antithetic: each mirrors another in their conditional
    mean, so it has the same distribution and cancels much of the other's noise.
    """
    if state is None:
        snr, state = next_slots(scenario, rng, episodes * (1 + _DRAWS), None)
    else:
        fading = scenario.channel_model
        before = np.tile(state, (1, 1 + _DRAWS // 2, 1))
        assert isinstance(fading, Fading)
        snr, state = next_slots(scenario, rng, before.shape[1], before)
        mirrored = (2 * fading.correlation * before - state)[:, episodes:]
        snr = np.vstack([snr, scenario.mean_snr * fading.power(*mirrored)])
    if state is not None:  # only the slot that comes goes on
        state = state[:, :episodes]
    return snr, state


def charged_returns(slots: list[Slot], grid: Array, holding: Any = 0.0) -> tuple[Array, Array]:
    """Return each episode's penalised bits per slot, in hindsight and by the fitted policy.

    Both are (episodes,), from an empty buffer, by backward induction over the backlog. `holding` is
    the cost of ending a slot with each backlog.
    """
    hindsight, policy = np.zeros((2, *slots[0].worth.shape))
    for options, fitted_values, charge in reversed(slots):
        hindsight = backup(options, grid, hindsight - holding) - charge
        policy = backup(options, grid, fitted_values, policy - holding) - charge
    return hindsight[:, 0] / len(slots), policy[:, 0] / len(slots)
