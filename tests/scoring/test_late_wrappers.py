"""Wrappers that change the reward only late or on good play, which no preview shows."""

import functools

import pytest
import users_wrappers as own
from scoring_reference import loop, scored_channels, single_env

import agents
from agents.analytic.catalogue import make_analytic
from marc_env import InputError, make_scenario

CELL = make_scenario("SmallBuffer-v0")
SLOTS, EPISODES = 200, 30

lagrangian = functools.partial(own.Lagrangian, limit=0.5)
late = functools.partial(own.LateInACounter, steps=5000, fee=0.0)
on_good_play = functools.partial(own.OnGoodPlay, bits=300, fee=0.0)
pytestmark = pytest.mark.usefixtures("rough")


def very_late(env):
    """Charges after more steps than a score of `PACKETS` has."""
    return own.LateInACounter(env, steps=50)


def in_the_third_episode(env):
    return own.LateInACounter(env, steps=12)


@pytest.mark.parametrize("wrap", [lagrangian, late, on_good_play])
def test_the_optimal_policy_earns_what_it_does_in_the_loop(wrap):
    class Optimal:
        policy, _ = make_analytic("optimal", CELL, SLOTS)
        slot, state = 0, None

        def predict(self, obs, action_masks):
            if self.slot % SLOTS == 0:
                self.state = None
            self.slot += 1
            actions, self.state = self.policy.predict(obs, self.state)
            return actions

    expected = loop(
        Optimal(), wrap(single_env(CELL, SLOTS)), scored_channels(CELL, EPISODES, SLOTS)
    )
    played = agents.evaluate("optimal", CELL, EPISODES, SLOTS, wrapper=wrap)
    assert played.rewards == pytest.approx(expected.rewards)
    assert played.reward < played.throughput - 0.01


PACKETS = make_scenario("StrongRelay-v0", k_relay=1, k_base=1, rates=[1], buffer_size=2)


def under(name):
    return agents.Protocol(4, 6, wrapper=f"{__name__}:{name}")


def small(algo):
    sizes = {"n_steps": 64, "batch_size": 64} | ({"copies": 1} if algo == "scorer" else {})
    return agents.TrainSettings(algo, 256, envs=2, hyperparameters=sizes)


def test_no_regret_is_given_under_a_late_reward():
    card = agents.score("myopic", PACKETS, 4, 6, wrapper=in_the_third_episode)
    assert card["own_reward"]
    assert "regret" not in card
    with pytest.raises(InputError, match="a reward of your own"):
        agents.evaluate("myopic", PACKETS, 4, 6, wrapper=in_the_third_episode, regret=True)


def test_the_scorer_is_refused_before_its_folder_is_made(tmp_path):
    with pytest.raises(InputError, match="changes the reward"):
        agents.train(PACKETS, tmp_path / "run", small("scorer"), under("in_the_third_episode"))
    assert not (tmp_path / "run").exists()


def test_the_scorer_s_result_says_that_it_trained_without_the_wrapper(tmp_path, few_points):
    result = agents.train(PACKETS, tmp_path / "run", small("scorer"), under("very_late"))
    assert "learned: It trained without the wrapper, on the delivered bits." in result["notes"]


def test_a_result_says_when_only_training_had_a_changed_reward(tmp_path, few_points):
    result = agents.train(PACKETS, tmp_path / "run", small("ppo"), under("very_late"))
    assert any("changed the reward in training" in note for note in result["notes"])
