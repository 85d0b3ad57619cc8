"""Stable-Baselines3 as its users drive it."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize

from agents import DirectPolicy, MarcVecEnv, ScorerPolicy, evaluate
from agents.learned.aids import Clock, ExcessReward
from agents.learned.scorer import rules_of
from agents.scoring.evaluation import evaluation_channels
from marc_env import SCENARIOS, MarcVectorEnv, Scenario, make_scenario
from marc_env.observation import encode, masks_from

ID = "marc_env:marc/Paper-v0"


@pytest.mark.parametrize("env_id", SCENARIOS)
def test_checker_and_make_vec_env_give_no_warning(env_id):
    check_env(gym.make(env_id), skip_render_check=False)
    env = make_vec_env(env_id, 2, seed=0)
    env.reset()
    assert env.render().ndim == 3


@pytest.mark.parametrize(
    "make",
    [
        lambda: make_vec_env(ID, 2, env_kwargs={"max_episode_steps": 3}),
        lambda: MarcVecEnv(gym.make_vec(ID, 2, max_episode_steps=3)),
    ],
)
def test_the_time_limit_is_a_truncation(make):
    env = make()
    env.seed(0)
    env.reset()
    for _ in range(2):
        for slot in range(3):
            obs, _, dones, infos = env.step(np.array([3, 5]))
            assert dones.all() == (slot == 2)
        for row, info in zip(obs, infos, strict=True):
            assert info["TimeLimit.truncated"] and row[-1] == 0
            assert info["terminal_observation"][-1] == pytest.approx(np.log2(1 + info["backlog"]))


@pytest.mark.parametrize(
    "make",
    [
        lambda: Monitor(gym.make(ID)),
        lambda: VecNormalize(make_vec_env(ID, 1, vec_env_cls=SubprocVecEnv), norm_obs=False),
        lambda: VecNormalize(MarcVecEnv(gym.make_vec(ID, 4)), norm_obs=False),
    ],
)
def test_maskable_ppo_finds_the_masks(make):
    def check(local, _):
        assert all(info["eligible"] for info in local["infos"])
        return True

    model = MaskablePPO("MlpPolicy", make(), n_steps=64, n_epochs=1, seed=0).learn(64, check)
    obs = model.env.reset()
    assert np.array_equal(get_action_masks(model.env), masks_from(Scenario(), obs))
    model.env.close()
    assert evaluate(model, Scenario(), 10, 50, deterministic=False).ineligible == 0


def test_no_two_seeds_or_purposes_share_channels():
    def slots(seed):
        env = MarcVecEnv(MarcVectorEnv(4))
        env.seed(seed)
        seen = [env.reset()] + [env.step(np.zeros(4, int))[0] for _ in range(49)]
        return {row[:3].tobytes() for row in np.concatenate(seen)}

    scored = encode(evaluation_channels(Scenario(), 4, 50, seed=0)).reshape(-1, 7)
    assert len(slots(0) | slots(1) | {row[:3].tobytes() for row in scored}) == 600


def test_shaping_takes_off_the_best_direct_rate():
    cell = make_scenario("LargeCell-v0")
    env = ExcessReward(MarcVecEnv(MarcVectorEnv(16, cell, 5)), rate=0)
    env.seed(0)
    obs = env.reset()
    for _ in range(12):
        obs, rewards, _, _ = env.step(DirectPolicy(cell).predict(obs)[0])
        assert rewards == pytest.approx(0, abs=1e-5)


def test_the_clock_counts_down_and_ends_each_episode_for_good():
    env = Clock(MarcVecEnv(MarcVectorEnv(2, None, None, gains_db=[9] * 3 + [-60] * 4)), horizon=4)
    env.seed(0)
    left = [2 ** env.reset()[:, -1] - 1]
    for _ in range(5):
        obs, _, dones, infos = env.step(np.array([3, 3]))
        assert np.array_equal(dones, left[-1] < 0.5) and np.array_equal(dones, obs[:, -2] == 0)
        assert not any(info.get("TimeLimit.truncated") for info in infos)
        left.append(2 ** obs[:, -1] - 1)
    assert np.rint(left).T.tolist() == [[3, 2, 1, 0, 3, 2], [1, 0, 3, 2, 1, 0]]


def scorer(cell):
    env = MarcVecEnv(MarcVectorEnv(4, cell))
    return PPO(ScorerPolicy, env, n_steps=16, seed=0, policy_kwargs={"rules": rules_of(cell)})


def test_the_scorers_size_does_not_depend_on_the_cell():
    cells = [Scenario(), make_scenario("LargeCell-v0", subsets="up_to")]
    assert len({sum(p.numel() for p in scorer(cell).policy.parameters()) for cell in cells}) == 1


def test_the_scorer_samples_its_own_distribution_and_nothing_barred(tmp_path):
    scorer(Scenario()).learn(64).policy.save(tmp_path / "policy")
    policy = ScorerPolicy.load(tmp_path / "policy")
    obs = torch.tensor(encode(np.array([3, 7, 0.5, 1, 2, 4, 9, 2]))).repeat(20_000, 1)
    with torch.no_grad():
        actions, _, log_probs = policy(obs)
        distribution = policy.get_distribution(obs)
        _, again, entropy = policy.evaluate_actions(obs, actions)
    shares = np.bincount(actions, minlength=9) / len(obs)
    assert shares == pytest.approx(distribution.distribution.probs[0].numpy(), abs=0.01)
    assert shares[4] == shares[5] == 0
    assert torch.allclose(log_probs, again) and torch.allclose(entropy, distribution.entropy())
