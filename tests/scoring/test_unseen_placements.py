"""Scores on placements that no training has met, each against its own bound."""

import itertools
import json

import numpy as np
import pytest
from scipy import stats
from scipy.special import exp1
from small_runs import tiny

import agents
from agents import LambdaPolicy, MyopicPolicy, OptimalPolicy, Protocol
from agents.sb3.mean_gain_features import mean_capacity, usual_gains
from agents.scoring.episodes.placements import placements_for
from agents.scoring.episodes.setting import evaluation_channels
from agents.scoring.statistics import share_interval
from marc_env import InputError, MarcVectorEnv, hindsight_bound, make_scenario, place_users
from marc_env.envs.feed import Feed
from marc_env.rules.action_rates import action_rates

# With one rate, a placement's optimum takes milliseconds.
PACKETS = make_scenario("RandomCell-v0", users=1, k_base=1, rates=[0.5], buffer_size=1)
pytestmark = pytest.mark.usefixtures("rough", "no_figure_files", "few_points")
SHORT = Protocol(40, 12)


def test_each_placement_is_scored_as_its_fixed_scenario_is():
    card = agents.score("myopic", PACKETS, episodes=60, slots=30, seed=2)
    scored = card["placements"]
    throughputs = []
    assert len(scored["gains_db"]) == 20
    assert card["bound"]["kind"] == "optimum"
    for gains, seed in zip(scored["gains_db"], scored["seeds"], strict=True):
        cell = PACKETS.placed(gains)
        players = MyopicPolicy(cell), OptimalPolicy(cell, 30), LambdaPolicy(cell)
        throughputs.append(
            [agents.evaluate(agent, cell, 3, 30, seed).throughput for agent in players]
        )
    myopic, optimal, expert = np.array(throughputs).T
    assert card["throughput"]["lambda"] == pytest.approx(expert.mean())
    assert card["share_of_bound"]["myopic"] == pytest.approx(myopic.sum() / optimal.sum())
    assert card["share_of_bound_interval"]["myopic"] == pytest.approx(
        share_interval(myopic[None], optimal)
    )
    reached = optimal > 0
    assert card["worst_share"]["myopic"] == pytest.approx(
        (myopic[reached] / optimal[reached]).min()
    )
    assert "Worst" in repr(card)
    assert "20 placements" in repr(card)


