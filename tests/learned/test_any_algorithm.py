"""Any SB3 algorithm by name, with a network of the user's choosing."""

import json
import shutil
import sys
from pathlib import Path

import pytest
import torch
import users_networks
from sb3_contrib import TRPO
from small_runs import curves, weights

import agents
from agents import Protocol, TrainSettings
from marc_env import InputError, InputWarning, make_scenario

CELL = make_scenario("MaxLink-v0", buffer_size=2)
QUICK = Protocol(6, 15)
FLAGS = ["--env", "MaxLink-v0", "--buffer-size", 2, "--episodes", 6, "--slots", 15]
ON_POLICY = {"n_steps": 8, "batch_size": 32}
OFF_POLICY = {"learning_starts": 40, "buffer_size": 500}
ALGORITHMS = {
    "sb3_contrib:TRPO": ON_POLICY | {"cg_max_steps": 3, "n_critic_updates": 1},
    "sb3_contrib:QRDQN": OFF_POLICY | {"n_quantiles": 4},
    "sb3_contrib:RecurrentPPO": ON_POLICY | {"lstm_hidden_size": 4, "n_epochs": 1},
    "sb3_contrib:ARS": {"n_delta": 2, "policy": "LinearPolicy"},
}
pytestmark = pytest.mark.usefixtures("few_points")


def settings(algo="ppo", **hyperparameters):
    sizes = ALGORITHMS.get(algo, ON_POLICY)
    return TrainSettings(algo, 256, envs=4, hyperparameters=sizes | hyperparameters)


@pytest.mark.parametrize("algo", ALGORITHMS)
def test_an_algorithm_trains_by_its_name_and_reloads_to_the_same_score(algo, marc):
    sets = [f"--set={name}={value}" for name, value in ALGORITHMS[algo].items()]
    command = ["train", "--algo", algo, "--steps", 256, "--envs", 4, *sets, *FLAGS, "--out", "run"]
    assert marc(*command)[0] == 0
    assert marc("evaluate", "run", "--out", "again.json")[0] == 0
    first, again = (json.loads(Path(x).read_text()) for x in ("run/result.json", "again.json"))
    assert again["episode_throughput"]["learned"] == first["episode_throughput"]["learned"]
    model = agents.load("run").model
    assert type(model).__name__ == algo.partition(":")[2]
    by_sb3 = agents.evaluate(type(model).load("run/model.zip"), CELL, 6, 15)
    assert by_sb3.episode_throughput == first["episode_throughput"]["learned"]


EXTRACTOR = {
    "features_extractor_class": "users_networks:Noisy",
    "features_extractor_kwargs": {"size": 5},
    "activation_fn": "torch.nn:ELU",
}


