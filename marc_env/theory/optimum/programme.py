"""The optimal throughput for a finite buffer or a finite episode, by dynamic programming.

The state is the relay's backlog Q. With i.i.d. fading, the value V_n(Q) of ending a slot with the
backlog Q, when n more slots follow, obeys the Bellman equation

    V_0(Q) = 0,    V_{n+1}(Q) = E max over the actions of [bits delivered + V_n(backlog after)]

where E averages over one slot's channel. An episode of T slots from an empty buffer delivers
V_T(0) / T bits per slot. The long-run optimum is the rise of V per slot, once that has settled.

This file chooses among three solvers of that equation:

- With one relay and no deadline, `induction` solves it on a fine grid of backlogs and a sample of
  channels. `backlog_solver` estimates its errors.
- With several relays or a deadline, Q is all that the relays hold, and `grid_solver` solves it on a
  coarse grid.
- With one fixed rate, the states are finite, and `packets` solves it exactly.
"""

from dataclasses import dataclass

import numpy as np

from marc_env.errors import InputError, whole
from marc_env.scenario import EPISODE_SLOTS, KEYWORDS, Scenario
from marc_env.support import Array
from marc_env.theory import coverage
from marc_env.theory.cache import cached
from marc_env.theory.optimum import backlog_solver, grid_solver, packets
from marc_env.theory.optimum.grid_play import MAX_SHORTFALL
from marc_env.theory.sampling import RATE_RESOLUTION

MAX_HORIZON = 10_000_000
# Of the throughput: the limit on each other error. Those are errors of V, and a greedy policy
# loses far less than V errs, because it goes wrong only near a tie.
MAX_VALUE_ERROR = 0.02
_LONGEST_PERIOD = 8  # slots, in which `skips_a_period` looks for a rise and a fall


@dataclass(frozen=True, eq=False)
class Programme:
    """A solved dynamic programme: the optimal throughput, its errors and the value function.

    V(Q) is the value of ending a slot with the backlog Q, less that of ending it empty.

    Attributes:
        value: bits per slot: of an episode from an empty buffer, or in the long run.
        grid_error: how far `value` moves on a grid half as fine, in backlog and in time, plus
            what replanning more often wins on a part of the sample. With several relays, a
            deadline or a nearly constant channel, `value` is what the policy delivers, and this is
            how far it may fall short. With `rates`, it is 0 for an episode, and how far the long
            run had yet to converge.
        sample_error: the standard error of `value` that comes from the channel sample.
        grid: the backlogs, shape (points,). With `rates`, what the relays hold in each state,
            shape (points, relays × depth). Otherwise, with several relays or a deadline, the
            levels of a `StateGrid`.
        tables: V on the grid, for several numbers of slots left; shape (tables, points).
        slots_left: table i serves from this many slots left after the current one; ascending.
        interpolation_error: how far V itself is off, in bits per slot. Where `value` is what the
            policy delivers, it is the distance from what V of empty queues says. Otherwise it comes
            from using one table for several slots. It is 0 with `rates`.
        play_error: where `value` is what the policy delivers, how much more V promises, plus the
            error of extending `value` to the slots that were not played. Otherwise it is 0.
    """

    value: float
    grid_error: float
    sample_error: float
    grid: Array
    tables: Array
    slots_left: Array
    interpolation_error: float = 0.0
    play_error: float = 0.0

    @property
    def error(self) -> float:
        """The numerical error of `value` in bits per slot: the grid's, the sample's and play's."""
        return self.grid_error + self.sample_error + self.play_error


def is_exact(scenario: Scenario, horizon: int | None = EPISODE_SLOTS) -> bool:
    """Return whether `solve_programme` covers the scenario and gives its true optimum.

    That needs i.i.d. fading with perfect CSI. It also needs small errors, so this solves the
    scenario.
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
    programme = solve_programme(scenario, horizon, seed=seed)
    if scenario.rates is None and 0 < MAX_SHORTFALL * programme.value < RATE_RESOLUTION:
        return f"a throughput of {programme.value:.0e} bits/slot, which rounding distorts"
    limits = [
        (programme.grid_error, MAX_SHORTFALL, "on the finest grid that is allowed"),
        (programme.interpolation_error, MAX_VALUE_ERROR, "from interpolating the value function"),
        (programme.sample_error, MAX_VALUE_ERROR, "from sampling the channel"),
        (programme.play_error, MAX_VALUE_ERROR, "in what its policy delivers"),
    ]
    for error, limit, source in limits:
        if error > limit * abs(programme.value):
            share = error / max(programme.value, error)
            return f"an estimated error of {share:.2%} {source}, which is above {limit:.1%}"
    return None


def skips_a_period(programme: Programme) -> bool:
    """Tell whether a grid's V still swings from slot to slot where its tables begin to skip slots.

    Releases up to 0.4 stored such programmes, whose policies may wait for ever.
    """
    skips = np.flatnonzero(np.diff(programme.slots_left) > 1)
    if not skips.size:
        return False
    changes = np.diff(programme.tables[: skips[0] + 1][-_LONGEST_PERIOD:], axis=0)
    swing = np.minimum(changes.max(axis=0, initial=0), -changes.min(axis=0, initial=0))
    return bool(swing.max() > MAX_SHORTFALL * programme.value)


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
    Check `error`: the result is called the optimum only if the grid's part of it is at most 0.2%,
    and each other estimate of an error is at most 2%.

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
        sample_error=bellman.sample_error(plan.value),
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
        play_error=solution.play_error,
    )


@cached(Programme)
def _solve(scenario: Scenario, horizon: int | None, seed: int) -> Programme:
    """Solve the programme of a scenario with one relay, no deadline, and adaptive rates."""
    solution = backlog_solver.solve_backlog(scenario, horizon, seed)
    return Programme(
        value=solution.value,
        grid_error=solution.grid_error,
        sample_error=solution.sample_error,
        grid=solution.grid,
        tables=solution.plan.tables,
        slots_left=solution.plan.slots_left,
        interpolation_error=solution.interpolation_error,
        play_error=solution.play_error,
    )
