"""Backward induction and relative value iteration on a grid of backlogs.

Both compute the value function V(Q): the bits that the later slots deliver if this slot ends with
the backlog Q. They repeat the Bellman step V ← reward + transitions @ V of the greedy policy.

The costly part of a step is finding that policy on every sampled slot. Following a known policy is
one small matrix product. So both methods find the greedy policy now and then, and follow it for
many steps in between.
"""

import math
from typing import NamedTuple

import numpy as np

from marc_env.support import Array
from marc_env.theory.optimum.bellman import greedy_chain
from marc_env.theory.options import Options

_CELLS = 192  # the intervals of the grid
# A buffer that holds more typical flows than this is as good as endless, to about 1e-6.
_ENDLESS_FLOWS = 2000
_TAIL_GROWTH = 1.25  # the most that a backlog in the grid's tail exceeds the one before it by


class Plan(NamedTuple):
    """The result of value iteration: the throughput in bits per slot, and the value function V.

    V is given less its value at empty queues, on a grid of backlogs or on the states of a chain.
    """

    value: float  # of an episode from empty queues, or in the long run
    tables: Array  # (tables, points)
    slots_left: Array  # table i serves from so many slots left, and the last one for all more
    spread: float = 0.0  # of a chain's long run: the width of the range that holds the optimum


def backlog_grid(options: Options, size: float, horizon: int | None) -> Array:
    """Return the ascending backlogs, in bits, at which the value function is stored.

    They are spaced by the options' typical flows: finely near an empty and a full buffer, and wider
    between. The grid ends at the buffer's `size`, or sooner if `horizon` slots would hardly fill
    it. It is the single point 0 if nothing can be relayed.
    """
    flow = options.flow
    stored = flow[flow > 0]
    forwarded = -flow[flow < 0]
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

    if size > reach:
        return spaced(reach, _CELLS)
    cells = _CELLS // 2 if size > 10 * scale else _CELLS // 4
    lower_half = spaced(size / 2, cells)
    upper_half = size - lower_half[-2::-1]
    return np.concatenate([lower_half, upper_half])


def with_tail(grid: Array, options: Options, size: float, horizon: int | None) -> Array:
    """Extend a grid of backlogs by a few wide intervals, to all that can matter in an episode.

    The optimal policy never gets there. But the regret of an agent that hoards bits rests on V
    there, and beyond a grid V is taken to be flat.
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


def backward_induction(options: Options, grid: Array, horizon: int, replan: float) -> Plan:
    """Solve an episode of `horizon` slots backward from its end, where the value function is 0.

    The greedy policy is found anew each time the slots left have grown by the share `replan`. The
    plan holds the throughput from an empty buffer, and the value function at each of those times.
    """
    values = np.zeros(len(grid))
    left = 0
    tables = []
    slots_left = []
    while left < horizon:
        tables.append(values - values[0])
        slots_left.append(left)
        steps = min(max(1, int(replan * left)), horizon - left)
        if left and np.abs(tables[-1] - tables[-2]).max() < 1e-6 * grid[1]:
            steps = horizon - left  # the end is too far off to matter any more
        reward, transitions = greedy_chain(options, grid, tables[-1])
        values = _follow(reward, transitions, values, steps)
        left += steps
    return Plan(float(values[0]) / horizon, np.array(tables), np.array(slots_left))


def relative_value_iteration(options: Options, grid: Array, marginal_value: float) -> Plan:
    """Return the optimal long-run throughput and its value function V.

    V starts as `marginal_value` times the backlog. The iteration stops when one Bellman step raises
    V equally at all backlogs, since the optimum lies between the least and the greatest rise.
    """
    values = marginal_value * grid
    for iteration in range(200):
        reward, transitions = greedy_chain(options, grid, values)
        rise = reward + transitions @ values - values
        if np.ptp(rise) <= 1e-6 * rise.max():
            break
        steps = 2 ** min(2 + iteration, 26)
        values = _follow(reward - rise.mean(), transitions, values, steps)
        # A bit's value is between 0 and 1. A poor policy, followed for long, can suggest otherwise.
        increments = np.diff(values).clip(0, np.diff(grid))
        values = np.concatenate([[0], np.cumsum(increments)])
    long_run = 2**30  # slots
    delivered = _follow(reward, transitions, np.zeros(len(grid)), long_run)
    return Plan(float(delivered[0] / long_run), values[None], np.zeros(1, int))
