"""A grid over several relays' queues, and the interpolation of the value function V on it.

The grid is a product of axes, and its states are numbered with the first axis as the slowest digit.
Each relay has its own *levels*: amounts of bits, of which the first is 0.

- Without a deadline there is an axis for each relay, and its points are that relay's levels.
- With a deadline D there is an axis for each of the D − 1 deadline buckets, the oldest first. At
  most one relay stores in a slot, so a bucket's bits are all in one relay. Point 0 is an empty
  bucket, and the others are each relay's levels above 0.

V is linear along each axis between two points, and flat beyond a relay's highest level.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from marc_env.rules.queues import memory_for
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.support.jit import kernel, shared
from marc_env.theory.optimum.relay_moves import move_queues
from marc_env.theory.options import Options

_LEVEL_SLOTS = 2**15  # of a sample, from whose flows the levels are chosen


class StateGrid(NamedTuple):
    """A scenario's discretisation of the relays' queues.

    Attributes:
        relays: the numbers of the relays that it covers. The others can deliver nothing.
        levels: the backlogs at the grid's points, in bits, (those relays, levels).
        axes: how many axes there are.
        points: how many points each axis has.
        has_deadline: whether there is an axis for each age of queued bits, not for each relay.
    """

    relays: Array
    levels: Array
    axes: int
    points: int
    has_deadline: bool

    @classmethod
    def of(cls, scenario: Scenario, levels: Array) -> "StateGrid":
        """Build the grid of queue states from the backlog `levels` of the relays that matter."""
        axes, points = grid_shape(scenario, levels.shape[1] - 1)
        return cls(
            useful_relays(scenario), levels.copy(), axes, points, scenario.deadline is not None
        )

    @property
    def states(self) -> int:
        """How many states the grid has."""
        return self.points**self.axes

    def backlogs(self) -> Array:
        """Return all the bits that the relays hold in each state, (states,)."""
        of_bucket = np.append(0.0, self.levels[:, 1:])
        total = np.zeros(1)
        for axis in range(self.axes):
            total = np.add.outer(total, of_bucket if self.has_deadline else self.levels[axis])
        return total.ravel()


def useful_relays(scenario: Scenario) -> Array:
    """Return the numbers of the relays through which a bit can reach the base station.

    With a delay cost, a relay that can only store counts too, since its bits have a cost.
    """
    if scenario.deadline == 1 or scenario.buffer_size == 0:
        return np.arange(0)
    if not scenario.built_in_fading:  # a user's channel need not follow the mean SNRs
        return np.arange(scenario.relays)
    to_relay, _, backhaul = scenario.layout.split(scenario.mean_snr)
    matters = (backhaul > 0) | (scenario.delay_price > 0)
    return np.flatnonzero(to_relay.any(axis=1) & matters)


def grid_shape(scenario: Scenario, intervals: int) -> tuple[int, int]:
    """Return the queue grid's axis count and points per axis, for `intervals` non-zero levels."""
    relays = len(useful_relays(scenario))
    if relays == 0:
        return 0, 1
    if scenario.deadline is None:
        return relays, 1 + intervals
    return scenario.deadline - 1, 1 + relays * intervals


def choose_levels(
    scenario: Scenario, sample: Options, intervals: int, horizon: int | None
) -> Array:
    """Choose each relay's backlog grid, (relays, 1 + intervals), to suit its sampled rates."""
    sample = sample.rows(slice(_LEVEL_SLOTS))
    relay_of = scenario.actions.relays[sample.action]
    rows = []
    for relay in useful_relays(scenario):
        flows = sample.flow[relay_of == relay]
        stored = flows[flows > 0]
        forwarded = -flows[flows < 0]
        if scenario.delay_price and not forwarded.size:
            forwarded = stored
        if not (stored.size and forwarded.size):  # it hardly matters, so any levels serve
            stored = forwarded = np.ones(1)
        if scenario.deadline is None and scenario.delay_price:
            rows.append(_short_backlog_levels(scenario, stored, forwarded, intervals, horizon))
        elif scenario.deadline is None:
            rows.append(
                _backlog_levels(stored, forwarded, scenario.buffer_limit, intervals, horizon)
            )
        else:
            rows.append(_bucket_levels(stored, scenario.buffer_limit, intervals))
    return np.reshape(rows, (-1, 1 + intervals))


