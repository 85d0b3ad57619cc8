"""Environments that share their luck, and the learner that compares them."""

import numpy as np
import pytest
import torch

from agents import PricePolicy, ScorerPolicy, TrainSettings
from agents.learned.models import build_model, training_env
from marc_env import InputError, MarcVectorEnv, make_scenario


@pytest.mark.parametrize("env_id", ["NoisyCSI-v0", "SlowFading-v0", "Traffic-v0"])
def test_copies_replay_the_independent_environments(env_id):
    cell, rng = make_scenario(env_id), np.random.default_rng(0)
    few, many = MarcVectorEnv(3, cell), MarcVectorEnv(12, cell, copies=4)
    assert np.array_equal(few.reset(seed=1)[0].repeat(4, 0), many.reset(seed=1)[0])
    for _ in range(300):
        actions = rng.integers(len(cell.actions), size=3)
        one, four = few.step(actions), many.step(actions.repeat(4))
        assert np.array_equal(one[0].repeat(4, 0), four[0])
        assert np.array_equal(one[1].repeat(4), four[1])


def test_copies_keep_one_channel_and_clock_whatever_they_do():
    cell, rng = make_scenario("SmallBuffer-v0"), np.random.default_rng(0)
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
    assert len({bytes(g[0].numpy()) for batch in batches for g in batch.observations}) == 64
    for batch in batches:
        channels = batch.observations[..., : cell.links]
        assert torch.equal(channels, channels[:, :1].expand(-1, 8, -1))
        values = model.policy.evaluate_actions(batch.observations, batch.actions.long().flatten())[
            0
        ]
        for metric in (values, batch.returns, batch.advantages):
            assert metric.abs().max() > 0 and metric.view(-1, 8).sum(1).abs().max() < 1e-4


def test_copies_fit_themselves_to_the_environments_unless_they_were_asked_for():
    assert TrainSettings(envs=12).resolved()["hyperparameters"]["copies"] == 4
    assert TrainSettings(envs=7).resolved()["shaping"] and not TrainSettings().resolved()["shaping"]
    with pytest.raises(InputError, match="copies=8 must divide"):
        TrainSettings(envs=12, hyperparameters={"copies": 8}).resolved()
    with pytest.raises(InputError, match="multiple of copies"):
        MarcVectorEnv(10, copies=4)


@pytest.mark.parametrize(("given", "policy"), [({}, PricePolicy), ({"hidden": 4}, ScorerPolicy)])
def test_hidden_chooses_the_network(given, policy):
    settings = TrainSettings(hyperparameters=given).resolved()
    assert type(build_model(make_scenario(), settings, 20).policy) is policy
