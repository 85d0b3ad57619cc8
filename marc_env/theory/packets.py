"""The exact optimum with one fixed rate, where the relays' queues have finitely many states.

A slot offers 2N *moves*, to store in a relay or to forward from it, each if its link is up. Beside
them the queues may rest, while a user sends directly if one can. The best policy takes the best
move on offer. So with the moves sorted by what they gain, the mean of a Bellman step needs only the
chance that none of the first few is on offer, and no sample.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from marc_env.cell.links import per_link
from marc_env.rules.queues import age, forward, memory_for, work_in
from marc_env.rules.reception import usable
from marc_env.rules.slot import settle
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.support.jit import kernel
from marc_env.theory.induction import Plan
from marc_env.theory.sampling import observed_slots

MAX_STATES = 300_000
MAX_QUEUE_VALUES = 75_000_000  # states × relays × deadline; exploring holds each some four times
# States times slots: about three minutes. V settles within some ten slots for each state.
_MOST_BACKUPS, _SLOTS_TO_SETTLE = 3_000_000_000, 10
# Other channels than the built-in fading are sampled, into a table of 4**relays chances.
_SAMPLES, _MOST_SAMPLED_RELAYS = 2**18, 8
_SAME_BITS = 1e-6  # of a packet: amounts that differ by less differ by rounding alone
_SETTLED = 1e-13  # of a packet: by so little the rise of V then differs among the states
_KEPT_VALUES = 4_000_000  # of V; beyond, only some slots' are kept


class Chain(NamedTuple):
    """The states that can be reached from empty queues, which are state 0.

    Move 0 rests, move 1 + j stores in relay j, and move 1 + N + j forwards from it.

    Attributes:
        queues: what the relays hold, (states, relays × depth).
        after: the state that each move leads to, (states, moves).
        delivered: the bits that it delivers, (states, moves).
    """

    queues: Array
    after: Array
    delivered: Array


class Chances(NamedTuple):
    """That no move of a set is on offer. Bit i of a set is move 1 + i.

    Its low bits index `first`, and the others `second`: those two parts are independent. Row 0 of
    `first` also has all direct links down, and row 1 has one of them up.
    """

    first: Array
    second: Array
    low_bits: int
    error: float  # the most that a sample's standard error can move the throughput by


def obstacle(scenario: Scenario, horizon: int | None) -> str | None:
    """Why there is no programme for a scenario with `rates`, or None if there is one."""
    if len(scenario.rates) > 1:
        return "a table of several rates"
    if scenario.traffic or scenario.noisy:
        return "arrival_rate" if scenario.traffic else "imperfect CSI"
    if scenario.relays > _MOST_SAMPLED_RELAYS and not scenario.built_in_fading:
        return f"more than {_MOST_SAMPLED_RELAYS} relays on a trace or a channel of your own"
    if (chain := chain_of(scenario, horizon)) is None:
        most = _most_states(scenario.relays, scenario.deadline)
        return f"more than {most:,} states of the queues"
    states = len(chain.queues)
    if horizon is not None and states * min(horizon, _SLOTS_TO_SETTLE * states) > _MOST_BACKUPS:
        return f"{states:,} states of the queues over {horizon:,} slots"
    return None


def chain_of(scenario: Scenario, horizon: int | None) -> Chain | None:
    """The states of an episode of `horizon` slots, or None if they are too many."""
    (rate,), size = scenario.rates, scenario.buffer_limit
    relays, deadline, slots = scenario.relays, scenario.deadline, horizon or math.inf
    if fewest_states(relays, deadline, size / rate, slots) > _most_states(relays, deadline):
        return None
    return _explore(relays, deadline, rate, size, slots)


def _most_states(relays: int, deadline: int | None) -> int:
    """Return the limit on the states. It is lower where a long deadline makes each one large."""
    return min(MAX_STATES, MAX_QUEUE_VALUES // (relays * (deadline or 1)))


def fewest_states(relays: int, deadline: int | None, packets: float, horizon: float) -> int:
    """Count the states that storing alone reaches, so that too many are refused before they exist.

    These are all the states if a buffer holds a whole number of `packets`. Otherwise, forwarding
    leaves further ones. Beyond `MAX_STATES`, the count says only that there are more than that.
    """
    stores = min(horizon - 1, MAX_STATES)  # what the last slot stores is never met
    if deadline is not None:
        stores = min(stores, deadline - 1)
    each = math.ceil(min(packets - 2 * _SAME_BITS, stores))  # a part of a packet counts as one
    if deadline is None:
        return _count_backlogs(relays, each, int(stores))
    return _count_histories(relays, each, int(stores))


def _count_backlogs(relays: int, each: int, total: int) -> int:
    """Count the ways to give each relay up to `each` packets, and all of them up to `total`."""
    # By inclusion and exclusion, over the relays that get too many.
    return sum(
        (-1) ** over * math.comb(relays, over) * math.comb(left + relays, relays)
        for over in range(relays + 1)
        if (left := total - over * (each + 1)) >= 0
    )


def _count_histories(relays: int, each: int, slots: int) -> int:
    """Count the ways to give each slot's packet to a relay or to none, up to `each` for a relay."""
    # So many packets already make more than `MAX_STATES` states, so more need no counting.
    most = min(slots, MAX_STATES.bit_length())
    ways = [1] + [0] * most  # to share so many packets among the relays so far
    for _ in range(relays):
        ways = [
            sum(math.comb(held, own) * ways[held - own] for own in range(min(each, held) + 1))
            for held in range(most + 1)
        ]
    return sum(math.comb(slots, held) * count for held, count in enumerate(ways))


