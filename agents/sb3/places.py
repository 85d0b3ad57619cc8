"""What the price network reads of each place that holds bits: a user's queue, or a relay."""

from typing import NamedTuple

import numpy as np

from agents.base import Array
from agents.sb3.features import clock_features
from marc_env import Scenario
from marc_env.cell.layout import LN2, Observation
from marc_env.envs.observation import read


class PlaceFeatures(NamedTuple):
    """Each is (places, batch). Rates and bits are in units. The clock's are 0 without one."""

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
BACKLOG_FREE = PlaceFeatures._fields.index("backlog_per_slot_left")


class Places(NamedTuple):
    """A batch of observations as the network takes them.

    Attributes:
        features: `PlaceFeatures`, stacked: (PLACE_FEATURES, places, batch).
        queues: in units, (places, depth, batch).
        risk: of a user's link to a relay proving worse than its direct one, (relays, users, batch).
        seen: the observations, decoded.
    """

    features: Array
    queues: Array
    risk: Array
    seen: Observation


def _link_rates(cell: Scenario, rates: Array) -> tuple[Array, Array, Array]:
    """`direct`, `across` and `way` from each link's capacity (batch, links)."""
    to_relay, to_base, backhaul = (part.T for part in cell.layout.split(rates))
    through, users = np.minimum(to_relay, backhaul), slice(cell.layout.queued_users)
    return (
        np.vstack([to_base[users], backhaul]),
        np.vstack([to_relay[users].max(axis=1), to_relay.max(axis=0)]),
        np.vstack([np.maximum(through.max(axis=1), to_base)[users], through.max(axis=0)]),
    )


def describe_places(cell: Scenario, obs: Array, unit: float, usual: Array) -> Places:
    """The features of a batch, with a clock or without. `usual` is each link's mean capacity."""
    layout, users = cell.layout, cell.layout.queued_users
    obs = np.asfortranarray(obs)  # the batch stays on the fast axis throughout
    seen, rates = read(cell, obs[:, : layout.width]), obs[:, : layout.links] / unit
    queues = np.ascontiguousarray(seen.queues.transpose(1, 2, 0)) / unit
    backlog = queues.sum(axis=1)

    stacked = np.zeros((PLACE_FEATURES, *backlog.shape), np.float32)
    each = PlaceFeatures(*stacked)
    each.is_user[:users] = 1
    links = np.stack(_link_rates(cell, np.vstack([rates, usual / unit])))
    each.direct[:], each.across[:], each.way[:] = links[..., :-1]
    each.usual_direct[:], each.usual_across[:], each.usual_way[:] = links[..., -1:]
    to_relay, to_base, _ = layout.split(rates)
    each.best_direct[:] = to_base.max(axis=1)
    each.mean_across[:users] = to_relay.mean(axis=1).T[:users]
    each.mean_across[users:] = to_relay.mean(axis=2).T
    each.best_way[:] = each.way[users:].max(axis=0)
    each.best_backhaul[:] = each.direct[users:].max(axis=0)
    stacked[1 : BACKLOG_FREE - 1] -= 1  # rates lie around one unit
    if obs.shape[1] > layout.width:
        each.slots_left[:], each.backlog_per_slot_left[:] = clock_features(obs[:, -1], backlog)
    each.log_backlog[:] = np.log1p(backlog) / (2 * LN2) - 1
    each.emptiness[:] = 1 / (1 + backlog)
    if cell.buffer_limit > 1e-30:
        each.fill[users:] = backlog[users:] * (2 * unit / cell.buffer_limit)
    if layout.deadline:
        each.urgency[:] = np.tanh(1 / np.arange(1, layout.depth + 1, dtype=np.float32) @ queues)
    if users:
        each.users_backlog[:] = each.log_backlog[:users].mean(axis=0)
    each.relays_backlog[:] = each.log_backlog[users:].mean(axis=0)

    margin = (to_relay - to_base[:, None]).transpose(1, 2, 0)
    return Places(stacked, queues, 1 / (1 + 4 * margin.clip(min=0)) ** 2, seen)
