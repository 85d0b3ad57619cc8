"""The optimal throughput for a finite buffer or a finite episode, by dynamic programming.

The state is the relay's backlog Q. With i.i.d. fading, the value V_n(Q) of ending a slot with the
backlog Q, when n more slots follow, obeys the Bellman equation

    V_0(Q) = 0,    V_{n+1}(Q) = E max over the actions of [bits delivered + V_n(backlog after)]

where E averages over one slot's channel. An episode of T slots from an empty buffer delivers
V_T(0) / T bits per slot. The long-run optimum is the rise of V per slot, once that has settled.

This file chooses among three solvers of that equation:

- With one relay and no deadline, `induction` solves it on a fine grid of backlogs and a sample of
  channels. Its error is estimated here, with the Lagrangian dual g and its minimiser λ*.
- With several relays or a deadline, Q is all that the relays hold, and `grid_solver` solves it on a
  coarse grid.
- With one fixed rate, the states are finite, and `packets` solves it exactly.
"""

import math
from dataclasses import dataclass

import numpy as np

from marc_env.errors import InputError, whole
from marc_env.scenario import EPISODE_SLOTS, KEYWORDS, Scenario
from marc_env.support import Array
from marc_env.theory import coverage
from marc_env.theory.cache import cached
from marc_env.theory.long_run.dual import proposition_1
from marc_env.theory.long_run.multiplier import (
    LambdaSolution,
    endless,
    sample_size,
    sampled_options,
    solve_lambda,
)
from marc_env.theory.optimum import grid_solver, packets
from marc_env.theory.optimum.induction import (
    Plan,
    backlog_grid,
    backward_induction,
    relative_value_iteration,
    with_tail,
)
from marc_env.theory.options import Options
from marc_env.theory.sampling import PARTS, standard_error

MAX_HORIZON = 10_000_000
# Of the throughput: a coarse grid's policy that may fall further short is not called the optimum.
MAX_SHORTFALL = 0.002

_SAMPLES = 2**14
# Backward induction finds the policy anew each time the slots left have grown by this share.
# Where rates hardly vary, the best policy swings from slot to slot and that is too seldom. The
# share is then halved, down to the second value, until it costs less than `_LAG` of the throughput.
_REPLAN, _FINEST_REPLAN = 0.08, 0.01
_LAG = 5e-5
_PROBE_SLOTS = 512


@dataclass(frozen=True, eq=False)
class Programme:
    """A solved dynamic programme: the optimal throughput, its errors and the value function.

    V(Q) is the value of ending a slot with the backlog Q, less that of ending it empty.

    Attributes:
        value: bits per slot: of an episode from an empty buffer, or in the long run.
        grid_error: how far `value` moves on a grid half as fine, in backlog and in time, plus
            what replanning more often wins on a part of the sample. With several relays or a
            deadline, `value` is what the policy delivers, and this is how far it may fall short.
            With `rates`, it is 0 for an episode, and how far the long run had yet to converge.
        sample_error: the standard error of `value` that comes from the channel sample.
        grid: the backlogs, shape (points,). With `rates`, what the relays hold in each state,
            shape (points, relays × depth). Otherwise, with several relays or a deadline, the
            levels of a `StateGrid`.
        tables: V on the grid, for several numbers of slots left; shape (tables, points).
        slots_left: table i serves from this many slots left after the current one; ascending.
        interpolation_error: on a coarse grid, how far V itself is off, in bits per slot: `value`
            less what V of empty queues says. It is 0 for the other solvers.
    """

    value: float
    grid_error: float
    sample_error: float
    grid: Array
    tables: Array
    slots_left: Array
    interpolation_error: float = 0.0

    @property
    def error(self) -> float:
        """The numerical error of `value` in bits per slot: the grid's plus the sample's."""
        return self.grid_error + self.sample_error


def is_exact(scenario: Scenario, horizon: int | None = EPISODE_SLOTS) -> bool:
    """Return whether `solve_programme` covers the scenario and gives its true optimum.

    That needs i.i.d. fading with perfect CSI. On a coarse grid it also needs a small error, so
    this solves such a scenario.
    """
    return is_solvable(scenario, horizon) and imprecision(scenario, horizon) is None


def is_solvable(scenario: Scenario, horizon: int | None) -> bool:
    """Return whether the programme covers a scenario and its fading. This solves nothing."""
    return scenario.independent and not scenario.noisy and obstacle(scenario, horizon) is None


