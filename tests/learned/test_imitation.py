"""Demonstrations of a baseline, and learners that clone them."""

import json
from pathlib import Path

import numpy as np
import pytest
import users_wrappers
from scoring_reference import single_env

import agents
from agents import Protocol, TrainSettings
from marc_env import InputError, make_scenario

CELL = make_scenario("StrongRelay-v0", k_relay=1, k_base=1, rates=[1], buffer_size=2)
QUICK = Protocol(20, 15)
SIZES = {"n_steps": 8, "batch_size": 64}
pytestmark = pytest.mark.usefixtures("few_points")


@pytest.fixture(autouse=True)
def few_updates(monkeypatch):
    monkeypatch.setattr("agents.learned.imitation._UPDATES", 700)


def cloning(algo="ppo", steps=0, imitate="myopic", **more):
    sizes = {"envs": 8, "hyperparameters": SIZES, "expert_samples": 4000}
    return TrainSettings(algo, steps, imitate=imitate, **sizes | more)


def test_demonstrations_are_the_baseline_s_episodes():
    shown = agents.demonstrations("optimal", CELL, episodes=3, slots=15)
    optimal = agents.OptimalPolicy(CELL, 15)
    slot = np.tile(np.arange(15), 3)
    assert np.array_equal(shown.actions, optimal.act(shown.observations, slot, True))
    assert np.array_equal(shown.dones, slot == 14)
    goes_on = ~shown.dones[:-1]
    assert np.array_equal(shown.next_observations[:-1][goes_on], shown.observations[1:][goes_on])
    assert shown.action_masks[np.arange(45), shown.actions].all()
    again = agents.demonstrations("optimal", CELL, episodes=3, slots=15)
    assert all(map(np.array_equal, shown, again))


def test_demonstrations_have_a_wrapper_s_rewards():
    plain = agents.demonstrations("myopic", CELL, 2, 15)
    wrapped = agents.demonstrations("myopic", users_wrappers.Monitor(single_env(CELL, 15)), 2)
    assert np.array_equal(wrapped.rewards, plain.rewards - 1)


@pytest.mark.parametrize("given", [cloning(), cloning("maskable_ppo", clock=True)])
def test_a_clone_scores_nearly_as_its_expert(given, tmp_path):
    result = agents.train(CELL, tmp_path, given, QUICK)
    throughput = result["throughput"]
    assert throughput["learned"] == pytest.approx(throughput["myopic"], rel=0.06)
    assert throughput["learned"] > 1.5 * throughput["random"]
    assert result["training"]["steps"] == 0
    assert result["imitation"]["learned"]["samples"] == 4000


def test_every_table_says_that_an_agent_imitates(marc):
    flags = ["--env", "MaxLink-v0", "--episodes", 4, "--slots", 10, "--envs", 4]
    flags += ["--steps", 64, "--set", "n_steps=8", "--set", "batch_size=32"]
    imitate = ["--imitate", "lambda", "--expert-samples", 100]
    for command in (
        ["train", *flags, *imitate, "--out", "run"],
        ["evaluate", "run"],
        ["train", "--from", "run", "--out", "further"],
    ):
        status, printed, error = marc(*command)
        assert status == 0, error
        assert "imitates-lambda" in printed
        assert "samples" in printed
    assert json.loads(Path("run/result.json").read_text())["training"]["steps"] == 64
    assert "imitate" not in json.loads(Path("further/config.json").read_text())["training"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (cloning(imitate="lamda"), "lambda"),
        (cloning("scorer"), "plain network"),
        (cloning("dqn"), "an actor and a critic"),
        (cloning(imitate=None, steps=64), "expert_samples needs imitate"),
    ],
)
def test_what_cannot_be_cloned_is_refused_at_once(given, message, tmp_path):
    with pytest.raises(InputError, match=message):
        agents.train(CELL, tmp_path / "run", given, QUICK)
    assert not (tmp_path / "run").exists()
