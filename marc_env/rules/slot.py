"""The transition model of one slot, for users who always have bits to send.

For the senders of an action, b and r are the sums of their SNRs to the base station and to the
relay. Q is the backlog before the slot and C(x) = log2(1 + x), in bits per symbol.

    mode        delivered      flow offered to the buffer
    A1 direct   C(b)           0
    A2 store    C(b)           +(C(r) − C(b)); an A2 that is not eligible wastes the slot
    A3 forward  C(b) + sent    −C(γ_RB / (1 + b))

The buffer takes as much of the flow as keeps it between empty and full. With several relays, the
slot is played on the links and the buffer of the one that acts.

A slot is `receive`, then C of both its results, then `settle`. The single environment runs these
as Python. The vector environment runs them compiled, with NumPy's vectorised logarithm in between,
and `marc_env.rules.action_rates` applies the same arithmetic to every action at once.
"""

from typing import Any

from marc_env.cell.actions import FORWARD, STORE
from marc_env.support.jit import shared


@shared
def relay_helps(to_relay: Any, to_base: Any) -> Any:
    """Return whether the SNR to the relay exceeds that to the base station.

    Only then may users store bits in the relay. The test applies to one user's SNRs or to the
    senders' sums.
    """
    return to_relay > to_base


@shared
def store_snr(b: Any, r: Any) -> Any:
    """Return the SINR whose capacity is the rate that the relay stores, C(r) − C(b).

    `b` and `r` are the senders' summed SNRs to the base station and to the relay.
    """
    return (r - b) / (1.0 + b)


@shared
def forward_snr(b: Any, relay_link: Any) -> Any:
    """Return a forwarding relay's SINR at the base station, given the users' summed SNR `b`.

    The base station decodes the relay first, and treats the users as noise.
    """
    return relay_link / (1.0 + b)


@shared
def hear(
    senders: Any, snr: Any, relay_links: int, base_links: int, every_user: bool
) -> tuple[float, float, bool]:
    """Return the senders' summed SNRs to base station and relay, and whether they may store.

    `snr` holds one slot's links. Those to the acting relay start at the index `relay_links`, and
    those to the base station at `base_links`. With `every_user`, storing in the relay needs each
    sender to reach the relay better than the base station. Without it, only the sums are compared.
    """
    b = r = 0.0
    each_helps = True
    for user in senders:
        to_relay = snr[relay_links + user]
        to_base = snr[base_links + user]
        r += to_relay
        b += to_base
        each_helps &= relay_helps(to_relay, to_base)
    return b, r, each_helps if every_user else relay_helps(r, b)


@shared
def receive(
    mode: int, senders: Any, snr: Any, route: Any, every_user: bool
) -> tuple[float, float, bool]:
    """Return an action's (direct SINR, buffer SINR, eligibility) on one slot's SNRs.

    The capacity of the first is the users' rate to the base station. That of the second is the rate
    into the relay's buffer when storing, or out of it when forwarding. Both are 0 if the action is
    not eligible: it stores, but the users reach the relay no better than the base station.

    The code multiplies by conditions: compiled, that is twice as fast as branching on them.
    """
    relay_links, base_links, backhaul = route
    b, r, helps = hear(senders, snr, relay_links, base_links, every_user)
    stores = mode == STORE
    eligible = helps | (not stores)
    forwards = forward_snr(b, snr[backhaul]) * (mode == FORWARD)
    flow = store_snr(b, r) * (stores & helps) + forwards
    return b * eligible, flow, eligible


@shared
def signed(mode: int, flow: float) -> float:
    """Give a buffer's flow its sign: negative when the relay forwards, and otherwise positive."""
    return -flow if mode == FORWARD else flow


@shared
def settle(backlog: float, flow: float, size: float) -> tuple[float, float, float]:
    """Add a signed `flow` of bits to a buffer, keeping its backlog between 0 and `size`.

    Returns the new backlog, the bits stored and the bits forwarded.
    """
    after = backlog + flow
    after = size if after > size else after
    after = 0.0 if after < 0.0 else after
    change = after - backlog
    stored = change if change > 0.0 else 0.0
    return after, stored, stored - change
