"""A beam search for the best penalised schedule, for states too many for a grid: see `penalised`.

A path is a sequence of the scenario's own actions on known channels and arrivals. Paths are ranked
by their penalised return plus the fitted value of the queues that they leave. A beam can miss the
best path, so the gap that it finds is an estimate, which grows with the beam's width.
"""

from typing import NamedTuple

import numpy as np

from marc_env.scenario import Scenario
from marc_env.support import Array, slices
from marc_env.theory.bounds.neural.effort import Plan
from marc_env.theory.bounds.neural.queue_value import (
    Lookahead,
    QueueValue,
    buckets_left,
    observed,
    rows_at_once,
)
from marc_env.theory.bounds.next_slot import Slots, slots_and_alternatives

# Paths whose queues agree to this share of a typical backlog are merged. Near copies of one path
# would otherwise fill the beam.
_RESOLUTION = 0.025


class Search(NamedTuple):
    """The per-slot result of a beam search for non-causal schedules that beat the fitted policy.

    Attributes:
        gains: how much the best schedule's lead over that policy grew. Their mean estimates the
            policy's optimality gap.
        rewards: the fitted policy's reward.
    """

    gains: Array
    rewards: Array


class _Beam(NamedTuple):
    """The action sequences (paths) that a beam search keeps. The first is the fitted policy's.

    Attributes:
        queues: what each leaves, (paths, queues, buckets).
        returns: its rewards so far, less its penalties.
        lead: how far the best path is ranked above the first.
        reward: the first path's reward in the slot.
    """

    queues: Array
    returns: Array
    lead: float = 0.0
    reward: float = 0.0


def search(
    scenario: Scenario, fitted: QueueValue, plan: Plan, width: int, rng: np.random.Generator
) -> Search:
    """Estimate the fitted policy's optimality gap by a beam search over action sequences.

    The search knows each sampled episode's future, and pays an information-relaxation penalty for
    that. It keeps `width` sequences.
    """
    empty = np.zeros((1, scenario.layout.places, buckets_left(scenario)), np.float32)
    gains = []
    rewards = []
    for _ in range(plan.episodes):
        beam = _Beam(empty, np.zeros(1))
        fading = None
        for slots_left in reversed(range(plan.slots)):
            slots = slots_and_alternatives(scenario, rng, 1, fading, plan.draws)
            fading = slots.fading
            extended = _extend(scenario, fitted, beam, slots, slots_left, width)
            gains.append(extended.lead - beam.lead)
            rewards.append(extended.reward)
            beam = extended
    return Search(np.array(gains), np.array(rewards))


def _extend(
    scenario: Scenario, fitted: QueueValue, beam: _Beam, slots: Slots, slots_left: int, width: int
) -> _Beam:
    """Advance the beam search one slot: try every action on each path, and keep the best `width`.

    The first of `slots` is the actual slot. The others are redraws of it, for the penalties.
    """
    returns = beam.returns - _penalties(scenario, fitted, beam.queues, slots, slots_left)
    actual = Slots(slots.snr[:1], slots.arrivals[:1], None)
    ranks = []
    totals = []
    queues = []
    for paths in slices(len(returns), rows_at_once(scenario) // 4):
        lookahead = _lookahead(scenario, fitted, beam.queues[paths], actual, slots_left)
        if paths.start == 0:
            candidates = lookahead.candidates()
            greedy = candidates.value[:, 0].argmax(), 0
            ranks.append(returns[:1] + candidates.value[greedy])
            totals.append(returns[:1] + candidates.reward[greedy])
            queues.append(candidates.queues[greedy][None])
        choices = lookahead.all_choices()
        rank = (returns[paths] + choices.value).ravel()
        left = choices.queues.reshape(len(rank), *beam.queues.shape[1:])
        best = _best_distinct(rank, left, fitted.unit, width)
        ranks.append(rank[best])
        totals.append((returns[paths] + choices.reward).ravel()[best])
        queues.append(left[best])

    rank, total, left = map(np.concatenate, (ranks, totals, queues))
    kept = np.append(0, 1 + _best_distinct(rank[1:], left[1:], fitted.unit, width))
    return _Beam(left[kept], total[kept], rank.max() - rank[0], total[0] - returns[0])


def _penalties(
    scenario: Scenario, fitted: QueueValue, queues: Array, slots: Slots, slots_left: int
) -> Array:
    """Return each beam path's information-relaxation penalty for knowing this slot in advance.

    That is its best action value in the first of `slots`, less the mean over the redraws after it.
    """
    count = len(slots.snr)
    penalties = np.empty(len(queues))
    for paths in slices(len(queues), rows_at_once(scenario) // count):
        choices = _lookahead(scenario, fitted, queues[paths], slots, slots_left).candidates()
        values = choices.value.max(axis=0).reshape(-1, count).astype(np.float64)
        penalties[paths] = values[:, 0] - values[:, 1:].mean(axis=1)
    return penalties


def _lookahead(
    scenario: Scenario, fitted: QueueValue, queues: Array, slots: Slots, slots_left: int
) -> Lookahead:
    """Return the action values for every pair of a queue state in `queues` and a sampled slot."""
    snr = np.tile(slots.snr, (len(queues), 1))
    arrivals = np.tile(slots.arrivals, (len(queues), 1))
    seen = observed(scenario, queues.repeat(len(slots.snr), axis=0), snr, arrivals)
    return Lookahead(scenario, fitted, seen, np.full(len(snr), slots_left))


def _best_distinct(rank: Array, queues: Array, unit: float, width: int) -> Array:
    """Return the indices of the `width` best-ranked beam paths that leave different queues."""
    order = np.argsort(-rank, kind="stable")
    steps = np.rint(queues.reshape(len(rank), -1) / np.float32(_RESOLUTION * unit))
    # Sorting one number for each path is far faster than sorting its queues.
    keys = steps @ np.sin(np.arange(1, steps.shape[1] + 1))
    _, firsts = np.unique(keys.round(9)[order], return_index=True)
    return order[np.sort(firsts)[:width]]
