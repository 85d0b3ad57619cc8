"""Which entry of an observation is what. An entry is log2(1 + x) of an SNR or of queued bits."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from marc_env import links
from marc_env.errors import InputError

LN2 = 0.6931471805599453

Array = NDArray[Any]


class Links(NamedTuple):
    """Views of a value per link: (…, relays, users), (…, users) and (…, relays)."""

    to_relay: Array
    to_base: Array
    backhaul: Array


class Observation(NamedTuple):
    """Linear SNRs and bits, with the leading axes of the observations that they came from.

    Attributes:
        snr: every link, (…, links).
        to_relay: from each user to each relay, (…, relays, users).
        to_base: from each user to the base station, (…, users).
        backhaul: from each relay to the base station, (…, relays).
        queues: the bits in each place, users first, (…, places, depth). With a deadline, entry k
            has k more slots left after this one; without, there is a single entry.
        user_queues: the users' part of `queues`; it is empty without traffic.
        relay_queues: the relays' part, (…, relays, depth).
    """

    snr: Array
    to_relay: Array
    to_base: Array
    backhaul: Array
    queues: Array
    user_queues: Array
    relay_queues: Array

    @property
    def backlog(self) -> Array:
        """All that each relay holds, (…, relays)."""
        queues = self.relay_queues
        return queues[..., 0] if queues.shape[-1] == 1 else queues.sum(axis=-1)


@dataclass(frozen=True)
class Layout:
    """`scenario.layout`: the links come first, then the queue of each place that holds bits."""

    users: int
    relays: int = 1
    deadline: int | None = None
    traffic: bool = False

    @functools.cached_property
    def routes(self) -> list[links.Route]:
        """Where each relay's links are."""
        return [links.route(self.users, self.relays, relay) for relay in range(self.relays)]

    @functools.cached_property
    def links(self) -> int:
        """How many links there are."""
        return self.routes[-1].backhaul + 1

    @functools.cached_property
    def link_names(self) -> list[str]:
        """Their names, such as U1R, U1B and RB, or U1R2 and R2B with several relays."""
        return links.link_names(self.users, self.relays)

    @functools.cached_property
    def queued_users(self) -> int:
        """How many users have a queue: all with traffic, and otherwise none."""
        return self.users if self.traffic else 0

    @functools.cached_property
    def places(self) -> int:
        """How many queues there are: the users', then the relays'."""
        return self.queued_users + self.relays

    @functools.cached_property
    def depth(self) -> int:
        """The entries of a queue."""
        return self.deadline or 1

    @functools.cached_property
    def width(self) -> int:
        """The entries of an observation."""
        return self.links + self.places * self.depth

    def split(self, values: Array) -> Links:
        """The links by type, of an array whose last axis begins with them."""
        _, to_base, backhaul = self.routes[0]
        to_relay = values[..., :to_base].reshape(*values.shape[:-1], self.relays, self.users)
        return Links(to_relay, values[..., to_base:backhaul], values[..., backhaul : self.links])

    def read(self, obs: ArrayLike) -> Observation:
        """What one observation, or a batch of them, says."""
        encoded = np.asarray(obs)
        if encoded.shape[-1:] != (self.width,):
            raise InputError(f"an observation has {self.width} entries here, not {encoded.shape}")
        values = np.expm1(encoded * LN2)
        queues = values[..., self.links :].reshape(*values.shape[:-1], self.places, self.depth)
        first_relay = self.queued_users
        parts = queues[..., :first_relay, :], queues[..., first_relay:, :]
        return Observation(values[..., : self.links], *self.split(values), queues, *parts)

    def write(self, snr: ArrayLike, queues: ArrayLike = 0.0) -> NDArray[np.float32]:
        """The observations of SNRs (…, links) and of bits that broadcast to (…, places, depth)."""
        batch = np.shape(snr)[:-1]
        bits = np.broadcast_to(queues, (*batch, self.places, self.depth)).reshape(*batch, -1)
        return encode(np.concatenate([snr, bits], axis=-1, dtype=np.float64))


def capacity(snr: Array) -> Array:
    """C(x) = log2(1 + x), in the precision of `snr` and accurate for tiny x."""
    bits = np.log1p(snr)
    bits *= 1.0 / LN2
    return bits


def encode(values: Array) -> NDArray[np.float32]:
    """Linear SNRs or backlogs as they appear in an observation."""
    return capacity(values).astype(np.float32, copy=False)
