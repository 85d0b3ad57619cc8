"""The Pareto front of throughput against mean delay, from the optima at several delay prices.

By Little's law, a policy with the throughput T and the mean delay d has the mean backlog d·T. At
the delay price p it earns T − p·d·T, which is at most the optimal reward F(p). So

    T ≤ F(p) / (1 − p·d)    for every p < 1/d

and by Lagrangian duality, a mixture of two policies attains the least of these bounds.

F is solved at a few prices, and each further price goes where F is least certain between those.
With packets it is piecewise linear, and `_by_chords` finds its corners. Otherwise it is smooth in
√p, and `_by_spline` interpolates it.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from marc_env.errors import InputError, whole
from marc_env.scenario import KEYWORDS, Scenario
from marc_env.support import Array
from marc_env.theory import coverage
from marc_env.theory.optimum.programme import (
    MAX_HORIZON,
    Unknown,
    is_endless,
    optimal_value,
)
from marc_env.theory.optimum.solution import Programme

# No bit is worth storing at a price of 1, so F is constant from there.
_FIRST_PRICES = np.array([0, 1 / 50, 1 / 16, 1 / 6, 2 / 6, 3 / 6, 4 / 6, 5 / 6, 1]) ** 2
_SPLINE_PRICES = np.linspace(0, 1, 1001) ** 2
_FEW_STATES = 2000


class _Effort(NamedTuple):
    """When to stop refining the throughput-delay front: a tolerance, and a limit on solves."""

    tolerance: float  # of the highest throughput: the front's error between two prices
    most_prices: int


_USUAL = _Effort(1e-3, 30)
_EXACT = _Effort(1e-6, 200)  # where the solver has no error of its own, and few states


@dataclass(frozen=True, eq=False)
class Front:
    """The Pareto front of throughput against mean delay, from optima at several delay costs.

    Attributes:
        prices: the costs per queued bit and slot, ascending from 0 to 1.
        rewards: the optimal reward per slot at each, solved or interpolated.
        errors: an estimate of the front's numerical error at each cost's optimal policy.
    """

    prices: Array
    rewards: Array
    errors: Array

    @property
    def error(self) -> float:
        """The largest numerical error of `throughput_at`, in bits per slot."""
        return float(self.errors.max())

    def throughput_at(self, delay: ArrayLike) -> Any:
        """Return the best throughput, in bits per slot, at a mean delay of `delay` slots or less.

        Args:
            delay: one mean delay or an array of them, from 0 up. Infinity is no limit.

        Returns:
            A float for one delay, and else an array.
        """
        best = self._limits(delay).min(axis=-1).clip(min=0)
        return best if best.ndim else float(best)

    def error_at(self, delay: float) -> float:
        """Estimate the numerical error of `throughput_at`, which is largest where that is steep.

        Args:
            delay: one mean delay.

        Returns:
            The error in bits per slot.
        """
        return float(self.errors[self._limits(delay).argmin()])

    def _limits(self, delay: ArrayLike) -> Array:
        """Return each delay cost's throughput bound, reward / (1 − cost·delay); (..., costs)."""
        delays = np.asarray(delay)
        if delays.dtype.kind not in "fiu" or not (delays >= 0).all():
            raise InputError(f"a mean delay must be a number of slots from 0 up, not {delay!r}")
        kept = 1 - self.prices * np.nan_to_num(delays)[..., None]  # the reward's share of T
        return np.divide(self.rewards, kept, np.full(kept.shape, np.inf), where=kept > 0)


