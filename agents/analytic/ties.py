"""The one rule by which the baselines choose among actions with the same score.

1. A1 goes before A2, and A2 before A3. Within a mode, fewer senders go first.
2. Then the action whose links have the largest sum of observed SNRs goes first.
3. Actions that are still tied take turns, in an order that the observation and the slot fix.

No step favours a user or a relay for its number, and none keeps a generator. So a choice depends
only on what `predict` is given, and not on the rest of the batch or on earlier calls.
"""

from typing import NamedTuple

import numpy as np

from agents.base import Agent, Array
from marc_env import Scenario
from marc_env.cell.actions import FORWARD, STORE
from marc_env.cell.layout import Observation

# Turns read an observation to this share of a bit. Its last digits differ between processors.
_STEPS_PER_BIT = 64


class Candidates(NamedTuple):
    """The highest-scoring actions of a batch, as (row, action) pairs in ascending order.

    Each row that takes part has at least one pair, and a tie gives it several.
    """

    row: Array
    action: Array


class BreaksTies(Agent):
    """The base class of an agent that chooses among equally scored actions by `break_ties`.

    The last resort is a round robin. A measured trace or a custom channel can repeat an observation
    exactly, so on those the agent counts slots, and the round robin advances with that count.
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        if snrs_can_be_equal(scenario):
            self.counts_slots = True


def snrs_can_be_equal(scenario: Scenario) -> bool:
    """Return whether links may often have equal SNRs, as in a quantised trace or custom channel."""
    return not scenario.built_in_fading


def best_actions(
    scenario: Scenario, seen: Observation, slot: Array, scores: Array, tolerance: float = 0.0
) -> Array:
    """Return the action with the highest score in each slot, with ties broken by `break_ties`.

    Args:
        scenario: the scenario that is acted in.
        seen: the batch of observations.
        slot: how many slots each episode has played.
        scores: (actions, batch).
        tolerance: scores that are so close to the highest are tied with it.
    """
    chosen = scores.argmax(axis=0)
    highest = scores[chosen, np.arange(len(chosen))]
    is_best = scores >= highest - tolerance if tolerance else scores == highest
    tied = np.flatnonzero(is_best.sum(axis=0) > 1)
    if len(tied):
        row, action = np.nonzero(is_best[:, tied].T)
        chosen[tied] = break_ties(scenario, seen, slot, Candidates(tied[row], action))
    return chosen


def break_ties(scenario: Scenario, seen: Observation, slot: Array, best: Candidates) -> Array:
    """Choose one of the equally scored actions of each batch row, and return them in row order.

    Direct beats store, which beats forward. Then the fewest senders win, then the strongest links.
    The rest take turns.
    """
    actions = scenario.actions
    mode_then_size = (
        actions.modes[best.action] * np.int64(scenario.users + 1) + actions.sizes[best.action]
    )
    best = _keep_highest(best, -mode_then_size)
    best = _keep_highest(best, _strength(scenario, seen, best))

    first, counts = _runs(best.row)
    tied = counts > 1
    if tied.any():
        rows = best.row[first[tied]]
        played = slot[rows] if snrs_can_be_equal(scenario) else np.zeros_like(rows)
        first[tied] += _turn(seen.values[rows], played, counts[tied])
    return best.action[first].astype(np.int64)


def _runs(row: Array) -> tuple[Array, Array]:
    """Return the start index and the length of each run of equal values in the sorted `row`."""
    _, first, counts = np.unique(row, return_index=True, return_counts=True)
    return first, counts


def _keep_highest(best: Candidates, merit: Array) -> Candidates:
    """Keep the candidate actions that have the highest `merit` of their batch row."""
    first, counts = _runs(best.row)
    kept = merit == np.maximum.reduceat(merit, first).repeat(counts)
    return Candidates(best.row[kept], best.action[kept])


def _strength(scenario: Scenario, seen: Observation, best: Candidates) -> Array:
    """Sum each candidate action's link SNRs: to its relay if it stores, else to the base station.

    The sums are in float64, so that they do not depend on the order of their float32 terms.
    """
    actions = scenario.actions
    row = best.row
    mode = actions.modes[best.action]
    relay = actions.relays[best.action]
    senders = actions.members[best.action]
    to_relay = seen.to_relay[row[:, None], relay[:, None], senders]
    to_base = seen.to_base[row[:, None], senders]
    links = np.where(mode[:, None] == STORE, to_relay, to_base)
    is_sender = np.arange(senders.shape[1]) < actions.sizes[best.action, None]
    from_users = (links * is_sender).sum(axis=1, dtype=np.float64)
    return from_users + seen.backhaul[row, relay] * (mode == FORWARD)


def _turn(values: Array, slot: Array, counts: Array) -> Array:
    """Return which of each row's `counts` tied actions to take, by a hashed round robin.

    While an observation stays the same, a round of `counts` slots gives each candidate one turn.
    A hash says who opens a round. With a fixed order, a pattern of the queues that repeats in step
    with the rounds would give one candidate every turn.
    """
    steps = np.rint(np.log2(1 + values) * _STEPS_PER_BIT)
    words = np.column_stack([steps, slot // counts]).astype(np.int64).view(np.uint64)
    salts = _scramble(np.arange(1, words.shape[1] + 1, dtype=np.uint64))
    digest = _scramble(_scramble(words + salts).sum(axis=1))
    opener = (digest >> np.uint64(1)).astype(np.int64) % counts
    return (opener + slot.astype(np.int64)) % counts


def _scramble(words: Array) -> Array:
    """Mix the bits of each 64-bit word, as the generator SplitMix64 does with its output."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))
