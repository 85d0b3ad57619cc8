"""Packets at fixed rates: the rule, in every place that plays or tabulates it."""

import network_reference as literal
import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st

from marc_env import InputError, MarcEnv, MarcVectorEnv, Scenario, hindsight_bound, load_scenario
from marc_env.envs.observation import masks_from, read
from marc_env.rules.action_outcomes import outcomes
from marc_env.rules.reception import shown, usable

RATE_LISTS = st.sampled_from([[2], [0.7], [1, 2, 3], [0.25, 0.6, 1.5, 2.2]])
ONE_SENDER = {"k_relay": 1, "k_base": 1}


class Given:
    """A channel that plays given SNRs and estimates."""

    def __init__(self, snr, estimate):
        self.snr = snr
        self.estimate = estimate

    def draw(self, rng, mean_snr, slots, envs, state):
        rows = np.tile(((state or 0) + np.arange(slots))[:, None], envs) % len(self.snr)
        estimate = None if self.estimate is None else self.estimate[rows]
        return self.snr[rows], estimate, (state or 0) + slots


@settings(max_examples=50)
@given(literal.scenarios(), RATE_LISTS, st.booleans(), st.integers(0, 99))
def test_both_environments_and_the_table_follow_the_literal_version(cell, rates, noisy, seed):
    snr = reference.fading(cell, 30, seed)
    rng = np.random.default_rng(seed)
    snr[::5] = snr[::5].round()  # 1, 3 and 7 are just enough for a rate
    estimate = snr * rng.exponential(size=snr.shape) if noisy else None
    cell = cell.replace(channel=Given(snr, estimate), rates=rates, **ONE_SENDER)
    single = MarcEnv(cell)
    vector = MarcVectorEnv(1, cell)
    twin = literal.Cell(cell)
    obs = single.reset(seed=seed)[0]
    many = vector.reset(seed=seed)[0]
    for slot, action in enumerate(rng.integers(len(cell.actions), size=30)):
        if cell.traffic:
            newest = cell.layout.read(obs).user_queues[:, -1] / cell.packet_size
            twin.arrive(newest.round().astype(float) * cell.packet_size)
        told = estimate[slot] if noisy else snr[slot]
        expected = np.log2(1 + np.append(told, twin.queues()))
        np.testing.assert_allclose([obs, many[0]], [expected] * 2, atol=1e-5)
        table = outcomes(cell, read(cell, obs[None]))
        for mask in (
            table.eligible[:, 0],
            masks_from(cell, obs[None])[0],
            vector.action_masks()[0],
        ):
            assert np.array_equal(mask, single.action_masks())
        reward = twin.step(snr[slot], literal.actions(cell)[action], told)
        obs, paid, *_ = single.step(action)
        many, paid_all, *_ = vector.step([action])
        assert paid == pytest.approx(reward, abs=1e-9)
        assert paid_all[0] == pytest.approx(reward, abs=1e-9)
        if not noisy:
            assert table.delivered[action, 0] == pytest.approx(reward, abs=1e-4)


@given(st.lists(st.integers(1, 4900), min_size=1, max_size=64, unique=True))
def test_an_observation_shows_an_snr_on_its_own_side_of_every_rate(hundredths):
    cell = Scenario(gains_db=[0] * 3, k_base=1, rates=np.divide(hundredths, 100))
    levels = 2 ** np.array(cell.rates) - 1
    snr = (levels[:, None] * (1 + np.linspace(-1e-6, 1e-6, 21))).reshape(-1, 3)
    for given_snr in (snr, snr.astype(np.float32)):
        rounded = usable(cell, given_snr)
        obs = np.column_stack([shown(cell, given_snr), np.zeros(len(snr), np.float32)])
        assert np.array_equal(usable(cell, read(cell, obs).snr), rounded.astype(np.float32))
        assert np.array_equal(usable(cell, rounded.astype(np.float32)), rounded.astype(np.float32))
    assert usable(cell, levels) == pytest.approx(levels, rel=1e-12)


@settings(max_examples=20)
@given(literal.scenarios(most_users=2), RATE_LISTS)
def test_the_hindsight_bound_is_that_of_the_rounded_channels(cell, rates):
    cell, snr = cell.replace(rates=rates, **ONE_SENDER), reference.fading(cell, 6)
    arrivals = np.ones((6, cell.users))
    rounded = np.array([literal.received(cell, row) for row in snr])
    expected = literal.hindsight_lp(cell, rounded, arrivals)
    bound = hindsight_bound(cell, snr, arrivals if cell.traffic else None)
    assert bound == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"rates": [-1]}, "rates=-1 is not allowed"),
        ({"rates": [2, 1, 2.0]}, "2 repeated"),
        ({"rates": ["fast"]}, "rates='fast'"),
        ({"rates": [np.nan]}, "rates=nan"),
        ({"rates": []}, "give 1 to 64"),
        ({"rates": np.arange(1, 66) / 2}, "65 values"),
        ({"rates": 2, "k_base": 2}, "one sender at a time.*k_base=2"),
    ],
)
def test_bad_rates_are_named(keywords, message):
    with pytest.raises(InputError, match=message):
        Scenario(**ONE_SENDER | keywords)


@pytest.fixture
def rates_file(tmp_path):
    path = tmp_path / "cell.toml"
    path.write_text("k_relay = 1\nk_base = 1\nrates = [3, 1]")
    return path


def test_a_file_gives_rates_in_any_order(rates_file):
    assert load_scenario(rates_file) == Scenario(rates=[1, 3], **ONE_SENDER)


def test_the_flag_sets_and_clears_the_rates_of_a_file(marc, rates_file):
    quick = ["solve", "--samples", 64]
    flags = marc(*quick, "--k-relay", 1, "--k-base", 1, "--rates", 1, 3)
    assert flags[0] == 0
    assert flags == marc(*quick, "--scenario", rates_file.name)
    assert flags != marc(*quick, "--scenario", rates_file.name, "--rates", "none")


def test_a_packet_ids_gains_are_free_for_other_cells():
    gains = [-5, -5, -5, -np.inf, -5, -5, -5]
    assert Scenario(gains_db=gains).users == 3
    with pytest.raises(InputError, match="relays=3"):
        Scenario(gains_db=gains, rates=2, **ONE_SENDER)


def test_the_picture_tells_a_link_that_is_up_from_one_that_is_down():
    def picture(level):
        env = MarcEnv(trace=[[level, 1, 9]] * 2, k_base=1, rates=2, render_mode="rgb_array")
        env.reset(seed=0)
        return env.render()

    assert np.array_equal(picture(3), picture(50))
    assert np.array_equal(picture(2.9), picture(0.1))
    assert not np.array_equal(picture(3), picture(2.9))
