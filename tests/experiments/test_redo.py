"""Replacing an agent's jobs in a benchmark, and vouching for edited code."""

import importlib
import itertools
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from small_runs import weights

import agents
from agents import OwnLearner, Protocol, TrainSettings
from agents.experiments import redo
from agents.experiments.jobs import Job
from marc_env import InputError

pytestmark = pytest.mark.usefixtures("rough", "few_points", "no_drawing")
CODE = """
import gymnasium as gym
import numpy as np

class Constant:
    def predict(self, obs):
        return np.zeros(len(obs), int)

def learn(run):
    return Constant()

def wrap(env):
    return gym.Wrapper(env)
"""
NETWORK = """
from stable_baselines3.common.torch_layers import FlattenExtractor

class Flat(FlattenExtractor):
    pass
"""


class Constant:
    def __init__(self, action):
        self.action = action

    def predict(self, obs):
        return np.full(len(obs), self.action)


def learn(run):
    return Constant(run.hyperparameters["action"])


def run(folder, action, seeds=(0, 1), **options):
    entrants = {"a": "myopic", "b": OwnLearner("b", learn, 8, {"action": action})}
    options = {"seeds": seeds, "protocol": Protocol(2, 10), **options}
    return agents.run_benchmark("Paper-v0", entrants, folder, **options)


def throughput(summary):
    return {row["agent"]: row["throughput"] for row in summary["rows"]}.get("b")


def expected(action):
    return pytest.approx(agents.evaluate(Constant(action), "Paper-v0", 2, 10).throughput)


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def stop_at_seed_1(patch, error):
    """Make seed 1 of any learner raise an exception, or fail as in a worker if `error` is None."""

    def jobs_until_then(self, jobs, out):
        for job in jobs:
            if job.seed == 1 and error:
                raise error
            yield job, "Error" if job.seed == 1 else job.run(out / job.folder)

    patch.setattr(agents.experiments.benchmark.LocalExecutor, "run", jobs_until_then)


def test_redo_replaces_all_jobs_of_one_agent_and_no_other(tmp_path, caplog):
    assert throughput(run(tmp_path, 0)) == expected(0) != throughput(run(tmp_path / "x", 1))
    shutil.rmtree(tmp_path / "x")
    others = files(tmp_path / "cells/Paper-v0/a")
    with pytest.raises(InputError, match=r"action was 0, is now 1.*--redo b") as refusal:
        run(tmp_path, 1)
    assert "--unchanged" not in str(refusal.value)
    with pytest.raises(InputError, match="action was 0"):
        run(tmp_path, 1, unchanged="b")

    assert throughput(run(tmp_path, 1, [0], redo="b")) == expected(1)
    assert "deleted too: seed-1" in caplog.text
    assert throughput(run(tmp_path, 1)) == expected(1)
    assert files(tmp_path / "cells/Paper-v0/a") == others
    assert not list(tmp_path.glob("redo*"))


@pytest.mark.parametrize("error", [None, KeyboardInterrupt])
def test_an_unfinished_redo_loses_nothing_and_carries_on(tmp_path, error):
    run(tmp_path, 0)
    old = files(tmp_path / "cells")
    with pytest.MonkeyPatch.context() as patch:
        stop_at_seed_1(patch, error)
        if error:
            with pytest.raises(error):
                run(tmp_path, 1, redo="b")
        else:
            summary = run(tmp_path, 1, redo="b")
            assert throughput(summary) is None
            assert any("earlier jobs are kept" in note for note in summary["notes"])
    assert files(tmp_path / "cells") == old
    assert throughput(run(tmp_path, 0)) == expected(0)

    first_seed = (tmp_path / "redo/Paper-v0/b/seed-0/result.json").read_bytes()
    assert throughput(run(tmp_path, 1, redo="b")) == expected(1)
    assert (tmp_path / "cells/Paper-v0/b/seed-0/result.json").read_bytes() == first_seed


def test_an_unfinished_redo_of_other_settings_is_not_reused(tmp_path):
    run(tmp_path, 0)
    with pytest.MonkeyPatch.context() as patch:
        stop_at_seed_1(patch, None)
        run(tmp_path, 1, redo="b")
    assert throughput(run(tmp_path, 2, redo="b")) == expected(2)


