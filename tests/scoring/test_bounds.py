"""The penalised bound, and the share of the tightest bound that every score is given as."""

import dataclasses
import json

import numpy as np
import pytest
import reference
from scipy import stats
from shortcuts import coarser_grid, smaller_samples

import agents
from agents import FittedPolicy, MyopicPolicy, OptimalPolicy, PlannerPolicy, evaluate
from agents.scoring import bounds
from agents.scoring.bounds import KINDS, Bound, hindsight_from, sampled_hindsight, tightest
from agents.scoring.comparison.baseline_scores import BaselineScores, evaluate_baselines
from agents.scoring.comparison.entry import Entry
from agents.scoring.comparison.result import Result
from agents.scoring.comparison.scorecard import scorecard
from agents.scoring.episodes.setting import evaluation_channels, evaluation_inputs
from agents.scoring.protocol import Protocol
from agents.scoring.rollout.evaluation import Evaluation
from marc_env import (
    SCENARIOS,
    InputError,
    Scenario,
    hindsight_bound,
    make_scenario,
    penalised_gap,
    solve_lambda,
    solve_programme,
)
from marc_env.rules.action_rates import action_rates
from marc_env.rules.slot import settle
from marc_env.theory import linear
from marc_env.theory.bounds import penalised
from marc_env.theory.bounds.fitting import fit_value
from marc_env.theory.bounds.penalised import charged_returns, charged_slots
from marc_env.theory.long_run import several

SLOW = make_scenario("SlowFading-v0")


@pytest.mark.parametrize("size", [5, None])
def test_with_independent_slots_the_bound_meets_the_optimum_from_above(size, uncached):
    smaller_samples(uncached, 2**15, 4096)  # a poorer optimum is harder to meet
    cell = make_scenario("StrongRelay-v0", buffer_size=size)
    fitted, optimal = (
        np.array(evaluate(make(cell, 60), cell, 3000, 60).episode_throughput)
        for make in (FittedPolicy, OptimalPolicy)
    )
    excess = fitted + penalised_gap(cell, 60).gap - optimal
    assert -2 * stats.sem(excess) < excess.mean() < 0.002 * optimal.mean()


@pytest.mark.parametrize("poor", [0.0, 0.4, -1.0])
@pytest.mark.usefixtures("rough")
def test_a_poor_value_function_still_gives_a_bound(poor):
    cell = SLOW.replace(correlation=0)
    optimum = OptimalPolicy(cell, 30).value
    good = fit_value(cell, 30)
    fitted = dataclasses.replace(good, weights=poor * good.weights)
    best, of_policy = charged_returns(
        charged_slots(cell, fitted, 30, 100, np.random.default_rng(0)), fitted.grid
    )
    assert best.mean() > optimum + 2 * stats.sem(best)
    assert of_policy.mean() < optimum
    assert (best >= of_policy - 1e-9).all()


@pytest.mark.parametrize("fading", [{}, {"rician_k": 2, "correlation": (0.9, 0.5, -0.8)}])
@pytest.mark.usefixtures("rough")
def test_a_causal_policys_charges_average_zero_and_a_prophets_do_not(fading):
    cell = SLOW.replace(**fading)
    episodes = 150
    fitted = fit_value(cell, 30)
    slots = charged_slots(cell, fitted, 30, episodes, np.random.default_rng(0))
    causal = np.zeros(episodes)
    prophet = np.zeros(episodes)
    for episode in range(episodes):
        backlog = 0.0
        for slot in slots:
            charge = slot.charge[episode] - slot.charge[episode, 0]  # what the backlog adds
            causal[episode] += np.interp(backlog, fitted.grid, charge)
            prophet[episode] += charge.max()
            flows = slot.options.flow[episode]
            backlog = settle(backlog, flows.max() if backlog < 2.5 else flows.min(), 5.0)[0]
    assert abs(causal.mean()) < 3 * stats.sem(causal)
    assert prophet.mean() > 10 * stats.sem(prophet)


@pytest.mark.usefixtures("no_user_shares")
def test_slow_fading_is_pinned_down_to_half_a_percent():
    gap = penalised_gap(SLOW, 1000)
    fitted = evaluate(FittedPolicy(SLOW), SLOW, 200).throughput
    assert fitted == pytest.approx(1.4736, abs=0.002)
    assert fitted > 1.01 * evaluate(PlannerPolicy(SLOW), SLOW, 200).throughput
    assert 0 < gap.error < gap.gap < 0.005 * fitted


@pytest.mark.parametrize(
    "changes",
    [
        {"csi_accuracy": 0.9},
        {"csi_accuracy": 0.9, "deadline": 5},
        {"correlation": 0, "trace": np.ones((9, 7))},
    ],
)
def test_what_the_penalised_bound_does_not_cover_is_refused(changes):
    for solver in (FittedPolicy, penalised_gap):
        with pytest.raises(InputError, match="use the agent"):
            solver(SLOW.replace(**changes), 10)


