"""The policy that is greedy in the action values of a solved dynamic programme."""

from agents.analytic.shortlisted import best_option
from agents.base import Agent, Array, slots_left
from marc_env.envs.observation import read
from marc_env.theory.optimum.solution import Optimum


class Planner(Agent):
    """The agent that is greedy in the Q-values of a solved dynamic programme."""

    def __init__(self, optimum: Optimum) -> None:
        super().__init__(optimum.scenario)
        self.optimum = optimum

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        """Return the best action for each observation, at its slot of the episode."""
        optimum = self.optimum
        seen = read(self.scenario, obs)
        options = optimum.candidates(seen)
        values = optimum.action_values(seen, options, slots_left(optimum.horizon or 1, slot))
        return best_option(
            self.scenario,
            seen,
            slot,
            options,
            optimum.ranks(options, values),
            find_twins=optimum.omits_twins,
            tolerance=optimum.tie_tolerance,
        )
