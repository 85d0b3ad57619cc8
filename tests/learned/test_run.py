"""A user's `learn(run)`: its folder, its stored model, its wrapper, its curve and its speed."""

import contextlib
import csv
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import reference
import users_networks as own
from small_runs import curves
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback, EveryNTimesteps
from stable_baselines3.common.logger import configure

import agents
from agents import Protocol, TrainSettings
from marc_env import InputError, MarcVectorEnv, Scenario, make_scenario

CELL = make_scenario("StrongRelay-v0", k_relay=1, k_base=1, rates=[1], buffer_size=2)
QUICK = Protocol(6, 15)
FLAGS = ["--env", "MaxLink-v0", "--buffer-size", 2, "--episodes", 6, "--slots", 15]
pytestmark = pytest.mark.usefixtures("few_points")


def train(learn, folder, wrapper=None, steps=256, cell=CELL, **hyperparameters):
    given = TrainSettings(learner=learn, steps=steps, hyperparameters=hyperparameters)
    return agents.train(cell, folder, given, Protocol(6, 15, wrapper=wrapper))


def stacked(env):
    return gym.wrappers.FrameStackObservation(gym.wrappers.NormalizeObservation(env), 2)


@pytest.mark.parametrize(
    ("learn", "wrapper"),
    [
        (own.plain, None),
        (own.normalised_with_a_clock, None),
        (own.masked_with_an_extractor, "users_wrappers:Battery"),
        (own.recurrent, None),
        (own.on_ordinary_environments, "users_wrappers:Energy"),
        (own.multi_input, "users_wrappers:AsDict"),
        (own.plain, f"{__name__}:stacked"),
    ],
)
def test_a_returned_sb3_model_is_stored_and_opens_to_the_same_score(learn, wrapper, tmp_path):
    result = train(learn, tmp_path, wrapper)
    assert "notes" not in result["training"]
    agent = agents.load(tmp_path)
    again = agents.evaluate(agent, CELL, 6, 15, wrapper=wrapper)
    assert again.episode_throughput == result["episode_throughput"]["learned"]
    assert [point["steps"] for point in result["training"]["curve"]][::3] == [0, 256]


def test_the_commands_take_a_learner_and_open_its_run(marc):
    command = ["train", "--learner", "users_networks:plain", "--steps", 64, *FLAGS, "--out", "run"]
    assert marc(*command, "--set", "gamma=0.5")[0] == 0
    assert agents.load("run").model.gamma == 0.5
    assert marc("evaluate", "run")[0] == 0
    assert marc("render", "run", "--slots", 2)[0] == 0
    assert "give --algo or --learner" in marc(*command, "--algo", "ppo")[2]
    assert "envs is for the built-in learners" in marc(*command, "--envs", 3)[2]


def test_a_learner_gets_the_curves_of_a_built_in_one(tmp_path):
    train(own.plain, tmp_path / "own")
    built_in = TrainSettings("ppo", 256, envs=4, hyperparameters=own.SIZES)
    agents.train(CELL, tmp_path / "ours", built_in, QUICK)
    ours, theirs = curves(tmp_path / "ours"), curves(tmp_path / "own")
    assert {tag for tag in ours if not tag.startswith("score/")} <= theirs.keys()
    for tag in ("benchmark/share_of_bound", "rollout/throughput", "train/loss"):
        assert [step for step, _ in ours[tag]] == [step for step, _ in theirs[tag]]


@pytest.mark.parametrize("learn", [own.with_a_local_class, own.with_a_changed_predict])
def test_a_model_that_cannot_be_rebuilt_is_left_to_sb3_with_a_note(learn, tmp_path):
    result = train(learn, tmp_path)
    assert any("opens only with PPO.load" in note for note in result["notes"])
    assert PPO.load(tmp_path / "model.zip").num_timesteps == 256
    with pytest.raises(InputError, match="load it with its own class"):
        agents.load(tmp_path)


