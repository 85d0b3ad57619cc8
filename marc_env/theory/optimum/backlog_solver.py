"""The optimum with one relay and no deadline, on a fine grid of backlogs, and its errors.

The value function V is usually smooth in the backlog and the slots left. One V then serves several
slots, and the grid's value is accurate. On a nearly constant channel, or with a buffer that one
slot fills, V has steps and a period. Each slot then has its own V, and rollouts give the value.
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
    dual_options,
    endless,
    priced_scale,
    reward_dual,
    sample_size,
    sampled_options,
)
from marc_env.theory.optimum.bellman import option_scores
from marc_env.theory.optimum.grid_play import MAX_SHORTFALL, GridPolicy, play, value_sample
from marc_env.theory.optimum.induction import (
    Plan,
    Pricing,
    backlog_grid,
    backward_induction,
    priced_tail,
    relative_value_iteration,
    with_tail,
)
from marc_env.theory.optimum.solution import Optimum, Programme
from marc_env.theory.optimum.state_grid import StateGrid
from marc_env.theory.options import Options
from marc_env.theory.parallel import Task, run_tasks
from marc_env.theory.posterior import options_to_act_on
from marc_env.theory.priced_options import net_of_energy, spacing_options
from marc_env.theory.sampling import PARTS, observed_slots, standard_error, unseen_error

_SAMPLES = 2**14
_USUAL_OPTIONS = 8  # in a slot. Where prices keep more, fewer slots are sampled.
_SPACING_SLOTS = 2**12
# Backward induction finds the policy anew each time the slots left have grown by a share: the first
# of these that costs less than `_LAG` of the throughput, against the finest.
_REPLANS = (0.08, 0.04, 0.02)
_FINEST_REPLAN = 0.01
_LAG = 5e-5
_PROBE_SLOTS = 512

# V is not taken to be smooth if no share does, or if one of these holds.
_MOST_STALENESS = 5e-4  # of the throughput: the error of reusing V is above it
_LEAST_VARIATION = 0.1  # the flows' coefficients of variation are below it
# So many last slots of an episode then get their own V, from a sample of this size.
_EXACT_SLOTS = 2000
_EXACT_SAMPLES = 2**11
_LONGEST_PLAY = 1000  # slots


class BacklogOptimum(Optimum):
    """The optimal Q-values for one relay without a deadline, interpolated on a backlog grid."""

    @property
    def omits_twins(self) -> bool:
        """Whether `candidates` keeps one of several equal-rate actions, as with perfect CSI."""
        return not self.scenario.noisy

    def candidates(self, seen: Observation) -> Options:
        """Return the undominated actions, at their expected rates given the observations."""
        return options_to_act_on(self.scenario, seen.snr, priced=True)

    def action_values(self, seen: Observation, options: Options, slots_left: Array) -> Array:
        """Return each candidate action's reward plus the value of the backlog that it leaves."""
        programme = self.programme
        size = self.scenario.buffer_limit
        table_of = self._table_of(slots_left)
        backlog = seen.backlog[:, 0]
        options = net_of_energy(self.scenario, options)
        return option_scores(options, backlog, size, programme.grid, programme.tables, table_of)


class _Replanning(NamedTuple):
    """How often backward induction recomputes the greedy policy: see `backward_induction`."""

    share: float
    exact_slots: int = 0
    lag: float = 0.0  # the bits per slot that replanning more often could still win

    def rarer(self) -> "_Replanning":
        """Return a copy that updates the policy half as often, for solves that estimate errors."""
        return self._replace(share=2 * self.share)


class _Problem(NamedTuple):
    """The inputs that all value iteration runs on one scenario share, such as the backlog grid."""

    scenario: Scenario
    horizon: int | None
    dual: LambdaSolution
    grid: Array
    pricing: Pricing
    reached: int  # the grid's first so many points are all that the optimal policy may reach

    def plan(
        self, sample: Options, replanning: _Replanning, stride: int = 1, for_regret: bool = False
    ) -> Plan:
        """Run value iteration on a channel sample, at every `stride`-th backlog of the grid.

        `for_regret` adds the large backlogs that the optimal policy never reaches, which slows
        convergence.
        """
        grid = self.grid[: None if for_regret else self.reached : stride].copy()
        sample = net_of_energy(self.scenario, sample)
        if len(grid) == 1:  # nothing can be relayed, so every slot takes its best reward
            value = float(sample.best_direct().mean())
            return Plan(value, np.zeros((1, 1)), np.zeros(1, int), totals=self._steady(value))
        if self.horizon is None:
            return relative_value_iteration(sample, grid, self.pricing, -self.dual.lam)
        share, exact_slots, _ = replanning
        return backward_induction(sample, grid, self.pricing, self.horizon, share, exact_slots)

    def _steady(self, value: float) -> Array | None:
        """Tabulate the return against episode length, if each slot earns `value`.

        Row 0 holds the lengths and row 1 the returns. In the long run the result is None.
        """
        return None if self.horizon is None else np.outer([1, value], [0, self.horizon])


