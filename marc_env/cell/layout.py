"""The layout of the observation vector, and its conversion to and from SNRs and queued bits.

Each value of an observation is log2(1 + x), where x is a linear SNR or a number of queued bits.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from marc_env.cell import links
from marc_env.errors import InputError
from marc_env.support import Array, elementwise

LN2 = 0.6931471805599453
_FEWEST_COMPILED = 10_000  # values: a single environment encodes fewer, and need not wait for Numba


class Links(NamedTuple):
    """Per-link values split by the type of link, as views of one array.

    Attributes:
        to_relay: from each user to each relay, (…, relays, users).
        to_base: from each user to the base station, (…, users).
        backhaul: from each relay to the base station, (…, relays).
    """

    to_relay: Array
    to_base: Array
    backhaul: Array


class Observation(NamedTuple):
    """One observation, or a batch, converted to linear SNRs and queued bits, with named parts.

    `Layout.read` makes it. Each part keeps the leading (batch) axes, written … below.

    Attributes:
        layout: The layout that says which value is which.
        values: All converted values, (…, width).
    """

    layout: "Layout"
    values: Array

    @property
    def snr(self) -> Array:
        """The linear SNR of every link, (…, links)."""
        return self.values[..., : self.layout.links]

    @property
    def to_relay(self) -> Array:
        """The linear SNR from each user to each relay, (…, relays, users)."""
        return self.layout.split(self.values).to_relay

    @property
    def to_base(self) -> Array:
        """The linear SNR from each user to the base station, (…, users)."""
        return self.values[..., self.layout.to_base]

    @property
    def backhaul(self) -> Array:
        """The linear SNR from each relay to the base station, (…, relays)."""
        return self.layout.split(self.values).backhaul

    @property
    def queues(self) -> Array:
        """The bits in each queue and deadline bucket, users' queues first, (…, queues, depth).

        Bucket k holds the bits with k more slots left after this one. Without a deadline, a queue
        has one bucket.
        """
        layout = self.layout
        batch = self.values.shape[:-1]
        return self.values[..., layout.held].reshape(*batch, layout.places, layout.depth)

    @property
    def user_queues(self) -> Array:
        """The bits in the users' queues, (…, queued users, depth). Empty if saturated."""
        return self.queues[..., : self.layout.queued_users, :]

    @property
    def relay_queues(self) -> Array:
        """The bits in the relays' buffers by slots left to their deadline, (…, relays, depth)."""
        return self.queues[..., self.layout.queued_users :, :]

    @property
    def backlog(self) -> Array:
        """The total bits in each relay's buffer, (…, relays)."""
        if self.layout.deadline is None:
            return self.values[..., self.layout.held]
        return self.relay_queues.sum(axis=-1)

    @property
    def mean_snr(self) -> Array:
        """Each link's linear mean SNR, (…, links). Observed only if it varies by episode."""
        if not self.layout.placed:
            raise InputError("only placements show their mean SNRs: use scenario.mean_snr")
        return self.values[..., self.layout.means]


