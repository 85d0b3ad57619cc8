"""The Bellman backup on a `StateGrid`: each state's mean, over sampled slots, of the best score.

An action's score is its delivered bits plus V of the state that it leaves. An action changes one
relay, so from a point of the grid it moves along one axis at a time. Its gain over leaving the
queues alone is then piecewise linear in the bits that it moves: its *gain curve*. A backup builds
each state's curves, and evaluates them on all sampled slots at once, in loops that vectorise.
"""

from typing import Any, NamedTuple

import numpy as np

from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.support.jit import aligned_zeros, kernel, shared
from marc_env.theory.optimum.state_grid import StateGrid
from marc_env.theory.options import Options
from marc_env.theory.priced_options import net_of_energy

_ZERO = np.float32(0)


class Offers(NamedTuple):
    """The sampled slots' store and forward actions, grouped by relay for the Bellman backup.

    The arrays are float32, and the slots number a power of two. Each slot has equally many forward
    actions per relay: one, or a few with delay or energy costs. Store actions vary in number, so
    they are listed relay by relay. Direct bits are net of energy cost.

    Attributes:
        resting: the best reward of an action that leaves the grid's queues alone, (slots,).
        forward_direct: the bits that users deliver while the relay forwards, (relays, actions,
            slots). It is −inf where forwarding is not worthwhile.
        forward_bits: the bits that the relay could forward then, (relays, actions, slots).
        store_direct: the bits that each store action delivers directly.
        store_bits: the bits that it could store.
        store_slot: the slot that offers it.
        store_start: where each relay's store actions begin, and the last one's end, (relays + 1,).
    """

    resting: Array
    forward_direct: Array
    forward_bits: Array
    store_direct: Array
    store_bits: Array
    store_slot: Array
    store_start: Array


class _Curve(NamedTuple):
    """Scratch space for the piecewise linear value gained against bits stored or forwarded."""

    widths: Array
    slopes: Array


def offers_of(scenario: Scenario, relays: Array, sample: Options, most_forwards: int) -> Offers:
    """Group a sample's candidate actions by relay, in the layout that the backup kernels read.

    If a slot has more than `most_forwards` forward actions for a relay, so many are kept, from the
    smallest flow to the largest.
    """
    sample = net_of_energy(scenario, sample)
    relay_of = scenario.actions.relays[sample.action]
    is_forward = (relay_of == relays[:, None, None]) & (sample.flow < 0)  # (relays, slots, options)
    counts = is_forward.sum(axis=2)
    positions = np.linspace(0, 1, min(counts.max(initial=1), most_forwards))
    forward_direct = np.full((len(relays), len(positions), len(sample.used)), -np.inf, np.float32)
    forward_bits = np.zeros_like(forward_direct)
    stores = [np.empty((2, 0), np.intp)]
    for row, relay in enumerate(relays):
        slots = np.flatnonzero(counts[row])
        by_flow = np.argsort(np.where(is_forward[row], sample.flow, 0), axis=1)
        ranks = np.rint(np.outer(positions, counts[row, slots] - 1)).astype(np.intp)
        columns = by_flow[slots, ranks]
        forward_direct[row][:, slots] = sample.direct[slots, columns]
        forward_bits[row][:, slots] = -sample.flow[slots, columns]
        stores.append(np.array(np.nonzero((relay_of == relay) & (sample.flow > 0))))
    slots, columns = np.hstack(stores)
    rests = (sample.flow == 0) | ~np.isin(relay_of, relays)
    return Offers(
        resting=sample.best_direct(rests).astype(np.float32),
        forward_direct=forward_direct,
        forward_bits=forward_bits,
        store_direct=sample.direct[slots, columns].astype(np.float32),
        store_bits=sample.flow[slots, columns].astype(np.float32),
        store_slot=slots.astype(np.uint32),
        store_start=np.cumsum([own.shape[1] for own in stores]),
    )


def backup(grid: StateGrid, offers: Offers, scenario: Scenario, values: Array) -> Array:
    """Apply one Bellman backup: return the value function with one more slot left, (states,)."""
    if grid.axes == 0:  # no relay is of any use
        return values + offers.resting.mean(dtype=np.float64)
    slots = len(offers.resting)
    segments = (grid.axes + 1) * grid.levels.shape[1]
    curve = tuple(np.empty((2, segments), np.float32))
    scores = aligned_zeros((max(slots, len(offers.store_slot)),), np.float32)
    best = aligned_zeros((len(grid.relays) + 2, slots), np.float32)
    later = np.empty_like(values)
    if grid.has_deadline:
        # Bits that are about to expire take up room, or hold up bits that pay for waiting.
        oldest_can_hurt = scenario.buffer_size is not None or scenario.delay_price > 0
        rule = scenario.buffer_limit, oldest_can_hurt
        _backup_buckets(tuple(grid), tuple(offers), rule, values, (curve, scores, best), later)
    else:
        _backup_backlogs(tuple(grid), tuple(offers), values, (curve, scores, best[0]), later)
    return later


