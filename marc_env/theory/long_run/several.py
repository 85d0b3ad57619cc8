"""The searches for the minimum of the Lagrangian dual g(λ), where λ has a multiplier per relay.

−λ[j] is the marginal value of a bit in relay j, and g is the mean score of the best action at those
values: see `dual`. g is convex, but has kinks where multipliers meet at −1 or 0, and a search along
its gradient can stop on one. Each λ that was tried is also a policy, though. The best time-sharing
mix of those policies is a lower bound on the minimum, and the mix's own multipliers say where to
look next (Kelley's cutting planes).
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog, minimize
from scipy.special import expit

from marc_env.support import Array
from marc_env.theory.linear import solved
from marc_env.theory.long_run.dual import Iterate, proposition_1
from marc_env.theory.options import Options

# Relative to g. Proposition 1 stays 1e-7 inside [−1, 0], which moves g by a tenth of this.
_TOLERANCE = 1e-6
_NEAR_END = 1e-4


class Flows(NamedTuple):
    """A policy's mean direct, stored and forwardable bits, and its store and forward time shares.

    All but `direct` are (relays,).
    """

    direct: Any  # what the users deliver to the base station
    stored: Array
    offered: Array  # what the relay could forward
    storing: Array  # the share of slots in A2
    forwarding: Array  # the share of slots in A3


class Dual:
    """The Lagrangian dual g(λ) on sampled slots. A call returns its value and gradient.

    Attributes:
        policies: the mean rates of the policy that maximises the Lagrangian, at each λ that it was
            called with.
        lowest: the lowest g so far.
        best: the λ that gave it, (relays,).
    """

    def __init__(self, options: Options, relay_of: Array) -> None:
        self._options = options
        self._relay_of = relay_of
        self.relays = int(relay_of.max()) + 1
        self.policies: list[Flows] = []
        self.lowest = np.inf
        self.best = np.full(self.relays, -0.5)

    def __call__(self, lam: Array) -> tuple[float, Array]:
        """Return g(λ) and its gradient, departures minus arrivals, and record the policy."""
        action, score, flow = proposition_1(self._options, lam, self._relay_of)
        # Each relay has three groups of slots: no flow, storing and forwarding.
        group = 3 * self._relay_of[action] + (flow > 0) + 2 * (flow < 0)

        def mean_by_group(weights: Array | None) -> Array:
            """Average `weights` (or 1) over all slots, split by mode and relay, (3, relays).

            The rows are the slots that move no relayed bits, that store, and that forward.
            """
            return np.bincount(group, weights, 3 * self.relays).reshape(-1, 3).T / len(flow)

        _, stored, offered = mean_by_group(np.abs(flow))
        _, storing, forwarding = mean_by_group(None)
        value = float(score.mean())
        direct = value + lam @ stored - (1 + lam) @ offered
        self.policies.append(Flows(direct, stored, offered, storing, forwarding))
        if value < self.lowest:
            self.lowest = value
            self.best = lam.copy()
        return value, offered - stored

    def best_mix(self) -> tuple[float, Array, Flows]:
        """Find the best time-sharing among the policies of all λs tried, by a linear programme.

        Returns:
            Its throughput, which is a lower bound on the dual; its multipliers (relays,); and its
                flows.
        """
        columns = Flows(*map(np.array, zip(*self.policies, strict=True)))
        scale = self.lowest or 1.0
        count = len(self.policies)
        eye = np.eye(self.relays)
        # Variables: each policy's weight, then the bits that each relay passes on. Those are at
        # most what it stores and at most what it could forward. The weights add up to 1.
        result = linprog(
            -np.concatenate([columns.direct / scale, np.ones(self.relays)]),
            np.block([[-columns.stored.T / scale, eye], [-columns.offered.T / scale, eye]]),
            np.zeros(2 * self.relays),
            [[1.0] * count + [0.0] * self.relays],
            [1.0],
        )
        solved(result, "for the relays' multipliers")
        lam = result.ineqlin.marginals[: self.relays].clip(-1, 0)
        weights = result.x[:count]
        return -result.fun * scale, lam, Flows(*(weights @ column for column in columns))


def cutting_planes(dual: Dual) -> Array:
    """Return the multipliers λ* (relays,) that minimise the dual, to within `_TOLERANCE` of g.

    L-BFGS-B comes close first. Kelley's cutting planes then go on until the lowest dual value g
    meets a lower bound: the throughput of the best time-sharing among the policies of the λs tried.
    """
    first_value, _ = dual(dual.best)
    scale = first_value or 1.0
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
        # Alone, the mix's multipliers jump from corner to corner.
        dual(dual.best + 0.3 * (lam - dual.best))
    return _snap_to_bounds(dual)


def gradient_steps(dual: Dual, limit: int = 500) -> list[Iterate]:
    """Minimise the dual by the paper's Algorithm 1, and return its iterates. The last one is λ*.

    A step is λ ← λ + δ·Δλ, with a δ per relay, where Δλ is the relay's arrivals minus departures.
    It halves when its relay's Δλ changes sign, and otherwise grows. Steps are measured in
    log(−λ / (1+λ)), so they shrink toward either end, where the ratios of the multipliers'
    distances from it decide the policy.
    """
    history: list[Iterate] = []
    log_odds = np.zeros(dual.relays)
    previous_slope = np.zeros(dual.relays)
    step = np.full(dual.relays, 0.5)
    for _ in range(limit):
        lam = -expit(log_odds)
        value, slope = dual(lam)
        history.append(Iterate(tuple(lam.tolist()), value, tuple((-slope).tolist())))
        step = np.minimum(step * np.where(slope * previous_slope < 0, 0.5, 1.2), 1.0)
        log_odds = (log_odds + step * np.sign(slope)).clip(-15, 15)
        previous_slope = slope
        if np.abs(lam + expit(log_odds)).max() < 1e-7:
            break
    lam = _snap_to_bounds(dual)
    value, slope = dual(lam)
    return [*history, Iterate(tuple(lam.tolist()), value, tuple((-slope).tolist()))]


def _snap_to_bounds(dual: Dual) -> Array:
    """Return the best λ so far, with each multiplier moved to 0 or −1 if the dual does not rise."""
    lam = dual.best
    allowed = dual.lowest * (1 + _TOLERANCE)
    rounded = np.where(np.abs(lam - lam.round()) < _NEAR_END, lam.round(), lam)
    if dual(rounded)[0] <= allowed:
        lam = rounded
    for relay in range(dual.relays):
        for end in (0.0, -1.0):
            moved = np.where(np.arange(dual.relays) == relay, end, lam)
            if lam[relay] == end or dual(moved)[0] <= allowed:
                lam = moved
                break
    return lam + 0.0  # turns −0.0 into 0.0
