"""The baselines with prices of delay and energy, and the two rules that limit delay."""

import math

import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st

import agents
from agents import CappedPolicy, DriftPolicy, LambdaPolicy, MyopicPolicy, TunedPolicy
from agents.analytic.catalogue import make_analytic
from agents.analytic.delay_rules import settings_to_try
from marc_env import InputError, MarcVectorEnv, make_scenario

PRICES = {"delay_price": 0.1, "energy_price": 0.4, "idle": True}


def steps(policy, cell, slots=40, envs=8):
    """Yield the actions and the info of each step of some episodes."""
    env = MarcVectorEnv(envs, cell)
    obs, _ = env.reset(seed=0)
    for slot in range(slots):
        actions = policy.act(obs, np.full(envs, slot), True)
        obs, _, _, _, info = env.step(actions)
        yield actions, info


def reward(policy, cell):
    return agents.evaluate(policy, cell, episodes=40, slots=100).reward


def chosen_and_best(policy, cell, seed, merit):
    """Return the merit of a policy's action, and the best merit, by the literal one-relay model."""
    rng = np.random.default_rng(seed)
    snr = reference.fading(cell, 1, seed)[0]
    backlog = min(rng.exponential(2), cell.buffer_limit)
    merits = [
        merit(backlog, *reference.step(cell, snr, action, backlog))
        for action in reference.actions(cell)
    ]
    action, _ = policy.predict(cell.layout.write(snr, np.array([[backlog]])))
    return merits[int(action)], max(merits)


@settings(max_examples=40)
@given(reference.scenarios(), reference.prices(), st.integers(0, 99))
def test_myopic_takes_the_highest_reward(cell, prices, seed):
    cell = cell.replace(**prices)
    chosen, best = chosen_and_best(MyopicPolicy(cell), cell, seed, lambda _, paid, after: paid)
    assert chosen == pytest.approx(best, abs=1e-3)


@settings(max_examples=40)
@given(reference.scenarios(), reference.prices(), st.integers(0, 99))
def test_drift_maximises_the_weighted_reward_less_the_drift(cell, prices, seed):
    def merit(before, paid, after):
        return 4 * (paid + after - before) - (after**2 - before**2) / 2

    cell = cell.replace(**prices)
    chosen, best = chosen_and_best(DriftPolicy(cell, weight=4), cell, seed, merit)
    assert chosen == pytest.approx(best, abs=1e-3)


def test_myopic_wastes_a_slot_where_that_is_cheapest():
    # Every A1 has two senders. The A2 has one, and the A3 two radios.
    cell = make_scenario("Paper-v0", k_relay=1, energy_price=100, gains_db=[-99] * 3 + [0] * 4)
    evaluation = agents.evaluate("myopic", cell, episodes=2, slots=20)
    assert (evaluation.reward, evaluation.ineligible) == (-100, 1)


@pytest.mark.parametrize(
    ("name", "env_id"),
    [
        ("lambda", "SmallBuffer"),
        ("lambda", "MaxLink"),
        ("direct", "SmallBuffer"),
        ("ba", "SmallBuffer"),
        ("mml", "SmallBuffer"),
    ],
)
def test_the_papers_schemes_deliver_the_same_with_prices_and_idle(name, env_id):
    def delivered(**prices):
        cell = make_scenario(f"{env_id}-v0", subsets="up_to", **prices)
        played = steps(*make_analytic(name, cell, 40))
        return [info["direct"] + info["forwarded"] for _, info in played]

    assert np.array_equal(delivered(), delivered(**PRICES))


@pytest.mark.parametrize(("env_id", "cap"), [("StrongRelay", 2.5), ("MaxLink", 4), ("Traffic", 1)])
def test_capped_stores_up_to_its_cap_and_no_further(env_id, cap):
    cell = make_scenario(f"{env_id}-v0")
    most = max(info["backlog"].max() for _, info in steps(CappedPolicy(cell, cap=cap), cell, 100))
    assert 0.7 * cap < most <= cell.relays * cap + 1e-4


def test_capped_keeps_its_cap_on_a_trace_of_rounded_snrs():
    cell = make_scenario("StrongRelay-v0")
    cell = cell.replace(trace=reference.fading(cell, 200).round() + 0.5)
    played = steps(CappedPolicy(cell, cap=1.5), cell, 100)
    assert 0 < max(info["backlog"].max() for _, info in played) <= 1.5001


def test_capped_without_a_limit_is_the_lambda_policy():
    cell = make_scenario("ThreeRelays-v0")
    capped = [actions for actions, _ in steps(CappedPolicy(cell, cap=math.inf), cell)]
    assert np.array_equal(capped, [actions for actions, _ in steps(LambdaPolicy(cell), cell)])


@pytest.mark.parametrize(("rule", "setting"), [(CappedPolicy, "cap"), (DriftPolicy, "weight")])
def test_a_tuned_setting_is_near_the_best_on_the_scored_channels(rule, setting):
    cell = make_scenario("LowDelay-v0")
    fixed = [reward(rule(cell, **{setting: value}), cell) for value in settings_to_try(cell)[::3]]
    assert reward(rule(cell, 100), cell) > max(fixed) - 0.01 > min(fixed) + 0.1


@pytest.mark.parametrize(("rule", "setting"), [(CappedPolicy, "cap"), (DriftPolicy, "weight")])
@pytest.mark.parametrize("value", [-1, math.nan, "3"])
def test_a_bad_setting_is_refused_by_name(rule, setting, value):
    with pytest.raises(InputError, match=f"{setting}="):
        rule(make_scenario("LowDelay-v0"), **{setting: value})


@pytest.mark.parametrize("env_id", ["LowDelay-v0", "LowEnergy-v0"])
def test_tuned_earns_more_than_drift(env_id):
    cell = make_scenario(env_id)
    assert reward(TunedPolicy(cell, 100, effort=0.1), cell) > reward(DriftPolicy(cell, 100), cell)
