"""Dynamic programming over the backlog: the optimum for a finite buffer or a finite episode.

The costly part of a Bellman step is finding the greedy policy on every sampled slot. Following a
known policy is one small matrix product. So both solvers find the greedy policy now and then, and
follow it for many steps in between.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from marc_env.errors import InputError, whole
from marc_env.scenario import Scenario
from marc_env.theory.bellman import greedy_chain
from marc_env.theory.dual import proposition_1
from marc_env.theory.multiplier import endless, sample_size, sampled_options, solve_lambda
from marc_env.theory.options import Options
from marc_env.theory.sampling import PARTS, standard_error

MAX_HORIZON = 10_000_000

_SAMPLES = 2**14
_CELLS = 192
# Backward induction finds the policy anew each time the slots left have grown by this share.
# Where rates hardly vary, the best policy swings from slot to slot and that is too seldom. The
# share is then halved, down to the second value, until it costs less than `_LAG` of the throughput.
_REPLAN, _FINEST_REPLAN = 0.08, 0.01
_LAG = 5e-5
_PROBE_SLOTS = 1024
# A buffer that holds more typical flows than this is as good as endless, to about 1e-6.
_ENDLESS_FLOWS = 2000

Array = NDArray[Any]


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
    """Whether the programme is the true optimum: independent slots, observed exactly."""
    return scenario.independent and not scenario.noisy


def solve_programme(scenario: Scenario, horizon: int | None = None, *, seed: int = 0) -> Programme:
    """Backward induction over `horizon` slots, or relative value iteration. Results are cached.

    Slots are taken as independent, at the rates an agent can expect; see `is_exact`.
    """
    if horizon is not None:
        horizon = whole("horizon", horizon, 1, MAX_HORIZON, ", or None for the long run")
    elif scenario.buffer_size is None:
        raise InputError("with no horizon and an endless buffer, the optimum is solve_lambda's")
    return _solve(scenario, horizon, whole("seed", seed, 0))


@functools.lru_cache(maxsize=256)
def _solve(scenario: Scenario, horizon: int | None, seed: int) -> Programme:
    dual = solve_lambda(scenario, seed=seed)
    options = sampled_options(endless(scenario), sample_size(scenario), seed)
    samples = _SAMPLES if horizon else 4 * _SAMPLES  # the long run needs far fewer passes
    if scenario.trace is None:
        options = options.rows(slice(samples))
    else:
        options = options.rows(slice(None, None, math.ceil(len(options.used) / samples)))

    def solve(sample: Options, grid: Array, replan: float) -> tuple[float, Array, Array]:
        if len(grid) == 1:
            solved = float(sample.direct[:, 0].mean()), np.zeros((1, 1)), np.zeros(1, int)
        elif horizon is None:
            solved = _relative_value_iteration(sample, grid, -dual.lam)
        else:
            solved = _backward_induction(sample, grid, horizon, replan)
        # The sample errs in the value much as it errs in the dual, which is known more exactly.
        correction = dual.throughput - float(proposition_1(sample, dual.lam).score.mean())
        return solved[0] + correction, *solved[1:]

    grid = _grid(options, scenario.buffer_limit, horizon)
    replan, lag = _REPLAN, 0.0
    if horizon is not None and len(grid) > 1:
        replan, lag = _fit_replan(options, grid, horizon)
    value, tables, slots_left = solve(options, grid, replan)
    grid_error = lag + abs(value - solve(options, grid[::2].copy(), 2 * replan)[0])
    sample_error = 0.0
    if scenario.trace is None:
        parts = [options.rows(slice(part, None, PARTS)) for part in range(PARTS)]
        spread = [solve(part, grid[::2].copy(), 2 * _REPLAN)[0] for part in parts]
        sample_error = math.hypot(standard_error(np.array(spread)), dual.error)
    return Programme(value, grid_error, sample_error, grid, tables, slots_left)


def _fit_replan(options: Options, grid: Array, horizon: int) -> tuple[float, float]:
    """How often to find the policy anew, and what finding it more often could still win."""
    if horizon * _REPLAN <= 2:  # it is found anew in every slot
        return _REPLAN, 0.0
    probe = options.rows(slice(_PROBE_SLOTS))
    finest = _backward_induction(probe, grid, horizon, _FINEST_REPLAN)[0]
    replan = _REPLAN
    while replan > _FINEST_REPLAN:
        lag = abs(finest - _backward_induction(probe, grid, horizon, replan)[0])
        if lag <= _LAG * finest:
            return replan, lag
        replan /= 2
    # The loss is about proportional to the share, so what the last halving won is still left.
    return replan, lag


def _grid(options: Options, size: float, horizon: int | None) -> Array:
    """Backlogs spaced by the scenario's own flows: finely near empty and full, wider between."""
    flow = options.flow
    stored, forwarded = flow[flow > 0], -flow[flow < 0]
    if not (stored.size and forwarded.size):
        return np.zeros(1)
    small, large = sorted([stored.mean(), forwarded.mean()])
    reach = _ENDLESS_FLOWS * large
    if horizon is not None:
        reach = min(reach, 8 * large * math.sqrt(horizon) + stored.max())
    scale = 2 * max(small, large / 100)
    if size < 1e-9 * small:
        return np.zeros(1)

    def spaced(end: float, cells: int) -> Array:
        return scale * np.expm1(np.linspace(0, math.log1p(end / scale), cells + 1))

    if size > reach:
        return spaced(reach, _CELLS)
    half = spaced(size / 2, _CELLS // 2 if size > 10 * scale else _CELLS // 4)
    return np.concatenate([half, size - half[-2::-1]])


def _follow(reward: Array, moves: Array, values: Array, steps: int) -> Array:
    """V after `steps` more slots of one policy, by repeated squaring where that is cheaper."""
    while steps > 64:
        if steps % 2:
            values = reward + moves @ values
        reward, moves, steps = reward + moves @ reward, moves @ moves, steps // 2
        moves[moves < 1e-100] = 0  # subnormal numbers are very slow
    for _ in range(steps):
        values = reward + moves @ values
    return values


def _backward_induction(
    options: Options, grid: Array, horizon: int, replan: float
) -> tuple[float, Array, Array]:
    values, left = np.zeros(len(grid)), 0
    tables, slots_left = [], []
    while left < horizon:
        tables.append(values - values[0])
        slots_left.append(left)
        steps = min(max(1, int(replan * left)), horizon - left)
        if left and np.abs(tables[-1] - tables[-2]).max() < 1e-6 * grid[1]:
            steps = horizon - left  # the end is too far off to matter any more
        values = _follow(*greedy_chain(options, grid, tables[-1]), values, steps)
        left += steps
    return float(values[0]) / horizon, np.array(tables), np.array(slots_left)


def _relative_value_iteration(
    options: Options, grid: Array, worth: float
) -> tuple[float, Array, Array]:
    """Stops when one step raises V equally everywhere: the optimum lies within that spread."""
    values = worth * grid
    for round_ in range(200):
        reward, moves = greedy_chain(options, grid, values)
        rise = reward + moves @ values - values
        if np.ptp(rise) <= 1e-6 * rise.max():
            break
        values = _follow(reward - rise.mean(), moves, values, 2 ** min(2 + round_, 26))
        # A bit is worth between 0 and 1. A poor policy, followed for long, can suggest otherwise.
        values = np.concatenate([[0], np.cumsum(np.diff(values).clip(0, np.diff(grid)))])
    gain = (_follow(reward, moves, np.zeros(len(grid)), 2**30) / 2**30)[0]
    return float(gain), values[None], np.zeros(1, int)
