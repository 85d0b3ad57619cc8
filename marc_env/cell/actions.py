"""A cell's discrete action set. An action picks a mode, the users who send, and a relay.

The modes are A1 (`DIRECT`: users send to the base station), A2 (`STORE`: users send to the base
station and to a relay's buffer) and A3 (`FORWARD`: a relay sends to the base station, beside any
users).
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from marc_env.errors import LimitError
from marc_env.support.jit import shared

DIRECT = 1
STORE = 2
FORWARD = 3
MAX_ACTIONS = 250_000


class _ModeAndUsers(NamedTuple):
    """The base tuple of an `Action`: its mode (direct, store or forward) and the sending users."""

    mode: int
    users: tuple[int, ...]


class Action(_ModeAndUsers):
    """One scheduling decision: a mode, the users who send, and the relay that acts.

    Make one with `Action(mode, users, relay=0)`. An action unpacks as the pair `(mode, users)`, and
    equals that plain tuple whatever its relay. Two actions are equal only if their relays are too.

    Attributes:
        mode (int): 1 for A1 (direct), 2 for A2 (store) or 3 for A3 (forward).
        users (tuple[int, ...]): The users who send, counted from 0.

    Examples:
        >>> from marc_env import Action, make_scenario
        >>> actions = make_scenario("Paper-v0").actions
        >>> actions[3]
        Action(mode=2, users=(0, 1), relay=0)
        >>> actions.index(Action(3, (1,)))
        7
    """

    _relay = 0

    def __new__(cls, mode: int, users: tuple[int, ...], relay: int | None = 0) -> Self:
        """Make the pair `(mode, users)`, with the relay as an attribute."""
        action = tuple.__new__(cls, (mode, users))
        if relay:
            action._relay = relay
        return action

    @property
    def relay(self) -> int | None:
        """The relay that stores or forwards, counted from 0. None for direct transmission."""
        return None if self.mode == DIRECT else self._relay

    def __eq__(self, other: object) -> bool:
        """Compare the mode and the users, and also the relay if `other` is an `Action`."""
        if isinstance(other, Action):
            return (*self, self.relay) == (*other, other.relay)
        return tuple(self) == other

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__

    def __repr__(self) -> str:
        return f"Action(mode={self.mode}, users={self.users}, relay={self.relay})"


def subset_sizes(
    users: int, k_relay: int, k_base: int, subsets: str, relays: int = 1, idle: bool = False
) -> list[tuple[int, int]]:
    """List a cell's allowed (mode, number of sending users) pairs, in action order.

    Raises `LimitError` if the cell would have more than `MAX_ACTIONS` actions.
    """
    size_ranges = {DIRECT: (1, min(k_base, users)), STORE: (1, k_relay), FORWARD: (0, k_base - 1)}
    sizes = [(DIRECT, 0)] if idle else []
    count = len(sizes)
    for mode, (smallest, largest) in size_ranges.items():
        first_size = smallest if subsets == "up_to" else largest
        relay_choices = 1 if mode == DIRECT else relays
        for size in range(first_size, largest + 1):
            sizes.append((mode, size))
            count += math.comb(users, size) * relay_choices
    if count > MAX_ACTIONS:
        cell = f"{users} users and {relays} relays" if relays > 1 else f"{users} users"
        raise LimitError(
            f"{cell} with k_relay={k_relay}, k_base={k_base} and subsets={subsets!r} give "
            f"{count:,} actions; the limit is {MAX_ACTIONS:,}"
        )
    return sizes


class ActionSet(Sequence[Action]):
    """The sequence of a cell's actions, whose indices are the environment's action numbers.

    Actions are sorted by mode (A1 direct, A2 store, A3 forward), then by relay, then by number of
    users, then lexicographically. With `idle`, the first is an A1 without users.

    Attributes:
        modes: each action's mode, shape (actions,).
        relays: the relay that acts in it, and 0 for A1, shape (actions,).
        sizes: how many users send in it, shape (actions,).
        radios: how many radios send in it: its users, and in A3 the relay, shape (actions,).
        members: those users, padded with zeros, shape (actions, largest size).
        triples: each action's mode, relay and users as plain tuples, which Python unpacks fastest.
        span: the slice of action numbers that each mode takes. Its relays get equal parts.
    """

    def __init__(
        self,
        users: int,
        k_relay: int,
        k_base: int,
        subsets: str,
        relays: int = 1,
        idle: bool = False,
    ) -> None:
        shape = (users, k_relay, k_base, subsets, relays)
        self.key: tuple[Any, ...] = (*shape, True) if idle else shape
        groups = sorted(
            (mode, relay, size)
            for mode, size in subset_sizes(*self.key)
            for relay in range(1 if mode == DIRECT else relays)
        )
        counts = [math.comb(users, size) for _, _, size in groups]
        self.users = users
        group_modes, group_relays, group_sizes = np.transpose(groups)
        self.modes = np.repeat(group_modes, counts).astype(np.int8)
        self.relays = np.repeat(group_relays, counts).astype(np.int8)
        self.sizes = np.repeat(group_sizes, counts).astype(np.int16)
        self.radios = self.sizes.astype(np.int64) + (self.modes == FORWARD)
        self.members = np.zeros((sum(counts), min(k_base, users)), dtype=np.uint8)
        self.items: list[Action] = []
        self.triples: list[tuple[int, int, tuple[int, ...]]] = []
        for mode, relay, size in groups:
            user_subsets = list(itertools.combinations(range(users), size))
            first = len(self.items)
            self.members[first : first + len(user_subsets), :size] = user_subsets
            self.items += [Action(mode, subset, relay) for subset in user_subsets]
            self.triples += [(mode, relay, subset) for subset in user_subsets]
        mode_starts = np.searchsorted(self.modes, [DIRECT, STORE, FORWARD, FORWARD + 1]).tolist()
        self.span = {
            mode: slice(mode_starts[mode - 1], mode_starts[mode])
            for mode in (DIRECT, STORE, FORWARD)
        }
        for array in (self.modes, self.relays, self.sizes, self.radios, self.members):
            array.flags.writeable = False

    @functools.cached_property
    def incidence(self) -> NDArray[np.float32]:
        """A matrix (actions, users) that is 1 where the user sends in the action, and else 0."""
        matrix = np.zeros((len(self), self.users), dtype=np.float32)
        is_sender = np.arange(self.members.shape[1]) < self.sizes[:, None]  # and not padding
        action, position = np.nonzero(is_sender)
        matrix[action, self.members[action, position]] = 1
        return matrix

    @functools.cached_property
    def store_senders(self) -> NDArray[np.float32]:
        """The 0/1 matrix (actions, users) of who sends in each action that stores in one relay."""
        return self.incidence[(self.modes == STORE) & (self.relays == 0)]

    @functools.cached_property
    def table(self) -> NDArray[np.int64]:
        """The actions as an integer array for compiled code, which reads a row with `unpack`.

        A row holds the mode, the relay, the number of users, and those users padded with zeros.
        """
        return np.column_stack([self.modes, self.relays, self.sizes, self.members]).astype(np.int64)

    def numbers_of(self, other: "ActionSet") -> NDArray[np.int64] | None:
        """Map each action of `other` to its index in this set. Return None if any is missing."""
        if other.triples == self.triples:
            return np.arange(len(self))
        numbers = {triple: number for number, triple in enumerate(self.triples)}
        if not numbers.keys() >= set(other.triples):
            return None
        return np.array([numbers[triple] for triple in other.triples])

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        return self.items[index]

    def __repr__(self) -> str:
        count = self.relays.max() + 1
        relays = f", {count} relays" if count > 1 else ""
        return f"ActionSet({len(self):,} actions, {self.users} users{relays})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the cell's shape, so that loading returns the shared `ActionSet`."""
        return action_set, self.key


@shared
def unpack(row: Any) -> tuple[int, int, Any]:
    """Split an action's row of integers into its mode, its relay and its array of sending users."""
    return row[0], row[1], row[3 : 3 + row[2]]


@functools.lru_cache(maxsize=16)
def action_set(
    users: int, k_relay: int, k_base: int, subsets: str, relays: int = 1, idle: bool = False
) -> ActionSet:
    """Return the cached `ActionSet` that all environments with this cell shape share."""
    return ActionSet(users, k_relay, k_base, subsets, relays, idle)