FIXED = [env_id for env_id, keywords in SCENARIOS.items() if "placements" not in keywords]
TIGHTEST = ["optimum"] * 4 + ["dual", "penalised"] + ["hindsight"] * 4 + ["optimum"] * 4


@pytest.mark.parametrize(("env_id", "kind"), list(zip(FIXED, TIGHTEST, strict=True)))
@pytest.mark.usefixtures("rough")
def test_every_id_has_its_share_of_the_tightest_bound(env_id, kind):
    cell = make_scenario(env_id)
    slots = 150 if kind == "dual" else 12  # the dual ignores how an episode starts and ends
    setting = Protocol(5, slots).setting(cell)
    baselines = evaluate_baselines(setting)
    card = scorecard(Result(setting, baselines, []))
    bound = card["bound"]
    shares = card["share_of_bound"]
    assert bound["kind"] == kind
    assert bound["error"] >= 0
    assert bound["episodes"] > 0
    assert shares == pytest.approx(
        {name: reward / bound["value"] for name, reward in card["reward"].items()}
    )
    assert bound["best_share"] == pytest.approx(shares[bound["best_policy"]])
    by_kind = {other.kind: np.array(other.each) for other in baselines.bounds}
    if kind == "optimum":
        assert shares == pytest.approx(card["share_of_optimum"])
    else:
        assert bound["value"] <= by_kind["hindsight"].mean() + 1e-9
    if kind == "hindsight":
        assert shares == pytest.approx(card["share_of_hindsight"])
        assert max(shares.values()) <= 1
        assert (by_kind["hindsight"] <= by_kind["dual"] + 1e-6).all()


@pytest.mark.usefixtures("rough")
def test_an_episode_too_long_for_hindsight_has_the_dual_of_its_own_rows(monkeypatch):
    monkeypatch.setattr("agents.scoring.bounds.HINDSIGHT_SLOTS", 10)
    snr = reference.fading(Scenario(), 40)
    cell = Scenario(trace=snr)
    bound = evaluate_baselines(Protocol().setting(cell)).bound
    assert bound.kind == "dual"
    assert bound.value == pytest.approx(reference.primal_lp(cell, snr))
    assert evaluate(MyopicPolicy(cell), cell, 1).throughput < bound.value


GAPS = np.random.default_rng(1).normal(size=30)


def test_the_error_of_a_gap_from_a_few_episodes_is_its_spread():
    rng = np.random.default_rng(0)
    best = np.zeros(30)
    samples = [
        hindsight_from(rng.choice(GAPS, 15, replace=False).tolist(), best) for _ in range(2000)
    ]
    errors = [bound.error for bound in samples]
    means = [bound.value for bound in samples]
    assert np.mean(errors) == pytest.approx(np.std(means), rel=0.05)


def test_a_gap_from_all_episodes_has_no_error():
    assert hindsight_from(GAPS.tolist(), np.zeros(30)).error == 0


def test_the_error_of_a_gap_from_one_episode_is_unknown():
    assert hindsight_from(GAPS[:1].tolist(), np.zeros(30)).error is None


@pytest.mark.parametrize(("usual", "most"), [(2, 2), (4, 4), (5, 7), (12, 12), (200, 200)])
def test_a_shares_interval_covers_though_the_bound_rests_on_few_episodes(usual, most):
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(400):
        best = rng.normal(1.14, 0.035, 200)
        hindsight = best + rng.normal(0.26, 0.012, 200)
        ours = Evaluation((best + rng.normal(0, 0.01, 200)).tolist(), 1000, 0, None, [], 0)
        theirs = Evaluation(best.tolist(), 1000, 0, None, [], 0)
        bound = sampled_hindsight(hindsight.__getitem__, best, usual, most)
        baselines = BaselineScores(Protocol().recorded(), "lambda", {"lambda": theirs}, {}, [bound])
        result = Result(Protocol().setting(SLOW), baselines, [Entry("ours", [ours])])
        low, high = result.rows["ours"]["share_of_bound_interval"]
        covered.append(low < 1.14 / 1.4 < high)
    assert 0.93 <= np.mean(covered) <= 0.985


def test_more_episodes_are_solved_only_while_the_margin_is_wide():
    noise = np.resize([1.0, -1.0], 50)
    best = np.ones(50)
    narrow, medium, wide = [
        sampled_hindsight((1.2 + spread * noise).__getitem__, best, 5, 20).episodes
        for spread in (0.001, 0.015, 0.1)
    ]
    assert narrow == 5
    assert 5 < medium < 20
    assert wide == 20


