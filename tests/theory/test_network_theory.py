"""Several relays, deadlines and traffic: the multipliers and the bounds."""

import network_reference as literal
import numpy as np
import pytest
import reference
from hypothesis import given, settings
from scipy import stats

from agents import LambdaPolicy, OptimalPolicy, PlannerPolicy, evaluate
from agents.analytic.catalogue import make_analytic, standard_agents
from agents.scoring.episodes.setting import evaluation_inputs
from marc_env import (
    InputError,
    LimitError,
    Scenario,
    fixed_schedule_rates,
    hindsight_bound,
    make_scenario,
    solve_lambda,
    solve_programme,
)
from marc_env.rules.action_rates import action_rates
from marc_env.theory.long_run.dual import proposition_1
from marc_env.theory.optimum.programme import is_exact
from marc_env.theory.options import shortlist


@pytest.mark.parametrize("method", ["bracket", "gradient"])
def test_the_multipliers_of_three_relays(method):
    solution = solve_lambda(make_scenario("ThreeRelays-v0"), method=method)
    assert min(solution.mode_shares) >= 0
    assert type(solution.lam) is tuple
    assert solution.lam == pytest.approx((-0.241, -0.463, -0.732), abs=0.003)
    assert solution.throughput == pytest.approx(1.666, abs=0.002)
    assert solution.arrivals == pytest.approx(solution.departures, abs=1e-4)


def test_the_multiplier_of_one_relay_is_a_float():
    assert type(solve_lambda(Scenario()).lam) is float


@pytest.mark.parametrize(("relays", "optimum"), [(1, 1.82929), (2, 2.12133), (3, 2.25814)])
def test_max_link_closed_form(relays, optimum):
    cell = Scenario(gains_db=[0] * relays + [-np.inf] + [0] * relays, relays=relays, k_base=1)
    link_snr = stats.expon(scale=10)
    links = 2 * relays
    best_link_capacity = link_snr.expect(
        lambda snr: np.log2(1 + snr) * links * link_snr.cdf(snr) ** (links - 1)
    )
    solution = solve_lambda(cell, samples=2**16)
    assert best_link_capacity / 2 == pytest.approx(optimum, abs=1e-5)
    assert solution.throughput == pytest.approx(optimum, abs=3e-4)
    assert np.ravel(solution.lam) == pytest.approx([-0.5] * relays, abs=2e-3)


@settings(max_examples=40)
@given(literal.scenarios(kinds=["relays"]))
def test_the_dual_minimum_is_the_primal_optimum(cell):
    snr = reference.fading(cell, 30)
    primal = literal.primal_lp(cell, snr)
    cell = cell.replace(trace=snr)
    assert solve_lambda(cell).throughput == pytest.approx(primal, rel=1e-5, abs=1e-7)
    # On so few slots g is all creases, and Algorithm 1 may stop on one.
    assert primal - 1e-6 <= solve_lambda(cell, method="gradient").throughput <= 1.005 * primal


@given(literal.scenarios(most_users=6, kinds=["relays"]))
def test_the_shortlist_loses_nothing(cell):
    snr = reference.fading(cell, 50)
    relay = cell.actions.relays
    direct, flow, _ = action_rates(cell, snr.T)
    lam = -np.random.default_rng(0).random(cell.relays)
    scores = (
        direct - lam[relay, None] * flow.clip(min=0) - (1 + lam[relay, None]) * flow.clip(max=0)
    )
    picks = proposition_1(shortlist(cell, snr), lam, relay)
    assert scores[picks.action, range(50)] == pytest.approx(scores.max(axis=0), abs=1e-9)


@pytest.mark.parametrize(
    ("gains", "k", "lam"),
    [
        ([-5, -5, -4, -6, -12, -13, -30, -27], (2, 2), (0, 0)),  # neither can forward much
        ([-12, -12, -14, -15, -13, -15, 10, 0], (2, 3), (-1, -1)),  # both have rate to spare
        ([-5, -5, -14, -15, -13, -15, -30, 10], (2, 3), (0, None)),
        ([-9, -8, -np.inf, -np.inf, -13, -15, -5, -np.inf], (2, 2), (None, 0)),  # one is not there
    ],
)
@pytest.mark.usefixtures("no_user_shares")
def test_multipliers_at_the_ends_and_the_policy_there(gains, k, lam):
    cell = Scenario(gains_db=gains, relays=2, k_relay=k[0], k_base=k[1])
    solution = solve_lambda(cell, samples=2**16)
    iterated = solve_lambda(cell, method="gradient", samples=solution.samples)
    for bracketed, by_gradient, end in zip(solution.lam, iterated.lam, lam, strict=True):
        if end is None:
            assert -1 < bracketed < 0
        else:
            assert bracketed == end
            assert by_gradient == end
    assert iterated.throughput == pytest.approx(solution.throughput, rel=1e-5)
    score = evaluate(LambdaPolicy(cell), cell, 30, 10_000)
    assert score.throughput == pytest.approx(solution.throughput, rel=0.015)
    assert score.backlog < 100  # of some 10,000 bits delivered