@pytest.mark.parametrize(
    "given", [settings(**EXTRACTOR), *map(settings, list(ALGORITHMS)[:3])], ids=lambda x: x.algo
)
def test_an_interrupted_run_resumes_to_the_same_weights(given, tmp_path, monkeypatch):
    def interrupt(stage, done, total):
        if stage == "Training" and done > 128:
            raise KeyboardInterrupt

    whole = agents.train(CELL, tmp_path / "whole", given, QUICK)
    monkeypatch.setattr("agents.learned.monitor.CHECKPOINT_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt):
        agents.train(CELL, tmp_path / "broken", given, QUICK, report=interrupt)
    assert 0 < agents.load(tmp_path / "broken").model.num_timesteps < 256
    assert agents.resume(tmp_path / "broken")["throughput"] == whole["throughput"]
    assert weights(tmp_path / "broken").equal(weights(tmp_path / "whole"))


def test_arguments_reach_the_algorithm_the_policy_and_the_extractor(tmp_path):
    classes = {"features_extractor_class": users_networks.Noisy, "activation_fn": torch.nn.ELU}
    given = settings("sb3_contrib:TRPO", **EXTRACTOR | classes, net_arch={"pi": [3], "vf": [7]})
    agents.train(CELL, tmp_path, given, QUICK)
    model = agents.load(tmp_path).model
    assert model.cg_max_steps == 3
    assert model.policy.features_extractor.features_dim == 5
    assert isinstance(model.policy.mlp_extractor.policy_net[1], torch.nn.ELU)
    assert model.policy.value_net.in_features == 7
    assert TrainSettings(TRPO).resolved()["algo"].endswith(":TRPO")


def test_an_extractor_may_ask_for_the_scenario(tmp_path):
    given = settings(features_extractor_class="users_networks:PerUser")
    agents.train(CELL, tmp_path, given, QUICK)
    assert agents.load(tmp_path).model.policy.features_dim == CELL.users


@pytest.mark.parametrize(
    ("given", "last"),
    [
        (settings(learning_rate=0.01), 0),
        (settings(learning_rate=0.01, lr_schedule="constant"), 0.01),
        (settings("sb3_contrib:RecurrentPPO"), 3e-4),
        (settings("sb3_contrib:RecurrentPPO", lr_schedule="linear"), 0),
    ],
)
def test_the_learning_rate_is_constant_or_falls_to_zero(given, last, tmp_path):
    agents.train(CELL, tmp_path, given, QUICK)
    (_, first), *_, (_, final) = curves(tmp_path)["train/learning_rate"]
    assert first > 0
    assert final == pytest.approx(last)


WRONG = [
    ("sb3_contrib:TRP", {}, "cannot import"),
    ("json:dumps", {}, "not the class of an SB3 algorithm"),
    ("stable_baselines3:SAC", {}, "only supports .*Box"),
    ("sb3_contrib:TRPO", {"clip_range": 0.1}, "hyperparameter of sb3_contrib:TRPO"),
    ("sb3_contrib:TRPO", {"cg_damping": "much"}, "use a number"),
    ("sb3_contrib:TRPO", {"policy": "MlpLstmPolicy"}, "policy of TRPO"),
    ("sb3_contrib:TRPO", {"lr_schedule": "linear"}, "one rollout"),
    ("ppo", {"lr_schedule": "cosine"}, "lr_schedule"),
    ("ppo", {"activation_fn": "relu"}, "torch.nn:ReLU"),
    ("ppo", {"activation_fn": "os:getcwd"}, "not the class of a torch module"),
    ("ppo", {"features_extractor_class": "users_networks:WrongSize"}, "shapes cannot be"),
    ("ppo", EXTRACTOR | {"features_extractor_kwargs": {"sise": 3}}, "sise"),
    ("ppo", {"device": "cuda"}, "hyperparameter of ppo"),
    ("scorer", {"activation_fn": "torch.nn:ReLU"}, "hyperparameter of scorer"),
    ("scorer", {"policy": "MlpPolicy"}, "hyperparameter of scorer"),
]


@pytest.mark.parametrize(("algo", "hyperparameters", "message"), WRONG)
def test_a_wrong_name_or_argument_is_an_error_before_anything_starts(
    algo, hyperparameters, message, tmp_path
):
    given = TrainSettings(algo, 100, hyperparameters=hyperparameters)
    with pytest.raises(InputError, match=message):
        agents.train(CELL, tmp_path / "run", given, QUICK)
    with pytest.raises(InputError, match=message):
        agents.run_benchmark(CELL, {"mine": given}, tmp_path / "run", protocol=QUICK)
    assert not (tmp_path / "run").exists()


def test_an_edit_to_an_extractor_is_noticed(tmp_path, monkeypatch):
    file = Path(shutil.copy(users_networks.__file__, tmp_path / "edited_net.py"))
    monkeypatch.syspath_prepend(tmp_path)
    given = settings(features_extractor_class="edited_net:Noisy")
    agents.train(CELL, tmp_path / "run", given, QUICK)
    file.write_text(file.read_text().replace("self.layers(obs)", "-self.layers(obs)"))
    monkeypatch.delitem(sys.modules, "edited_net")
    with pytest.warns(InputWarning, match="edited_net:Noisy has changed"):
        agents.load(tmp_path / "run")
    (tmp_path / "run/result.json").unlink()
    with pytest.raises(InputError, match="other settings: edited_net:Noisy was"):
        agents.resume(tmp_path / "run")
    del sys.modules["edited_net"]
