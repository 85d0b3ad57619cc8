"""Proposition 1, and the dual function g(λ) that it defines on a sample of slots."""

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

_ONE_RELAY = np.zeros(1, np.int8)
_ONE_RELAY.flags.writeable = False  # as `actions.relays` is, so that one compiled loop serves both


class Picks(NamedTuple):
    """Per slot: the chosen action, its score under Proposition 1, and its signed flow."""

    action: Array
    score: Array
    flow: Array


def worth_of(lam: ArrayLike) -> Array:
    """−λ, the worth of a buffered bit, kept `EDGE` inside [0, 1]."""
    return np.minimum(np.maximum(np.negative(lam), EDGE), 1 - EDGE)


def proposition_1(options: Options, lam: ArrayLike, relay_of: Array | None = None) -> Picks:
    """In each slot, the option with the largest direct − λ·stored + (1+λ)·relay capacity.

    With several relays, `lam` has a value for each, and `relay_of` is `actions.relays`.
    """
    slots = len(options.used)
    picks = Picks(np.empty(slots, np.int64), np.empty(slots), np.empty(slots))
    relay_of = _ONE_RELAY if relay_of is None else relay_of
    _pick(worth_of(lam).reshape(-1), relay_of, tuple(options), tuple(picks))
    return picks


def scores_at(options: Options, worth: Array, relay_of: Array) -> Array:
    """Score each option by Proposition 1, given the worth of a bit in each relay.

    `worth` is (1, relays) or (slots, relays). The result is (slots, options), with −inf in the
    columns that are not used.
    """
    scores = np.full(options.action.shape, -np.inf)
    _score(worth, relay_of, tuple(options), scores)
    return scores


@shared
def _priced(direct: float, flow: float, worth: float) -> float:
    """Return an option's score: a stored bit earns its worth, and a forwarded one the rest of 1."""
    return direct + max(worth * flow, (worth - 1.0) * flow)


@kernel
def _score(worths: Array, relay_of: Array, options: Any, scores: Array) -> None:
    direct, flow, action, used = options
    by_slot, several = len(worths) > 1, worths.shape[1] > 1
    for n in range(len(used)):
        for k in range(used[n]):
            relay = relay_of[action[n, k]] if several else 0
            scores[n, k] = _priced(direct[n, k], flow[n, k], worths[n if by_slot else 0, relay])


@kernel
def _pick(worths: Array, relay_of: Array, options: Any, picks: Any) -> None:
    direct, flow, action, used = options
    chosen, score, moved = picks
    several = len(worths) > 1
    for n in range(len(used)):
        best, best_score = 0, direct[n, 0]
        for k in range(1, used[n]):
            relay = relay_of[action[n, k]] if several else 0
            value = _priced(direct[n, k], flow[n, k], worths[relay])
            best = k if value > best_score else best
            best_score = max(value, best_score)
        chosen[n], score[n], moved[n] = action[n, best], best_score, flow[n, best]


@dataclass(frozen=True)
class Iterate:
    """A step of Algorithm 1: λ, g(λ), and Δλ = arrivals − departures; by relay if several."""

    lam: Any
    dual: float
    imbalance: Any


def imbalance(options: Options, lam: float) -> float:
    """Arrivals minus departures under Proposition 1, which is −g′(λ)."""
    return float(proposition_1(options, lam).flow.mean())


def bracket_search(options: Options) -> float:
    """The λ in [−1, 0] that minimises g. At either end the imbalance has no root."""
    if imbalance(options, 0.0) >= 0:
        return 0.0
    if imbalance(options, -1.0) <= 0:
        return -1.0
    return float(brentq(lambda lam: imbalance(options, lam), -1.0, 0.0, xtol=1e-6))


def gradient_search(options: Options, start: float = -0.5, limit: int = 500) -> list[Iterate]:
    """The paper's Algorithm 1, λ ← λ + δ·Δλ, projected onto [−1, 0]. The last iterate is λ*.

    δ starts at the scale of the rates. It halves when Δλ changes sign and otherwise grows, but
    never so far as to pass an iterate that is known to lie beyond λ*.
    """
    history: list[Iterate] = []
    lam, step = start, 0.25 / max(float(np.abs(options.flow).max(axis=1).mean()), 1e-300)
    for _ in range(limit):
        picks = proposition_1(options, lam)
        change = float(picks.flow.mean())
        if history:
            step *= 0.5 if change * history[-1].imbalance < 0 else 1.2
        history.append(Iterate(lam, float(picks.score.mean()), change))
        # λ* lies on the side that Δλ points to, before the nearest iterate that pointed back.
        back = [past.lam for past in history if past.imbalance * change < 0]
        distance = min(abs(far - lam) for far in [*back, 0.0 if change > 0 else -1.0])
        if (
            distance * abs(change) <= 1e-10 * history[-1].dual
        ):  # g is convex: this bounds its excess
            break
        if back:
            step = min(step, 0.75 * distance / abs(change))
        lam = min(max(lam + step * change, -1.0), 0.0)
    return history