@kernel
def _backup_backlogs(state_grid: Any, sample: Any, values: Array, space: Any, later: Array) -> None:
    """Write one Bellman backup of `values` to `later`, on a grid with one axis for each relay."""
    grid = StateGrid(*state_grid)
    offers = Offers(*sample)
    segments, scores, best = space
    curve = _Curve(*segments)
    for state in range(len(values)):
        _copy(offers.resting, best)
        stride = len(values)
        for relay in range(grid.axes):
            stride //= grid.points
            level = state // stride % grid.points
            levels = grid.levels[relay]
            count = _rising(curve, levels[level:], np.inf, values, state, state + stride, stride)
            _offer_stores(offers, relay, curve, count, scores, best)
            count = _falling(curve, 0, levels[: level + 1], values, state, stride, level)
            _offer_forward(offers, relay, curve, count, scores, best)
        later[state] = values[state] + _mean(best)


@kernel
def _backup_buckets(
    state_grid: Any, sample: Any, rule: Any, values: Array, space: Any, later: Array
) -> None:
    """Write one Bellman backup of `values` to `later`, on a grid of queued bits by age.

    The oldest bits expire after this slot, and matter only to the relay that holds them. So states
    that differ only in those bits share the other relays' best scores.
    """
    grid = StateGrid(*state_grid)
    offers = Offers(*sample)
    size, oldest_can_hurt = rule
    segments, scores, rows = space
    curve = _Curve(*segments)
    relays, intervals = len(grid.relays), grid.levels.shape[1] - 1
    by_relay, others, best = rows[:relays], rows[relays], rows[relays + 1]
    younger_states = len(values) // grid.points
    for younger in range(younger_states):
        rested = younger * grid.points  # the state after the slot, if no relay acts
        for relay in range(relays):
            _copy(offers.resting, by_relay[relay])
            count, held = _forward_curve(grid, relay, 0.0, values, rested, curve)
            _offer_forward(offers, relay, curve, count, scores, by_relay[relay])
            count = _store_curve(grid, relay, size - held, values, rested, curve)
            _offer_stores(offers, relay, curve, count, scores, by_relay[relay])
        _highest(by_relay, -1, offers.resting, others)
        _copy(others, best)
        later[younger] = values[rested] + _mean(best)

        for relay in range(relays):
            # Unless they can hurt, the oldest bits leave the relay's actions as good as they were.
            if oldest_can_hurt:
                _highest(by_relay, relay, offers.resting, others)
            for level in range(1, intervals + 1):
                oldest = grid.levels[relay, level]
                _copy(others, best)
                count, held = _forward_curve(grid, relay, oldest, values, rested, curve)
                _offer_forward(offers, relay, curve, count, scores, best)
                if oldest_can_hurt:
                    count = _store_curve(grid, relay, size - held, values, rested, curve)
                    _offer_stores(offers, relay, curve, count, scores, best)
                point = relay * intervals + level
                later[point * younger_states + younger] = values[rested] + _mean(best)


@shared
def _store_curve(
    grid: StateGrid, relay: int, room: float, values: Array, rested: int, curve: _Curve
) -> int:
    """Write to `curve` the value gained as a function of the bits stored in `relay`.

    The gain is over the state `rested`, which follows if no relay acts. Return the number of linear
    segments.
    """
    first_level = rested + relay * (grid.levels.shape[1] - 1) + 1
    return _rising(curve, grid.levels[relay], room, values, rested, first_level, 1)


@shared
def _forward_curve(
    grid: StateGrid, relay: int, oldest: float, values: Array, rested: int, curve: _Curve
) -> tuple[int, float]:
    """Write the value gained against bits forwarded from a relay, oldest first, to `curve`.

    The relay holds `oldest` bits that expire in this slot, and the younger bits of the state
    `rested`, which follows if no relay acts.

    Returns:
        The number of segments, and all the bits that the relay holds.
    """
    intervals = grid.levels.shape[1] - 1
    curve.widths[0] = oldest
    curve.slopes[0] = 1.0
    count = 1 if oldest > 0 else 0
    held = oldest
    state = rested
    stride = len(values)
    for _ in range(grid.axes - 1):
        stride //= grid.points
        point = state // stride % grid.points
        level = point - relay * intervals
        if 1 <= level <= intervals:
            levels = grid.levels[relay, : level + 1]
            count = _falling(curve, count, levels, values, state, stride, point)
            held += levels[level]
            state -= point * stride
    return count, held


