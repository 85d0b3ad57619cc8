"""What each action would deliver and move: the table that agents put prices on."""

import functools
import itertools
from typing import Any, NamedTuple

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
        total, net = np.zeros(self.delivered.shape, np.float32), np.empty_like(self.delivered[0])
        prices = np.ascontiguousarray(prices, np.float32)
        crowding = np.ascontiguousarray(crowding, np.float32)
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
    layout, senders = scenario.layout, scenario.queued_senders
    actions = _arranged(scenario.actions, layout.queued_users, senders)
    snr = np.ascontiguousarray(usable(scenario, seen.snr).T, np.float32)
    queues = np.ascontiguousarray(seen.queues.transpose(1, 2, 0), np.float32)
    direct, flow, eligible = action_rates(scenario, snr)
    backlog = queues[layout.queued_users :].sum(axis=1)
    slots = _Slots(snr, queues, backlog, flow, scenario.buffer_limit)
    change = np.zeros((*actions.places.shape, layout.depth, snr.shape[1]), np.float32)
    table = Outcomes(direct, change, eligible, actions.places)
    # Two kernels, because the first takes seconds to compile and only traffic needs it.
    if layout.traffic:
        by_entry, rows = memory_for(senders, layout.depth, snr.shape[1], np.float32)
        _send_queued(actions, slots, by_entry, rows, table)
    _use_buffers(actions, slots, table)
    return table


class _Actions(NamedTuple):
    """A cell's actions, as the kernels take them."""

    table: Array  # see `ActionSet.table`
    places: Array  # see `Outcomes.places`
    order: Array  # those with equal senders side by side
    new_senders: Array  # where in that order the senders change


class _Slots(NamedTuple):
    """What the actions meet, with the slots on the last axis."""

    snr: Array  # (links, slots)
    queues: Array  # (places, depth, slots)
    backlog: Array  # (relays, slots)
    flow: Array  # (actions, slots), as `action_rates` gives it
    size: float  # of a relay's buffer


class _Relay(NamedTuple):
    """The part of `Work` that `forward` needs."""

    buffer: Any
    backhaul: Any
    forwarded: Any


@functools.lru_cache(maxsize=16)
def _arranged(actions: ActionSet, queued_users: int, senders: int) -> _Actions:
    relays = actions.relays.astype(np.int64) + queued_users
    places = np.ascontiguousarray(np.column_stack([relays, actions.members[:, :senders]]))
    places.flags.writeable = False  # all tables share it
    order = sorted(range(len(actions)), key=lambda action: actions[action].users)
    users = [None] + [actions[action].users for action in order]
    new_senders = [a != b for a, b in itertools.pairwise(users)]
    return _Actions(actions.table, places, np.array(order), np.array(new_senders))


@kernel
def _send_queued(
    actions: _Actions, slots: _Slots, by_entry: Array, rows: Array, table: Outcomes
) -> None:
    """With traffic: what the senders deliver from their queues, and what they hand to the relay."""
    snr, queues, backlog, eligible = slots.snr, slots.queues, slots.backlog, table.eligible
    relays, (places, depth, batch) = len(backlog), queues.shape
    for turn in range(len(actions.order)):
        a = actions.order[turn]
        mode, relay, senders = unpack(actions.table[a])
        path, count = route(places - relays, relays, relay), len(senders)
        work, total, moved = work_in(by_entry, rows, count), table.delivered[a], table.change[a]
        for n in range(batch):
            total[n] = 0
        if actions.new_senders[turn]:  # what goes to the base station depends on them alone
            for i in range(count):
                _copy(snr[path.to_base + senders[i]], work.to_base[i])
                for k in range(depth):
                    _copy(queues[senders[i], k], work.waiting[i, k])
            send_to_base(work)
        if mode == STORE:
            for i in range(count):
                _copy(snr[path.to_relay + senders[i]], work.to_relay[i])
            for n in range(batch):
                work.room[n] = max(slots.size - backlog[relay, n], 0.0) if eligible[a, n] else 0.0
            send_to_relay(work)
        for i in range(count):
            for k in range(depth):
                for n in range(batch):
                    bits = work.direct[i, k, n] * np.float32(eligible[a, n])
                    total[n] += bits
                    moved[1 + i, k, n] = -bits
                for n in range(batch if mode == STORE else 0):
                    moved[1 + i, k, n] -= work.stored[i, k, n]
                    moved[0, k, n] += work.stored[i, k, n]


@kernel
def _use_buffers(actions: _Actions, slots: _Slots, table: Outcomes) -> None:
    """What the relays forward, and what they store of users who always have bits.

    It uses `slots.flow` up.
    """
    places, depth, batch = slots.queues.shape
    traffic = places > len(slots.backlog)
    for a in range(len(actions.table)):
        mode, relay, _ = unpack(actions.table[a])
        flow, moved = slots.flow[a], table.change[a, 0]
        if mode == STORE and not traffic:
            for n in range(batch):
                held = float(slots.backlog[relay, n])
                moved[depth - 1, n] = settle(held, float(flow[n]), slots.size)[1]
        elif mode == FORWARD:
            for n in range(batch):
                flow[n] = -flow[n]
            work: Any = _Relay(slots.queues[table.places[a, 0]], backhaul=flow, forwarded=moved)
            forward(work)
            for k in range(depth):
                for n in range(batch):
                    table.delivered[a, n] += moved[k, n]
                    moved[k, n] = -moved[k, n]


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
            for n in range(slots):  # compiles much sooner than a slice's assignment
                net[n] = 0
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
            for n in range(slots):  # compiles much sooner than a slice's assignment
                net[n] = 0
            for k in range(depth):
                for n in range(slots):
                    by_price[place, k, n] += weights[a, n] * change[a, j, k, n]
                    net[n] += change[a, j, k, n]
            for n in range(slots):
                by_crowding[place, n] -= np.float32(0.5) * weights[a, n] * net[n] * net[n]
