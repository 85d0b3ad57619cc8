"""The queues of an environment with a deadline, and the compiled loops that play their slots."""

import math
from typing import Any

import numpy as np

from marc_env.cell.actions import FORWARD, STORE, unpack
from marc_env.cell.layout import LN2
from marc_env.cell.links import route
from marc_env.rules.queues import (
    Work,
    age,
    forward,
    memory_for,
    send_to_base,
    send_to_relay,
    work_in,
)
from marc_env.rules.slot import receive, settle
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.support.jit import kernel, shared

# A single environment plays its first slots as plain Python, if it holds at most so many values:
# trying an environment out should not wait for Numba. Both ways give the same numbers.
_SLOTS_UNCOMPILED, _VALUES_UNCOMPILED = 40, 2000
# Instances that go through the rule together. With a power of two, rows would share cache lines.
_BLOCK = 48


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
        self._rule = (layout.users, layout.relays, scenario.every_user, scenario.buffer_limit)
        self._memory = memory_for(scenario.queued_senders, layout.depth, min(envs, _BLOCK), float)
        self._width, self._depth, self._users = layout.width, layout.depth, layout.queued_users
        self._uncompiled = _SLOTS_UNCOMPILED * (values_held(scenario) <= _VALUES_UNCOMPILED)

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
        backlog, direct, stored, forwarded, mode, eligible, dropped = run(
            self._actions.table[action],
            snr,
            upcoming,
            *self._rule,
            self.queues,
            self.owners,
            *self._memory,
            delivered,
            obs,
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
            **{key: np.empty(envs) for key in ("backlog", "direct", "stored", "forwarded")},
            "mode": np.empty(envs, int),
            "eligible": np.empty(envs, np.bool_),
            "dropped": np.empty(envs),
            "delivered_by_age": np.empty((envs, self._depth)),
            "delivered_by_user": np.empty((envs, self._users)),
        }
        state = (self.queues, self.owners, *self._memory)
        _play_all(actions, self._actions.table, snr, arrivals, *self._rule, *state, *info.values())
        if not self._users:
            del info["delivered_by_user"]
        return info


@shared
def _load(
    action: Array, snr: Array, rule: Any, queues: Array, work: Work, n: int
) -> tuple[float, float, bool]:
    """Put an instance into slot n of `work`.

    Returns the bits that users without queues send directly and store, and the eligibility.
    """
    users, relays, every_user, size = rule
    mode, relay, senders = unpack(action)
    path, buffer = route(users, relays, relay), queues[len(queues) - relays + relay]
    b, flow, eligible = receive(mode, senders, snr, path, every_user)
    backlog = 0.0
    for k in range(len(buffer)):
        work.buffer[k, n] = buffer[k]
        backlog += buffer[k]
    work.backhaul[n] = math.log2(1.0 + flow) if mode == FORWARD else 0.0
    stores = eligible and mode == STORE
    if len(queues) == relays:
        stored = settle(backlog, math.log2(1.0 + flow), size)[1] if stores else 0.0
        return math.log2(1.0 + b), stored, eligible
    for i in range(len(work.waiting)):  # a sender that the action lacks has no bits and no links
        present = eligible and i < len(senders)
        user = senders[i] if present else 0
        work.to_base[i, n] = snr[path.to_base + user] * present
        work.to_relay[i, n] = snr[path.to_relay + user] * present
        for k in range(len(buffer)):
            work.waiting[i, k, n] = queues[user, k] * present
    work.room[n] = max(size - backlog, 0.0) if stores else 0.0
    return 0.0, 0.0, eligible


@shared
def _move(work: Work) -> None:
    if len(work.waiting):
        send_to_base(work)
        send_to_relay(work)
    forward(work)


