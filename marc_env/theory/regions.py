"""For the hindsight bound with traffic: the rates that shares of each slot can buy.

An action that gets the share x of a slot may send d directly and s to its relay, if
Σ_W d ≤ x·C(Σ_W γ_UB) and Σ_W (d + s) ≤ x·C(Σ_W γ_UR) for every subset W of its senders. Written
like that, the programme is mostly these limits. So only senders who may have bits count, actions
that others contain are left out, and a region of one or two senders is a mix of its few corners.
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
    """Limits that flows must be added to, or −1 where no rate is on offer. Bits are in `unit`s."""

    direct: Array  # (slots, users)
    stored: Array  # (slots, relays, users)
    forwarded: Array  # (slots, relays)
    unit: float


def region_size(scenario: Scenario) -> int:
    """About how many terms the regions add for each slot, at most."""
    sizes = scenario.actions.sizes.astype(np.int64)
    return int(((1 + sizes) * 2**sizes).sum())


def offer_regions(lp: LinearProgramme, scenario: Scenario, snr: Array, waiting: Array) -> Rates:
    """Add the shares of all slots. `waiting` (slots, users) says who may have bits."""
    actions, links = scenario.actions, scenario.layout.split(snr)
    direct, flow, eligible = action_rates(scenario, snr.T)
    unit = float((direct + np.abs(flow)).max()) or 1.0
    useful = _useful(scenario, eligible, waiting)
    hears = np.zeros(links.to_relay.shape, np.bool_)
    for index in range(actions.span[STORE].start, actions.span[STORE].stop):
        hears[:, actions.relays[index], actions[index].users] |= useful[index, :, None]
    rates = Rates(
        lp.limits(waiting),
        lp.limits(hears & waiting[:, None]),
        lp.limits(links.backhaul > 0),
        unit,
    )
    whole = lp.limits(np.ones(len(snr)), 1.0)
    for index, (mode, relay, users) in enumerate(actions.triples):
        slots = np.flatnonzero(useful[index])
        at = np.ix_(slots, np.array(users, int))
        # A sender without bits has no rate to offer, but still counts in the relay's noise.
        to_base = links.to_base[at] * waiting[at]
        to_relay = links.to_relay[:, relay][at] * waiting[at] if mode == STORE else None
        buys = (rates.direct[at], rates.stored[:, relay][at])
        add = _corners if len(users) <= 2 else _inequalities
        for share in add(lp, to_base, to_relay, unit, *buys):
            lp.add(whole[slots], share)
            if mode == FORWARD:
                lp.add(rates.forwarded[slots, relay], share, flow[index, slots] / unit)
    return rates


def _useful(scenario: Scenario, eligible: Array, waiting: Array) -> Array:
    """False for an action (actions, slots) whose region another one's contains."""
    actions = scenario.actions
    busy = actions.incidence @ waiting.T.astype(np.float32)
    useful = eligible & ((busy > 0) | (actions.modes == FORWARD)[:, None])
    if scenario.subsets == "up_to":
        useful &= busy == actions.sizes[:, None]
    number = {triple: index for index, triple in enumerate(actions.triples)}
    contained = np.zeros_like(useful)
    for index, (mode, relay, users) in enumerate(actions.triples):
        if mode == FORWARD:  # there, each further sender costs the relay some of its rate
            continue
        smaller = [(mode, relay, rest) for rest in itertools.combinations(users, len(users) - 1)]
        if mode == STORE:
            smaller.append((DIRECT, 0, users))
        for other in smaller:
            if other in number:
                contained[number[other]] |= useful[index]
    return useful & ~contained


def _corners(
    lp: LinearProgramme,
    to_base: Array,
    to_relay: Array | None,
    unit: float,
    direct_limits: Array,
    stored_limits: Array,
) -> Iterator[Array]:
    """A share for each corner at which no direct or total rate can rise; for up to two senders.

    Sending a bit directly is never worse than storing it, so no other point is needed. With two
    senders, such a corner is one of the base station's region with the most that the relay adds to
    it, or one of the relay's region with the most of it that can go directly.
    """
    orders = list(itertools.permutations(range(to_base.shape[1])))
    nothing = np.zeros_like(to_base)
    points = [(_greedy(to_base, order, nothing, np.inf),) * 2 for order in orders]
    if to_relay is not None:
        totals = [_greedy(to_relay, order, nothing, np.inf) for order in orders]
        points = [(d, _greedy(to_relay, order, d, np.inf)) for d, _ in points for order in orders]
        points += [(_greedy(to_base, order, nothing, t), t) for t in totals for order in orders]
    stacked = np.stack([np.hstack(point) for point in points]) / unit
    covers = (stacked[:, None] >= stacked - 1e-12).all(axis=3)  # (point, other point, slot)
    comes_first = np.tri(len(points), k=-1, dtype=np.bool_).T[..., None]
    needed = ~(covers & (comes_first | ~covers.swapaxes(0, 1))).any(axis=0)
    for (direct, total), wanted in zip(points, needed, strict=True):
        share = lp.variables(wanted)
        lp.add(direct_limits, share[:, None], -direct / unit)
        lp.add(stored_limits, share[:, None], (direct - total) / unit)
        yield share


def _greedy(snr: Array, order: tuple[int, ...], floor: Array, ceiling: Any) -> Array:
    """From `floor`, each sender in turn raises its rate as far as the region and `ceiling` let."""
    rates, top = floor.copy(), np.broadcast_to(ceiling, floor.shape)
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
    direct_limits: Array,
    stored_limits: Array,
) -> Iterator[Array]:
    """One share, and the region as it is defined. Three senders or more have too many corners."""
    share, direct = lp.variables(np.ones(len(to_base))), lp.variables(direct_limits >= 0)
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
    return [[i for i in range(count) if subset >> i & 1] for subset in range(1, 1 << count)]
