"""Episodes that start at different times in one vector environment."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecMonitor

from agents import DirectPolicy, MarcVecEnv, TrainSettings
from agents.learned.models import training_env
from agents.sb3.vec_wrappers import Clock, ExcessReward
from marc_env import InputError, InputWarning, MarcVectorEnv, Scenario, make_scenario

ID = "marc_env:marc/SlowFading-v0"


class Stamped:
    """Link 0 shows a number that is drawn for each episode, and link 1 the episode's slot."""

    def draw(self, rng, mean_snr, slots, envs, state):
        stamp, first = state or (rng.uniform(1, 100, envs), 0)
        snr = np.ones((slots, envs, len(mean_snr)))
        snr[..., 0] = stamp
        snr[..., 1] = first + np.arange(slots)[:, None]
        return snr, None, (stamp, first + slots)


def play(env, steps):
    """The observations (steps, envs, width), and which of them start an episode."""
    env.seed(0)
    seen = [env.reset()]
    starts = [np.ones(env.num_envs, bool)]
    for _ in range(steps - 1):
        obs, _, dones, _ = env.step(np.zeros(env.num_envs, int))
        seen.append(obs)
        starts.append(dones)
    return np.array(seen), np.array(starts)


def ages(starts):
    now = np.arange(len(starts))[:, None]
    return now - np.maximum.accumulate(now * starts)


def linear(obs):
    return np.exp2(obs.astype(float)) - 1


@pytest.mark.parametrize("horizon", [1, 7, 300])
def test_each_episode_of_each_group_has_its_own_draw(horizon):
    env = training_env(Scenario(channel=Stamped()), TrainSettings(envs=32).resolved(), horizon)
    obs, starts = play(env, 40 if horizon == 1 else 620)
    stamps = obs[..., 0]
    assert np.array_equal(np.rint(linear(obs[..., 1])), ages(starts))
    assert np.array_equal(stamps[1:] != stamps[:-1], starts[1:])
    assert np.array_equal(stamps, stamps[:, ::8].repeat(8, axis=1))
    assert len(np.unique(stamps)) == starts.sum() // 8
    assert len(env.unwrapped.env._feed._cohorts) <= 4


@pytest.mark.parametrize("limit", [None, 10])
@pytest.mark.parametrize("rows", [10, 25])
def test_each_episode_plays_one_whole_window_of_a_trace(rows, limit):
    trace = np.arange(rows)[:, None] * np.ones(7)
    native = MarcVectorEnv(5, Scenario(trace=trace, trace_window=10), limit)
    obs, starts = play(Clock(MarcVecEnv(native), 10), 600)
    first = np.rint(linear(obs[..., 0])) - ages(starts)
    assert np.all((first[1:] == first[:-1]) | starts[1:])
    assert set(first.ravel()) == set(range(rows - 10 + 1))
    assert np.all(starts[10:].sum(axis=0) == 59)


def test_correlated_fading_forgets_at_a_start_and_nowhere_else():
    env = training_env(make_scenario("SlowFading-v0"), TrainSettings().resolved(), 5)
    obs, starts = play(env, 400)
    power = linear(obs[:, ::8, 0])
    for chosen, expected in ((starts[1:, ::8], 0), (~starts[1:, ::8], 0.95**2)):
        found = np.corrcoef(power[:-1][chosen], power[1:][chosen])[0, 1]
        assert found == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize("env_id", ["Paper-v0", "NoisyCSI-v0", "Traffic-v0"])
def test_independent_slots_run_on(env_id):
    one, other = (MarcVectorEnv(4, make_scenario(env_id)) for _ in range(2))
    which = np.array([True, False, True, False])
    actions = np.zeros(4, int)
    one.reset(seed=0)
    other.reset(seed=0)
    for _ in range(300):
        assert np.array_equal(one.step(actions)[0], other.step(actions)[0])
        assert np.array_equal(one.restart(which), other.empty_buffers(which))


def test_a_restart_touches_only_those_chosen_and_survives_pickling():
    env = MarcVectorEnv(4, make_scenario("BusyNetwork-v0", csi_accuracy=0.9), None, copies=2)
    env.reset(seed=0)
    actions = np.zeros(4, int)
    before = env.step(actions)[0]
    after = env.restart(np.array([False, True, False, False]))
    assert (before == after).all(axis=1).tolist() == [True, False, True, True]
    twin = pickle.loads(pickle.dumps(env))
    for _ in range(300):
        assert np.array_equal(env.step(actions)[0], twin.step(actions)[0])