@shared
def _apply(
    action: Array,
    direct: float,
    stored: float,
    work: Work,
    n: int,
    queues: Array,
    owners: Array,
    arrivals: Array,
    by_age: Array,
    by_user: Array,
) -> tuple[float, float, float, float, float]:
    """Move an instance's bits as slot n of `work` says, age them, and let the next slot's arrive.

    Returns the backlog, and the bits sent directly, stored, forwarded and dropped.
    """
    _, relay, senders = unpack(action)
    users, last, forwarded = len(arrivals), queues.shape[1] - 1, 0.0
    buffer, whose = queues[users + relay], owners[relay * users : (relay + 1) * users]
    by_user[:] = 0.0
    for k in range(last + 1):
        bits = by_age[last - k] = work.forwarded[k, n]
        if bits > 0.0:  # among equally urgent bits, the relay forwards in proportion
            share = bits / buffer[k]
            for user in range(users):
                by_user[user] += share * whose[user, k]
                whose[user, k] *= 1.0 - share
            buffer[k] -= bits
            forwarded += bits
    if users:
        for i in range(len(senders)):
            user, own = senders[i], 0.0
            for k in range(last + 1):
                to_base, to_relay = work.direct[i, k, n], work.stored[i, k, n]
                queues[user, k] = queues[user, k] - to_base - to_relay
                buffer[k] += to_relay
                whose[user, k] += to_relay
                by_age[last - k] += to_base
                own += to_base
                stored += to_relay
            by_user[user] += own
            direct += own
    else:
        by_age[0] += direct
        buffer[last] += stored

    dropped, backlog = age(queues), 0.0
    age(owners)
    for user in range(users):
        queues[user, last] = arrivals[user]
    for place in range(users, len(queues)):
        for k in range(last):
            backlog += queues[place, k]
    return float(backlog), float(direct), float(stored), float(forwarded), float(dropped)


@kernel
def _play_one(
    action: Array,
    snr: Array,
    upcoming: Array,
    users: int,
    relays: int,
    every_user: bool,
    size: float,
    queues: Array,
    owners: Array,
    by_entry: Array,
    rows: Array,
    delivered: Array,
    obs: Array,
) -> tuple[float, float, float, float, int, bool, float]:
    links, depth, held = len(snr), queues.shape[2], queues[0]
    work = work_in(by_entry, rows, len(by_entry) // 3)
    direct, stored, eligible = _load(action, snr, (users, relays, every_user, size), held, work, 0)
    _move(work)
    by_age, by_user, arrivals = delivered[:depth], delivered[depth:], upcoming[links:]
    backlog, direct, stored, forwarded, dropped = _apply(
        action, direct, stored, work, 0, held, owners[0], arrivals, by_age, by_user
    )
    for link in range(links):
        obs[link] = upcoming[link]
    for place in range(len(held)):
        for k in range(depth):
            bits = held[place, k]
            obs[links + place * depth + k] = math.log1p(bits) / LN2 if bits else 0.0
    return backlog, direct, stored, forwarded, int(unpack(action)[0]), bool(eligible), dropped


@kernel
def _play_all(
    actions: Array,
    table: Array,
    snr: Array,
    arrivals: Array,
    users: int,
    relays: int,
    every_user: bool,
    size: float,
    queues: Array,
    owners: Array,
    by_entry: Array,
    rows: Array,
    backlog: Array,
    direct: Array,
    stored: Array,
    forwarded: Array,
    mode: Array,
    eligible: Array,
    dropped: Array,
    by_age: Array,
    by_user: Array,
) -> None:
    work, rule = work_in(by_entry, rows, len(by_entry) // 3), (users, relays, every_user, size)
    for first in range(0, len(actions), _BLOCK):
        end = min(first + _BLOCK, len(actions))
        for n in range(first, end):
            action = table[actions[n]]
            mode[n] = unpack(action)[0]
            direct[n], stored[n], eligible[n] = _load(
                action, snr[n], rule, queues[n], work, n - first
            )
        _move(work)
        for n in range(first, end):
            action, at, held, whose = table[actions[n]], n - first, queues[n], owners[n]
            backlog[n], direct[n], stored[n], forwarded[n], dropped[n] = _apply(
                action,
                direct[n],
                stored[n],
                work,
                at,
                held,
                whose,
                arrivals[n],
                by_age[n],
                by_user[n],
            )
