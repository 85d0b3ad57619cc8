"""The exact optimum with one rate, the other solvers with rates, and outage."""

import copy
import functools
import itertools
import json

import network_reference as literal
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from shortcuts import smaller_samples

import agents
from agents.paper.max_link import closed_form, symmetric_cell
from agents.scoring.comparison.result import metrics_of
from agents.scoring.rollout.evaluation import Evaluation
from marc_env import (
    InputError,
    Scenario,
    fixed_schedule_rates,
    make_scenario,
    solve_lambda,
    solve_programme,
)
from marc_env.theory.optimum import packets
from marc_env.theory.posterior import expected_rates

MAX_LINK = make_scenario("MaxLink-v0")
TWO_USERS = {"gains_db": [-3, -6, -7, -2, -12, -9, -6, -4], "relays": 2, "k_relay": 1, "k_base": 1}


OPTIMA = [("MaxLink-v0", 0.927560), ("PacketDeadline-v0", 0.661015)]


@pytest.mark.parametrize(("name", "optimum"), OPTIMA)
def test_the_optima_of_the_ids_are_exact(name, optimum):
    programme = solve_programme(make_scenario(name), 1000)
    assert programme.value == pytest.approx(optimum, abs=1e-6)
    assert programme.error == 0


@pytest.mark.parametrize(("name", "optimum"), OPTIMA)
@pytest.mark.usefixtures("no_user_shares")
def test_the_optimal_policy_earns_the_optimum(name, optimum):
    low, high = agents.evaluate("optimal", make_scenario(name), 300).interval
    assert low < optimum < high


@pytest.mark.parametrize("name", ["MaxLink-v0", "PacketDeadline-v0"])
def test_a_very_long_episode_has_the_long_run_optimum(name):
    cell = make_scenario(name)
    long_run = solve_programme(cell).value
    assert solve_programme(cell, 10**7).value == pytest.approx(long_run, abs=1e-6)


def brute_force(cell, slots):
    """Return the optimal bits per slot, by trying every action on every pattern of links up."""
    level = 2 ** cell.rates[0] - 1
    factor = cell.rician_k[0]
    amplitude = stats.rice(np.sqrt(2 * factor), scale=np.sqrt(cell.mean_snr / (2 * factor + 2)))
    up = amplitude.sf(np.sqrt(level))
    patterns = np.array(list(itertools.product((0, 1), repeat=cell.links)))
    probabilities = np.where(patterns, up, 1 - up).prod(axis=1)
    twins = {}

    def known(twin):
        return twins.setdefault(twin.queues().round(9).tobytes(), twin).queues().round(9).tobytes()

    @functools.cache
    def played(state, action, links):
        twin = copy.copy(twins[state])
        row = dict(zip(links_of_relay[action[2]], links, strict=True))
        twin.parcels = copy.deepcopy(twin.parcels)
        reward = twin.step([1.01 * level * row.get(n, 0) for n in range(cell.links)], action)
        return reward, known(twin)

    @functools.cache
    def value(state, left):
        def score(action, links):
            reward, after = played(state, action, links)
            return reward + (value(after, left - 1) if left > 1 else 0)

        return probabilities @ np.max(
            [[score(a, links) for links in patterns_of_relay[a[2]]] for a in listed], axis=0
        )

    listed = literal.actions(cell)
    links_of_relay = {
        n: literal.own_links(cell, range(cell.links), n) for n in (None, *range(cell.relays))
    }
    patterns_of_relay = {
        n: list(map(tuple, patterns[:, columns].tolist())) for n, columns in links_of_relay.items()
    }
    return value(known(literal.Cell(cell)), slots) / slots


@pytest.mark.parametrize(
    "changes",
    [
        {"buffer_size": 2},
        {"buffer_size": 3, "rician_k": 2},
        {"deadline": 3},
        {"deadline": 4, "buffer_size": 2, "rates": 1.3},
        {"deadline": 1},
        {"rates": 0.7},
    ],
)
def test_the_optimum_is_that_of_brute_force_with_two_users_and_direct_links(changes):
    cell = Scenario(**TWO_USERS | {"rates": 2} | changes)
    assert solve_programme(cell, 4).value == pytest.approx(brute_force(cell, 4), abs=1e-9)
    played = agents.evaluate("optimal", cell, 20_000, 4, seed=1).episode_throughput
    assert abs(np.mean(played) - solve_programme(cell, 4).value) < 3.5 * stats.sem(played)


def test_a_large_programme_keeps_few_tables_and_plays_the_same(monkeypatch):
    whole = agents.evaluate("optimal", MAX_LINK.replace(buffer_size=12), 20, 51)
    monkeypatch.setattr(packets, "_KEPT_VALUES", 10)
    thin = agents.OptimalPolicy(MAX_LINK.replace(buffer_size=12), 51, seed=1)
    assert len(thin.programme.tables) == 8
    assert agents.evaluate(thin, thin.scenario, 20, 51).throughput == whole.throughput


