"""The exact optimum with one fixed rate, where the relays' queues have finitely many states.

With N relays a slot has 2N *moves*, to store a packet in a relay or to forward one from it. A move
is available if its link is up. The queues may also rest, while a user sends directly if one can.

The value function V(state) is the bits that the later slots deliver if this slot ends in that
state. A move scores its delivered bits plus V after it, and the optimal policy takes the best
available move. So with the moves sorted by score, the expectation in a Bellman step needs only the
probability that none of the first few is available, and no sample of channels.

With prices, a move's reward takes the place of its delivered bits. Every action but idling has one
transmitter.

`chain_of` lists the states, `chances_of` gives those probabilities, and `Bellman` computes V.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from marc_env.cell.actions import STORE
from marc_env.cell.layout import Observation
from marc_env.cell.links import per_link
from marc_env.rules.queues import memory_for
from marc_env.rules.reception import usable
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.support.jit import kernel
from marc_env.theory.cache import cached
from marc_env.theory.optimum.induction import Plan, spread_of
from marc_env.theory.optimum.relay_moves import move_queues
from marc_env.theory.optimum.solution import Optimum, Programme
from marc_env.theory.options import Options, every_action
from marc_env.theory.sampling import observed_slots

MAX_STATES = 300_000
MAX_QUEUE_VALUES = 75_000_000  # states × relays × deadline; exploring holds each some four times
# States times slots: about three minutes. V converges within some ten slots for each state.
_MOST_BACKUPS = 3_000_000_000
_SLOTS_TO_SETTLE = 10
# Other channels than the built-in fading are sampled, into 4**relays probabilities.
_SAMPLES = 2**18
_MOST_SAMPLED_RELAYS = 8
_SAME_BITS = 1e-6  # of a packet: amounts that differ by less differ by rounding alone
_SETTLED = 1e-13  # of a packet: by so little the rise of V then differs among the states
_SETTLED_SHARE = 1e-6  # of the throughput: the same, where hardly a packet gets through
_SAME_VALUE = 1e-12  # of a packet: values of V that differ by less differ by rounding alone
_KEPT_VALUES = 4_000_000  # of V; beyond, only some slots' are kept


class Chain(NamedTuple):
    """The queue states that can be reached from empty queues (state 0), and their transitions.

    Of N relays, move 0 uses none, move 1 + j stores in relay j, and move 1 + N + j forwards from
    it.

    Attributes:
        queues: what the relays hold, (states, relays × depth).
        after: the state that each move leads to, (states, moves).
        delivered: the bits that it delivers, (states, moves).
        waiting: the bits that it leaves in the queues, (states, moves). An episode's last slot can
            leave queues that are no state, so `after` does not tell.
    """

    queues: Array
    after: Array
    delivered: Array
    waiting: Array = np.zeros((1, 1))  # the default of a stored chain, which has no prices


class Chances(NamedTuple):
    """For each set of store and forward actions, the probability that all are in outage.

    A set is a bit mask: a store bit for each relay, then a forward bit for each. Its probability is
    the product of two independent factors: its `low_bits` lowest bits index `first`, and the others
    index `second`. Row 0 of `first` is joint with all direct links being down, and row 1 with one
    being up.
    """

    first: Array
    second: Array
    low_bits: int
    error: float  # the most that a sample's standard error can move the throughput by


def obstacle(scenario: Scenario, horizon: int | None) -> str | None:
    """Return why the exact solver for fixed-rate packets cannot solve a scenario, or None."""
    if len(scenario.rates) > 1:
        return "a table of several rates"
    if scenario.traffic:
        return "arrival_rate"
    if scenario.noisy:
        return "imperfect CSI"
    if scenario.relays > _MOST_SAMPLED_RELAYS and not scenario.built_in_fading:
        return f"more than {_MOST_SAMPLED_RELAYS} relays on a trace or a channel of your own"
    if _buffer_limit(scenario, horizon) == math.inf and not (horizon or scenario.deadline):
        return "rates, an endless buffer and no delay price, in the long run"
    chain = chain_of(scenario, horizon)
    if chain is None:
        most = _most_states(scenario.relays, scenario.deadline)
        return f"more than {most:,} states of the queues"
    states = len(chain.queues)
    if horizon is not None and states * min(horizon, _SLOTS_TO_SETTLE * states) > _MOST_BACKUPS:
        return f"{states:,} states of the queues over {horizon:,} slots"
    return None


def chain_of(scenario: Scenario, horizon: int | None) -> Chain | None:
    """Return the queue states and transitions of `horizon` slots, or None if there are too many."""
    (rate,) = scenario.rates
    size = _buffer_limit(scenario, horizon)
    relays = scenario.relays
    deadline = scenario.deadline
    slots = horizon or math.inf
    if fewest_states(relays, deadline, size / rate, slots) > _most_states(relays, deadline):
        return None
    return _explore(relays, deadline, rate, size, slots)


def _buffer_limit(scenario: Scenario, horizon: int | None) -> float:
    """Return the buffer's size, or for an unlimited one in the long run a size that loses nothing.

    The k-th packet of a queue waits for at least k slots, so it is not worth storing beyond
    k = 1 / delay cost.
    """
    if horizon or scenario.deadline or scenario.buffer_size is not None or not scenario.delay_price:
        return scenario.buffer_limit
    return scenario.rates[0] * (1 + math.floor(min(1 / scenario.delay_price, MAX_STATES)))


def _most_states(relays: int, deadline: int | None) -> int:
    """Return the most queue states to solve for: fewer where a long deadline makes each large."""
    return min(MAX_STATES, MAX_QUEUE_VALUES // (relays * (deadline or 1)))


def fewest_states(relays: int, deadline: int | None, packets: float, horizon: float) -> int:
    """Return a lower bound on the number of queue states, without listing them.

    It counts those that storing alone reaches, which is all if a buffer holds a whole number of
    `packets`. Beyond `MAX_STATES`, the count says only that there are more than that.
    """
    stores = min(horizon - 1, MAX_STATES)  # what the last slot stores is never met
    if deadline is not None:
        stores = min(stores, deadline - 1)
    # A part of a packet counts as one.
    per_relay = math.ceil(min(packets - 2 * _SAME_BITS, stores))
    if deadline is None:
        return _count_backlogs(relays, per_relay, int(stores))
    return _count_histories(relays, per_relay, int(stores))


def _count_backlogs(relays: int, per_relay: int, total: int) -> int:
    """Count the ways to give each relay up to `per_relay` packets, and all up to `total`."""
    # By inclusion and exclusion, over the relays that get too many.
    count = 0
    for overfull in range(relays + 1):
        spare = total - overfull * (per_relay + 1)
        if spare >= 0:
            ways = math.comb(relays, overfull) * math.comb(spare + relays, relays)
            count += (-1) ** overfull * ways
    return count


def _count_histories(relays: int, per_relay: int, slots: int) -> int:
    """Count the queue states under a deadline, where a packet's age is part of the state.

    Each of `slots` slots stores a packet in one relay or none, up to `per_relay` in each.
    """
    # So many packets already make more than `MAX_STATES` states, so more need no counting.
    most = min(slots, MAX_STATES.bit_length())
    ways = [1] + [0] * most  # to share so many packets among the relays so far
    for _ in range(relays):
        ways = [
            sum(
                math.comb(held, taken) * ways[held - taken]
                for taken in range(min(per_relay, held) + 1)
            )
            for held in range(most + 1)
        ]
    return sum(math.comb(slots, held) * count for held, count in enumerate(ways))


class _StateNumbers:
    """Assigns indices to the queue states, from 0, in the order in which they are first seen."""

    def __init__(self, rate: float) -> None:
        self._resolution = rate * _SAME_BITS
        self._numbers: dict[bytes, int] = {}

    def __len__(self) -> int:
        return len(self._numbers)

    def add(self, queues: Array) -> Array:
        """Return the index of each state in `queues`, and give new states the next indices."""
        numbers = self._numbers
        keys = self._keys(queues)
        return np.array([numbers.setdefault(key.tobytes(), len(numbers)) for key in keys])

    def look_up(self, queues: Array) -> Array:
        """Return the index of each state in `queues`, or 0 for an unknown state."""
        return np.array([self._numbers.get(key.tobytes(), 0) for key in self._keys(queues)])

    def _keys(self, queues: Array) -> Array:
        """Quantise each queue state to a lookup key, so that rounding errors make no new states."""
        # The offset keeps round amounts away from where the rounding could go either way.
        return np.floor(queues.reshape(len(queues), -1) / self._resolution + 0.37)


@functools.lru_cache(maxsize=2)
def _explore(
    relays: int, deadline: int | None, rate: float, size: float, horizon: float
) -> Chain | None:
    """List the queue states by breadth-first search from empty, or return None if too many.

    Packets have `rate` bits and buffers hold `size`. The search goes `horizon` slots deep.
    """
    moves = [(0, 0.0), *((relay, flow) for flow in (rate, -rate) for relay in range(relays))]
    memory = memory_for(0, deadline or 1, 1, float)
    most = _most_states(relays, deadline)
    numbers = _StateNumbers(rate)
    frontier = np.zeros((1, relays, deadline or 1))
    numbers.add(frontier)
    layers: list[Chain] = []
    while len(frontier) and len(layers) < horizon:
        # A new state of the last slot is reached when the episode is over, so any number serves.
        is_last_slot = len(layers) + 1 == horizon
        number = numbers.look_up if is_last_slot else numbers.add
        added = []
        after = np.empty((len(frontier), len(moves)), np.int32)
        delivered = np.zeros((len(moves), len(frontier)))
        waiting = np.empty(after.shape)
        for move, (relay, flow) in enumerate(moves):
            queues = frontier.copy()
            first_new_state = len(numbers)
            _move(queues, relay, flow, size, deadline is not None, memory, delivered[move])
            after[:, move] = number(queues)
            waiting[:, move] = queues.sum(axis=(1, 2))
            if len(numbers) > most:
                return None
            states, first_row = np.unique(after[:, move], return_index=True)
            added.append(queues[first_row[states >= first_new_state]])
        by_state = np.ascontiguousarray(delivered.T)  # one layout to compile for
        layers.append(Chain(frontier.reshape(len(frontier), -1), after, by_state, waiting))
        frontier = np.concatenate(added)
    return Chain(*map(np.concatenate, zip(*layers, strict=True)))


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
    """Apply one store or forward move to each state of `queues` (states, relays, depth), in place.

    The `relay` stores a positive `flow` or forwards a negative one, which adds to `delivered`
    (states,). Then, if `ages`, all bits move one deadline bucket closer to expiry.
    """
    for state in range(len(queues)):
        delivered[state] += move_queues(queues[state], relay, flow, size, ages, memory)


def chances_of(scenario: Scenario, seed: int) -> Chances:
    """Return the probability that all of a set of store and forward actions are in outage.

    A relay can store if some user's link to it is up and that user's direct link is down. It can
    forward if its own link is up. Built-in fading has a closed form; other channels are sampled.
    """
    if not scenario.built_in_fading:
        return _sampled_chances(scenario, seed)
    threshold = math.expm1(scenario.rates[0] * math.log(2))  # the SNR that carries the rate
    link_down = _outage_probability(scenario, threshold)
    to_relay_down, direct_down, backhaul_down = scenario.layout.split(link_down)
    undecoded = _products(to_relay_down)  # (sets, users): no relay of the set decodes the user
    no_store_or_direct = (direct_down * undecoded).prod(axis=1)
    no_store = (1 - direct_down + direct_down * undecoded).prod(axis=1)
    first = np.array([no_store_or_direct, no_store - no_store_or_direct])
    return Chances(first, _products(backhaul_down), scenario.relays, error=0.0)


def _outage_probability(scenario: Scenario, threshold: float) -> Array:
    """Return the probability that each link's SNR is below `threshold`, under built-in fading."""
    with np.errstate(divide="ignore"):
        relative = threshold / scenario.mean_snr
    if not any(scenario.rician_k):
        return -np.expm1(-relative)
    from scipy.stats import ncx2

    factor = per_link(scenario.rician_k, scenario.users, scenario.relays)
    return ncx2.cdf(2 * (factor + 1) * relative, 2, 2 * factor)


