"""Stable-Baselines3's PPO with all its default settings, as a learner for the scoreboard."""

from collections.abc import Callable
from typing import Any

from gymnasium.wrappers import TimeLimit
from stable_baselines3 import PPO

from agents.learned.curves import point_is_due
from marc_env import MarcEnv, Scenario


def learn(scenario: Scenario, seed: int, steps: int, report: Callable[[Any, int], float]) -> PPO:
    """Train on one environment, and report at the steps at which the built-in learners do."""
    env = TimeLimit(MarcEnv(scenario), scenario.episode_slots())
    model = PPO("MlpPolicy", env, seed=seed, device="cpu")
    reported = 0
    report(model, reported)
    while model.num_timesteps < steps:
        model.learn(model.n_steps, reset_num_timesteps=False)
        step = model.num_timesteps
        if step >= steps or point_is_due(reported, step, steps):
            report(model, step)
            reported = step
    return model
