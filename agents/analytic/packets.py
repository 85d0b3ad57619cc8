"""The optimal policy for one fixed rate, from the programme of `marc_env.theory.optimum.packets`.

V(state) is the bits that the later slots deliver if this slot leaves the queues in that state.
"""

import numpy as np
from scipy.spatial import KDTree

from agents.analytic.planner import Planner
from agents.analytic.ties import best_actions
from agents.base import Array
from marc_env import Scenario
from marc_env.cell.actions import STORE
from marc_env.cell.layout import Observation
from marc_env.theory.optimum.packets import Bellman
from marc_env.theory.optimum.programme import Programme
from marc_env.theory.options import Options, every_action

# Values of V that differ by less than this share of a packet differ by rounding alone.
_SAME_VALUE = 1e-12


class PacketPlanner(Planner):
    """Takes the action with the most delivered bits plus value of the queue state it leaves."""

    def __init__(
        self, scenario: Scenario, horizon: int | None, programme: Programme, seed: int
    ) -> None:
        super().__init__(scenario, horizon)
        self._programme = programme
        self._bellman = Bellman(scenario, horizon, seed)
        # An observation shows a state only to float32. Most entries are 0, and a tree that splits
        # them at the median is up to hundreds of times slower to search.
        self._states = KDTree(programme.grid, balanced_tree=False)
        self._between: dict[int, Array] = {}

    def candidates(self, seen: Observation) -> Options:
        """Return all actions. One user sends at a time, so they are few."""
        return every_action(self.scenario, seen.snr)

    def scores(self, seen: Observation, options: Options, left: Array) -> Array:
        """Score each option by the move that it makes in the queues."""
        scenario = self.scenario
        move_scores = self._move_scores(seen.relay_queues, left)
        storing_move = 1 + scenario.actions.relays.take(options.action)
        move = (options.flow != 0) * storing_move + (options.flow < 0) * scenario.relays
        sent_directly = (options.direct > 0) * scenario.rates[0]
        return sent_directly + np.take_along_axis(move_scores, move, axis=1)

    def choose(self, seen: Observation, slot: Array, options: Options, scores: Array) -> Array:
        """Return the best eligible actions, and of tied ones those that move bits.

        A slot in which nothing moves is an outage.
        """
        scenario = self.scenario
        tolerance = _SAME_VALUE * scenario.rates[0]
        moves_bits = options.flow != 0
        is_eligible = moves_bits | (scenario.actions.modes != STORE)
        ranks = np.where(is_eligible, scores + 2 * tolerance * moves_bits, -np.inf)
        return best_actions(scenario, seen, slot, ranks.T, tolerance)

    def _move_scores(self, relay_queues: Array, left: Array) -> Array:
        """Return each move's delivered bits plus the value of the state after it, (batch, moves).

        `left` is the slots left after this one in each episode of the batch.
        """
        chain = self._bellman.chain
        state = self._state_numbers(relay_queues.reshape(len(left), -1))
        scores = chain.delivered[state]
        after = chain.after[state]
        # From the last table's slot on, that table serves.
        left = np.minimum(left, self._programme.slots_left[-1])
        order = np.argsort(-left, kind="stable")  # an episode's, which `_values` is quick in
        for rows in np.split(order, np.flatnonzero(np.diff(left[order])) + 1):
            scores[rows] += self._values(int(left[rows[0]])).take(after[rows])
        return scores

    def _state_numbers(self, queues: Array) -> Array:
        """Return the number of the state that each row of `queues` shows.

        A large batch shows each state many times, and searching is slow. So equal rows are found
        by a sum with unrelated weights, and searched for once.
        """
        weights = np.sin(np.arange(1, queues.shape[1] + 1))
        _, first, kind = np.unique(queues @ weights, return_index=True, return_inverse=True)
        _, numbers = self._states.query(queues[first])
        return numbers[kind]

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
