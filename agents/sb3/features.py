"""What the scorer reads off an observation. It uses the rules of a slot and nothing else."""

from typing import NamedTuple

import numpy as np

from agents.base import Array
from marc_env import Scenario
from marc_env.cell.actions import STORE
from marc_env.envs.observation import decode
from marc_env.rules.action_rates import LN2, action_rates, buffer_moves


class ActionFeatures(NamedTuple):
    """Each is (actions, batch). Bits are in multiples of a `unit`, so that any SNR looks alike."""

    direct_shortfall: Array  # the direct rate less the slot's best
    stored: Array
    forwarded: Array
    moved_squared: Array
    margin: Array  # by how much an A2's weakest sender reaches the relay better than the base
    is_store: Array


class Context(NamedTuple):
    """Each is (batch,). Those of the clock are 0 without one."""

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
_CLOCK_CENTRE, _CLOCK_SPREAD = 8, 3  # of log2(1 + slots left), in an episode of 1,000
_EMPTINESS_CUT = 30  # exp is slow where it underflows


class Features(NamedTuple):
    """The scorer's inputs.

    Attributes:
        actions: `ActionFeatures`, stacked: (ACTION_FEATURES, actions, batch).
        context: `Context`, stacked: (batch, CONTEXT_FEATURES).
        eligible: (actions, batch).
        backlog: (batch,), in units.
    """

    actions: Array
    context: Array
    eligible: Array
    backlog: Array


def rate_unit(cell: Scenario, obs: Array) -> float:
    """Half the mean of the most that one action can move in these slots; 1 if that is nothing."""
    direct, flow, _ = action_rates(cell, decode(cell, obs[:, : cell.layout.width])[0].T)
    return float((direct + np.abs(flow)).max(axis=0).mean()) / 2 or 1.0


def clock_features(clock: Array, backlog: Array) -> tuple[Array, Array]:
    """The slots left, and the backlog for each of them, from log2(1 + slots left)."""
    return (clock - _CLOCK_CENTRE) / _CLOCK_SPREAD, 2 * np.tanh(backlog / np.exp2(clock))


def features(cell: Scenario, obs: Array, unit: float) -> Features:
    """The features of a batch of observations, with a clock or without."""
    width, store = cell.layout.width, cell.actions.span[STORE]
    obs = np.asfortranarray(obs)  # the batch stays on the fast axis throughout
    snr, bits = decode(cell, obs[:, :width])
    direct, flow, eligible = action_rates(cell, snr.T)
    backlog = bits / unit

    actions = np.zeros((ACTION_FEATURES, *direct.shape), np.float32)
    each = ActionFeatures(*actions)
    each.direct_shortfall[:] = (direct - direct.max(axis=0)) * (1 / unit)
    each.stored[:], each.forwarded[:] = buffer_moves(cell, flow, bits) * (1 / unit)
    each.moved_squared[:] = _SQUARE_SCALE * (each.stored + each.forwarded) ** 2
    members, sizes = cell.actions.members[store, : cell.k_relay], cell.actions.sizes[store, None]
    senders = np.where(np.arange(cell.k_relay) < sizes, members, members[:, :1])
    capacities = cell.layout.split(obs)
    margins = np.tanh((capacities.to_relay[:, 0] - capacities.to_base).T / unit)
    each.margin[store] = margins[senders].min(axis=1)
    each.is_store[store] = 1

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
