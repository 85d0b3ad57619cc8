"""Each user's bits, against reference values and the rule with full queues."""

import numpy as np
import pytest

import agents
from agents.scoring.rollout.metrics import Tally
from marc_env import InputError, MarcEnv, MarcVectorEnv, Scenario, make_scenario


def test_the_reference_slot():
    env = MarcEnv(trace=[[3, 7, 0.5, 1, 2, 4, 9]] * 2, per_user=True)
    assert env.reset()[1]["sent_by_user"].tolist() == [0, 0, 0]
    assert env.step(3)[4]["sent_by_user"] == pytest.approx([2, 1.459432, 0], abs=1e-6)


def test_three_equal_users_under_proportional_fairness():
    cell = Scenario(gains_db=[-np.inf] * 3 + [0] * 3 + [-np.inf], k_relay=1, k_base=1)
    env = MarcVectorEnv(100, cell, per_user=True)
    obs, _ = env.reset(seed=0)
    total = np.full(3, 1e3)
    for _ in range(1000):
        obs, *_, info = env.step((obs[:, 3:6] / total).argmax(axis=1))
        total += info["sent_by_user"].sum(axis=0)
    # The reference is of the long run, with a standard error of 0.002 here.
    assert (total - 1e3) / 1e5 == pytest.approx([1.339983] * 3, abs=0.008)


@pytest.mark.parametrize(
    "env_id", ["Paper-v0", "LargeCell-v0", "NoisyCSI-v0", "Deadline-v0", "Traffic-v0", "MaxLink-v0"]
)
def test_the_users_bits_add_up_and_change_nothing_else(env_id):
    cell = make_scenario(env_id)
    rng = np.random.default_rng(0)
    plain, counted = (MarcVectorEnv(70, cell, per_user=asked) for asked in (False, True))
    one = MarcVectorEnv(1, cell, per_user=True)
    single = MarcEnv(cell, per_user=True)
    for env in (plain, counted, one, single):
        env.reset(seed=1)
    for actions in rng.integers(len(cell.actions), size=(60, 70)):
        *step, info = counted.step(actions)
        sent = info.pop("sent_by_user")
        del info["_sent_by_user"]
        np.testing.assert_equal((*step, info), plain.step(actions))
        assert sent.sum(axis=1) == pytest.approx(info["direct"] + info["stored"], abs=1e-6)
        assert not sent[cell.actions.incidence[actions] == 0].any()
        assert sent.min() >= 0
        alone = single.step(actions[0])[4]["sent_by_user"]
        assert alone == pytest.approx(one.step(actions[:1])[4]["sent_by_user"][0], abs=1e-6)


def test_users_share_as_if_their_queues_were_full():
    trace = np.random.default_rng(1).exponential([6, 4, 9, 1, 2, 1, 5], (200, 7))
    free = MarcEnv(trace=trace, k_relay=3, k_base=3, subsets="up_to", per_user=True)
    flooded = MarcEnv(free.scenario.replace(deadline=3, arrival_rate=1e4), per_user=True)
    free.reset(seed=0)
    flooded.reset(seed=0)
    for slot, action in enumerate(np.random.default_rng(2).integers(len(free.actions), size=150)):
        sent = [env.step(action)[4]["sent_by_user"] for env in (free, flooded)]
        if slot >= 2:  # once the queues are full
            assert sent[0] == pytest.approx(sent[1], abs=1e-6)


def test_per_user_is_refused_where_the_shares_are_unknown():
    with pytest.raises(InputError, match="eligibility"):
        MarcEnv(Scenario(eligibility="sum"), per_user=True)


def test_fairness_is_left_out_where_the_shares_are_unknown():
    assert agents.evaluate("direct", Scenario(eligibility="sum"), 2, 5).fairness is None


def fairness(bits, **keywords):
    """Return Jain's index and its margin for each episode's bits by user, (episodes, users)."""
    tally = Tally(Scenario(**keywords))
    nothing = np.zeros(len(bits))
    info = dict.fromkeys(["direct", "forwarded", "backlog", "eligible"], nothing)
    tally.add(info | {"mode": np.ones(len(bits), int), "sent_by_user": bits})
    values, margins = tally.metrics()
    return values["fairness"], margins["fairness"]


def test_the_interval_of_jain_s_index_covers():
    means = np.array([1, 2, 5])
    rng = np.random.default_rng(0)
    samples = [fairness(rng.gamma(8, means / 8, (50, 3))) for _ in range(600)]
    covered = [abs(index - 8**2 / (3 * 30)) <= margin for index, margin in samples]
    assert 0.93 <= np.mean(covered) <= 0.97


def test_with_placements_fairness_is_each_one_s_own():
    assert fairness(np.eye(3))[0] == pytest.approx(1)
    assert fairness(np.eye(3), placements="random")[0] == pytest.approx(1 / 3)


@pytest.mark.parametrize("traffic", [{}, {"deadline": 3, "arrival_rate": 2}])
def test_equal_users_without_direct_links_send_equally_much(traffic):
    cell = Scenario(gains_db=[-5] * 3 + [-np.inf] * 3 + [0], **traffic)
    env = MarcVectorEnv(200, cell, per_user=True)
    rng = np.random.default_rng(0)
    env.reset(seed=0)
    sent = sum(
        env.step(actions)[4]["sent_by_user"].sum(axis=0)
        for actions in rng.integers(len(cell.actions), size=(200, 200))
    )
    assert sent == pytest.approx([sent.mean()] * 3, rel=0.04)
