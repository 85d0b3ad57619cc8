"""The few actions of a slot that any good policy chooses among.

A buffered bit is worth between 0 and 1 delivered bits. So an action is never needed if another of
its mode has at least its direct rate and at least its direct rate plus flow, or if the best A1
delivers all of that at once. On a known channel that leaves the strongest direct links for A1
and for A3, and the A2 subsets on the Pareto front of (b, r).
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from marc_env import slot
from marc_env.actions import DIRECT, MAX_ACTIONS, STORE
from marc_env.jit import kernel
from marc_env.scenario import Scenario

Array = NDArray[Any]


class Options(NamedTuple):
    """The options of slot n are the first `used[n]` columns of row n; column 0 is the best A1.

    `flow` is positive into the buffer and negative out of it. Unused columns hold zeros.
    """

    direct: Array
    flow: Array
    action: Array
    used: Array

    def rows(self, which: slice) -> "Options":
        """The options of some of the slots."""
        return Options(*(np.ascontiguousarray(field[which]) for field in self))


def shortlist(scenario: Scenario, snr: Array) -> Options:
    """The options of slots whose SNRs (slots, links) are known. Only A2 is enumerated."""
    actions = scenario.actions
    store = actions.span[STORE]
    largest = int(actions.sizes[store.start - 1]), scenario.k_base - 1
    to_base = np.ascontiguousarray(snr[:, scenario.users : -1].T)
    place = np.zeros(to_base.shape, np.int32)
    sums, counts = np.zeros((2, len(snr))), np.zeros((3, len(snr)), np.int32)
    _strongest(to_base, largest, _binomials(scenario.users), place, sums, counts)
    width = 2 + min(store.stop - store.start, scenario.users)
    while True:
        options = Options(
            np.zeros((len(snr), width)),
            np.zeros((len(snr), width)),
            np.zeros((len(snr), width), np.int32),
            np.empty(len(snr), np.int32),
        )
        table = (actions.members, actions.sizes, store.start, store.stop)
        if _shortlist(snr, *table, scenario.every_user, sums, counts, *options):
            return options
        width *= 2


def from_rates(scenario: Scenario, direct: Array, flow: Array) -> Options:
    """The options of slots for which every action's rates (actions, slots) are given."""
    slots = np.arange(direct.shape[1])
    best = direct[scenario.actions.span[DIRECT]].argmax(axis=0)
    rank = np.where((direct + np.abs(flow) > direct[best, slots]) & (flow != 0), 1, 2)
    rank[best, slots] = 0
    count = (rank < 2).sum(axis=0).astype(np.int32)
    action = np.ascontiguousarray(np.argsort(rank, axis=0, kind="stable")[: count.max()].T)
    used = (np.arange(action.shape[1]) < count[:, None]).astype(np.float64)
    return Options(
        direct[action, slots[:, None]] * used,
        flow[action, slots[:, None]] * used,
        (action * used).astype(np.int32),
        count,
    )


@functools.cache
def _binomials(users: int) -> Array:
    """C(n, k), capped where no allowed action number could need it."""
    span = range(users + 1)
    return np.array([[min(math.comb(n, k), MAX_ACTIONS) for k in span] for n in span])


@kernel
def _strongest(
    to_base: Array,
    sizes: tuple[int, int],
    binomials: Array,
    place: Array,
    sums: Array,
    counts: Array,
) -> None:
    """For the strongest users of each size: b, and how many subsets come after theirs.

    They go to the first two rows of `sums` and `counts`. With slots innermost, the loops vectorise.
    """
    users, slots = to_base.shape
    for user in range(users):
        for other in range(user):
            for n in range(slots):
                weaker = to_base[user, n] <= to_base[other, n]
                place[user, n] += weaker
                place[other, n] += not weaker
    left = counts[2]
    for row, size in enumerate(sizes):
        left[:] = size
        for user in range(users):
            for n in range(slots):
                chosen = place[user, n] < size
                sums[row, n] += chosen * to_base[user, n]
                counts[row, n] += chosen * binomials[users - 1 - user, left[n]]
                left[n] -= chosen


@kernel
def _shortlist(
    snr: Array,
    members: Array,
    sizes: Array,
    first_store: int,
    first_forward: int,
    every_user: bool,
    sums: Array,
    later: Array,
    direct: Array,
    flow: Array,
    action: Array,
    count: Array,
) -> bool:
    """Fill the last four arguments, or return False if they are too narrow."""
    users = snr.shape[1] // 2
    for n in range(len(snr)):
        links, best = snr[n], sums[0, n]
        direct[n, 0] = math.log2(1.0 + best)
        action[n, 0] = first_store - 1 - later[0, n]

        # While the front is built, its b and r stand where its rates will.
        used = 1
        for index in range(first_store, first_forward):
            b, r, eligible = slot.hear(members[index, : sizes[index]], links, users, every_user)
            if not (eligible & (r > best)):
                continue
            beaten = False
            for k in range(1, used):
                beaten |= (direct[n, k] >= b) & (flow[n, k] >= r)
            if beaten:
                continue
            kept = 1
            for k in range(1, used):
                direct[n, kept], flow[n, kept] = direct[n, k], flow[n, k]
                action[n, kept] = action[n, k]
                kept += (direct[n, k] > b) | (flow[n, k] > r)
            if kept + 2 > direct.shape[1]:
                return False
            for k in range(kept, used):
                direct[n, k] = flow[n, k] = action[n, k] = 0
            direct[n, kept], flow[n, kept], action[n, kept] = b, r, index
            used = kept + 1
        for k in range(1, used):
            flow[n, k] = math.log2(1.0 + slot.store_snr(direct[n, k], flow[n, k]))
            direct[n, k] = math.log2(1.0 + direct[n, k])

        b = sums[1, n]
        if b + links[2 * users] > best:
            direct[n, used] = math.log2(1.0 + b)
            flow[n, used] = -math.log2(1.0 + slot.forward_snr(b, links[2 * users]))
            action[n, used] = len(sizes) - 1 - later[1, n]
            used += 1
        count[n] = used
    return True
