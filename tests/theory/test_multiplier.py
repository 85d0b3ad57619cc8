"""One relay's multiplier λ*, the long-run optimum, and the λ-policy that earns it."""

import operator

import numpy as np
import pandas as pd
import pytest
import reference
from hypothesis import given, settings
from reference import WEAK_RELAY, P, S
from scipy.special import exp1

from agents import LambdaPolicy, TrustingPolicy, evaluate
from agents.scoring.episodes.setting import evaluation_channels
from agents.scoring.rollout.evaluation import Evaluation
from agents.support.seeds import stream
from marc_env import LimitError, MarcEnv, Scenario, make_scenario, solve_lambda
from marc_env.envs.observation import encode
from marc_env.rules.action_rates import action_rates
from marc_env.theory.long_run.dual import proposition_1
from marc_env.theory.options import shortlist

REFERENCE_VALUES = pytest.mark.parametrize(
    ("cell", "lam", "optimum"),
    [
        (Scenario(gains_db=P, k_relay=1, k_base=1), -0.259, 1.089),
        (Scenario(gains_db=P), -0.258, 1.426),
        (Scenario(gains_db=P, k_relay=3, k_base=4), -0.371, 1.596),
        (Scenario(gains_db=S), -0.721, 1.761),
        (Scenario(gains_db=S, k_relay=3, k_base=3), -0.961, 1.722),
        (Scenario(gains_db=S, k_relay=3, k_base=4), -1, 1.735),
        (Scenario(gains_db=S, k_relay=3, k_base=4, eligibility="sum"), -0.72, 1.96),
        (Scenario(gains_db=WEAK_RELAY), 0, 1.124),
    ],
)


def mean_capacity(mean_snr):
    """Return E log2(1 + γ) under Rayleigh fading, in closed form."""
    return np.exp(1 / mean_snr) * exp1(1 / mean_snr) / np.log(2)


@REFERENCE_VALUES
def test_the_bracketing_search_finds_the_reference_values(cell, lam, optimum):
    solution = solve_lambda(cell)
    assert solution.lam == (lam if lam in (0, -1) else pytest.approx(lam, abs=0.003))
    assert solution.throughput == pytest.approx(optimum, abs=0.002)
    assert solution.arrivals == pytest.approx(solution.departures, abs=1e-4)


@REFERENCE_VALUES
def test_algorithm_1_goes_from_the_middle_to_the_same_multiplier(cell, lam, optimum):
    iterated = solve_lambda(cell, method="gradient")
    assert iterated.lam == pytest.approx(solve_lambda(cell).lam, abs=1e-4)
    assert iterated.history[0].lam == -0.5
    assert iterated.history[-1].lam == iterated.lam


def one_long_episode(expert, cell):
    """Evaluate a policy that ignores the backlog. Finding all its actions at once is far faster."""
    slots = 100_000
    actions, _ = expert.predict(cell.layout.write(evaluation_channels(cell, 1, slots, 0)[0]))
    env = MarcEnv(cell)
    env.reset(seed=stream("evaluation", 0))
    keys = ("direct", "forwarded", "backlog", "mode", "eligible")
    rows = map(operator.itemgetter(*keys), (env.step(action)[4] for action in actions.tolist()))
    infos = pd.DataFrame(np.fromiter(rows, (float, len(keys))), columns=keys)
    throughput = (infos.direct + infos.forwarded).mean()
    mode_shares = [(infos["mode"] == mode).mean() for mode in (1, 2, 3)]
    ineligible = 1 - infos.eligible.mean()
    return Evaluation([throughput], slots, infos.backlog.mean(), None, mode_shares, ineligible)


@REFERENCE_VALUES
def test_the_expert_earns_the_optimum_in_one_long_episode(cell, lam, optimum):
    expert = LambdaPolicy(cell)
    if lam == 0:  # the backlog breaks its ties
        score = evaluate(expert, cell, episodes=40, slots=5000)
    else:
        score = one_long_episode(expert, cell)
    assert 0.99 * optimum < score.throughput < optimum + 0.008
    assert score.ineligible == 0
    assert score.backlog < (50 if lam in (0, -1) else 2000)
    if lam != -1:
        assert score.mode_shares == pytest.approx(solve_lambda(cell).mode_shares, abs=0.005)


def test_two_hop_closed_form():
    solution = solve_lambda(Scenario(gains_db=[0, -np.inf, 0], k_relay=1, k_base=1))
    assert mean_capacity(10) - mean_capacity(5) / 2 == pytest.approx(1.829291)
    assert solution.lam == pytest.approx(-0.5, abs=1e-3)
    assert solution.throughput == pytest.approx(1.829291, abs=1e-4)


