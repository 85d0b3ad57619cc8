"""The queues of an environment with a deadline, and the compiled loops that step them.

In the loops, i counts senders, k deadline buckets, and n sub-envs.
"""

import functools
import math
import operator
from typing import Any, NamedTuple

import numpy as np

from marc_env.cell.actions import FORWARD, STORE, unpack
from marc_env.cell.layout import LN2
from marc_env.cell.links import route
from marc_env.envs.state import State, stored_array
from marc_env.rules.queues import (
    Work,
    age,
    expiring,
    forward,
    max_senders,
    memory_for,
    send_to_base,
    send_to_relay,
    shift,
    work_in,
)
from marc_env.rules.slot import receive, settle
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.support.jit import kernel, shared

# A single environment with at most this many values runs its first slots uncompiled:
# a quick trial should not wait for Numba. The results are the same.
_SLOTS_UNCOMPILED = 40
_VALUES_UNCOMPILED = 2000
_BLOCK = 64  # sub-envs stepped together: a multiple of the widest SIMD vectors
# An unsigned index spares Numba the test for one that counts from the end.
_index: Any = np.uint64


class Rule(NamedTuple):
    """The user and relay counts, eligibility rule and buffer size, for the Numba step kernels.

    It is passed as a plain tuple, which Numba recognises faster: see `kernel`.
    """

    users: int
    relays: int
    every_user: bool
    buffer_limit: float

    @classmethod
    def of(cls, scenario: Scenario) -> "Rule":
        """Extract from `scenario` the settings that the Numba step kernels need."""
        return cls(scenario.users, scenario.relays, scenario.every_user, scenario.buffer_limit)


class _Instance(NamedTuple):
    """Views of one sub-env's queues, and of its counts of delivered bits.

    `queues` and `owners` are as in `QueueState`. `by_age` and `by_user` start each slot at 0.
    """

    queues: Array
    owners: Array
    by_age: Array
    by_user: Array


class _Info(NamedTuple):
    """The arrays of a vector step's info as a tuple, with a row per sub-env."""

    backlog: Array
    direct: Array
    stored: Array
    forwarded: Array
    mode: Array
    eligible: Array
    dropped: Array
    delivered_by_age: Array
    delivered_by_user: Array
    waiting: Array


# `tuple(_Info(**info))`, in less time.
_info_as_tuple = operator.itemgetter(*_Info._fields)


def values_held(scenario: Scenario) -> int:
    """Return the number of values that one environment with a deadline keeps in memory.

    Those are its observation, and a record of which user each buffered bit came from.
    """
    layout = scenario.layout
    return layout.width + layout.relays * layout.depth * layout.queued_users


