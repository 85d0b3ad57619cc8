"""The optimum with several relays or a deadline, which is solved on a coarse grid."""

import functools
import math
import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from shortcuts import own_cache, smaller_samples
from small_runs import curves, tiny

import agents
from agents import OptimalPolicy, PlannerPolicy, evaluate
from agents.scoring.episodes.setting import evaluation_channels
from agents.scoring.statistics import share_interval
from marc_env import (
    InputError,
    Scenario,
    hindsight_bound,
    make_scenario,
    place_users,
    solve_programme,
)
from marc_env.theory.optimum import grid_solver
from marc_env.theory.optimum.programme import is_exact, is_solvable

pytestmark = pytest.mark.usefixtures("no_user_shares")


@pytest.fixture
def quick():
    """Smaller samples and searches, but the real grids."""
    with own_cache(Path(os.environ["MARC_CACHE_DIR"], "quick")) as patch:
        smaller_samples(patch, 2**14, 512)
        patch.setattr("agents.analytic.tuned._SLOTS", 20_000)
        yield


def three_relays(**changes):
    return make_scenario("ThreeRelays-v0", **changes)


# From a separate implementation: the optimum over 1,000 slots, and its own uncertainty.
REFERENCES = pytest.mark.parametrize(
    ("changes", "optimum", "uncertainty"),
    [
        ({"buffer_size": 5}, 1.4783, 0.0005),
        ({"deadline": 3}, 1.2363, 0.0005),
        ({"deadline": 6}, 1.4215, 0.0010),
    ],
    ids=["buffer", "deadline-3", "deadline-6"],
)


@REFERENCES
def test_the_value_is_the_reference(changes, optimum, uncertainty):
    assert solve_programme(three_relays(**changes), 1000).value == pytest.approx(
        optimum, rel=0.0015
    )


@REFERENCES
def test_the_error_is_small_and_covers_the_reference(changes, optimum, uncertainty):
    programme = solve_programme(three_relays(**changes), 1000)
    assert abs(programme.value - optimum) <= programme.error + uncertainty
    assert 0 < programme.error < 0.002 * optimum


@REFERENCES
def test_the_policy_plays_the_reference(changes, optimum, uncertainty):
    cell = three_relays(**changes)
    played = evaluate(OptimalPolicy(cell, 1000), cell, 1500)  # a standard error of 0.04%
    assert played.throughput == pytest.approx(optimum, rel=0.0015)


@pytest.mark.parametrize(("size", "horizon"), [(0.5, 40), (5, 40), (5, None), (60, 200)])
def test_one_relay_equals_the_solver_for_one_backlog(size, horizon):
    cell = make_scenario("StrongRelay-v0", buffer_size=size)
    on_grid = grid_solver.solve_on_grid(cell, horizon, 0)
    assert on_grid.value == pytest.approx(solve_programme(cell, horizon).value, rel=0.001)


@pytest.mark.parametrize("limit", [{"buffer_size": 3}, {"deadline": 3}], ids=str)
@pytest.mark.parametrize(
    "idle", [[-math.inf] * 3, [0, 0, -math.inf]], ids=["no links", "no way on"]
)
def test_a_relay_without_links_changes_nothing(limit, idle):
    alone = Scenario(gains_db=[-4, -7, -15, -18, -3], **limit)
    beside = Scenario(gains_db=[*idle[:2], -4, -7, -15, -18, idle[2], -3], relays=2, **limit)
    expected = solve_programme(alone, 30).value
    assert solve_programme(beside, 30).value == pytest.approx(expected, rel=0.001)


@pytest.mark.parametrize(
    ("changes", "horizon"), [({"deadline": 1}, 20), ({"buffer_size": 0}, 20), ({"deadline": 3}, 1)]
)
def test_with_no_time_or_room_to_relay_the_optimum_is_direct_delivery(changes, horizon):
    cell = three_relays(**changes)
    direct = evaluate("direct", cell, 20, horizon)
    assert evaluate("optimal", cell, 20, horizon).episode_throughput == direct.episode_throughput


def test_with_a_deadline_of_one_the_value_is_the_mean_capacity_of_the_direct_link():
    cell = Scenario(gains_db=[5, 5, 0, 5, 5], relays=2, k_base=1, deadline=1)
    assert solve_programme(cell, 9).value == pytest.approx(2.906515, rel=1e-4)  # e^0.1·E1(0.1)/ln 2