@functools.lru_cache(maxsize=2)
def _explore(
    relays: int, deadline: int | None, rate: float, size: float, horizon: float
) -> Chain | None:
    """Slot by slot, make every move in the states that the last slot added."""
    moves = [(0, 0.0), *((relay, flow) for flow in (rate, -rate) for relay in range(relays))]
    memory = memory_for(0, deadline or 1, 1, float)
    most = _most_states(relays, deadline)
    numbers: dict[bytes, int] = {}

    def numbered(queues: Array, is_last: bool = False) -> Array:
        # The offset keeps round amounts away from where the rounding could go either way.
        keys = np.floor(queues.reshape(len(queues), -1) / (rate * _SAME_BITS) + 0.37)
        if is_last:  # a new state is reached only when the episode is over, so any number serves
            return np.array([numbers.get(key.tobytes(), 0) for key in keys])
        return np.array([numbers.setdefault(key.tobytes(), len(numbers)) for key in keys])

    newest, parts = np.zeros((1, relays, deadline or 1)), list[Chain]()
    numbered(newest)
    while len(newest) and len(parts) < horizon:
        added, after = [], np.empty((len(newest), len(moves)), np.int32)
        delivered = np.zeros((len(moves), len(newest)))
        for move, (relay, flow) in enumerate(moves):
            queues, known = newest.copy(), len(numbers)
            _move(queues, relay, flow, size, deadline is not None, memory, delivered[move])
            after[:, move] = numbered(queues, is_last=len(parts) + 1 == horizon)
            if len(numbers) > most:
                return None
            states, first = np.unique(after[:, move], return_index=True)
            added.append(queues[first[states >= known]])
        by_state = np.ascontiguousarray(delivered.T)  # one layout to compile for
        parts.append(Chain(newest.reshape(len(newest), -1), after, by_state))
        newest = np.concatenate(added)
    return Chain(*map(np.concatenate, zip(*parts, strict=True)))


@kernel
def _move(
    queues: Array,
    relay: int,
    flow: float,
    size: float,
    ages: bool,
    memory: tuple[Array, Array],
    delivered: Array,
) -> None:
    """Offer a flow to one relay in each state, and let the slot end."""
    work, depth = work_in(memory[0], memory[1], 0), queues.shape[2]
    for n in range(len(queues)):
        buffer, backlog = queues[n, relay], 0.0
        for k in range(depth):
            work.buffer[k, 0] = buffer[k]
            backlog += buffer[k]
        work.backhaul[0] = max(-flow, 0.0)
        forward(work)
        for k in range(depth):
            buffer[k] -= work.forwarded[k, 0]
            delivered[n] += work.forwarded[k, 0]
        buffer[depth - 1] += settle(backlog, max(flow, 0.0), size)[1]
        if ages:
            age(queues[n])


def chances_of(scenario: Scenario, seed: int) -> Chances:
    """A relay can store if some user's link to it is up, and that user's direct link is down."""
    if not scenario.built_in_fading:
        return _sampled_chances(scenario, seed)
    level = math.expm1(scenario.rates[0] * math.log(2))
    to_relay, to_base, backhaul = scenario.layout.split(_chance_below(scenario, level))
    unheard = _products(to_relay)  # (sets, users): no relay of the set hears the user
    all_down = (to_base * unheard).prod(axis=1)
    either = (1 - to_base + to_base * unheard).prod(axis=1)
    first = np.array([all_down, either - all_down])
    return Chances(first, _products(backhaul), scenario.relays, error=0.0)


def _chance_below(scenario: Scenario, level: float) -> Array:
    """That each link's SNR is below the `level`."""
    with np.errstate(divide="ignore"):
        relative = level / scenario.mean_snr
    if not any(scenario.rician_k):
        return -np.expm1(-relative)
    from scipy.stats import ncx2

    factor = per_link(scenario.rician_k, scenario.users, scenario.relays)
    return ncx2.cdf(2 * (factor + 1) * relative, 2, 2 * factor)


