"""What the scorer reads off an observation. It uses the rules of a slot and nothing else."""

from typing import NamedTuple

import numpy as np

from agents.base import Array
from marc_env import Scenario
from marc_env.actions import STORE
from marc_env.observation import decode
from marc_env.rates import LN2, action_rates, buffer_moves

ACTION_FEATURES = 6
CONTEXT_FEATURES = 8
BACKLOG_FREE = 4  # the first features of the context, which do not depend on the backlog


class Features(NamedTuple):
    """The scorer's inputs. Bits are in multiples of a `unit`, so that any SNR looks alike.

    Attributes:
        actions: (ACTION_FEATURES, actions, batch). The direct rate less the slot's best; the bits
            stored; the bits forwarded; the square of the bits moved; for an A2, by how much its
            weakest sender reaches the relay better than the base station; and 1 for an A2.
        context: (batch, CONTEXT_FEATURES). The slot's best rate in each mode; the slots left and
            the backlog per slot left, or zeros without a clock; three views of the backlog.
        eligible: (actions, batch).
        backlog: (batch,).
    """

    actions: Array
    context: Array
    eligible: Array
    backlog: Array


def rate_unit(cell: Scenario, obs: Array) -> float:
    """Half the mean of the most that one action can move in these slots; 1 if that is nothing."""
    direct, flow, _ = action_rates(cell, decode(cell, obs[:, : cell.links + 1])[0].T)
    return float((direct + np.abs(flow)).max(axis=0).mean()) / 2 or 1.0


def features(cell: Scenario, obs: Array, unit: float) -> Features:
    """The features of observations (batch, links + 1), or (batch, links + 2) with a clock."""
    users, links, store = cell.users, cell.links, cell.actions.span[STORE]
    columns = np.ascontiguousarray(obs.T)
    snr, bits = decode(cell, columns[: links + 1].T)
    direct, flow, eligible = action_rates(cell, snr.T)
    best, backlog = direct.max(axis=0), bits / unit

    actions = np.zeros((ACTION_FEATURES, *direct.shape), np.float32)
    actions[0] = direct - best
    actions[1:3] = buffer_moves(cell, flow, bits)
    actions[:3] *= 1 / unit
    actions[3] = 0.2 * (actions[1] + actions[2]) ** 2
    members, sizes = cell.actions.members[store, : cell.k_relay], cell.actions.sizes[store, None]
    senders = np.where(np.arange(cell.k_relay) < sizes, members, members[:, :1])
    margins = np.tanh((columns[:users] - columns[users : 2 * users]) / unit)
    actions[4, store] = margins[senders].min(axis=1)
    actions[5, store] = 1

    context = np.zeros((CONTEXT_FEATURES, len(obs)), np.float32)
    for row, rates in enumerate((direct, direct + flow, direct - flow)):
        context[row] = rates.max(axis=0) / unit - 1
    if len(columns) > links + 1:
        context[3] = (columns[-1] - 8) / 3
        context[4] = 2 * np.tanh(backlog / np.exp2(columns[-1]))
    context[5] = np.log1p(backlog) / (2 * LN2) - 1
    context[6] = np.exp(-np.minimum(backlog, 30))
    context[7] = bits * (2 / cell.buffer_limit if cell.buffer_limit > 1e-30 else 0)
    return Features(actions, context.T, eligible, backlog)