@cached(Programme)
def solve_backlog(
    scenario: Scenario, horizon: int | None, seed: int, value_only: bool = False
) -> Programme:
    """Solve the MDP of one relay without a deadline, for `horizon` slots or the long run.

    `value_only` is quicker: it halves the channel sample, and the value function omits the backlogs
    that only a poor agent reaches.
    """
    dual = reward_dual(scenario, seed)
    all_slots = sampled_options(endless(scenario), sample_size(scenario), seed)
    samples = _SAMPLES if horizon else 4 * _SAMPLES  # the long run needs far fewer passes
    if value_only:
        samples //= 2
    if scenario.objective.priced:
        affordable = int(samples * _USUAL_OPTIONS / all_slots.used.mean())
        samples = min(samples, max(1 << (affordable.bit_length() - 1), _PROBE_SLOTS))
    sample = _subsample(scenario, all_slots, samples)
    problem = _problem(scenario, horizon, dual, sample, seed)
    can_play = scenario.independent and not scenario.noisy  # as the planner's model has it
    for_regret = can_play and not value_only

    replanning = _cheapest_replanning(problem, sample)
    if replanning is not None:
        fine = Task(problem.plan, sample, replanning, 1, for_regret)
        checks = _coarse_solves(problem, sample, replanning.rarer())
        run_tasks([fine, *checks])
        plan = fine.result()
        if plan.staleness <= _MOST_STALENESS * problem.pricing.magnitude(plan.value):
            solution = _by_comparison(problem, sample, replanning, plan, checks)
            if solution.grid_error <= MAX_SHORTFALL * solution.magnitude or not can_play:
                return solution
            # The policy may be far better than V, which only rollouts can show.
            coarse = problem.plan(sample, replanning, stride=2)
            return _by_rollouts(problem, all_slots, plan, coarse, seed)

    replanning = _Replanning(_REPLANS[-1], _EXACT_SLOTS)
    if not can_play:
        checks = _coarse_solves(problem, sample, replanning.rarer())
        return _by_comparison(problem, sample, replanning, problem.plan(sample, replanning), checks)
    count = min(samples, _EXACT_SAMPLES)
    plan = problem.plan(all_slots.rows(slice(count)), replanning, for_regret=for_regret)
    coarse = problem.plan(all_slots.rows(slice(-count, None)), replanning, stride=2)
    return _by_rollouts(problem, all_slots, plan, coarse, seed)


def _problem(
    scenario: Scenario, horizon: int | None, dual: LambdaSolution, sample: Options, seed: int
) -> _Problem:
    """Build a scenario's backlog grid, and bundle it with the other inputs of value iteration."""
    pricing = Pricing(scenario.objective, priced_scale(scenario, seed))
    if scenario.objective.priced:
        sample = spacing_options(scenario, observed_slots(scenario, _SPACING_SLOTS, seed))
    size = scenario.buffer_limit
    grid = backlog_grid(sample, size, horizon, scenario.delay_price)
    if not scenario.delay_price:
        grid = with_tail(grid, sample, size, horizon)
        return _Problem(scenario, horizon, dual, grid, pricing, len(grid))
    tail = priced_tail(grid, sample, size, horizon)
    # A bit behind this backlog would pay more for its wait than it earns.
    highest = -sample.flow.min(axis=1).mean() / scenario.delay_price + sample.flow.max()
    reached = len(grid) + 2 * math.ceil(np.count_nonzero(tail < highest) / 2)
    pricing = pricing._replace(tail_start=grid[-1])
    return _Problem(scenario, horizon, dual, np.concatenate([grid, tail]), pricing, reached)


def _subsample(scenario: Scenario, options: Options, count: int) -> Options:
    """Return the first `count` sampled slots, or about so many spread over a measured SNR trace."""
    if scenario.trace is None:
        return options.rows(slice(count))
    return options.rows(slice(None, None, math.ceil(len(options.used) / count)))


def _cheapest_replanning(problem: _Problem, sample: Options) -> _Replanning | None:
    """Choose how seldom backward induction may recompute its greedy policy, at little loss.

    Return None if the value function is not smooth enough for one policy to serve several slots.
    """
    if len(problem.grid) == 1:
        return _Replanning(_REPLANS[0])
    both_ways = sample.flow[sample.flow > 0], -sample.flow[sample.flow < 0]
    flows = [flow for flow in both_ways if flow.size]
    if flows and all(flow.std() < _LEAST_VARIATION * flow.mean() for flow in flows):
        return None
    if problem.horizon is None or problem.horizon * _REPLANS[0] <= 2:  # nothing would change
        return _Replanning(_REPLANS[0])
    probe = sample.rows(slice(_PROBE_SLOTS))
    finest = problem.plan(probe, _Replanning(_FINEST_REPLAN)).value
    magnitude = problem.pricing.magnitude(finest)
    for share in _REPLANS:
        plan = problem.plan(probe, _Replanning(share))
        lag = abs(finest - plan.value)
        if lag <= _LAG * magnitude and plan.staleness <= _MOST_STALENESS * magnitude:
            return _Replanning(share, lag=lag)
    return None


