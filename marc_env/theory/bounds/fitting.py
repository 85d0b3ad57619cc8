"""`fit_value`, and its method for one relay without a deadline: fitted backward induction.

W(Q, γ) is the return of the later slots if this slot, whose SNRs are γ, ends with the
backlog Q. At each point of a grid of backlogs, W is a polynomial in a few of the slot's rates. Each
step of the induction fits it, by least squares, to the best scores of sampled next slots.
Larger states get a neural network: see `neural`.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from marc_env.cell.layout import capacity
from marc_env.errors import InputError, whole
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.theory import coverage
from marc_env.theory.bounds.neural.effort import MAX_EFFORT, plan_for
from marc_env.theory.bounds.neural.queue_value import QueueValue
from marc_env.theory.bounds.neural.temporal_difference import fit_queue_value
from marc_env.theory.bounds.next_slot import random_slots
from marc_env.theory.cache import cached
from marc_env.theory.optimum.bellman import backup
from marc_env.theory.optimum.induction import backlog_grid
from marc_env.theory.optimum.programme import MAX_HORIZON
from marc_env.theory.options import Options, shortlist
from marc_env.theory.priced_options import net_of_energy, priced_shortlist, spacing_options

_STREAM = 0x464954  # keeps these channels apart from any environment's
_COVERED = coverage.NETWORK + coverage.PRICES
_ON_A_GRID = coverage.PAPER + coverage.PRICES
_DEGREE = 3
# Steps take turns on the blocks, so that no block's sampling errors build up.
_BLOCKS = 12
_BLOCK_VALUES = 200_000
_MAX_STEPS = 1000
# W is averaged over the steps whose slots left differ by up to this share, which quiets its noise.
_SMOOTHING = 0.1


@dataclass(frozen=True, eq=False)
class FittedValue:
    """A fitted value function W(Q, γ) − W(0, γ) of the relay's backlog Q and the SNRs γ.

    W is the return of the later slots. At each backlog, it is a polynomial in the slot's rates.

    Attributes:
        grid: the backlogs, (points,).
        weights: the polynomial's coefficients for each number of slots left, (steps, terms,
            points). The last step serves all larger numbers.
        centre: the means of the rates that the polynomial reads.
        spread: their standard deviations.
    """

    grid: Array
    weights: Array
    centre: Array
    spread: Array

    def terms(self, scenario: Scenario, snr: Array, options: Options) -> Array:
        """Return the polynomial channel features (slots, terms) that the value is linear in."""
        rates = _rates(scenario, snr, options)
        # Bounded, so that a rare channel does not send the polynomial off.
        inputs = np.tanh((rates - self.centre) / (2 * self.spread)).T
        columns = {(): np.ones(len(snr))}
        for degree in range(1, _DEGREE + 1):
            for factors in itertools.combinations_with_replacement(range(len(inputs)), degree):
                columns[factors] = columns[factors[:-1]] * inputs[factors[-1]]  # type: ignore[index]
        return np.array(list(columns.values())).T

    def worth(self, terms: Array, slots_left: int) -> Array:
        """Return the fitted value of ending each slot with each grid backlog, (slots, points).

        `terms` are the slots' channel features, and `slots_left` slots of the episode follow.
        """
        return terms @ self.weights[min(slots_left, len(self.weights) - 1)]


def options_and_terms(scenario: Scenario, fitted: FittedValue, snr: Array) -> tuple[Options, Array]:
    """Return each slot's candidate actions, net of energy cost, and its polynomial features."""
    options = shortlist(scenario, snr)
    terms = fitted.terms(scenario, snr, options)
    if scenario.objective.priced:
        options = net_of_energy(scenario, priced_shortlist(scenario, snr))
    return options, terms


def needs_network(scenario: Scenario) -> bool:
    """Tell whether the value function is fitted by a neural network, not on a grid of backlogs."""
    return bool(coverage.beyond(scenario.placed(), _ON_A_GRID))


def is_fittable(scenario: Scenario) -> bool:
    """Tell whether `fit_value` can fit the scenario's value function within its default budget.

    If the mean gains are redrawn in each episode, the answer holds for every draw.
    """
    if scenario.placements is not None and needs_network(scenario):
        return False
    return not coverage.beyond(scenario.placed(), _COVERED) and _obstacle(scenario, 1) is None


def _obstacle(scenario: Scenario, effort: int) -> str | None:
    """Return why `fit_value` cannot fit a scenario's value function, or None if it can."""
    if scenario.noisy or not scenario.built_in_fading:
        instead = "tuned" if needs_network(scenario) else "planner"
        return (
            "the fitted policy and the penalised bound need built-in fading and perfect CSI, not a "
            f"trace, a channel of your own or csi_accuracy: use the agent {instead!r}"
        )
    if scenario.deadline == 1:
        return "with a deadline of 1, no bit outlives its slot: use the agent 'myopic'"
    if needs_network(scenario) and not plan_for(scenario, 1, effort).can_fit:
        return (
            f"the fitted policy is too slow to fit at an effort of {effort}, for "
            f"{len(scenario.actions):,} actions and {scenario.layout.held.stop - scenario.links:,} "
            "deadline buckets: use the agent 'tuned'"
        )
    return None


