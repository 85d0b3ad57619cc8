"""The bits that each user sent in a slot, for `per_user=True`.

The senders share their action's rates as in `marc_env.rules.queues`. Users without traffic count as
having full queues.
"""

from typing import Any

import numpy as np

from marc_env.cell.actions import unpack
from marc_env.cell.links import route
from marc_env.rules.queues import max_senders, memory_for, send_to_base, send_to_relay, work_in
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.support.jit import kernel

MAX_SHARING_SENDERS = 8  # the rule looks at every subset of them

_BLOCK = 64  # sub-envs at a time, which fit in the CPU cache
_FULL_QUEUE = 1e9  # bits: more than any slot sends


def obstacle(scenario: Scenario) -> str | None:
    """Return why the bits sent cannot be counted per user in this scenario, or None if they can."""
    if not scenario.every_user:
        return "eligibility='sum', under which the relay may not decode each user's share"
    if min(scenario.k_base, scenario.users) > MAX_SHARING_SENDERS:
        return f"more than {MAX_SHARING_SENDERS} senders at once"
    return None


def are_known(scenario: Scenario) -> bool:
    """Return whether each user's sent bits can be counted, so that `per_user=True` is allowed."""
    return obstacle(scenario) is None


class UserShares:
    """Computes how many bits each user sent in a slot, in each of `envs` sub-envs.

    If users have queues, call `before` ahead of each slot. Call `sent` after any slot.
    """

    def __init__(self, scenario: Scenario, envs: int) -> None:
        # Two buckets without traffic, because the bits of the first may not go to the relay.
        depth = scenario.layout.depth if scenario.traffic else 2
        self._table = scenario.actions.table
        self._relays = scenario.relays
        self._waiting = np.full((envs, scenario.users, depth), _FULL_QUEUE)
        senders = min(scenario.k_base, scenario.users)
        self._memory = memory_for(senders, depth, min(envs, _BLOCK), float)

    def before(self, queues: Array) -> None:
        """Remember the users' queues ahead of a slot, from all `queues` (envs, queues, depth)."""
        self._waiting[:] = queues[:, : self._waiting.shape[1]]

    def sent(self, actions: Array, snr: Array, stored: Array, eligible: Array) -> Array:
        """Return each user's bits to the base station plus those to the relay, (envs, users).

        `snr` is (envs, links). `stored` and `eligible` are from the slot's info, (envs,).
        """
        sent = np.zeros(self._waiting.shape[:2])
        slot = actions, np.ascontiguousarray(snr, np.float64), stored, eligible
        _share(self._table, self._relays, slot, self._waiting, self._memory, sent)
        return sent


@kernel
def _share(table: Array, relays: int, slot: Any, waiting: Array, memory: Any, sent: Array) -> None:
    """Add the bits that each user sent in one slot to `sent` (envs, users), block by block."""
    actions, snr, stored, eligible = slot
    by_entry, rows = memory
    work = work_in(by_entry, rows, max_senders(by_entry))
    envs, users, depth = waiting.shape
    for first in range(0, envs, _BLOCK):
        for n in range(first, min(first + _BLOCK, envs)):
            _, relay, senders = unpack(table[actions[n]])
            path = route(users, relays, relay)
            column = n - first
            work.room[column] = stored[n]
            for i in range(len(work.waiting)):  # a sender that the action lacks has no links
                present = eligible[n] and i < len(senders)
                user = senders[i] if present else 0
                work.to_base[i, column] = snr[n, path.to_base + user] * present
                work.to_relay[i, column] = snr[n, path.to_relay + user] * present
                for k in range(depth):
                    work.waiting[i, k, column] = waiting[n, user, k] * present
        send_to_base(work)
        send_to_relay(work)
        for n in range(first, min(first + _BLOCK, envs)):
            _, _, senders = unpack(table[actions[n]])
            column = n - first
            for i in range(len(senders)):
                for k in range(depth):
                    sent[n, senders[i]] += work.direct[i, k, column] + work.stored[i, k, column]