def _products(factors: Array) -> Array:
    """Return the product of every subset of the rows of `factors`, indexed by its bit mask."""
    products = np.ones_like(factors[:1])
    for row in factors:
        products = np.concatenate([products, products * row])
    return products


def _sampled_chances(scenario: Scenario, seed: int) -> Chances:
    """Estimate the probability that all of a set of store and forward actions are in outage.

    It serves a measured SNR trace or a custom channel, whose links may be correlated, so each set
    is counted jointly.
    """
    count = min(_SAMPLES, 1 << (2**23 // scenario.links).bit_length())
    up = usable(scenario, observed_slots(scenario, count, seed)) > 0
    to_relay, to_base, backhaul = scenario.layout.split(up)
    offered = np.hstack([(to_relay & ~to_base[:, None]).any(axis=2), backhaul])
    moves = offered.shape[1]
    # One axis for each move, the last move first, with the slots that lack it at 1.
    shares = np.zeros((2,) * (1 + moves))
    has_direct = to_base.any(axis=1).astype(int)
    lacks_move = (~offered.T[::-1]).astype(int)
    np.add.at(shares, (has_direct, *lacks_move), 1 / len(up))
    for axis in range(1, 1 + moves):  # a set without the move does not mind whether it is lacking
        shares.swapaxes(0, axis)[0] += shares.swapaxes(0, axis)[1]
    error = 0.0 if scenario.trace is not None else scenario.rates[0] / 2 / math.sqrt(len(up))
    return Chances(shares.reshape(2, -1), np.ones(1), moves, error)


class Bellman:
    """Exact value iteration over the relays' queue states, for packets of one fixed rate.

    `step` is one Bellman step. `episode` and `long_run` repeat it to find the optimum.

    Attributes:
        rewards: each store, forward or no-relay move's delivered bits less its cost of delay,
            (states, moves).
    """

    def __init__(self, scenario: Scenario, horizon: int | None, seed: int) -> None:
        chain = chain_of(scenario, horizon)
        assert chain is not None
        self.chain = chain
        self.chances = chances_of(scenario, seed)
        self._rate = scenario.rates[0]
        self._priced = scenario.objective.priced
        self.rewards = chain.delivered - scenario.objective.holding_cost(chain.waiting)
        costs = scenario.objective.action_cost(scenario.actions)
        self._move_cost = float(costs.max())
        # What resting earns while all direct links are down, and while one is up.
        idling = 0.0 - float(costs.min())
        self._resting = idling, max(self._rate - self._move_cost, idling)

    def step(self, values: Array) -> Array:
        """Apply one Bellman step: return each state's value with one more slot left, (states,)."""
        moves = self.chain.after.shape[1]
        means = np.empty_like(values)
        scratch = np.empty(moves), np.empty(moves, np.int64)
        rewards = self.rewards, self._move_cost, self._resting
        _backup(self.chain.after, rewards, self.chances, values, scratch, means)
        return means

    def sample_error(self, throughput: float) -> float:
        """Return a bound on the standard error of a `throughput`, from sampling the channel.

        What a slot's best action gains over using no relay is at most a packet, and on average
        about twice the throughput at most. So its variance is small where packets are rare.
        """
        error = self.chances.error
        if self._priced:  # the reward does not tell how rare packets are
            return error
        one_packet = 4 * error**2 / self._rate  # in the whole sample, in bits per slot
        return error * min(math.sqrt(8 * (throughput + one_packet) / self._rate), 1.0)

    def episode(self, horizon: int) -> Plan:
        """Solve an episode of `horizon` slots from empty queues, by backward induction.

        With many states, only every n-th slot's value function is kept, to save memory.
        """
        values = np.zeros(len(self.chain.after))  # less the value of empty queues
        total = 0.0  # the value of empty queues
        stride = 1 if horizon * len(values) <= _KEPT_VALUES else math.isqrt(horizon) + 1
        kept = {}
        totals = {}
        for left in range(horizon):
            totals[left] = total
            stepped = self.step(values)
            tolerance = _SETTLED * self._rate
            if not self._priced:
                tolerance = min(tolerance, _SETTLED_SHARE * stepped[0])
            settled = spread_of(stepped - values, values) <= tolerance
            if settled or left % stride == 0 or left == horizon - 1:
                kept[left] = values
            if settled:  # each further slot adds the same
                total += (horizon - left) * stepped[0]
                break
            total += stepped[0]
            values = stepped - stepped[0]
        tables = np.array(list(kept.values()))
        by_slots = np.array([[*totals, horizon], [*totals.values(), total]])
        return Plan(float(total / horizon), tables, np.array(list(kept)), totals=by_slots)

    def long_run(self) -> Plan:
        """Return the optimal long-run reward and value function, by relative value iteration.

        The optimum lies between the least and the greatest rise of a state's value in one step.
        """
        values = np.zeros(len(self.chain.after))
        for _ in range(_MOST_BACKUPS // max(len(values), 1000)):
            rise = self.step(values) - values
            if spread_of(rise, values) <= 1e4 * _SETTLED * self._rate:
                break
            values += 0.9 * (rise - rise[0])  # whole steps could swing for ever
        throughput = float(rise.max() + rise.min()) / 2
        return Plan(throughput, values[None], np.zeros(1, int), spread=float(np.ptp(rise)))


@cached(Programme, in_memory=4)
def solve_packets(scenario: Scenario, horizon: int | None, seed: int) -> Programme:
    """Solve the finite MDP of a scenario with packets of one fixed rate, by value iteration."""
    bellman = Bellman(scenario, horizon, seed)
    plan = bellman.long_run() if horizon is None else bellman.episode(horizon)
    return Programme(
        value=plan.value,
        grid_error=plan.spread,
        sample_error=bellman.sample_error(plan.value),
        grid=bellman.chain.queues,
        tables=plan.tables,
        slots_left=plan.slots_left,
        totals=plan.totals,
        scale=scenario.rates[0] if scenario.objective.priced else 0.0,
    )


class PacketOptimum(Optimum):
    """The optimal Q-values with packets of one fixed rate, from each queue state's value."""

    def __init__(
        self, scenario: Scenario, horizon: int | None, programme: Programme, seed: int = 0
    ) -> None:
        super().__init__(scenario, horizon, programme)
        self._seed = seed
        self._between: dict[int, Array] = {}

    @functools.cached_property
    def bellman(self) -> Bellman:
        """The `Bellman` object, with the queue states' transitions and the Bellman step."""
        return Bellman(self.scenario, self.horizon, self._seed)

    @functools.cached_property
    def _states(self) -> KDTree:
        """A k-d tree that matches an observation's float32 queues to the nearest exact state.

        Most entries are 0, and a tree that splits them at the median is far slower to search.
        """
        return KDTree(self.programme.grid, balanced_tree=False)

    @property
    def tie_tolerance(self) -> float:
        """The largest difference between two action values that counts as rounding error."""
        return _SAME_VALUE * self.scenario.rates[0]

    def candidates(self, seen: Observation) -> Options:
        """Return all actions. One user sends at a time, so they are few."""
        return every_action(self.scenario, seen.snr)

    def action_values(self, seen: Observation, options: Options, slots_left: Array) -> Array:
        """Return each candidate action's reward plus the value of the queue state after it."""
        scenario = self.scenario
        move_scores = self._move_scores(seen.relay_queues, slots_left)
        storing_move = 1 + scenario.actions.relays.take(options.action)
        move = (options.flow != 0) * storing_move + (options.flow < 0) * scenario.relays
        sent_directly = (options.direct > 0) * scenario.rates[0]
        energy = scenario.objective.action_cost(scenario.actions).take(options.action)
        return sent_directly - energy + np.take_along_axis(move_scores, move, axis=1)

    def ranks(self, options: Options, values: Array) -> Array:
        """Return the action `values` with ineligible actions at −inf, and ties favouring relaying.

        A tie goes to storing or forwarding, so that the slot does not count as an outage.
        """
        moves_bits = options.flow != 0
        is_eligible = moves_bits | (self.scenario.actions.modes != STORE)
        return np.where(is_eligible, values + 2 * self.tie_tolerance * moves_bits, -np.inf)

    def _move_scores(self, relay_queues: Array, left: Array) -> Array:
        """Return the Q-values, before energy cost, of using no relay, storing and forwarding.

        The result is (batch, 1 + 2·relays). `left` is the slots left after this one in each episode
        of the batch.
        """
        chain = self.bellman.chain
        state = self._state_numbers(relay_queues.reshape(len(left), -1))
        scores = self.bellman.rewards[state]
        after = chain.after[state]
        # The last stored V applies to all larger numbers of slots left.
        left = np.minimum(left, self.programme.slots_left[-1])
        order = np.argsort(-left, kind="stable")  # an episode's, which `_values` is quick in
        for rows in np.split(order, np.flatnonzero(np.diff(left[order])) + 1):
            scores[rows] += self._values(int(left[rows[0]])).take(after[rows])
        return scores

    def _state_numbers(self, queues: Array) -> Array:
        """Return the index of the queue state that is nearest to each row of `queues`.

        A large batch shows each state many times, and searching is slow. So equal rows are found
        by a hash, and searched for once.
        """
        weights = np.sin(np.arange(1, queues.shape[1] + 1))
        _, first, kind = np.unique(queues @ weights, return_index=True, return_inverse=True)
        _, numbers = self._states.query(queues[first])
        return numbers[kind]

    def _values(self, left: int) -> Array:
        """Return the value of each queue state, (states,), with `left` slots left after this one.

        With many states, only some slots' values are kept. Those between are computed again.
        """
        tables = self.programme.tables
        kept = self.programme.slots_left
        table = int(np.searchsorted(kept, left, "right")) - 1
        if left == kept[table] or table == len(kept) - 1:
            return tables[table]
        if left not in self._between:
            self._between = {}
            values = tables[table]
            for slots in range(kept[table] + 1, kept[table + 1]):
                values = self.bellman.step(values)
                values -= values[0]
                self._between[slots] = values
        return self._between[left]


@kernel
def _backup(
    after: Array,
    rewards: tuple[Array, float, tuple[float, float]],
    chances: Chances,
    values: Array,
    scratch: tuple[Array, Array],
    means: Array,
) -> None:
    """Fill `means` (states,) with one Bellman backup, in expectation over link outages.

    Each store or forward action is worth its reward plus the next state's value. It is taken if its
    link is up and no better action's is.
    """
    by_move, move_cost, by_resting = rewards
    scores, order = scratch
    low_mask = (1 << chances.low_bits) - 1
    for state in range(len(values)):
        # Insertion-sort the moves that beat resting, the best first.
        resting = by_move[state, 0] + values[after[state, 0]]
        count = 0
        for move in range(1, len(scores)):
            score = by_move[state, move] - move_cost + values[after[state, move]]
            if score > resting + by_resting[0]:
                rank = count
                count += 1
                while rank and scores[rank - 1] < score:
                    scores[rank] = scores[rank - 1]
                    order[rank] = order[rank - 1]
                    rank -= 1
                scores[rank] = score
                order[rank] = move - 1
        mean = 0.0
        for direct in range(2):  # 1 if a direct link is up, so that resting can deliver
            fallback = resting + by_resting[direct]
            tried = 0  # the set of the moves so far
            none_offered = chances.first[direct, 0]  # the probability that all of them are missing
            for rank in range(count):
                if none_offered == 0 or scores[rank] <= fallback:
                    break
                tried |= 1 << order[rank]
                still_none = chances.first[direct, tried & low_mask]
                still_none *= chances.second[tried >> chances.low_bits]
                mean += (none_offered - still_none) * scores[rank]
                none_offered = still_none
            mean += none_offered * fallback
        means[state] = mean
