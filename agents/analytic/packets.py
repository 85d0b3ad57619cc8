"""The policy of the dynamic programme for one fixed rate."""

import numpy as np
from scipy.spatial import KDTree

from agents.analytic.ties import best_actions
from agents.base import Agent, Array, slots_left
from marc_env import Scenario
from marc_env.envs.observation import read
from marc_env.rules.action_rates import action_rates
from marc_env.theory.packets import Bellman
from marc_env.theory.programme import Programme

# Values of V that differ by less than this share of a packet differ by rounding alone.
_SAME_VALUE = 1e-12


class PacketPlanner(Agent):
    """Takes the action whose bits, plus V of the state that it leaves, are the most."""

    def __init__(
        self, scenario: Scenario, horizon: int | None, programme: Programme, seed: int
    ) -> None:
        super().__init__(scenario)
        self._horizon, self._programme = horizon or 1, programme
        self._bellman = Bellman(scenario, horizon, seed)
        # An observation shows a state only to float32. Most entries are 0, and a tree that splits
        # them at the median is up to hundreds of times slower to search.
        self._states = KDTree(programme.grid, balanced_tree=False)
        self._between: dict[int, Array] = {}

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        scenario, chain = self.scenario, self._bellman.chain
        seen, left = read(scenario, obs), slots_left(self._horizon, slot)
        state = self._states.query(seen.relay_queues.reshape(len(obs), -1))[1]
        by_move = chain.delivered[state]
        for each in np.unique(left):
            by_move[left == each] += self._values(int(each))[chain.after[state[left == each]]]

        direct, flow, eligible = action_rates(scenario, seen.snr.T)
        relay = scenario.actions.relays[:, None]
        move = np.select([flow > 0, flow < 0], [1 + relay, 1 + scenario.relays + relay], 0)
        scores = (direct > 0) * scenario.rates[0] + np.take_along_axis(by_move.T, move, axis=0)
        tolerance = _SAME_VALUE * scenario.rates[0]
        scores += 2 * tolerance * (flow != 0)  # a slot in which nothing moves is an outage
        return best_actions(scenario, seen, slot, np.where(eligible, scores, -np.inf), tolerance)

    def _values(self, left: int) -> Array:
        """A large programme keeps only some slots' V. Those between are worked out again."""
        tables, kept = self._programme.tables, self._programme.slots_left
        table = int(np.searchsorted(kept, left, "right")) - 1
        if left == kept[table] or table == len(kept) - 1:
            return tables[table]
        if left not in self._between:
            self._between, values = {}, tables[table]
            for later in range(kept[table] + 1, kept[table + 1]):
                self._between[later] = values = self._bellman.step(values)
        return self._between[left]
