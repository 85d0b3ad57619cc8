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
from marc_env.jit import kernel, shared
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
    width = 2 + min(store.stop - store.start, scenario.users)
    while True:
        options = Options(
            np.zeros((len(snr), width)),
            np.zeros((len(snr), width)),
            np.zeros((len(snr), width), np.int32),
            np.empty(len(snr), np.int32),
        )
        if _shortlist(
            *(snr, actions.members, actions.sizes, store.start, store.stop, *largest),
            *(scenario.every_user, _binomials(scenario.users), np.empty(scenario.users, np.int64)),
            *options,
        ):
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


@shared
def _strongest(place: Array, size: int, snr: Array, binomials: Array) -> tuple[float, int]:
    """b for the `size` strongest users, and how many subsets of that size come after theirs."""
    users = len(place)
    b, later, left = 0.0, 0, size
    for user in range(users):
        chosen = place[user] < size
        b += chosen * snr[users + user]
        later += chosen * binomials[users - 1 - user, left]
        left -= chosen
    return b, later


@kernel
def _shortlist(
    snr: Array,
    members: Array,
    sizes: Array,
    first_store: int,
    first_forward: int,
    direct_size: int,
    forward_size: int,
    every_user: bool,
    binomials: Array,
    place: Array,
    direct: Array,
    flow: Array,
    action: Array,
    count: Array,
) -> bool:
    """Fill the last four arguments, or return False if they are too narrow."""
    users = len(place)
    for n in range(len(snr)):
        links = snr[n]
        for user in range(users):
            ahead = 0
            for other in range(user):
                ahead += links[users + other] >= links[users + user]
            for other in range(user + 1, users):
                ahead += links[users + other] > links[users + user]
            place[user] = ahead
        best, later = _strongest(place, direct_size, links, binomials)
        direct[n, 0] = math.log2(1.0 + best)
        action[n, 0] = first_store - 1 - later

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

        b, later = _strongest(place, forward_size, links, binomials)
        if b + links[2 * users] > best:
            direct[n, used] = math.log2(1.0 + b)
            flow[n, used] = -math.log2(1.0 + slot.forward_snr(b, links[2 * users]))
            action[n, used] = len(sizes) - 1 - later
            used += 1
        count[n] = used
    return True
