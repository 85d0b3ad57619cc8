"""Masks, random draws, training aids and borrowed names: what must hold under a user's wrapper."""

import json
import shlex
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
import users_wrappers as own
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.utils import get_action_masks
from sb3_contrib.common.wrappers import ActionMasker
from scoring_reference import loop, scored_channels, single_env, vector_env
from small_runs import weights
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import SubprocVecEnv
from users_wrappers import SLOTS, Reader

import agents
from agents.sb3.vec_env import MarcVecEnv
from marc_env import InputError, MarcEnv, make_scenario

CELL = make_scenario("StrongRelay-v0", k_relay=1, k_base=1, rates=[1], buffer_size=2)
EPISODES = 7
FLAGS = shlex.split(
    f"--env StrongRelay-v0 --k-relay 1 --k-base 1 --rates 1 --buffer-size 2 --slots {SLOTS} "
    f"--episodes {EPISODES} --steps 256 --envs 4 --set n_steps=16 --set batch_size=64"
)
pytestmark = pytest.mark.usefixtures("few_points")

# Each masking wrapper pays so little for a barred action that the lowest reward shows one.
FINED = """
import gymnasium as gym
import numpy as np
from sb3_contrib.common.wrappers import ActionMasker
from users_wrappers import Battery, VectorBattery, without_the_first_action

normalised = gym.wrappers.NormalizeReward

class Fined(gym.Wrapper):
    def step(self, action):
        is_allowed = self.env.action_masks()[action]
        obs, reward, *rest = self.env.step(action)
        return obs, reward if is_allowed else -1000.0, *rest

class VectorFined(gym.vector.VectorWrapper):
    def step(self, actions):
        are_allowed = self.env.action_masks()[np.arange(self.num_envs), actions]
        obs, rewards, *rest = self.env.step(actions)
        return obs, np.where(are_allowed, rewards, -1000.0), *rest

def battery(env):
    return Fined(Battery(env))

def masker(env):
    return Fined(ActionMasker(env, without_the_first_action))

def vector(env):
    return VectorFined(VectorBattery(env))
"""


@pytest.fixture
def paid(tmp_path, monkeypatch):
    """The rewards that learners are paid in training. The module `fined` can be imported."""
    (tmp_path / "fined.py").write_text(FINED)
    monkeypatch.syspath_prepend(tmp_path)
    rewards = []
    step_wait = MarcVecEnv.step_wait

    def recording(env):
        result = step_wait(env)
        rewards.extend(result[1].tolist())
        return result

    monkeypatch.setattr(MarcVecEnv, "step_wait", recording)
    yield rewards
    sys.modules.pop("fined", None)


def small(algo):
    sizes = {"n_steps": 16, "batch_size": 64}
    return agents.TrainSettings(algo, 256, envs=4, hyperparameters=sizes)


def under(wrapper):
    return agents.Protocol(EPISODES, SLOTS, wrapper=wrapper)


class Greedy:
    """Gives the reference loop a model's greedy actions."""

    def __init__(self, model):
        self.model = model

    def predict(self, obs, action_masks):
        return self.model.predict(obs, deterministic=True, action_masks=action_masks)[0]


def in_the_loop(agent, env):
    return loop(agent, env, scored_channels(CELL, EPISODES, SLOTS))


@pytest.mark.parametrize("name", ["battery", "masker", "vector"])
def test_maskable_ppo_takes_no_barred_action_in_training_or_in_its_score(name, marc, paid):
    flags = ("--algo", "maskable_ppo", "--wrapper", f"fined:{name}", "--out", "run")
    assert marc("train", *FLAGS, *flags)[0] == 0
    assert len(paid) >= 256
    assert min(paid) >= 0

    size = [EPISODES] if name == "vector" else []
    env = (vector_env if size else single_env)(CELL, SLOTS, *size)
    expected = in_the_loop(Greedy(agents.load("run")), getattr(sys.modules["fined"], name)(env))
    assert min(expected.rewards) >= 0
    assert marc("evaluate", "run", "--out", "again.json")[0] == 0
    for file in ("run/result.json", "again.json"):
        card = json.loads(Path(file).read_text())
        assert card["reward"]["learned"] == pytest.approx(np.mean(expected.rewards))
        assert card["masked"]["learned"] == 0


