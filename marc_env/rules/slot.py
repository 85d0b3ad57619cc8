"""The rule of one slot, written once.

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
    """The eligibility test of A2, for one user's SNRs or for the sums."""
    return to_relay > to_base


@shared
def store_snr(b: Any, r: Any) -> Any:
    """The x for which C(x) = C(r) − C(b): what the relay decodes beyond the base station."""
    return (r - b) / (1.0 + b)


@shared
def forward_snr(b: Any, relay_link: Any) -> Any:
    """The relay's SINR: the base station decodes it first, with the users as noise."""
    return relay_link / (1.0 + b)


@shared
def hear(
    senders: Any, snr: Any, relay_links: int, base_links: int, every_user: bool
) -> tuple[float, float, bool]:
    """b, r, and whether these senders would be eligible for A2.

    `snr` is one slot's links. Those to the acting relay and to the base station start as given.
    """
    b = r = 0.0
    each_helps = True
    for user in senders:
        to_relay, to_base = snr[relay_links + user], snr[base_links + user]
        r += to_relay
        b += to_base
        each_helps &= relay_helps(to_relay, to_base)
    return b, r, each_helps if every_user else relay_helps(r, b)


@shared
def receive(
    mode: int, senders: Any, snr: Any, route: Any, every_user: bool
) -> tuple[float, float, bool]:
    """The SINRs whose capacities are the direct rate and the size of the flow, and eligibility.

    It multiplies by conditions: compiled, that is twice as fast as branching on them.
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
    """A flow with its direction: positive into the buffer, negative out of it."""
    return -flow if mode == FORWARD else flow


@shared
def settle(backlog: float, flow: float, size: float) -> tuple[float, float, float]:
    """The backlog after the slot, and the bits stored and forwarded in it."""
    after = backlog + flow
    after = size if after > size else after
    after = 0.0 if after < 0.0 else after
    change = after - backlog
    stored = change if change > 0.0 else 0.0
    return after, stored, stored - change