def _products(factors: Array) -> Array:
    """The product of each set of the rows, in the order of the sets' bits."""
    products = np.ones_like(factors[:1])
    for row in factors:
        products = np.concatenate([products, products * row])
    return products


def _sampled_chances(scenario: Scenario, seed: int) -> Chances:
    """The links may depend on each other here, so whole sets of moves are counted."""
    count = min(_SAMPLES, 1 << (2**23 // scenario.links).bit_length())
    up = usable(scenario, observed_slots(scenario, count, seed)) > 0
    to_relay, to_base, backhaul = scenario.layout.split(up)
    offered = np.hstack([(to_relay & ~to_base[:, None]).any(axis=2), backhaul])
    moves = offered.shape[1]
    # One axis for each move, the last move first, with the slots that lack it at 1.
    shares = np.zeros((2,) * (1 + moves))
    np.add.at(shares, (to_base.any(axis=1) * 1, *(~offered.T[::-1] * 1)), 1 / len(up))
    for axis in range(1, 1 + moves):  # a set without the move does not mind whether it is lacking
        shares.swapaxes(0, axis)[0] += shares.swapaxes(0, axis)[1]
    error = 0.0 if scenario.trace is not None else scenario.rates[0] / 2 / math.sqrt(len(up))
    return Chances(shares.reshape(2, -1), np.ones(1), moves, error)


class Bellman:
    """The Bellman step of a scenario that has no `obstacle`, and the two ways to repeat it."""

    def __init__(self, scenario: Scenario, horizon: int | None, seed: int) -> None:
        chain = chain_of(scenario, horizon)
        assert chain is not None
        self.chain, self.chances, self._rate = chain, chances_of(scenario, seed), scenario.rates[0]

    def step(self, values: Array) -> Array:
        """V with one more slot to play."""
        moves, means = self.chain.after.shape[1], np.empty_like(values)
        scratch = np.empty(moves), np.empty(moves, np.int64)
        _backup(self.chain, self.chances, self._rate, values, scratch, means)
        return means

    def episode(self, horizon: int) -> Plan:
        """Backward induction."""
        values, total = np.zeros(len(self.chain.after)), 0.0
        stride = 1 if horizon * len(values) <= _KEPT_VALUES else math.isqrt(horizon) + 1
        kept = {}
        for left in range(horizon):
            later = self.step(values)
            settled = np.ptp(later - values) <= _SETTLED * self._rate
            if settled or left % stride == 0 or left == horizon - 1:
                kept[left] = values
            if settled:  # each further slot adds the same
                total += (horizon - left) * later[0]
                break
            total += later[0]
            values = later - later[0]
        tables = np.array(list(kept.values()))
        return Plan(float(total / horizon), tables, np.array(list(kept)))

    def long_run(self) -> Plan:
        """Relative value iteration. The optimum lies between the least and the most rise of V."""
        values = np.zeros(len(self.chain.after))
        for _ in range(_MOST_BACKUPS // max(len(values), 1000)):
            rise = self.step(values) - values
            if np.ptp(rise) <= 1e4 * _SETTLED * self._rate:
                break
            values += 0.9 * (rise - rise[0])  # whole steps could swing for ever
        gain = float(rise.max() + rise.min()) / 2
        return Plan(gain, values[None], np.zeros(1, int), spread=float(np.ptp(rise)))


@kernel
def _backup(
    chain: Chain,
    chances: Chances,
    rate: float,
    values: Array,
    scratch: tuple[Array, Array],
    means: Array,
) -> None:
    """Each state's mean, over what is on offer, of the best move's bits plus V after it."""
    scores, order = scratch
    low = (1 << chances.low_bits) - 1
    for state in range(len(values)):
        rest, count = values[chain.after[state, 0]], 0
        for move in range(1, len(scores)):  # sort those that beat resting, the best first
            score = chain.delivered[state, move] + values[chain.after[state, move]]
            if score > rest:
                place, count = count, count + 1
                while place and scores[place - 1] < score:
                    scores[place], order[place] = scores[place - 1], order[place - 1]
                    place -= 1
                scores[place], order[place] = score, move - 1
        mean = 0.0
        for direct in range(2):
            fallback, better, none = rest + direct * rate, 0, chances.first[direct, 0]
            for place in range(count):
                if none == 0 or scores[place] <= fallback:
                    break
                better |= 1 << order[place]
                still_none = chances.first[direct, better & low]
                still_none *= chances.second[better >> chances.low_bits]
                mean += (none - still_none) * scores[place]
                none = still_none
            mean += none * fallback
        means[state] = mean
