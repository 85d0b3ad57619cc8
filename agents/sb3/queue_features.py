"""`PricePolicy`'s input features for each queue: a user's, or a relay's buffer."""

import math
from typing import NamedTuple

import numpy as np

from agents.base import Array
from agents.sb3.arrays import log1p
from agents.sb3.features import clock_features
from marc_env import Scenario
from marc_env.cell.layout import LN2, Links, Observation
from marc_env.envs.observation import read


class PlaceFeatures(NamedTuple):
    """The features of each queue, each of shape (queues, batch).

    Rates and bits are in multiples of `rate_unit`. A `usual_` rate is made from the links' mean
    capacities. Without a time feature, the features of time are 0.
    """

    is_user: Array
    direct: Array  # its own link to the base station
    across: Array  # its best link to a relay, or from a user
    way: Array  # a user's best route to the base station; a relay's best route through it
    usual_direct: Array
    usual_across: Array
    usual_way: Array
    best_way: Array  # of all the relays
    best_backhaul: Array
    best_direct: Array  # of all the users
    mean_across: Array
    slots_left: Array
    backlog_per_slot_left: Array
    log_backlog: Array
    emptiness: Array
    fill: Array
    urgency: Array  # its backlog, with each bit weighted by 1 / its slots left
    users_backlog: Array  # the mean of `log_backlog` over the users
    relays_backlog: Array


PLACE_FEATURES = len(PlaceFeatures._fields)
# The features before this index do not depend on the backlog.
BACKLOG_FREE = PlaceFeatures._fields.index("backlog_per_slot_left")


def _span(first: str, last: str) -> slice:
    """Return the slice of the stacked `PlaceFeatures` from field `first` to `last`, inclusive."""
    return slice(PlaceFeatures._fields.index(first), PlaceFeatures._fields.index(last) + 1)


_LINKS = _span("direct", "way")
_USUAL_LINKS = _span("usual_direct", "usual_way")
_RATES = _span("direct", "mean_across")
_LEAST_GAIN = 0.02  # in units: what is smaller hardly matters


class Places(NamedTuple):
    """A batch of observations as the inputs of `PricePolicy`'s networks.

    Attributes:
        features: `PlaceFeatures`, stacked: (PLACE_FEATURES, queues, batch).
        queues: the queued bits in multiples of `rate_unit`, (queues, deadline buckets, batch).
        risk: how likely it looks that a user's link to a relay proves worse than its direct one,
            (relays, users, batch).
        seen: the observations, converted to SNRs and queues.
    """

    features: Array
    queues: Array
    risk: Array
    seen: Observation


def _link_rates(cell: Scenario, rates: Links) -> tuple[Array, Array, Array]:
    """Return each queue's direct, user-relay and best-route capacities, each (queues, batch)."""
    to_relay, to_base, backhaul = rates
    through = np.minimum(to_relay, backhaul[:, None])
    of_relays = backhaul, to_relay.max(axis=1), through.max(axis=1)
    if not cell.layout.traffic:
        return of_relays
    of_users = to_base, to_relay.max(axis=0), np.maximum(through.max(axis=0), to_base)
    direct, across, way = map(np.concatenate, zip(of_users, of_relays, strict=True))
    return direct, across, way


def describe_places(
    cell: Scenario, obs: Array, unit: float, usual: Array, gains: Array | None = None
) -> Places:
    """Compute each queue's features from observations, with a time feature or without.

    `usual` is each link's mean capacity: one row for all the batch, or one for each observation.
    `gains`, from `mean_gain_features.usual_gains`, replace the relays' mean rates.
    """
    layout = cell.layout
    users = layout.queued_users  # the users' queues come first, and then the relays'
    batch = len(obs)
    obs = np.asfortranarray(obs)  # the batch stays on the fast axis throughout
    seen = read(cell, obs[:, : layout.width])
    queues = np.ascontiguousarray(seen.queues.transpose(1, 2, 0)) / unit
    backlog = queues.sum(axis=1)

    # The usual rates go behind the batch, so that one pass serves both.
    capacities = np.concatenate([obs.T[: layout.links], usual.reshape(-1, layout.links).T], axis=1)
    rates = layout.split(np.ascontiguousarray(capacities / unit).T)
    rates = Links(rates.to_relay.transpose(1, 2, 0), rates.to_base.T, rates.backhaul.T)
    links = np.array(_link_rates(cell, rates))
    to_relay = rates.to_relay[..., :batch]
    to_base = rates.to_base[:, :batch]

    # Means are sums that are divided here, because NumPy's `mean` takes several times as long.
    stacked = np.zeros((PLACE_FEATURES, *backlog.shape), np.float32)
    queue = PlaceFeatures(*stacked)
    stacked[_LINKS] = links[..., :batch]
    stacked[_USUAL_LINKS] = links[..., batch:]
    queue.best_direct[:] = to_base.max(axis=0)
    queue.best_way[:] = queue.way[users:].max(axis=0)
    queue.best_backhaul[:] = queue.direct[users:].max(axis=0)
    queue.mean_across[users:] = to_relay.sum(axis=1) / layout.users
    queue.log_backlog[:] = log1p(backlog) / (2 * LN2) - 1
    queue.relays_backlog[:] = queue.log_backlog[users:].sum(axis=0) / layout.relays
    queue.emptiness[:] = 1 / (1 + backlog)
    if users:
        queue.is_user[:users] = 1
        queue.mean_across[:users] = to_relay.sum(axis=0) / layout.relays
        queue.users_backlog[:] = queue.log_backlog[:users].sum(axis=0) / users
    stacked[_RATES] -= 1  # they lie around one unit
    if gains is not None:  # they span orders of magnitude, and may be 0
        stacked[_USUAL_LINKS, users:] = (np.log(gains / unit + _LEAST_GAIN) + 1) / 2
    if obs.shape[1] > layout.width:
        queue.slots_left[:], queue.backlog_per_slot_left[:] = clock_features(obs[:, -1], backlog)
    if 1e-30 < cell.buffer_limit < math.inf:
        queue.fill[users:] = backlog[users:] * (2 * unit / cell.buffer_limit)
    if layout.deadline:
        bucket_weights = 1 / np.arange(1, layout.depth + 1, dtype=np.float32)
        queue.urgency[:] = np.tanh(bucket_weights @ queues)

    risk = 1 / (1 + 4 * np.maximum(to_relay - to_base, 0)) ** 2
    return Places(stacked, queues, risk, seen)
