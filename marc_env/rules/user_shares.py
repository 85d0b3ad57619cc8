"""Whose bits a slot has sent: the senders share their action's rates by the rule of `queues`.

Users without traffic count as having full queues.
"""

from typing import Any

import numpy as np

from marc_env.cell.actions import unpack
from marc_env.cell.links import route
from marc_env.rules.queues import memory_for, send_to_base, send_to_relay, work_in
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.support.jit import kernel

MAX_SHARING_SENDERS = 8  # the rule looks at every subset of them

_BLOCK = 64  # instances at a time, which stay in the processor's cache
_FULL = 1e9  # bits: more than any slot sends


def obstacle(scenario: Scenario) -> str | None:
    """Why each user's bits are not known in a scenario, or None if they are."""
    if not scenario.every_user:
        return "eligibility='sum', under which the relay may not decode each user's share"
    if min(scenario.k_base, scenario.users) > MAX_SHARING_SENDERS:
        return f"more than {MAX_SHARING_SENDERS} senders at once"
    return None


def are_known(scenario: Scenario) -> bool:
    """Whether `per_user` can be asked for."""
    return obstacle(scenario) is None


class UserShares:
    """For `envs` instances: call `before` ahead of a slot with traffic, and `sent` after any."""

    def __init__(self, scenario: Scenario, envs: int) -> None:
        # Only a second entry may go to the relay.
        depth = scenario.layout.depth if scenario.traffic else 2
        self._table, self._relays = scenario.actions.table, scenario.relays
        self._waiting = np.full((envs, scenario.users, depth), _FULL)
        senders = min(scenario.k_base, scenario.users)
        self._memory = memory_for(senders, depth, min(envs, _BLOCK), float)

    def before(self, queues: Array) -> None:
        """Note what the users hold, from all places' `queues`."""
        self._waiting[:] = queues[:, : self._waiting.shape[1]]

    def sent(self, actions: Array, snr: Array, stored: Array, eligible: Array) -> Array:
        """Each user's bits to the base station and to the relay, (envs, users)."""
        sent = np.zeros(self._waiting.shape[:2])
        slot = actions, np.ascontiguousarray(snr, np.float64), stored, eligible
        _share(self._table, self._relays, slot, self._waiting, self._memory, sent)
        return sent


@kernel
def _share(table: Array, relays: int, slot: Any, waiting: Array, memory: Any, sent: Array) -> None:
    actions, snr, stored, eligible = slot
    by_entry, rows = memory
    work, (envs, users, depth) = work_in(by_entry, rows, len(by_entry) // 3), waiting.shape
    for first in range(0, envs, _BLOCK):
        for n in range(first, min(first + _BLOCK, envs)):
            _, relay, senders = unpack(table[actions[n]])
            path, at = route(users, relays, relay), n - first
            work.room[at] = stored[n]
            for i in range(len(work.waiting)):  # a sender that the action lacks has no links
                present = eligible[n] and i < len(senders)
                user = senders[i] if present else 0
                work.to_base[i, at] = snr[n, path.to_base + user] * present
                work.to_relay[i, at] = snr[n, path.to_relay + user] * present
                for k in range(depth):
                    work.waiting[i, k, at] = waiting[n, user, k] * present
        send_to_base(work)
        send_to_relay(work)
        for n in range(first, min(first + _BLOCK, envs)):
            senders, at = unpack(table[actions[n]])[2], n - first
            for i in range(len(senders)):
                for k in range(depth):
                    sent[n, senders[i]] += work.direct[i, k, at] + work.stored[i, k, at]
