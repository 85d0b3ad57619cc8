"""The numbered actions of a cell: the A1 subsets, each relay's A2 subsets, each relay's A3."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from marc_env.errors import LimitError
from marc_env.support.jit import shared

DIRECT, STORE, FORWARD = 1, 2, 3
MAX_ACTIONS = 250_000


class _ModeAndUsers(NamedTuple):
    mode: int
    users: tuple[int, ...]


class Action(_ModeAndUsers):
    """A mode (1, 2 or 3), the users who send, and the relay that acts, both counted from 0.

    It is the pair `(mode, users)`, and equals that plain tuple whatever its relay.
    """

    _relay = 0

    def __new__(cls, mode: int, users: tuple[int, ...], relay: int | None = 0) -> Self:
        action = tuple.__new__(cls, (mode, users))
        if relay:
            action._relay = relay
        return action

    @property
    def relay(self) -> int | None:
        """None for A1."""
        return None if self.mode == DIRECT else self._relay

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Action):
            return (*self, self.relay) == (*other, other.relay)
        return tuple(self) == other

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__

    def __repr__(self) -> str:
        return f"Action(mode={self.mode}, users={self.users}, relay={self.relay})"


def subset_sizes(
    users: int, k_relay: int, k_base: int, subsets: str, relays: int = 1
) -> list[tuple[int, int]]:
    """Each (mode, subset size) on offer, in the order of the actions. Refuses too many actions."""
    spans = {DIRECT: (1, min(k_base, users)), STORE: (1, k_relay), FORWARD: (0, k_base - 1)}
    sizes = [
        (mode, size)
        for mode, (smallest, largest) in spans.items()
        for size in range(smallest if subsets == "up_to" else largest, largest + 1)
    ]
    count = sum(math.comb(users, size) * (1 if mode == DIRECT else relays) for mode, size in sizes)
    if count > MAX_ACTIONS:
        cell = f"{users} users and {relays} relays" if relays > 1 else f"{users} users"
        raise LimitError(
            f"{cell} with k_relay={k_relay}, k_base={k_base} and subsets={subsets!r} give "
            f"{count:,} actions; the limit is {MAX_ACTIONS:,}"
        )
    return sizes


class ActionSet(Sequence[Action]):
    """A cell's actions: by mode, then by relay, then by size, then in lexicographic order.

    Attributes:
        modes: each action's mode, shape (actions,).
        relays: the relay that acts in it, and 0 for A1, shape (actions,).
        sizes: how many users send in it, shape (actions,).
        members: those users, padded with zeros, shape (actions, largest size).
        triples: each action's mode, relay and users as plain tuples, which Python unpacks fastest.
        span: the slice of action numbers that each mode takes. Its relays get equal parts.
    """

    def __init__(
        self, users: int, k_relay: int, k_base: int, subsets: str, relays: int = 1
    ) -> None:
        self.key = (users, k_relay, k_base, subsets, relays)
        groups = sorted(
            (mode, relay, size)
            for mode, size in subset_sizes(*self.key)
            for relay in range(1 if mode == DIRECT else relays)
        )
        counts = [math.comb(users, size) for _, _, size in groups]
        self.users = users
        self.modes, self.relays, self.sizes = (
            np.repeat(column, counts).astype(kind)
            for column, kind in zip(np.transpose(groups), (np.int8, np.int8, np.int16), strict=True)
        )
        self.members = np.zeros((sum(counts), min(k_base, users)), dtype=np.uint8)
        self.items: list[Action] = []
        self.triples: list[tuple[int, int, tuple[int, ...]]] = []
        for mode, relay, size in groups:
            chosen = list(itertools.combinations(range(users), size))
            self.members[len(self.items) : len(self.items) + len(chosen), :size] = chosen
            self.items += [Action(mode, subset, relay) for subset in chosen]
            self.triples += [(mode, relay, subset) for subset in chosen]
        edges = np.searchsorted(self.modes, [DIRECT, STORE, FORWARD, FORWARD + 1]).tolist()
        self.span = {mode: slice(edges[mode - 1], edges[mode]) for mode in (DIRECT, STORE, FORWARD)}
        for table in (self.modes, self.relays, self.sizes, self.members):
            table.flags.writeable = False

    @functools.cached_property
    def incidence(self) -> NDArray[np.float32]:
        """1 where a user sends in an action, shape (actions, users)."""
        table = np.zeros((len(self), self.users), dtype=np.float32)
        action, place = np.nonzero(np.arange(self.members.shape[1]) < self.sizes[:, None])
        table[action, self.members[action, place]] = 1
        return table

    @functools.cached_property
    def store_senders(self) -> NDArray[np.float32]:
        """`incidence` of one relay's A2s, (subsets, users). Every relay has the same subsets."""
        return self.incidence[(self.modes == STORE) & (self.relays == 0)]

    @functools.cached_property
    def table(self) -> NDArray[np.int64]:
        """A row per action, for compiled code to `unpack`."""
        return np.column_stack([self.modes, self.relays, self.sizes, self.members]).astype(np.int64)

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        return self.items[index]

    def __repr__(self) -> str:
        relays = f", {self.key[-1]} relays" if self.key[-1] > 1 else ""
        return f"ActionSet({len(self):,} actions, {self.users} users{relays})"

    def __reduce__(self) -> tuple[Any, ...]:
        return action_set, self.key


@shared
def unpack(row: Any) -> tuple[int, int, Any]:
    """The mode, the relay and the users of a row of `ActionSet.table`."""
    return row[0], row[1], row[3 : 3 + row[2]]


@functools.lru_cache(maxsize=16)
def action_set(users: int, k_relay: int, k_base: int, subsets: str, relays: int = 1) -> ActionSet:
    """The one `ActionSet` that all environments of this shape share."""
    return ActionSet(users, k_relay, k_base, subsets, relays)
