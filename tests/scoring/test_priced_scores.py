"""Scores of a reward with prices: in results, tables, files, curves and sweeps."""

import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from small_runs import curves, tiny

import agents
from agents.analytic.optimal import OptimalPolicy
from agents.pictures.policy import mode_map
from agents.report.card import Scorecard
from agents.scoring.comparison.scorecard import evaluation_in
from marc_env import make_scenario

PACKETS = make_scenario("StrongRelay-v0", k_relay=1, k_base=1, rates=[1], buffer_size=3)
CELL = PACKETS.replace(delay_price=0.05, energy_price=0.2, idle=True)
TOO_DEAR = CELL.replace(energy_price=5)  # the optimum is to stay idle
PROTOCOL = agents.Protocol(episodes=8, slots=40)


@pytest.fixture(scope="module")
def card():
    return agents.score("max_link", CELL, 20, 60)


def test_the_reward_is_the_throughput_less_both_prices(card):
    for name, bits in card["throughput"].items():
        costs = 0.05 * card["backlog"][name] + 0.2 * card["radios"][name]
        assert card["reward"][name] == pytest.approx(bits - costs)


def test_shares_and_differences_are_of_the_reward(card):
    rewards = card["reward"]
    assert card["bound"]["value"] == pytest.approx(rewards["optimal"])
    assert card["throughput"]["lambda"] > card["throughput"]["myopic"]
    for name, reward in rewards.items():
        assert card["share_of_optimum"][name] == pytest.approx(reward / rewards["optimal"])
        lead = card["difference_to_yardstick"][name]["mean"]
        assert lead == pytest.approx(reward - rewards["optimal"])


def test_the_regret_is_the_loss_of_reward(card):
    low, high = card["difference"]["max_link"]["interval"]
    assert low < -card["regret"]["max_link"] < high < 0


def test_a_stored_card_shows_and_rebuilds_the_priced_reward(card):
    stored = Scorecard.read(json.loads(json.dumps(card)))
    assert evaluation_in(stored, "myopic").reward == card["reward"]["myopic"]
    for words in ("Reward", "Bits/slot", "Radios", "Mean delay", "a reward of"):
        assert words in str(stored)


def test_radios_are_counted_without_prices_but_not_shown():
    card = agents.score("myopic", PACKETS, 4, 20)
    assert set(card["radios"].values()) == {1}
    assert "Radios" not in str(card)


def test_no_percentage_is_taken_of_a_reward_of_0():
    card = agents.score("max_link", TOO_DEAR, 8, 40)
    for key in ("share_of_bound", "share_of_bound_interval", "share_of_optimum", "share_of_lambda"):
        assert set(card[key].values()) == {None}
    assert card["difference"]["max_link"]["mean"] == card["reward"]["max_link"] < -1
    assert "near or below 0" in str(card)
    assert "% of" not in str(card)
    assert "in doubt" not in str(card)


def test_no_percentage_is_taken_of_a_reward_just_above_0():
    card = agents.score("myopic", CELL.replace(energy_price=0.99), 8, 40)
    assert card["reward"]["optimal"] > 0
    assert card["share_of_bound"]["myopic"] is None


def test_a_wrapper_gets_the_priced_reward_and_shares_stay_the_scenarios(card):
    def doubled(env):
        return gym.wrappers.TransformReward(env, lambda reward: 2 * reward)

    wrapped = agents.score("max_link", CELL, 20, 60, wrapper=doubled)
    assert wrapped["reward"]["max_link"] == pytest.approx(2 * card["reward"]["max_link"])
    assert wrapped["share_of_bound"] == card["share_of_bound"]


def test_a_wrapper_that_leaves_the_reward_keeps_the_regret(card):
    wrapped = agents.score("max_link", CELL, 20, 60, wrapper=gym.Wrapper)
    assert not wrapped["own_reward"]
    assert wrapped["regret"] == card["regret"]


def test_the_last_guard_compares_rewards(uncached):
    """The policy that delivers the most is no optimum of a priced reward."""
    dear = CELL.replace(energy_price=0.8)
    most_bits = agents.LambdaPolicy(dear)
    uncached.setattr(OptimalPolicy, "act", lambda _, *seen: most_bits.act(*seen))
    card = agents.score("myopic", dear, 8, 100)
    assert card["bound"]["kind"] != "optimum"
    assert "a solver that fails here" in " ".join(card["notes"])


@pytest.mark.usefixtures("rough", "few_points", "no_figure_files")
def test_a_sweep_of_a_price_reports_the_reward_and_learns_it(tmp_path):
    summary = agents.run_sweep(
        PACKETS.replace(idle=True),
        "energy_price",
        [0, 0.2, 5],
        [tiny()],
        tmp_path,
        seeds=[0],
        protocol=PROTOCOL,
    )
    assert summary["failures"] == []
    rewards = pd.read_csv(tmp_path / "reward-vs-energy_price.csv").query("agent == 'optimal'")
    assert np.allclose(rewards.reward, rewards.bound)
    assert "bound" not in pd.read_csv(tmp_path / "throughput-vs-energy_price.csv")
    assert pd.read_csv(tmp_path / "radios-vs-energy_price.csv").radios.notna().all()

    lines = pd.read_csv(tmp_path / "results.csv").query("agent == 'scorer'")
    assert np.allclose(lines.reward, lines.throughput - [0, 0.2, 5] * lines.radios)
    assert lines.share_of_bound.isna().tolist() == [False, False, True]

    _, priced, too_dear = (row for row in summary["rows"] if row["agent"] == "scorer")
    assert (priced["steps_to"] is None, too_dear["steps_to"] is None) == (False, True)
    (run,) = tmp_path.glob("cells/energy-price-0-2.*/scorer/seed-0")
    last = {tag: points[-1][1] for tag, points in curves(run).items()}
    share = last["benchmark/reward"] / last["eval/optimum_reward"]
    assert last["benchmark/share_of_bound"] == pytest.approx(share)
    assert last["eval/throughput"] - 0.2 * last["eval/radios"] == pytest.approx(last["eval/reward"])


def test_a_policy_map_tells_idling_from_sending_directly():
    cell = make_scenario("LowEnergy-v0", energy_price=1.5)
    shares = mode_map(agents.MyopicPolicy(cell), cell, np.array([0.0, 5.0]), np.array([100.0]))
    empty, full = shares[0]
    assert np.allclose(shares.sum(axis=2), 1)
    assert empty[3] > 0.5 > empty[0] > 0
    assert full[2] == 1


def test_an_agent_that_should_idle_is_not_told_only_to_send_directly():
    shown = " ".join(str(agents.score("max_link", TOO_DEAR, 8, 40)).split())
    assert "mistake is using a relay when it should send directly or not at all" in shown
