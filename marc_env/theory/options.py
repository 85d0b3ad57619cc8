"""The few actions of a slot that any good policy chooses among.

A buffered bit is worth between 0 and 1 delivered bits. So an action is never needed if another of
its mode and relay has at least its direct rate and at least its direct rate plus flow, or if the
best A1 delivers all of that at once. On a known channel that leaves the strongest direct links for
A1 and for each relay's A3, and its A2 subsets on the Pareto front of (b, r).
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from marc_env.cell.actions import DIRECT, MAX_ACTIONS, STORE
from marc_env.cell.links import route
from marc_env.rules import slot
from marc_env.rules.reception import usable
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.support.jit import kernel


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


class _Catalogue(NamedTuple):
    """A scenario's actions and its test of A2, in the form that a kernel can read."""

    members: Array
    sizes: Array
    first_store: int
    first_forward: int
    users: int
    relays: int
    every_user: bool


def shortlist(scenario: Scenario, snr: Array) -> Options:
    """The options of slots whose SNRs (slots, links) are known. Only A2 is enumerated."""
    actions, layout, slots = scenario.actions, scenario.layout, len(snr)
    snr = np.require(usable(scenario, snr), requirements=["C", "W"])  # one layout to compile for
    store = actions.span[STORE]
    to_base = np.ascontiguousarray(snr[:, layout.to_base].T)
    # Of the strongest users for A1 and for A3: their b, and how many subsets come after theirs.
    strongest = np.zeros((2, slots)), np.zeros((2, slots), np.int32)
    sizes = min(scenario.k_base, layout.users), scenario.k_base - 1
    rank, left = np.zeros(to_base.shape, np.int32), np.empty(slots, np.int32)
    _find_strongest(to_base, sizes, _binomials(layout.users), rank, left, strongest)
    catalogue = _Catalogue(
        actions.members,
        actions.sizes,
        store.start,
        store.stop,
        layout.users,
        layout.relays,
        scenario.every_user,
    )
    width = 1 + layout.relays + min(store.stop - store.start, layout.users + layout.relays - 1)
    while True:
        options = Options(
            np.zeros((slots, width)),
            np.zeros((slots, width)),
            np.zeros((slots, width), np.int32),
            np.empty(slots, np.int32),
        )
        front = (np.empty(width), np.empty(width))
        if _shortlist(snr, tuple(catalogue), strongest, front, tuple(options)):
            return options
        width *= 2


def from_rates(scenario: Scenario, direct: Array, flow: Array) -> Options:
    """Return the options of slots for which every action's rates (actions, slots) are given.

    Unlike `shortlist`, it keeps all of several actions that have the same rates.
    """
    slots = np.arange(direct.shape[1])
    best = direct[scenario.actions.span[DIRECT]].argmax(axis=0)
    rank = np.where((direct + np.abs(flow) > direct[best, slots]) & (flow != 0), 1, 2)
    is_direct = scenario.actions.modes[:, None] == DIRECT
    rank[is_direct & (direct == direct[best, slots]) & (direct > 0)] = 1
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
def _find_strongest(
    to_base: Array,
    sizes: tuple[int, int],
    binomials: Array,
    rank: Array,
    left: Array,
    strongest: Any,
) -> None:
    """Fill a row of `strongest` for each size. With slots innermost, the loops vectorise."""
    users, slots = to_base.shape
    b, later = strongest
    for user in range(users):
        for other in range(user):
            for n in range(slots):
                weaker = to_base[user, n] <= to_base[other, n]
                rank[user, n] += weaker
                rank[other, n] += not weaker
    for row, size in enumerate(sizes):
        left[:] = size
        for user in range(users):
            for n in range(slots):
                chosen = rank[user, n] < size
                b[row, n] += chosen * to_base[user, n]
                later[row, n] += chosen * binomials[users - 1 - user, left[n]]
                left[n] -= chosen


@kernel
def _shortlist(snr: Array, catalogue: Any, strongest: Any, front: Any, out: Any) -> bool:
    """Fill the options, or return False if they are too narrow. `front` is space for b and r."""
    cell, options = _Catalogue(*catalogue), Options(*out)
    b_of, later = strongest
    direct_b, forward_b, direct_later, forward_later = b_of[0], b_of[1], later[0], later[1]
    front_b, front_r = front
    direct, flow, action, relays = options.direct, options.flow, options.action, cell.relays
    stores = (cell.first_forward - cell.first_store) // relays
    forwards = (len(cell.sizes) - cell.first_forward) // relays
    for n in range(len(snr)):
        links, best = snr[n], direct_b[n]
        direct[n, 0] = math.log2(1.0 + best)
        action[n, 0] = cell.first_store - 1 - direct_later[n]
        used = 1
        for relay in range(relays):
            path, start = route(cell.users, relays, relay), used
            first = cell.first_store + relay * stores
            for index in range(first, first + stores):
                senders = cell.members[index, : cell.sizes[index]]
                b, r, eligible = slot.hear(
                    senders, links, path.to_relay, path.to_base, cell.every_user
                )
                if not (eligible & (r > best)):
                    continue
                beaten = False
                for k in range(start, used):
                    beaten |= (front_b[k] >= b) & (front_r[k] >= r)
                if beaten:
                    continue
                kept = start
                for k in range(start, used):
                    front_b[kept], front_r[kept] = front_b[k], front_r[k]
                    action[n, kept] = action[n, k]
                    kept += (front_b[k] > b) | (front_r[k] > r)
                if kept + 1 + relays - relay > direct.shape[1]:  # the A3s still to come need room
                    return False
                for k in range(kept, used):
                    action[n, k] = 0
                front_b[kept], front_r[kept], action[n, kept] = b, r, index
                used = kept + 1
            for k in range(start, used):
                flow[n, k] = math.log2(1.0 + slot.store_snr(front_b[k], front_r[k]))
                direct[n, k] = math.log2(1.0 + front_b[k])

            b = forward_b[n]
            if b + links[path.backhaul] > best:
                direct[n, used] = math.log2(1.0 + b)
                flow[n, used] = -math.log2(1.0 + slot.forward_snr(b, links[path.backhaul]))
                last = cell.first_forward + (relay + 1) * forwards - 1
                action[n, used] = last - forward_later[n]
                used += 1
        options.used[n] = used
    return True
