"""The penalised bound, and the share of the tightest bound that every score is given as."""

import dataclasses

import numpy as np
import pytest
import reference
from scipy import stats

from agents import FittedPolicy, MyopicPolicy, OptimalPolicy, PlannerPolicy, evaluate
from agents.experiments.summary import _row
from agents.scoring.bounds import dual_episodes, gap_from_sample
from agents.scoring.evaluation import Evaluation, evaluation_inputs
from agents.scoring.protocol import Protocol
from agents.scoring.scorecard import scorecard
from agents.scoring.yardstick import BEST_ANALYTIC, Yardstick, measure
from marc_env import SCENARIOS, InputError, Scenario, make_scenario, penalised_gap
from marc_env.slot import settle
from marc_env.theory.fitting import fit_value
from marc_env.theory.penalised import charged_returns, charged_slots

SLOW = make_scenario("SlowFading-v0")


@pytest.mark.parametrize("size", [5, None])
def test_with_independent_slots_the_bound_meets_the_optimum_from_above(size):
    cell = make_scenario("StrongRelay-v0", buffer_size=size)
    fitted, optimal = (
        np.array(evaluate(make(cell, 60), cell, 3000, 60).episode_throughput)
        for make in (FittedPolicy, OptimalPolicy)
    )
    excess = fitted + penalised_gap(cell, 60).gap - optimal
    assert -2 * stats.sem(excess) < excess.mean() < 0.002 * optimal.mean()


@pytest.mark.parametrize("poor", [0.0, 0.4, -1.0])
def test_a_poor_value_function_still_gives_a_bound(poor):
    cell, optimum = (
        SLOW.replace(correlation=0),
        OptimalPolicy(SLOW.replace(correlation=0), 30).value,
    )
    good = fit_value(cell, 30)
    fitted = dataclasses.replace(good, weights=poor * good.weights)
    best, own = charged_returns(charged_slots(cell, fitted, 30, 100, seed=0), fitted.grid)
    assert best.mean() > optimum + 2 * stats.sem(best) and own.mean() < optimum
    assert (best >= own - 1e-9).all()


@pytest.mark.parametrize("fading", [{}, {"rician_k": 2, "correlation": (0.9, 0.5, -0.8)}])
def test_a_causal_policys_charges_average_zero_and_a_prophets_do_not(fading):
    cell, episodes = SLOW.replace(**fading), 150
    fitted = fit_value(cell, 30)
    slots = charged_slots(cell, fitted, 30, episodes, seed=0)
    paid = np.zeros((2, episodes))
    for n in range(episodes):
        backlog = 0.0
        for slot in slots:
            charge = slot.charge[n] - slot.charge[n, 0]  # what the backlog adds
            paid[0, n] += np.interp(backlog, fitted.grid, charge)
            paid[1, n] += charge.max()
            flows = slot.options.flow[n]
            backlog = settle(backlog, flows.max() if backlog < 2.5 else flows.min(), 5.0)[0]
    assert abs(paid[0].mean()) < 3 * stats.sem(paid[0]) and paid[1].mean() > 10 * stats.sem(paid[1])


def test_slow_fading_is_pinned_down_to_half_a_percent():
    gap, fitted = penalised_gap(SLOW, 1000), evaluate(FittedPolicy(SLOW), SLOW, 200).throughput
    assert fitted == pytest.approx(1.4736, abs=0.002)
    assert fitted > 1.01 * evaluate(PlannerPolicy(SLOW), SLOW, 200).throughput
    assert 0 < gap.error < gap.gap < 0.005 * fitted


@pytest.mark.parametrize(
    "changes",
    [{"csi_accuracy": 0.9}, {"deadline": 5}, {"correlation": 0, "trace": np.ones((9, 7))}],
)
def test_what_the_bracket_does_not_cover_is_refused(changes):
    for solver in (FittedPolicy, penalised_gap):
        with pytest.raises(InputError, match="use the agent"):
            solver(SLOW.replace(**changes), 10)


