"""A slot's candidate actions (`Options`): the few that no other action dominates.

An action delivers a direct rate and offers a flow, into a relay's buffer (A2) or out of it (A3). b
and r are the sums of its senders' SNRs to the base station and to the relay.

A buffered bit's marginal value is between 0 and 1 delivered bits. So an action is never needed if
another of its mode and relay has at least its direct rate and at least its direct rate plus flow,
or if the best A1 delivers all of that at once. With perfect CSI that leaves the strongest direct
links for A1 and for each relay's A3, and its A2 subsets on the Pareto front of (b, r).

With both a deadline and a finite buffer the marginal value may be negative, and the best action
not a candidate: see `optimum.grid_play.needs_all_actions`. Prices need `priced_options`.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from marc_env.cell.actions import DIRECT, MAX_ACTIONS, STORE
from marc_env.cell.layout import LN2
from marc_env.cell.links import route
from marc_env.rules import slot
from marc_env.rules.action_rates import action_rates
from marc_env.rules.reception import usable
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.support.jit import kernel, shared

_SMALL_SNR = 1e-6  # below it, 1 + SNR keeps fewer than ten digits of the SNR


class Options(NamedTuple):
    """The undominated actions of some slots, with their rates in bits per symbol.

    The candidates of slot n are the first `used[n]` columns of row n, and column 0 is the best
    direct transmission. Unused columns hold zeros.

    Attributes:
        direct: the rate from the users to the base station, (slots, width).
        flow: the rate into the buffer if positive, and out of it if negative; (slots, width).
        action: the action's number, (slots, width).
        used: how many candidates each slot has, (slots,).
    """

    direct: Array
    flow: Array
    action: Array
    used: Array

    def best_direct(self, among: Any = True) -> Array:
        """Return each slot's highest direct rate, `among` the candidates that a mask selects."""
        is_used = np.arange(self.action.shape[1]) < self.used[:, None]
        return np.where(is_used & among, self.direct, -np.inf).max(axis=1)

    def rows(self, which: slice) -> "Options":
        """Return the candidate actions of the slots that `which` selects, as contiguous arrays."""
        return Options(*(np.ascontiguousarray(field[which]) for field in self))


class _Catalogue(NamedTuple):
    """A scenario's actions and its rule for who may send to a relay, in a form for Numba."""

    members: Array
    sizes: Array
    first_store: int
    first_forward: int
    users: int
    relays: int
    every_user: bool


def shortlist(scenario: Scenario, snr: Array) -> Options:
    """Return the undominated actions of slots whose linear SNRs (slots, links) are known.

    Only the store actions' user subsets are enumerated. Of several actions with the same rates, the
    first is kept.
    """
    layout = scenario.layout
    slots = len(snr)
    snr = np.require(usable(scenario, snr), requirements=["C", "W"])  # one layout to compile for
    actions = scenario.actions
    store = actions.span[STORE]
    catalogue = _Catalogue(
        members=actions.members,
        sizes=actions.sizes,
        first_store=store.start,
        first_forward=store.stop,
        users=layout.users,
        relays=layout.relays,
        every_user=scenario.every_user,
    )

    # Row 0 is about the strongest users for A1, and row 1 about those for A3.
    to_base = np.ascontiguousarray(snr[:, layout.to_base].T)
    sizes = min(scenario.k_base, layout.users), scenario.k_base - 1
    strongest = np.zeros((2, slots)), np.zeros((2, slots), np.int32)
    rank = np.zeros(to_base.shape, np.int32)
    unchosen = np.empty(slots, np.int32)
    _find_strongest(to_base, sizes, _binomials(layout.users), rank, unchosen, strongest)

    # The Pareto fronts' lengths are not known in advance, so widen the arrays until they fit.
    width = 1 + layout.relays + min(store.stop - store.start, layout.users + layout.relays - 1)
    while True:
        options = Options(
            direct=np.zeros((slots, width)),
            flow=np.zeros((slots, width)),
            action=np.zeros((slots, width), np.int32),
            used=np.empty(slots, np.int32),
        )
        front = (np.empty(width), np.empty(width))
        if _shortlist(snr, tuple(catalogue), strongest, front, tuple(options)):
            return options
        width *= 2


def every_action(scenario: Scenario, snr: Array) -> Options:
    """Return all actions as candidates, in the order of their numbers, for SNRs (slots, links).

    An ineligible store action moves no bits. Column 0 need not be the best direct action.
    """
    direct, flow, _ = action_rates(scenario, snr.T.astype(np.float64, order="C"))
    count, slots = direct.shape
    return Options(
        direct=np.ascontiguousarray(direct.T),
        flow=np.ascontiguousarray(flow.T),
        action=np.tile(np.arange(count, dtype=np.int32), (slots, 1)),
        used=np.full(slots, count, np.int32),
    )


