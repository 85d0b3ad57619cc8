"""The action outcomes: what every action would deliver, and how it would change the queues.

Schedulers rank the actions by putting prices on those changes. In the kernels' loops, i counts
senders, j the queues that an action touches, k deadline buckets, and n slots.
"""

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
_CHUNK_VALUES = 700_000  # outcomes of about this many values fit in the CPU cache
_FEWEST_SLOTS = 48  # with fewer slots in a batch, the loops no longer vectorise


class Outcomes(NamedTuple):
    """What each action would deliver, and how it would change the queues, in a batch of slots.

    The batch is on the last axis, and the observed channel is assumed true. An action touches a few
    queues: the buffer of the relay that acts, then its senders' queues, if users have any. Bits are
    float32, and all 0 for an action that is not eligible.

    Attributes:
        delivered: The bits that reach the base station, (actions, batch). See `action_rewards`.
        change: The bits that each touched queue gains, (actions, touched, depth, batch). With a
            deadline, bucket k of `depth` is the bits with k slots left after this one.
        eligible: Whether the action is eligible, (actions, batch).
        places: The numbers of the touched queues, (actions, touched). Unused ones change by 0.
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
        """Return the value of each action's queue changes, given the marginal values `prices`.

        Args:
            prices: The marginal value of a bit in each queue and deadline bucket,
                (queues, depth, batch).
            crowding: How much a queue's prices fall for each bit that it gains, (queues, batch).
                A net change Δ therefore adds −crowding·Δ²/2.

        Returns:
            The value of the changes, without the delivered bits, (actions, batch).
        """
        total = np.zeros(self.delivered.shape, np.float32)
        net = np.empty_like(self.delivered[0])
        prices = np.ascontiguousarray(prices, np.float32)
        crowding = np.ascontiguousarray(crowding, np.float32)
        _worth(self.change, self.places, prices, crowding, net, total)
        return total

    def worth_gradient(self, weights: Array, places: int) -> tuple[Array, Array]:
        """Backpropagate through `worth`, the value of each action's queue changes.

        The weighted sum of those values is differentiated in the marginal values of queued bits,
        `prices`, and in the rate at which those fall as a queue grows, `crowding`.

        Args:
            weights: The weight of each action in each slot, (actions, batch).
            places: The number of queues, `scenario.layout.places`.

        Returns:
            The gradient in `prices`, (queues, depth, batch).
            The gradient in `crowding`, (queues, batch).
        """
        _, _, depth, batch = self.change.shape
        by_price = np.zeros((places, depth, batch), np.float32)
        by_crowding = np.zeros((places, batch), np.float32)
        net = np.empty(batch, np.float32)
        weights = np.ascontiguousarray(weights, np.float32)
        _worth_gradient(self.change, self.places, weights, net, by_price, by_crowding)
        return by_price, by_crowding


def table_size(scenario: Scenario) -> int:
    """Return how many values describe all actions' queue changes in one slot.

    That is actions × queues that an action touches × the deadline in slots, or 1 without one.
    """
    return len(scenario.actions) * (1 + scenario.queued_senders) * scenario.layout.depth


def batch_limit(scenario: Scenario) -> int:
    """Return the batch size, in slots, for computing every action's outcome fast within memory.

    Raises `LimitError` if even one slot's outcomes would exceed `MAX_TABLE_SIZE` values.
    """
    size = table_size(scenario)
    if size > MAX_TABLE_SIZE:
        raise LimitError(
            f"actions × (1 + senders with a queue) × deadline is {size:,} here; schedulers that "
            f"price each action take up to {MAX_TABLE_SIZE:,}"
        )
    return max(_CHUNK_VALUES // size, min(_FEWEST_SLOTS, MAX_TABLE_SIZE // size))


def outcomes(scenario: Scenario, seen: Observation) -> Outcomes:
    """Compute each action's delivered bits and queue changes, for a batch of SNRs and queues.

    `seen` comes from `marc_env.envs.observation.read`.
    """
    layout = scenario.layout
    senders = scenario.queued_senders
    actions = _action_arrays(scenario.actions, layout.queued_users, senders)
    snr = np.ascontiguousarray(usable(scenario, seen.snr).T, np.float32)
    queues = np.ascontiguousarray(seen.queues.transpose(1, 2, 0), np.float32)
    direct, flow, eligible = action_rates(scenario, snr)
    backlog = queues[layout.queued_users :].sum(axis=1)
    slots = _Slots(snr, queues, backlog, flow, scenario.buffer_limit)
    change = np.zeros((*actions.places.shape, layout.depth, snr.shape[1]), np.float32)
    result = Outcomes(direct, change, eligible, actions.places)
    # Two kernels, because the first takes seconds to compile and only traffic needs it.
    if layout.traffic:
        by_entry, rows = memory_for(senders, layout.depth, snr.shape[1], np.float32)
        _send_queued(actions, slots, by_entry, rows, result)
    _use_buffers(actions, slots, result)
    return result


def action_rewards(scenario: Scenario, seen: Observation, table: Outcomes) -> Array:
    """Return each action's immediate reward, (actions, batch), from the action outcomes `table`.

    Without delay and energy costs that is `table.delivered` itself.
    """
    objective = scenario.objective
    if not objective.priced:
        return table.delivered
    first = 1 if scenario.deadline else 0  # the bits of bucket 0 expire, and wait no longer
    waiting = seen.queues[:, :, first:].sum(axis=(1, 2)) + table.change[:, :, first:].sum(
        axis=(1, 2)
    )
    energy = objective.action_cost(scenario.actions)[:, None]
    return (table.delivered - objective.holding_cost(waiting) - energy).astype(np.float32)


def worth_trying(scenario: Scenario, table: Outcomes) -> Array:
    """Return the mask of candidate actions, which may be optimal, (actions, batch).

    Those are the eligible ones. But if sending costs energy and there is no idle action, all are:
    an ineligible store action, which moves nothing, may be the cheapest way to let a slot pass.
    """
    if scenario.energy_price and not scenario.idle:
        return np.ones_like(table.eligible)
    return table.eligible


class _Actions(NamedTuple):
    """A cell's actions as arrays, for the kernels that compute their outcomes."""

    table: Array  # see `ActionSet.table`
    places: Array  # see `Outcomes.places`
    order: Array  # the action numbers, sorted by senders
    new_senders: Array  # where in that order the senders change


