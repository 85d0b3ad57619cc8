"""The paper's Proposition 1, its Lagrangian dual g(λ), and the searches for one relay's λ*.

With an unlimited buffer, the only constraint in the long run is that the relay forwards what it
stores. λ, in [−1, 0], is the Lagrange multiplier of that constraint, and −λ is the marginal value
of a buffered bit. Given λ the slots decouple, and Proposition 1 takes the action with the highest

    score = direct rate − λ·bits stored + (1 + λ)·bits that the relay can forward

g(λ) is the mean of that highest score over the slots. It is convex, and its slope is the relay's
departures minus its arrivals. Its minimum, at λ*, is the optimal long-run throughput.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from marc_env.support import Array
from marc_env.support.jit import kernel, shared
from marc_env.theory.options import Options

# λ is kept this far inside [−1, 0], so that at the ends the rule is its limit from the inside.
EDGE = 1e-7
TOLERANCE = 1e-6  # of one relay's λ*

_ONE_RELAY = np.zeros(1, np.int8)
_ONE_RELAY.flags.writeable = False  # as `actions.relays` is, so that one compiled loop serves both


class Picks(NamedTuple):
    """The action that maximises the Lagrangian in each slot, its score and its flow; (slots,).

    The flow is positive into the buffer and negative out of it.
    """

    action: Array
    score: Array
    flow: Array


def worth_of(lam: ArrayLike) -> Array:
    """Return −λ, the marginal value (worth) of a buffered bit, kept `EDGE` inside [0, 1]."""
    return np.minimum(np.maximum(np.negative(lam), EDGE), 1 - EDGE)


def proposition_1(options: Options, lam: ArrayLike, relay_of: Array | None = None) -> Picks:
    """Pick each slot's candidate action with the highest direct − λ·stored + (1+λ)·relay capacity.

    The mean of the picks' scores is the dual g(λ). With several relays, `lam` has a multiplier for
    each, and `relay_of` gives each action's relay.
    """
    slots = len(options.used)
    picks = Picks(np.empty(slots, np.int64), np.empty(slots), np.empty(slots))
    relay_of = _ONE_RELAY if relay_of is None else relay_of
    _pick(worth_of(lam).reshape(-1), relay_of, tuple(options), tuple(picks))
    return picks


def scores_at(options: Options, worth: Array, relay_of: Array) -> Array:
    """Score each candidate action by the Lagrangian: direct − λ·stored + (1+λ)·relay capacity.

    `worth` holds −λ, a buffered bit's marginal value, as (1, relays) or (slots, relays), and
    `relay_of` each action's relay. The result is (slots, options), with −inf in the unused columns.
    """
    scores = np.full(options.action.shape, -np.inf)
    _score(worth, relay_of, tuple(options), scores)
    return scores


@shared
def _priced(direct: float, flow: float, worth: float) -> float:
    """Return `direct` bits, plus `worth` per bit stored or 1 − `worth` per bit forwarded.

    `worth` is a buffered bit's marginal value. `flow` is positive into the relay and negative out.
    """
    return direct + max(worth * flow, (worth - 1.0) * flow)


@kernel
def _score(marginal_values: Array, relay_of: Array, options: Any, scores: Array) -> None:
    """Fill `scores` (slots, options) with direct − λ·stored + (1+λ)·relay capacity.

    `marginal_values` holds each relay's −λ, for all slots or for each.
    """
    direct, flow, action, used = options
    varies_by_slot = len(marginal_values) > 1
    several_relays = marginal_values.shape[1] > 1
    for n in range(len(used)):
        for k in range(used[n]):
            relay = relay_of[action[n, k]] if several_relays else 0
            row = n if varies_by_slot else 0
            scores[n, k] = _priced(direct[n, k], flow[n, k], marginal_values[row, relay])


@kernel
def _pick(marginal_values: Array, relay_of: Array, options: Any, picks: Any) -> None:
    """Fill `picks` with each slot's first action that maximises the Lagrangian score.

    The score is direct − λ·stored + (1+λ)·relay capacity, and `marginal_values` holds −λ.
    """
    direct, flow, action, used = options
    picked_action, picked_score, picked_flow = picks
    several_relays = len(marginal_values) > 1
    for n in range(len(used)):
        best = 0
        best_score = direct[n, 0]
        for k in range(1, used[n]):
            relay = relay_of[action[n, k]] if several_relays else 0
            score = _priced(direct[n, k], flow[n, k], marginal_values[relay])
            best = k if score > best_score else best
            best_score = max(score, best_score)
        picked_action[n] = action[n, best]
        picked_score[n] = best_score
        picked_flow[n] = flow[n, best]


@dataclass(frozen=True)
class Iterate:
    """One step of the paper's Algorithm 1, the gradient search for the multiplier λ.

    It holds λ, the dual g(λ), and Δλ = arrivals − departures. With several relays, `lam` and
    `imbalance` are tuples.
    """

    lam: Any
    dual: float
    imbalance: Any


def imbalance(options: Options, lam: float) -> float:
    """Return the relay's mean arrivals minus departures when scheduling with the multiplier λ.

    That is −g′(λ), where g is the Lagrangian dual.
    """
    return float(proposition_1(options, lam).flow.mean())


def bracket_search(options: Options) -> float:
    """Return the multiplier λ in [−1, 0] that minimises the dual, by Brent's root search.

    Between the ends, the relay's arrivals equal its departures at the minimum. At an end they need
    not, so the ends are tested first.
    """
    if imbalance(options, 0.0) >= 0:
        return 0.0
    if imbalance(options, -1.0) <= 0:
        return -1.0
    return float(brentq(lambda lam: imbalance(options, lam), -1.0, 0.0, xtol=TOLERANCE))


def gradient_search(options: Options, start: float = -0.5, limit: int = 500) -> list[Iterate]:
    """Minimise the dual by the paper's Algorithm 1, and return its iterates. The last one is λ*.

    A step is λ ← λ + δ·Δλ, projected onto [−1, 0], where Δλ is the relay's arrivals minus its
    departures. δ starts at the scale of the rates. It halves when Δλ changes sign and otherwise
    grows, but never so far as to pass an iterate that is known to lie beyond λ*.
    """
    history: list[Iterate] = []
    lam = start
    typical_flow = float(np.abs(options.flow).max(axis=1).mean())
    step = 0.25 / max(typical_flow, 1e-300)
    for _ in range(limit):
        picks = proposition_1(options, lam)
        dual = float(picks.score.mean())
        change = float(picks.flow.mean())
        if history:
            step *= 0.5 if change * history[-1].imbalance < 0 else 1.2
        history.append(Iterate(lam, dual, change))
        # λ* lies on the side that Δλ points to, before the nearest iterate that pointed back.
        beyond = [past.lam for past in history if past.imbalance * change < 0]
        end = 0.0 if change > 0 else -1.0
        distance = min(abs(far - lam) for far in [*beyond, end])
        # g is convex, so this bounds how far it lies above its minimum.
        if distance * abs(change) <= 1e-10 * dual:
            break
        if beyond:
            step = min(step, 0.75 * distance / abs(change))
        lam = min(max(lam + step * change, -1.0), 0.0)
    return history
