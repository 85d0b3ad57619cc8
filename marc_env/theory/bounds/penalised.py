"""Penalised hindsight: how far the fitted policy can be from the optimum, where none is known.

The method is Brown, Smith and Sun's, in "Information Relaxations and Duality in Stochastic Dynamic
Programs". W(Q, γ) is the fitted value of ending a slot of SNRs γ with the backlog Q: see `fitting`.
V(Q, γ) is the best score, bits delivered plus W, of a slot that starts with Q. With γ′ a fresh draw
of the next slot's SNRs, the backlog Q that slot t leaves is charged the penalty

    V(Q, γ[t+1]) − E[V(Q, γ′) | slot t]

whose mean is 0 for any causal policy. So the best schedule that knows the channels but pays the
penalties is, on average, an upper bound on them all, however poor W is. The fitted policy's own
penalised return on the same channels lies below it by a gap that hardly varies.

With one backlog, backward induction finds that schedule. With larger queues a beam search looks for
it, and the gap is then an estimate: see `neural.beam_search`.
"""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from marc_env.errors import InputWarning, LimitError, whole
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.theory.bounds.fitting import (
    FittedValue,
    fit_value,
    is_fittable,
    needs_network,
    options_and_terms,
)
from marc_env.theory.bounds.neural.beam_search import search
from marc_env.theory.bounds.neural.effort import FEWEST_BEAMS, MAX_EFFORT, Plan, plan_for
from marc_env.theory.bounds.neural.temporal_difference import fit_queue_value
from marc_env.theory.bounds.next_slot import independent_channels, slots_and_alternatives
from marc_env.theory.cache import cached
from marc_env.theory.optimum.bellman import backup
from marc_env.theory.options import Options
from marc_env.theory.sampling import margin_of, standard_error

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

BATCHES = 10  # a search's standard error is that of the means of so many runs of slots
# A search has converged if a beam four times as wide adds at most this share of the gap, or of the
# reward. Beyond the largest share of the reward, the value misleads the beam at any width.
_SETTLED_GROWTH = 0.1
_NEGLIGIBLE = 0.0005
_LARGEST_GAP = 0.05


@dataclass(frozen=True)
class PenalisedGap:
    """An upper bound, `gap`, on how far the fitted policy's expected reward is below the optimum.

    Attributes:
        gap: in bits per slot.
        error: its standard error. On a backlog grid, the discretisation error is added.
        episodes: how many it is estimated on. Evaluation does not use them.
        by_width: the gap at each beam width, if a beam search has estimated it. Otherwise empty.
        reward: the size of the fitted policy's mean reward in the searched slots, or 0.
    """

    gap: float
    error: float
    episodes: int
    by_width: dict[int, float] = field(default_factory=dict)
    reward: float = 0.0

    @property
    def growth(self) -> float:
        """How much the gap changed when the beam search last widened, or 0 without a search."""
        gaps = list(self.by_width.values())
        return abs(gaps[-1] - gaps[-2]) if gaps else 0.0

    @property
    def margin(self) -> float:
        """Half the gap's 95% interval, plus its change when a beam search last widened."""
        return margin_of(self.error, BATCHES if self.by_width else self.episodes) + self.growth

    @property
    def doubt(self) -> str | None:
        """Why a beam search's gap may be too small and must not be used; None if it converged."""
        if not self.by_width:
            return None
        if self.growth > max(_SETTLED_GROWTH * self.gap, _NEGLIGIBLE * self.reward):
            narrower, wider = list(self.by_width)[-2:]
            return (
                f"its search has not settled: the gap went from {self.by_width[narrower]:.2g} to "
                f"{self.by_width[wider]:.2g} bits/slot as the beam grew from {narrower} to {wider}"
            )
        if self.gap > _LARGEST_GAP * self.reward:
            return (
                f"the fitted value is too poor to guide its search: the gap is {self.gap:.2g} "
                f"bits/slot, which is above {_LARGEST_GAP:.0%} of the reward"
            )
        return None


class Slot(NamedTuple):
    """One slot of a batch of episodes, with the terms of the information-relaxation bound.

    Attributes:
        options: the undominated actions in each episode, net of the energy cost.
        worth: the fitted value W of the backlog that the slot leaves, less its cost of delay,
            (episodes, points).
        charge: the penalty for the backlog that the slot starts with, (episodes, points).
    """

    options: Options
    worth: Array
    charge: Array


def penalised_gap(
    scenario: Scenario, horizon: int, *, seed: int = 0, effort: int = 1
) -> PenalisedGap:
    """Bound how far `FittedPolicy`'s expected reward lies below the optimum.

    The bound is an information relaxation: a scheduler that knows the future, but pays a penalty
    whose mean is 0 for any causal one. With traffic, several relays, a deadline or fixed-rate
    packets, it is an estimate from a beam search, which warns if it has not converged. Results are
    cached.

    Args:
        scenario: any scenario on built-in fading with perfect CSI, whose mean gains are fixed.
        horizon: the slots of an episode, which starts with empty queues; up to 20,000.
        seed: the seed of the fit and of the episodes that the gap is estimated on.
        effort: a multiple of the default budget of the neural fit and the search, up to 1,000.
            The gap is that of the `FittedPolicy` with the same effort.

    Returns:
        A `PenalisedGap`, with the `gap` and its numerical `error` in bits per slot.
    """
    found = gap_without_warning(scenario, horizon, seed, effort)
    if found.doubt:
        warnings.warn(f"this gap is no bound, because {found.doubt}", InputWarning, stacklevel=2)
    return found