class _Slots(NamedTuple):
    """The channels and queues of a batch of slots, with the slots on the last axis."""

    snr: Array  # (links, slots)
    queues: Array  # (queues, depth, slots)
    backlog: Array  # (relays, slots)
    flow: Array  # (actions, slots), as `action_rates` gives it
    size: float  # of a relay's buffer


class _Relay(NamedTuple):
    """A relay's buffer, its rate to the base station, and an output array for forwarded bits."""

    buffer: Any
    backhaul: Any
    forwarded: Any


@functools.lru_cache(maxsize=16)
def _action_arrays(actions: ActionSet, queued_users: int, senders: int) -> _Actions:
    """Return the actions as arrays for the kernels, with the queues that each one changes.

    Actions with the same users are made adjacent. `senders` is the
    most users with a queue that send at once.
    """
    relay_queues = actions.relays.astype(np.int64) + queued_users
    places = np.ascontiguousarray(np.column_stack([relay_queues, actions.members[:, :senders]]))
    places.flags.writeable = False  # all `Outcomes` of this cell share it
    order = sorted(range(len(actions)), key=lambda action: actions[action].users)
    users = [None] + [actions[action].users for action in order]
    new_senders = [previous != current for previous, current in itertools.pairwise(users)]
    return _Actions(actions.table, places, np.array(order), np.array(new_senders))