class QueueState:
    """The user and relay queues of `envs` sub-envs whose bits expire, with methods to step them.

    Attributes:
        queues: the bits in each queue (users' first) by slots left, (envs, queues, depth).
        owners: the relays' bits by source user, (envs, relays × users with a queue, depth).
    """

    def __init__(self, scenario: Scenario, envs: int) -> None:
        layout = scenario.layout
        self._actions = scenario.actions
        self.queues = np.zeros((envs, layout.places, layout.depth))
        self.owners = np.zeros((envs, layout.relays * layout.queued_users, layout.depth))
        self._rule = tuple(Rule.of(scenario))
        self._memory = memory_for(scenario.queued_senders, layout.depth, min(envs, _BLOCK), float)
        self._width = layout.width
        self._depth = layout.depth
        self._users = layout.queued_users
        self._priced = scenario.objective.priced
        # Slots left for `play_one` to run uncompiled.
        self._uncompiled = _SLOTS_UNCOMPILED if values_held(scenario) <= _VALUES_UNCOMPILED else 0

    def state(self) -> State:
        """Return the queued bits and their source users for pickling, without scratch arrays."""
        return {"queues": self.queues, "owners": self.owners}

    def restore(self, state: State) -> None:
        """Load the queued bits from the result of `state()`, after checking their shapes."""
        self.queues[:] = stored_array(state, "queues", self.queues.shape)
        self.owners[:] = stored_array(state, "owners", self.owners.shape)

    def empty(self, arrivals: Array, which: Any = slice(None)) -> None:
        """Reset the queues of the sub-envs `which` to just `arrivals` (envs, users)."""
        self.queues[which] = 0.0
        self.owners[which] = 0.0
        self.queues[which, : self._users, -1] = arrivals[which]

    def play_one(
        self, action: int, snr: Array, upcoming: Array
    ) -> tuple[Array, dict[str, Any], float]:
        """Step a single environment's queues by one slot.

        `snr` is this slot's true SNRs. `upcoming` is the next slot's SNRs as log2(1 + SNR),
        followed by its arrivals. Returns the next observation, the info, and the bits left waiting
        in all queues.
        """
        run = _play_one
        if self._uncompiled:
            self._uncompiled -= 1
            run = _play_one.__wrapped__  # type: ignore[attr-defined]
        obs = np.empty(self._width, np.float32)
        delivered = np.empty(self._depth + self._users)  # by age, then by user
        row = self._actions.table[action]
        state = (self.queues, self.owners, self._memory)
        backlog, direct, stored, forwarded, mode, eligible, dropped, waiting = run(
            row, snr, upcoming, self._rule, state, delivered, obs
        )
        info = {
            "backlog": backlog,
            "direct": direct,
            "stored": stored,
            "forwarded": forwarded,
            "mode": mode,
            "eligible": eligible,
            "dropped": dropped,
            "delivered_by_age": delivered[: self._depth],
        }
        if self._users:
            info["delivered_by_user"] = delivered[self._depth :]
        return obs, info, waiting

    def play_all(self, actions: Array, snr: Array, arrivals: Array) -> dict[str, Array]:
        """Step every sub-env by one slot, add the next `arrivals`, and return the info.

        The caller must have checked that `actions` are in range.
        """
        envs = len(actions)
        info = {
            "backlog": np.empty(envs),
            "direct": np.empty(envs),
            "stored": np.empty(envs),
            "forwarded": np.empty(envs),
            "mode": np.empty(envs, int),
            "eligible": np.empty(envs, np.bool_),
            "dropped": np.empty(envs),
            "delivered_by_age": np.zeros((envs, self._depth)),
            "delivered_by_user": np.zeros((envs, self._users)),
            "waiting": np.empty(envs if self._priced else 0),
        }
        order = self._kinds.take(actions).argsort(kind="stable")
        slot = actions, np.ascontiguousarray(snr, np.float64), arrivals  # one type to compile for
        block = np.empty(min(envs, _BLOCK), np.uint64)
        state = self.queues, self.owners, self._memory, block
        _play_all(order, self._actions.table, slot, self._rule, state, _info_as_tuple(info))
        if not self._users:
            del info["delivered_by_user"]
        if not self._priced:
            del info["waiting"]
        return info

    @functools.cached_property
    def _kinds(self) -> Array:
        """A sort key for each action: its number of senders with a queue, then its mode.

        Sub-envs are stepped in this order, since only those with equally many senders can be
        batched. Most batches then skip the relay, too. NumPy sorts bytes fastest.
        """
        by_entry, _ = self._memory
        senders = np.minimum(self._actions.sizes, max_senders(by_entry))
        return (senders * FORWARD + self._actions.modes).astype(np.uint8)


@shared
def _queued_senders(action: Array, by_entry: Array) -> int:
    """Return how many of an action's senders have a queue, and so need scratch arrays."""
    _, _, senders = unpack(action)
    return min(len(senders), max_senders(by_entry))


