"""Backward induction and relative value iteration on a grid of backlogs.

Both compute the value function V(Q): the bits that the later slots deliver if this slot ends with
the backlog Q. They repeat the Bellman step V ← reward + transitions @ V of the greedy policy.

A delay price is charged for the backlog that a slot leaves. So it is taken off V at the start, and
again after each step. The candidate actions that these methods get are net of energy cost.

The costly part of a step is finding that policy on every sampled slot. Following a known policy is
one small matrix product. So both methods find the greedy policy now and then, and follow it for
many steps in between.

On a nearly constant channel, storing and forwarding alternate, and V is periodic in the slots left.
A policy that is greedy in one phase of V may then wait for ever. So a policy that is to serve many
slots of such a channel comes from damped steps, which remove the period (the aperiodicity
transformation).
"""

import math
from typing import NamedTuple

import numpy as np

from marc_env.rules.objective import Objective
from marc_env.support import Array
from marc_env.theory.optimum.bellman import greedy_chain
from marc_env.theory.options import Options

_CELLS = 192  # the intervals of the grid
# A buffer that holds more typical flows than this is as good as unlimited, to about 1e-6.
_ENDLESS_FLOWS = 2000
_TAIL_GROWTH = 1.25  # the most that a backlog in the grid's tail exceeds the one before it by
_PRICED_TAIL_GROWTH = 1.015  # the same with a delay price, within so many intervals
_PRICED_TAIL_CELLS = 400
_TAIL_SHARE = 16  # one in so many sampled slots serves that tail
_FEWEST_TAIL_SLOTS = 256
_SETTLED = 1e-6  # of the throughput: by so little the rise of V then differs among the backlogs


class Plan(NamedTuple):
    """The result of value iteration: the throughput in bits per slot, and the value function V.

    V is given less its value at empty queues, on a grid of backlogs or on a finite set of queue
    states.
    """

    value: float  # of an episode from empty queues, or in the long run
    tables: Array  # (tables, points)
    slots_left: Array  # `tables[i]` applies from so many slots left, and the last for all more
    spread: float = 0.0  # how far the iteration had yet to converge, in bits per slot
    staleness: float = 0.0  # the error, in bits per slot, of using one V for several slots
    totals: Array | None = None  # as `Programme.totals`


class Pricing(NamedTuple):
    """A scenario's delay and energy costs, and the scale of value iteration's tolerances."""

    objective: Objective = Objective()
    scale: float = 0.0  # as `Programme.scale`
    tail_start: float = math.inf  # the backlog at which a `priced_tail` begins

    def magnitude(self, value: float) -> float:
        """Return the scale for relative tolerances: |`value`|, or `scale` if that is larger."""
        return max(abs(value), self.scale)


def spread_of(rise: Array, values: Array) -> float:
    """Return the span (max − min over states) of `rise`, the values' change in one Bellman step.

    A delay cost can make `values` very negative, so their rounding error is taken off the span.
    """
    if values.min() >= 0:
        return float(np.ptp(rise))
    rounding = -16 * np.finfo(values.dtype).eps * values.clip(max=0)
    return max(float((rise - rounding).max() - (rise + rounding).min()), 0.0)