def test_another_agent_saves_itself(tmp_path):
    result = agents.train(CELL, tmp_path, own.saves_itself, QUICK)
    assert result["throughput"]["learned"] == result["throughput"]["myopic"]
    assert (tmp_path / "table.txt").read_text() == "mine"
    with pytest.raises(InputError, match="returned no SB3 model"):
        agents.load(tmp_path)


def test_a_learner_s_error_names_its_line_and_the_run_can_start_again(marc, monkeypatch):
    command = ["train", "--learner", "users_networks:fails", "--steps", 64, *FLAGS, "--out", "run"]
    status, _, error = marc(*command)
    assert status == 2
    assert "users_networks.py, line" in error
    assert "ZeroDivisionError" in Path("run/failure.txt").read_text()
    monkeypatch.setattr(own, "fails", own.saves_itself)
    assert marc(*command, "--resume")[0] == 0


def test_a_schedule_ends_at_the_last_step(tmp_path):
    def learn(run):
        env = agents.MarcVecEnv(run.make_env(4))
        model = PPO("MlpPolicy", env, learning_rate=lambda left: 1e-3 * left, **own.SIZES)
        return model.learn(run.steps, callback=run.callback())

    train(learn, tmp_path)
    steps, rates = zip(*curves(tmp_path)["train/learning_rate"], strict=True)
    assert rates == pytest.approx([1e-3 * (1 - step / 256) for step in steps])
    assert steps[-1] == 256


class PaysForTheLastAction(gym.Wrapper):
    def step(self, action):
        obs, _, *rest = self.env.step(action)
        return obs, float(action == self.action_space.n - 1), *rest


def test_a_learner_learns_a_wrapper_s_reward(tmp_path):
    wrapper = f"{__name__}:PaysForTheLastAction"
    result = train(own.plain, tmp_path, wrapper, 640, learning_rate=0.02, gamma=0.0)
    assert result["reward"]["learned"] == 1 > result["reward"]["optimal"]


def test_a_wrapped_vector_resets_in_the_step_after_its_last(tmp_path):
    def learn(run):
        env = run.make_env(2)
        env.reset()
        for _ in range(2 * (run.slots + 1)):
            _, reward, _, truncated, _ = env.step(np.zeros(2, int))
            steps.append((reward[0] == 0, truncated[0]))
        return agents.MyopicPolicy(run.scenario)

    steps = []
    train(learn, tmp_path, "users_wrappers:Energy")
    assert steps == 2 * [*[(False, False)] * 14, (False, True), (True, False)]


def test_a_four_argument_learner_is_not_wrapped_and_the_result_says_so(tmp_path):
    def learn(scenario, seed, steps, report):
        return agents.MyopicPolicy(scenario)

    result = train(learn, tmp_path / "a", "users_wrappers:Energy")
    assert any("did not get the wrapper" in note for note in result["notes"])
    with pytest.raises(InputError, match="gamma cannot reach it"):
        train(learn, tmp_path / "b", gamma=0.9)


def test_a_hyperparameter_that_a_learner_never_reads_gets_a_note(tmp_path):
    result = train(own.saves_itself, tmp_path, gamma=0.9)
    assert any("setting gamma did nothing" in note for note in result["notes"])


def test_shaping_is_said_to_be_off_under_a_reward_of_ones_own(tmp_path, caplog):
    given = TrainSettings("ppo", 64, envs=4, hyperparameters=own.SIZES)
    protocol = Protocol(6, 15, wrapper="users_wrappers:Energy")
    agents.train(CELL, tmp_path / "asked", given.changed(shaping=False), protocol)
    assert not caplog.messages
    agents.train(CELL, tmp_path / "default", given, protocol)
    assert "Reward shaping is off" in caplog.text


GOOD, POOR = agents.OptimalPolicy(CELL, 15), agents.DirectPolicy(CELL)


def reporting(reports, returned):
    def learn(run):
        for step, agent in reports:
            run.report(agent, step)
        return returned

    return learn


@pytest.mark.parametrize("reports", [[], [(0, POOR)], [(256, GOOD)], [(0, POOR), (256, GOOD)]])
def test_a_learner_that_reports_nothing_while_it_trains_has_no_speed(reports, tmp_path):
    result = train(reporting(reports, GOOD), tmp_path)
    assert "steps_to" not in result["training"]
    assert any("speed is unknown" in note for note in result["notes"])


