"""Pictures of an agent that reads a wrapper's observations."""

import re
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image
from small_runs import tiny

import agents
from agents.pictures.agent import episode_frames
from agents.scoring.wrappers.wrapper import Wrapper
from agents.support.seeds import stream
from marc_env import make_scenario

ID = "marc/SmallBuffer-v0"
FAIR = "fairness:ProportionalFair"
MANUAL = (Path(__file__).parents[2] / "docs/objectives.md").read_text("utf-8")


@pytest.fixture
def fairness(tmp_path, monkeypatch):
    """The manual's vector wrapper, as a module of the user's."""
    code = re.search(r"# fairness.py\n(.*?)```", MANUAL, re.DOTALL)[1]
    (tmp_path / "fairness.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("fairness", None)


class ByLastEntry:
    """Picks its action by the entry that the wrapper has appended."""

    def predict(self, obs):
        return (1000 * obs[:, -1]).astype(int) % 7


def frames_of_a_plain_loop(env, slots):
    obs, _ = env.reset(seed=stream("evaluation", 0))
    for _ in range(slots):
        obs, *_ = env.step(ByLastEntry().predict(obs))
        yield env.render()[0]


@pytest.mark.usefixtures("fairness")
@pytest.mark.parametrize("is_vector", [True, False])
def test_the_frames_are_those_of_a_plain_loop_through_the_wrapper(is_vector):
    made = {"render_mode": "rgb_array", "per_user": True, "max_episode_steps": 4}
    if is_vector:
        wrapper = Wrapper.of(FAIR)
        vector = gym.make_vec(ID, 1, "sync", **made)
        vector.scenario = make_scenario(ID)  # which the wrapper reads
        env = wrapper.factory(vector)
    else:
        wrapper = Wrapper.of(gym.wrappers.TimeAwareObservation)
        env = gym.make_vec(ID, 1, "sync", wrappers=[wrapper.factory], **made)
    frames = episode_frames(ByLastEntry(), make_scenario(ID), 4, 0, wrapper)
    assert np.array_equal(list(frames), list(frames_of_a_plain_loop(env, 4)))


@pytest.mark.usefixtures("fairness", "rough", "few_points")
def test_a_run_is_drawn_under_its_own_wrapper_where_it_can_be(marc, tmp_path):
    agents.train(ID, "run", tiny("maskable_ppo"), agents.Protocol(2, 5, wrapper=FAIR))
    assert "without --policy" in marc("render", "run", "--policy")[2]
    assert f"give --wrapper {FAIR}" in marc("render", "run", "--env", ID)[2]
    assert marc("render", "run", "--slots", 3)[0] == 0
    with Image.open(tmp_path / "marc.gif") as film:
        assert film.n_frames == 3