def test_a_hundred_thousand_states_are_solved():
    large = solve_programme(make_scenario("PacketDeadline-v0", relays=3, deadline=10), 12)
    assert len(large.grid) == 4**9
    assert 0.5 < large.value < 1


def test_more_states_than_the_limit_get_a_bound_in_place_of_the_optimum(monkeypatch):
    monkeypatch.setattr(packets, "MAX_STATES", 30)
    monkeypatch.setattr("agents.analytic.tuned._SLOTS", 1000)
    cell = MAX_LINK.replace(buffer_size=8)
    assert agents.score("max_link", cell, 3, 11)["bound"]["kind"] == "hindsight"
    assert agents.score("max_link", cell, 3, 3)["bound"]["kind"] == "optimum"  # 10 states
    with pytest.raises(InputError, match="more than 30 states"):
        solve_programme(cell, 11)


def test_links_that_depend_on_each_other_are_counted_together():
    class Together:
        independent = True

        def draw(self, rng, mean_snr, slots, envs, state):
            up = rng.random((slots, envs, 1)) < 0.3
            return up * np.array([9.0, 0, 9]), None, None

    cell = Scenario(gains_db=[0] * 3, k_base=1, rates=2, buffer_size=2, channel=Together())
    programme = solve_programme(cell)  # every second slot that is up delivers a packet
    assert programme.value == pytest.approx(0.3, abs=2 * programme.error)
    assert programme.error > 0


def test_a_sampled_rayleigh_channel_has_the_optimum_of_the_built_in_one():
    class Rayleigh:
        independent = True

        def draw(self, rng, mean_snr, slots, envs, state):
            return mean_snr * rng.exponential(size=(slots, envs, len(mean_snr))), None, None

    cell = Scenario(**TWO_USERS, rates=2, deadline=3)
    sampled = solve_programme(cell.replace(channel=Rayleigh()), 20)
    assert sampled.value == pytest.approx(solve_programme(cell, 20).value, abs=2 * sampled.error)


def test_one_relay_with_an_endless_buffer_delivers_the_closed_form():
    cell = symmetric_cell(1, 1, 10).replace(buffer_size=None)
    solution = solve_lambda(cell)
    assert solution.throughput == pytest.approx(0.932825, abs=1e-4)
    assert solution.arrivals == pytest.approx(solution.departures)


def test_one_relay_with_a_large_buffer_delivers_the_closed_form():
    cell = symmetric_cell(1, 1, 10).replace(buffer_size=200)
    assert solve_programme(cell).value == pytest.approx(0.932825, abs=1e-6)


@pytest.mark.parametrize(
    "cell",
    [
        symmetric_cell(1, 1, 10),
        MAX_LINK,
        make_scenario("PacketDeadline-v0", deadline=None),
        Scenario(**TWO_USERS, rates=[1, 2, 3]),
    ],
)
@pytest.mark.usefixtures("no_user_shares")
def test_the_lambda_policy_reaches_the_dual_in_spite_of_ties(cell):
    cell = cell.replace(buffer_size=None)
    score = agents.evaluate("lambda", cell, 60, 4000)
    stranded = score.backlog / 2000  # what an episode leaves in the buffers, at most
    nearly_the_dual = 0.993 * solve_lambda(cell).throughput
    assert score.throughput + stranded > nearly_the_dual
    assert nearly_the_dual > 0.98 * score.throughput
    assert score.backlog < 150


@pytest.mark.parametrize(
    ("relays", "size", "snr_db", "outage"),
    [(1, 2, 10, 0.174192), (2, 2, 10, 0.0325258), (3, 3, 10, 0.00351361), (3, 3, 5, 0.113720)],
)
@pytest.mark.usefixtures("no_user_shares")
def test_max_links_outage_is_the_closed_form(relays, size, snr_db, outage):
    assert closed_form(relays, size, 2, 10 ** (snr_db / 10)) == pytest.approx(outage, rel=5e-6)
    score = agents.evaluate("max_link", symmetric_cell(relays, size, snr_db), 200, 2000)
    assert abs(score.outage - outage) < 1.5 * score.margins["outage"]
    assert 1.5 * score.margins["outage"] < outage / 5


def test_what_rounding_leaves_of_a_packet_is_no_packet():
    whole = symmetric_cell(2, 3, 10)
    odd = whole.replace(rates=0.1, buffer_size=0.3, snr_db=10 + 10 * np.log10((2**0.1 - 1) / 3))
    ours, theirs = (agents.evaluate("max_link", cell, 20, 300) for cell in (odd, whole))
    assert ours.outage == theirs.outage
    assert 20 * ours.throughput == pytest.approx(theirs.throughput)