@pytest.mark.parametrize("last", [100, 256])
def test_the_speed_is_that_of_the_returned_agent(last, tmp_path):
    reports = [(0, POOR), (50, GOOD), (last, GOOD)]
    kept = train(reporting(reports, GOOD), tmp_path / "kept")["training"]
    lost = train(reporting(reports, POOR), tmp_path / "lost")["training"]
    assert kept["steps_to"] == {"95": 50, "99": 50}
    assert lost["steps_to"] == {"95": None, "99": None}


def test_an_agent_that_is_good_at_step_0_gets_a_note(tmp_path):
    result = train(reporting([(0, GOOD), (9, GOOD), (256, GOOD)], GOOD), tmp_path)
    assert any("No work before that is counted" in note for note in result["notes"])


@pytest.mark.usefixtures("rough")
def test_all_learners_take_their_curves_on_the_rows_that_they_train_on(tmp_path):
    snr = reference.fading(make_scenario(), 100)
    snr[70:] = 0
    built_in = TrainSettings("ppo", 64, envs=4, hyperparameters=own.SIZES)
    for name, learner in {
        "ours": built_in,
        "own": TrainSettings(learner=own.plain, steps=64),
    }.items():
        result = agents.train(Scenario(trace=snr), tmp_path / name, learner, QUICK)
        assert result["throughput"]["learned"] == 0
        assert all(0 < point["share_of_bound"] < 1 for point in result["training"]["curve"])


@pytest.fixture
def model_with_logs():
    def make(folder):
        env = agents.MarcVecEnv(MarcVectorEnv(4, CELL, 15))
        model = PPO("MlpPolicy", env, seed=0, **own.SIZES)
        model.set_logger(configure(str(folder), ["csv", "tensorboard"]))
        closing.callback(model.logger.close)
        return model

    with contextlib.ExitStack() as closing:
        yield make


def test_the_callback_counts_the_steps_of_all_calls_of_learn(tmp_path, model_with_logs):
    callback = agents.ScoreCallback(CELL, 64, QUICK)
    model = model_with_logs(tmp_path)
    for _ in range(3):
        model.learn(64, callback)
    assert [point["steps"] for point in callback.curve] == [0, 64, 128, 192]
    model_with_logs(tmp_path).learn(64, callback)
    assert [point["steps"] for point in callback.curve] == [0, 64]


def test_the_callback_leaves_sb3_s_logs_as_they_are(tmp_path, model_with_logs):
    model_with_logs(tmp_path / "with").learn(128, agents.ScoreCallback(CELL, 32, QUICK))
    model_with_logs(tmp_path / "without").learn(128)
    assert curves(tmp_path / "with")["train/loss"] == curves(tmp_path / "without")["train/loss"]
    with (tmp_path / "with/progress.csv").open() as file:
        assert all(row["time/total_timesteps"] for row in csv.DictReader(file))


@pytest.mark.parametrize("outer", ["every", "after_eval"])
def test_the_callback_works_inside_another(outer, tmp_path, model_with_logs):
    inner = agents.ScoreCallback(CELL, protocol=QUICK)
    callback = EveryNTimesteps(64, inner)
    if outer == "after_eval":
        env = agents.MarcVecEnv(MarcVectorEnv(1, CELL, 15))
        callback = EvalCallback(env, callback_after_eval=inner, eval_freq=16, verbose=0, warn=False)
    model_with_logs(tmp_path).learn(128, callback)
    assert [point["steps"] for point in inner.curve] == [0, 64, 128]


def test_on_point_can_end_the_training(tmp_path, model_with_logs):
    def prune(point):
        if point["steps"] >= 64:
            raise StopIteration(json.dumps(point))

    model = model_with_logs(tmp_path)
    with pytest.raises(StopIteration, match="eval/throughput"):
        model.learn(1000, agents.ScoreCallback(CELL, 64, QUICK, on_point=prune))
    assert model.num_timesteps == 64