@kernel
def _send_queued(
    actions: _Actions, slots: _Slots, by_entry: Array, rows: Array, result: Outcomes
) -> None:
    """Write into `result` the bits that users deliver from their queues and hand to the relay.

    Only scenarios in which packets arrive in user queues need this.
    """
    snr = slots.snr
    queues = slots.queues
    backlog = slots.backlog
    eligible = result.eligible
    relays = len(backlog)
    places, depth, batch = queues.shape
    for turn in range(len(actions.order)):
        action = actions.order[turn]
        mode, relay, senders = unpack(actions.table[action])
        path = route(places - relays, relays, relay)
        count = len(senders)
        work = work_in(by_entry, rows, count)
        delivered = result.delivered[action]
        change = result.change[
            action
        ]  # row 0 is the relay's buffer, and row 1 + i is sender i's queue
        for n in range(batch):
            delivered[n] = 0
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
                work.room[n] = (
                    max(slots.size - backlog[relay, n], 0.0) if eligible[action, n] else 0.0
                )
            send_to_relay(work)
        for i in range(count):
            for k in range(depth):
                for n in range(batch):
                    bits = work.direct[i, k, n] * np.float32(eligible[action, n])
                    delivered[n] += bits
                    change[1 + i, k, n] = -bits
                for n in range(batch if mode == STORE else 0):
                    change[1 + i, k, n] -= work.stored[i, k, n]
                    change[0, k, n] += work.stored[i, k, n]


@kernel
def _use_buffers(actions: _Actions, slots: _Slots, result: Outcomes) -> None:
    """Write into `result` the bits that each action forwards from a relay, or stores in it.

    Storing is handled here only for saturated users. This overwrites `slots.flow`.
    """
    places, depth, batch = slots.queues.shape
    traffic = places > len(slots.backlog)
    for action in range(len(actions.table)):
        mode, relay, _ = unpack(actions.table[action])
        flow = slots.flow[action]
        change = result.change[action, 0]
        if mode == STORE and not traffic:
            for n in range(batch):
                backlog = float(slots.backlog[relay, n])
                _, stored, _ = settle(backlog, float(flow[n]), slots.size)
                change[depth - 1, n] = stored
        elif mode == FORWARD:
            for n in range(batch):
                flow[n] = -flow[n]
            work: Any = _Relay(
                slots.queues[result.places[action, 0]], backhaul=flow, forwarded=change
            )
            forward(work)
            for k in range(depth):
                for n in range(batch):
                    result.delivered[action, n] += change[k, n]
                    change[k, n] = -change[k, n]


@shared
def _copy(source: Array, target: Array) -> None:
    """Copy a vector into `target`. Numba's own slice assignment may allocate, and is slow."""
    for n in range(len(source)):
        target[n] = source[n]


@kernel
def _worth(
    change: Array, places: Array, prices: Array, crowding: Array, net: Array, total: Array
) -> None:
    """Add to `total` the value of each action's queue changes Δ: prices·Δ − crowding·Δ²/2.

    `prices` are the marginal values of queued bits, and `crowding` is how fast they fall as a queue
    grows. `places` indexes the queues that each action changes. `net` is a scratch array.
    """
    actions, touched, depth, slots = change.shape
    for action in range(actions):
        for j in range(touched):
            queue = places[action, j]
            for n in range(slots):  # compiles much sooner than a slice's assignment
                net[n] = 0
            for k in range(depth):
                for n in range(slots):
                    total[action, n] += prices[queue, k, n] * change[action, j, k, n]
                    net[n] += change[action, j, k, n]
            for n in range(slots):
                total[action, n] -= np.float32(0.5) * crowding[queue, n] * net[n] * net[n]


@kernel
def _worth_gradient(
    change: Array, places: Array, weights: Array, net: Array, by_price: Array, by_crowding: Array
) -> None:
    """Backpropagate `weights` through the value of queue changes Δ, price·Δ − crowding·Δ²/2.

    The gradients in the bits' marginal values (price) and in the curvature (crowding) are added to
    `by_price` and `by_crowding`.
    """
    actions, touched, depth, slots = change.shape
    for action in range(actions):
        for j in range(touched):
            queue = places[action, j]
            for n in range(slots):  # compiles much sooner than a slice's assignment
                net[n] = 0
            for k in range(depth):
                for n in range(slots):
                    by_price[queue, k, n] += weights[action, n] * change[action, j, k, n]
                    net[n] += change[action, j, k, n]
            for n in range(slots):
                by_crowding[queue, n] -= np.float32(0.5) * weights[action, n] * net[n] * net[n]