def _backlog_levels(
    stored: Array, forwarded: Array, size: float, intervals: int, horizon: int | None
) -> Array:
    """Return a buffer's grid levels: close near empty and near full, and wider between."""
    scale = 2 * max(stored.mean(), forwarded.mean())
    if horizon is not None:
        reach = min(8 * scale * math.sqrt(horizon), horizon * stored.max())
        if size > reach:  # the buffer does not fill in an episode
            return _widening(reach, scale, np.linspace(0, 1, 1 + intervals))
    position = np.linspace(0, 2, 1 + intervals)
    from_an_end = _widening(size / 2, scale, np.minimum(position, 2 - position))
    return np.where(position <= 1, from_an_end, size - from_an_end)


def _short_backlog_levels(
    scenario: Scenario, stored: Array, forwarded: Array, intervals: int, horizon: int | None
) -> Array:
    """Return the backlogs at which to discretise a relay's buffer, when delay has a cost.

    A good policy keeps the backlog short, and the levels are close there. They go on to all that an
    agent can store, which has a cost.
    """
    size = scenario.buffer_limit
    short = forwarded.mean() / math.sqrt(scenario.delay_price)
    if size <= short:
        return _backlog_levels(stored, forwarded, size, intervals, horizon=None)
    end = min(size, (horizon or math.inf) * stored.max())
    return _widening(end, min(stored.mean(), short), np.linspace(0, 1, 1 + intervals))


def _bucket_levels(stored: Array, size: float, intervals: int) -> Array:
    """Return the grid levels for the queued bits of one age, which one slot has stored.

    They are nearly even, because a good policy mostly stores the larger flows. The last one is
    stretched to the very largest.
    """
    highest = min(stored.max(), size)
    nearly_all = min(np.quantile(stored, 0.999), highest)
    levels = _widening(nearly_all, 3 * stored.mean(), np.linspace(0, 1, 1 + intervals))
    levels[-1] = highest
    return levels


def _widening(end: float, scale: float, positions: Array) -> Array:
    """Map positions from 0 to 1 to amounts from 0 to `end`, with steps that grow beyond `scale`."""
    return scale * np.expm1(positions * math.log1p(end / scale))


def values_at(grid: StateGrid, queues: Array, tables: Array, table_of: Array) -> Array:
    """Interpolate the values `tables[table_of]` at each of `queues` (rows, relays, buckets)."""
    values = np.empty(len(queues))
    queues = np.ascontiguousarray(queues, np.float64)
    _values_at(tuple(grid), queues, tables, table_of, _corners_for(grid), values)
    return values


def option_scores(
    scenario: Scenario,
    grid: StateGrid,
    options: Options,
    queues: Array,
    tables: Array,
    table_of: Array,
) -> Array:
    """Score each candidate action by its delivered bits plus the value of the queues it leaves.

    Args:
        scenario: what is solved.
        grid: its grid.
        options: the candidate actions of some slots.
        queues: what the relays hold before each of them, (slots, relays, buckets).
        tables: V on the grid, (tables, states).
        table_of: the row of `tables` that each slot uses.

    Returns:
        The scores (slots, options), with −inf in the columns that are not used.
    """
    scores = np.full(options.action.shape, -np.inf)
    queues = np.ascontiguousarray(queues, np.float64)
    rule = scenario.actions.relays, scenario.buffer_limit
    space = _corners_for(grid), np.empty(queues.shape[1:]), memory_for(0, queues.shape[2], 1, float)
    _score(tuple(grid), rule, tuple(options), queues, tables, table_of, space, scores)
    return scores


