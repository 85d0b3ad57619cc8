"""The optimum with one relay and no deadline, on a fine grid of backlogs, and its errors.

V is usually smooth, in the backlog and in the slots left. One table then serves several slots, and
the grid's own value is accurate. On a nearly constant channel, or with a buffer that one slot
fills, V has steps and a period. Each slot then has its own table, and the value comes from play.
"""

import math
from typing import NamedTuple

import numpy as np

from marc_env.cell.layout import Observation
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.theory.cache import cached
from marc_env.theory.long_run.dual import proposition_1
from marc_env.theory.long_run.multiplier import (
    LambdaSolution,
    endless,
    sample_size,
    sampled_options,
    solve_lambda,
)
from marc_env.theory.optimum.bellman import option_scores
from marc_env.theory.optimum.grid_play import MAX_SHORTFALL, GridPolicy, play, value_sample
from marc_env.theory.optimum.induction import (
    Plan,
    backlog_grid,
    backward_induction,
    relative_value_iteration,
    with_tail,
)
from marc_env.theory.optimum.solution import Optimum, Programme
from marc_env.theory.optimum.state_grid import StateGrid
from marc_env.theory.options import Options
from marc_env.theory.posterior import options_to_act_on
from marc_env.theory.sampling import PARTS, standard_error, unseen_error

_SAMPLES = 2**14
# Backward induction finds the policy anew each time the slots left have grown by a share: the first
# of these that costs less than `_LAG` of the throughput, against the finest.
_REPLANS = (0.08, 0.04, 0.02)
_FINEST_REPLAN = 0.01
_LAG = 5e-5
_PROBE_SLOTS = 512

# V is not taken to be smooth if no share does, or if one of these holds.
_MOST_STALENESS = 5e-4  # of the throughput: the tables' staleness is above it
_LEAST_VARIATION = 0.1  # the flows' coefficients of variation are below it
# So many last slots of an episode then get their own table, from a sample of this size.
_EXACT_SLOTS = 2000
_EXACT_SAMPLES = 2**11
_LONGEST_PLAY = 1000  # slots


class BacklogOptimum(Optimum):
    """The action values with one backlog, from V interpolated on the fine grid."""

    @property
    def omits_twins(self) -> bool:
        """True of a shortlist. With imperfect CSI, the candidates keep their twins."""
        return not self.scenario.noisy

    def candidates(self, seen: Observation) -> Options:
        """Return the undominated actions, at the rates that the observations let one expect."""
        return options_to_act_on(self.scenario, seen.snr)

    def action_values(self, seen: Observation, options: Options, slots_left: Array) -> Array:
        """Return each option's reward plus V of the backlog that it leaves."""
        programme = self.programme
        size = self.scenario.buffer_limit
        table_of = self._table_of(slots_left)
        backlog = seen.backlog[:, 0]
        return option_scores(options, backlog, size, programme.grid, programme.tables, table_of)


class _Replanning(NamedTuple):
    """How often backward induction finds the greedy policy: see `backward_induction`."""

    share: float
    exact_slots: int = 0
    lag: float = 0.0  # the bits per slot that replanning more often could still win


class _Problem(NamedTuple):
    """What all the solves of one scenario share."""

    scenario: Scenario
    horizon: int | None
    dual: LambdaSolution
    grid: Array

    def plan(self, sample: Options, replanning: _Replanning, stride: int = 1) -> Plan:
        """Solve the Bellman equation on a sample, and on every `stride`-th backlog of the grid."""
        grid = self.grid[::stride].copy()
        if len(grid) == 1:  # nothing can be relayed, so every slot takes its best A1
            return Plan(float(sample.direct[:, 0].mean()), np.zeros((1, 1)), np.zeros(1, int))
        if self.horizon is None:
            return relative_value_iteration(sample, grid, -self.dual.lam)
        share, exact_slots, _ = replanning
        return backward_induction(sample, grid, self.horizon, share, exact_slots)


@cached(Programme)
def solve_backlog(scenario: Scenario, horizon: int | None, seed: int) -> Programme:
    """Solve a scenario with one backlog, for episodes of `horizon` slots or the long run."""
    dual = solve_lambda(scenario, seed=seed)
    all_slots = sampled_options(endless(scenario), sample_size(scenario), seed)
    samples = _SAMPLES if horizon else 4 * _SAMPLES  # the long run needs far fewer passes
    sample = _subsample(scenario, all_slots, samples)
    grid = backlog_grid(sample, scenario.buffer_limit, horizon)
    grid = with_tail(grid, sample, scenario.buffer_limit, horizon)
    problem = _Problem(scenario, horizon, dual, grid)
    can_play = scenario.independent and not scenario.noisy  # as the planner's model has it

    replanning = _cheapest_replanning(problem, sample)
    if replanning is not None:
        plan = problem.plan(sample, replanning)
        if plan.staleness <= _MOST_STALENESS * plan.value:
            solution = _by_comparison(problem, sample, replanning, plan)
            if solution.grid_error <= MAX_SHORTFALL * solution.value or not can_play:
                return solution
            # The policy may be far better than V, which only play can show.
            coarse = problem.plan(sample, replanning, stride=2)
            return _by_play(problem, all_slots, plan, coarse, seed)

    replanning = _Replanning(_REPLANS[-1], _EXACT_SLOTS)
    if not can_play:
        return _by_comparison(problem, sample, replanning, problem.plan(sample, replanning))
    count = min(samples, _EXACT_SAMPLES)
    plan = problem.plan(all_slots.rows(slice(count)), replanning)
    coarse = problem.plan(all_slots.rows(slice(-count, None)), replanning, stride=2)
    return _by_play(problem, all_slots, plan, coarse, seed)


