"""The hindsight bound: the most that a scheduler could deliver if it knew the future.

The scheduler knows all channels and arrivals in advance. One linear programme (LP) serves every
scenario. It time-shares each slot among its eligible actions, which provides rates, and sends bits
through the queues at those rates. Without traffic, bits are alike and a relay is one queue. With
traffic they are told apart by the slot that they arrived in.

With prices the LP maximises the reward. Without traffic it may then drop bits that it would rather
not hold, which only raises the bound.

The arrays of variables and constraints hold their numbers in the LP, with −1 for none.
"""

import numpy as np
from numpy.typing import ArrayLike

from marc_env.errors import InputError, LimitError
from marc_env.rules.reception import usable
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.theory import coverage
from marc_env.theory.bounds.regions import offer_regions, region_size
from marc_env.theory.linear import LinearProgramme, earlier
from marc_env.theory.priced_options import net_of_energy, priced_shortlist
from marc_env.traces import matrix_place, to_linear

MAX_HINDSIGHT_SLOTS = 100_000
MAX_HINDSIGHT_SIZE = 5_000_000


def hindsight_size(scenario: Scenario) -> int:
    """Estimate the most non-zero coefficients that a slot adds to the hindsight bound's LP."""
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
    """Compute an upper bound on any scheduler's reward on a known sequence of channels.

    It solves a linear programme for a scheduler that starts with empty queues and knows the future.
    That scheduler may split slots, pick any point of each rate region, and serve in any order.

    Args:
        scenario: the scenario, for its actions, buffers, deadline, packet rates, and delay and
            energy costs.
        snr: the true, linear SNRs, slots × links.
        arrivals: with traffic, the bits that arrive before each slot, slots × users.
        time_limit: the seconds after which the solver gives up, with an `InputError`.

    Returns:
        The bound on the reward per slot, which is the throughput less any delay and energy costs.

    Examples:
        One user without a direct link can store 2 bits in the first slot, and the relay can
        forward them in the second. The links are U1R, U1B and RB.

        >>> from marc_env import Scenario, hindsight_bound
        >>> scenario = Scenario(gains_db=[0, 0, 0], k_relay=1, k_base=1)
        >>> round(hindsight_bound(scenario, [[3, 0, 0], [0, 0, 3]]), 6)
        1.0
    """
    covered = coverage.NETWORK + coverage.PRICES
    coverage.require(scenario, covered, "hindsight_bound", "no bound is known")
    values = _checked_matrix("snr", snr, scenario.links, "links")
    slots = len(values)
    most = min(MAX_HINDSIGHT_SLOTS, MAX_HINDSIGHT_SIZE // hindsight_size(scenario))
    if slots > most:
        raise LimitError(f"the hindsight bound takes up to {most:,} slots here, not {slots:,}")
    describe_position = matrix_place("snr", scenario.layout.link_names)
    linear = usable(scenario, to_linear(values, ["linear"] * scenario.links, describe_position))
    if scenario.traffic != (arrivals is not None):
        raise InputError("give arrivals (bits, slots × users) just if the scenario has traffic")
    if arrivals is None:
        return _bits_without_traffic(scenario, linear, time_limit) / slots
    bits = _checked_matrix("arrivals", arrivals, scenario.users, "users").astype(np.float64)
    if len(bits) != slots or not (np.isfinite(bits) & (bits >= 0)).all():
        raise InputError(f"arrivals must be {slots:,} rows, as snr is, of finite bits from 0 up")
    return _bits_with_traffic(scenario, linear, bits, time_limit) / slots


def _checked_matrix(name: str, argument: ArrayLike, width: int, columns: str) -> Array:
    """Return an argument as a real array (slots, width), or raise an `InputError` that names it."""
    values = np.asarray(argument)
    if values.ndim != 2 or values.shape[1] != width or not len(values):
        raise InputError(f"{name} has the shape {values.shape}: give slots × {width} {columns}")
    if values.dtype.kind not in "fiu":
        raise InputError(f"{name} holds {values.dtype} values: give real, linear ones")
    return values


def _bits_without_traffic(scenario: Scenario, snr: Array, time_limit: float | None) -> float:
    """Return the total reward of the non-causal (hindsight) LP, for saturated users.

    Direct transmission fills the time that relaying leaves in each slot. So the LP maximises the
    bits forwarded, less the direct bits that storing and forwarding give up.
    """
    # Bits may be dropped, so none is worth less than 0, as without a delay price.
    undelayed = scenario.replace(delay_price=0.0) if scenario.delay_price else scenario
    options = net_of_energy(scenario, priced_shortlist(undelayed, snr))
    lp = LinearProgramme()
    # HiGHS's tolerances are absolute, so bits are counted in the largest flow.
    unit = float(np.abs(options.flow).max()) or 1.0
    flow = options.flow / unit
    sacrifice = (options.direct[:, :1] - options.direct) / unit
    # The shares of a slot's candidate actions add up to at most 1.
    share = lp.variables(flow != 0, -sacrifice)
    lp.add(lp.limits(np.ones((len(snr), 1)), 1.0), share)

    per_slot_and_relay = np.ones((len(snr), scenario.relays))
    stored = lp.variables(per_slot_and_relay)
    forwarded = lp.variables(per_slot_and_relay, 1.0)
    held = lp.variables(per_slot_and_relay, 0.0 - scenario.delay_price)
    # A relay stores and forwards at most what its actions' shares provide.
    relay = scenario.actions.relays[options.action]
    for bits, rate in ((stored, flow.clip(min=0)), (forwarded, -flow.clip(max=0))):
        within_rate = lp.limits(per_slot_and_relay)
        lp.add(within_rate, bits)
        lp.add(np.take_along_axis(within_rate, relay, axis=1), share, -rate)
    _queue(lp, stored[..., None], forwarded, held, earlier(held))
    if scenario.buffer_limit / unit < len(snr):  # a larger buffer can never fill
        room = lp.limits(per_slot_and_relay, scenario.buffer_limit / unit)
        lp.add(room, stored)
        lp.add(room, earlier(held))
    if scenario.deadline is not None and scenario.deadline < len(snr):
        # First in, first out: a relay keeps no more than it took in the last D − 1 slots.
        unexpired = lp.limits(per_slot_and_relay)
        lp.add(unexpired, held)
        for age in range(scenario.deadline - 1):
            lp.add(unexpired, earlier(stored, age), -1.0)
    return float(options.direct[:, 0].sum()) + lp.maximum(time_limit) * unit


def _queue(
    lp: LinearProgramme, stored: Array, forwarded: Array, held: Array, before: Array
) -> None:
    """Constrain a relay's queue: forwarded ≤ before, and held ≤ before − forwarded + stored.

    `before` is the backlog before the slot and `held` the one after it. `stored` has one more axis
    than the others, for the senders.
    """
    available = lp.limits(forwarded >= 0)
    balance = lp.limits(held >= 0)
    for limit in (available, balance):
        lp.add(limit, forwarded)
        lp.add(limit, before, -1.0)
    lp.add(balance, held)
    lp.add(balance[..., None], stored, -1.0)


def _bits_with_traffic(
    scenario: Scenario, snr: Array, arrivals: Array, time_limit: float | None
) -> float:
    """Return the total reward of the non-causal (hindsight) LP, for given packet `arrivals`.

    The flows of bits are indexed by arrival slot and age. Every bit is charged the delay cost up to
    its expiry, and delivery refunds the slots that it did not wait.
    """
    lp = LinearProgramme()
    slots = len(snr)
    depth = min(scenario.layout.depth, slots)
    when = np.arange(slots)[:, None] + np.arange(depth)  # (arrival, age): the slot
    alive = (arrivals > 0)[:, None] & (when < slots)[..., None]  # (arrival, age, user)
    can_wait = (when < slots - 1) & (np.arange(depth) < depth - 1)
    when = when.clip(max=slots - 1)
    waiting = np.zeros(arrivals.shape, np.bool_)
    arrival, age, user = np.nonzero(alive)
    waiting[arrival + age, user] = True
    rates = offer_regions(lp, scenario, snr, waiting)

    longest_wait = np.minimum(scenario.layout.depth - 1, slots - np.arange(slots))[:, None]
    spared = (longest_wait - np.arange(depth))[..., None]  # the slots, by delivery at each age
    delivery = 1.0 + scenario.objective.holding_cost(spared)
    fixed_cost = scenario.objective.holding_cost(float((arrivals * longest_wait).sum()))
    fixed_cost += slots * float(scenario.objective.action_cost(scenario.actions).min())

    def add_flows(limits: Array, wanted: Array, gain: ArrayLike = 0.0) -> Array:
        """Add LP variables for bits sent, and count them against their slot's rate `limits`.

        They exist where `wanted` is true and the slot has a rate. Each bit earns `gain`.
        """
        flows = lp.variables(wanted & (limits[when] >= 0), gain)
        lp.add(limits[when], flows)
        return flows

    # Users send directly or to a relay, and at most what arrived.
    direct = add_flows(rates.direct, alive, delivery)
    stored = add_flows(rates.stored, (alive & can_wait[..., None])[:, :, None])  # (…, relay, user)
    supply = lp.limits(arrivals > 0, arrivals / rates.unit)
    lp.add(supply[:, None], direct)
    lp.add(supply[:, None, None], stored)

    # A relay can hold bits from the first slot in which it could have stored them.
    could_have_stored = np.logical_or.accumulate((stored >= 0).any(axis=3), axis=1)
    held = lp.variables(could_have_stored & can_wait[..., None])  # (arrival, age, relay)
    before = earlier(held, axis=1)
    forwarded = add_flows(rates.forwarded, before >= 0, delivery)
    _queue(lp, stored, forwarded, held, before)
    if scenario.buffer_size is not None:
        room = lp.limits(np.ones((slots, scenario.relays)), scenario.buffer_size / rates.unit)[when]
        lp.add(room, before)
        lp.add(room[..., None], stored)
    return lp.maximum(time_limit) * rates.unit - fixed_cost
