"""The value and the error of a grid's policy, from the states that it visits when it plays.

A coarse grid gives a good policy but too low a value, because V is concave and the grid's V is
linear between its points. So the policy plays some episodes, and is evaluated in their states.

The plain mean of its rewards would be too noisy. But a slot's reward, plus V of the queues after
it, less V of those before it, has the same sum over an episode and hardly differs between states.
Its mean in each visited state is taken over many sampled slots.
"""

from typing import NamedTuple

import numpy as np

from marc_env.envs.vector import MarcVectorEnv
from marc_env.rules.action_rates import action_rates
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.theory.optimum.state_grid import StateGrid, option_scores, values_at
from marc_env.theory.options import Options, shortlist
from marc_env.theory.sampling import PARTS

_VISITS = 4096  # the slots that are played, over all episodes
_STREAM = 0x47524944  # keeps these episodes apart from those of an environment with a small seed


class GridPolicy(NamedTuple):
    """V on a grid, for each number of slots left.

    Attributes:
        grid: the grid.
        tables: V less its value at empty queues, (tables, states).
        slots_left: table i serves from so many slots left after the current one; ascending.
    """

    grid: StateGrid
    tables: Array
    slots_left: Array

    def scores(self, scenario: Scenario, options: Options, queues: Array, left: Array) -> Array:
        """Score each slot's options, (slots, options), for its queues and its slots left."""
        return option_scores(scenario, self.grid, options, queues, self.tables, self._table(left))

    def values(self, queues: Array, left: Array) -> Array:
        """Return V of each row of `queues`, with so many slots left to play."""
        return values_at(self.grid, queues, self.tables, self._table(left))

    def _table(self, left: Array) -> Array:
        """Return the number of the table that serves each number of slots left."""
        return np.searchsorted(self.slots_left, left, "right") - 1


class Visits(NamedTuple):
    """The states that a policy met. Visit n belongs to the independent part n % `PARTS`.

    Attributes:
        queues: what the relays held before each slot, (visits, relays, buckets).
        left: the slots that were left after it, (visits,).
    """

    queues: Array
    left: Array


def needs_all_actions(scenario: Scenario) -> bool:
    """Tell whether the best action may be one that the shortlist leaves out.

    The shortlist takes a held bit to be worth from 0 to 1. With both a deadline and a finite
    buffer, a bit that is about to expire may be worth less than nothing, as it takes up room.
    """
    return scenario.deadline is not None and scenario.buffer_size is not None


def candidate_options(scenario: Scenario, snr: Array) -> Options:
    """Return the options that hold the best action of each slot, for SNRs (slots, links)."""
    if not needs_all_actions(scenario):
        return shortlist(scenario, snr)
    direct, flow, eligible = action_rates(scenario, snr.T)
    eligible_first = np.argsort(~eligible.T, axis=1, kind="stable")
    return Options(
        direct=np.take_along_axis(direct.T, eligible_first, axis=1).astype(np.float64, order="C"),
        flow=np.take_along_axis(flow.T, eligible_first, axis=1).astype(np.float64, order="C"),
        action=eligible_first.astype(np.int32, order="C"),
        used=eligible.sum(axis=0, dtype=np.int32),
    )


def visit(scenario: Scenario, policy: GridPolicy, slots: int, seed: int) -> Visits:
    """Play episodes of `slots` slots from empty queues, and return the states that were met."""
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
    """Return the policy's bits per slot in the episodes of `visits`, once for each of `PARTS`."""
    met = _deal(visits, sample)
    best = policy.scores(scenario, sample, met.queues, met.left).max(axis=1)
    before = policy.values(visits.queues, visits.left + 1)[_visit_of_slot(visits, sample)]
    return (best - before).reshape(-1, PARTS).mean(axis=0)


def loss_of(
    scenario: Scenario, other: GridPolicy, policy: GridPolicy, visits: Visits, sample: Options
) -> float:
    """Return the bits per slot that the `other` policy loses, as `policy` rates its choices."""
    met = _deal(visits, sample)
    scores = policy.scores(scenario, sample, met.queues, met.left)
    chosen = other.scores(scenario, sample, met.queues, met.left).argmax(axis=1)
    return float((scores.max(axis=1) - scores[np.arange(len(chosen)), chosen]).mean())


def _deal(visits: Visits, sample: Options) -> Visits:
    """Return the visit that each sampled slot is played in."""
    visit_of_slot = _visit_of_slot(visits, sample)
    return Visits(visits.queues[visit_of_slot], visits.left[visit_of_slot])


def _visit_of_slot(visits: Visits, sample: Options) -> Array:
    """Share each part's sampled slots evenly among that part's visits.

    A visit gets slots that follow each other, as such a run of Sobol' points is spread evenly.
    """
    position, part = np.divmod(np.arange(len(sample.used)), PARTS)
    return position * len(visits.left) // len(sample.used) * PARTS + part
