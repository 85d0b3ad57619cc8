"""What the policies of the three dynamic programmes share: they score options by V.

V is the bits that the later slots deliver if this slot leaves the queues in some state. An option's
score, or action value Q, is the bits that it delivers plus V of the queues that it leaves.
"""

from abc import abstractmethod

from agents.base import Agent, Array, slots_left
from marc_env import Scenario
from marc_env.cell.layout import Observation
from marc_env.envs.observation import read
from marc_env.theory.options import Options


class Planner(Agent):
    """The base class of a policy that takes the action with the highest action value Q.

    `PlannerPolicy` hands its decisions to one of these.
    """

    def __init__(self, scenario: Scenario, horizon: int | None) -> None:
        super().__init__(scenario)
        self._horizon = horizon or 1

    @abstractmethod
    def candidates(self, seen: Observation) -> Options:
        """Return options among which is the best action of each observation."""

    @abstractmethod
    def scores(self, seen: Observation, options: Options, left: Array) -> Array:
        """Return the options' action values, (batch, options), with −inf in the unused columns.

        `left` is the slots left after this one, (batch,).
        """

    @abstractmethod
    def choose(self, seen: Observation, slot: Array, options: Options, scores: Array) -> Array:
        """Return the number of each observation's highest-scoring action, with ties broken."""

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        """Return the best action for each observation, at its slot of the episode."""
        seen = read(self.scenario, obs)
        options = self.candidates(seen)
        scores = self.scores(seen, options, slots_left(self._horizon, slot))
        return self.choose(seen, slot, options, scores)
