"""The dual's minimum with a multiplier per relay.

g is convex, but has creases where multipliers meet at −1 or 0, and a search along its gradient can
stop on one. Each λ that was tried is also a policy, though. The best mix of those policies is a
lower limit of the minimum, and its prices say where to look next (Kelley's cutting planes).
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog, minimize
from scipy.special import expit

from marc_env.support import Array
from marc_env.theory.dual import Iterate, proposition_1
from marc_env.theory.linear import solved
from marc_env.theory.options import Options

# Of g. Proposition 1 stays 1e-7 inside [−1, 0], which moves g by about a tenth of this.
_TOLERANCE = 1e-6
_NEAR_END = 1e-4


class Flows(NamedTuple):
    """What a policy does per slot, on average. All but `direct` hold a value per relay."""

    direct: Any
    stored: Array
    offered: Array  # what the relay could forward
    storing: Array  # the share of slots
    forwarding: Array


class Dual:
    """g on a sample of slots. It remembers the policy of each λ that it is asked about."""

    def __init__(self, options: Options, relay_of: Array) -> None:
        self._options, self._relay_of = options, relay_of
        self.relays = int(relay_of.max()) + 1
        self.policies: list[Flows] = []
        self.lowest, self.best = np.inf, np.full(self.relays, -0.5)

    def __call__(self, lam: Array) -> tuple[float, Array]:
        """g(λ) and its gradient, departures less arrivals."""
        action, score, flow = proposition_1(self._options, lam, self._relay_of)
        group = 3 * self._relay_of[action] + (flow > 0) + 2 * (flow < 0)
        bits, slots = (
            np.bincount(group, weights, 3 * self.relays).reshape(-1, 3).T / len(flow)
            for weights in (np.abs(flow), None)
        )
        (_, stored, offered), value = bits, float(score.mean())
        direct = value + lam @ stored - (1 + lam) @ offered
        self.policies.append(Flows(direct, stored, offered, slots[1], slots[2]))
        if value < self.lowest:
            self.lowest, self.best = value, lam.copy()
        return value, offered - stored

    def best_mix(self) -> tuple[float, Array, Flows]:
        """The throughput of the best mix of the policies, its multipliers, and its flows."""
        columns = Flows(*map(np.array, zip(*self.policies, strict=True)))
        scale, count, eye = self.lowest or 1.0, len(self.policies), np.eye(self.relays)
        # Variables: each policy's weight, then the bits that each relay passes on.
        result = linprog(
            -np.concatenate([columns.direct / scale, np.ones(self.relays)]),
            np.block([[-columns.stored.T / scale, eye], [-columns.offered.T / scale, eye]]),
            np.zeros(2 * self.relays),
            [[1.0] * count + [0.0] * self.relays],
            [1.0],
        )
        solved(result, "for the relays' multipliers")
        lam = result.ineqlin.marginals[: self.relays].clip(-1, 0)
        return -result.fun * scale, lam, Flows(*(result.x[:count] @ each for each in columns))


def cutting_planes(dual: Dual) -> Array:
    """λ*, to within `_TOLERANCE` of g."""
    scale = dual(dual.best)[0] or 1.0
    minimize(
        lambda lam: tuple(part / scale for part in dual(lam)),
        dual.best,
        jac=True,
        method="L-BFGS-B",
        bounds=[(-1, 0)] * dual.relays,
        options={"maxfun": 20 + 5 * dual.relays, "gtol": 1e-5, "maxls": 5},
    )
    for _ in range(100 * dual.relays):
        lower, lam, _ = dual.best_mix()
        if dual.lowest - lower <= _TOLERANCE * scale:
            break
        # Alone, the mix's prices jump from corner to corner.
        dual(dual.best + 0.3 * (lam - dual.best))
    return _onto_the_ends(dual)


def gradient_steps(dual: Dual, limit: int = 500) -> list[Iterate]:
    """Algorithm 1, λ ← λ + δ·Δλ, with a δ per relay. The last iterate is λ*.

    A step halves when its relay's Δλ changes sign, and otherwise grows. Steps are measured in
    log(−λ / (1+λ)), so they shrink toward either end, where the ratios of the multipliers'
    distances from it decide the policy.
    """
    history: list[Iterate] = []
    position, previous = np.zeros((2, dual.relays))
    step = np.full(dual.relays, 0.5)
    for _ in range(limit):
        lam = -expit(position)
        value, slope = dual(lam)
        history.append(Iterate(tuple(lam.tolist()), value, tuple((-slope).tolist())))
        step = np.minimum(step * np.where(slope * previous < 0, 0.5, 1.2), 1.0)
        position, previous = (position + step * np.sign(slope)).clip(-15, 15), slope
        if np.abs(lam + expit(position)).max() < 1e-7:
            break
    lam = _onto_the_ends(dual)
    value, slope = dual(lam)
    return [*history, Iterate(tuple(lam.tolist()), value, tuple((-slope).tolist()))]


def _onto_the_ends(dual: Dual) -> Array:
    """The best λ, with each multiplier at 0 or −1 that can be there at no cost."""
    lam, allowed = dual.best, dual.lowest * (1 + _TOLERANCE)
    rounded = np.where(np.abs(lam - lam.round()) < _NEAR_END, lam.round(), lam)
    if dual(rounded)[0] <= allowed:
        lam = rounded
    for relay in range(dual.relays):
        for end in (0.0, -1.0):
            moved = np.where(np.arange(dual.relays) == relay, end, lam)
            if lam[relay] == end or dual(moved)[0] <= allowed:
                lam = moved
                break
    return lam + 0.0
