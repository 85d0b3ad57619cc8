"""Environments with common random numbers ("copies"), and the learner that compares them."""

import numpy as np
import pytest
import torch

from agents import PricePolicy, ScorerPolicy, TrainSettings
from agents.learned.models import build_model, training_env
from marc_env import InputError, MarcVectorEnv, make_scenario


@pytest.mark.parametrize("env_id", ["NoisyCSI-v0", "SlowFading-v0", "Traffic-v0"])
def test_copies_replay_the_independent_environments(env_id):
    cell = make_scenario(env_id)
    rng = np.random.default_rng(0)
    few = MarcVectorEnv(3, cell)
    many = MarcVectorEnv(12, cell, copies=4)
    assert np.array_equal(few.reset(seed=1)[0].repeat(4, 0), many.reset(seed=1)[0])
    for _ in range(300):
        actions = rng.integers(len(cell.actions), size=3)
        one = few.step(actions)
        four = many.step(actions.repeat(4))
        assert np.array_equal(one[0].repeat(4, 0), four[0])
        assert np.array_equal(one[1].repeat(4), four[1])


def test_copies_keep_one_channel_and_clock_whatever_they_do():
    cell = make_scenario("SmallBuffer-v0")
    rng = np.random.default_rng(0)
    env = training_env(cell, TrainSettings(envs=32).resolved(), 20)
    env.seed(0)
    env.reset()
    spread = 0
    for _ in range(50):
        groups = env.step(rng.integers(len(cell.actions), size=32))[0].reshape(4, 8, -1)
        spread += np.ptp(groups, axis=1).sum(axis=0)
    assert np.flatnonzero(spread).tolist() == [cell.links]  # the backlog alone


def test_batches_are_whole_groups_with_their_luck_taken_off():
    cell = make_scenario("SmallBuffer-v0")
    settings = TrainSettings(envs=32, hyperparameters={"batch_size": 128}).resolved()
    model = build_model(cell, settings, 20).learn(512)
    batches = list(model.rollout_buffer.get(128))
    assert len({bytes(group[0].numpy()) for batch in batches for group in batch.observations}) == 64
    for batch in batches:
        channels = batch.observations[..., : cell.links]
        assert torch.equal(channels, channels[:, :1].expand(-1, 8, -1))
        actions = batch.actions.long().flatten()
        values, _, _ = model.policy.evaluate_actions(batch.observations, actions)
        for estimates in (values, batch.returns, batch.advantages):
            assert estimates.abs().max() > 0
            assert estimates.view(-1, 8).sum(1).abs().max() < 1e-4


def test_the_default_copies_fit_themselves_to_the_environments():
    assert TrainSettings(envs=12).resolved()["hyperparameters"]["copies"] == 4


def test_reward_shaping_is_the_default_only_without_copies():
    assert TrainSettings(envs=7).resolved()["shaping"]
    assert not TrainSettings().resolved()["shaping"]


def test_requested_copies_that_do_not_fit_are_refused():
    with pytest.raises(InputError, match="copies=8 must divide"):
        TrainSettings(envs=12, hyperparameters={"copies": 8}).resolved()


def test_a_vector_environment_needs_whole_groups_of_copies():
    with pytest.raises(InputError, match="multiple of copies"):
        MarcVectorEnv(10, copies=4)


@pytest.mark.parametrize(("given", "policy"), [({}, PricePolicy), ({"hidden": 4}, ScorerPolicy)])
def test_hidden_chooses_the_network(given, policy):
    settings = TrainSettings(hyperparameters=given).resolved()
    assert type(build_model(make_scenario(), settings, 20).policy) is policy
