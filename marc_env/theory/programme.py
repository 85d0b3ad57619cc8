"""The optimum for a finite buffer or a finite episode, and how far it can be trusted."""

import math
from dataclasses import dataclass

import numpy as np

from marc_env.errors import InputError, whole
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.theory import coverage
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
        grid: the backlogs, shape (points,).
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


def is_exact(scenario: Scenario) -> bool:
    """Whether the programme is the true optimum: the paper's model, on independent, known slots."""
    covered = not coverage.beyond(scenario, coverage.PAPER)
    return covered and scenario.independent and not scenario.noisy


def solve_programme(scenario: Scenario, horizon: int | None = None, *, seed: int = 0) -> Programme:
    """Backward induction over `horizon` slots, or relative value iteration. Results are cached.

    Slots are taken as independent, at the rates an agent can expect; see `is_exact`.
    """
    coverage.require(scenario, coverage.PAPER, "the dynamic programme", "use the agent 'tuned'")
    if horizon is not None:
        horizon = whole("horizon", horizon, 1, MAX_HORIZON, ", or None for the long run")
    elif scenario.buffer_size is None:
        raise InputError("with no horizon and an endless buffer, the optimum is solve_lambda's")
    return _solve(scenario, horizon, whole("seed", seed, 0))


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
