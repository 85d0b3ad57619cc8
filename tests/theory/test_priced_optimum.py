"""The optimum, the regret and the bounds when the reward has prices of delay and energy."""

import math

import numpy as np
import pytest
import reference
from finite_mdp import Discrete, FiniteMDP, packet_channels
from scipy import stats
from shortcuts import own_cache, smaller_samples

import agents
from agents import OptimalPolicy, evaluate
from agents.analytic.catalogue import make_analytic
from marc_env import (
    InputError,
    MarcVectorEnv,
    Scenario,
    hindsight_bound,
    make_scenario,
    penalised_gap,
    solve_lambda,
    solve_programme,
)
from marc_env.rules.action_rates import action_rates
from marc_env.theory.long_run.multiplier import reward_dual
from marc_env.theory.priced_options import priced_shortlist

pytestmark = pytest.mark.usefixtures("no_user_shares", "small_samples")

TWO_RELAYS = {"relays": 2, "gains_db": [-4, -9, -9, -6, -20, -18, -8, -2]}
ANY_SENDERS = {"subsets": "up_to", "idle": True}


@pytest.fixture(scope="module")
def small_samples():
    with own_cache() as patch:
        smaller_samples(patch, 2**15, 1024)
        yield


def returns(agent, cell, slots, episodes):
    """Each episode's reward per slot, as the environment gives it."""
    env = MarcVectorEnv(episodes, cell, None)
    obs, _ = env.reset(seed=1)
    total = np.zeros(episodes)
    for slot in range(slots):
        obs, reward, *_ = env.step(agent.act(obs, np.full(episodes, slot), True))
        total += reward
    return total / slots


def after_random_slots(cell, slots, episodes=12):
    env = MarcVectorEnv(episodes, cell, None)
    obs, _ = env.reset(seed=2)
    for actions in np.random.default_rng(0).integers(len(cell.actions), size=(slots, episodes)):
        obs, *_ = env.step(actions)
    return obs


# From a separate implementation, over 1,000 slots.
REFERENCES = [
    ("StrongRelay", {"delay_price": 0.01}, 1.6652),
    ("StrongRelay", {"delay_price": 0.1}, 1.4225),
    ("Paper", {"delay_price": 0.1}, 1.2242),
    ("SmallBuffer", {**ANY_SENDERS, "energy_price": 0.8}, 0.4470),
    ("SmallBuffer", {**ANY_SENDERS, "energy_price": 0.4}, 0.8969),
    ("SmallBuffer", {**ANY_SENDERS, "energy_price": 0.4, "delay_price": 0.1}, 0.7062),
    ("MaxLink", {"idle": True, "delay_price": 0.02}, 0.805615),
    ("MaxLink", {"idle": True, "delay_price": 0.1}, 0.546875),
    ("MaxLink", {"idle": True, "delay_price": 0.05, "energy_price": 0.4}, 0.357852),
    ("PacketDeadline", {"idle": True, "delay_price": 0.02}, 0.583341),
    ("PacketDeadline", {"idle": True, "delay_price": 0.1}, 0.383192),
    ("PacketDeadline", {"idle": True, "delay_price": 0.05, "energy_price": 0.4}, 0.232833),
]


@pytest.mark.parametrize(("name", "prices", "optimum"), REFERENCES, ids=str)
def test_the_value_and_the_play_are_the_reference(name, prices, optimum):
    cell = make_scenario(f"{name}-v0", **prices)
    policy = OptimalPolicy(cell, 1000)
    assert policy.error < 4e-3  # on this small sample
    assert policy.value == pytest.approx(optimum, abs=1e-6 + policy.error)
    played = returns(policy, cell, 1000, 64)
    assert played.mean() == pytest.approx(optimum, abs=1e-3 + 3 * stats.sem(played))