def _subsample(scenario: Scenario, options: Options, count: int) -> Options:
    """Return the first `count` sampled slots, or about so many evenly spaced rows of a trace."""
    if scenario.trace is None:
        return options.rows(slice(count))
    return options.rows(slice(None, None, math.ceil(len(options.used) / count)))


def _cheapest_replanning(problem: _Problem, sample: Options) -> _Replanning | None:
    """Return the first of `_REPLANS` that loses little on a few slots. None if V is not smooth."""
    if len(problem.grid) == 1:
        return _Replanning(_REPLANS[0])
    flows = sample.flow[sample.flow > 0], -sample.flow[sample.flow < 0]
    if all(flow.std() < _LEAST_VARIATION * flow.mean() for flow in flows):
        return None
    if problem.horizon is None or problem.horizon * _REPLANS[0] <= 2:  # nothing would change
        return _Replanning(_REPLANS[0])
    probe = sample.rows(slice(_PROBE_SLOTS))
    finest = problem.plan(probe, _Replanning(_FINEST_REPLAN)).value
    for share in _REPLANS:
        plan = problem.plan(probe, _Replanning(share))
        lag = abs(finest - plan.value)
        if lag <= _LAG * finest and plan.staleness <= _MOST_STALENESS * finest:
            return _Replanning(share, lag=lag)
    return None


def _by_comparison(
    problem: _Problem, sample: Options, replanning: _Replanning, plan: Plan
) -> Programme:
    """Take the grid's own value, and its errors from a coarser grid and the sample's parts."""
    dual = problem.dual
    rarer = replanning._replace(share=2 * replanning.share)
    coarse = problem.plan(sample, rarer, stride=2)
    if abs(plan.value - coarse.value) > _MOST_STALENESS * plan.value:  # perhaps from a period in V
        rarer = replanning
        coarse = problem.plan(sample, rarer, stride=2)
    grid_error = replanning.lag + plan.spread + abs(plan.value - coarse.value)

    if problem.scenario.trace is None:
        parts = [sample.rows(slice(part, None, PARTS)) for part in range(PARTS)]
        values = np.array([problem.plan(part, rarer, stride=2).value for part in parts])
        correction, sample_error = _control_variate(parts, values, dual)
        sample_error += unseen_error(plan.value, len(sample.used))
    else:
        correction = dual.throughput - _dual_on(sample, dual)  # for the rows that were left out
        sample_error = 0.0
    value = plan.value + correction
    return Programme(
        value=value,
        grid_error=grid_error,
        sample_error=sample_error,
        grid=problem.grid,
        tables=plan.tables,
        slots_left=plan.slots_left,
        interpolation_error=plan.staleness,
        totals=plan.totals,
    )


def _control_variate(
    parts: list[Options], values: Array, dual: LambdaSolution
) -> tuple[float, float]:
    """Return a correction of the value for its sample's error, and the standard error then left.

    The sample mostly errs in the value as it errs in the dual g(λ*), which is known more exactly.
    If the buffer is far smaller than the rates, it does not, and the correction is 0.
    """
    corrections = np.array([dual.throughput - _dual_on(part, dual) for part in parts])
    plain_error = standard_error(values)
    corrected_error = math.hypot(standard_error(values + corrections), dual.error)
    # The errors rest on few parts, so a small difference between them is chance.
    if 3 * plain_error < corrected_error:
        return 0.0, plain_error
    return float(corrections.mean()), corrected_error


def _dual_on(sample: Options, dual: LambdaSolution) -> float:
    """Return the dual g(λ*) on a sample."""
    return float(proposition_1(sample, dual.lam).score.mean())


def _by_play(
    problem: _Problem, all_slots: Options, plan: Plan, coarse: Plan, seed: int
) -> Programme:
    """Take the value and its errors from the policy's play, as a coarse grid does.

    Interpolation blurs the steps of V alike on every grid, so comparing grids would not show that.
    """
    scenario, horizon, _, grid = problem
    slots = min(horizon or _LONGEST_PLAY, _LONGEST_PLAY)
    sample = value_sample(scenario, all_slots, seed)
    policy = _policy(scenario, grid, plan)
    played = play(scenario, policy, _policy(scenario, grid[::2], coarse), sample, slots, seed)
    predicted = plan.value
    if plan.totals is not None:
        predicted = float(np.interp(slots, *plan.totals)) / slots
    excess = played.value - predicted
    play_error = max(-excess, 0.0)
    if slots != horizon:  # up to a slot's bits of the excess may arise once, and not in every slot
        play_error += min(abs(excess), played.value / slots)
    return Programme(
        grid=grid,
        tables=plan.tables,
        slots_left=plan.slots_left,
        totals=plan.totals,
        value=plan.value + excess,
        grid_error=played.shortfall + plan.spread,
        sample_error=played.sample_error,
        interpolation_error=abs(excess) + plan.staleness,
        play_error=play_error,
    )


def _policy(scenario: Scenario, grid: Array, plan: Plan) -> GridPolicy:
    """Return a plan in the form of a coarse grid's policy, whose compiled kernels it shares."""
    tables = plan.tables.astype(np.float32)
    tables.flags.writeable = False
    return GridPolicy(StateGrid.of(scenario, grid[None]), tables, plan.slots_left)