def _parts(problem: _Problem, sample: Options) -> list[Options]:
    """Split a channel sample into independent subsamples; a measured SNR trace gives none."""
    if problem.scenario.trace is not None:
        return []
    return [sample.rows(slice(part, None, PARTS)) for part in range(PARTS)]


def _coarse_solves(problem: _Problem, sample: Options, replanning: _Replanning) -> list[Task[Plan]]:
    """Return value iteration tasks on a backlog grid half as fine, for estimating errors.

    The first uses the whole channel sample, and each other one an independent subsample.
    """
    return [Task(problem.plan, each, replanning, 2) for each in [sample, *_parts(problem, sample)]]


def _by_comparison(
    problem: _Problem,
    sample: Options,
    replanning: _Replanning,
    plan: Plan,
    checks: list[Task[Plan]],
) -> Programme:
    """Return the fine-grid solution, with its errors estimated from coarser-grid `checks`."""
    magnitude = problem.pricing.magnitude(plan.value)
    if abs(plan.value - checks[0].result().value) > _MOST_STALENESS * magnitude:
        checks = _coarse_solves(problem, sample, replanning)  # V may have a period
    run_tasks(checks)
    coarse, *of_parts = (check.result() for check in checks)
    grid_error = replanning.lag + plan.spread + abs(plan.value - coarse.value)

    if problem.scenario.trace is None:
        parts = _parts(problem, sample)
        values = np.array([each.value for each in of_parts])
        correction, sample_error = _control_variate(problem, parts, values)
        sample_error += unseen_error(plan.value, len(sample.used))
    else:
        correction = _dual_error(problem, sample)  # for the rows that were left out
        sample_error = 0.0
    value = plan.value + correction
    return Programme(
        value=value,
        grid_error=grid_error,
        sample_error=sample_error,
        grid=problem.grid[: plan.tables.shape[1]],
        tables=plan.tables,
        slots_left=plan.slots_left,
        interpolation_error=plan.staleness,
        totals=plan.totals,
        scale=problem.pricing.scale,
    )


def _control_variate(problem: _Problem, parts: list[Options], values: Array) -> tuple[float, float]:
    """Return a control-variate correction of the optimal reward, and its standard error.

    `values` are its estimates on the channel subsamples `parts`. The control is the Lagrangian
    dual, whose mean is known more exactly. Where that adds noise, as with a tiny buffer, the
    correction is 0.
    """
    corrections = np.array([_dual_error(problem, part) for part in parts])
    plain_error = standard_error(values)
    corrected_error = math.hypot(standard_error(values + corrections), problem.dual.error)
    # The errors rest on few parts, so a small difference between them is chance.
    if 3 * plain_error < corrected_error:
        return 0.0, plain_error
    return float(corrections.mean()), corrected_error


def _dual_error(problem: _Problem, sample: Options) -> float:
    """Return the Lagrangian dual's minimum less its estimate on `sample`, as a control variate."""
    scores = proposition_1(dual_options(problem.scenario, sample), problem.dual.lam).score
    return problem.dual.throughput - float(scores.mean())


def _by_rollouts(
    problem: _Problem, all_slots: Options, plan: Plan, coarse: Plan, seed: int
) -> Programme:
    """Return the solution with its reward and errors estimated by simulating the greedy policy.

    Interpolation blurs the value function's steps alike on every grid, so comparing grids would
    miss that error.
    """
    scenario, horizon, _, grid, pricing, _ = problem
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
        play_error += min(abs(excess), pricing.magnitude(played.value) / slots)
    return Programme(
        grid=grid[: plan.tables.shape[1]],
        tables=plan.tables,
        slots_left=plan.slots_left,
        totals=plan.totals,
        value=plan.value + excess,
        grid_error=played.shortfall + plan.spread,
        sample_error=played.sample_error,
        interpolation_error=abs(excess) + plan.staleness,
        play_error=play_error,
        scale=pricing.scale,
    )


def _policy(scenario: Scenario, grid: Array, plan: Plan) -> GridPolicy:
    """Wrap a value iteration result as a `GridPolicy`, so that its policy can be simulated."""
    tables = plan.tables.astype(np.float32)
    tables.flags.writeable = False
    return GridPolicy(
        StateGrid.of(scenario, grid[None, : tables.shape[1]]), tables, plan.slots_left
    )