@pytest.mark.parametrize("seed", range(8))
def test_packets_with_a_direct_link_equal_a_general_finite_mdp(seed):
    rng = np.random.default_rng(seed)
    users, relays = [(1, 2), (2, 1)][seed % 2]
    limits = [{"buffer_size": 2}, {"deadline": 3}, {"deadline": 3, "buffer_size": 1}, {}]
    cell = Scenario(
        gains_db=rng.uniform(-14, -3, users * relays + users + relays),
        relays=relays,
        k_relay=1,
        k_base=1,
        rates=[1],
        delay_price=rng.choice([0.03, 0.2]).item(),
        energy_price=rng.choice([0, 0.3, 0.6]).item(),
        idle=seed % 3 > 0,
        **limits[seed // 2],
    )
    mdp = FiniteMDP(cell, *packet_channels(cell))
    policy = OptimalPolicy(cell, 6)
    assert policy.value == pytest.approx(mdp.value(mdp.empty, 6) / 6, abs=1e-12)
    for left in (0, 3):
        obs = after_random_slots(cell, 5 - left)
        expected = mdp.action_values_of(obs, left)
        np.testing.assert_allclose(policy.action_values(obs, left), expected, atol=1e-9)


@pytest.mark.parametrize(
    "keywords",
    [
        {"relays": 2, "buffer_size": 2, "delay_price": 0.15, "energy_price": 0.3, **ANY_SENDERS},
        {"relays": 2, "deadline": 3, "delay_price": 0.3},
        {"relays": 2, "deadline": 3, "buffer_size": 2, "k_relay": 1, "energy_price": 1.5},
        {"relays": 1, "k_relay": 1, "delay_price": 0.2, "energy_price": 0.5},
        {"relays": 1, "buffer_size": 2},
    ],
    ids=str,
)
def test_a_tiny_cell_has_the_values_of_brute_force(keywords):
    links = 3 * keywords["relays"] + 2
    means = np.array([8.0] * 2 * keywords["relays"] + [1, 1] + [6] * keywords["relays"])
    rows = means * np.random.default_rng(3).exponential(size=(4, links))
    cell = Scenario(gains_db=[0] * links, channel=Discrete(rows), **keywords).pinned()
    mdp = FiniteMDP(cell, rows, np.full(4, 0.25))
    policy = OptimalPolicy(cell, 3)
    assert policy.value == pytest.approx(mdp.value(mdp.empty, 3) / 3, abs=3 * policy.error + 1e-6)
    obs = after_random_slots(cell, 1, episodes=32)
    values = policy.action_values(obs, 1)
    np.testing.assert_allclose(values, mdp.action_values_of(obs, 1), atol=0.1)
    gaps = values.max(axis=1, keepdims=True) - values
    np.testing.assert_allclose(policy.regrets(obs, 1), gaps, atol=1e-5)


def random_cell(seed):
    rng = np.random.default_rng(seed)
    users = int(rng.integers(1, 4))
    relays = [1, 2, 1, 2][seed % 4]
    limit = [{}, {"buffer_size": 2}, {"deadline": 3}, {"deadline": 3, "buffer_size": 2}][seed % 4]
    gains = [
        *rng.uniform(-10, -3, users * relays),
        *rng.uniform(-20, -10, users),
        *rng.uniform(-8, 2, relays),
    ]
    if seed % 3 == 2:
        gains[rng.integers(len(gains))] = -math.inf
    k_relay = int(rng.integers(1, users + 1))
    delay_price, energy_price = [(0.1, 0), (0, 0.4), (0.03, 0.8), (0.4, 0.1), (2, 3)][seed % 5]
    return Scenario(
        gains_db=gains,
        relays=relays,
        k_relay=k_relay,
        k_base=int(rng.integers(k_relay, users + 2)),
        subsets=["exact", "up_to"][rng.integers(2)],
        idle=bool(rng.integers(2)),
        delay_price=delay_price,
        energy_price=energy_price,
        **limit,
    )


@pytest.mark.parametrize("seed", range(10))
def test_no_baseline_is_above_the_optimum_and_no_bound_below_it(seed):
    cell = random_cell(seed)
    policy = OptimalPolicy(cell, 20)
    best = returns(policy, cell, 20, 200)
    assert best.mean() == pytest.approx(policy.value, abs=4 * stats.sem(best) + 2 * policy.error)
    for name in ("lambda", "myopic", "direct", "max_link", "random"):
        leads = returns(make_analytic(name, cell, 20)[0], cell, 20, 200) - best
        assert leads.mean() <= 3 * stats.sem(leads) + policy.error
    dual = reward_dual(cell)
    assert policy.value <= dual.throughput + 3 * (dual.error + policy.error)


@pytest.mark.parametrize("seed", range(20))
def test_the_shortlist_has_a_best_action_for_any_value_of_a_bit(seed):
    cell = random_cell(seed)
    snr = reference.fading(cell, 200, seed)
    direct, flow, _ = action_rates(cell, snr.T)
    options = priced_shortlist(cell, snr)
    is_used = np.arange(options.action.shape[1]) < options.used[:, None]
    lowest = -4 if cell.delay_price else 0
    for values in np.random.default_rng(seed).uniform(lowest, 1, (8, cell.relays)):
        value = values[cell.actions.relays, None]
        scores = direct + np.where(flow > 0, value * flow, (value - 1) * flow)
        scores = scores.T - cell.objective.action_cost(cell.actions)
        listed = np.where(is_used, np.take_along_axis(scores, options.action, axis=1), -np.inf)
        np.testing.assert_allclose(listed.max(axis=1), scores.max(axis=1), atol=1e-12)


@pytest.mark.parametrize(
    "cell",
    [
        make_scenario("StrongRelay-v0"),
        Scenario(**TWO_RELAYS, deadline=3),
        make_scenario("MaxLink-v0"),
    ],
    ids=["fine", "coarse", "packets"],
)
def test_at_a_very_high_price_the_optimum_is_to_stay_idle(cell):
    cell = cell.replace(idle=True, energy_price=50, delay_price=0.1)
    policy = OptimalPolicy(cell, 20)
    assert policy.value == pytest.approx(0, abs=1e-9)
    assert not returns(policy, cell, 20, 8).any()
    direct = evaluate("direct", cell, 8, 20, regret=True)
    radios = min(cell.k_base, cell.users)
    assert direct.regret == pytest.approx(50 * radios - direct.throughput, abs=1e-3)


def test_without_idle_the_cheapest_action_is_an_a2_that_is_not_eligible():
    cell = Scenario(gains_db=[-math.inf] * 2 + [-30] * 3, k_relay=1, k_base=2, energy_price=1)
    policy = OptimalPolicy(cell, 10)
    assert policy.value == pytest.approx(-1)
    assert evaluate(policy, cell, 4, 10, regret=True).regret == 0
    mistakes = evaluate("direct", cell, 4, 10, regret=True).regret_by_mistake
    assert mistakes["choice"] == pytest.approx(1, abs=0.05)


def test_the_regret_of_an_agent_that_hoards_bits_is_its_loss():
    cell = make_scenario("StrongRelay-v0", delay_price=0.1)
    hoarder = evaluate("lambda", cell, 100, 1000, regret=True)
    assert hoarder.backlog > 20
    loss = 1.4225 - (hoarder.throughput - 0.1 * hoarder.backlog)
    assert hoarder.regret == pytest.approx(loss, rel=0.015)


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("StrongRelay-v0", {"delay_price": 0.1}),
        ("StrongRelay-v0", {"buffer_size": 3, "energy_price": 0.4, **ANY_SENDERS}),
        ("MaxLink-v0", {"buffer_size": None, "delay_price": 0.1}),
    ],
    ids=str,
)
def test_the_long_run_is_what_further_slots_add(name, keywords):
    cell = make_scenario(name, **keywords)
    finite = cell.replace(buffer_size=10) if cell.rates else cell
    short, long = (slots * solve_programme(finite, slots).value for slots in (100, 300))
    assert solve_programme(cell).value == pytest.approx((long - short) / 200, abs=2e-3)