def needs_coarse_grid(scenario: Scenario) -> bool:
    """Return whether a scenario's state is several amounts of bits, which no rate rounds."""
    return scenario.rates is None and (scenario.relays > 1 or scenario.deadline is not None)


def imprecision(scenario: Scenario, horizon: int | None, seed: int = 0) -> str | None:
    """Say why a solvable scenario's programme is too rough to be the optimum, or return None.

    The text completes a message, as that of `obstacle` does.
    """
    if not needs_coarse_grid(scenario):
        return None
    programme = solve_programme(scenario, horizon, seed=seed)
    if programme.grid_error <= MAX_SHORTFALL * programme.value:
        return None
    return (
        f"an estimated error of {programme.grid_error / programme.value:.2%} on the finest grid "
        f"that is allowed, which is above {MAX_SHORTFALL:.1%}"
    )


def obstacle(scenario: Scenario, horizon: int | None) -> str | None:
    """Name what keeps the dynamic programme from solving a scenario, or return None if nothing.

    The text completes an error message, after "a scenario with".
    """
    uncovered = coverage.beyond(scenario, coverage.NETWORK)
    if uncovered:
        return " or ".join(uncovered)
    if scenario.rates is not None:
        return packets.obstacle(scenario, horizon)
    if needs_coarse_grid(scenario):
        return grid_solver.obstacle(scenario)
    return None


def require_covered(scenario: Scenario, horizon: int | None, solver: str, instead: str) -> None:
    """Raise `InputError` if the dynamic programme cannot solve the scenario over `horizon` slots.

    The message names the `solver` and the `obstacle`, and says what to do `instead`.
    """
    coverage.require(scenario, set(KEYWORDS) - {"placements"}, solver, instead)
    reason = obstacle(scenario, horizon)
    if reason:
        raise InputError(f"{solver} does not cover a scenario with {reason}: {instead}")


def solve_programme(scenario: Scenario, horizon: int | None = None, *, seed: int = 0) -> Programme:
    """Compute the optimal throughput and value function by dynamic programming over the backlog.

    An episode is solved by backward induction, and the long run by relative value iteration.
    Results are cached. The solver assumes i.i.d. fading, at the rates that an agent can expect. So
    with correlated fading, a trace or imperfect CSI, its result is only an approximation.
    With several relays or a deadline, check `error`: tables call the result the optimum only if the
    grid's part of it is at most 0.2%.

    Args:
        scenario: one without traffic. With several relays or a deadline, it needs one value of
            `rates`, or else i.i.d. fading with perfect CSI and a finite buffer or a deadline.
        horizon: the slots of an episode that starts with empty buffers, or None for the long run,
            which needs a finite buffer or a deadline.
        seed: the seed of the channel sample.

    Returns:
        A `Programme`, whose `value` is the optimum in bits per slot, and whose `error` estimates
            the numerical error of that.

    Raises:
        InputError: if the programme does not cover the scenario.

    Examples:
        >>> from marc_env import make_scenario, solve_programme
        >>> programme = solve_programme(make_scenario("MaxLink-v0"), horizon=1000)
        >>> round(programme.value, 4)
        0.9276
    """
    if horizon is not None:
        horizon = whole("horizon", horizon, 1, MAX_HORIZON, ", or None for the long run")
    elif isinstance(scenario, Scenario) and is_endless(scenario):
        raise InputError("with no horizon and an endless buffer, the optimum is solve_lambda's")
    require_covered(scenario, horizon, "the dynamic programme", "use the agent 'tuned'")
    seed = whole("seed", seed, 0)
    if scenario.rates is not None:
        return _solve_packets(scenario, horizon, seed)
    if needs_coarse_grid(scenario):
        return _solve_coarse_grid(scenario, horizon, seed)
    return _solve(scenario, horizon, seed)


def is_endless(scenario: Scenario) -> bool:
    """Return whether the relays' backlogs are limited by neither a buffer nor a deadline."""
    return scenario.buffer_size is None and scenario.deadline is None


@cached(Programme, in_memory=4)
def _solve_packets(scenario: Scenario, horizon: int | None, seed: int) -> Programme:
    """Solve the programme of a scenario with one fixed rate, on its finitely many queue states."""
    bellman = packets.Bellman(scenario, horizon, seed)
    plan = bellman.long_run() if horizon is None else bellman.episode(horizon)
    return Programme(
        value=plan.value,
        grid_error=plan.spread,
        sample_error=bellman.chances.error,
        grid=bellman.chain.queues,
        tables=plan.tables,
        slots_left=plan.slots_left,
    )