# One user and two relays: the SNRs of U1R1, U1R2, U1B, R1B and R2B in equally likely slots.
SLOTS = np.array(
    [[9, 2, 0.2, 0.3, 1], [0.5, 14, 0.4, 2, 0.2], [1, 0.1, 0.1, 0.8, 6], [0.2, 1.5, 1, 11, 0.6]]
)


class FourSlots:
    independent = True

    def draw(self, rng, mean_snr, slots, envs, state):
        return SLOTS[rng.integers(len(SLOTS), size=(slots, envs))], None, None


def after_slot(cell, held, snr, action):
    """The reward and the queues after an action, written out. `held` is (relays, buckets)."""
    held, reward = np.array(held), 0.0
    mode, relay = cell.actions[action].mode, cell.actions[action].relay
    if mode == 1:
        reward = math.log2(1 + snr[2])
    elif mode == 2 and snr[relay] > snr[2]:
        reward = math.log2(1 + snr[2])
        room = cell.buffer_limit - held[relay].sum()
        held[relay, -1] += min(math.log2(1 + snr[relay]) - reward, room)
    elif mode == 3:
        capacity = math.log2(1 + snr[3 + relay])
        for bucket, bits in enumerate(held[relay]):
            sent = min(bits, capacity - reward)
            held[relay, bucket] -= sent
            reward += sent
    if cell.deadline:
        held = np.column_stack([held[:, 1:], np.zeros(2)])
    return reward, tuple(map(tuple, held.round(12)))


def exact_return(cell, horizon, choices):
    """The expected bits per slot of the best among `choices(held, snr, slot)`, without a grid."""

    @functools.cache
    def value(held, slot):
        if slot == horizon:
            return 0.0
        total = 0.0
        for snr in SLOTS:
            outcomes = [after_slot(cell, held, snr, action) for action in choices(held, snr, slot)]
            total += max(reward + value(after, slot + 1) for reward, after in outcomes)
        return total / len(SLOTS)

    return value(((0.0,) * cell.layout.depth,) * 2, 0) / horizon


@pytest.mark.parametrize(
    "limits", [{"buffer_size": 3}, {"deadline": 3}, {"deadline": 4, "buffer_size": 2.5}], ids=str
)
def test_a_tiny_cell_equals_brute_force(limits):
    cell = Scenario(gains_db=[0] * 5, relays=2, k_base=1, channel=FourSlots(), **limits)
    policy = OptimalPolicy(cell, 6)

    def own_choice(held, snr, slot):
        return [policy.predict(cell.layout.write(snr, held), (np.array([slot]),))[0]]

    optimum = exact_return(cell, 6, lambda *_: range(len(cell.actions)))
    assert exact_return(cell, 6, own_choice) == pytest.approx(optimum, rel=5e-4)
    assert policy.value == pytest.approx(optimum, abs=3 * policy.error)


def random_cell(seed):
    rng = np.random.default_rng(seed)
    users, relays = rng.integers(1, 5), rng.integers(2, 4)
    gains = [*rng.uniform(-12, 0, users * relays), *rng.uniform(-22, -10, users)]
    k_relay = rng.integers(1, users + 1)
    limits = [{"buffer_size": 2}, {"deadline": 3}, {"deadline": 3, "buffer_size": 1.5}][seed % 3]
    return Scenario(
        gains_db=[*gains, *rng.uniform(-12, 3, relays)],
        relays=relays,
        k_relay=k_relay,
        k_base=rng.integers(k_relay, users + 2),
        subsets=rng.choice(["exact", "up_to"]).item(),
        eligibility=rng.choice(["every_user", "sum"]).item(),
        rician_k=rng.choice([0, 3]).item(),
        **limits,
    )


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.usefixtures("quick")
def test_on_a_random_cell_no_baseline_beats_it(seed):
    card = agents.score([], random_cell(seed), 60, 25)
    assert card["bound"]["kind"] == "optimum"
    for name, interval in card["share_of_bound_interval"].items():
        assert name == "optimal" or interval[0] <= 1, name


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.usefixtures("quick")
def test_on_a_random_cell_it_does_not_beat_hindsight(seed):
    cell = random_cell(seed)
    played = evaluate("optimal", cell, 3, 25).episode_throughput
    bounds = [hindsight_bound(cell, snr) for snr in evaluation_channels(cell, 3, 25, 0)]
    assert np.all(np.less_equal(played, np.add(bounds, 1e-6)))


