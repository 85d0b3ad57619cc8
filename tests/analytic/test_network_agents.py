"""Several relays, deadlines and traffic: baselines, metrics and learners."""

import copy
import json

import network_reference as literal
import numpy as np
import pandas as pd
import pytest
import reference
import torch
from hypothesis import given, settings
from small_runs import curves, tiny, weights

from agents import (
    BackpressurePolicy,
    DirectPolicy,
    EDFPolicy,
    MaxLinkPolicy,
    MyopicPolicy,
    TrainSettings,
    TunedPolicy,
    evaluate,
    load,
    resume,
    train,
)
from agents.analytic import tuned
from agents.analytic.catalogue import ANALYTIC
from agents.cli import flags
from agents.learned import monitor
from agents.learned.settings import RECIPES
from agents.sb3.prices import _Scores
from agents.scoring.episodes.setting import evaluation_inputs
from agents.scoring.protocol import Protocol
from marc_env import InputError, Scenario, hindsight_bound, make_scenario
from marc_env.envs.feed import Feed
from marc_env.envs.observation import read
from marc_env.rules.action_outcomes import outcomes

BUSY = make_scenario("Traffic-v0", gains_db=[-4, -9, -9, -6, -20, -18, -12, -5], relays=2)
QUICK = Protocol(episodes=4, slots=20)
pytestmark = pytest.mark.usefixtures("few_points")


@settings(max_examples=30)
@given(literal.scenarios(kinds=["traffic"]))
def test_the_textbook_rules_pick_what_trying_every_action_picks(cell):
    twin = literal.Cell(cell)
    listed = literal.actions(cell)
    rng = np.random.default_rng(0)
    snr = reference.fading(cell, 5)
    for row in snr[:-1]:
        twin.arrive(rng.exponential(size=cell.users))
        twin.step(row, listed[rng.integers(len(listed))])
    twin.arrive(rng.exponential(size=cell.users))
    before = twin.queues()
    obs = cell.layout.write(snr[-1], twin.queues())
    rewards, pressures, urgent = [], [], []
    for action in listed:
        trial = copy.deepcopy(twin)
        rewards.append(trial.step(snr[-1], action))
        urgent.append(before[:, 0].sum() - (trial.dropped - twin.dropped))
        trial = copy.deepcopy(twin)
        trial.s = cell.replace(deadline=cell.deadline + 1)  # to see what is left before it ages
        trial.step(snr[-1], action)
        pressures.append((before.sum(1) - trial.queues().sum(1)) @ before.sum(1))
    direct = [reward * (action[0] == 1) for reward, action in zip(rewards, listed, strict=True)]
    checks = [(MyopicPolicy, rewards), (DirectPolicy, direct), (EDFPolicy, urgent)]
    # With more time, the literal version also stores the bits that expire now.
    if not before[: cell.users, 0].any():
        checks.append((BackpressurePolicy, pressures))
    for policy, scores in checks:
        assert scores[policy(cell).predict(obs)[0]] == pytest.approx(max(scores), abs=1e-3)


@pytest.mark.parametrize(
    ("backlogs", "mode", "relay"), [([1, 1], 2, 0), ([4, 1], 3, 1), ([4, 0], 2, 1)]
)
def test_max_link_skips_the_links_of_full_and_empty_buffers(backlogs, mode, relay):
    cell = Scenario(gains_db=[0] * 5, relays=2, k_base=1, buffer_size=4)
    obs = cell.layout.write([9, 5, 1, 3, 7], np.array(backlogs)[:, None])
    action = cell.actions[int(MaxLinkPolicy(cell).predict(obs)[0])]
    assert (action.mode, action.relay) == (mode, relay)


def test_edf_refuses_a_scenario_without_a_deadline():
    cell = Scenario(gains_db=[0] * 5, relays=2, k_base=1, buffer_size=4)
    with pytest.raises(InputError, match="give the scenario a deadline"):
        EDFPolicy(cell)