@pytest.mark.parametrize(("step", "call"), [("move_entry", 0), ("shutil.rmtree", 0), ("_move", 1)])
def test_the_next_start_finishes_an_interrupted_exchange(tmp_path, step, call, monkeypatch):
    run(tmp_path, 0, [0])
    calls = itertools.count()
    move = redo._move

    def interrupted(*arguments):
        if next(calls) == call:
            raise KeyboardInterrupt
        move(*arguments)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(f"agents.experiments.redo.{step}", interrupted)
        run(tmp_path, 1, [0], redo="b")
    monkeypatch.setattr(Job, "run", lambda *_: pytest.fail("a job ran again"))
    assert throughput(run(tmp_path, 1, [0])) == expected(1)


def test_a_sweep_redoes_a_learner_at_every_value(tmp_path):
    def sweep(steps, **options):
        learner = OwnLearner("b", learn, steps)
        options |= {"seeds": [0], "protocol": Protocol(2, 10)}
        return agents.run_sweep("Paper-v0", "action", [0, 1], learner, tmp_path, **options)

    sweep(8)
    rows = sweep(16, redo=["b"])["rows"]
    assert [row["settings"]["steps"] for row in rows[:2]] == [16, 16]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--redo pop --out b", "unknown agent to redo 'pop'"),
        ("--unchanged pop --out b", "to declare unchanged 'pop'"),
        ("--redo ppo --unchanged ppo --out b", "choose one"),
        ("--agent myopic --redo myopic --out b", "is a baseline"),
        ("--redo ppo", "need --out"),
    ],
)
def test_a_wrong_name_is_refused_before_any_work(marc, tmp_path, flags, message):
    status, _, error = marc("benchmark", "--agent", "ppo", *flags.split())
    assert status == 2
    assert message in error
    assert not list(tmp_path.iterdir())


@pytest.fixture
def write_module(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)

    def write(text):
        (tmp_path / "edited.py").write_text(text)
        sys.modules.pop("edited", None)
        importlib.invalidate_caches()

    yield write
    sys.modules.pop("edited", None)


def test_vouching_reuses_the_jobs_and_every_later_table_says_so(marc, write_module):
    command = "benchmark --learner mine=edited:learn --wrapper edited:wrap --steps 8 --seeds 1"
    words = [*command.split(), "--episodes", 2, "--slots", 10, "--out", "b"]
    write_module(CODE)
    assert marc(*words)[0] == 0
    old = files(Path("b/cells"))
    write_module(CODE + "def another(): pass")

    assert "--unchanged edited:wrap" in marc(*words)[2]
    words += ["--unchanged", "edited:wrap"]
    status, _, error = marc(*words)
    assert status == 2
    assert "--unchanged mine" in error
    assert "--redo mine" in error
    assert marc(*words, "--unchanged", "mine")[0] == 0
    status, printed, _ = marc(*words[:-2])
    assert status == 0
    assert files(Path("b/cells")) == old
    for text in (printed, *(Path(f"b/results.{kind}").read_text() for kind in ("md", "csv"))):
        assert "mine: The agent's code has changed" in text
        assert "The wrapper's code has changed" in text

    assert "agent's code" not in marc(*words[:-2], "--redo", "mine")[1]
    write_module(CODE + "def a_third(): pass")
    assert marc(*words[:-2])[0] == 2


def test_an_unfinished_run_resumes_after_its_network_is_vouched_for(tmp_path, write_module):
    sizes = {"n_steps": 8, "batch_size": 32, "features_extractor_class": "edited:Flat"}
    learner = {"own": TrainSettings("ppo", 64, envs=4, hyperparameters=sizes)}

    def benchmark(**options):
        options |= {"seeds": [0], "protocol": Protocol(2, 10)}
        return agents.run_benchmark("Paper-v0", learner, tmp_path / "b", **options)

    write_module(NETWORK)
    benchmark()
    job = tmp_path / "b/cells/Paper-v0/own/seed-0"
    before = weights(job)
    for name in ("cell.json", "result.json", "model.zip"):
        (job / name).unlink()
    write_module(NETWORK + "def another(): pass")
    with pytest.raises(InputError, match="--unchanged own"):
        benchmark()
    benchmark(unchanged=["own"])
    assert weights(job).equal(before)
