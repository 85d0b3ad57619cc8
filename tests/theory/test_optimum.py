"""The dynamic programme and the hindsight bound in the paper's model."""

import numpy as np
import pytest
import reference
from hypothesis import given, settings
from scipy import stats
from shortcuts import own_cache, smaller_samples

from agents import (
    DirectPolicy,
    LambdaPolicy,
    MyopicPolicy,
    OptimalPolicy,
    PlannerPolicy,
    RandomPolicy,
    evaluate,
)
from agents.scoring.episodes.setting import evaluation_channels
from marc_env import InputError, LimitError, Scenario, hindsight_bound, make_scenario, solve_lambda
from marc_env.envs.observation import encode
from marc_env.theory.optimum.bellman import greedy_chain
from marc_env.theory.optimum.programme import solve_programme
from marc_env.theory.options import shortlist
from marc_env.theory.sampling import observed_slots

OTHERS = (LambdaPolicy, MyopicPolicy, DirectPolicy, RandomPolicy)
pytestmark = pytest.mark.usefixtures("no_user_shares")


@pytest.fixture(scope="class")
def small_sample():
    """Quicker solutions, whose larger `error` the tests allow for."""
    with own_cache() as patch:
        smaller_samples(patch, 2**15, 1024)
        yield


@pytest.mark.parametrize(
    ("name", "horizon", "expert", "optimum", "usual_samples"),
    [
        ("Paper-v0", 1000, 1.399, 1.421, True),
        ("StrongRelay-v0", 1000, 1.706, 1.755, False),
        ("SmallBuffer-v0", None, 1.396, 1.606, True),
        ("LargeCell-v0", None, 1.686, 1.873, False),
    ],
)
def test_reference_values_predicted_and_played(
    name, horizon, expert, optimum, usual_samples, request
):
    if not usual_samples:  # the same tolerances are then harder to meet
        smaller_samples(request.getfixturevalue("uncached"), 2**17, 4096)
    cell = make_scenario(name)
    policy = OptimalPolicy(cell, horizon)
    episodes, slots = (2000, 1000) if horizon else (500, 2000)
    assert policy.value == pytest.approx(optimum, rel=0.003)
    assert 0 < policy.error < 0.001
    followed = evaluate(LambdaPolicy(cell), cell, episodes // 2, slots)
    assert followed.throughput == pytest.approx(expert, rel=0.003)
    played = evaluate(policy, cell, episodes, slots, seed=7).episode_throughput
    assert abs(np.mean(played) - policy.value) < 3 * stats.sem(played) + policy.error


def test_two_slots_against_direct_integration():
    cell = Scenario(gains_db=[0, -np.inf, 0], k_relay=1, k_base=1)
    # Store in the first slot, forward in the second: E min(C(γ₁), C(γ₂)), with min γ of mean 5.
    expected = stats.expon(scale=5).expect(lambda x: np.log2(1 + x)) / 2
    assert OptimalPolicy(cell, horizon=2).value == pytest.approx(expected, abs=5e-4)


def test_the_optimum_knows_which_slot_is_the_last():
    # Storing costs 1 direct bit, and puts 3 in the buffer that the next slot can forward.
    cell = Scenario(gains_db=[-20, -30, -30, -30, 20], k_relay=1, k_base=1)
    obs = encode(np.array([15.0, 0, 1, 3, 0, 0]))
    policy = OptimalPolicy(cell, horizon=5)
    modes = [cell.actions[int(policy.predict(obs, (np.array([t]),))[0])].mode for t in range(5)]
    assert modes == [2, 2, 2, 2, 1]


def test_replanning_in_every_slot_wins_less_than_the_stated_error(uncached):
    uncached.setattr(
        "marc_env.theory.optimum.backlog_solver._SAMPLES", 512
    )  # this channel hardly varies
    cell = make_scenario("SmallBuffer-v0", rician_k=1e6)
    plan = solve_programme(cell, 1000)
    options = shortlist(cell, observed_slots(cell, 256, 1))
    values = np.zeros(len(plan.grid))
    for _ in range(1000):
        reward, moves = greedy_chain(options, plan.grid, values)
        values = reward + moves @ values
    assert abs(values[0] / 1000 - plan.value) <= plan.error + plan.interpolation_error
    played = evaluate("optimal", cell, 20, 1000).episode_throughput
    assert abs(np.mean(played) - plan.value) <= plan.error + 3 * stats.sem(played)
    assert plan.error < 1e-3
    assert values[0] / 1000 - plan.value < 1e-4


def test_a_good_policy_on_a_rough_grid_is_still_the_optimum(uncached):
    smaller_samples(uncached, 2**15, 1024)
    cell = Scenario(gains_db=[-14, -16, -20, -24, -23, -21, -17], buffer_size=5)
    fine = solve_programme(cell, 20, seed=1)
    uncached.setattr("marc_env.theory.optimum.induction._CELLS", 56)
    rough = OptimalPolicy(cell, 20)
    assert rough.programme.interpolation_error > 0  # so its value comes from play
    assert rough.value == pytest.approx(fine.value, abs=2 * (rough.error + fine.error))


@pytest.mark.usefixtures("small_sample")
@settings(max_examples=10)
@given(reference.scenarios(most_users=3))
def test_the_order_of_policies_and_bounds(cell):
    optimal = OptimalPolicy(cell, horizon=30)
    dual = solve_lambda(cell)
    assert optimal.value <= dual.throughput + 1e-9
    best = np.array(evaluate(optimal, cell, 1000, 30).episode_throughput)
    assert abs(best.mean() - optimal.value) <= 4 * stats.sem(best) + 3 * optimal.error
    bounds = [hindsight_bound(cell, snr) for snr in evaluation_channels(cell, 1000, 30, 0, first=5)]
    for agent in (optimal, *(make(cell) for make in OTHERS)):
        scores = np.array(evaluate(agent, cell, 1000, 30).episode_throughput)
        assert (scores - best).mean() <= 3 * stats.sem(scores - best) + 1e-6
        assert (scores[:5] <= np.array(bounds) * (1 + 1e-6)).all()


@pytest.mark.usefixtures("small_sample")
@settings(max_examples=5)
@given(reference.scenarios(most_users=3))
def test_the_optimum_rises_from_direct_only_to_the_dual_bound(cell):
    policies = [OptimalPolicy(cell.replace(buffer_size=size)) for size in (0, 0.1, 3, 1000)]
    values = [policy.value for policy in policies]
    slack = 3 * max(policy.error for policy in policies) + 1e-9
    direct = evaluate(DirectPolicy(cell), cell, 200).episode_throughput
    assert abs(values[0] - np.mean(direct)) <= 4 * stats.sem(direct) + slack
    assert (np.diff(values) >= -slack).all()
    assert values[-1] == pytest.approx(solve_lambda(cell).throughput, rel=1e-3)


def test_without_horizon_or_limit_the_optimum_is_the_expert():
    cell = Scenario()
    assert evaluate(OptimalPolicy(cell), cell, 5) == evaluate(LambdaPolicy(cell), cell, 5)


def test_the_programme_of_an_equal_scenario_is_not_solved_twice():
    first = OptimalPolicy(make_scenario("SmallBuffer-v0")).programme
    second = OptimalPolicy(make_scenario("SmallBuffer-v0")).programme
    assert second.tables is first.tables  # each caller's copy shares the cached arrays


def test_all_buffer_sizes_share_one_multiplier(monkeypatch):
    cell = make_scenario("SmallBuffer-v0")
    first = solve_lambda(cell)
    monkeypatch.delattr(
        "marc_env.theory.long_run.multiplier.sampled_options"
    )  # solving again would fail
    assert solve_lambda(cell.replace(buffer_size=9)) == first


def test_a_heuristic_is_not_called_optimal():
    cell = make_scenario("SlowFading-v0")
    assert not PlannerPolicy(cell).is_optimal
    with pytest.warns(UserWarning, match="only a heuristic"):
        OptimalPolicy(cell)


@settings(max_examples=60)
@given(reference.scenarios(most_users=3))
def test_hindsight_against_exhaustive_search_and_the_full_lp(cell):
    few = reference.fading(cell, 3)
    more = reference.fading(cell, 25)
    assert reference.best_sequence(cell, few) / 3 <= hindsight_bound(cell, few) + 1e-7
    assert hindsight_bound(cell, more) == pytest.approx(
        reference.hindsight_lp(cell, more), abs=1e-6
    )


@pytest.mark.parametrize(("buffer_size", "bound"), [(None, 1.6610), (5, 1.5362)])
def test_hindsight_on_the_measured_trace(measured_trace, buffer_size, bound):
    cell = Scenario(trace=measured_trace, trace_unit="db", buffer_size=buffer_size)
    assert hindsight_bound(cell, cell.trace) == pytest.approx(bound, abs=1e-4)


@pytest.mark.parametrize(
    ("shape", "snr", "error", "message"),
    [
        ((7, 20), 1.0, InputError, r"\(7, 20\)"),
        ((20, 7), -1.0, InputError, "negative"),
        ((100_001, 7), 1.0, LimitError, "100,000"),
    ],
)
def test_hindsight_refuses_bad_input(shape, snr, error, message):
    with pytest.raises(error, match=message):
        hindsight_bound(Scenario(), np.full(shape, snr))