@cached(Programme, in_memory=64)
def _solve_coarse_grid(scenario: Scenario, horizon: int | None, seed: int) -> Programme:
    """Solve the programme of a scenario with several relays or a deadline, and adaptive rates."""
    solution = grid_solver.solve_on_grid(scenario, horizon, seed)
    return Programme(
        value=solution.value,
        grid_error=solution.shortfall,
        sample_error=solution.sample_error,
        grid=solution.policy.grid.levels,
        tables=solution.policy.tables,
        slots_left=solution.policy.slots_left,
        interpolation_error=solution.interpolation_error,
    )


@cached(Programme)
def _solve(scenario: Scenario, horizon: int | None, seed: int) -> Programme:
    """Solve the programme on a grid of backlogs and a channel sample, and estimate both errors."""
    dual = solve_lambda(scenario, seed=seed)
    options = _programme_sample(scenario, horizon, seed)
    grid = backlog_grid(options, scenario.buffer_limit, horizon)
    grid = with_tail(grid, options, scenario.buffer_limit, horizon)
    replan, lag = _fit_replan(options, grid, horizon)
    plan = _plan(options, dual, grid, horizon, replan)

    def coarse_value(sample: Options) -> float:
        """Return the throughput on a grid half as fine, with half as much replanning."""
        return _plan(sample, dual, grid[::2].copy(), horizon, 2 * replan).value

    grid_error = lag + abs(plan.value - coarse_value(options))
    sample_error = 0.0
    if scenario.trace is None:
        parts = [coarse_value(options.rows(slice(part, None, PARTS))) for part in range(PARTS)]
        sample_error = math.hypot(standard_error(np.array(parts)), dual.error)
    return Programme(plan.value, grid_error, sample_error, grid, plan.tables, plan.slots_left)


def _programme_sample(scenario: Scenario, horizon: int | None, seed: int) -> Options:
    """Return the options of the slots that a Bellman step averages over.

    They are the start of the sample that λ* is solved on, or evenly spaced rows of a trace.
    """
    options = sampled_options(endless(scenario), sample_size(scenario), seed)
    samples = _SAMPLES if horizon else 4 * _SAMPLES  # the long run needs far fewer passes
    if scenario.trace is None:
        return options.rows(slice(samples))
    stride = math.ceil(len(options.used) / samples)
    return options.rows(slice(None, None, stride))


def _plan(
    sample: Options, dual: LambdaSolution, grid: Array, horizon: int | None, replan: float
) -> Plan:
    """Solve the Bellman equation on one sample and grid, and reduce the sample's error.

    The correction is a control variate: the dual g(λ*) on its own large sample, less g(λ*) on
    this one.
    """
    if len(grid) == 1:  # nothing can be relayed, so every slot takes its best A1
        plan = Plan(float(sample.direct[:, 0].mean()), np.zeros((1, 1)), np.zeros(1, int))
    elif horizon is None:
        plan = relative_value_iteration(sample, grid, -dual.lam)
    else:
        plan = backward_induction(sample, grid, horizon, replan)
    # The sample errs in the value much as it errs in the dual, which is known more exactly.
    correction = dual.throughput - float(proposition_1(sample, dual.lam).score.mean())
    return plan._replace(value=plan.value + correction)


def _fit_replan(options: Options, grid: Array, horizon: int | None) -> tuple[float, float]:
    """Choose how often backward induction recomputes the greedy policy, by trials on a few slots.

    Returns:
        The share by which the slots left may grow between two recomputations, and the bits per
        slot that recomputing more often could still win.
    """
    if horizon is None or len(grid) == 1 or horizon * _REPLAN <= 2:  # nothing would change
        return _REPLAN, 0.0
    probe = options.rows(slice(_PROBE_SLOTS))
    finest = backward_induction(probe, grid, horizon, _FINEST_REPLAN).value
    replan = _REPLAN
    while replan > _FINEST_REPLAN:
        lag = abs(finest - backward_induction(probe, grid, horizon, replan).value)
        if lag <= _LAG * finest:
            return replan, lag
        replan /= 2
    # The loss is about proportional to the share, so what the last halving won is still left.
    return replan, lag
