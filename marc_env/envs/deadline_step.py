"""The queues of an environment with a deadline, and the compiled loops that play their slots."""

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

# A single environment plays its first slots as plain Python, if it holds at most so many values:
# trying an environment out should not wait for Numba. Both ways give the same numbers.
_SLOTS_UNCOMPILED, _VALUES_UNCOMPILED = 40, 2000
_BLOCK = 64  # instances that go through the rule together: a whole number of the widest vectors
# An unsigned index spares Numba the test for one that counts from the end.
_index: Any = np.uint64


class Rule(NamedTuple):
    """What a kernel must know of the scenario. It is passed as a plain tuple: see `kernel`."""

    users: int
    relays: int
    every_user: bool
    buffer_limit: float

    @classmethod
    def of(cls, scenario: Scenario) -> "Rule":
        return cls(scenario.users, scenario.relays, scenario.every_user, scenario.buffer_limit)


class _Instance(NamedTuple):
    """One instance's part of `QueueState`, and its info's arrays, which start a slot at 0."""

    queues: Array
    owners: Array
    by_age: Array
    by_user: Array


class _Info(NamedTuple):
    """A slot's info by its keys, with the instances on the first axis."""

    backlog: Array
    direct: Array
    stored: Array
    forwarded: Array
    mode: Array
    eligible: Array
    dropped: Array
    delivered_by_age: Array
    delivered_by_user: Array


# `tuple(_Info(**info))`, in less time.
_in_order = operator.itemgetter(*_Info._fields)


def values_held(scenario: Scenario) -> int:
    """How many numbers one instance keeps: those it shows, and whose bits its relays hold."""
    layout = scenario.layout
    return layout.width + layout.relays * layout.depth * layout.queued_users


