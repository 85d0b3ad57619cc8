"""Several relays, deadlines and traffic: the model."""

import pickle
import tracemalloc

import gymnasium as gym
import network_reference as literal
import numpy as np
import pandas as pd
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from agents import RandomPolicy, evaluate
from marc_env import (
    Action,
    InputError,
    MarcEnv,
    MarcVectorEnv,
    Scenario,
    load_scenario,
    load_trace,
    make_scenario,
)
from marc_env.envs.feed import Feed
from marc_env.envs.observation import masks_from, read
from marc_env.rules.action_outcomes import outcomes
from marc_env.rules.action_rates import action_rates

TWO_RELAYS = [-4, -9, -9, -6, -20, -18, -12, -5]


def arrivals_of(cell, seed, slots):
    """Return the bits that arrive for each user in the first slots of the seed's episode."""
    return Feed(cell, np.random.default_rng(seed), 1).arrivals[:slots, 0]


@pytest.mark.parametrize(
    ("action", "reward", "after"),
    [
        ((1, (0, 1)), 2, [[0, 0, 2], [0, 0.25, 1], [0.25, 1, 0]]),
        ((2, (0, 1)), 2, [[0, 0, 0.5], [0, 0, 0.75], [0.25, 1.25, 1.75]]),
        ((3, (1,)), 2.834963, [[0.5, 0, 2], [0, 0.165037, 1], [0, 0, 0]]),
    ],
)
def test_one_slot_by_hand(action, reward, after):
    before = np.array([[0.5, 0, 2], [0, 1.75, 1], [0.25, 1, 0]])
    after = np.array(after)
    env = MarcEnv(trace=[[3, 12, 1, 2, 9]] * 9, deadline=3, arrival_rate=0)
    env.reset(seed=0)
    env._queues.queues[0] = before
    obs, paid, _, _, info = env.step(env.actions.index(action))
    assert paid == pytest.approx(reward)
    assert info["dropped"] == pytest.approx(after[:, 0].sum())
    assert 2 ** obs[5:].reshape(3, 3) - 1 == pytest.approx(np.c_[after[:, 1:], [0] * 3], abs=1e-6)


@settings(max_examples=80)
@given(literal.scenarios(most_users=4), st.integers(0, 99))
def test_both_environments_and_the_table_follow_the_literal_version(cell, seed):
    snr = reference.fading(cell, 50, seed)
    snr[::7] = snr[::7].round()  # ties
    cell, listed, twin = cell.replace(trace=snr), literal.actions(cell), literal.Cell(cell)
    single = MarcEnv(cell)
    vector = MarcVectorEnv(1, cell)
    arrivals = arrivals_of(cell, seed, 50)
    assert [(*action, action.relay) for action in single.actions] == listed
    obs = single.reset(seed=seed)[0]
    many = vector.reset(seed=seed)[0]
    totals = dict.fromkeys(["dropped", "delivered_by_age", "delivered_by_user"], 0)
    for slot, action in enumerate(np.random.default_rng(seed).integers(len(listed), size=50)):
        twin.arrive(arrivals[slot])
        expected = np.log2(1 + np.append(snr[slot], twin.queues()))
        np.testing.assert_allclose([obs, many[0]], [expected] * 2, atol=1e-5)
        if slot % 7:
            table = outcomes(cell, read(cell, obs[None]))
            assert np.array_equal(table.eligible[:, 0], single.action_masks())
            after = twin.queues()
            np.add.at(after, table.places[action], table.change[action, ..., 0])
        reward = twin.step(snr[slot], listed[action])
        obs, paid, _, _, info = single.step(action)
        many, paid_all, _, _, infos = vector.step([action])
        assert paid == pytest.approx(reward, abs=1e-9)
        assert paid_all[0] == pytest.approx(reward, abs=1e-9)
        first = np.hstack([infos[key][0] for key in info])
        assert np.allclose(np.hstack(list(info.values())), first, atol=1e-9)
        assert info["backlog"] == pytest.approx(twin.queues()[-cell.relays :].sum(), abs=1e-9)
        totals = {key: total + info.get(key, 0) for key, total in totals.items()}
        if slot % 7:
            assert table.delivered[action, 0] == pytest.approx(reward, abs=1e-4)
            left = twin.queues()[:, :-1] if cell.deadline else twin.queues()
            np.testing.assert_allclose(after[:, bool(cell.deadline) :], left, atol=1e-4)
    assert twin.arrived == pytest.approx(twin.delivered + totals["dropped"] + twin.queues().sum())
    if cell.deadline:
        ages = [twin.by_age[age] for age in range(cell.deadline)]
        assert totals["delivered_by_age"] == pytest.approx(ages, abs=1e-8)
    if cell.traffic:
        users = [twin.by_user[user] for user in range(cell.users)]
        assert totals["delivered_by_user"] == pytest.approx(users, abs=1e-8)


