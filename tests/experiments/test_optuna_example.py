"""The manual's search for hyperparameters, with a smaller budget."""

import functools
import importlib
import json
import sys
from pathlib import Path

import pytest
from stable_baselines3 import PPO

import agents
from agents.scoring.rollout import loop

pytest.importorskip("optuna", reason="the example of tuning needs Optuna, of the dev extra")
pytestmark = pytest.mark.usefixtures("rough", "few_points", "no_drawing")


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "docs/examples")
    module = importlib.import_module("tune_with_optuna")
    for name, value in {"ENVS": 16, "STEPS": 1024, "TRIALS": 2, "POINTS": 2}.items():
        monkeypatch.setattr(module, name, value)
    quick = functools.partial(agents.ScoreCallback, protocol=agents.Protocol(4, 20))
    monkeypatch.setattr(agents, "ScoreCallback", quick)
    yield module
    del sys.modules["tune_with_optuna"]


def prune_the_second(pruner, study, trial):
    return trial.number == 1 and trial.last_step > 0


def test_trials_are_pruned_on_validation_channels_and_the_winner_is_measured(example, marc):
    purposes = []
    make_player = loop.Player

    def player(agent, *rest, **keywords):
        if isinstance(agent, PPO):
            purposes.append(sys._getframe(1).f_locals["setting"].purpose)
        return make_player(agent, *rest, **keywords)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loop, "Player", player)
        patch.setattr("optuna.pruners.MedianPruner.prune", prune_the_second)
        study = example.tune()
    steps = {(trial.state.name, trial.last_step) for trial in study.trials}
    assert steps == {("COMPLETE", 1024), ("PRUNED", 512)}
    assert purposes == ["validation"] * sum(len(each.intermediate_values) for each in study.trials)

    _, *words = example.final_command(study).split()
    status, _, error = marc(*words, "--seeds", 1, "--episodes", 4, "--slots", 20, "--out", "b")
    assert status == 0, error
    trained = json.loads(Path("b/results.json").read_text())["rows"][0]["settings"]
    assert trained["hyperparameters"] == pytest.approx(study.best_params, rel=0.005)