def test_a_learner_without_masks_does_take_barred_actions(paid, tmp_path):
    agents.train(CELL, tmp_path / "run", small("ppo"), under("fined:battery"))
    assert min(paid) == -1000


def test_a_resumed_run_keeps_its_masks(paid, tmp_path, monkeypatch):
    def interrupt(stage, done, total):
        if stage == "Training" and done >= 128:
            raise KeyboardInterrupt

    asked = small("maskable_ppo"), under("fined:battery")
    agents.train(CELL, tmp_path / "whole", *asked)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("agents.learned.monitor.CHECKPOINT_SECONDS", 0)
        agents.train(CELL, tmp_path / "broken", *asked, report=interrupt)
    assert (tmp_path / "broken/checkpoint.zip").exists()
    agents.resume(tmp_path / "broken")
    assert min(paid) >= 0
    assert weights(tmp_path / "broken").equal(weights(tmp_path / "whole"))


def test_a_loaded_run_takes_the_one_action_that_its_mask_allows(paid, tmp_path):
    agents.train(CELL, tmp_path / "run", small("maskable_ppo"), under("fined:battery"))
    agent = agents.load(tmp_path / "run")
    obs, _ = MarcEnv(CELL).reset(seed=0)
    masks = np.eye(len(CELL.actions), dtype=bool)
    chosen = [agent.predict(obs, action_masks=mask)[0] for mask in masks]
    assert chosen == list(range(len(masks)))


@pytest.mark.parametrize(
    "wrap", [own.Battery, lambda env: ActionMasker(env, own.without_the_first_action)]
)
def test_a_user_s_maskable_model_is_scored_with_the_wrapper_s_masks(wrap):
    env = wrap(single_env(CELL, SLOTS))
    model = MaskablePPO("MlpPolicy", env, seed=0)
    expected = in_the_loop(Greedy(model), wrap(single_env(CELL, SLOTS)))
    played = agents.evaluate(model, env, EPISODES)
    assert played.rewards == pytest.approx(expected.rewards)
    assert played.masked == 0


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_marc_vec_env_gives_a_vector_wrapper_s_masks(mode):
    class OnlyTheLast(gym.vector.VectorWrapper):
        def action_masks(self):
            return np.eye(len(CELL.actions), dtype=bool)[[-1, -1]]

    masking = OnlyTheLast(gym.make_vec("marc/Paper-v0", 2, mode, scenario=CELL))
    env = MarcVecEnv(gym.wrappers.vector.ClipReward(masking, 0, 1))
    env.reset()
    np.testing.assert_array_equal(get_action_masks(env), masking.action_masks())


def test_the_table_says_who_does_not_obey_the_masks():
    class Forwarding:
        def predict(self, obs):
            return np.full(len(obs), np.argmax(CELL.actions.modes == own.FORWARD))

    players = {"obedient": Reader(), "forwarding": Forwarding()}
    notes = agents.score(players, CELL, EPISODES, SLOTS, wrapper=own.Battery)["notes"]
    assert any("baselines do not obey" in note for note in notes)
    (breaking,) = (note for note in notes if "masks bar" in note)
    assert "forwarding 100%" in breaking
    assert "obedient" not in breaking


@pytest.mark.parametrize("as_factory", [False, True])
@pytest.mark.parametrize("name", own.DRAWING)
def test_no_two_episodes_get_the_same_draws(name, as_factory):
    """`DrawnPrice` fails here if the episodes' wrappers are all given one seed."""
    wrap = own.DRAWING[name]
    given, wrapper = (CELL, wrap) if as_factory else (wrap(MarcEnv(CELL)), None)
    played = agents.evaluate(Reader(), given, EPISODES, SLOTS, wrapper=wrapper)
    prices = np.subtract(played.episode_throughput, played.rewards)
    assert len(set(prices.round(6))) == EPISODES


