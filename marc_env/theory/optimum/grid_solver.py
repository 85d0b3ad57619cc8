"""The optimum with several relays or a deadline, by dynamic programming on a coarse grid.

It solves two grids, on separate samples of slots. What the coarser one's policy loses is taken as
the error of the finer one's. If that is large, it goes on to a finer grid, if one is allowed.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from marc_env.cell.layout import Observation
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.theory.cache import cached
from marc_env.theory.long_run.multiplier import endless, priced_scale, sampled_options
from marc_env.theory.optimum.grid_backup import backup, offers_of
from marc_env.theory.optimum.grid_play import (
    GridPolicy,
    candidate_options,
    needs_all_actions,
    play,
    value_sample,
    value_slots,
)
from marc_env.theory.optimum.induction import Pricing, spread_of
from marc_env.theory.optimum.solution import Optimum, Programme
from marc_env.theory.optimum.state_grid import StateGrid, choose_levels, grid_shape
from marc_env.theory.options import Options
from marc_env.theory.priced_options import spacing_options
from marc_env.theory.sampling import PARTS, observed_slots

# A grid's `intervals` are those between a relay's levels. These counts are tried in turn, each
# beside the one before it.
_INTERVALS = (2, 3, 4, 6, 9, 14, 21)

# The limits on the states keep a solve within about half a minute: V converges within some twenty
# backups under a deadline, and takes hundreds without one.
MAX_STATES_WITH_DEADLINE = 400_000
MAX_STATES_WITHOUT = 20_000
_CHEAP_SHARE = 0.02  # of that limit: the first grid that is tried is the finest within it
_MOST_ACTIONS = 1000  # where all of them must be scored, and not only a shortlist
_FINE_ENOUGH = 0.001  # of the throughput: a grid with a smaller error is not refined

# The slots of a backup's sample. One of a user's channel has no Sobol' points, and needs more.
_BACKUP_SLOTS = 512
_BACKUP_SLOTS_OF_OWN_CHANNEL = 2048

_SETTLED = 1e-3  # of the throughput: by so little a further slot's gain then differs among states
_MOST_BACKUPS = 2000
# V may be periodic in the slots left, so each slot has its own V until V converges, within these
# limits. The earlier slots then share one, from damped steps, which remove the period.
_MOST_TABLES = 1500
_KEPT_VALUES = 2**24
_DAMPING = 0.8
_SPACING_SLOTS = 2**14
_SHORTEST_PLAY = 128  # slots, unless the episode itself is shorter


class GridOptimum(Optimum):
    """The optimal Q-values with several relays or a deadline, interpolated on a grid of queues."""

    @functools.cached_property
    def _policy(self) -> GridPolicy:
        """The solved value function and its grid of queue states, as a `GridPolicy`."""
        programme = self.programme
        grid = StateGrid.of(self.scenario, programme.grid)
        return GridPolicy(grid, programme.tables, programme.slots_left)

    @property
    def omits_twins(self) -> bool:
        """Whether `candidates` prunes dominated actions, and so keeps one of equal-rate ones."""
        return not needs_all_actions(self.scenario)

    def candidates(self, seen: Observation) -> Options:
        """Return the undominated actions, or all eligible ones if any of them may be optimal."""
        return candidate_options(self.scenario, seen.snr)

    def action_values(self, seen: Observation, options: Options, slots_left: Array) -> Array:
        """Return each candidate action's reward plus the value of the queues that it leaves."""
        return self._policy.scores(self.scenario, options, seen.queues, slots_left)


