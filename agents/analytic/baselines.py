"""Simple schedulers to compare with. They take the observed channel for the true one."""

import numpy as np

from agents.analytic.priced import MostDelivered
from agents.analytic.shortlisted import best_option, direct_scores
from agents.analytic.ties import BreaksTies
from agents.base import Agent, Array
from agents.support.seeds import stream
from marc_env import Scenario
from marc_env.cell.actions import DIRECT, STORE
from marc_env.envs.observation import masks_from, read
from marc_env.theory.bellman import option_scores
from marc_env.theory.dual import EDGE
from marc_env.theory.options import shortlist


class RandomPolicy(Agent):
    """Uniform among the eligible actions, whatever `deterministic` says."""

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        super().__init__(scenario)
        self._rng = np.random.default_rng(stream("agent", seed))

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        actions = self.scenario.actions
        store = actions.span[STORE]
        eligible = masks_from(self.scenario, obs)[:, store]
        barred = eligible.shape[1] - eligible.sum(axis=1)
        # The k-th eligible action: an A1, an eligible A2, or an A3 beyond the barred ones.
        k = self._rng.integers(len(actions) - barred)
        among = (k >= store.start) & (k < store.stop - barred)
        chosen = np.where(k < store.start, k, k + barred)
        passed = eligible[among].cumsum(axis=1) > (k[among] - store.start)[:, None]
        chosen[among] = store.start + passed.argmax(axis=1)
        return chosen


class DirectPolicy(BreaksTies):
    """The best A1 in every slot: the cell without its relays."""

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        if self.scenario.traffic:
            return MostDelivered(self.scenario, (DIRECT,)).act(obs, slot, deterministic)
        seen = read(self.scenario, obs)
        options = shortlist(self.scenario, seen.snr)
        scores = direct_scores(self.scenario, options)
        return best_option(self.scenario, seen, slot, options, scores)


class MyopicPolicy(BreaksTies):
    """Delivers the most in this slot. A tie goes to the action that leaves more in the buffer."""

    _GRID = np.array([0.0, 1e6])

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        if self.scenario.deadline or self.scenario.relays > 1:
            return MostDelivered(self.scenario).act(obs, slot, deterministic)
        # With one backlog, the shortlist has the same answer and spares a large cell its table.
        seen = read(self.scenario, obs)
        options, size = shortlist(self.scenario, seen.snr), self.scenario.buffer_limit
        worth = EDGE * self._GRID[None]
        table = np.zeros(len(obs), np.int64)
        scores = option_scores(options, seen.backlog[:, 0], size, self._GRID, worth, table)
        return best_option(self.scenario, seen, slot, options, scores)
