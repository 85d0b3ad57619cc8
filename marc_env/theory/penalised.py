"""Penalised hindsight: how far the fitted policy can be from the optimum, under correlated fading.

The method is Brown, Smith and Sun's, in "Information Relaxations and Duality in Stochastic Dynamic
Programs". Let V(Q, γ) be a slot's best score by W. The backlog Q that slot t leaves is charged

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
from marc_env.theory.bellman import backup
from marc_env.theory.cache import cached
from marc_env.theory.fitting import FittedValue, fit_value, next_slots
from marc_env.theory.options import Options, shortlist
from marc_env.theory.sampling import standard_error

MAX_PENALISED_SLOTS = 20_000

_STREAM = 0x50454E  # keeps these channels apart from any environment's, and from the fit's
# The gap is skewed: most of it arises in a few slots, or on a few channels. Its mean has a standard
# error that can be trusted only on this many slots, and this many channels that are independent.
_SLOTS, _CHANNELS = 8000, 256
_MOST_SLOTS = 64_000  # some ten seconds
_SIDE_BY_SIDE = 64  # episodes; more would only take more memory
# Fresh draws for each expectation. Fewer leave the bound valid, but looser.
_DRAWS = 128


@dataclass(frozen=True)
class PenalisedGap:
    """No causal policy's expected throughput exceeds the fitted policy's by more than `gap`.

    Attributes:
        gap: in bits per slot.
        error: its standard error over the episodes, plus its change on a grid half as fine.
        episodes: how many it rests on. They are its own, and no score is taken on them.
    """

    gap: float
    error: float
    episodes: int


class Slot(NamedTuple):
    """One slot of some episodes. W, and the charge for the backlog it starts with, are gridded."""

    options: Options
    worth: Array
    charge: Array


def penalised_gap(scenario: Scenario, horizon: int, *, seed: int = 0) -> PenalisedGap:
    """The gap for episodes of `horizon` slots from an empty buffer. Results are cached."""
    horizon = whole("horizon", horizon, 1, MAX_PENALISED_SLOTS)
    fit_value(scenario, horizon, seed=seed)  # it refuses what is not covered
    return _gap(scenario, horizon, seed)


@cached(PenalisedGap)
def _gap(scenario: Scenario, horizon: int, seed: int) -> PenalisedGap:
    fitted = fit_value(scenario, horizon, seed=seed)
    if len(fitted.grid) == 1:  # nothing can be relayed, and the best A1 is optimal
        return PenalisedGap(0.0, 0.0, 0)
    rng, episodes = np.random.default_rng([_STREAM, seed]), episodes_needed(scenario, horizon)
    gaps, rough = list[float](), list[float]()
    for done in range(0, episodes, _SIDE_BY_SIDE):
        slots = charged_slots(scenario, fitted, horizon, min(episodes - done, _SIDE_BY_SIDE), rng)
        coarse = [Slot(s.options, s.worth[:, ::2].copy(), s.charge[:, ::2].copy()) for s in slots]
        gaps.extend(np.subtract(*charged_returns(slots, fitted.grid)))
        rough.extend(np.subtract(*charged_returns(coarse, fitted.grid[::2].copy())))
    gap = float(np.mean(gaps))
    error = standard_error(np.array(gaps)) + abs(gap - float(np.mean(rough)))
    return PenalisedGap(gap, error, episodes)


def episodes_needed(scenario: Scenario, horizon: int) -> int:
    """Short episodes, and those in which the channel hardly changes, take more."""
    channels_each = max(1.0, horizon * (1 - max(rho**2 for rho in scenario.correlation)))
    usual = max(_SLOTS // horizon, min(8, MAX_PENALISED_SLOTS // horizon), 2)
    return max(usual, min(math.ceil(_CHANNELS / channels_each), _MOST_SLOTS // horizon))


def charged_slots(
    scenario: Scenario, fitted: FittedValue, horizon: int, episodes: int, rng: np.random.Generator
) -> list[Slot]:
    """Draw episodes, and the charges that the function `fitted` sets on them."""
    state, slots = None, []
    for left in reversed(range(horizon)):
        snr, state = _draws(scenario, rng, episodes, state)
        options = shortlist(scenario, snr)
        worth = fitted.worth(fitted.terms(scenario, snr, options), left)
        scores = backup(options, fitted.grid, worth).reshape(1 + _DRAWS, episodes, -1)
        charge = scores[0] - scores[1:].mean(axis=0)
        own = Options(*(field[:episodes].copy() for field in options))
        slots.append(Slot(own, worth[:episodes].copy(), charge))
    return slots


def _draws(scenario: Scenario, rng: np.random.Generator, episodes: int, state: Any) -> Any:
    """The slot that comes in each episode, then `_DRAWS` that might have; and the new state.

    The state holds the coefficients, phases included. Each second draw mirrors another in their
    mean: it has the same law, and cancels much of its noise.
    """
    if state is None:
        snr, state = next_slots(scenario, rng, episodes * (1 + _DRAWS), None)
    else:
        fading, before = scenario.channel_model, np.tile(state, (1, 1 + _DRAWS // 2, 1))
        assert isinstance(fading, Fading)
        snr, state = next_slots(scenario, rng, before.shape[1], before)
        mirrored = (2 * fading.correlation * before - state)[:, episodes:]
        snr = np.vstack([snr, scenario.mean_snr * fading.power(*mirrored)])
    return snr, None if state is None else state[:, :episodes]


def charged_returns(slots: list[Slot], grid: Array) -> tuple[Array, Array]:
    """Per episode and slot: the best charged return, and that of the policy greedy in W."""
    best, own = np.zeros((2, *slots[0].worth.shape))
    for options, worth, charge in reversed(slots):
        best = backup(options, grid, best) - charge
        own = backup(options, grid, worth, own) - charge
    return best[:, 0] / len(slots), own[:, 0] / len(slots)