@pytest.mark.parametrize("name", ["Deadline", "Traffic", "BusyNetwork"])
def test_a_vector_of_several_blocks_follows_the_literal_version(name):
    cell = make_scenario(f"marc/{name}-v0")
    envs = 200
    env = MarcVectorEnv(envs, cell)
    listed = literal.actions(cell)
    twins = [literal.Cell(cell) for _ in range(envs)]
    rng = np.random.default_rng(0)
    env.reset(seed=0)
    for slot in range(6):
        feed = env._feed
        actions = rng.integers(len(listed), size=envs)
        snr = feed.snr[slot].astype(float)
        expected = []
        for n, twin in enumerate(twins):
            twin.arrive(feed.arrivals[slot, n])
            expected.append(twin.step(snr[n], listed[actions[n]]))
        _, reward, _, _, info = env.step(actions)
        assert reward == pytest.approx(expected, abs=1e-9)
        assert not info["eligible"].all()
        held = [twin.queues()[-cell.relays :].sum() for twin in twins]
        assert info["backlog"] == pytest.approx(held, abs=1e-9)


@settings(max_examples=30)
@given(literal.scenarios(kinds=["traffic"]), st.sampled_from([1.0, 0.7]))
def test_what_arrives_is_delivered_dropped_or_held(cell, accuracy):
    env = MarcVectorEnv(101, cell.replace(csi_accuracy=accuracy, correlation=0.5, rician_k=1))
    env.action_space.seed(0)
    seen = cell.layout.read(env.reset(seed=0)[0].astype(float))
    arrived = seen.user_queues.sum(axis=(1, 2))
    gone = 0
    for _ in range(40):
        obs, reward, _, _, info = env.step(env.action_space.sample())
        seen = cell.layout.read(obs.astype(float))
        arrived = arrived + seen.user_queues[..., -1].sum(1)
        gone = gone + reward + info["dropped"]
        np.testing.assert_allclose(arrived, gone + seen.queues.sum(axis=(1, 2)), atol=1e-3)
        np.testing.assert_allclose(info["delivered_by_user"].sum(axis=1), reward, atol=1e-9)
        assert obs.min() >= 0
        assert seen.backlog.max() <= cell.buffer_limit + 1e-5


@settings(max_examples=40)
@given(literal.scenarios(most_users=4, kinds=["traffic"]))
def test_the_senders_rates_lie_in_the_capacity_region(cell):
    rng = np.random.default_rng(0)
    snr = reference.fading(cell, 6)
    queues = rng.exponential(0.3, (6, cell.layout.places, cell.deadline))
    table = outcomes(cell, read(cell, cell.layout.write(snr, queues)))
    for a, (mode, users, relay) in enumerate(literal.actions(cell)):
        sent = -table.change[a, 1:].sum(axis=1)
        for n, row in enumerate(snr):
            receiver_snr = literal.own_links(cell, row, relay)[0 if mode == 2 else cell.users :]
            for group in literal.subsets(range(len(users))):
                limit = reference.C(sum(receiver_snr[users[i]] for i in group))
                assert sent[list(group), n].sum() <= limit + 1e-4


