"""A model that is paid or shown something else than it takes for granted. Warnings are errors."""

import copy
import functools
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from agents import MarcVecEnv, PricePolicy, ScorerPolicy, evaluate
from agents.sb3.vec_wrappers import Clock, ExcessReward
from marc_env import SCENARIOS, InputError, InputWarning, MarcVectorEnv, Scenario, make_scenario

OTHER_REWARD = "maximise throughput.*MlpPolicy"


class Paid(gym.Wrapper):
    def __init__(self, env, pay):
        super().__init__(env)
        self.pay = pay

    def step(self, action):
        obs, reward, terminated, truncated, info = self.env.step(action)
        return obs, self.pay(reward, info), terminated, truncated, info


def paid(env_id, pay, envs=1):
    return make_vec_env(lambda: Paid(gym.make(env_id, max_episode_steps=9), pay), envs, seed=0)


def native(env_id="Paper-v0", envs=16):
    return MarcVecEnv(MarcVectorEnv(envs, make_scenario(env_id), 9))


def priced(env, algorithm=PPO):
    cell = env.get_attr("scenario")[0]
    told = {"rules": cell.rules(), "users": cell.users}
    sizes = {"batch_size": 32 * env.num_envs, "n_epochs": 1} if algorithm is PPO else {}
    model = algorithm(PricePolicy, env, n_steps=32, seed=0, policy_kwargs=told, **sizes)
    return model.learn(32 * env.num_envs)


def play(agent, scenario=None):
    return evaluate(agent, scenario or Scenario(), 2, 5)


def first_user(reward, info):
    return info["delivered_by_user"][0]


def energy(reward, info):
    return reward - 0.05 * (info["mode"] == 1)


@pytest.mark.parametrize(
    "make",
    [
        lambda: paid("marc/Traffic-v0", first_user),
        lambda: VecNormalize(paid("marc/Traffic-v0", first_user, 8), norm_obs=False),
        lambda: VecNormalize(paid("marc/Traffic-v0", first_user), norm_obs=False),
        lambda: Clock(ExcessReward(paid("marc/Paper-v0", energy, 8)), 5),
        lambda: paid("marc/Paper-v0", lambda reward, _: -reward),
        lambda: paid("marc/NoisyCSI-v0", energy),
        lambda: MarcVecEnv(gym.wrappers.vector.TransformReward(MarcVectorEnv(4), np.sqrt)),
    ],
)
def test_the_scorer_warns_of_another_reward_at_its_first_update(make):
    with pytest.warns(InputWarning, match=OTHER_REWARD):
        priced(make())


def test_it_warns_again_when_it_is_scored(tmp_path):
    with pytest.warns(InputWarning, match=OTHER_REWARD):
        model = priced(paid("marc/Paper-v0", energy), A2C)
    model.save(tmp_path / "model")
    for agent in (model, model.policy, A2C.load(tmp_path / "model")):
        with pytest.warns(InputWarning, match=OTHER_REWARD):
            play(agent)


def test_the_other_scorer_warns_too():
    told = {"rules": Scenario().rules()}
    model = PPO(ScorerPolicy, paid("marc/Paper-v0", energy), n_steps=64, seed=0, policy_kwargs=told)
    with pytest.warns(InputWarning, match="ScorerPolicy is built"):
        model.learn(64)


@pytest.mark.parametrize(
    "make",
    [
        *(functools.partial(native, env_id) for env_id in SCENARIOS),
        lambda: Clock(VecNormalize(ExcessReward(native()), norm_obs=False), 5),
        lambda: ExcessReward(VecNormalize(native("Traffic-v0"), norm_obs=False)),
        lambda: ExcessReward(VecNormalize(native(), norm_obs=False, clip_reward=1)),
        lambda: VecNormalize(make_vec_env("marc/Traffic-v0"), norm_obs=False),
        lambda: make_vec_env("marc/Paper-v0", 8, wrapper_class=gym.wrappers.NormalizeReward),
        lambda: ExcessReward(make_vec_env("marc/NoisyCSI-v0")),
        lambda: paid("marc/Traffic-v0", lambda reward, _: 0.1 * reward),
    ],
)
def test_throughput_in_any_scale_raises_no_alarm(make):
    assert not hasattr(priced(make()), "marc_reward_warning")


def dqn(env):
    return DQN("MlpPolicy", env, buffer_size=200, seed=0).learn(64)


def parts_of(model):
    borrowed = functools.partial(model.predict, deterministic=True)
    lent = (SimpleNamespace(predict=predict) for predict in (model.predict, borrowed))
    return [model.policy, model.q_net, *lent]


@pytest.fixture(scope="module")
def normalised_dqn(tmp_path_factory):
    """A DQN that trained under VecNormalize, that environment, and the model's file."""
    env = VecNormalize(native())
    model = dqn(env)
    file = tmp_path_factory.mktemp("dqn") / "model"
    model.save(file)
    return SimpleNamespace(model=model, env=env, file=file)


def test_an_off_policy_model_loaded_with_its_statistics_scores_the_same(normalised_dqn):
    loaded = DQN.load(normalised_dqn.file, normalised_dqn.env)
    assert play(loaded) == play(normalised_dqn.model)


def test_an_off_policy_model_without_its_statistics_is_refused(normalised_dqn):
    with pytest.raises(InputError, match="trained under VecNormalize"):
        play(DQN.load(normalised_dqn.file))


def test_an_off_policy_model_loaded_on_a_plain_environment_warns(normalised_dqn):
    with pytest.warns(InputWarning, match="whether it trained under VecNormalize"):
        play(DQN.load(normalised_dqn.file, native()))


def test_an_off_policy_model_with_fresh_statistics_warns(normalised_dqn):
    with pytest.warns(InputWarning, match="has seen nothing"):
        play(DQN.load(normalised_dqn.file, VecNormalize(native())))


def test_a_loaded_model_that_had_gymnasiums_normalisation(tmp_path):
    env = gym.wrappers.NormalizeObservation(gym.make("marc/Paper-v0"))
    PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(64).save(tmp_path / "model")
    with pytest.warns(InputWarning, match="a wrapper had changed"):
        play(PPO.load(tmp_path / "model"))


def test_part_of_a_normalised_model_warns():
    for part in parts_of(dqn(VecNormalize(native()))):
        with pytest.warns(InputWarning, match="score the model itself"):
            play(part)


def test_part_of_a_model_with_a_time_feature_is_refused():
    for part in parts_of(dqn(Clock(native(), 5))):
        with pytest.raises(InputError, match="Clock"):
            play(part)


@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: VecNormalize(env, norm_obs=False)])
def test_part_of_a_plain_model_plays_as_the_model_does(wrap):
    model = dqn(wrap(native()))
    assert all(play(part) == play(model) for part in parts_of(model))
    with pytest.warns(InputWarning, match="without its model"):
        play(copy.deepcopy(model.policy))
