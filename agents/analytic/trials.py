"""Simulated episodes on which a baseline tries many values of its parameters side by side.

Their channels come from a random stream of their own, which evaluation does not use.
"""

import numpy as np

from agents.base import Agent, Array
from agents.support.seeds import stream
from marc_env import MarcVectorEnv, Scenario
from marc_env.envs.feed import Feed, SideBySide

CANDIDATES = 24


class Trials(MarcVectorEnv):
    """A vector environment that gives all parameter candidates common random numbers.

    It serves to tune a baseline. Each candidate gets `episodes` consecutive sub-environments.
    """

    def __init__(self, scenario: Scenario, episodes: int, seed: int) -> None:
        super().__init__(CANDIDATES * episodes, scenario, None)
        self.reset(seed=stream("search", seed))

    def _new_feed(self, gains_db: Array | None) -> Feed:
        """Return a source of channels and arrivals that repeats them for each candidate."""
        episodes = Feed(self.scenario, self.np_random, self.num_envs // CANDIDATES)
        return SideBySide([episodes] * CANDIDATES)

    def earnings(self, policy: Agent, slots: int, leftover: Array | None = None) -> Array:
        """Run `policy` for `slots` slots, and return each parameter candidate's total reward.

        `leftover` is what a bit earns that is still in each relay at the end, (relays,).
        """
        obs, _ = self.reset()
        earned = np.zeros(self.num_envs)
        for slot in range(slots):
            obs, reward, *_ = self.step(policy.act(obs, np.full(self.num_envs, slot), True))
            earned += reward
        if leftover is not None:
            earned += self.scenario.layout.read(obs).backlog @ leftover
        return earned.reshape(CANDIDATES, -1).sum(axis=1)
