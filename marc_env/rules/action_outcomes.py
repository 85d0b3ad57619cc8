"""What each action would deliver and move: the table that agents put prices on."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from marc_env.cell.actions import FORWARD, STORE, ActionSet, unpack
from marc_env.cell.layout import Observation
from marc_env.cell.links import route
from marc_env.errors import LimitError
from marc_env.rules.action_rates import action_rates
from marc_env.rules.queues import forward, memory_for, send_to_base, send_to_relay, work_in
from marc_env.rules.reception import usable
from marc_env.rules.slot import settle
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.support.jit import kernel, shared

MAX_TABLE_SIZE = 50_000_000
# A table of about this many values stays in the processor's cache. With fewer slots than this,
# though, its loops no longer vectorise.
_CHUNK_VALUES, _FEWEST_SLOTS = 700_000, 48


class Outcomes(NamedTuple):
    """For a batch of slots, on the last axis, taking the observed channel for the true one.

    An action touches a few places, or queues: the relay that acts, then with traffic its senders.
    Bits are float32, and all 0 for an action that is not eligible.

    Attributes:
        delivered: the reward, (actions, batch).
        change: the bits that each of those places gains, (actions, touched, depth, batch). With a
            deadline, entry k of `depth` is the bits with k slots left after this one.
        eligible: (actions, batch).
        places: which places those are, (actions, touched). Unused ones change by 0.
    """

    delivered: Array
    change: Array
    eligible: Array
    places: Array

    @property
    def into_relay(self) -> Array:
        """The bits that the acting relay gains, (actions, batch): negative if it forwards."""
        return self.change[:, 0].sum(axis=1)

    def worth(self, prices: Array, crowding: Array) -> Array:
        """What each action's changes are worth, (actions, batch).

        A bit in an entry has its price (places, depth, batch). That falls by `crowding` (places,
        batch) for each bit that the place gains, so a net change Δ adds −crowding·Δ²/2.
        """
        total, net = np.zeros_like(self.delivered), np.empty_like(self.delivered[0])
        prices, crowding = (np.ascontiguousarray(x, np.float32) for x in (prices, crowding))
        _worth(self.change, self.places, prices, crowding, net, total)
        return total

    def worth_gradient(self, weights: Array, places: int) -> tuple[Array, Array]:
        """The gradient of Σ weights·worth, in `prices` and in `crowding`."""
        _, _, depth, batch = self.change.shape
        by_price = np.zeros((places, depth, batch), np.float32)
        by_crowding, net = np.zeros((places, batch), np.float32), np.empty(batch, np.float32)
        weights = np.ascontiguousarray(weights, np.float32)
        _worth_gradient(self.change, self.places, weights, net, by_price, by_crowding)
        return by_price, by_crowding


def table_size(scenario: Scenario) -> int:
    """How many changes the table holds for one slot."""
    return len(scenario.actions) * (1 + scenario.queued_senders) * scenario.layout.depth


def batch_limit(scenario: Scenario) -> int:
    """How many slots to ask `outcomes` for at once. Refuses a table too large for any."""
    size = table_size(scenario)
    if size > MAX_TABLE_SIZE:
        raise LimitError(
            f"actions × (1 + senders with a queue) × deadline is {size:,} here; schedulers that "
            f"price each action take up to {MAX_TABLE_SIZE:,}"
        )
    return max(_CHUNK_VALUES // size, min(_FEWEST_SLOTS, MAX_TABLE_SIZE // size))


def outcomes(scenario: Scenario, seen: Observation) -> Outcomes:
    """The table for a batch of observations, as `marc_env.envs.observation.read` gives them."""
    layout, actions, senders = scenario.layout, scenario.actions, scenario.queued_senders
    places = np.empty((len(actions), 1 + senders), np.int64)
    places[:, 0], places[:, 1:] = actions.relays, actions.members[:, :senders]
    places[:, 0] += layout.queued_users
    snr = np.ascontiguousarray(usable(scenario, seen.snr).T, np.float32)
    queues = np.ascontiguousarray(seen.queues.transpose(1, 2, 0), np.float32)
    delivered, flow, eligible = action_rates(scenario, snr)
    change = np.empty((*places.shape, layout.depth, snr.shape[1]), np.float32)
    _tabulate(
        *(actions.table, *_by_senders(actions), layout.users, scenario.buffer_limit),
        *(snr, queues, queues[layout.queued_users :].sum(axis=1), flow, eligible),
        *(*memory_for(senders, layout.depth, snr.shape[1], np.float32), delivered, change),
    )
    return Outcomes(delivered, change, eligible, places)


@functools.lru_cache(maxsize=16)
def _by_senders(actions: ActionSet) -> tuple[Array, Array]:
    """The actions with equal senders side by side, and where in that order the senders change."""
    order = sorted(range(len(actions)), key=lambda action: actions[action].users)
    users = [None] + [actions[action].users for action in order]
    return np.array(order), np.array([a != b for a, b in itertools.pairwise(users)])


@kernel
def _tabulate(
    actions: Array,
    order: Array,
    new_senders: Array,
    users: int,
    size: float,
    snr: Array,
    queues: Array,
    backlog: Array,
    flow: Array,
    eligible: Array,
    by_entry: Array,
    rows: Array,
    delivered: Array,
    change: Array,
) -> None:
    """`delivered` comes in as the direct rates of users who always have bits."""
    relays, (_, depth, slots), zero = len(backlog), queues.shape, np.float32(0)
    queued = len(queues) - relays
    for place in range(len(order)):
        a = order[place]
        mode, relay, senders = unpack(actions[a])
        path, count = route(users, relays, relay), len(senders) if queued else 0
        work, total, moved = work_in(by_entry, rows, count), delivered[a], change[a]
        moved[:] = zero
        if queued:
            total[:] = zero
            if new_senders[place]:  # what goes to the base station depends on them alone
                for i in range(count):
                    _copy(snr[path.to_base + senders[i]], work.to_base[i])
                    for k in range(depth):
                        _copy(queues[senders[i], k], work.waiting[i, k])
                send_to_base(work)
            if mode == STORE:
                for i in range(count):
                    _copy(snr[path.to_relay + senders[i]], work.to_relay[i])
                for n in range(slots):
                    work.room[n] = max(size - backlog[relay, n], 0.0) if eligible[a, n] else 0.0
                send_to_relay(work)
            for i in range(count):
                for k in range(depth):
                    for n in range(slots):
                        bits = work.direct[i, k, n] * np.float32(eligible[a, n])
                        total[n] += bits
                        moved[1 + i, k, n] = -bits
                    for n in range(slots if mode == STORE else 0):
                        moved[1 + i, k, n] -= work.stored[i, k, n]
                        moved[0, k, n] += work.stored[i, k, n]
        elif mode == STORE:
            for n in range(slots):
                held = float(backlog[relay, n])
                moved[0, depth - 1, n] = settle(held, float(flow[a, n]), size)[1]
        if mode == FORWARD:
            for n in range(slots):
                work.backhaul[n] = -flow[a, n]
            for k in range(depth):
                _copy(queues[queued + relay, k], work.buffer[k])
            forward(work)
            for k in range(depth):
                for n in range(slots):
                    total[n] += work.forwarded[k, n]
                    moved[0, k, n] = -work.forwarded[k, n]


@shared
def _copy(source: Array, target: Array) -> None:
    """Numba's own assignment of a slice may need memory, and is slow."""
    for n in range(len(source)):
        target[n] = source[n]


@kernel
def _worth(
    change: Array, places: Array, prices: Array, crowding: Array, net: Array, total: Array
) -> None:
    actions, touched, depth, slots = change.shape
    for a in range(actions):
        for j in range(touched):
            place = places[a, j]
            net[:] = 0
            for k in range(depth):
                for n in range(slots):
                    total[a, n] += prices[place, k, n] * change[a, j, k, n]
                    net[n] += change[a, j, k, n]
            for n in range(slots):
                total[a, n] -= np.float32(0.5) * crowding[place, n] * net[n] * net[n]


@kernel
def _worth_gradient(
    change: Array, places: Array, weights: Array, net: Array, by_price: Array, by_crowding: Array
) -> None:
    actions, touched, depth, slots = change.shape
    for a in range(actions):
        for j in range(touched):
            place = places[a, j]
            net[:] = 0
            for k in range(depth):
                for n in range(slots):
                    by_price[place, k, n] += weights[a, n] * change[a, j, k, n]
                    net[n] += change[a, j, k, n]
            for n in range(slots):
                by_crowding[place, n] -= np.float32(0.5) * weights[a, n] * net[n] * net[n]
