"""Giving one agent of a benchmark its own settings."""

import json
from pathlib import Path

import pandas as pd
import pytest

from agents.cli.jobs import JobFlags
from marc_env import InputError

TINY = "--env MaxLink-v0 --episodes 2 --slots 10 --steps 64 --envs 4 --set n_steps=8"
TINY += " --set batch_size=32"
RUN = f"mine={__name__}:learn"
FOUR = f"old={__name__}:learn_from_four"


def learn(run):
    """It is only configured."""


def learn_from_four(scenario, seed, steps, report):
    """It is only configured."""


def settings_of(agents, *overrides, **flags):
    entrants, _ = JobFlags(overrides=list(overrides), **flags).entrants(agents)
    return {entrant.name: entrant.settings.resolved() for entrant in entrants if entrant.trains}


def test_an_agents_own_value_overrides_that_for_all():
    own = ["a.gamma=0.9", "a.steps=50k", "a.envs=8", "a.clock=true", "a.shaping=false"]
    found = settings_of(["a=ppo", "b=ppo", "myopic"], *own, "gamma=0.5", steps=[30_000])
    keys = ("steps", "envs", "clock", "shaping")
    assert [found["a"][key] for key in keys] == [50_000, 8, True, False]
    assert [found["b"][key] for key in keys] == [30_000, 256, False, True]
    assert [found[name]["hyperparameters"]["gamma"] for name in "ab"] == [0.9, 0.5]


@pytest.mark.parametrize("name", ["v1.2", "my-ppo", "γ=0.9", "a.b"])
def test_a_name_may_hold_any_character(name):
    found = settings_of(["a=ppo", f"{name}=ppo"], f"{name}.gae-lambda=0.25")
    assert found[name]["hyperparameters"]["gae_lambda"] == 0.25
    assert found["a"]["hyperparameters"]["gae_lambda"] == 0.5


def test_a_users_learner_gets_the_values_that_it_can_take():
    found = settings_of(["ppo"], "gamma=0.5", "mine.depth=3", "old.steps=7", learner=[RUN, FOUR])
    assert found["mine"]["hyperparameters"] == {"gamma": 0.5, "depth": 3}
    assert (found["old"]["hyperparameters"], found["old"]["steps"]) == ({}, 7)


def test_one_learner_can_be_exempt_from_imitation():
    flags = {"imitate": ["lambda"], "expert_samples": [99]}
    found = settings_of(["ppo", "plain=ppo"], "plain.imitate=none", **flags)
    assert found["ppo-imitates-lambda"]["expert_samples"] == 99
    assert "imitate" not in found["plain"]


@pytest.mark.parametrize(
    ("agents", "overrides", "flags", "message"),
    [
        (["a=ppo", "b=ppo"], "gamma=0.9 gamma=0.99", {}, "--set a.gamma=0.9 --set b.gamma=0.99"),
        (["a=ppo"], "a.gamma=0.9 a.gamma=0.99", {}, "a.gamma is set twice"),
        (["a=ppo"], "steps=5", {"steps": [6]}, "steps is set twice"),
        (["first=ppo"], "frist.gamma=0.9", {}, "unknown agent 'frist'. Did you mean 'first'"),
        (["myopic"], "myopic.gamma=0.9", {}, "myopic is not trained here"),
        (["a=ppo"], "a.clock=2", {}, "use true or false"),
        (["a=ppo"], "a.gamma", {}, "NAME=VALUE"),
        (["a=ppo"], "a.steps=0", {}, "steps=0"),
        (["a=ppo"], "", {"expert_samples": [9]}, "needs --imitate"),
        (["myopic"], "", {"imitate": ["lambda"]}, "no learner takes imitate"),
        ([], "mine.imitate=lambda", {"learner": [RUN]}, "imitate is for the built-in learners"),
        ([], "gamma=0.5", {"learner": [FOUR]}, "no learner takes gamma"),
        ([], "old.gamma=0.5", {"learner": [FOUR]}, "write it as learn"),
    ],
)
def test_a_value_that_would_be_lost_is_refused(agents, overrides, flags, message):
    with pytest.raises(InputError, match=message):
        settings_of(agents, *overrides.split(), **flags)


def test_a_flag_that_is_given_for_each_agent_gets_a_warning(caplog):
    settings_of(["a=ppo", "b=ppo"], steps=[20_000, 30_000])
    assert "--set a.steps=20000 --set b.steps=30000" in caplog.text


@pytest.mark.usefixtures("rough", "few_points", "no_drawing")
def test_a_comparison_with_cloning_grows_by_other_networks(marc, monkeypatch):
    monkeypatch.setattr("agents.learned.imitation._UPDATES", 3)
    command = f"benchmark {TINY} --seeds 1 --out b --agent ppo --agent clone=ppo --agent both=ppo"
    command += " --set clone.imitate=lambda --set clone.steps=0 --set both.imitate=myopic"
    command += " --expert-samples 100"
    status, printed, error = marc(*command.split())
    assert status == 0, error
    assert "clone (imitates-lambda)" in printed
    first = {path: path.stat().st_mtime_ns for path in Path("b/cells").rglob("*.*")}

    command += " --agent own=ppo --set own.features_extractor_class=users_networks:Noisy"
    status, _, error = marc(*command.split(), "--agent", "sb3_contrib:TRPO")
    assert status == 0, error
    assert all(path.stat().st_mtime_ns == time for path, time in first.items())
    table = pd.read_csv("b/results.csv", index_col="agent")
    names = ["ppo", "clone (imitates-lambda)", "both (imitates-myopic)", "own", "sb3_contrib:TRPO"]
    assert table.seeds[names].tolist() == [1] * 5
    assert table.expert_samples.dropna().to_dict() == dict.fromkeys(names[1:3], 100)
    assert table.cloning_seconds.dropna().gt(0).tolist() == [True, True]
    rows = json.loads(Path("b/results.json").read_text())["rows"]
    assert [row["curves"][0][-1]["steps"] for row in rows[:3]] == [64, 0, 64]
