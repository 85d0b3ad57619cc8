"""One Bellman step on a grid of backlogs, and the candidate actions' scores at any backlog.

The value function V(Q) is the bits that the later slots deliver if this slot ends with the backlog
Q. It is stored at the grid's points, linear between them and flat beyond the last. A candidate
action (`Options`) scores its delivered bits plus V of the backlog that it leaves. The greedy policy
takes the one with the highest score.

In the kernels, n numbers the slots, k a slot's candidate actions, and `point` the grid's backlogs.
"""

from typing import Any, NamedTuple

import numpy as np

from marc_env.rules.slot import settle
from marc_env.support import Array
from marc_env.support.jit import kernel, shared
from marc_env.theory.options import Options


class _Lines(NamedTuple):
    """The value function V at the grid's points, and as intercept + slope·Q between two of them."""

    values: Array
    intercept: Array
    slope: Array


class _Best(NamedTuple):
    """Scratch space for one slot's best action so far, from each backlog of the grid.

    It holds the action's score, its index among the candidates, and the grid's interval in which it
    leaves the backlog.
    """

    score: Array
    option: Array
    interval: Array


def greedy_chain(options: Options, grid: Array, values: Array) -> tuple[Array, Array]:
    """Return the Markov chain of the backlog under the policy that is greedy in V = `values`.

    One Bellman step is then `reward + transitions @ values`. A backlog that ends between two
    points of the grid is shared between them, as linear interpolation would.

    Returns:
        The reward (points,) and the transition matrix (points, points), as means over the slots.
    """
    points = len(grid)
    slots = len(options.used)
    reward = np.zeros(points)
    transitions = np.zeros((points, points))
    slope = np.diff(values) / np.diff(grid)
    lines = _Lines(values, values[:-1] - slope * grid[:-1], slope)
    best = _Best(np.empty(points), np.empty(points, np.uint32), np.empty(points, np.uint32))
    _sweep(options, grid, 1 / np.diff(grid), lines, best, reward, transitions)
    return reward / slots, transitions / slots


def backup(options: Options, grid: Array, guide: Array, values: Array | None = None) -> Array:
    """Return the best action value for each slot and backlog: a Bellman backup, not averaged.

    Args:
        options: the slots' candidate actions.
        grid: the backlogs, (points,).
        guide: each slot's own value function, (slots, points), by which its action is chosen.
        values: value functions of that shape that score the chosen action; by default `guide`.

    Returns:
        The bits delivered plus the value of the backlog left, (slots, points).
    """
    scores = np.empty(guide.shape)
    best_rating = np.empty(len(grid))
    _backup(options, grid, 1 / np.diff(grid), guide, values, best_rating, scores)
    return scores


def option_scores(
    options: Options, backlog: Array, size: float, grid: Array, tables: Array, table_of: Array
) -> Array:
    """Score each candidate action by its delivered bits plus the value of the backlog left.

    Slot n starts with `backlog[n]` bits in a buffer of `size`, and its V on the `grid` is
    `tables[table_of[n]]`. The result is (slots, options), with −inf in the unused columns.
    """
    scores = np.full(options.action.shape, -np.inf)
    _score(tuple(options), backlog.astype(np.float64), size, grid, tables, table_of, scores)
    return scores


@shared
def _value_at(backlog: float, grid: Array, values: Array) -> float:
    """Interpolate the value function linearly at a backlog. It is flat beyond the grid's end."""
    if backlog >= grid[-1]:
        return values[-1]
    low = 0
    high = len(grid) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if grid[middle] <= backlog:
            low = middle
        else:
            high = middle
    share = (backlog - grid[low]) / (grid[high] - grid[low])
    return values[low] + share * (values[high] - values[low])


@kernel
def _score(
    options: Any,
    backlog: Array,
    size: float,
    grid: Array,
    tables: Array,
    table_of: Array,
    scores: Array,
) -> None:
    """Fill `scores` with each candidate action's bits plus the value of the backlog left."""
    direct, flow, _, used = options
    for n in range(len(used)):
        for k in range(used[n]):
            after, _, forwarded = settle(min(backlog[n], size), flow[n, k], size)
            scores[n, k] = direct[n, k] + forwarded + _value_at(after, grid, tables[table_of[n]])


@kernel
def _sweep(
    options: Options,
    grid: Array,
    inverse_width: Array,
    lines: _Lines,
    best: _Best,
    reward: Array,
    transitions: Array,
) -> None:
    """Add each slot's greedy reward to `reward`, and its change of backlog to `transitions`.

    `inverse_width` is 1 / the width of each interval of the grid.
    """
    direct = options.direct
    flow = options.flow
    used = options.used
    points = len(grid)
    size = grid[-1]
    upper = grid[1:]
    for n in range(len(used)):
        # Start with option 0, the best A1, which leaves the backlog as it is.
        for point in range(points):
            best.score[point] = direct[n, 0] + lines.values[point]
            best.option[point] = 0
            best.interval[point] = min(point, points - 2)
        for k in range(1, used[n]):
            rate = direct[n, k]
            offered = flow[n, k]
            # The backlog after the slot rises with the one before, so its interval is found by
            # walking. An unsigned index spares Numba the test for one that counts from the end.
            low = np.uint64(0)
            for point in range(points):
                after, _, forwarded = settle(grid[point], offered, size)
                while upper[low] < after:
                    low += np.uint64(1)
                score = rate + forwarded + lines.intercept[low] + lines.slope[low] * after
                if score > best.score[point]:
                    best.score[point] = score
                    best.option[point] = k
                    best.interval[point] = low
        # Record what the best option does from each backlog.
        for point in range(points):
            k = best.option[point]
            interval = best.interval[point]
            after, _, forwarded = settle(grid[point], flow[n, k], size)
            share = (after - grid[interval]) * inverse_width[interval]
            reward[point] += direct[n, k] + forwarded
            transitions[point, interval] += 1.0 - share
            transitions[point, interval + 1] += share


@kernel
def _backup(
    options: Options,
    grid: Array,
    inverse_width: Array,
    guide: Array,
    values: Array | None,
    best_rating: Array,
    scores: Array,
) -> None:
    """Fill `scores` (slots, points) with a Bellman backup for each slot and grid backlog.

    The action is greedy in the value function `guide`, and is evaluated by `values` if given.
    `best_rating` (points,) is scratch space.
    """
    direct = options.direct
    flow = options.flow
    used = options.used
    points = len(grid)
    for n in range(len(used)):
        chosen_by = guide[n]
        scored_by = chosen_by if values is None else values[n]
        score = scores[n]
        for point in range(points):
            best_rating[point] = direct[n, 0] + chosen_by[point]
            score[point] = direct[n, 0] + scored_by[point]
        if points == 1:  # nothing can be stored, so the best A1 stands
            continue
        for k in range(1, used[n]):
            low = 0  # the interval of the backlog after the slot, found by walking as in `_sweep`
            for point in range(points):
                after, _, forwarded = settle(grid[point], flow[n, k], grid[-1])
                while grid[low + 1] < after:
                    low += 1
                share = (after - grid[low]) * inverse_width[low]
                bits = direct[n, k] + forwarded
                rating = bits + chosen_by[low] + share * (chosen_by[low + 1] - chosen_by[low])
                if values is None:
                    score[point] = max(score[point], rating)
                elif rating > best_rating[point]:
                    best_rating[point] = rating
                    rise = scored_by[low + 1] - scored_by[low]
                    score[point] = bits + scored_by[low] + share * rise