@shared
def _load(
    action: Array, snr: Array, rule: Rule, queues: Array, work: Work, n: int
) -> tuple[float, float, bool]:
    """Prepare one sub-env's transmission: copy its SNRs and queues to column `n` of `work`.

    `work` holds scratch arrays. Returns the bits that saturated users send to the base station, the
    bits that they store in the relay, and whether the action is eligible (allowed on these SNRs).
    One that is not moves nothing, and must not go on to `_apply`.
    """
    mode, relay, senders = unpack(action)
    path = route(rule.users, rule.relays, relay)
    buffer = queues[_index(len(queues) - rule.relays + relay)]
    direct_snr, flow_snr, eligible = receive(mode, senders, snr, path, rule.every_user)
    work.backhaul[n] = 0.0
    backlog = 0.0
    stores = eligible and mode == STORE
    if mode == FORWARD:
        work.backhaul[n] = math.log2(1.0 + flow_snr)
        for k in range(len(buffer)):
            work.buffer[k, n] = buffer[k]
    elif mode == STORE:
        for k in range(len(buffer)):
            backlog += buffer[k]
    if len(queues) == rule.relays:  # no traffic, so the users have no queues
        stored = 0.0
        if stores:
            _, stored, _ = settle(backlog, math.log2(1.0 + flow_snr), rule.buffer_limit)
        return math.log2(1.0 + direct_snr), stored, eligible
    for i in range(len(senders) if eligible else 0):
        user = _index(senders[i])
        work.to_base[i, n] = snr[_index(path.to_base) + user]
        work.to_relay[i, n] = snr[_index(path.to_relay) + user]
        for k in range(len(buffer)):
            work.waiting[i, k, n] = queues[user, k]
    work.room[n] = max(rule.buffer_limit - backlog, 0.0) if stores else 0.0
    return 0.0, 0.0, eligible


@shared
def _apply(
    action: Array, direct: float, stored: float, work: Work, n: int, instance: _Instance
) -> tuple[float, float, float]:
    """Apply a slot's transmissions to one sub-env's queues and counts of delivered bits.

    Queued bits move as column `n` of the scratch arrays `work` says. `direct` and `stored` are the
    bits of saturated users. Returns the total bits that are sent directly, stored and forwarded.
    """
    queues, owners, by_age, by_user = instance
    mode, relay, senders = unpack(action)
    users = len(by_user)
    newest = queues.shape[1] - 1
    forwarded = 0.0
    buffer = queues[_index(users + relay)]
    buffer_by_user = owners[relay * users : (relay + 1) * users]
    if mode == FORWARD:
        for k in range(newest + 1):
            bits = work.forwarded[k, n]
            by_age[_index(newest - k)] = bits
            if bits > 0.0:  # among equally urgent bits, the relay forwards in proportion
                share = bits / buffer[k]
                for user in range(users):
                    by_user[user] += share * buffer_by_user[user, k]
                    buffer_by_user[user, k] *= 1.0 - share
                buffer[k] -= bits
                forwarded += bits
    if not users:
        by_age[0] += direct
        buffer[newest] += stored
        return direct, stored, forwarded
    for i in range(len(senders)):
        user = _index(senders[i])
        user_direct = 0.0
        for k in range(newest + 1):
            bits = work.direct[i, k, n]
            queues[user, k] -= bits
            by_age[_index(newest - k)] += bits
            user_direct += bits
        by_user[user] += user_direct
        direct += user_direct
        if mode == STORE and work.room[n] > 0:
            for k in range(newest + 1):
                bits = work.stored[i, k, n]
                queues[user, k] -= bits
                buffer[k] += bits
                buffer_by_user[user, k] += bits
                stored += bits
    return direct, stored, forwarded


@shared
def _arrive(queues: Array, arrivals: Array) -> float:
    """Add `arrivals` to one environment's user queues, and return the relays' total backlog."""
    users = len(arrivals)
    newest = queues.shape[1] - 1
    backlog = 0.0
    for user in range(users):
        queues[user, newest] = arrivals[user]
    for queue in range(users, len(queues)):
        for k in range(newest):
            backlog += queues[_index(queue), k]
    return float(backlog)