def test_episodes_in_turn_get_different_seeds_too():
    def wrap(env):
        return own.DrawnPrice(own.Curriculum(env))

    played = agents.evaluate(Reader(), CELL, EPISODES, SLOTS, wrapper=wrap)
    prices = np.subtract(played.episode_throughput, played.rewards)
    assert len(set(prices.round(6))) == EPISODES


@pytest.mark.parametrize("name", [*own.DRAWING, "gym.NormalizeObservation", "Battery"])
def test_a_wrapper_that_forgets_is_not_played_in_turn(name):
    reader = mock.Mock(wraps=Reader())
    agent = SimpleNamespace(predict=lambda obs, action_masks: reader.predict(obs, action_masks))
    agents.evaluate(agent, CELL, EPISODES, SLOTS, wrapper=own.ALL[name])
    assert reader.predict.call_count == SLOTS


def test_the_callback_leaves_the_global_generators_to_the_training():
    model = PPO("MlpPolicy", MarcEnv(CELL), n_steps=8, batch_size=8, n_epochs=1, seed=0).learn(8)
    np.random.seed(0)
    callback = agents.ScoreCallback(CELL, protocol=under(own.NumpysGlobal))
    callback.init_callback(model)
    callback.on_training_start({}, {})
    assert np.random.random() == np.random.RandomState(0).random()


def test_normalize_reward_changes_no_score_and_the_table_says_so():
    env = gym.wrappers.NormalizeReward(single_env(CELL, SLOTS))
    card = agents.score(Reader(), env, EPISODES)
    assert card["reward"] == agents.score(Reader(), CELL, EPISODES, SLOTS)["throughput"]
    assert any("NormalizeReward is for training only" in note for note in card["notes"])


def test_normalize_reward_is_applied_in_training(paid, tmp_path):
    card = agents.train(CELL, tmp_path / "run", small("ppo"), under("fined:normalised"))
    assert len(set(paid)) > 10  # whole packets would pay 0, 1 or 2
    assert card["reward"] == card["throughput"]


def test_training_does_not_drop_a_normalize_reward_that_it_cannot_store(tmp_path):
    env = gym.wrappers.NormalizeReward(single_env(CELL, SLOTS))
    with pytest.raises(InputError, match="NormalizeReward needs a name"):
        agents.train(env, tmp_path / "run", small("ppo"))


def test_a_wrapper_with_a_borrowed_name_is_applied():
    played = agents.evaluate(Reader(), own.Monitor(single_env(CELL, SLOTS)), EPISODES)
    assert played.reward == pytest.approx(played.throughput - 1)


@pytest.mark.parametrize("kind", ["async", "subproc"])
def test_a_borrowed_name_in_another_process_is_refused(kind):
    makers = [lambda: own.Monitor(single_env(CELL, SLOTS))]
    if sys.platform != "linux":
        pytest.skip("a new process takes seconds where it is not forked")
    if kind == "async":
        env = gym.vector.AsyncVectorEnv(makers, context="fork")
    else:
        env = SubprocVecEnv(makers, "fork")
    try:
        with pytest.raises(InputError, match=r"Monitor.* is not applied here"):
            agents.evaluate(Reader(), env)
    finally:
        env.close()


@pytest.mark.parametrize(("window", "episodes"), [(None, 1), (100, 3)])
def test_evaluate_plays_no_more_episodes_than_a_trace_has_rows_for(window, episodes):
    trace = np.random.default_rng(0).exponential(3, (300, CELL.links))
    played = agents.evaluate(Reader(), CELL.replace(trace=trace, trace_window=window))
    assert len(played.episode_throughput) == episodes
    assert (played.interval is None) == (episodes == 1)


def test_a_scheduler_that_reads_the_layout_is_refused_normalised_observations():
    class StoreWhenEmpty:
        def predict(self, obs, action_masks):
            empty = CELL.layout.read(obs).backlog.sum(axis=1, keepdims=True) == 0
            return ((CELL.actions.modes == 3 - empty) & action_masks).argmax(axis=1)

    with pytest.raises(InputError, match="do not normalise it"):
        agents.evaluate(StoreWhenEmpty(), CELL, 2, SLOTS, wrapper=gym.wrappers.NormalizeObservation)
