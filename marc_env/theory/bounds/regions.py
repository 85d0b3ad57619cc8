"""The multiple-access rate regions in the hindsight bound's linear programme, with traffic.

An action that gets the share x of a slot may send d directly and s to its relay, if
Σ_W d ≤ x·C(Σ_W γ_UB) and Σ_W (d + s) ≤ x·C(Σ_W γ_UR) for every subset W of its senders. γ is a
link's SNR, and C(γ) = log2(1 + γ).

Written like that, the programme is mostly these constraints. So only senders who may have bits
count, actions whose region another's contains are left out, and a region of one or two senders is
a mix of its few corners.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from marc_env.cell.actions import DIRECT, FORWARD, STORE
from marc_env.cell.layout import capacity
from marc_env.rules.action_rates import action_rates
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.theory.linear import LinearProgramme


class Rates(NamedTuple):
    """The LP indices of the constraints "bits sent ≤ rate provided", or −1 where there is no rate.

    The caller adds its flows of bits to them, counted in multiples of `unit`.
    """

    direct: Array  # (slots, users)
    stored: Array  # (slots, relays, users)
    forwarded: Array  # (slots, relays)
    unit: float


def region_size(scenario: Scenario) -> int:
    """Estimate the most non-zero coefficients that the rate regions add for each slot."""
    sizes = scenario.actions.sizes.astype(np.int64)
    return int(((1 + sizes) * 2**sizes).sum())


def offer_regions(lp: LinearProgramme, scenario: Scenario, snr: Array, waiting: Array) -> Rates:
    """Add each slot's time shares and rate regions to `lp`, and return the constraints on rates.

    `snr` is (slots, links), and `waiting` (slots, users) says who may have bits. A time share pays
    its action's energy cost beyond that of the cheapest action.
    """
    actions = scenario.actions
    links = scenario.layout.split(snr)
    direct, flow, eligible = action_rates(scenario, snr.T)
    unit = float((direct + np.abs(flow)).max()) or 1.0
    useful = _useful(scenario, eligible, waiting)
    can_store = np.zeros(links.to_relay.shape, np.bool_)
    for index in range(actions.span[STORE].start, actions.span[STORE].stop):
        can_store[:, actions.relays[index], actions[index].users] |= useful[index, :, None]
    rates = Rates(
        lp.limits(waiting),
        lp.limits(can_store & waiting[:, None]),
        lp.limits(links.backhaul > 0),
        unit,
    )
    costs = scenario.objective.action_cost(actions)
    gains = (costs.min() - costs) / unit
    whole_slot = lp.limits(np.ones(len(snr)), 1.0)
    for index, (mode, relay, users) in enumerate(actions.triples):
        slots = np.flatnonzero(useful[index])
        senders = np.ix_(slots, np.array(users, int))
        # A sender without bits has no rate to offer, but still counts in the relay's noise.
        to_base = links.to_base[senders] * waiting[senders]
        to_relay = links.to_relay[:, relay][senders] * waiting[senders] if mode == STORE else None
        rate_limits = (rates.direct[senders], rates.stored[:, relay][senders])
        add_region = _corners if len(users) <= 2 else _inequalities
        for share in add_region(lp, to_base, to_relay, unit, gains[index], *rate_limits):
            lp.add(whole_slot[slots], share)
            if mode == FORWARD:
                lp.add(rates.forwarded[slots, relay], share, flow[index, slots] / unit)
    return rates


def _useful(scenario: Scenario, eligible: Array, waiting: Array) -> Array:
    """Return the mask of the actions that the hindsight LP needs in each slot, (actions, slots).

    An action is left out if it is not eligible, has nothing to send, or another action's rate
    region contains its own at no higher cost.
    """
    actions = scenario.actions
    senders_with_bits = actions.incidence @ waiting.T.astype(np.float32)
    useful = eligible & ((senders_with_bits > 0) | (actions.modes == FORWARD)[:, None])
    if scenario.subsets == "up_to":
        useful &= senders_with_bits == actions.sizes[:, None]
    index_of = {triple: index for index, triple in enumerate(actions.triples)}
    contained = np.zeros_like(useful)
    for index, (mode, relay, users) in enumerate(actions.triples):
        if mode == FORWARD or not users:  # in A3, each further sender costs the relay some rate
            continue
        smaller = [(mode, relay, rest) for rest in itertools.combinations(users, len(users) - 1)]
        if scenario.energy_price:
            smaller = []
        if mode == STORE:
            smaller.append((DIRECT, 0, users))
        for other in smaller:
            if other in index_of:
                contained[index_of[other]] |= useful[index]
    return useful & ~contained


def _corners(
    lp: LinearProgramme,
    to_base: Array,
    to_relay: Array | None,
    unit: float,
    gain: float,
    direct_limits: Array,
    stored_limits: Array,
) -> Iterator[Array]:
    """Add a rate region of up to two senders as a mix of its corners; yield their time shares.

    Only corners at which no direct or total rate can rise are added, since sending a bit directly
    is never worse than storing it. With two senders, such a corner is one of the base station's
    region with the most that the relay adds to it, or one of the relay's region with the most of it
    that can go directly. The SNRs are (slots, senders), and `to_relay` is None unless the relay
    listens.
    """
    corners = _corner_rates(to_base, to_relay)
    stacked = np.stack([np.hstack(corner) for corner in corners]) / unit
    # Leave out a corner that another dominates. Of equal corners, keep the first.
    covers = (stacked[:, None] >= stacked - 1e-12).all(axis=3)  # (corner, other corner, slot)
    comes_first = np.tri(len(corners), k=-1, dtype=np.bool_).T[..., None]
    needed = ~(covers & (comes_first | ~covers.swapaxes(0, 1))).any(axis=0)
    for (direct, total), wanted in zip(corners, needed, strict=True):
        share = lp.variables(wanted, gain)
        lp.add(direct_limits, share[:, None], -direct / unit)
        lp.add(stored_limits, share[:, None], (direct - total) / unit)
        yield share


def _corner_rates(to_base: Array, to_relay: Array | None) -> list[tuple[Array, Array]]:
    """Return the direct and total (direct + stored) rates at a multiple-access region's corners.

    Each is (slots, senders), as are the SNRs. `to_relay` is None unless the relay listens.
    """
    orders = list(itertools.permutations(range(to_base.shape[1])))
    nothing = np.zeros_like(to_base)
    base_corners = [_greedy(to_base, order, nothing, np.inf) for order in orders]
    if to_relay is None:
        return [(direct, direct) for direct in base_corners]
    relay_corners = [_greedy(to_relay, order, nothing, np.inf) for order in orders]
    corners = []
    for direct, order in itertools.product(base_corners, orders):
        corners.append((direct, _greedy(to_relay, order, direct, np.inf)))
    for total, order in itertools.product(relay_corners, orders):
        corners.append((_greedy(to_base, order, nothing, total), total))
    return corners


def _greedy(snr: Array, order: tuple[int, ...], floor: Array, ceiling: Any) -> Array:
    """Return the rates (slots, senders) at a corner of a multiple-access region.

    From `floor`, each sender in `order` raises its rate as far as the region and `ceiling` allow.
    """
    rates = floor.copy()
    top = np.broadcast_to(ceiling, floor.shape)
    for sender in order:
        slack = [
            capacity(snr[:, subset].sum(axis=1)) - rates[:, subset].sum(axis=1)
            for subset in _subsets(snr.shape[1])
            if sender in subset
        ]
        rates[:, sender] += np.min([*slack, top[:, sender] - rates[:, sender]], axis=0).clip(min=0)
    return rates


def _inequalities(
    lp: LinearProgramme,
    to_base: Array,
    to_relay: Array | None,
    unit: float,
    gain: float,
    direct_limits: Array,
    stored_limits: Array,
) -> Iterator[Array]:
    """Add a rate region as one constraint for each subset of senders, and yield its time share.

    It serves three senders or more, whose regions have too many corners for `_corners`.
    """
    share = lp.variables(np.ones(len(to_base)), gain)
    direct = lp.variables(direct_limits >= 0)
    lp.add(direct_limits, direct, -1.0)
    regions = [(to_base, [direct])]
    if to_relay is not None:
        stored = lp.variables(stored_limits >= 0)
        lp.add(stored_limits, stored, -1.0)
        regions.append((to_relay, [direct, stored]))
    for (snr, sent), subset in itertools.product(regions, _subsets(to_base.shape[1])):
        limit = lp.limits((direct[:, subset] >= 0).all(axis=1))
        lp.add(limit, share, -capacity(snr[:, subset].sum(axis=1)) / unit)
        for bits in sent:
            lp.add(limit[:, None], bits[:, subset])
    yield share


def _subsets(count: int) -> list[list[int]]:
    """Return the non-empty subsets of range(count), each as a list."""
    return [[i for i in range(count) if subset >> i & 1] for subset in range(1, 1 << count)]