@settings(max_examples=40)
@given(literal.scenarios(most_users=4, kinds=["traffic"]))
def test_full_queues_give_the_papers_rates(cell):
    snr = reference.fading(cell, 6)
    cell = cell.replace(buffer_size=None, deadline=max(cell.deadline, 2))
    table = outcomes(cell, read(cell, cell.layout.write(snr, 100)))
    direct, flow, _ = action_rates(cell, snr.T)
    np.testing.assert_allclose(table.change[:, 0].sum(axis=1), flow, atol=1e-4)
    np.testing.assert_allclose(table.delivered, direct - flow.clip(max=0), atol=1e-4)


def rewards(cell, actions, seed=0):
    """Play a list of `Action`s from a reset, and return their rewards."""
    env = MarcEnv(cell)
    env.reset(seed=seed)
    return [env.step(env.actions.index(action))[1] for action in actions]


@settings(max_examples=30)
@given(reference.scenarios())
def test_a_deadline_as_long_as_the_episode_changes_nothing(cell):
    actions = [
        cell.actions[i] for i in np.random.default_rng(0).integers(len(cell.actions), size=60)
    ]
    expected = rewards(cell, actions)
    assert rewards(cell.replace(deadline=60), actions) == pytest.approx(expected, abs=1e-9)


@settings(max_examples=30)
@given(literal.scenarios())
def test_a_relay_with_missing_links_changes_nothing(cell):
    snr = reference.fading(cell, 60)
    users = cell.users
    more = np.insert(np.c_[snr, np.zeros(60)], [cell.relays * users] * users, 0, axis=1)
    actions = [
        cell.actions[i] for i in np.random.default_rng(0).integers(len(cell.actions), size=60)
    ]
    expected = rewards(cell.replace(trace=snr), actions)
    assert rewards(cell.replace(trace=more, relays=cell.relays + 1), actions) == expected


def test_slots_before_and_after_compiling_agree_to_the_bit():
    cell = make_scenario("BusyNetwork-v0")
    plain = MarcEnv(cell)
    compiled = MarcEnv(cell)
    compiled._queues._uncompiled = 0
    plain.reset(seed=0)
    compiled.reset(seed=0)
    for action in np.random.default_rng(0).integers(105, size=40):
        assert pickle.dumps(plain.step(action)) == pickle.dumps(compiled.step(action))


def test_a_deadline_of_one_with_poisson_packets():
    cell = Scenario(
        gains_db=[-np.inf, 0, -np.inf], k_base=1, deadline=1, arrival_rate=1.5, packet_size=2
    )
    tail = [
        stats.expon(scale=10).expect(lambda x, n=n: min(2 * n, reference.C(x))) for n in range(9)
    ]
    exact = stats.poisson(0.75).pmf(range(9)) @ tail
    assert exact == pytest.approx(1.11853, abs=1e-4)

    class Always:
        def predict(self, obs):
            return np.zeros(len(obs), int)

    score = evaluate(Always(), cell, 2000, 500)
    assert score.throughput == pytest.approx(exact, abs=0.004)
    assert score.dropped == pytest.approx(1 - exact / 1.5, abs=0.003)
    assert (score.delay, score.delay_p95, score.fairness) == (0, 0, 1)


@pytest.mark.parametrize(
    ("name", "actions", "throughput"),
    [("Traffic-v0", 16, 0.449), ("Deadline-v0", 21, 0.410), ("BusyNetwork-v0", 105, 0.213)],
)
def test_random_among_the_eligible(name, actions, throughput):
    cell = make_scenario(name)
    assert len(cell.actions) == actions
    assert evaluate(RandomPolicy(cell), cell, 200).throughput == pytest.approx(
        throughput, abs=0.004
    )


UNEVEN_TRAFFIC = make_scenario("Traffic-v0", arrival_rate=[0, 0.5, 3])


