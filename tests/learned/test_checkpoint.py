"""What a checkpoint gives back."""

import pytest
from fixtures.record import WRAPPERS
from small_runs import tiny, weights

import agents
from agents import Protocol
from marc_env import make_scenario

pytestmark = pytest.mark.usefixtures("few_points")


def interrupt(stage, done, total):
    if stage == "Training" and done >= 2048:
        raise KeyboardInterrupt


def test_a_wrapper_gets_back_the_other_scenario_that_it_held(tmp_path, monkeypatch):
    (tmp_path / "holding.py").write_text(WRAPPERS)
    monkeypatch.syspath_prepend(tmp_path)
    cell = make_scenario("PacketDeadline-v0")
    protocol = Protocol(2, 10, wrapper="holding:Relaxed")
    agents.train(cell, tmp_path / "whole", tiny("ppo"), protocol)
    monkeypatch.setattr("agents.learned.monitor.CHECKPOINT_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt):
        agents.train(cell, tmp_path / "broken", tiny("ppo"), protocol, report=interrupt)
    agents.resume(tmp_path / "broken")
    assert weights(tmp_path / "broken").equal(weights(tmp_path / "whole"))