@pytest.mark.parametrize(
    "cell",
    [
        make_scenario("RandomNetwork-v0", relays=4).placed(),
        make_scenario("Deadline-v0"),
        make_scenario("StrongRelay-v0", deadline=8),
    ],
    ids=["four relays", "three relays, deadline 6", "one relay, deadline 8"],
)
def test_it_reaches_these_sizes(cell):
    assert is_solvable(cell, 1000)
    assert is_exact(cell, 1000 if cell.deadline == 6 else 40)  # the first is solved already


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({}, "endless buffers"),
        ({"deadline": 200}, "more than 400,000 states"),
        ({"deadline": 3, "arrival_rate": 1}, "arrival_rate"),
        ({"deadline": 3, "correlation": 0.5}, "i.i.d."),
        ({"buffer_size": 3, "csi_accuracy": 0.9}, "CSI"),
    ],
)
def test_what_it_does_not_cover_is_refused_before_anything_is_allocated(changes, cause):
    cell = three_relays(**changes)
    tracemalloc.start()
    with pytest.raises(InputError, match=cause):
        solve_programme(cell, 1000)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1e6


@pytest.fixture
def too_rough(uncached):
    """A cell on which only grids of one and two levels are allowed."""
    uncached.setattr(grid_solver, "_INTERVALS", (1, 2))
    uncached.setattr("agents.analytic.tuned._SLOTS", 20_000)
    return three_relays(deadline=3)


def test_a_rough_grid_is_not_called_the_optimum(too_rough):
    assert is_solvable(too_rough, 20) and not is_exact(too_rough, 20)
    assert not PlannerPolicy(too_rough, 20).is_optimal
    with pytest.warns(UserWarning, match="no exact optimum"):
        OptimalPolicy(too_rough, 20)
    with pytest.raises(InputError, match=r"above 0\.2%"):
        evaluate("optimal", too_rough, 2, 20)


def test_a_table_then_keeps_its_bound_and_says_why(too_rough):
    card = agents.score([], too_rough, 4, 20)
    assert card["bound"]["kind"] == "hindsight"
    assert "optimal" not in card["throughput"]
    assert "above 0.2%" in str(card)


@pytest.mark.usefixtures("quick")
def test_a_table_says_so_if_the_states_are_too_many():
    card = agents.score([], three_relays(deadline=9), 2, 10)
    assert card["bound"]["kind"] == "hindsight"
    assert "more than 400,000 states" in str(card)


@pytest.mark.usefixtures("quick")
def test_the_grids_error_is_in_every_shares_interval():
    card = agents.score([], three_relays(deadline=3), 5, 20)
    shortfall = solve_programme(three_relays(deadline=3), 20).grid_error
    assert card["bound"]["margin"] == shortfall > 0
    myopic, optimal = (np.array(card["episode_throughput"][name]) for name in ("myopic", "optimal"))
    assert np.ptp(card["share_of_bound_interval"]["myopic"]) > np.ptp(
        share_interval(myopic[None], optimal)
    )


@pytest.mark.usefixtures("quick")
def test_the_keys_of_these_scenarios_results_stay():
    card = agents.score([], three_relays(deadline=3), 5, 20)
    assert card["share_of_best_analytic"] == card["share_of_optimum"]
    assert 0 < card["share_of_hindsight"]["tuned"] < card["share_of_optimum"]["tuned"]


@pytest.mark.usefixtures("quick")
def test_marc_solve_gives_it(marc):
    status, out, _ = marc("solve", "--env", "Deadline-v0", "--deadline", 3, "--horizon", 20)
    assert status == 0
    assert out.count("bits/slot, the optimum") == 2  # of the long run, and of the episode


@pytest.mark.usefixtures("quick", "few_points")
def test_the_tags_of_these_scenarios_runs_stay(tmp_path):
    agents.train(three_relays(deadline=3), tmp_path, tiny("ppo"), agents.Protocol(5, 20))
    logged = curves(tmp_path)
    assert logged["eval/share_of_best_analytic"] == logged["eval/share_of_optimum"]
    assert logged["eval/best_analytic_throughput"] == logged["eval/optimum_throughput"]


@pytest.mark.usefixtures("quick")
def test_each_placement_is_scored_against_its_own_optimum():
    rows = place_users(2, users=2, relays=2).round(2)
    cell = make_scenario(placements=rows, relays=2, buffer_size=2)
    card = agents.score([], cell, 4, 15)
    placed = zip(rows, card["placements"]["seeds"], strict=True)
    optima = [evaluate("optimal", cell.placed(row), 2, 15, seed).throughput for row, seed in placed]
    assert card["bound"]["kind"] == "optimum"
    assert card["placements"]["bound"] == pytest.approx(optima)