@pytest.mark.parametrize(("name", "target"), [("Traffic-v0", 1.155), ("Deadline-v0", 1.40)])
def test_tuned_prices_reach_the_reference(name, target):
    cell = make_scenario(name)
    score = evaluate(TunedPolicy(cell, effort=1 / 3), cell, 400, seed=1)
    assert score.throughput >= target
    snr, arrivals = (x[0] for x in evaluation_inputs(cell, 400, 1000, seed=1, first=1))
    bound = hindsight_bound(cell, snr, arrivals if cell.traffic else None)
    assert score.episode_throughput[0] < bound < 1.2 * target


def test_tuned_searches_on_no_channel_that_is_scored_or_validated(uncached):
    met = []
    usual_refill = Feed.refill

    def refill(feed):
        usual_refill(feed)
        met.append(feed.snr[0, 0, :2].tobytes())  # whatever the size of a block, it starts so

    uncached.setattr(Feed, "refill", refill)
    uncached.setattr(tuned, "_ROUNDS", 3)
    uncached.setattr(tuned, "_SLOTS", 20_000)
    cell = make_scenario("Traffic-v0", deadline=2)
    TunedPolicy(cell, 5)
    searched = set(met)
    met.clear()
    for purpose in ("evaluation", "validation"):
        evaluate(MyopicPolicy(cell), cell, 10, 5, purpose=purpose)
    assert searched
    assert met
    assert searched.isdisjoint(met)


@pytest.mark.usefixtures("rough")
def test_tuned_is_wary_of_a_noisy_estimate():
    cell = BUSY.replace(csi_accuracy=0.7)
    wary = TunedPolicy(cell)
    bold = TunedPolicy(cell, prices=wary.prices._replace(caution=wary.prices.caution - 20))
    assert evaluate(wary, cell, 50, 200).ineligible < evaluate(bold, cell, 50, 200).ineligible


def test_the_measures_equal_those_of_the_literal_parcels():
    played = []

    class Watched(BackpressurePolicy):
        def act(self, obs, slot, deterministic):
            played.append(super().act(obs, slot, deterministic))
            return played[-1]

    score = evaluate(Watched(BUSY), BUSY, 1, 400)
    twin = literal.Cell(BUSY)
    snr, arrivals = (x[0] for x in evaluation_inputs(BUSY, 1, 400, seed=0))
    for row, bits, (action,) in zip(snr.astype(float), arrivals, played, strict=True):
        twin.arrive(bits)
        twin.step(row, literal.actions(BUSY)[action])
    ages = np.array([twin.by_age[age] for age in range(6)])
    users = [twin.by_user[user] for user in (0, 1)]
    assert score.dropped == pytest.approx(twin.dropped / (twin.dropped + twin.delivered))
    assert score.delay == pytest.approx(np.average(range(6), weights=ages))
    assert ages[: score.delay_p95].sum() < 0.95 * ages.sum() <= ages[: score.delay_p95 + 1].sum()
    assert score.user_throughput == pytest.approx(np.divide(users, 400))
    assert score.fairness == pytest.approx(1 / (1 + (np.std(users) / np.mean(users)) ** 2))


def test_the_gradient_of_the_scores_is_that_of_a_dense_table():
    rng = np.random.default_rng(0)
    obs = BUSY.layout.write(reference.fading(BUSY, 7), rng.exponential(0.3, (7, 4, 6)))
    tables = [outcomes(BUSY, read(BUSY, part)) for part in (obs[:4], obs[4:], obs)]
    whole = tables.pop()
    given = [torch.tensor(rng.random(x), dtype=torch.float32) for x in ((4, 6, 7), (4, 7))]
    prices, crowding = (x.requires_grad_() for x in given)
    change = torch.tensor(whole.change)
    slopes = torch.tensor(rng.random(whole.delivered.shape))
    places = torch.tensor(whole.places, dtype=torch.int64)
    dense = (prices[places] * change).sum((1, 2)) + torch.tensor(whole.delivered)
    dense = dense - 0.5 * (crowding[places] * change.sum(2) ** 2).sum(1)
    ours = _Scores.apply(prices, crowding, tables)
    assert torch.allclose(ours, dense, atol=1e-5)
    gradients = (torch.autograd.grad((x * slopes).sum(), given) for x in (ours, dense))
    assert all(torch.allclose(a, b, atol=1e-4) for a, b in zip(*gradients, strict=True))