def test_restarted_episodes_have_their_own_time_limit():
    env = MarcVectorEnv(2, Scenario(correlation=0.5), 3)
    actions = np.zeros(2, int)
    env.reset(seed=0)
    env.step(actions)
    env.restart(np.array([False, True]))
    assert [env.step(actions)[3].tolist() for _ in range(2)] == [[False, False], [True, False]]
    env.restart(np.array([True, False]))
    assert env.step(actions)[3].tolist() == [False, True]


@pytest.mark.parametrize("env_id", ["Paper-v0", "SlowFading-v0", "BusyNetwork-v0"])
def test_after_a_partial_reset_each_instance_resets_itself_as_in_gymnasiums_own_vector(env_id):
    def timeline(mode):
        env = gym.make_vec(f"marc/{env_id}", 3, mode, max_episode_steps=4)
        actions = np.zeros(3, int)
        env.reset(seed=0)
        env.step(actions)
        env.reset(options={"reset_mask": np.array([False, True, False])})
        steps = [env.step(actions) for _ in range(12)]
        assert not any(reward[info["mode"] == 0].any() for _, reward, _, _, info in steps)
        return [(cut.tolist(), info["mode"].tolist()) for _, _, _, cut, info in steps]

    assert timeline("vector_entry_point") == timeline("sync")


def test_an_instance_that_resets_itself_starts_its_trace_and_the_others_go_on():
    env = MarcVectorEnv(2, Scenario(trace=np.arange(3)[:, None] * np.ones(7)))
    actions = np.zeros(2, int)
    env.reset(seed=0)
    env.step(actions)
    env.restart(np.array([False, True]))
    rows = np.rint([linear(env.step(actions)[0][:, 0]) for _ in range(9)])
    assert rows[[0, 2, 3, 4, 6, 7, 8], 0].tolist() == [2, 0, 1, 2, 0, 1, 2]
    assert rows[[0, 1, 3, 4, 5, 7, 8], 1].tolist() == [1, 2, 0, 1, 2, 0, 1]


@pytest.mark.parametrize("env_id", ["Paper-v0", "SlowFading-v0"])
@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
@pytest.mark.parametrize("limit", [20, 30])
def test_a_clock_plays_whole_episodes_beside_a_time_limit(env_id, mode, limit):
    vector = gym.make_vec(f"marc/{env_id}", 4, mode, max_episode_steps=limit)
    _, starts = play(Clock(MarcVecEnv(vector), 20), 100)
    for index in range(4):
        first, *later = np.diff(np.flatnonzero(starts[:, index]))
        assert (first, set(later)) == (20 - 5 * index, {20})


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_a_time_limit_below_the_horizon_gets_a_warning(mode):
    with pytest.warns(InputWarning, match="after 1000 slots, before Clock's horizon of 2000"):
        Clock(MarcVecEnv(gym.make_vec(ID, 2, mode)), 2000)


def test_a_wrapper_of_sb3_inside_the_clock_sees_the_episodes_end():
    env = Clock(VecMonitor(MarcVecEnv(gym.make_vec(ID, 2))), 4)
    env.reset()
    infos = [info for _ in range(8) for info in env.step(np.zeros(2, int))[3]]
    assert [info["episode"]["l"] for info in infos if "episode" in info] == [2, 4, 4, 4]


def test_reward_shaping_sees_the_new_episode():
    cell = make_scenario("SlowFading-v0")
    env = Clock(ExcessReward(MarcVecEnv(MarcVectorEnv(4, cell, None)), rate=0), 3)
    env.seed(0)
    obs = env.reset()
    for _ in range(9):
        obs, rewards, _, _ = env.step(DirectPolicy(cell).predict(obs[:, :-1])[0])
        assert rewards == pytest.approx(0, abs=1e-5)


def test_an_observation_wrapper_sees_the_new_episode():
    shifted = gym.wrappers.vector.TransformObservation(gym.make_vec(ID, 4), lambda obs: obs + 20)
    assert play(Clock(MarcVecEnv(shifted), 3), 9)[0][..., :-1].min() >= 20


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, "NextStep", "NEXT_STEP", "next_step"])
def test_the_native_autoreset_mode_can_be_asked_for(mode):
    env = gym.make_vec(ID, 2, autoreset_mode=mode, max_episode_steps=1)
    env.reset(seed=0)
    assert [env.step(np.zeros(2, int))[3].all() for _ in range(3)] == [True, False, True]


@pytest.mark.parametrize("mode", [AutoresetMode.SAME_STEP, "Disabled"])
def test_another_mode_is_refused_with_a_way_out(mode):
    with pytest.raises(InputError, match=r"(SameStep|Disabled).*vectorization_mode='sync'"):
        gym.make_vec(ID, 2, autoreset_mode=mode)
    env = gym.make_vec(ID, 2, "sync", vector_kwargs={"autoreset_mode": mode})
    assert env.metadata["autoreset_mode"] is AutoresetMode(mode)