def test_the_gap_to_hindsight_is_taken_on_the_episodes_that_were_solved(monkeypatch):
    monkeypatch.setattr(bounds, "HINDSIGHT_SLOTS", 60)
    cell = make_scenario("Deadline-v0")
    protocol = Protocol(8, 20)
    best = np.array(protocol.play(MyopicPolicy(cell), cell).episode_throughput)
    solved = [hindsight_bound(cell, snr) for snr in evaluation_channels(cell, 8, 20, 0, 3)]
    bound = KINDS["hindsight"].start(protocol.setting(cell)).finish({"myopic": best})
    assert bound.value == pytest.approx(best.mean() + np.mean(solved - best[:3]))
    assert bound.error == pytest.approx(stats.sem(solved - best[:3]) * (5 / 8) ** 0.5)


def test_with_light_traffic_the_bound_is_what_arrives():
    cell = make_scenario("Traffic-v0", arrival_rate=0.05)
    arrivals = evaluation_inputs(cell, 3, 300, seed=0)[1]
    bound = KINDS["dual"].start(Protocol(3, 300).setting(cell)).finish({})
    assert bound.each == pytest.approx(arrivals.sum(2).mean(1))


@pytest.mark.usefixtures("rough")
def test_under_correlated_estimates_the_dual_is_that_of_the_true_channels():
    """Earlier estimates then tell more than the present one, whose means bound nothing."""
    cell = make_scenario("StrongRelay-v0", correlation=0.9, csi_accuracy=0.5)
    lam = solve_lambda(cell).lam
    snr = evaluation_channels(cell, 4, 30, 0)
    direct, flow, _ = action_rates(cell, snr.reshape(-1, 7).T.astype(float))
    best = (direct - lam * flow.clip(min=0) - (1 + lam) * flow.clip(max=0)).max(axis=0)
    bound = KINDS["dual"].start(Protocol(4, 30).setting(cell)).finish({})
    assert bound.each == pytest.approx(best.reshape(4, 30).mean(axis=1), rel=1e-5)


def best_on_a_frozen_channel(cell, snr, slots):
    """Each channel's optimum, by trying every sequence of actions."""
    direct, flow, _ = action_rates(cell, snr.T.astype(float))
    backlog, bits = np.zeros((2, 1, len(snr)))
    for _ in range(slots):
        after = (backlog[:, None] + flow).clip(min=0)
        bits = bits[:, None] + direct + (backlog[:, None] - after).clip(min=0)
        backlog = after.reshape(-1, len(snr))
        bits = bits.reshape(-1, len(snr))
    return bits.max(axis=0) / slots


def test_the_penalised_bounds_interval_covers_the_optimum_of_short_episodes(uncached):
    """A frozen channel is known after one slot, so the bound's expectation is the optimum."""
    coarser_grid(uncached)
    cell = Scenario(correlation=1)
    slots = 3
    first = evaluation_channels(cell, 30_000, slots, 0)[:, 0]
    optimum = np.hstack(
        [best_on_a_frozen_channel(cell, snr, slots) for snr in np.split(first, 300)]
    )
    assert np.array_equal(first, evaluation_channels(cell, 30_000, 1, 0)[:, 0])
    truth = optimum.mean() - evaluate(FittedPolicy(cell, slots), cell, 30_000, slots).throughput
    fitted = fit_value(cell, slots)
    uncached.setattr(penalised, "fit_value", lambda *_, **__: fitted)  # one policy, many samples
    uncached.setattr(penalised, "_DRAWS", 2)  # here they all equal the slot that comes
    uncached.setattr(penalised, "_SIDE_BY_SIDE", 1024)
    gaps = [penalised._gap.__wrapped__(cell, slots, seed) for seed in range(60)]
    margins = np.array([Bound("penalised", [0], gap.error, gap.episodes).margin for gap in gaps])
    covered = np.abs([gap.gap - truth for gap in gaps]) <= margins
    assert covered.mean() >= 0.93
    assert margins.mean() < truth / 2


@pytest.mark.parametrize(
    ("correlation", "slots", "episodes"),
    [(0.95, 1000, 8), (0.95, 5, 1600), (1, 1000, 64), (0.99, 1000, 13), (0.5, 20_000, 2)],
)
def test_short_episodes_and_slow_channels_take_more(correlation, slots, episodes):
    assert penalised.episodes_needed(Scenario(correlation=correlation), slots) == episodes


def test_the_tightest_bound_is_chosen_with_its_error():
    sure = Bound("dual", [1.30], 0.0, 200)
    lucky = Bound("penalised", [1.29], 0.01, 8)
    unknown = Bound("hindsight", [1.0], None, 1)
    assert tightest([lucky, unknown, sure]) is sure
    assert tightest([dataclasses.replace(lucky, error=0.001), sure]).kind == "penalised"