KINDS = ["optimum"] * 4 + ["dual", "penalised"] + ["hindsight"] * 4


@pytest.mark.parametrize(("env_id", "kind"), list(zip(SCENARIOS, KINDS, strict=True)))
def test_every_id_has_its_share_of_the_tightest_bound(env_id, kind, monkeypatch):
    monkeypatch.setattr("marc_env.theory.programme._SAMPLES", 512)  # a rough planner will do
    cell = make_scenario(env_id)
    slots = 150 if kind == "dual" else 12  # the dual ignores how an episode starts and ends
    yardstick = measure(cell, Protocol(5, slots))
    card = scorecard(cell, yardstick, {}, [])
    bound, shares = card["bound"], card["share_of_bound"]
    assert bound["kind"] == kind and bound["error"] >= 0 and bound["episodes"] > 0
    assert shares == pytest.approx({k: x / bound["value"] for k, x in card["throughput"].items()})
    assert bound["best_share"] == pytest.approx(shares[bound["best_policy"]])
    if kind == "optimum":
        assert shares == pytest.approx(card["share_of_optimum"])
    else:
        assert bound["value"] <= np.mean(yardstick.hindsight) + 1e-9
    if kind == "hindsight":
        assert shares == pytest.approx(card["share_of_hindsight"]) and max(shares.values()) <= 1
        assert (np.array(yardstick.hindsight) <= np.array(yardstick.dual) + 1e-6).all()


def test_an_episode_too_long_for_hindsight_has_the_dual_of_its_own_rows(monkeypatch):
    monkeypatch.setattr("agents.scoring.bounds.HINDSIGHT_SLOTS", 10)
    snr = reference.fading(Scenario(), 40)
    cell = Scenario(trace=snr)
    bound = measure(cell, Protocol()).bound
    assert bound.kind == "dual" and bound.value == pytest.approx(reference.primal_lp(cell, snr))
    assert evaluate(MyopicPolicy(cell), cell, 1).throughput < bound.value


def test_the_error_of_a_gap_from_a_few_episodes_is_its_spread():
    rng, gaps = np.random.default_rng(0), np.random.default_rng(1).normal(size=30)
    samples = [gap_from_sample(rng.choice(gaps, 15, replace=False), 30) for _ in range(2000)]
    errors, means = ([each[key] for each in samples] for key in ("error", "gap"))
    assert np.mean(errors) == pytest.approx(np.std(means), rel=0.05)
    assert (
        gap_from_sample(gaps, 30)["error"] == 0 and gap_from_sample(gaps[:1], 30)["error"] is None
    )


@pytest.mark.parametrize("sampled", [2, 4, 12])
def test_a_shares_interval_covers_though_the_bound_rests_on_few_episodes(sampled):
    rng, covered = np.random.default_rng(0), []
    for _ in range(400):
        best = rng.normal(1.14, 0.035, 200)
        hindsight = (best + rng.normal(0.26, 0.015, 200))[:sampled].tolist()
        ours, theirs = (
            Evaluation(x.tolist(), 1000, 0, None, [], 0)
            for x in (best + rng.normal(0, 0.01, 200), best)
        )
        played = {"tuned": theirs, "lambda": theirs}
        yardstick = Yardstick(Protocol(), BEST_ANALYTIC, "tuned", played, {}, {}, hindsight)
        low, high = _row("busy", "ours", [ours], yardstick)["share_of_bound_interval"]
        covered.append(low < 1.14 / 1.4 < high)
    assert 0.93 <= np.mean(covered) <= 0.985


def test_with_light_traffic_the_bound_is_what_arrives():
    cell = make_scenario("Traffic-v0", arrival_rate=0.05)
    arrivals = evaluation_inputs(cell, 3, 300, seed=0)[1]
    assert dual_episodes(cell, Protocol(3, 300))[0] == pytest.approx(arrivals.sum(2).mean(1))
