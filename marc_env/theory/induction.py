"""Backward induction and relative value iteration on a grid of backlogs.

The costly part of a Bellman step is finding the greedy policy on every sampled slot. Following a
known policy is one small matrix product. So both find the greedy policy now and then, and follow
it for many steps in between.
"""

import math
from typing import NamedTuple

import numpy as np

from marc_env.support import Array
from marc_env.theory.bellman import greedy_chain
from marc_env.theory.options import Options

_CELLS = 192
# A buffer that holds more typical flows than this is as good as endless, to about 1e-6.
_ENDLESS_FLOWS = 2000


class Plan(NamedTuple):
    """Bits per slot, and V less its value at empty queues, on a grid or on a chain's states."""

    value: float  # of an episode from empty queues, or in the long run
    tables: Array  # (tables, points)
    slots_left: Array  # table i serves from so many slots left, and the last one for all more
    spread: float = 0.0  # of a chain's long run: the width of the range that holds the optimum


def backlog_grid(options: Options, size: float, horizon: int | None) -> Array:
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


def backward_induction(options: Options, grid: Array, horizon: int, replan: float) -> Plan:
    """The policy is found anew each time the slots left have grown by the share `replan`."""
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
    return Plan(float(values[0]) / horizon, np.array(tables), np.array(slots_left))


def relative_value_iteration(options: Options, grid: Array, worth: float) -> Plan:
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
    return Plan(float(gain), values[None], np.zeros(1, int))