@shared
def _rising(
    curve: _Curve, levels: Array, room: float, values: Array, start: int, first: int, stride: int
) -> int:
    """Write to `curve` the piecewise linear value gained by storing up to `room` bits.

    The backlogs `levels` are those of the states `start`, `first`, `first + stride` and so on.
    Return the number of segments.
    """
    count = 0
    lower, upper = start, first
    for level in range(1, len(levels)):
        width = levels[level] - levels[level - 1]
        if room > 0:
            curve.widths[count] = min(width, room)
            curve.slopes[count] = (values[upper] - values[lower]) / width
            count += 1
        room -= width
        lower, upper = upper, upper + stride
    return count


@shared
def _falling(
    curve: _Curve, count: int, levels: Array, values: Array, start: int, stride: int, point: int
) -> int:
    """Append to `curve` the value gained by forwarding all the bits on one axis of the grid.

    It goes down through `levels` from the state `start`, which is at that `point` of the axis. Each
    forwarded bit earns 1, and loses its marginal value. Returns the new number of segments.
    """
    upper = start
    for level in range(len(levels) - 1, 0, -1):
        lower = upper - stride if level > 1 else start - point * stride
        width = levels[level] - levels[level - 1]
        curve.widths[count] = width
        curve.slopes[count] = 1 - (values[upper] - values[lower]) / width
        count += 1
        upper = lower
    return count


@shared
def _offer_forward(
    offers: Offers, relay: int, curve: _Curve, count: int, scores: Array, best: Array
) -> None:
    """Update each slot's `best` action value with the relay's forwarding actions (A3)."""
    for kept in range(offers.forward_bits.shape[1]):
        direct = offers.forward_direct[relay, kept]
        _on_curve(direct, offers.forward_bits[relay, kept], curve, count, scores)
        for slot in range(len(best)):
            best[slot] = _higher(best[slot], scores[slot])


@shared
def _offer_stores(
    offers: Offers, relay: int, curve: _Curve, count: int, scores: Array, best: Array
) -> None:
    """Update each slot's `best` action value with the relay's storing actions (A2)."""
    start, stop = offers.store_start[relay], offers.store_start[relay + 1]
    _on_curve(offers.store_direct[start:stop], offers.store_bits[start:stop], curve, count, scores)
    slots = offers.store_slot[start:stop]
    for offer in range(len(slots)):
        best[slots[offer]] = _higher(best[slots[offer]], scores[offer])


@shared
def _on_curve(direct: Array, bits: Array, curve: _Curve, count: int, scores: Array) -> None:
    """Fill `scores` with each action's `direct` bits plus the piecewise linear gain at `bits`."""
    _copy(direct, scores)
    start = _ZERO
    for segment in range(count):
        width, slope = curve.widths[segment], curve.slopes[segment]
        for offer in range(len(bits)):
            beyond = bits[offer] - start
            scores[offer] += slope * _lower(_higher(beyond, _ZERO), width)
        start += width


@shared
def _highest(by_relay: Array, left_out: int, resting: Array, highest: Array) -> None:
    """Fill `highest` with each slot's best action value, ignoring the relay `left_out`.

    `by_relay` holds each relay's best values, and `resting` those of using no relay.
    """
    _copy(resting, highest)
    for relay in range(len(by_relay)):
        if relay != left_out:
            for slot in range(len(highest)):
                highest[slot] = _higher(highest[slot], by_relay[relay, slot])


@shared
def _mean(scores: Array) -> float:
    """Return the mean of 2ⁿ scores, and overwrite them. Adding halves vectorises, unlike a sum."""
    half = len(scores) // 2
    while half >= 16:
        lower, upper = scores[:half], scores[half : 2 * half]
        for index in range(half):
            lower[index] += upper[index]
        half //= 2
    total = 0.0
    for index in range(2 * half):
        total += scores[index]
    return total / len(scores)


@shared
def _higher(a: Any, b: Any) -> Any:
    """Return the larger number. Compiled, this is one instruction, where `max` also minds NaN."""
    return a if a > b else b


@shared
def _lower(a: Any, b: Any) -> Any:
    """Return the smaller number, as fast as `_higher` returns the larger."""
    return a if a < b else b


@shared
def _copy(source: Array, target: Array) -> None:
    """Copy `source` to the start of `target`. Numba's own assignment of a slice is slow."""
    for index in range(len(source)):
        target[index] = source[index]
