"""The value and the error of a grid's policy, from the states that its rollouts visit.

A coarse grid gives a good policy but too low a value, because V is concave and the grid's V is
linear between its points. So the policy runs some episodes, and is evaluated in their states.

The plain mean of its rewards would be too noisy. But a slot's reward, plus V of the queues after
it, less V of those before it, has the same sum over an episode and hardly differs between states.
Its mean in each visited state is taken over many sampled slots.
"""

import math
from typing import NamedTuple

import numpy as np

from marc_env.envs.vector import MarcVectorEnv
from marc_env.rules.action_rates import action_rates
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.theory.long_run.multiplier import sample_size
from marc_env.theory.optimum.state_grid import StateGrid, option_scores, values_at
from marc_env.theory.options import Options, every_action
from marc_env.theory.priced_options import net_of_energy, priced_shortlist
from marc_env.theory.sampling import PARTS, observed_slots, standard_error, unseen_error

# Of the throughput: a policy that may fall further short is not called the optimum.
MAX_SHORTFALL = 0.002

_VISITS = 4096  # the slots that are played, over all episodes
_STREAM = 0x47524944  # keeps these episodes apart from those of an environment with a small seed

# The slots of each sample.
_VALUE_SLOTS = 2**17
_LOSS_SLOTS = 2**14
_SHORTLIST_SLOTS = 2**12
_MOST_OPTIONS = 2**22


class GridPolicy(NamedTuple):
    """A greedy policy's value function V on a state grid, for each number of slots left.

    Attributes:
        grid: the discretised queue states.
        tables: V less its value at empty queues and less their cost of delay, (tables, states).
        slots_left: `tables[i]` applies from so many slots left after the current one; ascending.
    """

    grid: StateGrid
    tables: Array
    slots_left: Array

    def scores(self, scenario: Scenario, options: Options, queues: Array, left: Array) -> Array:
        """Return the candidate actions' values, (slots, options), given queues and slots left."""
        options = net_of_energy(scenario, options)
        return option_scores(scenario, self.grid, options, queues, self.tables, self._table(left))

    def values(self, queues: Array, left: Array) -> Array:
        """Return the interpolated value of each row of `queues`, with `left` slots left."""
        return values_at(self.grid, queues, self.tables, self._table(left))

    def _table(self, left: Array) -> Array:
        """Return the index of the stored value function for each number of slots left."""
        return np.searchsorted(self.slots_left, left, "right") - 1


class Visits(NamedTuple):
    """The queue states that rollouts visited. Visit n is in independent subsample n % `PARTS`.

    Attributes:
        queues: what the relays held before each slot, (visits, relays, buckets).
        left: the slots that were left after it, (visits,).
    """

    queues: Array
    left: Array


class Played(NamedTuple):
    """A policy's value and errors as estimated from rollouts, in bits per slot.

    Attributes:
        value: the policy's mean reward.
        shortfall: an estimate of how far that is below the optimum.
        sample_error: the standard error of `value`.
    """

    value: float
    shortfall: float
    sample_error: float


def needs_all_actions(scenario: Scenario) -> bool:
    """Tell whether the optimal action may be one that `shortlist` drops as dominated.

    That pruning takes a held bit to be worth from 0 to 1. With both a deadline and a finite buffer,
    a bit that is about to expire may be worth less than nothing, as it takes up room.
    """
    return scenario.deadline is not None and scenario.buffer_size is not None


def candidate_options(scenario: Scenario, snr: Array) -> Options:
    """Return candidate actions that include an optimal one, for SNRs (slots, links)."""
    if not needs_all_actions(scenario):
        return priced_shortlist(scenario, snr)
    if scenario.energy_price:  # an A2 that is not eligible may be the cheapest action
        return every_action(scenario, snr)
    direct, flow, eligible = action_rates(scenario, snr.T)
    eligible_first = np.argsort(~eligible.T, axis=1, kind="stable")
    return Options(
        direct=np.take_along_axis(direct.T, eligible_first, axis=1).astype(np.float64, order="C"),
        flow=np.take_along_axis(flow.T, eligible_first, axis=1).astype(np.float64, order="C"),
        action=eligible_first.astype(np.int32, order="C"),
        used=eligible.sum(axis=0, dtype=np.int32),
    )


def value_slots(scenario: Scenario) -> int:
    """Return how many channel samples (slots) are used to estimate a policy's mean reward."""
    count = sample_size(scenario)
    return min(count, _VALUE_SLOTS) if scenario.built_in_fading else count


def value_sample(scenario: Scenario, shortlisted: Options, seed: int) -> Options:
    """Return the candidate actions of the sampled slots that a policy is evaluated on."""
    count = min(len(shortlisted.used), value_slots(scenario))
    if not needs_all_actions(scenario):
        return shortlisted.rows(slice(count))
    while count * len(scenario.actions) > _MOST_OPTIONS:
        count //= 2
    return candidate_options(scenario, observed_slots(scenario, count, seed))


