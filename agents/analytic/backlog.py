"""The policy of the dynamic programme for one relay without a deadline, with adaptive rates."""

import numpy as np

from agents.analytic.planner import Planner
from agents.analytic.shortlisted import best_option
from agents.base import Array
from marc_env import Scenario
from marc_env.cell.layout import Observation
from marc_env.theory.optimum.bellman import option_scores
from marc_env.theory.optimum.programme import Programme
from marc_env.theory.options import Options
from marc_env.theory.posterior import options_to_act_on


class BacklogPlanner(Planner):
    """Takes the action with the most delivered bits plus value of the backlog that it leaves."""

    def __init__(self, scenario: Scenario, horizon: int | None, programme: Programme) -> None:
        super().__init__(scenario, horizon)
        self._programme = programme

    def candidates(self, seen: Observation) -> Options:
        """Return the undominated actions, at the rates that the observations let one expect."""
        return options_to_act_on(self.scenario, seen.snr)

    def scores(self, seen: Observation, options: Options, left: Array) -> Array:
        """Return the options' action values, with V interpolated on the grid of backlogs."""
        programme = self._programme
        table_of = np.searchsorted(programme.slots_left, left, "right") - 1
        backlog = seen.backlog[:, 0]
        size = self.scenario.buffer_limit
        return option_scores(options, backlog, size, programme.grid, programme.tables, table_of)

    def choose(self, seen: Observation, slot: Array, options: Options, scores: Array) -> Array:
        """Return the best actions. With imperfect CSI, the options hold their own twins."""
        scenario = self.scenario
        return best_option(scenario, seen, slot, options, scores, find_twins=not scenario.noisy)
