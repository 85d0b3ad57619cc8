"""The rates and the eligibility of every action at once, for users who always have bits.

This applies `marc_env.rules.slot` to arrays, with links or actions on axis 0 and slots on axis 1.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from marc_env.cell.actions import FORWARD, STORE, unpack
from marc_env.cell.layout import LN2, Links, capacity
from marc_env.cell.links import route
from marc_env.errors import InputError
from marc_env.rules import slot
from marc_env.rules.reception import usable
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.support.jit import kernel

__all__ = ["LN2", "action_rates", "buffer_moves", "capacity", "eligibility"]


def _usable_links(scenario: Scenario, snr: Array) -> Links:
    """Split SNRs (links, slots) into user-relay, user-base and relay-base links, slots last.

    With fixed-rate packets, each SNR is first rounded down to the threshold of a rate, or to 0.
    """
    to_relay, to_base, backhaul = scenario.layout.split(usable(scenario, snr).T)
    return Links(to_relay.transpose(1, 2, 0), to_base.T, backhaul.T)


def eligibility(scenario: Scenario, snr: Array) -> NDArray[np.bool_]:
    """Return the action mask (actions, slots) for linear SNRs (links, slots).

    Only actions that store in a relay (A2) can be False: those whose senders reach the relay no
    better than the base station, by the scenario's eligibility rule.
    """
    to_relay, to_base, _ = _usable_links(scenario, snr)
    return _eligible(scenario, to_relay, to_base)


def _eligible(scenario: Scenario, to_relay: Array, to_base: Array) -> NDArray[np.bool_]:
    """Return the action mask (actions, slots) for SNRs that are already split by link type."""
    store = scenario.actions.span[STORE]
    senders = scenario.actions.store_senders
    mask = np.ones((len(scenario.actions), to_base.shape[1]), dtype=np.bool_)
    if scenario.every_user:
        unhelped = ~slot.relay_helps(to_relay, to_base)
        unhelped_senders = senders @ unhelped.astype(np.float32)
        by_relay = unhelped_senders == 0
    else:
        exact_senders = senders.astype(np.float64)
        by_relay = slot.relay_helps(exact_senders @ to_relay, exact_senders @ to_base)
    mask[store] = by_relay.reshape(mask[store].shape)
    return mask


def action_rates(scenario: Scenario, snr: Array) -> tuple[Array, Array, NDArray[np.bool_]]:
    """Return each action's user-to-base-station rate, relay buffer flow, and eligibility.

    `snr` is (links, slots), and each result (actions, slots). The flow is a rate, positive into the
    relay's buffer and negative out of it. Both rates are in bits per symbol, and 0 for an action
    that is not eligible. They are the rates of users who always have bits:
    `marc_env.rules.action_outcomes` has what given queues would send.
    """
    actions = scenario.actions
    to_relay, to_base, backhaul = _usable_links(scenario, snr)
    store = actions.span[STORE]
    forward = actions.span[FORWARD]
    eligible = _eligible(scenario, to_relay, to_base)
    # As in `slot`, b and r are the senders' summed SNRs to the base station and to the relay.
    b = actions.incidence @ to_base
    r = (actions.store_senders @ to_relay).reshape(b[store].shape)
    flow = np.zeros_like(b)
    flow[store] = capacity(slot.store_snr(b[store], r) * eligible[store])
    flow[forward] = -capacity(slot.forward_snr(b[forward], backhaul[actions.relays[forward]]))
    direct = capacity(b)
    direct[store] *= eligible[store]
    return direct, flow, eligible


def chosen_rates(
    scenario: Scenario, snr: Array, actions: Array
) -> tuple[Array, Array, NDArray[np.bool_]]:
    """Return the users' rate to the base station, relay flow and eligibility of chosen actions.

    There is one action per slot. Its flow is the rate into the relay's buffer, negative if out of
    it. `snr` is (slots, links). `actions` and each result are (slots,). The actions must be valid.
    No other action is computed.
    """
    snr = np.require(usable(scenario, snr), np.float32, ["C", "W"])  # one layout to compile for
    actions = np.require(actions, np.int64, ["C", "W"])
    cell = scenario.users, scenario.relays, scenario.every_user
    sinr = np.empty((2, len(actions)))
    eligible = np.empty(len(actions), np.bool_)
    _receive_each(actions, scenario.actions.table, snr, cell, sinr, eligible)
    direct, flow = capacity(sinr)
    flow[scenario.actions.modes[actions] == FORWARD] *= -1
    return direct, flow, eligible


@kernel
def _receive_each(actions: Any, table: Any, snr: Any, cell: Any, sinr: Any, eligible: Any) -> None:
    """Fill `sinr` (2, slots) and `eligible` for the action chosen in each slot.

    Row 0 is the users' SNR at the base station, and row 1 the SINR at which the relay stores or
    forwards.
    """
    users, relays, every_user = cell
    for n in range(len(actions)):
        mode, relay, senders = unpack(table[actions[n]])
        path = route(users, relays, relay)
        sinr[0, n], sinr[1, n], eligible[n] = slot.receive(mode, senders, snr[n], path, every_user)


def buffer_moves(scenario: Scenario, flow: Array, backlog: Array) -> Array:
    """Return the bits that each action would store and forward, stacked as (2, actions, slots).

    `flow` (actions, slots) is the rate into the relay's buffer, negative if out of it, and
    `backlog` (slots,) is what the relay holds. The scenario must have one relay and no deadline.
    """
    if scenario.layout.places > 1 or scenario.deadline:
        raise InputError(
            "buffer_moves is for one buffer without a deadline: use marc_env.rules.action_outcomes"
        )
    moves = np.empty((2, *flow.shape), dtype=flow.dtype)
    _settle_all(flow, backlog, scenario.buffer_limit, moves)
    return moves


@kernel
def _settle_all(flow: Any, backlog: Any, size: float, moves: Any) -> None:
    """Fill `moves` (2, actions, slots) with the bits that each action would store and forward.

    That is its signed `flow` into the relay's buffer, limited by the `backlog` and the `size`.
    """
    for action in range(flow.shape[0]):
        for n in range(flow.shape[1]):
            _, stored, forwarded = slot.settle(backlog[n], flow[action, n], size)
            moves[0, action, n] = stored
            moves[1, action, n] = forwarded
