"""The optimal reward for a finite buffer or a finite episode, by dynamic programming.

The state is the relay's backlog Q. With i.i.d. fading, the value V_n(Q) of ending a slot with the
backlog Q, when n more slots follow, obeys the Bellman equation

    V_0(Q) = 0,    V_{n+1}(Q) = E max over the actions of [bits delivered + V_n(backlog after)]

where E averages over one slot's channel. An episode of T slots from an empty buffer delivers
V_T(0) / T bits per slot. The long-run optimum is the rise of V per slot, once that has converged.
With prices, an action also pays for its energy and for the backlog after it.

This file alone decides whether the optimum is known, in `method_for` and `optimum`. It chooses
among three solvers of that equation:

- With one relay and no deadline, `induction` solves it on a fine grid of backlogs and a sample of
  channels. `backlog_solver` estimates its errors.
- With several relays or a deadline, Q is all that the relays hold, and `grid_solver` solves it on a
  coarse grid.
- With one fixed rate, the states are finite, and `packets` solves it exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from marc_env.errors import InputError, whole
from marc_env.scenario import EPISODE_SLOTS, KEYWORDS, Scenario
from marc_env.theory import coverage
from marc_env.theory.optimum import backlog_solver, grid_solver, packets
from marc_env.theory.optimum.grid_play import MAX_SHORTFALL
from marc_env.theory.optimum.solution import Optimum, Programme
from marc_env.theory.sampling import RATE_RESOLUTION

MAX_HORIZON = 10_000_000
# Of the throughput: the limit on each other error. Those are errors of V, and a greedy policy
# loses far less than V errs, because it goes wrong only near a tie.
MAX_VALUE_ERROR = 0.02
_LONGEST_PERIOD = 8  # slots, in which `skips_a_period` looks for a rise and a fall


class Method(NamedTuple):
    """One solver of the dynamic programme.

    Attributes:
        solve: returns the cached `Programme` of a scenario, a horizon and a seed.
        optimum_class: the class that computes Q-values from that solution.
        is_coarse: whether the grid is so coarse that reports state its policy's possible
            suboptimality.
    """

    solve: Callable[[Scenario, int | None, int], Programme]
    optimum_class: type[Optimum]
    is_coarse: bool = False


FINE_GRID = Method(backlog_solver.solve_backlog, backlog_solver.BacklogOptimum)
COARSE_GRID = Method(grid_solver.solve_on_grid, grid_solver.GridOptimum, is_coarse=True)
PACKETS = Method(packets.solve_packets, packets.PacketOptimum)


class Unknown(NamedTuple):
    """Why the optimum of a scenario is not known.

    Attributes:
        reason: a phrase that completes "no optimum is known with …".
        heuristic: a solver that still gives a good policy, if there is one.
        is_surprising: whether a user would expect an optimum here, so that results say why not.
    """

    reason: str
    heuristic: Method | None = None
    is_surprising: bool = False

    @property
    def advice(self) -> str:
        """A phrase for error messages that names the baseline to use instead of the optimal one."""
        is_planned = self.heuristic is not None and not self.is_surprising
        return f"use the agent '{'planner' if is_planned else 'tuned'}'"


def method_for(scenario: Scenario, horizon: int | None) -> Method | Unknown:
    """Return the solver that finds a scenario's optimum, or why none does, without solving.

    If the mean gains are redrawn in each episode, the solver applies to each draw. The solution may
    yet prove too inexact: see `optimum`.
    """
    scenario = scenario.placed()
    uncovered = coverage.beyond(scenario, coverage.NETWORK + coverage.PRICES)
    if uncovered:
        return Unknown(" or ".join(uncovered))
    has_plain_fading = scenario.independent and not scenario.noisy
    if scenario.rates is not None:
        method, obstacle = PACKETS, packets.obstacle(scenario, horizon)
    elif scenario.relays > 1 or scenario.deadline is not None:
        method, obstacle = COARSE_GRID, grid_solver.obstacle(scenario)
    else:
        method, obstacle = FINE_GRID, None
    if obstacle:
        is_surprising = method.is_coarse and has_plain_fading and not scenario.traffic
        return Unknown(obstacle, is_surprising=is_surprising)
    if not has_plain_fading:
        reason = "correlated fading, imperfect CSI, a trace or a channel of your own"
        return Unknown(reason, heuristic=method)
    return method


def optimum(scenario: Scenario, horizon: int | None, seed: int = 0) -> Optimum | Unknown:
    """Solve a scenario, and return its optimum or why that is not known. Solutions are cached."""
    method = method_for(scenario, horizon)
    if isinstance(method, Unknown):
        return method
    if scenario.placements is not None:
        return Unknown("placements, each of which has its own")
    programme = solve_programme(scenario, horizon, seed=seed)
    unknown = _imprecision(scenario, programme, method)
    return unknown or method.optimum_class(scenario, horizon, programme, seed)


def optimal_value(scenario: Scenario, horizon: int | None, seed: int) -> Programme | Unknown:
    """Solve a scenario for its optimal reward only, which is quicker under a delay cost."""
    if scenario.delay_price and method_for(scenario, horizon) is FINE_GRID:
        value_only = True
        programme = backlog_solver.solve_backlog(scenario, horizon, seed, value_only)
        return _imprecision(scenario, programme, FINE_GRID) or programme
    found = optimum(scenario, horizon, seed)
    return found if isinstance(found, Unknown) else found.programme


def is_solvable(scenario: Scenario, horizon: int | None) -> bool:
    """Return whether some dynamic programming solver covers the scenario, without solving it."""
    return isinstance(method_for(scenario, horizon), Method)


def is_exact(scenario: Scenario, horizon: int | None = EPISODE_SLOTS) -> bool:
    """Solve a scenario, and return whether the result is accurate enough to be its optimum."""
    return isinstance(optimum(scenario, horizon), Optimum)


def planning_method(
    scenario: Scenario,
    horizon: int | None,
    solver: str = "the dynamic programme",
    instead: str = "use the agent 'tuned'",
) -> Method:
    """Return the solver that plans for a scenario, optimally or not, or raise `InputError`.

    The message names the `solver` and the obstacle, and says what to do `instead`.
    """
    coverage.require(scenario, set(KEYWORDS) - {"placements"}, solver, instead)
    found = method_for(scenario, horizon)
    if isinstance(found, Method):
        return found
    if found.heuristic is None:
        raise InputError(f"{solver} does not cover a scenario with {found.reason}: {instead}")
    return found.heuristic


def _imprecision(scenario: Scenario, programme: Programme, method: Method) -> Unknown | None:
    """Return why a solution's numerical error is too large to call it the optimum, or None."""
    magnitude = programme.magnitude
    if scenario.rates is None and 0 < MAX_SHORTFALL * magnitude < RATE_RESOLUTION:
        reason = f"a throughput of {magnitude:.0e} bits/slot, which rounding distorts"
        return Unknown(reason, method, is_surprising=True)
    limits = [
        (programme.grid_error, MAX_SHORTFALL, "on the finest grid that is allowed"),
        (programme.interpolation_error, MAX_VALUE_ERROR, "from interpolating the value function"),
        (programme.sample_error, MAX_VALUE_ERROR, "from sampling the channel"),
        (programme.play_error, MAX_VALUE_ERROR, "in what its policy delivers"),
    ]
    for error, limit, source in limits:
        if error > limit * magnitude:
            share = error / max(magnitude, error)
            reason = f"an estimated error of {share:.2%} {source}, which is above {limit:.1%}"
            return Unknown(reason, method, is_surprising=True)
    return None


