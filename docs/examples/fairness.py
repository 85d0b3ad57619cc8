"""Proportional fairness, as a vector wrapper."""

from typing import Any

import gymnasium as gym
import numpy as np


class ProportionalFair(gym.vector.VectorWrapper):
    """Pays the sum of the logarithms of the users' running averages, and shows those logarithms."""

    def __init__(self, env: Any, window: int = 50) -> None:
        super().__init__(env)
        self.window, self.users = window, env.unwrapped.scenario.users
        width = env.single_observation_space.shape[0] + self.users
        self.single_observation_space = gym.spaces.Box(-np.inf, np.inf, (width,), np.float32)

    def reset(self, **keywords: Any) -> tuple[Any, Any]:
        obs, info = self.env.reset(**keywords)
        self.average = np.full((self.num_envs, self.users), 0.5)
        return np.hstack([obs, np.log(self.average)]), info

    def step(self, actions: Any) -> tuple[Any, ...]:
        obs, _, terminated, truncated, info = self.env.step(actions)
        before = np.log(self.average).sum(axis=1)
        self.average += (info["sent_by_user"] - self.average) / self.window
        after = np.log(self.average).sum(axis=1)
        # The second term pays at once what the slot's bits add to later ones. It averages out.
        reward = before + self.window * (after - before)
        return np.hstack([obs, np.log(self.average)]), reward, terminated, truncated, info
