"""The most that a scheduler could deliver if it knew all channels and arrivals in advance.

One linear programme serves every scenario. It shares each slot among its eligible actions, which
buys rates, and sends bits through the queues at those rates. Without traffic, bits are alike and a
relay is one queue. With traffic they are told apart by the slot that they arrived in.
"""

import numpy as np
from numpy.typing import ArrayLike

from marc_env.errors import InputError, LimitError
from marc_env.rules.reception import usable
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.theory import coverage
from marc_env.theory.linear import LinearProgramme, earlier
from marc_env.theory.options import shortlist
from marc_env.theory.regions import offer_regions, region_size
from marc_env.traces import matrix_place, to_linear

MAX_HINDSIGHT_SLOTS = 100_000
MAX_HINDSIGHT_SIZE = 5_000_000


def hindsight_size(scenario: Scenario) -> int:
    """About how many terms the programme has for each slot, at most."""
    layout = scenario.layout
    if not scenario.traffic:
        return layout.relays * (20 + layout.depth)
    return region_size(scenario) + 3 * layout.depth * layout.users * (1 + layout.relays)


def hindsight_bound(
    scenario: Scenario,
    snr: ArrayLike,
    arrivals: ArrayLike | None = None,
    *,
    time_limit: float | None = None,
) -> float:
    """An upper bound, in bits per slot, on any agent's throughput, from empty queues.

    The scheduler may split slots, pick any point of each rate region, and serve in any order.

    Args:
        scenario: the cell.
        snr: the true, linear SNRs, slots × links.
        arrivals: with traffic, the bits that arrive before each slot, slots × users.
        time_limit: the seconds after which the solver gives up, with an `InputError`.
    """
    coverage.require(scenario, coverage.NETWORK, "hindsight_bound", "no bound is known")
    values = _table("snr", snr, scenario.links, "links")
    slots = len(values)
    if slots > (most := min(MAX_HINDSIGHT_SLOTS, MAX_HINDSIGHT_SIZE // hindsight_size(scenario))):
        raise LimitError(f"the hindsight bound takes up to {most:,} slots here, not {slots:,}")
    place = matrix_place("snr", scenario.layout.link_names)
    linear = usable(scenario, to_linear(values, ["linear"] * scenario.links, place))
    if scenario.traffic != (arrivals is not None):
        raise InputError("give arrivals (bits, slots × users) just if the scenario has traffic")
    if arrivals is None:
        return _full_queues(scenario, linear, time_limit) / slots
    bits = _table("arrivals", arrivals, scenario.users, "users").astype(np.float64)
    if len(bits) != slots or not (np.isfinite(bits) & (bits >= 0)).all():
        raise InputError(f"arrivals must be {slots:,} rows, as snr is, of finite bits from 0 up")
    return _traffic(scenario, linear, bits, time_limit) / slots


def _table(name: str, given: ArrayLike, width: int, columns: str) -> Array:
    values = np.asarray(given)
    if values.ndim != 2 or values.shape[1] != width or not len(values):
        raise InputError(f"{name} has the shape {values.shape}: give slots × {width} {columns}")
    if values.dtype.kind not in "fiu":
        raise InputError(f"{name} holds {values.dtype} values: give real, linear ones")
    return values


def _full_queues(scenario: Scenario, snr: Array, time_limit: float | None) -> float:
    """The bits delivered. The best A1 takes what the other options leave of each slot."""
    options, lp = shortlist(scenario, snr), LinearProgramme()
    # HiGHS's tolerances are absolute, so bits are counted in the largest flow.
    unit = float(np.abs(options.flow).max()) or 1.0
    flow, sacrifice = options.flow / unit, (options.direct[:, :1] - options.direct) / unit
    share = lp.variables(flow != 0, -sacrifice)
    lp.add(lp.limits(np.ones((len(snr), 1)), 1.0), share)

    each = np.ones((len(snr), scenario.relays))
    stored, forwarded, held = lp.variables(each), lp.variables(each, 1.0), lp.variables(each)
    relay = scenario.actions.relays[options.action]
    for bits, rate in ((stored, flow.clip(min=0)), (forwarded, -flow.clip(max=0))):
        bought = lp.limits(each)
        lp.add(bought, bits)
        lp.add(np.take_along_axis(bought, relay, axis=1), share, -rate)
    _queue(lp, stored[..., None], forwarded, held, earlier(held))
    if scenario.buffer_limit / unit < len(snr):  # a larger buffer can never fill
        room = lp.limits(each, scenario.buffer_limit / unit)
        lp.add(room, stored)
        lp.add(room, earlier(held))
    if scenario.deadline is not None and scenario.deadline < len(snr):
        # First in, first out: a relay keeps no more than it took in the last D − 1 slots.
        young = lp.limits(each)
        lp.add(young, held)
        for age in range(scenario.deadline - 1):
            lp.add(young, earlier(stored, age), -1.0)
    return float(options.direct[:, 0].sum()) + lp.maximum(time_limit) * unit


def _queue(
    lp: LinearProgramme, stored: Array, forwarded: Array, held: Array, before: Array
) -> None:
    """A relay forwards only what it held `before` the slot, and then holds what is left.

    `stored` has one more axis than the others, for the senders.
    """
    available, left = lp.limits(forwarded >= 0), lp.limits(held >= 0)
    for limit in (available, left):
        lp.add(limit, forwarded)
        lp.add(limit, before, -1.0)
    lp.add(left, held)
    lp.add(left[..., None], stored, -1.0)


def _traffic(scenario: Scenario, snr: Array, arrivals: Array, time_limit: float | None) -> float:
    """The bits delivered. Flows are indexed by the slot of arrival, then by the age."""
    slots, lp = len(snr), LinearProgramme()
    depth, relays = min(scenario.layout.depth, slots), scenario.relays
    when = np.arange(slots)[:, None] + np.arange(depth)
    alive = (arrivals > 0)[:, None] & (when < slots)[..., None]  # (arrival, age, user)
    can_wait = (when < slots - 1) & (np.arange(depth) < depth - 1)
    when = when.clip(max=slots - 1)
    waiting = np.zeros(arrivals.shape, np.bool_)
    arrival, age, user = np.nonzero(alive)
    waiting[arrival + age, user] = True
    rates = offer_regions(lp, scenario, snr, waiting)

    def bought(limits: Array, wanted: Array, gain: float = 0.0) -> Array:
        """Flows that use up the rates of their slot, where there are any."""
        flows = lp.variables(wanted & (limits[when] >= 0), gain)
        lp.add(limits[when], flows)
        return flows

    direct = bought(rates.direct, alive, 1.0)
    stored = bought(rates.stored, (alive & can_wait[..., None])[:, :, None])  # (…, relay, user)
    supply = lp.limits(arrivals > 0, arrivals / rates.unit)
    lp.add(supply[:, None], direct)
    lp.add(supply[:, None, None], stored)

    begun = np.logical_or.accumulate((stored >= 0).any(axis=3), axis=1)
    held = lp.variables(begun & can_wait[..., None])  # (arrival, age, relay)
    before = earlier(held, axis=1)
    forwarded = bought(rates.forwarded, before >= 0, 1.0)
    _queue(lp, stored, forwarded, held, before)
    if scenario.buffer_size is not None:
        room = lp.limits(np.ones((slots, relays)), scenario.buffer_size / rates.unit)[when]
        lp.add(room, before)
        lp.add(room[..., None], stored)
    return lp.maximum(time_limit) * rates.unit