def fit_value(
    scenario: Scenario, horizon: int, *, seed: int = 0, effort: int = 1
) -> FittedValue | QueueValue:
    """Fit the value function of the queues and the channel, for episodes of `horizon` slots.

    A neural network's fit takes `effort` times the default budget. Results are cached. It raises
    `InputError` for a scenario that is not covered.
    """
    coverage.require(scenario, _COVERED, "the fitted policy", "use the agent 'tuned'")
    horizon = whole("horizon", horizon, 1, MAX_HORIZON)
    seed = whole("seed", seed, 0)
    effort = whole("effort", effort, 1, MAX_EFFORT)
    obstacle = _obstacle(scenario, effort)
    if obstacle:
        raise InputError(obstacle)
    if needs_network(scenario):
        return fit_queue_value(scenario, plan_for(scenario, horizon, effort), seed)
    return _fit(scenario, horizon, seed)


def _rates(scenario: Scenario, snr: Array, options: Options) -> Array:
    """Return the five rates of each slot from which the value function is predicted, (slots, 5).

    They are the best direct rate, the most that storing adds to it, and the capacities of all users
    to the relay, of the best direct link and of the relay's link.
    """
    to_relay, to_base, backhaul = scenario.layout.split(snr)
    direct = options.direct[:, 0]
    storing = (options.direct + options.flow.clip(min=0)).max(axis=1) - direct
    links = np.column_stack([to_relay[:, 0].sum(axis=1), to_base.max(axis=1), backhaul])
    return np.column_stack([direct, storing, capacity(links)])


def _grid(scenario: Scenario, options: Options, horizon: int) -> Array:
    """Return the backlogs at which the value is fitted: every second point of `backlog_grid`.

    It is extended to the buffer's size, or to a backlog that `horizon` slots could never forward.
    """
    size = scenario.buffer_limit
    grid = backlog_grid(options, size, horizon, scenario.delay_price)[::2]
    most = min(size, -options.flow.min() * horizon)
    if len(grid) > 1 and most > 1.001 * grid[-1]:
        grid = np.concatenate([grid, np.geomspace(grid[-1], most, 9)[1:]])
    return grid.copy()


def _steps_to_settle(scenario: Scenario, options: Options, grid: Array) -> int:
    """Estimate the induction steps until the value function converges, up to `_MAX_STEPS`.

    The end stops mattering once the channel has decorrelated and the buffer could have emptied.
    """
    coherence_slots = 1 / max(1 - max(rho**2 for rho in scenario.correlation), 1 / _MAX_STEPS)
    slots_to_empty = grid[-1] / (np.abs(options.flow).max(axis=1).mean() or 1)
    return math.ceil(
        min(
            20 + 8 * coherence_slots + 2 * slots_to_empty * (slots_to_empty + coherence_slots),
            _MAX_STEPS,
        )
    )


class _Block(NamedTuple):
    """Sampled pairs of a slot and the next one, on which a step of the induction is fitted."""

    regression: Array  # (terms, pairs): turns a target for each pair into the coefficients
    next_options: Options
    next_terms: Array  # (pairs, terms)


@cached(FittedValue, in_memory=16)
def _fit(scenario: Scenario, horizon: int, seed: int) -> FittedValue:
    """Fit the value function by backward induction, with a least-squares regression per step.

    Each step regresses the next slot's best action value on features of this slot's rates.
    """
    rng = np.random.default_rng([_STREAM, seed])
    snr = random_slots(scenario, rng, 4096).snr
    options = shortlist(scenario, snr)
    spacing = spacing_options(scenario, snr) if scenario.objective.priced else options
    grid = _grid(scenario, spacing, horizon)
    holding = scenario.objective.holding_cost(grid)
    rates = _rates(scenario, snr, options)
    unfitted = FittedValue(grid, np.empty(0), rates.mean(axis=0), rates.std(axis=0) + 1e-300)
    steps = min(horizon, _steps_to_settle(scenario, options, grid))
    blocks = [_draw_block(scenario, unfitted, rng) for _ in range(min(_BLOCKS, steps))]

    weights = np.zeros((steps, len(blocks[0].regression), len(grid)))
    for left in range(1, steps):
        block = blocks[left % len(blocks)]
        scores = backup(block.next_options, grid, block.next_terms @ weights[left - 1] - holding)
        weights[left] = block.regression @ (scores - scores[:, :1])
    smooth = _smooth(weights).astype(np.float32)
    return FittedValue(grid, smooth, unfitted.centre, unfitted.spread)


def _draw_block(scenario: Scenario, features: FittedValue, rng: np.random.Generator) -> _Block:
    """Sample pairs of consecutive slots, and prepare the least-squares fit on the first of each."""
    count = min(_BLOCK_VALUES // len(features.grid), 8192)
    snr, _, fading = random_slots(scenario, rng, count)
    terms = features.terms(scenario, snr, shortlist(scenario, snr))
    if scenario.independent:  # this slot tells nothing of the next
        terms[:, 1:] = 0
    # A little ridge: a missing link makes terms equal, and rare channels are barely sampled.
    regression = np.linalg.solve(terms.T @ terms + 1e-3 * np.eye(terms.shape[1]), terms.T)
    next_snr = random_slots(scenario, rng, count, fading).snr
    return _Block(regression, *options_and_terms(scenario, features, next_snr))


def _smooth(weights: Array) -> Array:
    """Return a moving average of the fitted coefficients over nearby numbers of slots left."""
    steps = len(weights)
    sums = np.concatenate([weights[:1], weights.cumsum(axis=0)])  # step 0's are all 0
    middle = np.arange(steps)
    reach = (_SMOOTHING * middle).astype(int)
    low = middle - reach
    high = np.minimum(middle + reach + 1, steps)
    return (sums[high] - sums[low]) / (high - low)[:, None, None]