def test_arrivals_are_whole_poisson_packets():
    packets = Feed(UNEVEN_TRAFFIC, np.random.default_rng(0), 2000).arrivals.reshape(-1, 3) / 2
    assert np.array_equal(packets, packets.round())
    assert packets.mean(axis=0) == pytest.approx([0, 0.25, 1.5], rel=0.06)
    assert packets.var(axis=0) == pytest.approx([0, 0.25, 1.5], rel=0.08)


def test_arrivals_leave_the_channels_alone():
    with_traffic = Feed(UNEVEN_TRAFFIC, np.random.default_rng(0), 2000)
    without = Feed(UNEVEN_TRAFFIC.relaxed(), np.random.default_rng(0), 2000)
    assert np.array_equal(with_traffic.snr, without.snr)


@pytest.fixture
def two_relay_actions():
    return Scenario(gains_db=TWO_RELAYS, relays=2).actions


def test_each_action_names_its_relay(two_relay_actions):
    assert [action.relay for action in two_relay_actions] == [None, 0, 1, 0, 0, 1, 1]


def test_an_action_is_a_pair_whatever_its_relay(two_relay_actions):
    action = two_relay_actions[2]
    mode, users = action
    assert action == two_relay_actions[1][:] == (mode, users) == (2, (0, 1))
    assert len(action) == 2


def test_actions_of_different_relays_differ(two_relay_actions):
    assert two_relay_actions[2] != two_relay_actions[1]
    assert two_relay_actions.index(Action(3, (1,), relay=1)) == 6
    assert len(set(two_relay_actions)) == 7


def test_a_pickled_action_keeps_its_relay(two_relay_actions):
    assert pickle.loads(pickle.dumps(two_relay_actions[2])).relay == 1


def test_a_custom_channel_and_estimates_serve_several_relays():
    class Reversed:
        def draw(self, rng, mean_snr, slots, envs, state):
            snr = np.broadcast_to(np.arange(8.0), (slots, envs, 8))
            return snr[..., ::-1], snr, None

    env = MarcEnv(gains_db=TWO_RELAYS, relays=2, deadline=2, channel=Reversed())
    obs, _ = env.reset(seed=0)
    seen = env.scenario.layout.read(obs)
    assert seen.to_relay.round().tolist() == [[0, 1], [2, 3]]
    assert seen.backhaul.round()[1] == 7
    assert not env.action_masks()[1]
    assert not masks_from(env.scenario, obs[None])[0, 1]
    assert env.step(1)[4]["stored"] == pytest.approx(np.log2(14 / 6))  # on the true channel


TWO_RELAY_LINKS = ["U1R1", "U2R1", "U1R2", "U2R2", "U1B", "U2B", "R1B", "R2B"]


@pytest.fixture
def frame():
    """A trace of a cell with two relays, with named columns."""
    snr = reference.fading(Scenario(gains_db=TWO_RELAYS, relays=2), 30).round(3)
    return pd.DataFrame(snr, columns=TWO_RELAY_LINKS)


def test_link_names_number_the_relays():
    assert Scenario(gains_db=TWO_RELAYS, relays=2).layout.link_names == TWO_RELAY_LINKS


def test_a_file_s_column_names_give_the_relays(frame, tmp_path):
    frame.iloc[:, ::-1].to_csv(tmp_path / "walk.csv")
    (tmp_path / "cell.toml").write_text(
        'trace = "walk.csv"\ntrace_unit = "linear"\ndeadline = 4\narrival_rate = [0.5, 1]'
    )
    expected = Scenario(trace=frame.to_numpy(), relays=2, deadline=4, arrival_rate=[0.5, 1])
    assert load_scenario(tmp_path / "cell.toml") == expected


def test_a_trace_for_another_number_of_relays_is_refused(frame):
    with pytest.raises(InputError, match="are for relays=2, not 3"):
        gym.make("marc/ThreeRelays-v0", trace=frame)