def play(
    scenario: Scenario,
    policy: GridPolicy,
    coarser: GridPolicy,
    sample: Options,
    slots: int,
    seed: int,
) -> Played:
    """Estimate a policy's mean reward and errors, from simulated episodes of `slots` slots.

    Rewards in the visited states are averaged over the channel `sample`. The gap to the optimum is
    taken to be the regret of the policy from a `coarser` grid.
    """
    visits = visit(scenario, policy, slots, seed)
    by_part = played_values(scenario, policy, visits, sample)
    value = float(by_part.mean())
    loss = loss_of(scenario, coarser, policy, visits, sample.rows(slice(_LOSS_SLOTS)))
    if needs_all_actions(scenario):
        loss += _loss_of_shortlist(scenario, policy, visits, seed)
    return Played(value, loss, standard_error(by_part) + unseen_error(value, len(sample.used)))


def visit(scenario: Scenario, policy: GridPolicy, slots: int, seed: int) -> Visits:
    """Roll out episodes of `slots` slots from empty queues, and return the visited states."""
    episodes = PARTS * max(_VISITS // slots // PARTS, 1)
    env = MarcVectorEnv(episodes, scenario, None)
    obs, _ = env.reset(seed=(_STREAM << 32) + seed)
    queues = []
    slots_left = np.arange(slots)[::-1, None].repeat(episodes, axis=1)
    for left in slots_left:
        seen = scenario.layout.read(obs)
        queues.append(seen.queues)
        options = candidate_options(scenario, seen.snr)
        best = policy.scores(scenario, options, seen.queues, left).argmax(axis=1)
        obs, *_ = env.step(options.action[np.arange(episodes), best])
    return Visits(np.concatenate(queues), slots_left.ravel())


def played_values(scenario: Scenario, policy: GridPolicy, visits: Visits, sample: Options) -> Array:
    """Estimate the policy's mean reward in the visited states, once per independent subsample.

    The value function serves as a control variate.
    """
    pairing = _pair_slots(visits, sample)
    left = visits.left[pairing.visit]
    best = policy.scores(scenario, pairing.slots, visits.queues[pairing.visit], left).max(axis=1)
    before = policy.values(visits.queues, visits.left + 1)
    before += scenario.objective.holding_cost(visits.queues.sum(axis=(1, 2)))  # the last slot's
    return (pairing.mean_by_visit(best) - before).reshape(-1, PARTS).mean(axis=0)


def loss_of(
    scenario: Scenario, other: GridPolicy, policy: GridPolicy, visits: Visits, sample: Options
) -> float:
    """Return the `other` policy's mean regret in bits per slot, by `policy`'s action values."""
    pairing = _pair_slots(visits, sample)
    queues = visits.queues[pairing.visit]
    left = visits.left[pairing.visit]
    scores = policy.scores(scenario, pairing.slots, queues, left)
    chosen = other.scores(scenario, pairing.slots, queues, left).argmax(axis=1)
    losses = scores.max(axis=1) - scores[np.arange(len(chosen)), chosen]
    return float(pairing.mean_by_visit(losses).mean())


def _loss_of_shortlist(scenario: Scenario, policy: GridPolicy, visits: Visits, seed: int) -> float:
    """Return the bits per slot that are lost by choosing only among the undominated actions.

    Value iteration uses only those actions on every grid, so comparing two grids does not show this
    error.
    """
    snr = observed_slots(scenario, _SHORTLIST_SLOTS, seed)
    of_all = played_values(scenario, policy, visits, candidate_options(scenario, snr))
    of_shortlist = played_values(scenario, policy, visits, priced_shortlist(scenario, snr))
    return max(float((of_all - of_shortlist).mean()), 0.0)


class _Pairing(NamedTuple):
    """Sampled slots, and the index of the visited state that each one is paired with."""

    slots: Options
    visit: Array

    def mean_by_visit(self, values: Array) -> Array:
        """Average the slots' `values` for each visited state, so that all visits count alike."""
        return np.bincount(self.visit, values) / np.bincount(self.visit)


def _pair_slots(visits: Visits, sample: Options) -> _Pairing:
    """Assign sampled channels (slots) to visited queue states, reusing them if they are few.

    A state gets consecutive slots of its own independent subsample, as such a run of Sobol' points
    is spread evenly.
    """
    repeats = math.ceil(len(visits.left) / len(sample.used))
    if repeats > 1:
        sample = Options(*(np.concatenate([field] * repeats) for field in sample))
    position, part = np.divmod(np.arange(len(sample.used)), PARTS)
    return _Pairing(sample, position * len(visits.left) // len(sample.used) * PARTS + part)