def _corners_for(grid: StateGrid) -> tuple[Array, Array]:
    """Allocate scratch arrays for the corner states and weights of multilinear interpolation."""
    return np.empty(2**grid.axes, np.int64), np.empty(2**grid.axes)


@shared
def _locate(grid: StateGrid, queues: Array, axis: int) -> tuple[int, int, float]:
    """Return the two points of an axis that the queues lie between, and the upper one's weight."""
    row = axis
    bucket = 0
    if grid.has_deadline:
        row = 0
        bucket = axis
        for other in range(1, len(grid.relays)):
            if queues[grid.relays[other], bucket] > queues[grid.relays[row], bucket]:
                row = other
    bits = queues[grid.relays[row], bucket]
    levels = grid.levels[row]
    intervals = len(levels) - 1
    below = 0
    while below < intervals - 1 and levels[below + 1] <= bits:
        below += 1
    share = min((bits - levels[below]) / (levels[below + 1] - levels[below]), 1.0)
    if not grid.has_deadline:
        return below, below + 1, share
    above = row * intervals + below + 1
    return (above - 1 if below else 0), above, share


@shared
def _interpolate(grid: StateGrid, queues: Array, values: Array, corners: Any) -> float:
    """Return the value of the `queues` by multilinear interpolation on the state grid."""
    states, weights = corners
    states[0] = 0
    weights[0] = 1.0
    count = 1
    for axis in range(grid.axes):
        below, above, share = _locate(grid, queues, axis)
        for corner in range(count):
            states[corner] = states[corner] * grid.points + below
        if share > 0:
            for corner in range(count):
                states[count + corner] = states[corner] + above - below
                weights[count + corner] = weights[corner] * share
                weights[corner] *= 1 - share
            count *= 2
    value = 0.0
    for corner in range(count):
        value += weights[corner] * values[states[corner]]
    return value


@shared
def _moves_nothing(buffer: Array, flow: float) -> bool:
    """Tell whether a relay's buffer stays unchanged: `flow` is 0, or forwards from an empty one."""
    backlog = 0.0
    for bucket in range(len(buffer)):
        backlog += buffer[bucket]
    return flow == 0 or (flow < 0 and backlog == 0)


@kernel
def _values_at(
    grid: Any, queues: Array, tables: Array, table_of: Array, corners: Any, values: Array
) -> None:
    """Fill `values` with the interpolated value of each row of `queues`."""
    for row in range(len(queues)):
        values[row] = _interpolate(StateGrid(*grid), queues[row], tables[table_of[row]], corners)


@kernel
def _score(
    grid: Any,
    rule: Any,
    options: Any,
    queues: Array,
    tables: Array,
    table_of: Array,
    space: Any,
    scores: Array,
) -> None:
    """Fill `scores` with each candidate action's bits plus the value of the queues it leaves."""
    states = StateGrid(*grid)
    relay_of, size = rule
    direct, flow, action, used = options
    corners, after, memory = space
    for slot in range(len(used)):
        idle_value = np.nan  # V after any option that moves no bits, once one has been met
        for option in range(used[slot]):
            relay = relay_of[action[slot, option]]
            is_idle = _moves_nothing(queues[slot, relay], flow[slot, option])
            if is_idle and not np.isnan(idle_value):
                scores[slot, option] = direct[slot, option] + idle_value
                continue
            for other in range(after.shape[0]):
                for bucket in range(after.shape[1]):
                    after[other, bucket] = queues[slot, other, bucket]
            forwarded = move_queues(
                after, relay, flow[slot, option], size, states.has_deadline, memory
            )
            value = _interpolate(states, after, tables[table_of[slot]], corners)
            scores[slot, option] = direct[slot, option] + forwarded + value
            if is_idle:
                idle_value = value
