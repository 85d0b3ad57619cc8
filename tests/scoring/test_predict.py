"""How an agent's `predict` is called, and what a loaded model's environment gives away."""

import gymnasium as gym
import numpy as np
import pytest
import torch
import users_wrappers as own
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker
from scoring_reference import single_env
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import agents
from marc_env import InputError, InputWarning, make_scenario

CELL = make_scenario("StrongRelay-v0", k_relay=1, k_base=1, rates=[1], buffer_size=2)
SIZES = {"n_steps": 32, "batch_size": 32, "n_epochs": 1, "seed": 0}


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def bits(agent, given=CELL, **keywords):
    return agents.evaluate(agent, given, 8, 20, **keywords).episode_throughput


def plain_env():
    return single_env(CELL, 20)


class HandsOn:
    def __init__(self, model):
        self.model = model

    def predict(self, obs, **keywords):
        return self.model.predict(obs, **keywords)


def test_masks_reach_a_predict_that_takes_any_keyword():
    model = MaskablePPO("MlpPolicy", plain_env(), **SIZES)
    stores = CELL.actions.modes == 2
    model.policy.action_net.bias.data += torch.tensor(5.0 * stores)  # it prefers to store

    class Unmasked(HandsOn):
        def predict(self, obs):
            return self.model.predict(obs, deterministic=True)

    assert bits(HandsOn(model)) == bits(model) != bits(Unmasked(model))


def test_a_predict_may_hand_its_keywords_to_a_model_without_masks():
    model = PPO("MlpPolicy", plain_env(), **SIZES)
    assert bits(HandsOn(model)) == bits(model)


def test_another_type_error_in_predict_is_not_swallowed():
    class Broken:
        def predict(self, obs, **keywords):
            return len(keywords["action_masks"]) + "1"

    with pytest.raises(TypeError, match="unsupported operand"):
        bits(Broken())


@pytest.mark.parametrize("with_state", [False, True])
def test_predict_may_return_a_tensor(with_state):
    class InTorch:
        def predict(self, obs, action_masks):
            actions = torch.as_tensor(own.Reader().predict(obs, action_masks))
            return (actions, None) if with_state else actions

    assert bits(InTorch()) == bits(own.Reader())


def as_dict(env):
    return own.AsDict(env)


@pytest.mark.parametrize("wrap", [lambda env: env, as_dict], ids=["Box", "Dict"])
class TestVecNormalize:
    def new(self, wrap):
        keys = {"norm_obs_keys": ["all"]} if wrap is as_dict else {}
        return VecNormalize(DummyVecEnv([lambda: wrap(plain_env())]), **keys)

    def trained(self, wrap, env):
        policy = "MultiInputPolicy" if wrap is as_dict else "MlpPolicy"
        model = PPO(policy, env, **SIZES).learn(64)
        model.save("model")
        return model

    @pytest.mark.parametrize("steps", [None, 0, 5])
    def test_a_new_one_is_warned_of_though_it_was_used(self, wrap, steps):
        self.trained(wrap, self.new(wrap))
        env = self.new(wrap)
        if steps is not None:
            env.reset()
            for _ in range(steps):
                env.step(np.zeros(1, int))
        with pytest.warns(InputWarning, match="VecNormalize is new"):
            bits(PPO.load("model", env), wrapper=wrap)

    def test_the_stored_one_gives_the_same_score(self, wrap):
        env = self.new(wrap)
        model = self.trained(wrap, env)
        env.save("statistics")
        stored = VecNormalize.load("statistics", self.new(wrap).venv)
        assert bits(PPO.load("model", stored), wrapper=wrap) == bits(model, wrapper=wrap)

    def test_one_that_was_frozen_before_training_is_accepted(self, wrap):
        env = self.new(wrap)
        env.reset()
        env.training = False
        assert len(bits(self.trained(wrap, env), wrapper=wrap)) == 8

    def test_one_that_the_model_never_had_is_warned_of(self, wrap):
        self.trained(wrap, self.new(wrap).venv)
        with pytest.warns(InputWarning, match="trained without VecNormalize"):
            bits(PPO.load("model", self.new(wrap)), wrapper=wrap)


def test_a_new_normalize_observation_is_warned_of_though_it_was_reset():
    normalised = gym.wrappers.NormalizeObservation
    PPO("MlpPolicy", normalised(plain_env()), **SIZES).learn(64).save("model")
    env = normalised(plain_env())
    env.reset(seed=0)
    with pytest.warns(InputWarning, match="NormalizeObservation .* has seen 1 "):
        agents.evaluate(PPO.load("model", env), env, 2)


def test_a_loaded_model_with_dict_observations_scores_as_before_it_was_saved():
    model = PPO("MultiInputPolicy", as_dict(plain_env()), **SIZES).learn(64)
    model.save("model")
    assert bits(PPO.load("model"), wrapper=as_dict) == bits(model, wrapper=as_dict)
    with pytest.raises(InputError, match="score it where it trained"):
        bits(PPO.load("model"))


def test_an_action_masker_that_hands_on_the_masks_keeps_the_regret():
    env = ActionMasker(plain_env(), lambda env: env.unwrapped.action_masks())
    card = agents.score(own.Reader(), env, 8)
    assert card["regret"] == agents.score(own.Reader(), CELL, 8, 20)["regret"]
    assert card["regret"]["agent"] > 0
    assert not any("masks" in note for note in card["notes"])