@pytest.mark.parametrize("algo", RECIPES)
@pytest.mark.usefixtures("rough")
def test_each_learner_trains_resumes_and_reloads(tmp_path, monkeypatch, algo):
    def interrupt(stage, done, total):
        if stage == "Training":
            monkeypatch.setattr(monitor, "CHECKPOINT_SECONDS", 0 if 1000 < done < 1600 else 1e9)
            if done > 2000:
                raise KeyboardInterrupt

    cell = BUSY.replace(buffer_size=3, csi_accuracy=0.95, correlation=0.5, rician_k=1)
    result = train(cell, tmp_path / "whole", tiny(algo), QUICK)
    with pytest.raises(KeyboardInterrupt):
        train(cell, tmp_path / "broken", tiny(algo), QUICK, report=interrupt)
    assert resume(tmp_path / "broken")["throughput"] == result["throughput"]
    assert torch.equal(weights(tmp_path / "whole"), weights(tmp_path / "broken"))
    assert curves(tmp_path / "whole") == curves(tmp_path / "broken")
    assert QUICK.play(load(tmp_path / "whole"), cell).dropped == result["dropped"]["learned"]
    delays = ("mean_delay", "relay_delay", "delay", "delay_p95")
    tags = (*delays, "dropped", "fairness", "user_throughput/U2")
    assert {f"{x}/{tag}" for x in ("eval", "rollout") for tag in tags} <= set(
        curves(tmp_path / "whole")
    )


@pytest.mark.usefixtures("rough")
def test_the_scorer_learns_prices_that_fit_other_cells(tmp_path):
    result = train(make_scenario("Traffic-v0"), tmp_path, TrainSettings(steps=60_000), QUICK)
    assert result["yardstick"]["kind"] == "best analytic policy"
    assert "tuned" in result["throughput"]
    for name in ("Traffic-v0", "BusyNetwork-v0"):
        cell = make_scenario(name)
        learned, myopic = (
            evaluate(agent, cell, 40, 200).throughput
            for agent in (load(tmp_path, cell, 200), MyopicPolicy(cell))
        )
        assert learned > 1.04 * myopic


@pytest.mark.usefixtures("rough", "no_figure_files")
def test_a_benchmark_on_a_trace_with_traffic_has_every_measure(marc, tmp_path):
    names = BUSY.layout.link_names
    pd.DataFrame(reference.fading(BUSY, 60), columns=names).to_csv(tmp_path / "walk.csv")
    command = "benchmark --trace walk.csv --trace-unit linear --deadline 3 --arrival-rate 0.5 0.8"
    status, out, error = marc(*command.split(), "--seeds", 1, "--steps", 1, "--out", "b")
    assert status == 0, error
    assert "Dropped (%)" in out
    rows = pd.read_csv(tmp_path / "b/results.csv").set_index("agent")
    assert {"scorer", "tuned", "backpressure", "edf", "max_link", "lambda"} <= set(rows.index)
    assert np.allclose(rows.throughput_U1 + rows.throughput_U2, rows.throughput)
    assert rows.dropped.between(0, 1).all()
    assert (rows.share_of_hindsight <= 1).all()
    for file in ("results.md", "results.tex", "report.html"):
        for word in ("Jain", "U2", "delay"):
            assert word in (tmp_path / "b" / file).read_text()
    assert json.loads((tmp_path / "b/results.json").read_text())["rows"][0]["delay_p95"] <= 2


def test_the_help_names_every_analytic_agent():
    assert flags.AGENTS.split(", ")[:-2] == list(ANALYTIC)
