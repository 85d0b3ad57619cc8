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
    """The indices of one relay's links and of the direct links in a slot's SNR vector.

    Attributes:
        to_relay: user u's link to this relay is at `to_relay + u`.
        to_base: user u's direct link to the base station is at `to_base + u`.
        backhaul: the position of this relay's link to the base station.
    """

    to_relay: Any
    to_base: Any
    backhaul: Any


@shared
def route(users: int, relays: int, relay: int) -> Route:
    """Return where the links of relay number `relay` are in a slot's vector of SNRs.

    This defines the order of the links: users to each relay in turn, users to the base station,
    then relays to the base station.
    """
    first_direct_link = relays * users
    return Route(relay * users, first_direct_link, first_direct_link + users + relay)


def link_names(users: int, relays: int = 1) -> list[str]:
    """Return the names of a cell's links in order, such as U1R, U1B and RB.

    Relays are numbered, as in U1R2 and R2B, only if there are several.
    """
    relay_names = ["R"] if relays == 1 else [f"R{relay}" for relay in range(1, relays + 1)]
    uplinks = [
        f"U{user}{receiver}" for receiver in [*relay_names, "B"] for user in range(1, users + 1)
    ]
    return uplinks + [f"{relay}B" for relay in relay_names]


def per_link(by_type: tuple[float, ...], users: int, relays: int = 1) -> NDArray[np.float64]:
    """Expand three values (user-relay, user-base, relay-base) into one per link, (links,)."""
    return np.repeat(np.asarray(by_type, dtype=np.float64), [relays * users, users, relays])


def users_in(links: int, relays: int = 1) -> int | None:
    """Return the number of users in a cell with this many links, or None if no cell fits."""
    users, remainder = divmod(links - relays, relays + 1)
    if remainder or not 1 <= users <= MAX_USERS:
        return None
    return users


def describe_links(relays: int = 1) -> str:
    """Return text for an error message that says how many links a cell has, and in which order."""
    if relays == 1:
        count = "2M+1 of them"
        order = "U1R … UMR, U1B … UMB, RB"
    else:
        count = f"{relays + 1}M+{relays} of them for relays={relays}"
        order = f"U1R1 … UMR1, … UMR{relays}, U1B … UMB, R1B … R{relays}B"
    examples = ", ".join(str(len(link_names(users, relays))) for users in (1, 2, 3))
    return f"{count} ({examples}, …), in the order {order}, for M up to {MAX_USERS} users"


def from_db(level: ArrayLike) -> NDArray[np.float64]:
    """Convert decibels to linear power. −inf gives 0."""
    with np.errstate(over="ignore"):
        return 10.0 ** (np.asarray(level, dtype=np.float64) / 10.0)


def to_db(snr: Any) -> Any:
    """Convert linear power to decibels. 0 gives −inf."""
    with np.errstate(divide="ignore"):
        return 10 * np.log10(snr)
