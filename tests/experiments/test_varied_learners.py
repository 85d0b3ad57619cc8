"""Sweeps of a learner's hyperparameter."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import agents
from agents import Protocol, TrainSettings
from agents.cli.sweep import _parse
from agents.experiments.agent_arguments import as_entrants
from agents.experiments.varied_learners import is_hyperparameter, warn_if_ambiguous

pytestmark = pytest.mark.usefixtures("rough", "few_points", "no_drawing")
SCORING = ["--env", "MaxLink-v0", "--episodes", 4, "--slots", 10, "--seeds", 1]


class Constant:
    def __init__(self, action):
        self.action = action

    def predict(self, obs):
        return np.full(len(obs), self.action)


def learn(run):
    return Constant(run.hyperparameters.get("action", 0))


def sweep(key, values, entrants, out):
    return agents.run_sweep(
        "Paper-v0", key, values, entrants, out, seeds=[0], protocol=Protocol(4, 10)
    )


def test_each_value_reaches_a_users_learner_and_the_others_play_once(tmp_path):
    summary = sweep("action", [0, 1], {"mine": learn, "again": "myopic"}, tmp_path)
    table = pd.read_csv(tmp_path / "throughput-vs-action.csv").set_index(["agent", "action"])
    expected = [agents.evaluate(Constant(each), "Paper-v0", 4, 10).throughput for each in (0, 1)]
    assert expected[0] != expected[1]
    assert table.throughput["mine"].tolist() == pytest.approx(expected)
    assert table.throughput["again"].tolist() == [table.throughput["myopic", 0]] * 2
    assert len(list(tmp_path.glob("cells/**/cell.json"))) == 4  # baselines, `again`, two values
    assert not [note for note in summary["notes"] if "no effect" in note]


def test_a_key_that_changes_nothing_gets_a_note(tmp_path):
    summary = sweep("actoin", [0, 1], {"mine": learn}, tmp_path)
    assert "actoin may have no effect" in summary["notes"][-1]


def test_a_name_picks_the_replay_buffer_and_not_the_relays(marc):
    flags = "--agent dqn --steps 64 --envs 4 --vary dqn.buffer-size=100,1k --out s"
    status, printed, error = marc("sweep", *SCORING, *flags.split())
    assert status == 0, error
    assert "dqn (buffer_size=1000)" in printed
    runs = [agents.load(file.parent) for file in Path("s").rglob("model.zip")]
    assert sorted(run.model.buffer_size for run in runs) == [100, 1000]
    assert len({run.scenario.buffer_size for run in runs}) == 1
    table = pd.read_csv("s/throughput-vs-dqn-buffer_size.csv")
    assert table[table.agent == "dqn"]["dqn.buffer_size"].tolist() == [100, 1000]


@pytest.mark.parametrize(
    ("learner", "warns"), [("dqn", True), (learn, True), (TrainSettings("ppo"), False)]
)
def test_a_key_with_two_meanings_is_the_scenarios_and_says_so(learner, warns, caplog):
    entrants = as_entrants({"a": learner})
    assert not is_hyperparameter("buffer_size", entrants)
    warn_if_ambiguous("buffer_size", entrants)
    assert ("vary a.buffer_size" in caplog.text) == warns


def test_steps_may_be_written_as_counts():
    assert _parse(["My-ppo.steps=50k:150k:50k"]) == ("My-ppo.steps", [50_000, 100_000, 150_000])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--agent ppo --vary lerning_rate=1,2", "Did you mean 'learning_rate'"),
        ("--agent ppo --vary gamma=0.5,2", "gamma=2"),
        ("--agent ppo --vary pop.gamma=0.5", "unknown agent 'pop'"),
        ("--agent ppo --vary gamma=0.5 --set ppo.gamma=0.9", "both a value and --vary"),
        ("--agent ppo --vary steps=10k --steps 5k", "both a value and --vary"),
        ("--agent ppo --vary ppo.../x=1", "unknown agent"),
        ("--agent myopic --vary myopic.gamma=0.5", "not trained here"),
        ("--agent myopic --vary gamma=0.5", "unknown key to vary"),
        (f"--learner {__name__}:learn --vary relays=1,2", "unknown key to vary"),
        (f"--learner {__name__}:learn --vary a/b=1,2", "not the name of a hyperparameter"),
        (f"--learner {__name__}:learn --vary low=1,2", "vary it as NAME.low"),
        (f"--learner {__name__}:learn --vary envs=1,2", "no learner takes it"),
    ],
)
def test_a_bad_sweep_of_a_learner_is_refused_before_any_work(marc, tmp_path, flags, message):
    status, _, error = marc("sweep", *SCORING, *flags.split())
    assert status == 2
    assert message in error
    assert not list(tmp_path.iterdir())
