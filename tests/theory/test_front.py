"""The front of throughput against mean delay: its solver, its command and its figure."""

import math

import numpy as np
import pandas as pd
import pytest

import agents
from marc_env import InputError, Scenario, make_scenario, solve_front, solve_programme

SNR_DB = -10 * math.log10(-math.log(0.7))  # a link is then down with the probability 0.3
TWO_HOPS = Scenario(
    gains_db=[0, -math.inf, 0], snr_db=SNR_DB, k_relay=1, k_base=1, rates=[1], buffer_size=60
)
SHORT = agents.Protocol(episodes=6, slots=12)


def test_the_long_run_is_that_of_a_linear_programme():
    best = solve_front(TWO_HOPS).throughput_at([1, 1.5, 2, 3, 5, 10, math.inf])
    expected = [0, 0.358974, 0.410578, 0.429585, 0.448880, 0.454710, 0.455]
    np.testing.assert_allclose(best, expected, atol=1e-5)


@pytest.mark.usefixtures("rough")
def test_the_optimal_policy_of_a_price_plays_a_point_of_the_front():
    cell = make_scenario("SmallBuffer-v0")
    front = solve_front(cell, 12)
    priced = cell.replace(delay_price=0.15)
    played = agents.evaluate(agents.OptimalPolicy(priced, 12), priced, 4000, 12)
    assert played.throughput == pytest.approx(front.throughput_at(played.mean_delay), abs=0.012)
    direct = agents.evaluate("direct", cell, 4000, 12)
    assert front.throughput_at(0) == pytest.approx(direct.throughput, abs=0.01)
    assert front.throughput_at(math.inf) == solve_programme(cell, 12).value


def test_the_scenario_s_own_prices_play_no_part():
    priced = TWO_HOPS.replace(delay_price=0.3, energy_price=0.2)
    assert solve_front(priced, 5).throughput_at(2) == solve_front(TWO_HOPS, 5).throughput_at(2) > 0


@pytest.mark.parametrize(
    ("name", "horizon", "reason"),
    [
        ("PacketDeadline-v0", 10, "deadline"),
        ("SlowFading-v0", 10, "correlated fading"),
        ("RandomCell-v0", 10, "one placement"),
        ("Paper-v0", None, "needs a horizon"),
        ("Paper-v0", 0, "horizon"),
    ],
)
def test_a_front_that_is_not_known_is_refused(name, horizon, reason):
    with pytest.raises(InputError, match=reason):
        solve_front(make_scenario(name), horizon)


@pytest.mark.parametrize("delay", [-1, math.nan, "3", None])
def test_a_delay_must_be_a_number_of_slots(delay):
    with pytest.raises(InputError, match="mean delay"):
        solve_front(TWO_HOPS, 2).throughput_at(delay)


def test_the_command_prints_the_best_throughput_at_a_delay(marc):
    flags = ["--env", "MaxLink-v0", "--horizon", 20, "--samples", 4096, "--delay-price", 0.1]
    status, out, _ = marc("solve", *flags, "--mean-delay", 3)
    best = solve_front(make_scenario("MaxLink-v0"), 20).throughput_at(3)
    assert status == 0
    assert f"{best:.4f} ±0.0000 bits/slot, the best throughput" in " ".join(out.split())
    assert "reward/slot, the optimum" in " ".join(out.split())


@pytest.mark.usefixtures("rough", "no_figure_files")
@pytest.mark.parametrize("deadline", [None, 3])
def test_a_sweep_of_the_delay_price_gives_the_front_or_says_why_not(deadline, tmp_path):
    cell = TWO_HOPS.replace(buffer_size=3, deadline=deadline)
    out = tmp_path / "sweep"
    summary = agents.run_sweep(cell, "delay_price", [0.05, 0.2], ["max_link"], out, protocol=SHORT)
    assert "throughput-vs-mean_delay" in summary["figures"]
    table = pd.read_csv(out / "throughput-vs-mean_delay.csv")
    assert pd.read_csv(out / "throughput-vs-mean_delay.csv", dtype=str).seeds[0] == "0"
    assert set(table.agent) - {"optimal front"} == {"max_link", "capped", "drift"}
    front = table[table.agent == "optimal front"]
    if deadline:
        assert front.empty
        assert "has no front" in summary["notes"][-1]
    else:
        expected = solve_front(cell, 12).throughput_at(front.mean_delay)
        np.testing.assert_allclose(front.throughput, expected, atol=1e-9)
