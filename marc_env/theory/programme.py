"""The optimum for a finite buffer or a finite episode, and how far it can be trusted."""

import math
from dataclasses import dataclass

import numpy as np

from marc_env.errors import InputError, whole
from marc_env.scenario import EPISODE_SLOTS, KEYWORDS, Scenario
from marc_env.support import Array
from marc_env.theory import coverage, packets
from marc_env.theory.cache import cached
from marc_env.theory.dual import proposition_1
from marc_env.theory.induction import (
    Plan,
    backlog_grid,
    backward_induction,
    relative_value_iteration,
)
from marc_env.theory.multiplier import (
    LambdaSolution,
    endless,
    sample_size,
    sampled_options,
    solve_lambda,
)
from marc_env.theory.options import Options
from marc_env.theory.sampling import PARTS, standard_error

MAX_HORIZON = 10_000_000

_SAMPLES = 2**14
# Backward induction finds the policy anew each time the slots left have grown by this share.
# Where rates hardly vary, the best policy swings from slot to slot and that is too seldom. The
# share is then halved, down to the second value, until it costs less than `_LAG` of the throughput.
_REPLAN, _FINEST_REPLAN = 0.08, 0.01
_LAG = 5e-5
_PROBE_SLOTS = 512


@dataclass(frozen=True, eq=False)
class Programme:
    """A solved programme.

    Attributes:
        value: bits per slot: of an episode from an empty buffer, or in the long run.
        grid_error: how far `value` moves on a grid half as fine, in backlog and in time, plus
            what replanning more often wins on a part of the sample.
        sample_error: the standard error of `value` that comes from the channel sample.
        grid: the backlogs, shape (points,). With `rates`, what the relays hold in each state,
            shape (points, relays × depth).
        tables: V on the grid, shape (tables, points).
        slots_left: table i serves from this many slots left after the current one; ascending.
    """

    value: float
    grid_error: float
    sample_error: float
    grid: Array
    tables: Array
    slots_left: Array

    @property
    def error(self) -> float:
        """Both numerical errors together."""
        return self.grid_error + self.sample_error


def is_exact(scenario: Scenario, horizon: int | None = EPISODE_SLOTS) -> bool:
    """Whether the programme covers a scenario, and is its true optimum."""
    return scenario.independent and not scenario.noisy and obstacle(scenario, horizon) is None


def obstacle(scenario: Scenario, horizon: int | None) -> str | None:
    """What a scenario has that the programme does not cover, if anything."""
    covered = coverage.PAPER if scenario.rates is None else coverage.NETWORK
    if names := coverage.beyond(scenario, covered):
        return " or ".join(names)
    return None if scenario.rates is None else packets.obstacle(scenario, horizon)


def require_covered(scenario: Scenario, horizon: int | None, solver: str, instead: str) -> None:
    """Refuse a scenario that has an `obstacle`, and say what to do `instead`."""
    coverage.require(scenario, set(KEYWORDS) - {"placements"}, solver, instead)
    if found := obstacle(scenario, horizon):
        raise InputError(f"{solver} does not cover a scenario with {found}: {instead}")


def solve_programme(scenario: Scenario, horizon: int | None = None, *, seed: int = 0) -> Programme:
    """Backward induction over `horizon` slots, or relative value iteration. Results are cached.

    It covers the paper's model. With one value of `rates`, it also covers several relays and
    deadlines. Slots are taken as independent, at the rates an agent can expect; see `is_exact`.
    """
    if horizon is not None:
        horizon = whole("horizon", horizon, 1, MAX_HORIZON, ", or None for the long run")
    elif isinstance(scenario, Scenario) and is_endless(scenario):
        raise InputError("with no horizon and an endless buffer, the optimum is solve_lambda's")
    require_covered(scenario, horizon, "the dynamic programme", "use the agent 'tuned'")
    solve = _solve if scenario.rates is None else _solve_packets
    return solve(scenario, horizon, whole("seed", seed, 0))


def is_endless(scenario: Scenario) -> bool:
    """Whether nothing limits what the relays hold."""
    return scenario.buffer_size is None and scenario.deadline is None


@cached(Programme, in_memory=4)
def _solve_packets(scenario: Scenario, horizon: int | None, seed: int) -> Programme:
    bellman = packets.Bellman(scenario, horizon, seed)
    plan = bellman.long_run() if horizon is None else bellman.episode(horizon)
    errors = plan.spread, bellman.chances.error
    return Programme(plan.value, *errors, bellman.chain.queues, plan.tables, plan.slots_left)


@cached(Programme)
def _solve(scenario: Scenario, horizon: int | None, seed: int) -> Programme:
    dual = solve_lambda(scenario, seed=seed)
    options = sampled_options(endless(scenario), sample_size(scenario), seed)
    samples = _SAMPLES if horizon else 4 * _SAMPLES  # the long run needs far fewer passes
    if scenario.trace is None:
        options = options.rows(slice(samples))
    else:
        options = options.rows(slice(None, None, math.ceil(len(options.used) / samples)))
    grid = backlog_grid(options, scenario.buffer_limit, horizon)
    replan, lag = _fit_replan(options, grid, horizon)
    plan = _plan(options, dual, grid, horizon, replan)

    def coarse_value(sample: Options) -> float:
        return _plan(sample, dual, grid[::2].copy(), horizon, 2 * replan).value

    grid_error, sample_error = lag + abs(plan.value - coarse_value(options)), 0.0
    if scenario.trace is None:
        parts = [coarse_value(options.rows(slice(part, None, PARTS))) for part in range(PARTS)]
        sample_error = math.hypot(standard_error(np.array(parts)), dual.error)
    return Programme(plan.value, grid_error, sample_error, grid, plan.tables, plan.slots_left)


def _plan(
    sample: Options, dual: LambdaSolution, grid: Array, horizon: int | None, replan: float
) -> Plan:
    if len(grid) == 1:
        plan = Plan(float(sample.direct[:, 0].mean()), np.zeros((1, 1)), np.zeros(1, int))
    elif horizon is None:
        plan = relative_value_iteration(sample, grid, -dual.lam)
    else:
        plan = backward_induction(sample, grid, horizon, replan)
    # The sample errs in the value much as it errs in the dual, which is known more exactly.
    correction = dual.throughput - float(proposition_1(sample, dual.lam).score.mean())
    return plan._replace(value=plan.value + correction)


def _fit_replan(options: Options, grid: Array, horizon: int | None) -> tuple[float, float]:
    """How often to find the policy anew, and what finding it more often could still win."""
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