@dataclass(frozen=True)
class Layout:
    """The positions of an observation's parts, with methods to read and write observations.

    Get it as `scenario.layout`. An observation holds each link's SNR, then the bits in each queue,
    and each link's mean SNR if that varies by episode. Every value is log2(1 + x).

    Args:
        users: The number of users.
        relays: The number of relays.
        deadline: How many slots a bit may live, or None if bits never expire.
        traffic: Whether users have queues that packets arrive in. If not, they always have bits.
        placed: Whether mean gains vary by episode, so that observations show the mean SNRs.
    """

    users: int
    relays: int = 1
    deadline: int | None = None
    traffic: bool = False
    placed: bool = False

    @functools.cached_property
    def routes(self) -> list[links.Route]:
        """For each relay, the positions of its links in the vector of SNRs."""
        return [links.route(self.users, self.relays, relay) for relay in range(self.relays)]

    @functools.cached_property
    def links(self) -> int:
        """The number of links."""
        return self.routes[-1].backhaul + 1

    @functools.cached_property
    def link_names(self) -> list[str]:
        """The links' names in order: U1R, U1B and RB, or U1R2 and R2B with several relays."""
        return links.link_names(self.users, self.relays)

    @functools.cached_property
    def queued_users(self) -> int:
        """The number of users with a queue: all if packets arrive at random, 0 if saturated."""
        return self.users if self.traffic else 0

    @functools.cached_property
    def places(self) -> int:
        """The number of queues: the users' queues plus the relays' buffers."""
        return self.queued_users + self.relays

    @functools.cached_property
    def depth(self) -> int:
        """A queue's number of entries, one for each age of its bits: the deadline, or else 1."""
        return self.deadline or 1

    @functools.cached_property
    def width(self) -> int:
        """The length of an observation."""
        return self.means.stop

    @functools.cached_property
    def held(self) -> slice:
        """The slice of an observation that holds the queued bits."""
        return slice(self.links, self.links + self.places * self.depth)

    @functools.cached_property
    def means(self) -> slice:
        """The slice of an observation with the mean SNRs: empty unless they vary by episode."""
        return slice(self.held.stop, self.held.stop + (self.links if self.placed else 0))

    @functools.cached_property
    def to_base(self) -> slice:
        """The slice of an observation that holds the user-to-base-station links."""
        return slice(self.routes[0].to_base, self.routes[0].backhaul)

    def split(self, values: Array) -> Links:
        """Split per-link values by the type of link.

        Args:
            values: An array whose last axis begins with the links, such as SNRs or observations.

        Returns:
            The views `to_relay` (…, relays, users), `to_base` (…, users) and `backhaul`
                (…, relays).
        """
        direct = self.to_base
        batch = values.shape[:-1]
        to_relay = values[..., : direct.start].reshape(*batch, self.relays, self.users)
        return Links(to_relay, values[..., direct], values[..., direct.stop : self.links])

    def read(self, obs: ArrayLike) -> Observation:
        """Convert one observation, or a batch, from log2(1 + x) to linear SNRs and queued bits.

        Args:
            obs: Observations as the environment gave them, (…, width).

        Returns:
            The converted values, with a property for each part.

        Raises:
            InputError: If the width is wrong, or a value is negative or NaN, as after normalising.

        Examples:
            >>> from marc_env.cell.layout import Layout
            >>> layout = Layout(users=1)
            >>> layout.link_names
            ['U1R', 'U1B', 'RB']
            >>> seen = layout.read([2.0, 1.0, 3.0, 4.0])
            >>> seen.snr.round(3).tolist()
            [3.0, 1.0, 7.0]
            >>> seen.backlog.round(3).tolist()
            [15.0]
        """
        encoded = np.asarray(obs)
        if encoded.shape[-1:] != (self.width,):
            raise InputError(f"an observation has {self.width} entries here, not {encoded.shape}")
        require_plain(encoded)
        if elementwise.is_faster(encoded):
            return Observation(self, elementwise.exp2_m1(encoded))
        return Observation(self, np.expm1(encoded * LN2))

    def write(
        self, snr: ArrayLike, queues: ArrayLike = 0.0, mean_snr: ArrayLike | None = None
    ) -> NDArray[np.float32]:
        """Encode SNRs and queued bits as observations. This is the inverse of `read`.

        Args:
            snr: Linear SNRs, (…, links).
            queues: Queued bits, in any shape that broadcasts to (…, queues, depth).
            mean_snr: Linear mean SNRs, which are needed if they vary by episode and otherwise
                ignored.

        Returns:
            The observations, (…, width).
        """
        batch = np.shape(snr)[:-1]
        bits = np.broadcast_to(queues, (*batch, self.places, self.depth)).reshape(*batch, -1)
        parts = [snr, bits]
        if self.placed:
            if mean_snr is None:
                raise InputError("with placements, an observation needs its mean_snr")
            parts.append(np.broadcast_to(mean_snr, np.shape(snr)))
        return encode(np.concatenate(parts, axis=-1, dtype=np.float64))


def require_plain(obs: Array) -> None:
    """Raise `InputError` if observations hold a negative value or NaN, as normalised ones do."""
    if obs.size and not obs.min() >= 0:
        raise InputError(
            f"the observation holds {obs.min()}, but it must be log2(1 + x), for x ≥ 0: do not "
            "normalise it, and give VecNormalize norm_obs=False. A scheduler that subclasses "
            "agents.Agent is scored on the plain observations under any wrapper"
        )


def capacity(snr: Array) -> Array:
    """Return the capacity C(x) = log2(1 + x) of linear SNRs, in bits per symbol.

    The result has the precision of `snr`, and is accurate for tiny x.
    """
    if elementwise.is_faster(snr):
        return elementwise.log2_1p(snr)
    return _numpys_capacity(snr)


def encode(values: Array) -> NDArray[np.float32]:
    """Return log2(1 + x) of linear SNRs or queued bits as float32, as observations hold them."""
    bits = capacity(values) if np.size(values) >= _FEWEST_COMPILED else _numpys_capacity(values)
    return bits.astype(np.float32, copy=False)


def _numpys_capacity(snr: Array) -> Array:
    """Return log2(1 + snr) with NumPy alone, which needs no compiling."""
    bits = np.log1p(snr)
    bits *= 1.0 / LN2
    return bits
