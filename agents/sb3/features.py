"""The input features of `ScorerPolicy`, from an observation and the transition model alone."""

from typing import NamedTuple

import numpy as np

from agents.base import Array
from marc_env import Scenario
from marc_env.cell.actions import STORE
from marc_env.envs.observation import decode
from marc_env.rules.action_rates import LN2, action_rates, buffer_moves


class ActionFeatures(NamedTuple):
    """The features of each action, each of shape (actions, batch).

    Bits are in multiples of `rate_unit`, so that the features look alike at any SNR.
    """

    direct_shortfall: Array  # the direct rate less the slot's best
    stored: Array
    forwarded: Array
    moved_squared: Array
    margin: Array  # by how much an A2's weakest sender reaches the relay better than the base
    is_store: Array


class Context(NamedTuple):
    """The features of a whole slot, each (batch,). Without a time feature, those of time are 0."""

    best_direct: Array
    best_storing: Array
    best_forwarding: Array
    slots_left: Array
    backlog_per_slot_left: Array
    log_backlog: Array
    emptiness: Array
    fill: Array


ACTION_FEATURES = len(ActionFeatures._fields)
CONTEXT_FEATURES = len(Context._fields)
BACKLOG_FREE = Context._fields.index("backlog_per_slot_left")  # those before it ignore the backlog

# These bring each feature to about −1 … 1. Stored weights depend on them.
_SQUARE_SCALE = 0.2
_TIME_CENTRE = 8  # of log2(1 + slots left), in an episode of 1,000
_TIME_SPREAD = 3
_EMPTINESS_CUT = 30  # exp is slow where it underflows


class Features(NamedTuple):
    """A batch of observations as the inputs of `ScorerPolicy`'s networks.

    Attributes:
        actions: `ActionFeatures`, stacked: (ACTION_FEATURES, actions, batch).
        context: `Context`, stacked: (batch, CONTEXT_FEATURES).
        eligible: (actions, batch).
        backlog: (batch,), in multiples of `rate_unit`.
    """

    actions: Array
    context: Array
    eligible: Array
    backlog: Array


def rate_unit(cell: Scenario, obs: Array) -> float:
    """Return a typical rate in these observations, by which a policy scales rates and bits.

    It is half the mean of the most bits that one action can move in a slot, or 1 if that is 0.
    """
    snr, _ = decode(cell, obs[:, : cell.layout.width])
    direct, flow, _ = action_rates(cell, snr.T)
    most_moved = (direct + np.abs(flow)).max(axis=0)
    return float(most_moved.mean()) / 2 or 1.0


def clock_features(clock: Array, backlog: Array) -> tuple[Array, Array]:
    """Return two scaled features: the slots left, and the backlog per slot left.

    `clock` is the observation's time feature, log2(1 + slots left).
    """
    slots_left = (clock - _TIME_CENTRE) / _TIME_SPREAD
    backlog_per_slot_left = 2 * np.tanh(backlog / np.exp2(clock))
    return slots_left, backlog_per_slot_left


def features(cell: Scenario, obs: Array, unit: float) -> Features:
    """Compute `ScorerPolicy`'s inputs from observations, with a time feature or without."""
    width = cell.layout.width
    store = cell.actions.span[STORE]
    obs = np.asfortranarray(obs)  # the batch stays on the fast axis throughout
    snr, bits = decode(cell, obs[:, :width])
    direct, flow, eligible = action_rates(cell, snr.T)
    backlog = bits / unit

    actions = np.zeros((ACTION_FEATURES, *direct.shape), np.float32)
    action = ActionFeatures(*actions)
    action.direct_shortfall[:] = (direct - direct.max(axis=0)) * (1 / unit)
    action.stored[:], action.forwarded[:] = buffer_moves(cell, flow, bits) * (1 / unit)
    action.moved_squared[:] = _SQUARE_SCALE * (action.stored + action.forwarded) ** 2
    members = cell.actions.members[store, : cell.k_relay]
    sizes = cell.actions.sizes[store, None]
    # An A2 with fewer senders repeats its first one, which leaves the weakest margin as it is.
    senders = np.where(np.arange(cell.k_relay) < sizes, members, members[:, :1])
    capacities = cell.layout.split(obs)
    margins = np.tanh((capacities.to_relay[:, 0] - capacities.to_base).T / unit)
    action.margin[store] = margins[senders].min(axis=1)
    action.is_store[store] = 1

    context = np.zeros((CONTEXT_FEATURES, len(obs)), np.float32)
    slot = Context(*context)
    slot.best_direct[:] = direct.max(axis=0) / unit - 1
    slot.best_storing[:] = (direct + flow).max(axis=0) / unit - 1
    slot.best_forwarding[:] = (direct - flow).max(axis=0) / unit - 1
    if obs.shape[1] > width:
        slot.slots_left[:], slot.backlog_per_slot_left[:] = clock_features(obs[:, width], backlog)
    slot.log_backlog[:] = np.log1p(backlog) / (2 * LN2) - 1
    slot.emptiness[:] = np.exp(-np.minimum(backlog, _EMPTINESS_CUT))
    slot.fill[:] = bits * (2 / cell.buffer_limit if cell.buffer_limit > 1e-30 else 0)
    return Features(actions, context.T, eligible, backlog)
