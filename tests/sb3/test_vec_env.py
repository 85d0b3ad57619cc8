"""`MarcVecEnv` beside SB3's `DummyVecEnv`, with wrappers at every depth."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorRewardWrapper, VectorWrapper
from gymnasium.wrappers import vector as vector_wrappers
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from agents import Clock, DirectPolicy, MarcVecEnv
from agents.scoring.wrappers.wrapped import Wrapped
from agents.support.seeds import stream
from marc_env import InputError, MarcEnv, MarcVectorEnv, Scenario

ID = "marc_env:marc/Paper-v0"
FIRST = np.zeros(3, int)


class Priced:
    price = 0.0

    def raise_price(self, by):
        self.price += by
        return self.price


class Price(Priced, gym.RewardWrapper):
    def reward(self, reward):
        return -self.price


class VectorPrice(Priced, VectorRewardWrapper):
    def rewards(self, rewards):
        return np.full(self.num_envs, -self.price)


class Forwarding(VectorWrapper):
    def __getattr__(self, name):
        return getattr(self.env, name)


def vector(mode="vector_entry_point", wrappers=(), slots=5, **options):
    if mode == "vector_entry_point":
        return gym.make_vec(ID, 3, max_episode_steps=slots)
    if mode == "async":
        options["context"] = "fork"
    return gym.make_vec(ID, 3, mode, options, wrappers, max_episode_steps=slots)


def dummy(wrapper=lambda env: env):
    return DummyVecEnv([lambda: wrapper(gym.make(ID, max_episode_steps=5))] * 3)


def in_parts(factory, size):
    return Wrapped(MarcVectorEnv(3, None, 5), "price", factory, size)


SEPARATE = {
    "sync": lambda: VectorWrapper(vector("sync", [Price, gym.Wrapper])),
    "ordinary parts": lambda: VectorWrapper(in_parts(lambda env: gym.Wrapper(Price(env)), 0)),
}
SHARED = {
    "async": lambda: vector("async", [Price, gym.Wrapper]),
    "around native": lambda: VectorWrapper(VectorPrice(vector())),
    "around sync": lambda: VectorPrice(vector("sync")),
    "forwarded": lambda: Forwarding(VectorPrice(vector())),
    "vector parts": lambda: in_parts(VectorPrice, 3),
}


@pytest.fixture(params=SEPARATE | SHARED)
def priced(request):
    env = MarcVecEnv((SEPARATE | SHARED)[request.param]())
    env.reset()
    yield env
    env.close()


def test_a_price_that_is_set_is_charged(priced):
    priced.set_attr("price", 100)
    assert priced.step(FIRST)[1].tolist() == [-100] * 3
    assert priced.get_attr("price") == [100] * 3


def test_a_wrappers_method_is_called_once(priced):
    assert priced.env_method("raise_price", by=2) == dummy(Price).env_method("raise_price", by=2)
    assert priced.step(FIRST)[1].tolist() == [-2] * 3


def test_attributes_are_found_as_by_sb3s_own(priced):
    theirs = dummy(Price)
    for name in ("price", "scenario", "k_base", "observation_space", "action_space", "render_mode"):
        assert priced.has_attr(name)
        assert priced.get_attr(name, [2, 0]) == theirs.get_attr(name, [2, 0])


def test_reading_a_method_does_not_call_it(priced):
    assert callable(priced.get_attr("raise_price", 0)[0])


def test_a_missing_attribute_is_an_error_that_does_no_harm(priced):
    assert not priced.has_attr("tax")
    for ask in (priced.get_attr, priced.env_method):
        with pytest.raises(AttributeError, match="tax"):
            ask("tax")
    assert priced.step(FIRST)[1].tolist() == [0] * 3


def test_a_wrapper_is_found_by_its_base_class(priced):
    ordinary = priced.env_is_wrapped(gym.RewardWrapper)
    assert np.logical_xor(ordinary, priced.env_is_wrapped(VectorRewardWrapper)).all()
    assert priced.env_is_wrapped(gym.ActionWrapper, 1) == [False]


@pytest.mark.parametrize("kind", SEPARATE)
def test_one_environment_can_be_changed_alone(kind):
    for env in (MarcVecEnv(SEPARATE[kind]()), dummy(Price)):
        env.reset()
        env.set_attr("price", 1, 0)
        assert env.env_method("raise_price", 5, indices=[-1]) == [5]
        assert env.step(FIRST)[1].tolist() == [-1, 0, -5]


@pytest.mark.parametrize("kind", SHARED)
def test_a_shared_attribute_is_not_changed_for_a_part(kind):
    env = MarcVecEnv(SHARED[kind]())
    with pytest.raises(ValueError, match="all of them or none"):
        env.set_attr("price", 1, 0)
    assert env.get_attr("price") == [0] * 3
    env.close()


def test_a_wrappers_own_scenario_does_not_hide_the_one_that_is_played():
    wrapper = VectorWrapper(vector())
    wrapper.scenario = Scenario(snr_db=0)
    assert MarcVecEnv(wrapper).scenario == Scenario()


@pytest.mark.parametrize("full_infos", [True, False])
@pytest.mark.parametrize("mode", ["sync", "async"])
def test_evaluate_policy_takes_the_returns_of_a_monitor(mode, full_infos):
    ours = MarcVecEnv(vector(mode, [Monitor, Price]), full_infos)
    theirs = dummy(lambda env: Price(Monitor(env)))
    ours.seed(0)
    theirs.seed(stream("training", 0))
    agent = DirectPolicy(Scenario())
    assert evaluate_policy(agent, ours, 6) == evaluate_policy(agent, theirs, 6) != (0, 0)
    ours.close()


@pytest.mark.parametrize(
    "make",
    [
        lambda: Clock(MarcVecEnv(vector("sync", [Monitor])), 3),
        lambda: MarcVecEnv(in_parts(Monitor, 0)),
    ],
)
def test_a_monitor_whose_records_never_arrive_is_not_reported(make):
    assert make().env_is_wrapped(Monitor) == [False] * 3


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync", "async"])
def test_episode_statistics_are_right_after_a_partial_reset(mode):
    inner = vector_wrappers.RecordEpisodeStatistics(vector(mode), stats_key="inner")
    env = MarcVecEnv(vector_wrappers.RecordEpisodeStatistics(inner))
    env.reset()
    env.step(FIRST)
    env.step(FIRST)
    env.restart(np.array([False, True, False]))
    infos = [info for _ in range(13) for info in env.step(FIRST)[3] if "episode" in info]
    env.close()
    assert [(info["episode"]["l"], info["inner"]["l"]) for info in infos] == [(5, 5)] * 8


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_normalisers_go_on_through_a_partial_reset(mode):
    rewards = vector_wrappers.NormalizeReward(vector(mode))
    env = MarcVecEnv(VectorWrapper(vector_wrappers.NormalizeObservation(rewards)))
    env.reset()
    env.step(FIRST)
    returns = rewards.accumulated_reward.copy()
    assert env.restart(np.array([True, False, False])).min() < 0
    assert np.array_equal(rewards.accumulated_reward[1:], returns[1:])


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_a_wrapper_that_drops_options_does_not_reset_the_other_environments(mode):
    class Dropping(VectorWrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=seed)

    env = MarcVecEnv(Dropping(vector(mode)))
    env.reset()
    before = env.step(FIRST + 3)[0]
    after = env.restart(np.array([True, False, False]))
    assert np.array_equal(after[1:], before[1:])
    assert [env.step(FIRST)[2].tolist() for _ in range(4)][-1] == [False, True, True]


def test_a_partial_reset_is_refused_where_all_episodes_must_start_together():
    env = MarcVecEnv(in_parts(Price, 0))
    env.reset()
    with pytest.raises(InputError, match="stagger=False"):
        env.restart(np.array([True, False, False]))


def test_resetting_one_environment_gives_what_sb3s_own_gives():
    ours = MarcVecEnv(vector("sync"))
    theirs = dummy()
    ours.seed(0)
    theirs.seed(stream("training", 0))
    for env in (ours, theirs):
        env.reset()
    np.testing.assert_equal(*(env.env_method("reset", indices=1) for env in (ours, theirs)))
    assert ours.reset_infos == theirs.reset_infos


def test_options_that_differ_are_not_dropped():
    env = MarcVecEnv(vector())
    env.set_options([{}, {"gains_db": np.zeros(7)}, {}])
    with pytest.raises(InputError, match="one dictionary"):
        env.reset()


def as_dict(env):
    part = spaces.Box(0, np.inf, (4,), np.float32)
    space = spaces.Dict(head=part, tail=part)
    return gym.wrappers.TransformObservation(env, lambda x: {"head": x[:4], "tail": x[4:]}, space)


def as_tuple(env):
    space = spaces.Tuple([spaces.Box(0, np.inf, (4,), np.float32)] * 2)
    return gym.wrappers.TransformObservation(env, lambda x: (x[:4], x[4:]), space)


@pytest.mark.parametrize("wrapper", [gym.Wrapper, as_dict, as_tuple])
@pytest.mark.parametrize("copy", [True, False])
def test_observations_of_any_space_are_those_of_sb3s_own(wrapper, copy):
    def seen(env, seed):
        env.seed(seed)
        observations = [env.reset()]
        for _ in range(11):
            obs, _, _, infos = env.step(FIRST + 3)
            observations += [obs, [info.get("terminal_observation") for info in infos]]
        return observations

    ours = seen(MarcVecEnv(vector("sync", [wrapper], copy=copy)), 0)
    np.testing.assert_equal(ours, seen(dummy(wrapper), stream("training", 0)))


def test_ppo_trains_on_dict_observations():
    model = PPO("MultiInputPolicy", MarcVecEnv(vector("sync", [as_dict])), n_steps=8, batch_size=24)
    assert model.learn(24).rollout_buffer.episode_starts.sum() == 6


def test_the_clock_says_that_it_needs_a_box():
    with pytest.raises(InputError, match="in a Box, not in a Dict"):
        Clock(MarcVecEnv(vector("sync", [as_dict])), 5)


def test_infos_that_a_wrapper_has_split_are_passed_on():
    env = MarcVecEnv(vector_wrappers.DictInfoToList(vector(slots=1)))
    env.reset()
    assert [info["mode"] for info in env.step(np.array([0, 3, 7]))[3]] == [1, 2, 3]


def test_a_vector_wrappers_info_need_not_be_an_array():
    class Noting(VectorWrapper):
        def step(self, actions):
            *results, info = self.env.step(actions)
            return *results, info | {"price": 0.5, "names": ["a", "b", "c"]}

    env = MarcVecEnv(Noting(vector()))
    env.reset()
    info = env.step(FIRST)[3][1]
    assert (info["price"], info["names"]) == (0.5, "b")


def test_the_autoreset_mode_is_that_of_this_vector_and_not_of_the_latest():
    same_step = vector("sync", autoreset_mode=AutoresetMode.SAME_STEP)
    same_step.metadata = vector("sync").metadata  # as Gymnasium 1.1 shares it
    with pytest.raises(InputError, match="NEXT_STEP"):
        MarcVecEnv(same_step)


def test_a_vector_cannot_write_into_the_metadata_of_the_class():
    MarcEnv().metadata["autoreset_mode"] = AutoresetMode.SAME_STEP
    assert "autoreset_mode" not in MarcEnv.metadata
