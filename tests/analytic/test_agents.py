"""The baselines in the paper's model, and how `evaluate` calls an agent."""

import collections

import numpy as np
import pytest
import reference
from hypothesis import given, settings
from scipy import stats

from agents import (
    BAPolicy,
    DirectPolicy,
    LambdaPolicy,
    MMLPolicy,
    MyopicPolicy,
    OptimalPolicy,
    RandomPolicy,
    evaluate,
)
from agents.scoring.episodes.setting import evaluation_channels
from agents.support.seeds import stream
from marc_env import InputError, MarcEnv, Scenario, fixed_schedule_rates, make_scenario
from marc_env.envs.observation import encode

SINGLE = Scenario(k_relay=1, k_base=1, buffer_size=4)


@pytest.mark.parametrize(
    "make",
    [LambdaPolicy, DirectPolicy, MyopicPolicy, BAPolicy, MMLPolicy, lambda s: OptimalPolicy(s, 20)],
)
@pytest.mark.usefixtures("rough")
def test_one_observation_at_a_time_scores_like_evaluate(make):
    agent = make(SINGLE)
    env = MarcEnv(SINGLE)
    state = None
    for _ in range(2):  # the second episode starts with the first one's state
        obs, _ = env.reset(seed=stream("evaluation", 4))
        total = 0
        for slot in range(17):
            action, state = agent.predict(obs, state=state, episode_start=np.array([slot == 0]))
            assert action.shape == ()
            obs, reward, *_ = env.step(action)
            total += reward
        assert total / 17 == pytest.approx(evaluate(agent, SINGLE, 1, 17, seed=4).throughput)


@pytest.mark.parametrize(
    "obs", [np.zeros(7), np.zeros((2, 2, 8)), np.full(8, np.nan), (np.zeros(8), {})]
)
def test_bad_observations(obs):
    with pytest.raises(InputError, match="observation"):
        DirectPolicy(Scenario()).predict(obs)


def test_random_is_uniform_among_the_eligible():
    obs = np.tile(encode(np.array([0.5, 7, 9, 1, 2, 4, 9, 0])), (7000, 1))
    counts = np.bincount(RandomPolicy(Scenario()).predict(obs)[0])
    assert counts[3] == counts[4] == 0
    assert stats.chisquare(counts[counts > 0]).pvalue > 0.001
    assert (counts > 0).sum() == 7


@settings(max_examples=40)
@given(reference.scenarios())
def test_myopic_delivers_the_most_now(cell):
    listed = reference.actions(cell)
    backlog = min(0.5, cell.buffer_limit)
    for snr in reference.fading(cell, 10):
        rewards = [reference.step(cell, snr, action, backlog)[0] for action in listed]
        action, _ = MyopicPolicy(cell).predict(encode(np.append(snr, backlog)))
        assert rewards[action] == pytest.approx(max(rewards), abs=1e-5)


@pytest.mark.parametrize(
    ("to_relay", "backlog", "slot", "expected"),
    [(5, 1, 1, (2, (1,))), (5, 4, 4, (3, ())), (2, 1, 1, (3, ())), (0.5, 0, 7, (1, (1,)))],
    ids=["stores", "full", "forwards", "empty"],
)
def test_mml_skips_a_full_or_empty_buffers_link(to_relay, backlog, slot, expected):
    # It is the second user's turn. Its direct link has the SNR 1, and the relay's link 3.
    obs = encode(np.array([0, to_relay, 0, 0, 1, 0, 3, backlog], float))
    action, _ = MMLPolicy(SINGLE).predict(obs, (np.array([slot]),))
    assert SINGLE.actions[int(action)] == expected


def test_ba_is_the_expert_for_one_user():
    alone = Scenario(gains_db=[-5, -12, -6], k_relay=1, k_base=1)
    assert BAPolicy(alone).solution.lam == pytest.approx(LambdaPolicy(alone).lam, abs=1e-4)


def test_ba_earns_its_predicted_throughput_with_three_users():
    cell = SINGLE.replace(buffer_size=None)
    # It ignores the backlog, so all the actions of one long episode can be found at once.
    slots = np.arange(300_000)
    obs = cell.layout.write(evaluation_channels(cell, 1, len(slots), 0)[0])
    actions, _ = BAPolicy(cell).predict(obs, (slots,))
    env = MarcEnv(cell)
    env.reset(seed=stream("evaluation", 0))
    played = np.mean([env.step(action)[1] for action in actions.tolist()])
    assert played == pytest.approx(BAPolicy(cell).solution.throughput, rel=0.01)


def test_ba_refuses_several_senders_a_slot():
    with pytest.raises(InputError, match="k_base=2"):
        BAPolicy(Scenario())


def test_fixed_schedule_rates_against_matrices_and_a_search_over_alpha():
    cell = make_scenario("StrongRelay-v0")
    rng = np.random.default_rng(0)
    h = (rng.normal(size=(200_000, 7, 2)) @ [1, 1j]) * np.sqrt(cell.mean_snr / 2)
    matrices = h[:, :6].reshape(-1, 2, 3)
    snr = np.abs(h) ** 2
    direct, relay, both = (
        np.log2(1 + snr[:, part].sum(axis=1)).mean() for part in np.s_[3:6, :3, 3:]
    )
    mimo = np.log2(np.linalg.det(np.eye(2) + matrices @ matrices.conj().swapaxes(1, 2)).real).mean()
    alpha = np.linspace(0, 1, 10_001)
    expected = [
        np.minimum(
            alpha * listening + (1 - alpha) * direct, alpha * direct + (1 - alpha) * both
        ).max()
        for listening in (relay, mimo)
    ]
    assert list(fixed_schedule_rates(cell)) == pytest.approx(expected, abs=0.004)


def test_delay_is_the_mean_wait_of_a_first_in_first_out_queue():
    cell = make_scenario("SmallBuffer-v0")
    agent = LambdaPolicy(cell)
    env = MarcEnv(cell)
    obs, _ = env.reset(seed=stream("evaluation", 0))
    queue = collections.deque()  # of [the slot of storing, the bits left]
    waited = 0.0
    sent = 0.0
    for slot in range(5000):
        obs, _, _, _, info = env.step(agent.predict(obs)[0])
        queue.append([slot, info["stored"]])
        left = info["forwarded"]
        sent += left
        while left > 1e-9:
            part = min(left, queue[0][1])
            waited += part * (slot - queue[0][0])
            left -= part
            queue[0][1] -= part
            if queue[0][1] <= 0:
                queue.popleft()
    assert evaluate(agent, cell, 1, 5000).delay == pytest.approx(waited / sent, rel=0.002)


def test_evaluate_takes_a_predict_of_observations_alone():
    class Plain:
        def predict(self, obs):
            return np.full(len(obs), 3)

    assert evaluate(Plain(), Scenario(), 5, 100).ineligible > 0.3


def test_evaluate_passes_masks_to_a_predict_that_takes_them():
    class Masked:
        def predict(self, obs, action_masks=None):
            return np.where(action_masks[:, 3], 3, 0), None

    assert evaluate(Masked(), Scenario(), 5, 100).ineligible == 0


def test_evaluate_refuses_an_object_without_predict():
    with pytest.raises(InputError, match="no predict"):
        evaluate(object(), Scenario())


def test_evaluate_refuses_an_agent_for_other_actions():
    with pytest.raises(InputError, match="made for other users, K or subsets"):
        evaluate(MMLPolicy(SINGLE), Scenario())