class _Induction(NamedTuple):
    """The outcome of backward induction on one grid.

    Attributes:
        policy: the value function V on the grid.
        gains: what each further slot adds to V of empty queues, until that has converged.
        unsettled: the bits per slot that may be lost because the earlier slots share one V.
        spread: how far the last of the `gains` may be from that of all further slots.
        scale: the unit of relative errors under delay or energy costs, and otherwise 0.
    """

    policy: GridPolicy
    gains: Array
    unsettled: float
    spread: float
    scale: float

    def value(self, horizon: int | None) -> float:
        """Return the predicted reward per slot, over `horizon` slots or in the long run."""
        if horizon is None:
            return float(self.gains[-1])
        first = self.gains[:horizon]
        return float(first.sum() + (horizon - len(first)) * self.gains[-1]) / horizon

    def totals(self, horizon: int) -> Array:
        """Return episode lengths up to `horizon` (row 0), and their predicted returns (row 1)."""
        totals = np.cumsum([0, *self.gains[: horizon - 1]])
        return np.array([[*range(len(totals)), horizon], [*totals, self.value(horizon) * horizon]])


def obstacle(scenario: Scenario) -> str | None:
    """Return why dynamic programming on a grid of queues cannot solve a scenario, or None.

    Fixed-rate packets have their own solver, and are not checked here.
    """
    if scenario.traffic:
        return "arrival_rate"
    setting = "a deadline" if scenario.relays == 1 else "several relays"
    if scenario.noisy or not scenario.independent:
        return f"{setting}, unless the fading is i.i.d. and the CSI perfect"
    if scenario.deadline is None and scenario.buffer_size is None:
        return "several relays with endless buffers and no deadline"
    if len(_allowed_intervals(scenario)) < 2:
        return f"more than {_most_states(scenario):,} states on a grid of the queues"
    if needs_all_actions(scenario) and len(scenario.actions) > _MOST_ACTIONS:
        return f"a deadline, a finite buffer and more than {_MOST_ACTIONS:,} actions"
    return None


@cached(Programme, in_memory=64)
def solve_on_grid(scenario: Scenario, horizon: int | None, seed: int) -> Programme:
    """Solve the MDP of several relays or a deadline, refining its grid until it is accurate."""
    shortlisted = sampled_options(endless(scenario), value_slots(scenario), seed)
    sample = value_sample(scenario, shortlisted, seed)
    allowed = _allowed_intervals(scenario)
    cheap = _CHEAP_SHARE * _most_states(scenario)
    first = max(sum(_states(scenario, intervals) <= cheap for intervals in allowed) - 1, 1)

    coarse = induct(scenario, shortlisted, allowed[first - 1], horizon, 0, seed)
    for part, intervals in enumerate(allowed[first:], start=1):
        fine = induct(scenario, shortlisted, intervals, horizon, part, seed)
        solution = _evaluate(scenario, fine, coarse, sample, horizon, seed)
        if solution.grid_error <= _FINE_ENOUGH * solution.magnitude:
            break
        coarse = fine
    return solution


