"""Which entry of an observation is what. An entry is log2(1 + x) of an SNR or of queued bits."""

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
    """Views of a value per link: (…, relays, users), (…, users) and (…, relays)."""

    to_relay: Array
    to_base: Array
    backhaul: Array


class Observation(NamedTuple):
    """What observations say, as linear SNRs and bits. Each part keeps their leading axes."""

    layout: "Layout"
    values: Array

    @property
    def snr(self) -> Array:
        """Every link, (…, links)."""
        return self.values[..., : self.layout.links]

    @property
    def to_relay(self) -> Array:
        """From each user to each relay, (…, relays, users)."""
        return self.layout.split(self.values).to_relay

    @property
    def to_base(self) -> Array:
        """From each user to the base station, (…, users)."""
        return self.values[..., self.layout.to_base]

    @property
    def backhaul(self) -> Array:
        """From each relay to the base station, (…, relays)."""
        return self.layout.split(self.values).backhaul

    @property
    def queues(self) -> Array:
        """The bits in each place, users first, (…, places, depth).

        With a deadline, entry k has k more slots left after this one. Without, there is one entry.
        """
        layout, batch = self.layout, self.values.shape[:-1]
        return self.values[..., layout.held].reshape(*batch, layout.places, layout.depth)

    @property
    def user_queues(self) -> Array:
        """The users' part of `queues`, which is empty without traffic."""
        return self.queues[..., : self.layout.queued_users, :]

    @property
    def relay_queues(self) -> Array:
        """The relays' part of `queues`."""
        return self.queues[..., self.layout.queued_users :, :]

    @property
    def backlog(self) -> Array:
        """All that each relay holds, (…, relays)."""
        if self.layout.deadline is None:
            return self.values[..., self.layout.held]
        return self.relay_queues.sum(axis=-1)

    @property
    def mean_snr(self) -> Array:
        """With placements: what each link's SNR varies around in this episode, (…, links)."""
        if not self.layout.placed:
            raise InputError("only placements show their mean SNRs: use scenario.mean_snr")
        return self.values[..., self.layout.means]


@dataclass(frozen=True)
class Layout:
    """`scenario.layout`: the links come first, then the queue of each place that holds bits.

    With placements, each link's mean SNR follows.
    """

    users: int
    relays: int = 1
    deadline: int | None = None
    traffic: bool = False
    placed: bool = False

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
        return self.means.stop

    @functools.cached_property
    def held(self) -> slice:
        """Where the queues are."""
        return slice(self.links, self.links + self.places * self.depth)

    @functools.cached_property
    def means(self) -> slice:
        """Where the mean SNRs are. Without placements it is empty."""
        return slice(self.held.stop, self.held.stop + (self.links if self.placed else 0))

    @functools.cached_property
    def to_base(self) -> slice:
        """Where the direct links are: after those to the relays, and before the relays' own."""
        return slice(self.routes[0].to_base, self.routes[0].backhaul)

    def split(self, values: Array) -> Links:
        """The links by type, of an array whose last axis begins with them."""
        direct, batch = self.to_base, values.shape[:-1]
        to_relay = values[..., : direct.start].reshape(*batch, self.relays, self.users)
        return Links(to_relay, values[..., direct], values[..., direct.stop : self.links])

    def read(self, obs: ArrayLike) -> Observation:
        """Return what one observation, or a batch, says. Normalised ones are refused."""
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
        """The observations of SNRs (…, links) and of bits that broadcast to (…, places, depth)."""
        batch = np.shape(snr)[:-1]
        bits = np.broadcast_to(queues, (*batch, self.places, self.depth)).reshape(*batch, -1)
        parts = [snr, bits]
        if self.placed:
            if mean_snr is None:
                raise InputError("with placements, an observation needs its mean_snr")
            parts.append(np.broadcast_to(mean_snr, np.shape(snr)))
        return encode(np.concatenate(parts, axis=-1, dtype=np.float64))


def require_plain(obs: Array) -> None:
    """Refuse observations that cannot be the environment's own, such as normalised ones."""
    if obs.size and not obs.min() >= 0:
        raise InputError(
            f"the observation holds {obs.min()}, but it must be log2(1 + x), for x ≥ 0: do not "
            "normalise it, and give VecNormalize norm_obs=False. A scheduler that subclasses "
            "agents.Agent is scored on the plain observations under any wrapper"
        )


def capacity(snr: Array) -> Array:
    """C(x) = log2(1 + x), in the precision of `snr` and accurate for tiny x."""
    return elementwise.log2_1p(snr) if elementwise.is_faster(snr) else _numpys_capacity(snr)


def encode(values: Array) -> NDArray[np.float32]:
    """Linear SNRs or backlogs as they appear in an observation."""
    bits = capacity(values) if np.size(values) >= _FEWEST_COMPILED else _numpys_capacity(values)
    return bits.astype(np.float32, copy=False)


def _numpys_capacity(snr: Array) -> Array:
    bits = np.log1p(snr)
    bits *= 1.0 / LN2
    return bits