def test_expected_rates_count_a_link_that_fails_its_rate_as_nothing():
    cell = Scenario(gains_db=[0, 0, 0], k_base=1, rates=[1, 3], csi_accuracy=0.8)
    estimates = np.array([[0, 0.9, 0], [0, 2, 0], [0, 12, 0]])
    noise = 10 * (1 - 0.8**2) / 2
    carried = stats.ncx2.sf(np.array([np.inf, 1, 7]) / noise, 2, 0.8**2 * estimates[:, 1] / noise)
    assert expected_rates(cell, estimates)[0, 0] == pytest.approx(carried * [0, 1, 3], abs=0.03)


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (lambda cell: solve_programme(cell.replace(rates=[1, 2]), 5), "several rates"),
        (lambda cell: solve_programme(cell.replace(csi_accuracy=0.9), 5), "imperfect CSI"),
        (lambda cell: solve_programme(cell.replace(deadline=2, arrival_rate=1), 5), "arrival_rate"),
        (lambda cell: solve_lambda(cell, method="gradient"), "with rates"),
        (fixed_schedule_rates, "with rates"),
        (agents.BAPolicy, "with rates"),
        (agents.MMLPolicy, "with rates"),
    ],
)
def test_a_solver_that_is_not_right_with_rates_refuses_them(solver, message):
    with pytest.raises(InputError, match=message):
        solver(symmetric_cell(1, 2, 10))


@pytest.mark.parametrize(
    "changes", [{"correlation": 0.9}, {"csi_accuracy": 0.8}, {"rates": [1, 2]}]
)
def test_without_an_exact_optimum_the_bounds_hold(changes, uncached):
    uncached.setattr("agents.analytic.tuned._SLOTS", 1000)
    smaller_samples(uncached, 256, 512)
    card = agents.score("max_link", MAX_LINK.replace(**changes), 4, 12)
    assert card["bound"]["kind"] != "optimum"
    assert 0.5 < max(card["share_of_bound"].values()) <= 1


@pytest.mark.parametrize("share", [2e-4, 2e-3, 0.1])
def test_an_outages_interval_covers_and_is_an_upper_limit_if_it_was_seldom_seen(share):
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(400):
        outages = rng.binomial(500, share, 20) / 500
        margin = stats.t.ppf(0.975, 19) * stats.sem(outages)
        run = Evaluation([0] * 20, 500, 0, None, [], 0, margins={"outage": margin})
        run.others["outage"] = outages.mean()
        row = metrics_of([run])
        assert (row["outage"] is None) == (round(outages.sum() * 500) < 10)
        covered.append(row["outage_interval"][0] <= share <= row["outage_interval"][1])
    assert np.mean(covered) >= 0.92


@pytest.mark.usefixtures("rough", "no_figure_files")
def test_a_sweep_draws_outage_and_never_shows_too_few_as_zero(marc, tmp_path):
    flags = "--vary snr_db=10,50 --agent max_link --episodes 10 --slots 30 --jobs 1 --out run"
    status, out, _ = marc("sweep", "--env", "MaxLink-v0", *flags.split())
    assert status == 0
    assert "too few" in out
    assert "below 0.012" in out
    table = pd.read_csv(tmp_path / "run/outage-vs-snr_db.csv").set_index(["agent", "snr_db"])
    usual, rare = table.loc["max_link"].itertuples()
    assert usual.low < usual.outage < usual.high
    assert np.isnan(rare.outage)
    assert rare.high > 0
    rows = json.loads((tmp_path / "run/results.json").read_text())["rows"]
    assert not any(row["outage"] == 0 for row in rows)


def test_one_command_draws_max_link_beside_its_closed_form(marc, tmp_path):
    assert marc("reproduce", "--max-link", "--points", 3, "--slots", 300, "--out", "a")[0] == 0
    table = pd.read_csv(tmp_path / "a/outage.csv").query("snr_db == 0")
    assert np.allclose(table.simulated, table.closed_form, rtol=0.05)
    assert len(table) == 3
    assert (tmp_path / "a/outage.png").exists()


@pytest.mark.parametrize("algo", ["scorer", "maskable_ppo", "dqn"])
@pytest.mark.usefixtures("few_points")
def test_a_learner_trains_on_packets_and_logs_its_outage(tmp_path, algo):
    from small_runs import curves, tiny

    result = agents.train("PacketDeadline-v0", tmp_path, tiny(algo), agents.Protocol(10, 25))
    assert result["bound"]["kind"] == "optimum"
    assert result["outage_interval"]["optimal"]
    again = agents.evaluate(tmp_path, "PacketDeadline-v0", 10, 25)
    assert again.throughput == result["throughput"]["learned"]
    assert {"eval/outage", "eval/outage_high", "rollout/outage"} <= set(curves(tmp_path))