def induct(
    scenario: Scenario,
    shortlisted: Options,
    intervals: int,
    horizon: int | None,
    part: int = 0,
    seed: int = 0,
) -> _Induction:
    """Run backward induction on one grid, until the values converge or the episode ends.

    Args:
        scenario: what is solved.
        shortlisted: the candidate actions of a sample of slots.
        intervals: the number of non-zero backlog levels for each relay.
        horizon: the length of an episode, or None for the long run.
        part: which independent subsample the backups average over.
        seed: the seed of the sample.
    """
    pricing = Pricing(scenario.objective, priced_scale(scenario, seed))
    spacing = shortlisted
    if scenario.objective.priced:
        spacing = spacing_options(scenario, observed_slots(scenario, _SPACING_SLOTS, seed))
    grid = StateGrid.of(scenario, choose_levels(scenario, spacing, intervals, horizon))
    count = _BACKUP_SLOTS if scenario.built_in_fading else _BACKUP_SLOTS_OF_OWN_CHANNEL
    sample = shortlisted.rows(slice(part, count * PARTS, PARTS))
    # A finer grid also keeps more A3s, so that comparing two grids shows what dropping some costs.
    offers = offers_of(scenario, grid.relays, sample, most_forwards=1 + intervals)
    holding = scenario.objective.holding_cost(grid.backlogs()).astype(np.float32)
    most_tables = min(_MOST_TABLES, _KEPT_VALUES // grid.states)

    def step(values: Array) -> Array:
        """Apply one Bellman backup. Input and output are both net of the queues' delay cost."""
        return backup(grid, offers, scenario, values) - holding

    values = 0 - holding
    tables: list[Array] = []
    gains = []
    is_complete = False
    while horizon is not None and not is_complete and len(tables) < most_tables:
        tables.append(values)
        later = step(values)
        gains.append(float(later[0]))
        spread = spread_of(later - values, values)
        is_complete = len(tables) == horizon or spread <= _SETTLED * pricing.magnitude(gains[-1])
        values = (later - later[0]).astype(np.float32)

    unsettled = 0.0
    if not is_complete:
        most = _MOST_BACKUPS - len(tables)
        shared, rise, backups = _stationary(step, pricing, values, most)
        tables.append(shared)
        gains += [float(rise[0])] * backups
        spread = spread_of(rise, shared)
        if spread > _SETTLED * pricing.magnitude(gains[-1]):
            unsettled = spread
        if horizon is not None:
            unsettled += spread_of(shared - values, shared) / horizon
    policy = GridPolicy(grid, np.array(tables), np.arange(len(tables)))
    policy.tables.flags.writeable = False  # as the cache makes it, so that kernels compile once
    return _Induction(policy, np.array(gains), unsettled, spread, pricing.scale)


def _stationary(
    step: Callable[[Array], Array], pricing: Pricing, values: Array, most: int
) -> tuple[Array, Array, int]:
    """Run damped relative value iteration from `values`, for up to `most` backups.

    Returns:
        The long run's V, what one more backup adds to it in each state, and the backups taken.
    """
    backups = 0
    while True:
        rise = step(values) - values
        backups += 1
        if spread_of(rise, values) <= _SETTLED * pricing.magnitude(rise[0]) or backups >= most:
            return values, rise, backups
        values = (values + _DAMPING * (rise - rise[0])).astype(np.float32)


def _evaluate(
    scenario: Scenario,
    fine: _Induction,
    coarse: _Induction,
    sample: Options,
    horizon: int | None,
    seed: int,
) -> Programme:
    """Return the `fine` grid's solution, with reward and errors estimated by simulation."""
    # Of a long episode only the end is played, for twice as long as V takes to settle. What the
    # policy delivers there beyond the grid's own value, it is taken to deliver in every slot.
    slots = min(max(_SHORTEST_PLAY, 2 * len(fine.gains)), horizon or math.inf)
    played = play(scenario, fine.policy, coarse.policy, sample, int(slots), seed)
    value = played.value
    extension_error = 0.0
    if horizon is not None:
        value += fine.value(horizon) - fine.value(int(slots))
        # Rollouts correct the last gain only in the share of their slots that have it.
        extension_error = fine.spread * len(fine.gains) * (1 / slots - 1 / horizon)
    return Programme(
        grid=fine.policy.grid.levels,
        tables=fine.policy.tables,
        slots_left=fine.policy.slots_left,
        totals=None if horizon is None else fine.totals(horizon),
        value=value,
        grid_error=played.shortfall + fine.unsettled,
        sample_error=played.sample_error,
        interpolation_error=abs(value - fine.value(horizon)),
        play_error=max(fine.value(horizon) - value, 0.0) + extension_error,
        scale=fine.scale,
    )


def _allowed_intervals(scenario: Scenario) -> list[int]:
    """Return the numbers of backlog levels per relay whose grids stay within the state limit."""
    return [
        intervals
        for intervals in _INTERVALS
        if _states(scenario, intervals) <= _most_states(scenario)
    ]


def _states(scenario: Scenario, intervals: int) -> int:
    """Count the states of a grid that gives each relay `intervals` non-zero backlog levels."""
    axes, points = grid_shape(scenario, intervals)
    return points**axes


def _most_states(scenario: Scenario) -> int:
    """Return the limit on a grid's states."""
    return MAX_STATES_WITHOUT if scenario.deadline is None else MAX_STATES_WITH_DEADLINE
