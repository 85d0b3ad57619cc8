"""Networks and learners of the kinds that users write."""

import numpy as np
import torch
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import agents

SIZES = {"n_steps": 8, "batch_size": 32, "n_epochs": 1}


class Noisy(BaseFeaturesExtractor):
    """Has dropout, so it acts otherwise in training mode."""

    def __init__(self, observation_space, size=6):
        super().__init__(observation_space, size)
        linear = torch.nn.Linear(observation_space.shape[0], size)
        self.layers = torch.nn.Sequential(linear, torch.nn.Dropout(0.3))

    def forward(self, obs):
        return self.layers(obs)


class PerUser(BaseFeaturesExtractor):
    def __init__(self, observation_space, scenario):
        super().__init__(observation_space, scenario.users)

    def forward(self, obs):
        return obs[:, : self.features_dim]


class WrongSize(BaseFeaturesExtractor):
    def __init__(self, observation_space):
        super().__init__(observation_space, 99)

    def forward(self, obs):
        return obs


def _env(run):
    return agents.MarcVecEnv(run.make_env(4))


def _learned(model, run):
    return model.learn(run.steps, callback=run.callback())


def plain(run):
    return _learned(PPO("MlpPolicy", _env(run), seed=run.seed, **SIZES | run.hyperparameters), run)


def normalised_with_a_clock(run):
    env = VecNormalize(agents.Clock(_env(run), run.slots, stagger=False))
    return _learned(PPO("MlpPolicy", env, seed=run.seed, **SIZES), run)


def masked_with_an_extractor(run):
    network = {"features_extractor_class": Noisy, "activation_fn": torch.nn.ELU}
    return _learned(MaskablePPO("MlpPolicy", _env(run), policy_kwargs=network, **SIZES), run)


def recurrent(run):
    network = {"lstm_hidden_size": 4}
    return _learned(RecurrentPPO("MlpLstmPolicy", _env(run), policy_kwargs=network, **SIZES), run)


def on_ordinary_environments(run):
    return _learned(DQN("MlpPolicy", DummyVecEnv([run.make_env] * 2), buffer_size=500), run)


def multi_input(run):
    env = VecNormalize(_env(run), norm_obs_keys=["all"])
    return _learned(PPO("MultiInputPolicy", env, **SIZES), run)


def with_a_local_class(run):
    class Local(Noisy): ...

    network = {"features_extractor_class": Local}
    return _learned(PPO("MlpPolicy", _env(run), policy_kwargs=network, **SIZES), run)


def with_a_changed_predict(run):
    model = plain(run)
    model.predict = lambda obs: np.zeros(len(obs), int)
    return model


def saves_itself(run):
    (run.folder / "table.txt").write_text("mine")
    return agents.MyopicPolicy(run.scenario)


def fails(run):
    return 1 / 0
