"""One Bellman step on a grid of backlogs, and the options' scores at any backlog.

V(Q) is the worth of ending a slot with the backlog Q. It is linear between the grid's points and
flat beyond the last. An option scores its delivered bits plus V of the backlog that it leaves.
"""

from typing import Any, NamedTuple

import numpy as np

from marc_env.rules.slot import settle
from marc_env.support import Array
from marc_env.support.jit import kernel, shared
from marc_env.theory.options import Options


class _Lines(NamedTuple):
    """V at the grid's points, and as a line in each interval between two of them."""

    values: Array
    intercept: Array
    slope: Array


class _Best(NamedTuple):
    """From each backlog of the grid: the best score so far, its option, and where that ends."""

    score: Array
    option: Array
    interval: Array


def greedy_chain(options: Options, grid: Array, values: Array) -> tuple[Array, Array]:
    """The mean reward (grid,) and transition matrix (grid, grid) of the policy greedy in V."""
    points = len(grid)
    reward, moves = np.zeros(points), np.zeros((points, points))
    slope = np.diff(values) / np.diff(grid)
    lines = _Lines(values, values[:-1] - slope * grid[:-1], slope)
    best = _Best(np.empty(points), np.empty(points, np.uint32), np.empty(points, np.uint32))
    _sweep(options, grid, 1 / np.diff(grid), lines, best, reward, moves)
    return reward / len(options.used), moves / len(options.used)


def backup(options: Options, grid: Array, guide: Array, values: Array | None = None) -> Array:
    """Each slot's score from each backlog, (slots, grid), where slot n has its own V, `guide[n]`.

    With `values`, the option is still chosen by `guide`, but scored by them.
    """
    scores, best = np.empty(guide.shape), np.empty(len(grid))
    _backup(options, grid, 1 / np.diff(grid), guide, values, best, scores)
    return scores


def option_scores(
    options: Options, backlog: Array, size: float, grid: Array, tables: Array, table_of: Array
) -> Array:
    """Score the options of each slot n at its backlog, with V = `tables[table_of[n]]`.

    The result is (slots, options), with −inf in the columns that are not used.
    """
    scores = np.full(options.action.shape, -np.inf)
    _score(tuple(options), backlog.astype(np.float64), size, grid, tables, table_of, scores)
    return scores


@shared
def _worth(backlog: float, grid: Array, values: Array) -> float:
    if backlog >= grid[-1]:
        return values[-1]
    low, high = 0, len(grid) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if grid[middle] <= backlog else (low, middle)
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
    direct, flow, _, used = options
    for n in range(len(used)):
        for k in range(used[n]):
            after, _, forwarded = settle(min(backlog[n], size), flow[n, k], size)
            scores[n, k] = direct[n, k] + forwarded + _worth(after, grid, tables[table_of[n]])


@kernel
def _sweep(
    options: Options,
    grid: Array,
    per_bit: Array,
    lines: _Lines,
    best: _Best,
    reward: Array,
    moves: Array,
) -> None:
    """Sum the greedy rewards and moves over the slots. `per_bit` is 1 / each interval's width."""
    direct, flow, used = options.direct, options.flow, options.used
    points, size, upper = len(grid), grid[-1], grid[1:]
    for n in range(len(used)):
        for g in range(points):
            best.score[g] = direct[n, 0] + lines.values[g]
            best.option[g], best.interval[g] = 0, min(g, points - 2)
        for k in range(1, used[n]):
            rate, offered = direct[n, k], flow[n, k]
            # The backlog after the slot rises with g, so its interval is found by walking. An
            # unsigned index spares Numba the test for one that counts from the end.
            low = np.uint64(0)
            for g in range(points):
                after, _, forwarded = settle(grid[g], offered, size)
                while upper[low] < after:
                    low += np.uint64(1)
                score = rate + forwarded + lines.intercept[low] + lines.slope[low] * after
                if score > best.score[g]:
                    best.score[g], best.option[g], best.interval[g] = score, k, low
        for g in range(points):
            k, at = best.option[g], best.interval[g]
            after, _, forwarded = settle(grid[g], flow[n, k], size)
            share = (after - grid[at]) * per_bit[at]
            reward[g] += direct[n, k] + forwarded
            moves[g, at] += 1.0 - share
            moves[g, at + 1] += share


@kernel
def _backup(
    options: Options,
    grid: Array,
    per_bit: Array,
    guide: Array,
    values: Array | None,
    best: Array,
    scores: Array,
) -> None:
    direct, flow, used, points = options.direct, options.flow, options.used, len(grid)
    for n in range(len(used)):
        chosen_by, score = guide[n], scores[n]
        scored_by = chosen_by if values is None else values[n]
        for g in range(points):
            best[g], score[g] = direct[n, 0] + chosen_by[g], direct[n, 0] + scored_by[g]
        for k in range(1, used[n] if points > 1 else 0):
            low = 0  # as in `_sweep`
            for g in range(points):
                after, _, forwarded = settle(grid[g], flow[n, k], grid[-1])
                while grid[low + 1] < after:
                    low += 1
                share, paid = (after - grid[low]) * per_bit[low], direct[n, k] + forwarded
                rating = paid + chosen_by[low] + share * (chosen_by[low + 1] - chosen_by[low])
                if values is None:
                    score[g] = max(score[g], rating)
                elif rating > best[g]:
                    best[g] = rating
                    score[g] = paid + scored_by[low] + share * (scored_by[low + 1] - scored_by[low])
