"""The optimum where the channel hardly varies, so that V has steps and a period."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats
from shortcuts import own_cache, smaller_samples
from steady_cells import Constant, constant_optimum, steady_cell

import agents
from agents import OptimalPolicy, PlannerPolicy, evaluate
from marc_env import InputError, Scenario, make_scenario, solve_lambda, solve_programme
from marc_env.theory.optimum import backlog_solver, grid_solver, programme
from marc_env.theory.optimum.programme import Programme

pytestmark = pytest.mark.usefixtures("no_user_shares", "small_samples")


@pytest.fixture(scope="module")
def small_samples():
    with own_cache() as patch:
        smaller_samples(patch, 2**15, 512)
        patch.setattr(grid_solver, "_BACKUP_SLOTS_OF_OWN_CHANNEL", 8)  # they are all alike here
        yield


def one_relay(**keywords):
    return Scenario(gains_db=[-1, -math.inf, -3], k_relay=1, k_base=1, **keywords)


def two_relays(gains_db=(-1, -3, -math.inf, -7, -3), **keywords):
    return Scenario(gains_db=gains_db, relays=2, k_relay=1, k_base=1, **keywords)


@pytest.mark.parametrize(
    ("cell", "horizon", "optimum"),
    [
        (two_relays(buffer_size=2, snr_db=40), 1000, 1.0),
        (two_relays(buffer_size=1, snr_db=20, rician_k=10), 1000, 0.5),
        (one_relay(buffer_size=2, snr_db=50), 1000, 1.0),
        (two_relays([4, 1, -21, -12, -11], deadline=3, rician_k=1e6), 60, 0.5991),
    ],
    ids=["high SNR", "Rician", "one relay", "deadline"],
)
def test_the_optimum_alternates_between_storing_and_forwarding(cell, horizon, optimum):
    policy = OptimalPolicy(cell, horizon)
    assert policy.value == pytest.approx(optimum, abs=2e-4)
    assert evaluate(policy, cell, 8, horizon).throughput == pytest.approx(optimum, abs=5e-4)


def test_the_regret_of_delivering_nothing_is_the_optimum():
    direct = evaluate("direct", one_relay(buffer_size=2, snr_db=30), 8, 1000, regret=True)
    assert abs(direct.regret - 0.9967) <= direct.margins["regret"] < 0.004


@pytest.mark.parametrize("horizon", [301, None])
@pytest.mark.parametrize("relays", [one_relay, two_relays])
def test_slots_that_share_a_table_do_not_wait_for_ever(relays, horizon, monkeypatch):
    monkeypatch.setattr(backlog_solver, "_EXACT_SLOTS", 30)
    monkeypatch.setattr(grid_solver, "_MOST_TABLES", 30)
    cell = relays(buffer_size=1, snr_db=30, channel=Constant())
    policy = PlannerPolicy(cell, horizon)
    assert evaluate(policy, cell, 1, 301).throughput == pytest.approx(150 / 301)
    assert policy.value == pytest.approx(150 / 301 if horizon else 0.5, abs=policy.error)


@pytest.mark.parametrize("seed", range(24))
def test_on_a_constant_channel_the_value_and_the_regrets_are_those_of_brute_force(seed):
    cell = steady_cell(seed, constant=True).pinned()
    horizon = 17 if cell.relays > 1 and not cell.deadline else 37 + seed // 6
    optimum = constant_optimum(cell, horizon)
    policy = PlannerPolicy(cell, horizon)
    assert policy.value == pytest.approx(optimum, abs=policy.error)
    assert evaluate(policy, cell, 1, horizon).throughput == pytest.approx(optimum, abs=policy.error)
    for name in ("direct", "myopic") if policy.is_optimal else ():
        agent = evaluate(name, cell, 2, horizon, regret=True)
        loss = optimum - agent.throughput
        assert agent.regret == pytest.approx(loss, abs=agent.margins["regret"] + 1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_on_a_nearly_constant_channel_the_value_and_the_regrets_are_those_of_play(seed):
    cell = steady_cell(seed)
    horizon = 90 + seed
    policy = OptimalPolicy(cell, horizon)
    best = np.array(evaluate(policy, cell, 100, horizon).episode_throughput)
    unseen = policy.value / horizon / 30  # a lost slot that is too rare for so few episodes
    assert abs(best.mean() - policy.value) <= 3 * (stats.sem(best) + policy.error) + unseen
    for name in ("direct", "myopic"):
        agent = evaluate(name, cell, 100, horizon, regret=True)
        losses = best - agent.episode_throughput
        chance = 3 * stats.sem(losses) + unseen
        assert losses.mean() >= -chance - policy.error
        assert abs(agent.regret - losses.mean()) <= agent.margins["regret"] + chance


def test_the_error_covers_the_cap_of_half_duplex():
    solved = solve_programme(make_scenario("MaxLink-v0", rates=None, snr_db=45), 1000)
    assert solved.value == pytest.approx(3, abs=solved.error)
    assert solved.error < 1e-3


@pytest.mark.parametrize("rates", [None, [1]])
def test_the_duals_error_covers_the_optimum_of_a_constant_channel(rates):
    cell = one_relay(channel=Constant(), rates=rates)
    stored, _, forwarded = [1, 0, 1] if rates else np.log2(1 + cell.mean_snr)
    dual = solve_lambda(cell)
    assert dual.throughput == pytest.approx(1 / (1 / stored + 1 / forwarded), abs=dual.error)


def test_a_tiny_snr_gives_the_regret_of_a_small_one():
    def share(snr_db):
        myopic = evaluate("myopic", make_scenario("Paper-v0", snr_db=snr_db), 20, 30, regret=True)
        return myopic.regret / myopic.throughput

    assert share(-110) == pytest.approx(share(-50), rel=0.02)


def test_rates_that_rounding_distorts_have_no_optimum():
    cell = make_scenario("Paper-v0", snr_db=-150)
    with pytest.raises(InputError, match="rounding distorts"):
        evaluate("myopic", cell, 2, 30, regret=True)
    with pytest.warns(UserWarning, match="no exact optimum"):
        policy = OptimalPolicy(cell, 30)
    assert policy.value == pytest.approx(evaluate(policy, cell, 9, 30).throughput, abs=policy.error)
    card = agents.score([], cell, 2, 30)
    assert card["bound"]["kind"] != "optimum"
    assert "rounding distorts" in str(card)


@pytest.mark.parametrize(
    "error", ["grid_error", "sample_error", "interpolation_error", "play_error"]
)
@pytest.mark.parametrize(
    "cell",
    [one_relay(), one_relay(deadline=2), one_relay(rates=[1])],
    ids=["fine", "coarse", "rate"],
)
def test_any_large_error_withholds_the_optimum(cell, error, monkeypatch):
    errors = {"grid_error": 0.0, "sample_error": 0.0} | {error: 0.1}
    rough = Programme(value=1.0, grid=None, tables=None, slots_left=None, **errors)
    monkeypatch.setattr(programme, "solve_programme", lambda *_, **__: rough)
    assert "10.00%" in programme.optimum(cell, 10).reason
    with pytest.raises(InputError, match=r"10\.00%"):
        evaluate("myopic", cell, 2, 10, regret=True)


@pytest.mark.parametrize("relays", [one_relay, two_relays])
def test_a_stored_policy_whose_tables_skip_a_period_is_solved_again(relays):
    cell = relays(buffer_size=1, snr_db=60)
    policy = OptimalPolicy(cell, 100)
    kept = [*range(25), *range(26, 100, 2)]  # much as release 0.4 kept them
    old = vars(policy.programme)
    old.update(tables=old["tables"][kept], slots_left=old["slots_left"][kept], totals=None)
    loaded = pickle.loads(pickle.dumps(policy))
    assert len(loaded.programme.tables) == 100
    assert evaluate(loaded, cell, 2, 100).throughput == pytest.approx(0.5)


def test_a_stored_policy_with_smooth_tables_is_not_solved_again(monkeypatch):
    policy = OptimalPolicy(make_scenario("Paper-v0"), 100)
    vars(policy.programme).update(totals=None)
    stored = pickle.dumps(policy)
    monkeypatch.delattr("agents.analytic.optimal.solve_programme")
    assert np.diff(pickle.loads(stored).programme.slots_left).max() > 1
