"""A run that someone else made is opened without running its code."""

import base64
import io
import json
import pickle
import shutil
import zipfile
from pathlib import Path

import gymnasium as gym
import pytest
import torch
from stable_baselines3 import PPO

from agents import evaluate, load
from marc_env import InputError, Scenario

RUN = Path(__file__).parents[1] / "fixtures" / "v1" / "scorer"


class Trap:
    """Unpickling it makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def rewrite(run, entry, change):
    with zipfile.ZipFile(run / "model.zip") as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    entries[entry] = change(entries[entry])
    with zipfile.ZipFile(run / "model.zip", "w") as archive:
        for name, content in entries.items():
            archive.writestr(name, content)


@pytest.mark.usefixtures("rough")
def test_no_way_of_opening_a_run_unpickles_it(tmp_path, marc):
    run = shutil.copytree(RUN, tmp_path / "run")
    sprung = tmp_path / "sprung"
    trap = {":serialized:": base64.b64encode(pickle.dumps(Trap(sprung))).decode()}

    def set_traps(content):
        data = json.loads(content)
        pickled = {key: x | trap for key, x in data.items() if ":serialized:" in str(x)}
        return json.dumps(data | pickled | {"extra": trap})

    rewrite(run, "data", set_traps)
    agent = load(run)
    original = load(RUN)
    assert evaluate(agent, agent.scenario, 2, 20) == evaluate(original, agent.scenario, 2, 20)
    assert marc("evaluate", run)[0] == 0
    assert marc("evaluate", "--agent", run, "--episodes", 2, "--slots", 20)[0] == 0
    assert marc("render", run, "--slots", 1)[0] == 0
    assert not sprung.exists()
    # SB3's own loader does spring the traps.
    with pytest.raises(ValueError, match="not a Gymnasium space"):
        PPO.load(run / "model.zip")
    assert sprung.exists()


@pytest.mark.parametrize("entry", ["policy.pth", "policy.optimizer.pth"])
def test_weights_that_hold_code_are_refused(tmp_path, entry):
    run = shutil.copytree(RUN, tmp_path / "run")
    file = io.BytesIO()
    torch.save(Trap(tmp_path / "sprung"), file)
    rewrite(run, entry, lambda _: file.getvalue())
    with pytest.raises(InputError, match="holds more than weights"):
        load(run)
    assert not (tmp_path / "sprung").exists()


def test_a_runs_channel_is_not_imported_for_another_scenario(tmp_path):
    run = shutil.copytree(RUN, tmp_path / "run")
    rewrite(run, "data", lambda data: data.replace(b'"channel": null', b'"channel": "absent:make"'))
    assert load(run, Scenario()).scenario == Scenario()
    with pytest.raises(InputError, match="cannot import 'absent:make'"):
        load(run)


def test_loading_leaves_torchs_generator_as_it_was():
    state = torch.get_rng_state()
    load(RUN)
    assert torch.equal(state, torch.get_rng_state())


def test_the_rebuilt_model_is_the_one_that_sb3_loads(tmp_path):
    ours = load(RUN).model
    ours.save(tmp_path / "again.zip")
    for theirs in (PPO.load(RUN / "model.zip"), PPO.load(tmp_path / "again.zip")):
        assert str(ours.get_parameters()) == str(theirs.get_parameters())
        for name in ("n_steps", "gamma", "n_envs", "num_timesteps", "observation_space", "marc"):
            assert getattr(ours, name) == getattr(theirs, name)
        assert ours.lr_schedule(0.5) == theirs.lr_schedule(0.5)


def test_a_foreign_model_is_told_how_to_be_scored(tmp_path, marc):
    PPO("MlpPolicy", gym.make("marc/Paper-v0")).save(tmp_path / "best_model.zip")
    for command in (["evaluate"], ["evaluate", "--agent"], ["render"]):
        status, _, error = marc(*command, "best_model.zip")
        assert status == 2
        assert "agents.evaluate(PPO.load(" in error
        assert "damaged" not in error