def skips_a_period(programme: Programme) -> bool:
    """Tell whether a saved solution reuses an oscillating value function for several slots.

    Its greedy policy may then wait for ever. Only old solutions, which lack `totals`, can do so.
    """
    if programme.totals is not None:
        return False
    skips = np.flatnonzero(np.diff(programme.slots_left) > 1)
    if not skips.size:
        return False
    changes = np.diff(programme.tables[: skips[0] + 1][-_LONGEST_PERIOD:], axis=0)
    swing = np.minimum(changes.max(axis=0, initial=0), -changes.min(axis=0, initial=0))
    return bool(swing.max() > MAX_SHORTFALL * programme.magnitude)


def solve_programme(scenario: Scenario, horizon: int | None = None, *, seed: int = 0) -> Programme:
    """Compute the optimal reward and value function by dynamic programming over the backlog.

    An episode is solved by backward induction, and the long run by relative value iteration.
    Results are cached. The solver assumes i.i.d. fading, at the rates that an agent can expect. So
    with correlated fading, a measured SNR trace or imperfect CSI, its result is only an
    approximation. Check `error`: the result is called the optimum only if the grid's part of it is
    at most 0.2%, and each other estimate of an error is at most 2%. With delay or energy costs,
    those are fractions of the throughput without the costs, if that is larger than the value.

    Args:
        scenario: one with saturated users. With several relays or a deadline, it needs packets of
            one fixed rate, or else i.i.d. fading with perfect CSI and a finite buffer or a
            deadline.
        horizon: the slots of an episode that starts with empty buffers, or None for the long run,
            which needs a finite buffer or a deadline, or else delay or energy costs and one relay.
        seed: the seed of the channel sample.

    Returns:
        A `Programme`, whose `value` is the optimal reward per slot, and whose `error` estimates
            the numerical error of that. The reward is the throughput less any costs.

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
    elif isinstance(scenario, Scenario) and is_paper_problem(scenario, horizon):
        raise InputError("with no horizon and an endless buffer, the optimum is solve_lambda's")
    return planning_method(scenario, horizon).solve(scenario, horizon, whole("seed", seed, 0))


def is_endless(scenario: Scenario) -> bool:
    """Return whether the relays' backlogs are limited by neither a buffer nor a deadline."""
    return scenario.buffer_size is None and scenario.deadline is None


def is_paper_problem(scenario: Scenario, horizon: int | None) -> bool:
    """Return whether this is the paper's problem: long-run throughput with unlimited buffers."""
    return horizon is None and is_endless(scenario) and not scenario.objective.priced
