"""The policy of the dynamic programme for several relays or a deadline, with adaptive rates."""

from agents.analytic.planner import Planner
from agents.analytic.shortlisted import best_option
from agents.base import Array
from marc_env import Scenario
from marc_env.cell.layout import Observation
from marc_env.theory.optimum.grid_play import GridPolicy, candidate_options, needs_all_actions
from marc_env.theory.optimum.programme import Programme
from marc_env.theory.optimum.state_grid import StateGrid
from marc_env.theory.options import Options


class GridPlanner(Planner):
    """Takes the action with the most delivered bits plus value of the queues that it leaves.

    That value is interpolated between the points of the `programme`'s grid.
    """

    def __init__(self, scenario: Scenario, horizon: int | None, programme: Programme) -> None:
        super().__init__(scenario, horizon)
        grid = StateGrid.of(scenario, programme.grid)
        self._policy = GridPolicy(grid, programme.tables, programme.slots_left)

    def candidates(self, seen: Observation) -> Options:
        """Return the undominated actions, or all eligible ones where the best may be any."""
        return candidate_options(self.scenario, seen.snr)

    def scores(self, seen: Observation, options: Options, left: Array) -> Array:
        """Return the options' action values, with V interpolated on all axes of the grid."""
        return self._policy.scores(self.scenario, options, seen.queues, left)

    def choose(self, seen: Observation, slot: Array, options: Options, scores: Array) -> Array:
        """Return the best actions. Only a shortlist leaves twins out."""
        is_shortlist = not needs_all_actions(self.scenario)
        return best_option(self.scenario, seen, slot, options, scores, find_twins=is_shortlist)
