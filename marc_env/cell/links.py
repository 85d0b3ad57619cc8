"""The links of a cell of M users and N relays: their order, their names and their limits."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from marc_env.support.jit import shared

MAX_USERS = 256
MAX_RELAYS = 16
MAX_MEAN_SNR_DB = 120.0
MAX_SNR = 1e15


class Route(NamedTuple):
    """Where one relay's slot finds its links. User u's are at `to_relay + u` and `to_base + u`."""

    to_relay: Any
    to_base: Any
    backhaul: Any


@shared
def route(users: int, relays: int, relay: int) -> Route:
    """The order of the links: each relay's from the users, the direct ones, the relays' own."""
    return Route(relay * users, relays * users, relays * users + users + relay)


def link_names(users: int, relays: int = 1) -> list[str]:
    """The names of a cell's links, in order. A single relay has no number."""
    names = ["R"] if relays == 1 else [f"R{relay}" for relay in range(1, relays + 1)]
    uplinks = [f"U{user}{to}" for to in [*names, "B"] for user in range(1, users + 1)]
    return uplinks + [f"{relay}B" for relay in names]


def per_link(by_type: tuple[float, ...], users: int, relays: int = 1) -> NDArray[np.float64]:
    """Spread one value per link type (UR, UB, RB) over the links."""
    return np.repeat(np.asarray(by_type, dtype=np.float64), [relays * users, users, relays])


def users_in(links: int, relays: int = 1) -> int | None:
    """The M of a cell with so many links, or None if no allowed cell has that many."""
    users, rest = divmod(links - relays, relays + 1)
    return users if not rest and 1 <= users <= MAX_USERS else None


def describe_links(relays: int = 1) -> str:
    """For a message: how many links a cell has, and their order."""
    if relays == 1:
        count, order = "2M+1 of them", "U1R … UMR, U1B … UMB, RB"
    else:
        count = f"{relays + 1}M+{relays} of them for relays={relays}"
        order = f"U1R1 … UMR1, … UMR{relays}, U1B … UMB, R1B … R{relays}B"
    first = ", ".join(str(len(link_names(users, relays))) for users in (1, 2, 3))
    return f"{count} ({first}, …), in the order {order}, for M up to {MAX_USERS} users"


def from_db(level: ArrayLike) -> NDArray[np.float64]:
    """Decibels as linear power; −inf gives 0."""
    with np.errstate(over="ignore"):
        return 10.0 ** (np.asarray(level, dtype=np.float64) / 10.0)


def to_db(snr: Any) -> Any:
    """Linear power in decibels; 0 gives −inf."""
    with np.errstate(divide="ignore"):
        return 10 * np.log10(snr)