def test_selection_closed_form():
    cell = Scenario(gains_db=[-np.inf] * 3 + [0] * 3 + [-np.inf], k_relay=1, k_base=1)
    assert 3 * mean_capacity(10) - 3 * mean_capacity(5) + mean_capacity(10 / 3) == pytest.approx(
        4.019950
    )
    assert solve_lambda(cell).throughput == pytest.approx(4.019950, abs=1e-4)


def test_case_two_as_printed_loses_throughput():
    cell = Scenario(gains_db=S, k_relay=3, k_base=4)
    score = evaluate(LambdaPolicy(cell, as_printed=True), cell)
    assert score.mode_shares == [1, 0, 0]
    assert score.throughput / 1.735 == pytest.approx(0.57, abs=0.01)


@settings(max_examples=60)
@given(reference.scenarios())
def test_the_dual_minimum_is_the_primal_optimum(cell):
    snr = reference.fading(cell, 40)
    for method in ("bracket", "gradient"):
        solution = solve_lambda(cell.replace(trace=snr), method=method)
        assert solution.throughput == pytest.approx(
            reference.primal_lp(cell, snr), rel=2e-5, abs=1e-7
        )


@given(reference.scenarios(most_users=7))
def test_the_shortlist_loses_nothing(cell):
    snr = reference.fading(cell, 50)
    snr[::2] = np.round(snr[::2])  # ties
    direct, flow, eligible = action_rates(cell, snr.T)
    for lam in (-0.97, -0.5, -0.03):
        scores = direct - lam * flow.clip(min=0) - (1 + lam) * flow.clip(max=0)
        picks = proposition_1(shortlist(cell, snr), lam)
        assert scores[picks.action, range(50)] == pytest.approx(scores.max(axis=0), abs=1e-9)
        assert picks.score == pytest.approx(scores.max(axis=0), abs=1e-9)
        assert eligible[picks.action, range(50)].all()


def test_the_expert_is_exact_in_a_cell_of_32():
    cell = Scenario(gains_db=[-9] * 32 + [-15] * 32 + [0], k_relay=3, k_base=4)
    snr = reference.fading(cell, 40)
    expert = LambdaPolicy(cell.replace(trace=snr), lam=-0.55)
    direct, flow, _ = action_rates(cell, snr.T)
    best = (direct + np.maximum(0.55 * flow, -0.45 * flow)).argmax(axis=0)
    assert np.array_equal(expert.predict(encode(np.column_stack([snr, np.zeros(40)])))[0], best)


def test_imperfect_csi_is_refused_in_a_cell_of_32():
    cell = Scenario(gains_db=[-9] * 32 + [-15] * 32 + [0], k_relay=3, k_base=4)
    with pytest.raises(LimitError, match="45,880; the limit is 1,000"):
        solve_lambda(cell.replace(csi_accuracy=0.9))


def test_the_error_estimate_matches_the_spread_over_seeds():
    solutions = [solve_lambda(Scenario(), samples=4096, seed=seed) for seed in range(20)]
    spread = np.std([s.throughput for s in solutions])
    assert 0.5 < np.mean([s.error for s in solutions]) / spread < 2


def test_the_reference_values_with_imperfect_csi():
    solution = solve_lambda(make_scenario("NoisyCSI-v0"))
    assert solution.throughput == pytest.approx(1.536, abs=0.005)
    assert solution.lam == pytest.approx(-0.80, abs=0.01)


def test_the_expert_beats_a_policy_that_trusts_the_estimate():
    cell = make_scenario("NoisyCSI-v0")
    expert = evaluate(LambdaPolicy(cell), cell, 20)
    trusting = evaluate(TrustingPolicy(cell), cell, 20)
    assert expert.throughput > trusting.throughput + 0.01


def test_an_ever_better_estimate_gives_the_solution_of_perfect_csi():
    cell = make_scenario("NoisyCSI-v0")
    perfect = solve_lambda(make_scenario("StrongRelay-v0"))
    assert solve_lambda(cell.replace(csi_accuracy=1)) == perfect
    nearly = solve_lambda(cell.replace(csi_accuracy=1 - 1e-9), samples=2**14)
    assert nearly.throughput == pytest.approx(perfect.throughput, abs=0.002)


def test_the_expert_on_the_measured_trace(measured_trace):
    cell = Scenario(trace=10 ** (np.loadtxt(measured_trace, delimiter=",", skiprows=1) / 10))
    score = evaluate(LambdaPolicy(cell), cell, episodes=1)
    assert score.slots == 468
    assert score.throughput == pytest.approx(1.600, abs=0.003)
