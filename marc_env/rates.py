"""The slot rule for every action at once. Links and actions are on axis 0, slots on axis 1."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from marc_env import slot
from marc_env.actions import FORWARD, STORE
from marc_env.jit import kernel
from marc_env.scenario import Scenario

LN2 = 0.6931471805599453


def capacity(snr: NDArray[Any]) -> NDArray[Any]:
    """C(x) = log2(1 + x), in the precision of `snr` and accurate for tiny x."""
    bits = np.log1p(snr)
    bits *= 1.0 / LN2
    return bits


def eligibility(scenario: Scenario, snr: NDArray[Any]) -> NDArray[np.bool_]:
    """False for each A2 that is not eligible; (links, slots) → (actions, slots)."""
    actions, users = scenario.actions, scenario.users
    senders = actions.incidence[actions.span[STORE]]
    to_relay, to_base = snr[:users], snr[users:-1]
    mask = np.ones((len(actions), snr.shape[1]), dtype=np.bool_)
    if scenario.every_user:
        unhelped = ~slot.relay_helps(to_relay, to_base)
        mask[actions.span[STORE]] = senders @ unhelped.astype(np.float32) == 0
    else:
        exact = senders.astype(np.float64)
        mask[actions.span[STORE]] = slot.relay_helps(exact @ to_relay, exact @ to_base)
    return mask


def action_rates(
    scenario: Scenario, snr: NDArray[Any]
) -> tuple[NDArray[Any], NDArray[Any], NDArray[np.bool_]]:
    """Each action's direct rate, signed flow and eligibility; (links, slots) → (actions, slots).

    Both rates are 0 for an action that is not eligible.
    """
    actions, users = scenario.actions, scenario.users
    store, forward = actions.span[STORE], actions.span[FORWARD]
    eligible = eligibility(scenario, snr)
    b = actions.incidence @ snr[users:-1]
    r = actions.incidence[store] @ snr[:users]
    flow = np.zeros_like(b)
    flow[store] = capacity(slot.store_snr(b[store], r) * eligible[store])
    flow[forward] = -capacity(slot.forward_snr(b[forward], snr[-1]))
    direct = capacity(b)
    direct[store] *= eligible[store]
    return direct, flow, eligible


def buffer_moves(scenario: Scenario, flow: NDArray[Any], backlog: NDArray[Any]) -> NDArray[Any]:
    """The bits that each flow would store and forward; (actions, slots) → (2, actions, slots)."""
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
