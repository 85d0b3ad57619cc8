"""Several run folders under one name count as its seeds."""

import shutil

import numpy as np
import pytest
from scipy import stats

import agents
from agents import Protocol, TrainSettings
from marc_env import InputError

pytestmark = pytest.mark.usefixtures("rough", "few_points", "no_drawing")
QUICK = Protocol(8, 10)


def settings(seed, **hyperparameters):
    sizes = {"n_steps": 8, "batch_size": 32} | hyperparameters
    return TrainSettings("ppo", 64, seed, envs=4, hyperparameters=sizes)


@pytest.fixture
def trained(tmp_path):
    """A benchmark's row of three seeds, and their run folders."""
    out = tmp_path / "trained"
    summary = agents.run_benchmark("Paper-v0", settings(0), out, seeds=[0, 1, 2], protocol=QUICK)
    return summary["rows"][0], sorted(out.glob("cells/*/*/seed-*"))


def test_stored_seeds_score_as_the_benchmark_that_trained_them(trained, tmp_path, marc):
    row, runs = trained
    for some in (runs[0], runs[:2], runs):  # the experiment grows
        summary = agents.run_benchmark("Paper-v0", {"mine": some}, tmp_path / "b", protocol=QUICK)
    card = agents.score({"mine": runs}, "Paper-v0", 8, 10)
    for key in ("seeds", "throughput", "share_of_bound_interval", "regret_interval"):
        assert summary["rows"][0][key] == pytest.approx(row[key])
        assert card[key]["mine"] == pytest.approx(row[key])

    each = [agents.evaluate(run, "Paper-v0", 8, 10).throughput for run in runs]
    assert np.mean(card["episode_throughput"]["mine"]) == pytest.approx(np.mean(each))
    low, high = summary["rows"][0]["throughput_interval"]
    assert (high - low) / 2 > stats.t.ppf(0.975, 2) * stats.sem(each) > 0

    flags = [f"--agent=mine={run}" for run in runs]
    status, printed, error = marc("evaluate", *flags, "--episodes", 8, "--slots", 10)
    assert status == 0, error
    assert f"{row['throughput']:.4f}" in printed


def test_runs_that_are_not_seeds_of_one_training_are_refused(trained, tmp_path):
    _, (first, second, _) = trained
    agents.train("Paper-v0", tmp_path / "gamma", settings(1, gamma=0.5), QUICK)
    agents.train("Paper-v0", tmp_path / "longer", settings(1), Protocol(8, 20))
    unfinished = shutil.copytree(second, tmp_path / "unfinished")
    (unfinished / "result.json").unlink()
    refusals = {
        first: "is given twice",
        shutil.copytree(first, tmp_path / "copy"): "both have seed 0",
        tmp_path / "gamma": "gamma was 0.995, is now 0.5",
        tmp_path / "longer": "slots was 10, is now 20",
        unfinished: "not the model of a finished run",
        "myopic": "two agents are named 'mine'",
    }
    for other, message in refusals.items():
        with pytest.raises(InputError, match=message):
            agents.score({"mine": [first, other]}, "Paper-v0", 8, 10)
    with pytest.raises(InputError, match="is empty"):
        agents.score({"mine": tmp_path.glob("nothing*")}, "Paper-v0")
