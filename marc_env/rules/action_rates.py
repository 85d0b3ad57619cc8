"""The slot rule for every action at once. Links and actions are on axis 0, slots on axis 1."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from marc_env.cell.actions import FORWARD, STORE
from marc_env.cell.layout import LN2, Links, capacity
from marc_env.errors import InputError
from marc_env.rules import slot
from marc_env.rules.reception import usable
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.support.jit import kernel

__all__ = ["LN2", "action_rates", "buffer_moves", "capacity", "eligibility"]


def _by_type(scenario: Scenario, snr: Array) -> Links:
    """The links as the rules get them, with the slots on the last axis."""
    to_relay, to_base, backhaul = scenario.layout.split(usable(scenario, snr).T)
    return Links(to_relay.transpose(1, 2, 0), to_base.T, backhaul.T)


def eligibility(scenario: Scenario, snr: Array) -> NDArray[np.bool_]:
    """False for each A2 that is not eligible; (links, slots) → (actions, slots)."""
    to_relay, to_base, _ = _by_type(scenario, snr)
    return _eligible(scenario, to_relay, to_base)


def _eligible(scenario: Scenario, to_relay: Array, to_base: Array) -> NDArray[np.bool_]:
    store, senders = scenario.actions.span[STORE], scenario.actions.store_senders
    mask = np.ones((len(scenario.actions), to_base.shape[1]), dtype=np.bool_)
    if scenario.every_user:
        unhelped = ~slot.relay_helps(to_relay, to_base)
        by_relay = senders @ unhelped.astype(np.float32) == 0
    else:
        exact = senders.astype(np.float64)
        by_relay = slot.relay_helps(exact @ to_relay, exact @ to_base)
    mask[store] = by_relay.reshape(mask[store].shape)
    return mask


def action_rates(scenario: Scenario, snr: Array) -> tuple[Array, Array, NDArray[np.bool_]]:
    """Each action's direct rate, signed flow and eligibility; (links, slots) → (actions, slots).

    Both rates are 0 for an action that is not eligible. They are the rates of users who always have
    bits: `marc_env.rules.action_outcomes` has what given queues would send.
    """
    actions = scenario.actions
    to_relay, to_base, backhaul = _by_type(scenario, snr)
    store, forward = actions.span[STORE], actions.span[FORWARD]
    eligible = _eligible(scenario, to_relay, to_base)
    b = actions.incidence @ to_base
    r = (actions.store_senders @ to_relay).reshape(b[store].shape)
    flow = np.zeros_like(b)
    flow[store] = capacity(slot.store_snr(b[store], r) * eligible[store])
    flow[forward] = -capacity(slot.forward_snr(b[forward], backhaul[actions.relays[forward]]))
    direct = capacity(b)
    direct[store] *= eligible[store]
    return direct, flow, eligible


def buffer_moves(scenario: Scenario, flow: Array, backlog: Array) -> Array:
    """The bits that each flow would store and forward; (actions, slots) → (2, actions, slots)."""
    if scenario.layout.places > 1 or scenario.deadline:
        raise InputError(
            "buffer_moves is for one buffer without a deadline: use marc_env.rules.action_outcomes"
        )
    moves = np.empty((2, *flow.shape), dtype=flow.dtype)
    _settle_all(flow, backlog, scenario.buffer_limit, moves)
    return moves


@kernel
def _settle_all(flow: Any, backlog: Any, size: float, moves: Any) -> None:
    for action in range(flow.shape[0]):
        for n in range(flow.shape[1]):
            _, stored, forwarded = slot.settle(backlog[n], flow[action, n], size)
            moves[0, action, n] = stored
            moves[1, action, n] = forwarded