@shared
def _left_at_users(queues: Array, users: int) -> float:
    """Return the bits left in one environment's user queues after a slot, without new arrivals."""
    bits = 0.0
    for user in range(users):
        for k in range(queues.shape[1] - 1):
            bits += queues[user, k]
    return float(bits)


@kernel
def _play_one(
    action: Array, snr: Array, upcoming: Array, rule: Any, state: Any, delivered: Array, obs: Array
) -> tuple[float, float, float, float, int, bool, float, float]:
    """Step one environment by one slot: transmit bits, age the queues, and add the arrivals.

    Fills `obs` with the next observation, and `delivered` with the bits by age and then by user.
    Returns the info's backlog, direct, stored, forwarded, mode, eligible, dropped and waiting.
    """
    queues, owners, memory = state
    by_entry, rows = memory
    links = len(snr)
    depth = queues.shape[2]
    queued = queues[0]
    mode, _, _ = unpack(action)
    work = work_in(by_entry, rows, _queued_senders(action, by_entry))
    direct, stored, eligible = _load(action, snr, Rule(*rule), queued, work, 0)
    delivered[:] = 0.0
    forwarded = 0.0
    if eligible:
        if len(work.waiting):
            send_to_base(work)
            send_to_relay(work)
        forward(work)
        instance = _Instance(queued, owners[0], by_age=delivered[:depth], by_user=delivered[depth:])
        direct, stored, forwarded = _apply(action, direct, stored, work, 0, instance)
    dropped = age(queued)
    shift(owners)
    backlog = _arrive(queued, upcoming[links:])
    for link in range(links):
        obs[link] = upcoming[link]
    for queue in range(len(queued)):
        for k in range(depth):
            bits = queued[queue, k]
            obs[links + queue * depth + k] = math.log1p(bits) / LN2 if bits else 0.0
    return (
        backlog,
        float(direct),
        float(stored),
        float(forwarded),
        int(mode),
        bool(eligible),
        dropped,
        backlog + _left_at_users(queued, len(upcoming) - links),
    )


@kernel
def _play_all(order: Array, table: Array, slot: Any, rule: Any, state: Any, out: Any) -> None:
    """Step every sub-env by one slot, in the given `order`, and fill the info `out`.

    Sub-envs whose actions are eligible and have equally many senders are processed as one batch.
    Then all queued bits age by a slot, and new ones arrive.
    """
    info = _Info(*out)
    actions, snr, arrivals = slot
    queues, owners, memory, block = state
    by_entry, rows = memory
    done = 0
    while done < len(order):
        senders = _queued_senders(table[actions[order[done]]], by_entry)
        work = work_in(by_entry, rows, senders)
        taken = 0
        while done < len(order) and taken < len(block):
            n = _index(order[done])
            action = table[_index(actions[n])]
            if _queued_senders(action, by_entry) != senders:
                break
            mode, _, _ = unpack(action)
            info.mode[n] = mode
            info.forwarded[n] = 0.0
            info.direct[n], info.stored[n], info.eligible[n] = _load(
                action, snr[n], Rule(*rule), queues[n], work, taken
            )
            block[taken] = n
            taken += info.eligible[n]  # the next instance overwrites one that is not eligible
            done += 1
        if senders:
            send_to_base(work)
            send_to_relay(work)
        forward(work)
        for column in range(taken):
            n = block[column]
            instance = _Instance(
                queues[n], owners[n], info.delivered_by_age[n], info.delivered_by_user[n]
            )
            info.direct[n], info.stored[n], info.forwarded[n] = _apply(
                table[_index(actions[n])], info.direct[n], info.stored[n], work, column, instance
            )
    for n in range(len(order)):
        info.dropped[n] = expiring(queues[n])
    shift(queues)
    shift(owners)
    for n in range(len(order)):
        info.backlog[n] = _arrive(queues[n], arrivals[n])
    for n in range(len(info.waiting)):  # which is empty without prices
        info.waiting[n] = info.backlog[n] + _left_at_users(queues[n], arrivals.shape[1])