def solve_front(scenario: Scenario, horizon: int | None = None, *, seed: int = 0) -> Front:
    """Compute the best throughput that any scheduler can have at each mean delay.

    The mean delay is that of all delivered bits, as in an evaluation's `mean_delay`: the expected
    backlog over the expected throughput. The front rests on `solve_programme` at up to 200 delay
    costs, whose results are cached. The scenario's own delay and energy costs play no part.

    Args:
        scenario: one without a deadline, whose optimum is known.
        horizon: the slots of an episode that starts with empty buffers, or None for the long run,
            which needs a finite buffer.
        seed: the seed of the channel sample.

    Returns:
        A `Front`, whose `throughput_at(delay)` is in bits per slot, and whose `error_at(delay)`
            estimates the numerical error of that.

    Raises:
        InputError: if the scenario has a deadline, or its optimum is not known.

    Examples:
        >>> from marc_env import make_scenario, solve_front
        >>> front = solve_front(make_scenario("MaxLink-v0"), horizon=50)
        >>> round(front.throughput_at(3.0), 3), round(front.throughput_at(float("inf")), 3)
        (0.741, 0.879)
    """
    coverage.require(scenario, set(KEYWORDS) - {"placements"}, "solve_front", "no front is known")
    if scenario.deadline is not None:
        raise InputError("the front is not known with a deadline: Little's law needs all bits kept")
    if horizon is not None:
        horizon = whole("horizon", horizon, 1, MAX_HORIZON, ", or None for the long run")
    elif is_endless(scenario):
        raise InputError("with an endless buffer, the front needs a horizon, such as 1000")
    seed = whole("seed", seed, 0)

    def solve(price: float) -> Programme:
        """Solve for the optimal reward when a queued bit costs `price` per slot."""
        priced = scenario.replace(delay_price=price, energy_price=0.0)
        found = optimal_value(priced, horizon, seed)
        if isinstance(found, Unknown):
            raise InputError(f"the front needs the optimum, and is not known with {found.reason}")
        return found

    unpriced = solve(0.0)
    is_exact = unpriced.error <= _EXACT.tolerance * unpriced.value
    effort = _EXACT if is_exact and unpriced.tables.shape[1] <= _FEW_STATES else _USUAL
    interpolate = _by_spline if scenario.rates is None else _by_chords

    solved = {0.0: (unpriced.value, unpriced.error)}
    upcoming = _FIRST_PRICES[1:].tolist()
    while True:
        for price in upcoming:
            programme = solve(price)
            solved[price] = programme.value, programme.error
        prices = np.array(sorted(solved))
        rewards, errors = np.transpose([solved[price] for price in prices])
        front, price = interpolate(prices, rewards)
        is_fine = front.error <= effort.tolerance * unpriced.value
        if is_fine or len(solved) == effort.most_prices or price in solved:
            of_solver = np.interp(front.prices, prices, _in_throughput(errors, prices, rewards))
            return Front(front.prices, front.rewards, front.errors + of_solver)
        upcoming = [price]


def _in_throughput(errors: Array, prices: Array, rewards: Array) -> Array:
    """Convert the optimal reward's error at each delay cost (`prices`) into one of throughput."""
    backlogs = np.append(-np.diff(rewards) / np.diff(prices), 0.0)
    throughputs = rewards + prices * backlogs
    return errors * throughputs / np.maximum(rewards, errors + 1e-300)


def _by_spline(prices: Array, rewards: Array) -> tuple[Front, float]:
    """Return the throughput-delay front by a spline, and the next delay cost to solve at.

    `rewards` are the optima at the delay costs `prices`. The error is half the leave-one-out error.
    """
    spline = functools.partial(CubicSpline, bc_type="clamped")  # F is level in √p at both ends
    roots = np.sqrt(prices)
    misses = np.zeros(len(prices))
    for inner in range(1, len(prices) - 1):
        without = spline(np.delete(roots, inner), np.delete(rewards, inner))
        misses[inner] = abs(without(roots[inner]) - rewards[inner])
    errors = _in_throughput(misses / 2, prices, rewards)
    worst = max(int(errors.argmax()), 1)
    neighbour = max(roots[worst - 1], roots[worst + 1], key=lambda root: abs(root - roots[worst]))

    interpolated = spline(roots, rewards)(np.sqrt(_SPLINE_PRICES))
    chords = np.interp(_SPLINE_PRICES, prices, rewards)  # F is convex, and falls
    interpolated = np.clip(interpolated, rewards[-1], chords)
    front = Front(_SPLINE_PRICES, interpolated, np.interp(_SPLINE_PRICES, prices, errors))
    return front, float((roots[worst] + neighbour) / 2) ** 2


def _by_chords(prices: Array, rewards: Array) -> tuple[Front, float]:
    """Return the throughput-delay front without a spline, and the next delay cost to solve at.

    `rewards` are the optima at the delay costs `prices`.
    """
    gaps, inside = np.transpose([_gap(prices, rewards, index) for index in range(len(prices) - 1)])
    errors = np.maximum(np.append(0, gaps), np.append(gaps, 0))  # of the two intervals at a price
    return Front(prices, rewards, errors), float(inside[gaps.argmax()])


def _gap(prices: Array, rewards: Array, index: int) -> tuple[float, float]:
    """Bound the throughput-delay front's error between two adjacent solved delay costs.

    Also return the cost to solve at next, between `prices[index]` and the one after. The optimal
    reward is convex in the cost, so it lies below its chord and above the neighbouring chords'
    extensions. A chord's slope is minus a mean backlog.
    """
    backlogs = -np.diff(rewards) / np.diff(prices)
    own = backlogs[index]
    before = backlogs[index - 1] if index else math.inf
    after = backlogs[index + 1] if index + 1 < len(backlogs) else 0.0
    if not before > own > after:  # F is straight here, as far as its errors let one tell
        return 0.0, prices[index]
    width = prices[index + 1] - prices[index]
    share = (own - after) / (before - after)  # of the width: where the two extensions cross
    sag = (own - after) * (1 - share) * width
    price = prices[index] + (share if index else 0.25) * width
    reward = rewards[index] - own * share * width
    throughput = rewards[index] + own * prices[index]
    return float(sag * throughput / max(reward, sag)), float(price)