def test_a_network_s_placements_each_get_their_own_hindsight_bound():
    rows = place_users(2, 1, 2).round(2)
    cell = make_scenario(placements=rows, relays=2, k_base=1, deadline=3)
    card = agents.score("edf", cell, episodes=4, slots=8)
    channels = evaluation_channels(cell, 4, 8, 0)
    by_episode = [hindsight_bound(cell.placed(rows[n // 2]), snr) for n, snr in enumerate(channels)]
    assert card["bound"]["kind"] == "hindsight"
    assert card["placements"]["bound"] == pytest.approx(np.reshape(by_episode, (2, 2)).mean(axis=1))
    assert card["throughput"]["tuned"] <= card["bound"]["value"]
    assert "rough" in repr(card)


@pytest.mark.usefixtures("no_user_shares")
def test_the_interval_covers_over_fresh_placements():
    """The population is 1,000 placements that were really played, and samples are drawn from it."""
    cell = make_scenario("RandomCell-v0")
    direct, myopic = (
        np.reshape(agents.evaluate(name, cell, 10_000, 30).episode_throughput, (1000, 10)).mean(1)
        for name in ("direct", "myopic")
    )
    truth = direct.sum() / myopic.sum()
    rng = np.random.default_rng(0)
    covered = []
    for sample in rng.integers(1000, size=(3000, len(placements_for(cell, 200, 0)))):
        low, high = share_interval(direct[None, sample], myopic[sample])
        covered.append(low <= truth <= high)
    assert 0.93 <= np.mean(covered) <= 0.98


@pytest.fixture
def met(monkeypatch):
    """Record the placements that training draws. Only it uses common random numbers (copies)."""
    rows = []
    place = Feed._place

    def record(feed, cohort, gains_db=None):
        place(feed, cohort, gains_db)
        if feed._copies > 1:
            rows.extend(feed.gains_db[cohort.envs][:: feed._copies].tolist())

    monkeypatch.setattr(Feed, "_place", record)
    return rows


@pytest.mark.parametrize("table", [None, place_users(30, 1)])
def test_no_scored_placement_is_trained_on(table, met, tmp_path):
    cell = PACKETS if table is None else PACKETS.replace(placements=table)
    card = agents.train(cell, tmp_path, tiny(), SHORT)
    scored = np.array(card["placements"]["gains_db"])
    assert len(met) >= 4096 / 8 / 12  # a new one in every episode
    assert np.abs(np.array(met)[:, None] - scored).max(axis=2).min() > 0.01
    if table is None:
        assert len(np.unique(met, axis=0)) == len(met)
    else:
        assert scored == pytest.approx(table[10:], abs=1e-4)
    again = agents.load(tmp_path)
    assert (
        SHORT.play(again, again.scenario).episode_throughput
        == card["episode_throughput"]["learned"]
    )


def test_a_table_with_too_few_rows_to_hold_out_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"too few rows \(20\)"):
        agents.train(PACKETS.replace(placements=place_users(20, 1)), tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("algo", ["scorer", "ppo"])
def test_a_run_plays_a_fixed_scenario_as_it_plays_that_placement(algo, tmp_path):
    agents.train(PACKETS, tmp_path / "placed", tiny(algo), SHORT)
    fixed = PACKETS.placed([-8, -15, -9])
    one_row = fixed.replace(placements=[fixed.gains_db])
    scores = [agents.evaluate(tmp_path / "placed", each, 5, 40) for each in (fixed, one_row)]
    assert scores[0].episode_throughput == scores[1].episode_throughput
    agents.train(fixed, tmp_path / "fixed", tiny(algo), SHORT)
    assert agents.evaluate(tmp_path / "fixed", PACKETS, 20, 40).throughput > 0
    if algo == "scorer":
        larger = make_scenario("RandomNetwork-v0", k_relay=1, k_base=1, rates=[0.5])
        assert agents.evaluate(tmp_path / "placed", larger, 20, 10).throughput > 0


def test_the_scorer_s_usual_rates_are_the_mean_capacities():
    env = MarcVectorEnv(20_000, placements=[[-25, -10, 15]], k_base=1)
    obs, _ = env.reset(seed=0)
    assert mean_capacity(obs[0, -3:]) == pytest.approx(obs[:, :3].mean(axis=0), rel=0.03)


def test_the_mean_capacity_has_its_closed_form():
    assert mean_capacity(np.array([0, 1.0])) == pytest.approx([0, np.e * exp1(1) / np.log(2)])


def test_a_relay_s_usual_gains_are_what_its_actions_add():
    rows = place_users(2, 2, 2)
    env = MarcVectorEnv(2, placements="random", users=2, relays=2, subsets="up_to")
    shown = env.reset(options={"gains_db": rows})[0][[0, 0, 1], -8:]
    gains = usual_gains(env.scenario, shown)
    for column, row in ((1, rows[0]), (2, rows[1])):
        cell = env.scenario.placed(row)
        direct, flow, _ = action_rates(cell, evaluation_channels(cell, 1, 5000, 0)[0].T)
        best = direct.max(axis=0)
        added = direct + abs(flow) / 2
        for (part, mode), relay in itertools.product(enumerate((3, 2)), (0, 1)):
            relay_actions = [
                n for n, a in enumerate(cell.actions) if (a.mode, a.relay) == (mode, relay)
            ]
            expected = np.maximum(added[relay_actions].max(axis=0) - best, 0).mean()
            assert gains[part, relay, column] == pytest.approx(expected, abs=0.03)


def test_a_sweep_over_users_and_its_report(marc, tmp_path):
    small = ("--rates", 0.5, "--k-relay", 1, "--k-base", 1, "--buffer-size", 1, "--slots", 10)
    status, out, _ = marc("sweep", "--vary", "users=1:3:2", *small, "--jobs", 1, "--out", "out")
    assert status == 0
    assert "throughput-vs-users.png" in out
    rows = json.loads((tmp_path / "out/results.json").read_text())["rows"]
    one, three = (row["throughput"] for row in rows if row["agent"] == "optimal")
    assert one < three
    assert (tmp_path / "out/report.html").read_text().count("shares on each placement") == 2


def test_marc_solve_asks_for_the_gains_of_one_placement(marc):
    status, _, error = marc("solve", "--env", "RandomCell-v0")
    assert status
    assert "--gains-db" in error


def route(rows):
    """A table in which the direct link fades along the rows, as on a walk away from the mast."""
    table = np.tile([-8.0, 0, -8], (rows, 1))
    table[:, 1] = np.linspace(0, -25, rows)
    return table


def test_a_table_is_scored_all_along_its_rows_in_either_order():
    table = route(1000)
    truth = (np.exp(-(2**0.5 - 1) / 10 ** (1 + table[:, 1] / 10)) * 0.5).mean()
    for rows in (table, table[::-1]):
        played = agents.evaluate("direct", PACKETS.replace(placements=rows), 200, 100)
        assert played.throughput == pytest.approx(truth, rel=0.03)


def test_the_scored_rows_do_not_fall_in_step_with_a_grid():
    rows = [each.row for each in placements_for(PACKETS.replace(placements=route(1000)), 200, 0)]
    assert [row // 50 for row in rows] == list(range(20))
    assert len({row % 50 for row in rows}) > 10


def test_a_curve_is_taken_all_along_a_table_but_on_no_scored_row():
    rows = Protocol().setting(PACKETS.replace(placements=route(40))).rows
    assert not set(rows["validation"]) & set(rows["evaluation"])
    assert min(rows["validation"]) < 10
    assert max(rows["validation"]) >= 30


def test_a_run_names_the_rows_of_the_whole_table_that_it_was_scored_on(tmp_path):
    table = route(100)
    card = agents.train(PACKETS.replace(placements=table), tmp_path, tiny(), SHORT)
    first, last = card["trace_rows"]["scored"]
    rows = first + np.array(card["placements"]["rows"])
    assert (first, last) == (70, 100)
    assert card["placements"]["gains_db"] == pytest.approx(table[rows], abs=1e-4)
    assert rows.min() < 72
    assert rows.max() > 97


def test_a_metrics_interval_is_over_the_placements_and_not_their_episodes():
    played = agents.evaluate("myopic", PACKETS, 200, 20)
    backlogs = [
        agents.evaluate("myopic", PACKETS.placed(gains), episodes, 20, seed).backlog
        for gains, episodes, seed, _ in placements_for(PACKETS, 200, 0)
    ]
    low, high = stats.ttest_1samp(backlogs, 0).confidence_interval()
    assert played.margins["backlog"] == pytest.approx((high - low) / 2)
