"""An sb3-contrib algorithm as a learner: marc benchmark --learner trpo=contrib_trpo:learn"""

from collections.abc import Callable
from typing import Any

from sb3_contrib import TRPO

from agents import MarcVecEnv
from marc_env import MarcVectorEnv, Scenario


def learn(scenario: Scenario, seed: int, steps: int, report: Callable[[Any, int], None]) -> TRPO:
    env = MarcVecEnv(MarcVectorEnv(128, scenario), full_infos=False)
    model = TRPO("MlpPolicy", env, n_steps=32, batch_size=1024, gae_lambda=0.8, seed=seed)
    while model.num_timesteps < steps:
        report(model, model.num_timesteps)
        part = min(steps // 10 + 1, steps - model.num_timesteps)
        model.learn(part, reset_num_timesteps=False)
    report(model, model.num_timesteps)
    return model