def from_rates(scenario: Scenario, direct: Array, flow: Array) -> Options:
    """Select each slot's candidate actions, given every action's rates (actions, slots).

    It keeps the best direct actions, and each action whose direct plus stored or forwarded rate
    exceeds theirs. Unlike `shortlist`, it keeps all of several actions that have the same rates.
    """
    slots = np.arange(direct.shape[1])
    best = direct[scenario.actions.span[DIRECT]].argmax(axis=0)
    best_rate = direct[best, slots]
    can_beat_best = (direct + np.abs(flow) > best_rate) & (flow != 0)
    is_direct = scenario.actions.modes[:, None] == DIRECT
    ties_with_best = is_direct & (direct == best_rate) & (direct > 0)
    # Sorting by this rank puts the best A1 first (0), then the options (1), then the rest (2).
    rank = np.where(can_beat_best | ties_with_best, 1, 2)
    rank[best, slots] = 0
    count = (rank < 2).sum(axis=0).astype(np.int32)
    action = np.ascontiguousarray(np.argsort(rank, axis=0, kind="stable")[: count.max()].T)
    is_used = (np.arange(action.shape[1]) < count[:, None]).astype(np.float64)
    return Options(
        direct=direct[action, slots[:, None]] * is_used,
        flow=flow[action, slots[:, None]] * is_used,
        action=(action * is_used).astype(np.int32),
        used=count,
    )


@functools.cache
def _binomials(users: int) -> Array:
    """Return the binomial coefficients [n, k] up to `users`, capped at the limit on actions."""
    span = range(users + 1)
    return np.array([[min(math.comb(n, k), MAX_ACTIONS) for k in span] for n in span])


@shared
def _capacity(snr: float) -> float:
    """Return log2(1 + snr). The slower `log1p` is used only where it is needed."""
    if snr < _SMALL_SNR:
        return math.log1p(snr) / LN2
    return math.log2(1.0 + snr)


@kernel
def _find_strongest(
    to_base: Array,
    sizes: tuple[int, int],
    binomials: Array,
    rank: Array,
    unchosen: Array,
    strongest: Any,
) -> None:
    """Find each slot's users with the strongest direct links, for each of two subset `sizes`.

    `to_base` is (users, slots). `strongest` receives two arrays (2, slots): the subset's sum of
    SNRs b, and how many subsets of that size come after it in the actions' order. `rank` and
    `unchosen` are scratch space. The slots are innermost, and conditions are multiplied rather than
    branched on, so that the loops vectorise.
    """
    users, slots = to_base.shape
    b, later = strongest
    for user in range(users):
        for other in range(user):
            for n in range(slots):
                weaker = to_base[user, n] <= to_base[other, n]
                rank[user, n] += weaker
                rank[other, n] += not weaker
    for row, size in enumerate(sizes):
        unchosen[:] = size
        for user in range(users):
            for n in range(slots):
                chosen = rank[user, n] < size
                b[row, n] += chosen * to_base[user, n]
                later[row, n] += chosen * binomials[users - 1 - user, unchosen[n]]
                unchosen[n] -= chosen


@kernel
def _shortlist(snr: Array, catalogue: Any, strongest: Any, front: Any, out: Any) -> bool:
    """Fill `out` with each slot's undominated actions, or return False if they do not fit in it.

    b and r are the sums of the senders' SNRs to the base station and to the relay.
    `strongest` comes from `_find_strongest`. `front` is scratch space for the b and r of the store
    actions on the Pareto front. It is one loop, with arithmetic on conditions, because policies
    call it in every slot.
    """
    cell = _Catalogue(*catalogue)
    direct, flow, action, used_in_slot = out
    strongest_b, later = strongest
    direct_b = strongest_b[0]
    direct_later = later[0]
    forward_b = strongest_b[1]
    forward_later = later[1]
    front_b, front_r = front
    relays = cell.relays
    stores_per_relay = (cell.first_forward - cell.first_store) // relays
    forwards_per_relay = (len(cell.sizes) - cell.first_forward) // relays
    for n in range(len(snr)):
        links = snr[n]
        # A1: the strongest direct links.
        best_b = direct_b[n]
        direct[n, 0] = _capacity(best_b)
        action[n, 0] = cell.first_store - 1 - direct_later[n]
        used = 1
        for relay in range(relays):
            path = route(cell.users, relays, relay)
            # A2: build this relay's Pareto front of (b, r), in the columns from `start` to `used`.
            start = used
            first = cell.first_store + relay * stores_per_relay
            for index in range(first, first + stores_per_relay):
                senders = cell.members[index, : cell.sizes[index]]
                b, r, eligible = slot.hear(
                    senders, links, path.to_relay, path.to_base, cell.every_user
                )
                if not (eligible & (r > best_b)):
                    continue
                is_dominated = False
                for k in range(start, used):
                    is_dominated |= (front_b[k] >= b) & (front_r[k] >= r)
                if is_dominated:
                    continue
                # Drop the subsets that the new one dominates, and then append it.
                kept = start
                for k in range(start, used):
                    front_b[kept] = front_b[k]
                    front_r[kept] = front_r[k]
                    action[n, kept] = action[n, k]
                    kept += (front_b[k] > b) | (front_r[k] > r)
                if kept + 1 + relays - relay > direct.shape[1]:  # the A3s still to come need room
                    return False
                for k in range(kept, used):
                    action[n, k] = 0
                front_b[kept] = b
                front_r[kept] = r
                action[n, kept] = index
                used = kept + 1
            for k in range(start, used):
                flow[n, k] = _capacity(slot.store_snr(front_b[k], front_r[k]))
                direct[n, k] = _capacity(front_b[k])

            # A3: the strongest direct links beside the relay, if that can beat the best A1.
            b = forward_b[n]
            if b + links[path.backhaul] > best_b:
                direct[n, used] = _capacity(b)
                flow[n, used] = -_capacity(slot.forward_snr(b, links[path.backhaul]))
                last = cell.first_forward + (relay + 1) * forwards_per_relay - 1
                action[n, used] = last - forward_later[n]
                used += 1
        used_in_slot[n] = used
    return True