class QueueState:
    """What `envs` instances hold.

    Attributes:
        queues: (envs, places, depth).
        owners: whose bits the relays hold, (envs, relays × users with a queue, depth).
    """

    def __init__(self, scenario: Scenario, envs: int) -> None:
        layout, self._actions = scenario.layout, scenario.actions
        self.queues = np.zeros((envs, layout.places, layout.depth))
        self.owners = np.zeros((envs, layout.relays * layout.queued_users, layout.depth))
        self._rule = tuple(Rule.of(scenario))
        self._memory = memory_for(scenario.queued_senders, layout.depth, min(envs, _BLOCK), float)
        self._width, self._depth, self._users = layout.width, layout.depth, layout.queued_users
        self._uncompiled = _SLOTS_UNCOMPILED if values_held(scenario) <= _VALUES_UNCOMPILED else 0

    def state(self) -> State:
        """Return the bits that are held. The kernels' working space is no part of the state."""
        return {"queues": self.queues, "owners": self.owners}

    def restore(self, state: State) -> None:
        """Take the bits of an earlier `state`, after checking that they fit."""
        self.queues[:] = stored_array(state, "queues", self.queues.shape)
        self.owners[:] = stored_array(state, "owners", self.owners.shape)

    def empty(self, arrivals: Array, which: Any = slice(None)) -> None:
        """Start some instances anew: they hold only the `arrivals` (envs, users) of this slot."""
        self.queues[which] = self.owners[which] = 0.0
        self.queues[which, : self._users, -1] = arrivals[which]

    def play_one(self, action: int, snr: Array, upcoming: Array) -> tuple[Array, dict[str, Any]]:
        """The only instance's next observation and info.

        `upcoming` is the next slot's encoded links, followed by its arrivals.
        """
        run = _play_one
        if self._uncompiled:
            self._uncompiled -= 1
            run = _play_one.__wrapped__  # type: ignore[attr-defined]
        obs, delivered = np.empty(self._width, np.float32), np.empty(self._depth + self._users)
        row, state = self._actions.table[action], (self.queues, self.owners, self._memory)
        backlog, direct, stored, forwarded, mode, eligible, dropped = run(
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
        return obs, info

    def play_all(self, actions: Array, snr: Array, arrivals: Array) -> dict[str, Array]:
        """Play a valid action in each, let the next slot's bits arrive, and give the info."""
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
        }
        order = self._kinds.take(actions).argsort(kind="stable")
        slot = actions, np.ascontiguousarray(snr, np.float64), arrivals  # one type to compile for
        state = self.queues, self.owners, self._memory, np.empty(min(envs, _BLOCK), np.uint64)
        _play_all(order, self._actions.table, slot, self._rule, state, _in_order(info))
        if not self._users:
            del info["delivered_by_user"]
        return info

    @functools.cached_property
    def _kinds(self) -> Array:
        """Each action's rank by its number of senders, then by its mode.

        Instances are played in this order, because a block ends where the number of senders
        changes. Most blocks then skip the relay, too. NumPy sorts bytes fastest.
        """
        senders = np.minimum(self._actions.sizes, len(self._memory[0]) // 3)
        return (senders * FORWARD + self._actions.modes).astype(np.uint8)


@shared
def _queued_senders(action: Array, memory: Any) -> int:
    """How many senders of an action need working space. Those without queues need none."""
    return min(len(unpack(action)[2]), len(memory[0]) // 3)


@shared
def _load(
    action: Array, snr: Array, rule: Rule, queues: Array, work: Work, n: int
) -> tuple[float, float, bool]:
    """Put an instance into slot n of `work`.

    Returns the bits that users without queues send directly and store, and the eligibility. An
    action that is not eligible moves nothing, and must not go on to `_apply`.
    """
    mode, relay, senders = unpack(action)
    path = route(rule.users, rule.relays, relay)
    buffer = queues[_index(len(queues) - rule.relays + relay)]
    b, flow, eligible = receive(mode, senders, snr, path, rule.every_user)
    work.backhaul[n] = backlog = 0.0
    stores = eligible and mode == STORE
    if mode == FORWARD:
        work.backhaul[n] = math.log2(1.0 + flow)
        for k in range(len(buffer)):
            work.buffer[k, n] = buffer[k]
    elif mode == STORE:
        for k in range(len(buffer)):
            backlog += buffer[k]
    if len(queues) == rule.relays:
        stored = settle(backlog, math.log2(1.0 + flow), rule.buffer_limit)[1] if stores else 0.0
        return math.log2(1.0 + b), stored, eligible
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
    action: Array, direct: float, stored: float, work: Work, n: int, one: _Instance
) -> tuple[float, float, float]:
    """Move an instance's bits as slot n of `work` says.

    Takes `_load`'s bits, and returns all that are sent directly, stored and forwarded.
    """
    queues, owners, by_age, by_user = one
    mode, relay, senders = unpack(action)
    users, last, forwarded = len(by_user), queues.shape[1] - 1, 0.0
    buffer, whose = queues[_index(users + relay)], owners[relay * users : (relay + 1) * users]
    if mode == FORWARD:
        for k in range(last + 1):
            bits = by_age[_index(last - k)] = work.forwarded[k, n]
            if bits > 0.0:  # among equally urgent bits, the relay forwards in proportion
                share = bits / buffer[k]
                for user in range(users):
                    by_user[user] += share * whose[user, k]
                    whose[user, k] *= 1.0 - share
                buffer[k] -= bits
                forwarded += bits
    if not users:
        by_age[0] += direct
        buffer[last] += stored
        return direct, stored, forwarded
    for i in range(len(senders)):
        user, own = _index(senders[i]), 0.0
        for k in range(last + 1):
            bits = work.direct[i, k, n]
            queues[user, k] -= bits
            by_age[_index(last - k)] += bits
            own += bits
        by_user[user] += own
        direct += own
        if mode == STORE and work.room[n] > 0:
            for k in range(last + 1):
                bits = work.stored[i, k, n]
                queues[user, k] -= bits
                buffer[k] += bits
                whose[user, k] += bits
                stored += bits
    return direct, stored, forwarded


@shared
def _arrive(queues: Array, arrivals: Array) -> float:
    """Let new bits into an instance whose bits have aged. Returns what its relays hold."""
    users, last, backlog = len(arrivals), queues.shape[1] - 1, 0.0
    for user in range(users):
        queues[user, last] = arrivals[user]
    for place in range(users, len(queues)):
        for k in range(last):
            backlog += queues[_index(place), k]
    return float(backlog)


@kernel
def _play_one(
    action: Array, snr: Array, upcoming: Array, rule: Any, state: Any, delivered: Array, obs: Array
) -> tuple[float, float, float, float, int, bool, float]:
    queues, owners, memory = state
    links, depth, held = len(snr), queues.shape[2], queues[0]
    work = work_in(memory[0], memory[1], _queued_senders(action, memory))
    direct, stored, eligible = _load(action, snr, Rule(*rule), held, work, 0)
    delivered[:] = forwarded = 0.0
    if eligible:
        if len(work.waiting):
            send_to_base(work)
            send_to_relay(work)
        forward(work)
        one = _Instance(held, owners[0], by_age=delivered[:depth], by_user=delivered[depth:])
        direct, stored, forwarded = _apply(action, direct, stored, work, 0, one)
    dropped = age(held)
    shift(owners)
    backlog = _arrive(held, upcoming[links:])
    for link in range(links):
        obs[link] = upcoming[link]
    for place in range(len(held)):
        for k in range(depth):
            bits = held[place, k]
            obs[links + place * depth + k] = math.log1p(bits) / LN2 if bits else 0.0
    return (
        backlog,
        float(direct),
        float(stored),
        float(forwarded),
        int(unpack(action)[0]),
        bool(eligible),
        dropped,
    )


@kernel
def _play_all(order: Array, table: Array, slot: Any, rule: Any, state: Any, out: Any) -> None:
    """The rule takes a `block` of instances at once: eligible ones with equally many senders."""
    info = _Info(*out)
    actions, snr, arrivals = slot
    queues, owners, memory, block = state
    done = 0
    while done < len(order):
        senders = _queued_senders(table[actions[order[done]]], memory)
        work, taken = work_in(memory[0], memory[1], senders), 0
        while done < len(order) and taken < len(block):
            n = _index(order[done])
            action = table[_index(actions[n])]
            if _queued_senders(action, memory) != senders:
                break
            info.mode[n], info.forwarded[n] = unpack(action)[0], 0.0
            info.direct[n], info.stored[n], info.eligible[n] = _load(
                action, snr[n], Rule(*rule), queues[n], work, taken
            )
            block[taken] = n
            taken += info.eligible[n]
            done += 1
        if senders:
            send_to_base(work)
            send_to_relay(work)
        forward(work)
        for at in range(taken):
            n = block[at]
            one = _Instance(
                queues[n], owners[n], info.delivered_by_age[n], info.delivered_by_user[n]
            )
            info.direct[n], info.stored[n], info.forwarded[n] = _apply(
                table[_index(actions[n])], info.direct[n], info.stored[n], work, at, one
            )
    for n in range(len(order)):
        info.dropped[n] = expiring(queues[n])
    shift(queues)
    shift(owners)
    for n in range(len(order)):
        info.backlog[n] = _arrive(queues[n], arrivals[n])
