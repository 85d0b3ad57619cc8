"""The prices of delay and energy, and the idle action, in the environments."""

import math
import pickle

import gymnasium as gym
import network_reference as literal
import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st

from agents.support.records import describe, from_description
from marc_env import InputError, MarcEnv, MarcVectorEnv, Scenario, load_scenario, make_scenario
from marc_env.envs.feed import Feed
from marc_env.envs.observation import read
from marc_env.rules.action_outcomes import action_rewards, outcomes

SLOT = [3, 7, 0.5, 1, 2, 4, 9]
PRICES = {"delay_price": 0.1, "energy_price": 0.4, "idle": True}


def test_priced_slots_by_hand():
    env = MarcEnv(trace=[SLOT] * 7, **PRICES)
    env.reset(seed=0)
    stored = math.log2(11) - 2
    store, not_eligible, idle, forward = (env.step(action)[1] for action in (4, 5, 0, 8))
    assert store == pytest.approx(2 - 0.1 * stored - 0.8)
    assert not_eligible == pytest.approx(-0.1 * stored - 0.8)
    assert idle == pytest.approx(-0.1 * stored)
    assert forward == pytest.approx(math.log2(3) + stored - 0.8)


@settings(max_examples=50)
@given(reference.scenarios() | literal.scenarios(), reference.prices(), st.integers(0, 99))
def test_priced_rewards_follow_the_literal_version(cell, prices, seed):
    snr = reference.fading(cell, 20, seed)
    cell = cell.replace(trace=snr, **prices)
    listed = literal.actions(cell)
    twin = literal.Cell(cell)
    single = MarcEnv(cell)
    vector = MarcVectorEnv(1, cell)
    arrivals = Feed(cell, np.random.default_rng(seed), 1).arrivals[:20, 0]
    assert [(*action, action.relay) for action in single.actions] == listed
    obs, first_info = single.reset(seed=seed)
    first_infos = vector.reset(seed=seed)[1]
    for slot, action in enumerate(np.random.default_rng(seed).integers(len(listed), size=20)):
        seen = read(cell, obs[None])
        foreseen = action_rewards(cell, seen, outcomes(cell, seen))[action, 0]
        twin.arrive(arrivals[slot])
        reward = twin.step(snr[slot], listed[action])
        obs, paid, _, _, info = single.step(action)
        _, paid_all, _, _, infos = vector.step([action])
        assert [paid, paid_all[0]] == pytest.approx([reward] * 2, abs=1e-9)
        assert (cell.objective.reward(info), cell.objective.reward(infos)) == (paid, paid_all)
        assert foreseen == pytest.approx(reward, rel=1e-5, abs=1e-4)
        assert (info.keys(), infos.keys()) == (first_info.keys(), first_infos.keys())


@given(reference.scenarios(), reference.prices())
def test_the_two_literal_versions_agree_on_prices(cell, prices):
    cell = cell.replace(**prices)
    twin = literal.Cell(cell)
    backlog = 0.0
    listed = literal.actions(cell)
    for snr, action in zip(reference.fading(cell, len(listed)), listed, strict=True):
        reward, backlog = reference.step(cell, snr, action[:2], backlog)
        assert twin.step(snr, action) == pytest.approx(reward)


@pytest.mark.parametrize("name", ["SmallBuffer", "Traffic", "MaxLink", "RandomNetwork"])
def test_prices_and_idle_change_nothing_but_the_reward_and_the_numbers(name):
    plain = gym.make_vec(f"marc/{name}-v0", 70, per_user=True)
    priced = gym.make_vec(f"marc/{name}-v0", 70, per_user=True, **PRICES)
    plain.reset(seed=0)
    priced.reset(seed=0)
    plain.action_space.seed(0)
    for _ in range(10):
        actions = plain.action_space.sample()
        obs, _, _, _, info = plain.step(actions)
        priced_obs, _, _, _, priced_info = priced.step(actions + 1)
        assert np.array_equal(obs, priced_obs)
        assert all(np.array_equal(value, priced_info[key]) for key, value in info.items())
    assert priced_info.keys() - info.keys() == {"waiting", "radios", "_waiting", "_radios"}


@pytest.mark.parametrize("name", ["delay_price", "energy_price"])
@pytest.mark.parametrize("price", [-0.1, math.inf, math.nan, None, "0.1", True])
def test_a_bad_price_is_refused_by_name(name, price):
    with pytest.raises(InputError, match=f"{name}=.* is not allowed"):
        Scenario(**{name: price})


@pytest.mark.parametrize("idle", [1, "false", None])
def test_idle_is_true_or_false(idle):
    with pytest.raises(InputError, match=r"idle=.* use True or False"):
        Scenario(idle=idle)


def test_a_description_has_the_keywords_only_where_they_are_used():
    cell = Scenario(**PRICES)
    assert from_description(describe(cell)) == cell
    assert not describe(Scenario(delay_price=0, idle=False)).keys() & PRICES.keys()


def test_a_file_takes_the_keywords(tmp_path):
    file = tmp_path / "cell.toml"
    file.write_text("delay_price = 0.1\nenergy_price = 0.4\nidle = true\n")
    assert load_scenario(file) == Scenario(**PRICES)


@pytest.mark.parametrize("name", ["Paper", "Traffic"])
def test_a_pickle_keeps_the_prices(name):
    env = MarcEnv(make_scenario(f"{name}-v0", **PRICES))
    env.reset(seed=0)
    twin = pickle.loads(pickle.dumps(env))
    assert twin.actions is env.actions
    assert [twin.step(action)[1] for action in range(9)] == [env.step(a)[1] for a in range(9)]