@pytest.mark.parametrize("seed", range(6))
def test_hindsight_is_above_the_best_sequence_of_actions_and_below_the_throughput(seed):
    cell = random_cell(4 * seed)
    snr = reference.fading(cell, 3, seed)
    bound = hindsight_bound(cell, snr)
    assert bound >= reference.best_sequence(cell, snr) / 3 - 1e-9
    assert bound <= hindsight_bound(cell.relaxed(), snr) + 1e-9


def test_hindsight_charges_a_packet_for_its_wait_and_its_two_radios():
    prices = {"delay_price": 0.1, "energy_price": 0.25, "idle": True}
    cell = Scenario(gains_db=[0, 0, 0], k_relay=1, k_base=1, **prices)
    snr = [[0, 0, 0], [3, 0, 0], [0, 0, 0], [0, 0, 3]]
    assert 4 * hindsight_bound(cell, snr) == pytest.approx(2 - 0.1 * 2 * 2 - 0.5)
    traffic = cell.replace(arrival_rate=1, deadline=5)
    arrivals = [[2], [0], [0], [1]]  # the last bit is left waiting for one slot
    expected = 2 - 0.1 * (2 * 3 + 1) - 0.5
    assert 4 * hindsight_bound(traffic, snr, arrivals) == pytest.approx(expected)


def test_the_fitted_policy_and_its_bound_enclose_the_priced_optimum(monkeypatch):
    monkeypatch.setattr("marc_env.theory.bounds.penalised._SLOTS", 400)
    monkeypatch.setattr("marc_env.theory.bounds.fitting._BLOCK_VALUES", 100_000)
    cell = make_scenario("SmallBuffer-v0", delay_price=0.1, energy_price=0.4, **ANY_SENDERS)
    losses = returns(OptimalPolicy(cell, 8), cell, 8, 2000)
    losses -= returns(agents.FittedPolicy(cell, 8), cell, 8, 2000)
    bound = penalised_gap(cell, 8)
    assert losses.mean() - 3 * stats.sem(losses) <= bound.gap + 3 * bound.error < 0.01


def test_the_solver_of_the_throughput_refuses_prices():
    with pytest.raises(InputError, match=r"delay_price: solve scenario\.relaxed"):
        solve_lambda(make_scenario("Paper-v0", delay_price=0.1))


def test_each_placement_has_its_own_action_values():
    cell = make_scenario("RandomCell-v0", rates=[1], k_relay=1, k_base=1, delay_price=0.1)
    env = MarcVectorEnv(3, cell, None)
    obs, _ = env.reset(seed=0)
    values = OptimalPolicy(cell, horizon=9).action_values(obs, 8)
    alone = [OptimalPolicy(cell, horizon=9).action_values(row, 8) for row in obs]
    np.testing.assert_allclose(values, alone)
    assert len(set(values.max(axis=1))) == 3