@pytest.mark.usefixtures("rough")
def test_a_margin_in_a_note_is_half_the_95_percent_interval(monkeypatch):
    monkeypatch.setattr(bounds, "HINDSIGHT_SLOTS", 30)
    card = agents.score(
        "myopic", Scenario(csi_accuracy=1, trace=reference.fading(SLOW, 99), trace_window=10)
    )
    bound = card["bound"]
    assert bound["margin"] == pytest.approx(stats.t.ppf(0.975, 2) * bound["error"])
    assert bound["error"]
    assert f"±{bound['margin']:.4f} (95%)" in str(card)
    assert bound["holds_for"] in str(card)


@pytest.fixture(params=[{"maxiter": 1}, {"time_limit": 0.0}])
def failing_limits(request, monkeypatch):
    """Give HiGHS limits under which it solves no programme, and return them."""
    solve = linear.linprog

    def hurried(*arguments, options=None, **more):
        return solve(*arguments, options={"presolve": False} | request.param, **more)

    monkeypatch.setattr(linear, "linprog", hurried)
    return request.param


@pytest.mark.usefixtures("rough")
def test_a_table_falls_back_on_the_dual_if_its_programme_fails(failing_limits):
    cell = Scenario(trace=reference.fading(SLOW, 50 + len(str(failing_limits))))
    card = agents.score("myopic", cell)
    assert card["bound"]["kind"] == "dual"
    assert "hindsight bound is left out" in str(card)


@pytest.mark.usefixtures("rough", "failing_limits")
def test_a_failed_programme_for_several_relays_is_an_input_error(monkeypatch):
    monkeypatch.setattr(several, "linprog", linear.linprog)
    with pytest.raises(InputError, match="could not solve for the relays"):
        solve_lambda(make_scenario("ThreeRelays-v0"), samples=64)


@pytest.fixture
def timed_out_once(monkeypatch):
    """HiGHS runs out of time in the first hindsight programme, and in no other."""
    solve = linear.linprog
    calls = []

    def hurried(*arguments, options=None, **more):
        calls.append(None)
        limits = {"presolve": False, "time_limit": 0.0} if len(calls) == 1 else options
        return solve(*arguments, options=limits, **more)

    monkeypatch.setattr(linear, "linprog", hurried)


@pytest.mark.usefixtures("rough", "timed_out_once")
def test_a_result_that_lost_a_bound_is_not_cached():
    cell = Scenario(trace=reference.fading(SLOW, 31))
    assert agents.score([], cell)["bound"]["kind"] == "dual"
    assert agents.score([], cell)["bound"]["kind"] == "hindsight"


@pytest.mark.usefixtures("rough", "timed_out_once", "no_figure_files")
def test_a_restarted_benchmark_works_a_lost_bound_out_again(tmp_path):
    cell = {"walk": Scenario(trace=reference.fading(SLOW, 90))}
    kinds = [
        agents.run_benchmark(cell, [], tmp_path)["scenarios"]["walk"]["bound"]["kind"]
        for _ in range(2)
    ]
    assert kinds == ["dual", "hindsight"]


def scramble(value):
    """Change every list and dictionary in a result, in place."""
    if isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            scramble(item)
        value.clear()


def test_changing_a_card_leaves_the_next_score_alone():
    cell = make_scenario("MaxLink-v0")
    card = agents.score("myopic", cell, 5, 9)
    expected = json.loads(json.dumps(card))
    scramble(card)
    assert json.loads(json.dumps(agents.score("myopic", cell, 5, 9))) == expected


def test_a_cached_solvers_tables_cannot_be_changed():
    with pytest.raises(ValueError, match="read-only"):
        solve_programme(make_scenario("MaxLink-v0"), 9).tables[:] = 0


def test_the_difference_to_a_learner_is_to_the_mean_of_all_its_seeds():
    setting = Protocol(4, 9).setting(make_scenario("MaxLink-v0"))
    baselines = evaluate_baselines(setting)
    runs = [baselines.evaluations[name] for name in ("myopic", "random", "optimal")]
    entries = [Entry("ours", runs[:1]), Entry("theirs", runs, seeds=[0, 1, 2])]
    difference = Result(setting, baselines, entries, "theirs").rows["ours"]["difference"]
    means = [run.throughput for run in runs]
    assert difference["mean"] == pytest.approx(means[0] - np.mean(means))
    low, high = difference["interval"]
    assert (low + high) / 2 == pytest.approx(difference["mean"])
    assert high - low >= np.ptp(stats.ttest_1samp(means, 0).confidence_interval())
