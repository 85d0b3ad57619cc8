"""The default learner on a reward with prices of delay and energy."""

import warnings

import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger

import agents
from agents import DriftPolicy, MarcVecEnv, PricePolicy, ScorerPolicy, TrainSettings
from agents.learned.agent import LearnedAgent
from agents.learned.models import build_model
from agents.sb3.scorer import rules_of
from marc_env import InputError, InputWarning, MarcVectorEnv, make_scenario


def reward(agent, cell):
    return agents.evaluate(agent, cell, episodes=40, slots=100).reward


@pytest.mark.parametrize(
    ("env_id", "shaping"), [("LowDelay-v0", None), ("LowEnergy-v0", True)], ids=["delay", "energy"]
)
def test_the_scorer_soon_earns_more_than_drift_and_does_not_warn(env_id, shaping):
    cell = make_scenario(env_id)
    model = build_model(cell, TrainSettings(steps=100_000, shaping=shaping).resolved(), 100)
    model.set_logger(Logger(None, []))
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        model.learn(100_000)
    assert reward(LearnedAgent(model, cell), cell) > reward(DriftPolicy(cell, 100), cell)


def untrained(policy, cell, **more):
    env = MarcVecEnv(MarcVectorEnv(8, cell))
    return PPO(policy, env, policy_kwargs={"rules": rules_of(cell), **more}, device="cpu")


def test_a_bit_can_be_worth_less_than_nothing_only_if_its_wait_has_a_price():
    def lowest_value(**prices):
        model = untrained(PricePolicy, make_scenario("Paper-v0", **prices), users=3)
        return model.policy._price(np.float32([-6]))[0]

    assert lowest_value(delay_price=0.2) < -3
    assert 0 < lowest_value(energy_price=0.2) < 0.01


@pytest.mark.parametrize("name", ["delay_price", "energy_price", "idle"])
def test_the_older_network_refuses_what_it_does_not_know(name):
    with pytest.raises(InputError, match=f"do not cover {name}"):
        untrained(ScorerPolicy, make_scenario("Paper-v0", **{name: name == "idle" or 0.1}))