def backlog_grid(
    options: Options, size: float, horizon: int | None, delay_price: float = 0.0
) -> Array:
    """Return the ascending backlogs, in bits, at which the value function is stored.

    They are spaced by the actions' typical flows: finely near an empty and a full buffer, and wider
    between. The grid ends at the buffer's `size`, or sooner if `horizon` slots would hardly fill
    it, or a delay cost keeps the backlog short. It is the single point 0 if nothing can be relayed,
    unless stored bits incur that cost.
    """
    flow = options.flow
    stored = flow[flow > 0]
    forwarded = -flow[flow < 0]
    if delay_price and not forwarded.size:
        forwarded = stored
    if not (stored.size and forwarded.size):
        return np.zeros(1)
    small_flow, large_flow = sorted([stored.mean(), forwarded.mean()])
    if size < 1e-9 * small_flow:
        return np.zeros(1)
    reach = _ENDLESS_FLOWS * large_flow
    if horizon is not None:  # a balanced backlog spreads as a random walk does
        reach = min(reach, 8 * large_flow * math.sqrt(horizon) + stored.max())
    scale = 2 * max(small_flow, large_flow / 100)

    def spaced(end: float, cells: int) -> Array:
        """Return backlogs from 0 to `end`, spaced evenly below `scale` and geometrically above."""
        return scale * np.expm1(np.linspace(0, math.log1p(end / scale), cells + 1))

    if delay_price:
        short = large_flow * (6 + 3 / math.sqrt(delay_price)) + stored.max()
        if short < min(size, reach):
            return spaced(short, _CELLS // 6 * 2)
    if size > reach:
        return spaced(reach, _CELLS)
    cells = _CELLS // 2 if size > 10 * scale else _CELLS // 4
    lower_half = spaced(size / 2, cells)
    upper_half = size - lower_half[-2::-1]
    return np.concatenate([lower_half, upper_half])


def with_tail(grid: Array, options: Options, size: float, horizon: int | None) -> Array:
    """Extend a backlog grid by a few wide intervals, to the largest backlog that can matter.

    The optimal policy never gets there. But the regret of an agent that hoards bits needs the value
    function there, which beyond the grid is taken to be flat.
    """
    if horizon is None or len(grid) == 1:
        return grid
    # A larger backlog cannot be both stored and forwarded in one episode.
    flow = options.flow
    end = min(size, horizon * max(flow[flow > 0].mean(), -flow[flow < 0].mean()))
    if end <= _TAIL_GROWTH * grid[-1]:
        return grid
    pairs = math.ceil(math.log(end / grid[-1], _TAIL_GROWTH) / 2)  # a grid half as fine ends alike
    return np.concatenate([grid, np.geomspace(grid[-1], end, 1 + 2 * pairs)[1:]])


def priced_tail(grid: Array, options: Options, size: float, horizon: int | None) -> Array:
    """Return extra grid backlogs, up to the most an agent can store, for use with a delay cost.

    The value function falls quadratically there, so wide intervals would bias the regret.
    """
    end = min(size, (horizon or _ENDLESS_FLOWS) * options.flow.max())
    if len(grid) == 1 or end <= 1.001 * grid[-1]:
        return np.empty(0)
    cells = min(math.log(end / grid[-1], _PRICED_TAIL_GROWTH), _PRICED_TAIL_CELLS)
    return np.geomspace(grid[-1], end, 1 + 2 * math.ceil(cells / 2))[1:]


def _priced_chain(
    options: Options, grid: Array, pricing: Pricing, values: Array
) -> tuple[Array, Array]:
    """Return the greedy policy's rewards, net of delay cost, and its backlog transition matrix.

    The optimal policy avoids the largest backlogs, so those use only part of the channel sample.
    """
    near = int(np.searchsorted(grid, pricing.tail_start, "right"))
    if near == len(grid):
        reward, transitions = greedy_chain(options, grid, values)
    else:
        few = max(len(options.used) // _TAIL_SHARE, _FEWEST_TAIL_SLOTS)
        reward, transitions = greedy_chain(options.rows(slice(few)), grid, values)
        near_reward, near_transitions = greedy_chain(options, grid[:near], values[:near])
        rows = np.flatnonzero(grid + options.flow.max() <= grid[near - 1])  # they stay near
        reward[rows] = near_reward[rows]
        transitions[rows, :near] = near_transitions[rows]
    return reward - pricing.objective.holding_cost(grid), transitions


def _follow(reward: Array, transitions: Array, values: Array, steps: int) -> Array:
    """Return the value function after `steps` more Bellman steps of one fixed policy.

    Many steps are taken by repeated squaring, which merges two slots into one.
    """
    while steps > 64:
        if steps % 2:
            values = reward + transitions @ values
        reward = reward + transitions @ reward
        transitions = transitions @ transitions
        transitions[transitions < 1e-100] = 0  # subnormal numbers are very slow
        steps //= 2
    for _ in range(steps):
        values = reward + transitions @ values
    return values


def _follow_damped(reward: Array, transitions: Array, values: Array, steps: int) -> Array:
    """Evaluate a fixed policy for `steps` slots, in half-weight steps that remove periodicity."""
    lazy = (transitions + np.eye(len(values))) / 2
    return _follow(reward / 2, lazy, values, 2 * steps)


def backward_induction(
    options: Options, grid: Array, pricing: Pricing, horizon: int, replan: float, exact_slots: int
) -> Plan:
    """Solve an episode of `horizon` slots backward from its end, where the value function is 0.

    Args:
        options: the candidate actions of the sampled slots.
        grid: the backlogs.
        pricing: the delay and energy costs.
        horizon: the slots of the episode.
        replan: the greedy policy is found anew each time the slots left have grown by this
            fraction.
        exact_slots: for a value function V that may be periodic: so many last slots each get their
            own policy. `replan` then counts from there, and the stored V comes from damped steps.

    Returns:
        The policy's reward per slot from an empty buffer, and V each time that it was found anew.
    """
    values = 0.0 - pricing.objective.holding_cost(grid)  # what the tables are taken from
    delivered = values  # by the policy; it differs from `values` only after damped steps
    left = 0
    tables = []
    slots_left = []
    totals = [0.0]
    gains = []  # what one greedy step adds to V of an empty buffer
    while left < horizon:
        tables.append(values - values[0])
        slots_left.append(left)
        reward, transitions = _priced_chain(options, grid, pricing, tables[-1])
        rise = reward + transitions @ tables[-1] - tables[-1]
        steps = min(max(1, int(replan * (left - exact_slots))), horizon - left)
        if spread_of(rise, tables[-1]) <= _SETTLED * pricing.magnitude(rise[0]):
            steps = horizon - left  # the end is too far off to matter any more
        delivered = _follow(reward, transitions, delivered, steps)
        is_damped = 0 < exact_slots <= left
        values = _follow_damped(reward, transitions, values, steps) if is_damped else delivered
        gains.append(rise[0])
        totals.append(values[0])
        left += steps
    steps_taken = np.diff([*slots_left, horizon])
    return Plan(
        value=float(delivered[0]) / horizon,
        tables=np.array(tables),
        slots_left=np.array(slots_left),
        spread=float(np.ptp(delivered - values)) / horizon,
        staleness=_staleness(steps_taken, np.array(gains), np.diff(totals) / steps_taken),
        totals=np.array([[*slots_left, horizon], totals]),
    )


def _staleness(steps: Array, gains: Array, mean_gains: Array) -> float:
    """Estimate the error, in bits per slot, of reusing each value function for `steps` slots.

    If V changes smoothly, a run of steps gains as much per slot as a greedy step at either end.
    """
    next_gains = np.append(gains[1:], gains[-1])
    mismatch = np.maximum(np.abs(gains - mean_gains), np.abs(next_gains - mean_gains))
    return float(np.average(mismatch * (steps > 1), weights=steps))


def relative_value_iteration(
    options: Options, grid: Array, pricing: Pricing, marginal_value: float
) -> Plan:
    """Return the optimal long-run reward and its value function V.

    V starts as `marginal_value` times the backlog. The iteration stops when one Bellman step raises
    V equally at all backlogs, since the optimum lies between the least and the greatest rise.
    """
    least = -np.inf if pricing.objective.delay_price else 0.0  # of a bit's value
    increments = marginal_value * np.diff(grid)
    for iteration in range(200):
        table = np.concatenate([[0], np.cumsum(increments)])
        reward, transitions = _priced_chain(options, grid, pricing, table)
        rise = reward + transitions @ table - table
        if spread_of(rise, table) <= _SETTLED * pricing.magnitude(rise.max()):
            break
        steps = 2 ** min(2 + iteration, 26)
        values = _follow_damped(reward - rise.mean(), transitions, table, steps)
        # A bit's value is at most 1. A poor policy, followed for long, can suggest otherwise.
        increments = np.diff(values).clip(least, np.diff(grid))
    long_run = 2**30  # slots
    value = float(_follow(reward, transitions, np.zeros(len(grid)), long_run)[0] / long_run)
    return Plan(value, table[None], np.zeros(1, int), spread=abs(float(rise.max()) - value))
