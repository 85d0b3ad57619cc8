"""The random, direct-only and myopic baselines, which trust the observed channel."""

import numpy as np

from agents.analytic.greedy import MostDelivered, MostRewarded
from agents.analytic.shortlisted import best_option, direct_scores
from agents.analytic.ties import BreaksTies
from agents.base import Agent, Array
from agents.support.seeds import stream
from marc_env import Scenario
from marc_env.cell.actions import DIRECT, STORE
from marc_env.envs.observation import masks_from, read
from marc_env.theory.long_run.dual import EDGE
from marc_env.theory.optimum.bellman import option_scores
from marc_env.theory.options import shortlist


class RandomPolicy(Agent):
    """Picks uniformly at random among the eligible actions, whatever `deterministic` says.

    Args:
        scenario: the scenario to act in.
        seed: the seed of its random choices.
    """

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        super().__init__(scenario)
        self._rng = np.random.default_rng(stream("agent", seed))

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        """Draw a random eligible action per observation. Only store actions can be ineligible."""
        actions = self.scenario.actions
        store = actions.span[STORE]
        eligible = masks_from(self.scenario, obs)[:, store]
        ineligible = eligible.shape[1] - eligible.sum(axis=1)
        # Draw a rank among the eligible actions: the A1s, the eligible A2s, and then the A3s.
        rank = self._rng.integers(len(actions) - ineligible)
        chosen = np.where(rank < store.start, rank, rank + ineligible)
        is_store = (rank >= store.start) & (rank < store.stop - ineligible)
        rank_among_stores = rank[is_store] - store.start
        reached = eligible[is_store].cumsum(axis=1) > rank_among_stores[:, None]
        chosen[is_store] = store.start + reached.argmax(axis=1)
        return chosen


class DirectPolicy(BreaksTies):
    """Takes the best direct transmission (A1) in every slot, as if there were no relays.

    Args:
        scenario: the scenario to act in.
    """

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        """Return the direct transmission that delivers the most bits, for each observation."""
        if self.scenario.traffic:
            return MostDelivered(self.scenario, (DIRECT,)).act(obs, slot, deterministic)
        seen = read(self.scenario, obs)
        options = shortlist(self.scenario, seen.snr)
        scores = direct_scores(self.scenario, options)
        return best_option(self.scenario, seen, slot, options, scores)


class MyopicPolicy(BreaksTies):
    """Takes the action with the highest reward in this slot, whatever follows.

    Without delay or energy costs, that is the one that delivers the most bits. A tie goes to the
    action that leaves more in the buffer.

    Args:
        scenario: the scenario to act in.
    """

    _GRID = np.array([0.0, 1e6])

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        """Return the action with the highest reward now, for each observation."""
        if self.scenario.deadline or self.scenario.relays > 1 or self.scenario.objective.priced:
            return MostRewarded(self.scenario).act(obs, slot, deterministic)
        # With one backlog, the candidate actions give the same answer without all action outcomes.
        seen = read(self.scenario, obs)
        options = shortlist(self.scenario, seen.snr)
        size = self.scenario.buffer_limit
        values = EDGE * self._GRID[None]  # a tiny value for each buffered bit, to break ties
        table_of = np.zeros(len(obs), np.int64)
        scores = option_scores(options, seen.backlog[:, 0], size, self._GRID, values, table_of)
        return best_option(self.scenario, seen, slot, options, scores)
