"""The optimal policy for one fixed rate, from the programme of `marc_env.theory.optimum.packets`.

V(state) is the bits that the later slots deliver if this slot leaves the queues in that state.
"""

import numpy as np
from scipy.spatial import KDTree

from agents.analytic.ties import best_actions
from agents.base import Agent, Array, slots_left
from marc_env import Scenario
from marc_env.envs.observation import read
from marc_env.rules.action_rates import action_rates
from marc_env.theory.optimum.packets import Bellman
from marc_env.theory.optimum.programme import Programme

# Values of V that differ by less than this share of a packet differ by rounding alone.
_SAME_VALUE = 1e-12


class PacketPlanner(Agent):
    """Takes the action with the most delivered bits plus value of the queue state that it leaves.

    `PlannerPolicy` hands its decisions to this class in a scenario with one fixed rate.
    """

    def __init__(
        self, scenario: Scenario, horizon: int | None, programme: Programme, seed: int
    ) -> None:
        super().__init__(scenario)
        self._horizon = horizon or 1
        self._programme = programme
        self._bellman = Bellman(scenario, horizon, seed)
        # An observation shows a state only to float32. Most entries are 0, and a tree that splits
        # them at the median is up to hundreds of times slower to search.
        self._states = KDTree(programme.grid, balanced_tree=False)
        self._between: dict[int, Array] = {}

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        """Score each action by the move that it makes in the queues, and return the best ones."""
        scenario = self.scenario
        seen = read(scenario, obs)
        move_scores = self._move_scores(seen.relay_queues, slots_left(self._horizon, slot))

        direct, flow, eligible = action_rates(scenario, seen.snr.T)
        relay = scenario.actions.relays[:, None]
        move = np.select([flow > 0, flow < 0], [1 + relay, 1 + scenario.relays + relay], 0)
        rate = scenario.rates[0]
        scores = (direct > 0) * rate + np.take_along_axis(move_scores.T, move, axis=0)
        tolerance = _SAME_VALUE * rate
        # A slot in which nothing moves is an outage, so a tie goes to an action that moves bits.
        scores += 2 * tolerance * (flow != 0)
        return best_actions(scenario, seen, slot, np.where(eligible, scores, -np.inf), tolerance)

    def _move_scores(self, relay_queues: Array, left: Array) -> Array:
        """Return each move's delivered bits plus the value of the state after it, (batch, moves).

        `left` is the slots left after this one in each episode of the batch.
        """
        chain = self._bellman.chain
        _, state = self._states.query(relay_queues.reshape(len(left), -1))
        scores = chain.delivered[state]
        for slots in np.unique(left):
            rows = left == slots
            scores[rows] += self._values(int(slots))[chain.after[state[rows]]]
        return scores

    def _values(self, left: int) -> Array:
        """Return the value of each queue state, (states,), with `left` slots left after this one.

        A large programme keeps only some slots' values. Those between are computed again.
        """
        tables = self._programme.tables
        kept = self._programme.slots_left
        table = int(np.searchsorted(kept, left, "right")) - 1
        if left == kept[table] or table == len(kept) - 1:
            return tables[table]
        if left not in self._between:
            self._between = {}
            values = tables[table]
            for slots in range(kept[table] + 1, kept[table + 1]):
                values = self._bellman.step(values)
                self._between[slots] = values
        return self._between[left]
