"""A price on energy, as an ordinary wrapper."""

from typing import Any

import gymnasium as gym

FORWARD = 3  # the mode in which the relay sends too


class EnergyPrice(gym.Wrapper):
    """Takes `price` bits off the reward for each radio that sends in the slot."""

    def __init__(self, env: gym.Env[Any, Any], price: float = 0.4) -> None:
        super().__init__(env)
        self.price = price

    def step(self, action: int) -> tuple[Any, ...]:
        obs, bits, terminated, truncated, info = self.env.step(action)
        chosen = self.get_wrapper_attr("actions")[action]
        radios = len(chosen.users) + (chosen.mode == FORWARD)
        return obs, float(bits) - self.price * radios, terminated, truncated, info
