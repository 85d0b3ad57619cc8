"""The neural fitted policy, the bound that a beam search estimates, and the approximate regret."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import agents
from agents import DirectPolicy, FittedPolicy, MyopicPolicy, evaluate
from agents.analytic.catalogue import make_analytic
from agents.learned.curves import Validation, curve_point
from agents.scoring import bounds
from agents.scoring.comparison.baseline_scores import evaluate_baselines
from agents.scoring.episodes.setting import Setting
from agents.scoring.protocol import Protocol
from agents.scoring.rollout.loop import play
from agents.scoring.rollout.regret import FittedReferee
from marc_env import InputError, InputWarning, Scenario, make_scenario, penalised_gap
from marc_env.theory.bounds import penalised
from marc_env.theory.bounds.neural import effort
from marc_env.theory.bounds.neural.temporal_difference import fit_queue_value
from marc_env.theory.bounds.penalised import PenalisedGap

pytestmark = pytest.mark.usefixtures("neural", "no_user_shares")

PACKETS = {"rates": [2], "packet_size": 2, "k_relay": 1, "k_base": 1}
TWO_USERS = Scenario(gains_db=[-3, -6, -10, -12, -2], deadline=4, arrival_rate=0.5, **PACKETS)
ONE_USER = Scenario(gains_db=[-3, -10, -2], deadline=5, arrival_rate=1, **PACKETS)
TRAFFIC = make_scenario("Traffic-v0")
SLOTS = 100


@pytest.mark.parametrize(
    ("cell", "optimum"),
    [(TWO_USERS, 0.45173), (ONE_USER, 0.54451), (make_scenario("Deadline-v0"), 1.4215)],
)
def test_a_known_optimum_lies_between_the_fitted_policy_and_the_bound(cell, optimum):
    played = evaluate(FittedPolicy(cell, 1000), cell, 300).episode_throughput
    # Whether this small search settles depends on the processor. If not, its gap is only smaller.
    found = penalised.gap_without_warning(cell, 1000, 0, 1)
    chance = 2 * stats.sem(played)
    assert np.mean(played) - chance < optimum < np.mean(played) + found.gap + chance
    assert found.gap < 0.015 * optimum


@pytest.mark.parametrize("samples", [256, 2560, 25_600])
def test_a_poor_value_gives_a_looser_bound_or_none(samples):
    cell = Scenario(gains_db=[-3, -6, -10, -12, -2], deadline=4, rates=[2], k_relay=1, k_base=1)
    plan = effort.plan_for(cell, SLOTS, 1)._replace(samples=samples, episodes=4, beams=(4, 16, 64))
    policy = FittedPolicy.__new__(FittedPolicy)
    agents.Agent.__init__(policy, cell)
    policy.horizon = SLOTS
    policy.fitted = fit_queue_value(cell, plan, 0)
    poor, optimal = (evaluate(each, cell, 400, SLOTS) for each in (policy, "optimal"))
    losses = np.subtract(optimal.scores, poor.scores)
    found = penalised._searched_gap(cell, plan, 0)
    assert found.doubt or found.gap + found.margin >= losses.mean() - 2 * stats.sem(losses)


@pytest.fixture(scope="module")
def card():
    return agents.score({"fitted": MyopicPolicy}, ONE_USER, 200, SLOTS)


def test_results_call_the_bound_an_estimate_and_keep_the_proven_one(card):
    estimated = card["bounds"]["estimated"]
    assert card["bound"]["kind"] == "estimated"
    assert estimated["margin"] >= estimated["growth"] + 2 * estimated["error"]
    assert estimated["value"] < card["bounds"]["proven"]["value"]
    assert card["share_of_hindsight"]["tuned"] < card["share_of_bound"]["tuned"] < 1
    assert "estimated bound" in str(card)


def test_a_users_agent_keeps_the_name_fitted(card):
    throughput = card["throughput"]
    assert throughput["fitted"] == throughput["myopic"] < throughput["fitted (baseline)"]
    assert card["bound"]["best_policy"] in throughput


def test_the_approximate_regret_is_within_half_a_point_of_the_paired_loss(monkeypatch):
    monkeypatch.setattr(effort, "_MOST_SAMPLES", 800_000)  # the whole fit, as users get it
    setting = Setting.of(TRAFFIC, 1000, SLOTS)
    referee = FittedReferee(setting)
    fitted = play(referee.policy, setting).throughput
    for name in ("tuned", "backpressure", "max_link", "myopic"):
        judged = play(make_analytic(name, TRAFFIC, SLOTS)[0], setting, referee=referee)
        assert judged.regret_is_approximate
        assert judged.regret == pytest.approx(fitted - judged.throughput, abs=0.005 * fitted), name
        assert judged.regret == pytest.approx(sum(judged.regret_by_mistake.values()))


def test_far_from_a_rough_fit_the_regrets_margin_covers_the_loss_on_other_episodes():
    setting = Setting.of(TRAFFIC, 200, SLOTS)
    judged = play(DirectPolicy(TRAFFIC), setting, referee=FittedReferee(setting))
    fitted, direct = (evaluate(name, TRAFFIC, 2000, SLOTS, seed=1) for name in ("fitted", "direct"))
    loss = fitted.throughput - direct.throughput
    assert judged.regret == pytest.approx(loss, abs=judged.margins["regret"])
    assert judged.margins["regret"] < 0.25 * loss


def test_evaluate_gives_an_approximate_regret_where_the_gap_is_small():
    judged = evaluate("direct", ONE_USER, 200, SLOTS, regret=True)
    assert judged.regret_is_approximate
    assert judged.regret > judged.margins["regret"] > 0


def test_curves_mark_the_approximate_regret(card):
    setting = Protocol(200, SLOTS).setting(ONE_USER)
    scalars = Validation(setting, evaluate_baselines(setting)).scalars(MyopicPolicy(ONE_USER))
    of_regret = [tag for tag in scalars if "regret" in tag]
    assert "benchmark/size_of_approximate_regret_percent" in of_regret
    assert all("approximate_regret" in tag for tag in of_regret)
    assert curve_point(scalars)["regret"] == scalars["eval/approximate_regret"] > 0
    assert any("regret is approximate" in note for note in card["notes"])


SETTLED = PenalisedGap(0.002, 0.0001, 10, {4: 0.002, 16: 0.002, 64: 0.002}, 0.5)
GROWING = dataclasses.replace(SETTLED, gap=0.02, by_width={4: 0.005, 16: 0.01, 64: 0.02})
TOO_LOW = dataclasses.replace(SETTLED, gap=-0.1)


@pytest.mark.parametrize(
    ("found", "seed", "reason"), [(GROWING, 1, "has not settled"), (TOO_LOW, 2, "lies above it")]
)
def test_a_doubtful_estimate_leaves_the_proven_bound_and_no_regret(
    found, seed, reason, monkeypatch
):
    monkeypatch.setattr(bounds, "gap_without_warning", lambda *_: found)
    scores = evaluate_baselines(Protocol(6, SLOTS, seed).setting(ONE_USER))
    assert scores.bound.kind == "hindsight"
    assert scores.is_whole
    assert any(reason in note for note in scores.notes)
    assert all(each.regret is None for each in scores.evaluations.values())


def test_a_gap_that_has_not_settled_warns(monkeypatch):
    monkeypatch.setattr(penalised, "_searched_gap", lambda *_: GROWING)
    with pytest.warns(InputWarning, match="went from 0.01 to 0.02"):
        penalised_gap(ONE_USER, SLOTS)


def test_a_scenario_that_is_too_large_is_turned_away_before_any_fit(monkeypatch):
    monkeypatch.setattr("marc_env.theory.bounds.fitting.fit_queue_value", None)
    huge = Scenario(gains_db=[-5] * 25, k_relay=4, k_base=4, deadline=100, arrival_rate=0.1)
    for solver in (FittedPolicy, penalised_gap):
        with pytest.raises(InputError, match="too slow to fit"):
            solver(huge, 1000)


def test_marc_solve_prints_the_gap_at_each_width(marc):
    cell = ["--gains-db=-3,-10,-2", "--rates=2", "--packet-size=2", "--k-relay=1", "--k-base=1"]
    cell += ["--deadline=5", "--arrival-rate=1"]
    status, out, _ = marc("solve", *cell, "--horizon", SLOTS, "--effort", 1)
    assert not status
    assert f"{penalised_gap(ONE_USER, SLOTS).gap:.4f} at 64" in out
    assert "an estimate, and not a proof" in out


def test_with_a_deadline_of_one_slot_nothing_is_fitted():
    card = agents.score("myopic", TRAFFIC.replace(deadline=1), 4, 10)
    assert "fitted" not in card["throughput"]
    assert card["bound"]["kind"] == "hindsight"


def test_a_wider_beam_that_finds_less_has_not_settled():
    erratic = dataclasses.replace(SETTLED, gap=0.01, by_width={4: 0.005, 16: 0.01, 64: 0.006})
    assert erratic.growth == pytest.approx(0.004)
    assert "has not settled" in erratic.doubt