def test_a_trace_without_a_relay_s_link_is_refused(frame):
    with pytest.raises(InputError, match="no column for R2B"):
        load_trace(frame.drop(columns="R2B"))


def test_a_column_that_names_no_relay_is_refused_among_several(frame):
    with pytest.raises(InputError, match="RB does not say which relay"):
        load_trace(frame.assign(RB=1))


@pytest.mark.parametrize(
    ("env_id", "keywords", "message"),
    [
        ("Paper", {"arrival_rate": 0.5}, "arrival_rate needs a deadline"),
        ("Traffic", {"deadline": None}, "arrival_rate needs a deadline"),
        ("Paper", {"packet_size": 2}, "needs traffic"),
        ("Paper", {"relays": 2}, r"not 2: give gains_db.* 3M\+2 of them for relays=2"),
        ("Paper", {"relays": 3}, "links are for relays=1, not 3"),  # they would fit one user
        ("ThreeRelays", {"relays": 1}, "links are for relays=3, not 1"),
        ("Paper", {"relays": 10**9}, "relays=1000000000.*from 1 to 16"),
        ("Paper", {"deadline": 10**9}, "deadline=1000000000.*from 1 to 1,000"),
        ("Paper", {"deadline": 0}, "deadline=0"),
        ("Paper", {"deadline": 2.5}, "whole number"),
        ("Traffic", {"arrival_rate": -1}, "arrival_rate=-1"),
        ("Traffic", {"arrival_rate": [1, 2]}, "2 values: give one, or one for each of the 3"),
        ("Traffic", {"packet_size": 0}, "packet_size=0"),
        ("Traffic", {"eligibility": "sum"}, "not 'sum'"),
        ("Traffic", {"gains_db": [0] * 15, "k_base": 7}, "the limit is 6"),
        ("Paper", {"gains_db": [0] * 560, "relays": 16, "k_base": 5}, "16 relays.*250,000"),
    ],
)
def test_bad_keywords_are_refused_before_memory_is_taken(env_id, keywords, message):
    tracemalloc.start()
    with pytest.raises(InputError, match=message):
        gym.make(f"marc/{env_id}-v0", **keywords)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500_000


@pytest.fixture(scope="module")
def largest_cell():
    return Scenario(
        gains_db=[-9] * 62, relays=8, deadline=100, arrival_rate=0.5, k_relay=4, k_base=4
    )


def test_the_largest_promised_cell_plays(largest_cell):
    assert evaluate(RandomPolicy(largest_cell), largest_cell, 4, 120).throughput > 0


def test_too_many_of_the_largest_cell_are_refused(largest_cell):
    with pytest.raises(InputError, match="each holds 6,262 values"):
        MarcVectorEnv(10**6, largest_cell)


def test_frames_show_how_urgent_the_bits_are():
    env = MarcEnv(trace=[[3, 0, 0]] * 9, k_base=1, deadline=4, render_mode="rgb_array")
    env.reset(seed=0)
    reds = []
    for action in (1, 0, 0, 0):  # two bits are stored, and expire
        env.step(action)
        reds.append((env.render()[:200] == (192, 57, 43)).all(axis=2).sum())
    assert reds[0] == reds[1] == reds[3] == 0
    assert reds[2] > 300


def test_a_keyword_that_was_never_given_is_no_obstacle():
    cell = make_scenario("Traffic-v0")
    assert make_scenario("Traffic-v0", arrival_rate=None) == cell.replace(arrival_rate=None)
    assert gym.make("marc/Traffic-v0", arrival_rate=None).unwrapped.packet_size == 1
    assert cell.replace(gains_db=[-3, -9, -3]).k_relay == 1


def test_the_table_keeps_the_rates_of_very_weak_links():
    cell = make_scenario("Traffic-v0", snr_db=-70)
    snr = reference.fading(cell, 5)
    table = outcomes(cell, read(cell, cell.layout.write(snr, 1)))
    assert table.delivered[0] == pytest.approx(snr[:, 3] / np.log(2), rel=1e-4)