def test_a_missing_relay_leaves_the_optimum_as_it_is():
    snr = reference.fading(Scenario(), 500)
    more = np.insert(np.c_[snr, np.zeros(500)], [3] * 3, 0, axis=1)
    one = solve_lambda(Scenario(trace=snr))
    two = solve_lambda(Scenario(trace=more, relays=2))
    assert two.throughput == pytest.approx(one.throughput, rel=1e-5)


def inputs(cell, slots):
    """Return an episode's SNRs, its arrivals, and the `arrivals` argument of `hindsight_bound`."""
    snr, arrivals = (x[0] for x in evaluation_inputs(cell, 1, slots, seed=3))
    return snr.astype(float), arrivals, arrivals if cell.traffic else None


@settings(max_examples=80)
@given(literal.scenarios())
def test_the_compact_lp_equals_the_plain_one(cell):
    snr, arrivals, traffic = inputs(cell, 8)
    expected = literal.hindsight_lp(cell, snr, arrivals)
    assert hindsight_bound(cell, snr, traffic) == pytest.approx(expected, abs=1e-6)


def test_the_corners_of_two_senders_lose_nothing():
    cell = Scenario(gains_db=[-6, -7, -9, -10, 5], snr_db=12, deadline=3, arrival_rate=1.3)
    snr, arrivals, _ = inputs(cell, 150)
    expected = literal.hindsight_lp(cell, snr, arrivals)
    assert hindsight_bound(cell, snr, arrivals) == pytest.approx(expected, abs=1e-7)


@settings(max_examples=25)
@given(literal.scenarios(most_users=2))
def test_neither_exhaustive_search_nor_any_agent_beats_the_lp(cell):
    snr, arrivals, traffic = inputs(cell, 3)
    best = literal.best_sequence(literal.Cell(cell), snr, arrivals) / 3
    assert best <= hindsight_bound(cell, snr, traffic) + 1e-7
    snr, _, traffic = inputs(cell, 30)
    bound = hindsight_bound(cell, snr, traffic)
    for name in set(standard_agents(cell)) - {"tuned", "lambda"}:  # which solve for long
        agent, _ = make_analytic(name, cell, 30)
        assert evaluate(agent, cell, 1, 30, seed=3).throughput <= bound + 1e-6


@pytest.mark.parametrize(
    ("name", "arrivals", "message"),
    [
        ("Traffic-v0", None, "give arrivals"),
        ("Paper-v0", np.ones((9, 3)), "give arrivals"),
        ("Traffic-v0", np.ones((3, 9)), r"slots × 3 users"),
        ("Traffic-v0", np.ones((8, 3)), "9 rows"),
        ("Traffic-v0", -np.ones((9, 3)), "from 0 up"),
    ],
)
def test_hindsight_refuses_arrivals_that_do_not_fit(name, arrivals, message):
    with pytest.raises(InputError, match=message):
        hindsight_bound(make_scenario(name), np.ones((9, 7)), arrivals)


def test_hindsight_takes_fewer_slots_with_a_long_deadline():
    cell = make_scenario("Traffic-v0", deadline=1000)
    with pytest.raises(LimitError, match="slots here"):
        hindsight_bound(cell, np.ones((5000, 7)), np.ones((5000, 3)))


NETWORKS = ["ThreeRelays-v0", "Deadline-v0", "Traffic-v0", "BusyNetwork-v0"]
NOT_COVERED = r"does not cover a scenario with (relays|deadline)"
UNSOLVED = {
    "ThreeRelays-v0": "several relays with endless buffers",
    "Traffic-v0": "arrival_rate",
    "BusyNetwork-v0": "arrival_rate",
}


@pytest.mark.parametrize("name", UNSOLVED)
@pytest.mark.parametrize("solver", [solve_programme, OptimalPolicy, PlannerPolicy])
def test_the_programme_refuses_what_it_does_not_cover(name, solver):
    with pytest.raises(InputError, match=f"does not cover a scenario with {UNSOLVED[name]}"):
        solver(make_scenario(name), 10)


@pytest.mark.parametrize("name", NETWORKS)
def test_the_fixed_schedule_refuses_a_network(name):
    with pytest.raises(InputError, match=NOT_COVERED):
        fixed_schedule_rates(make_scenario(name))


@pytest.mark.parametrize("name", ["Deadline-v0", "Traffic-v0", "BusyNetwork-v0"])
def test_solve_lambda_refuses_a_deadline(name):
    with pytest.raises(InputError, match=NOT_COVERED):
        solve_lambda(make_scenario(name))


@pytest.mark.parametrize("name", UNSOLVED)
def test_traffic_and_several_endless_buffers_have_no_exact_episode_optimum(name):
    assert not is_exact(make_scenario(name))


@pytest.mark.parametrize("name", UNSOLVED)
def test_the_solve_command_names_no_optimum_with_traffic(name, marc):
    status, out, _ = marc("solve", "--env", name, "--samples", 4096)
    assert status == 0
    assert ("optimum" in out) == (not make_scenario(name).traffic)
