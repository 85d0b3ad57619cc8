"""The policy of the dynamic programme for several relays or a deadline, with adaptive rates."""

from agents.analytic.shortlisted import best_option
from agents.base import Agent, Array, slots_left
from marc_env import Scenario
from marc_env.envs.observation import read
from marc_env.theory.optimum.grid_play import GridPolicy, candidate_options, needs_all_actions
from marc_env.theory.optimum.programme import Programme
from marc_env.theory.optimum.state_grid import StateGrid


class GridPlanner(Agent):
    """Takes the action with the most delivered bits plus value of the queues that it leaves.

    That value is interpolated between the points of the `programme`'s grid.
    """

    def __init__(self, scenario: Scenario, horizon: int | None, programme: Programme) -> None:
        super().__init__(scenario)
        self._horizon = horizon or 1
        grid = StateGrid.of(scenario, programme.grid)
        self._policy = GridPolicy(grid, programme.tables, programme.slots_left)

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        """Return the best action for each observation, at its slot of the episode."""
        scenario = self.scenario
        seen = read(scenario, obs)
        options = candidate_options(scenario, seen.snr)
        scores = self._policy.scores(
            scenario, options, seen.queues, slots_left(self._horizon, slot)
        )
        is_shortlist = not needs_all_actions(scenario)
        return best_option(scenario, seen, slot, options, scores, find_twins=is_shortlist)