def gap_without_warning(
    scenario: Scenario, horizon: int, seed: int = 0, effort: int = 1
) -> PenalisedGap:
    """Bound the fitted policy's optimality gap as `penalised_gap` does, but never warn.

    The caller must check the result's `doubt`, which says if the beam search has not converged.
    """
    horizon = whole("horizon", horizon, 1, MAX_PENALISED_SLOTS)
    effort = whole("effort", effort, 1, MAX_EFFORT)
    if isinstance(scenario, Scenario) and is_fittable(scenario) and needs_network(scenario):
        obstacle = why_no_search(scenario, horizon, effort)  # before a fit in vain
        if obstacle:
            raise LimitError(f"the penalised bound is left out, because {obstacle}")
    fit_value(scenario, horizon, seed=seed, effort=effort)  # raises if it is not covered
    if needs_network(scenario):
        return _searched_gap(scenario, plan_for(scenario, horizon, effort), seed)
    return _gap(scenario, horizon, seed)


def why_no_search(scenario: Scenario, horizon: int, effort: int = 1) -> str | None:
    """Return why the compute budget is too small for the beam-search upper bound, or None."""
    if plan_for(scenario, horizon, effort).can_search:
        return None
    for more in range(effort + 1, MAX_EFFORT + 1):
        if plan_for(scenario, horizon, more).can_search:
            return f"its search needs an effort of at least {more}: see marc solve --effort"
    return "the scenario is too large for its search"


@cached(PenalisedGap)
def _searched_gap(scenario: Scenario, plan: Plan, seed: int) -> PenalisedGap:
    """Estimate the fitted policy's optimality gap by ever wider beam searches, until it converges.

    It also stops after the widest beam that `plan` allows.
    """
    fitted = fit_queue_value(scenario, plan, seed)
    by_width: dict[int, float] = {}
    best = None
    for width in plan.beams:
        with threadpool_limits(1):
            found = search(scenario, fitted, plan, width, np.random.default_rng([_STREAM, seed]))
        if best is None or found.gains.sum() > best.gains.sum():  # a wider beam can do worse
            best = found
        by_width[width] = float(found.gains.mean())
        batch_means = np.array([batch.mean() for batch in np.array_split(best.gains, BATCHES)])
        reward = abs(float(best.rewards.mean()))
        error = standard_error(batch_means)
        gap = PenalisedGap(float(best.gains.mean()), error, plan.episodes, by_width, reward)
        if len(by_width) >= FEWEST_BEAMS and gap.doubt is None:
            break
    return gap


@cached(PenalisedGap)
def _gap(scenario: Scenario, horizon: int, seed: int) -> PenalisedGap:
    """Bound the fitted policy's optimality gap by information relaxation, on a backlog grid."""
    fitted = fit_value(scenario, horizon, seed=seed)
    assert isinstance(fitted, FittedValue)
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
    """Return how many episodes give the optimality-gap bound a reliable standard error.

    Short episodes, and those in which the channel hardly changes, take more.
    """
    channels_per_episode = independent_channels(scenario, horizon)
    for_slots = max(_SLOTS // horizon, min(8, MAX_PENALISED_SLOTS // horizon), 2)
    for_channels = min(math.ceil(_CHANNELS / channels_per_episode), _MOST_SLOTS // horizon)
    return max(for_slots, for_channels)


def charged_slots(
    scenario: Scenario, fitted: FittedValue, horizon: int, episodes: int, rng: np.random.Generator
) -> list[Slot]:
    """Sample episodes for the information-relaxation bound, and return a `Slot` for each step.

    Each holds the candidate actions, the fitted values and the penalties for knowing the future.
    """
    fading = None
    slots = []
    for left in reversed(range(horizon)):
        snr, _, fading = slots_and_alternatives(scenario, rng, episodes, fading, _DRAWS)
        options, terms = options_and_terms(scenario, fitted, snr)
        values = fitted.worth(terms, left) - scenario.objective.holding_cost(fitted.grid)
        scores = backup(options, fitted.grid, values).reshape(1 + _DRAWS, episodes, -1)
        charge = scores[0] - scores[1:].mean(axis=0)
        actual = Options(*(field[:episodes].copy() for field in options))
        slots.append(Slot(actual, values[:episodes].copy(), charge))
    return slots


def charged_returns(slots: list[Slot], grid: Array, holding: Any = 0.0) -> tuple[Array, Array]:
    """Return the non-causal optimum's and the fitted policy's penalised bits per slot.

    Both are (episodes,), start from an empty buffer and pay the information-relaxation penalties in
    `slots`. `holding` is the delay cost of each backlog in `grid`.
    """
    hindsight, policy = np.zeros((2, *slots[0].worth.shape))
    for options, fitted_values, charge in reversed(slots):
        hindsight = backup(options, grid, hindsight - holding) - charge
        policy = backup(options, grid, fitted_values, policy - holding) - charge
    return hindsight[:, 0] / len(slots), policy[:, 0] / len(slots)
