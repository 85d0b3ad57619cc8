"""The three planners of release 0.4, which a pickled `OptimalPolicy` holds one of."""

from typing import Any

from agents.analytic.planner import Planner
from marc_env import Scenario
from marc_env.theory.optimum.packets import PacketOptimum
from marc_env.theory.optimum.programme import Programme, planning_method


class _OldPlanner(Planner):
    """A dynamic-programming planner with release 0.4's constructor, so that old pickles load.

    If it is unpickled without its solution, the policy that holds it builds a new planner.
    """

    def __init__(
        self, scenario: Scenario, horizon: int | None, programme: Programme, seed: int = 0
    ) -> None:
        optimum_class = planning_method(scenario, horizon).optimum_class
        super().__init__(optimum_class(scenario, horizon, programme, seed))


class BacklogPlanner(_OldPlanner):
    """Release 0.4's dynamic-programming planner for one relay queue, kept for old pickles."""


class GridPlanner(_OldPlanner):
    """Release 0.4's planner for several relays or a deadline, kept so that old pickles load."""


class PacketPlanner(_OldPlanner):
    """Release 0.4's planner for fixed-rate packets, kept so that old pickles load."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle the planner, keeping its sampled probabilities, as their seed was not saved."""
        vars(self).update(state)
        if "_bellman" in state and state["_horizon"] > 1:  # else no values are computed again
            self.optimum = PacketOptimum(self.scenario, state["_horizon"], state["_programme"])
            self.optimum.bellman.chances = state["_bellman"].chances
