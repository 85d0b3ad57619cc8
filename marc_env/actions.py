"""The numbered actions of a cell: all A1 subsets, then A2, then A3."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from marc_env.errors import LimitError

DIRECT, STORE, FORWARD = 1, 2, 3
MAX_ACTIONS = 250_000


class Action(NamedTuple):
    """A mode (1, 2 or 3) and the users who send, counted from 0."""

    mode: int
    users: tuple[int, ...]


def subset_sizes(users: int, k_relay: int, k_base: int, subsets: str) -> list[tuple[int, int]]:
    """Each (mode, subset size) on offer, in the order of the actions. Refuses too many actions."""
    spans = {DIRECT: (1, min(k_base, users)), STORE: (1, k_relay), FORWARD: (0, k_base - 1)}
    sizes = [
        (mode, size)
        for mode, (smallest, largest) in spans.items()
        for size in range(smallest if subsets == "up_to" else largest, largest + 1)
    ]
    count = sum(math.comb(users, size) for _, size in sizes)
    if count > MAX_ACTIONS:
        raise LimitError(
            f"{users} users with k_relay={k_relay}, k_base={k_base} and subsets={subsets!r} give "
            f"{count:,} actions; the limit is {MAX_ACTIONS:,}"
        )
    return sizes


class ActionSet(Sequence[Action]):
    """A cell's actions: by mode, then by size, then in lexicographic order.

    Attributes:
        modes: each action's mode, shape (actions,).
        sizes: how many users send in each action, shape (actions,).
        members: those users, padded with zeros, shape (actions, largest size).
        span: the slice of action numbers that each mode takes.
    """

    def __init__(self, users: int, k_relay: int, k_base: int, subsets: str) -> None:
        self._key = (users, k_relay, k_base, subsets)
        groups = subset_sizes(*self._key)
        counts = [math.comb(users, size) for _, size in groups]
        self.users = users
        self.modes = np.repeat([mode for mode, _ in groups], counts).astype(np.int8)
        self.sizes = np.repeat([size for _, size in groups], counts).astype(np.int16)
        self.members = np.zeros((sum(counts), min(k_base, users)), dtype=np.uint8)
        self.items: list[Action] = []
        for mode, size in groups:
            chosen = list(itertools.combinations(range(users), size))
            self.members[len(self.items) : len(self.items) + len(chosen), :size] = chosen
            self.items += [Action(mode, subset) for subset in chosen]
        edges = np.searchsorted(self.modes, [DIRECT, STORE, FORWARD, FORWARD + 1]).tolist()
        self.span = {mode: slice(edges[mode - 1], edges[mode]) for mode in (DIRECT, STORE, FORWARD)}
        for table in (self.modes, self.sizes, self.members):
            table.flags.writeable = False

    @functools.cached_property
    def incidence(self) -> NDArray[np.float32]:
        """1 where a user sends in an action, shape (actions, users)."""
        table = np.zeros((len(self), self.users), dtype=np.float32)
        action, place = np.nonzero(np.arange(self.members.shape[1]) < self.sizes[:, None])
        table[action, self.members[action, place]] = 1
        return table

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        return self.items[index]

    def __repr__(self) -> str:
        return f"ActionSet({len(self):,} actions, {self.users} users)"

    def __reduce__(self) -> tuple[Any, ...]:
        return action_set, self._key


@functools.lru_cache(maxsize=16)
def action_set(users: int, k_relay: int, k_base: int, subsets: str) -> ActionSet:
    """The one `ActionSet` that all environments of this shape share."""
    return ActionSet(users, k_relay, k_base, subsets)
