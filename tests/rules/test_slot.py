"""The paper's transition model, against values worked out by hand and the literal reference."""

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st

from marc_env import MarcEnv, MarcVectorEnv, Scenario
from marc_env.envs.observation import masks_from
from marc_env.rules.action_rates import action_rates

SLOT = [3, 7, 0.5, 1, 2, 4, 9]
STORE_1_2 = 3  # A2 of users 1 and 2
NOT_ELIGIBLE = 4  # A2 of users 1 and 3
FORWARD_2 = 7  # A3 beside user 2


@pytest.fixture
def env():
    """An environment at the start of an episode in which every slot is `SLOT`."""
    env = MarcEnv(trace=[SLOT] * 7)
    env.reset(seed=0)
    return env


def test_the_first_observation_shows_the_slot_and_an_empty_buffer(env):
    obs, _ = env.reset(seed=0)
    assert obs == pytest.approx([*np.log2(1 + np.array(SLOT)), 0])


def test_the_mask_rules_out_storing_with_the_user_that_the_relay_cannot_help(env):
    assert env.action_masks().tolist() == [True] * 4 + [False] * 2 + [True] * 3


def test_the_numbers_of_the_actions(env):
    assert env.actions[STORE_1_2] == (2, (0, 1))
    assert env.actions[FORWARD_2] == (3, (1,))


def test_forwarding_from_an_empty_buffer_pays_the_direct_rate(env):
    assert env.step(FORWARD_2)[1] == pytest.approx(1.584963)


def test_storing_pays_the_direct_rate_and_fills_the_buffer(env):
    _, reward, _, _, info = env.step(STORE_1_2)
    assert reward == pytest.approx(2)
    assert info["stored"] == pytest.approx(1.459432)


def test_an_action_that_is_not_eligible_only_wastes_the_slot(env):
    env.step(STORE_1_2)
    _, reward, terminated, _, info = env.step(NOT_ELIGIBLE)
    assert (reward, terminated, info["eligible"]) == (0, False, False)
    assert info["backlog"] == pytest.approx(1.459432)


def test_forwarding_is_limited_by_the_backlog(env):
    env.step(STORE_1_2)
    env.step(NOT_ELIGIBLE)
    assert env.step(FORWARD_2)[1] == pytest.approx(1.584963 + 1.459432)


def test_forwarding_is_limited_by_the_relay_s_link(env):
    env.step(STORE_1_2)
    env.step(STORE_1_2)
    assert env.step(FORWARD_2)[1] == pytest.approx(1.584963 + 2)


@given(reference.scenarios(), st.integers(0, 99))
def test_both_environments_follow_the_reference(cell, seed):
    snr = reference.fading(cell, 30, seed)
    cell, listed = cell.replace(trace=snr), reference.actions(cell)
    single = MarcEnv(cell)
    vector = MarcVectorEnv(2, cell)
    assert list(single.actions) == listed
    obs, _ = single.reset(seed=0)
    vector.reset(seed=0)
    backlog = 0.0
    for row, action in zip(
        snr, np.random.default_rng(seed).integers(len(listed), size=30), strict=True
    ):
        mask = [reference.rates(cell, row, candidate) is not None for candidate in listed]
        assert single.action_masks().tolist() == vector.action_masks()[1].tolist() == mask
        assert masks_from(cell, obs[None])[0].tolist() == mask
        reward, backlog = reference.step(cell, row, listed[action], backlog)
        obs, paid, _, _, info = single.step(action)
        _, paid_all, _, _, infos = vector.step([action, action])
        assert (paid, info["backlog"]) == pytest.approx((reward, backlog), abs=1e-9)
        assert (paid_all[1], infos["backlog"][1]) == pytest.approx((reward, backlog), abs=1e-9)


@given(reference.scenarios())
def test_the_rate_table_follows_the_reference(cell):
    snr = reference.fading(cell, 10)
    direct, flow, _ = action_rates(cell, snr.T)
    expected = reference.rate_table(cell, snr).T
    assert direct == pytest.approx(expected[0], abs=1e-9)
    assert flow == pytest.approx(expected[1] - expected[2], abs=1e-9)


@given(reference.scenarios(), st.integers(0, 99), st.sampled_from([1.0, 0.7]))
def test_bits_are_conserved(cell, seed, accuracy):
    env = MarcVectorEnv(8, cell.replace(csi_accuracy=accuracy))
    env.reset(seed=seed)
    env.action_space.seed(seed)
    stored = forwarded = 0
    for _ in range(100):
        _, reward, _, _, info = env.step(env.action_space.sample())
        stored = stored + info["stored"]
        forwarded = forwarded + info["forwarded"]
        assert np.allclose(stored, forwarded + info["backlog"], rtol=0, atol=1e-9)
        assert np.array_equal(reward, info["direct"] + info["forwarded"])
        assert 0 <= info["backlog"].min() <= info["backlog"].max() <= cell.buffer_limit


@pytest.mark.parametrize("rule", ["every_user", "sum"])
def test_a_tie_is_not_eligible_in_the_mask_or_the_observation(rule):
    pairs = [(a, b, c) for a in range(1, 9) for b in range(1, 9) for c in range(1, a + b)]
    cell = Scenario(trace=[[a, b, c, a + b - c, 1] for a, b, c in pairs], eligibility=rule)
    env = MarcEnv(cell)
    obs, _ = env.reset(seed=0)
    for _ in pairs:
        assert not env.action_masks()[1]
        assert not masks_from(cell, obs[None])[0, 1]
        obs, _, _, _, info = env.step(1)
        assert not info["eligible"]
