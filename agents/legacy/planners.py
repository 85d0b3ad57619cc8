"""The three planners of release 0.4, which a pickled `OptimalPolicy` holds one of."""

from typing import Any

from agents.analytic.planner import Planner
from marc_env import Scenario
from marc_env.theory.optimum.packets import PacketOptimum
from marc_env.theory.optimum.programme import Programme, planning_method


class _OldPlanner(Planner):
    """A `Planner` with release 0.4's constructor. A policy replaces one that has no optimum."""

    def __init__(
        self, scenario: Scenario, horizon: int | None, programme: Programme, seed: int = 0
    ) -> None:
        optimum_class = planning_method(scenario, horizon).optimum_class
        super().__init__(optimum_class(scenario, horizon, programme, seed))


class BacklogPlanner(_OldPlanner):
    """The planner for one backlog."""


class GridPlanner(_OldPlanner):
    """The planner for several relays or a deadline."""


class PacketPlanner(_OldPlanner):
    """The planner for one fixed rate."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled planner with its sampled probabilities, whose seed was not kept."""
        vars(self).update(state)
        if "_bellman" in state and state["_horizon"] > 1:  # else no values are computed again
            self.optimum = PacketOptimum(self.scenario, state["_horizon"], state["_programme"])
            self.optimum.bellman.chances = state["_bellman"].chances
