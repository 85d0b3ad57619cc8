"""Stable-Baselines3 as its users drive it."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.utils import get_action_masks, is_masking_supported
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

from agents import DirectPolicy, MarcVecEnv, ScorerPolicy, evaluate
from agents.sb3.scorer import rules_of
from agents.sb3.vec_wrappers import Clock, ExcessReward
from agents.scoring.episodes.setting import evaluation_channels
from agents.support.seeds import stream
from marc_env import SCENARIOS, InputError, MarcVectorEnv, Scenario, make_scenario
from marc_env.envs.observation import encode, masks_from

ID = "marc_env:marc/Paper-v0"
# A new interpreter would take seconds.
FORKED = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}}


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
            assert info["TimeLimit.truncated"]
            assert row[-1] == 0
            assert info["terminal_observation"][-1] == pytest.approx(np.log2(1 + info["backlog"]))


@pytest.mark.parametrize(
    "make",
    [
        lambda: Monitor(gym.make(ID)),
        lambda: VecNormalize(make_vec_env(ID, 1, **FORKED), norm_obs=False),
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


@pytest.mark.parametrize(
    "make",
    [
        lambda **keywords: MarcVecEnv(MarcVectorEnv(2, None, None, **keywords)),
        lambda **keywords: MarcVecEnv(gym.make_vec(ID, 2, "sync", **keywords)),
        lambda **keywords: make_vec_env(ID, 2, env_kwargs=keywords),
    ],
)
def test_the_clock_counts_down_and_ends_each_episode_for_good(make):
    env = Clock(make(gains_db=[9] * 3 + [-60] * 4), horizon=4)
    env.seed(0)
    left = [2 ** env.reset()[:, -1] - 1]
    for _ in range(5):
        obs, _, dones, infos = env.step(np.array([3, 3]))
        assert np.array_equal(dones, left[-1] < 0.5)
        assert np.array_equal(dones, obs[:, -2] == 0)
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
    assert torch.allclose(log_probs, again)
    assert torch.allclose(entropy, distribution.entropy())


def test_a_scorer_keeps_nothing_of_what_it_is_scored_on():
    looked = scorer(Scenario())
    plain = scorer(Scenario())
    evaluate(looked, Scenario(snr_db=-10), 2, 2)
    for model in (looked, plain):
        model.set_random_seed(0)
        model.learn(64)
    assert str(looked.policy.state_dict()) == str(plain.policy.state_dict())
    assert 0.5 < looked.policy.unit < 2


@pytest.mark.parametrize("rules", [{"k_relay": 1}, {"buffer_size": 5}, {"subsets": "up_to"}])
def test_a_scorer_with_another_cells_rules_is_refused(rules):
    with pytest.raises(InputError, match="pass rules_of"):
        PPO(ScorerPolicy, gym.make(ID), policy_kwargs={"rules": rules_of(Scenario(**rules))})


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_scorer_is_not_traced_into_a_constant():
    policy = scorer(Scenario()).policy
    obs = torch.ones(2, 8)
    with pytest.raises(InputError, match="cannot be traced or exported"):
        torch.jit.trace(policy, obs)
    with pytest.raises(InputError, match="cannot be traced or exported"):
        torch.export.export(policy, (obs,), strict=False)


def normalised(**keywords):
    return VecNormalize(MarcVecEnv(MarcVectorEnv(4)), **keywords)


def train_scorer(env):
    return PPO(ScorerPolicy, env, n_steps=16, policy_kwargs={"rules": rules_of(Scenario())}).learn(
        64
    )


@pytest.mark.parametrize("use", [train_scorer, ExcessReward, lambda env: Clock(env, 5)])
def test_normalised_observations_are_refused_where_rates_are_read_from_them(use):
    with pytest.raises(InputError, match="norm_obs=False"):
        use(normalised())


def test_a_scorer_trains_on_normalised_rewards():
    model = train_scorer(ExcessReward(normalised(norm_obs=False)))
    assert all(weights.isfinite().all() for weights in model.policy.parameters())


@pytest.mark.parametrize("norm_obs", [True, False])
def test_a_model_is_scored_with_its_own_statistics(tmp_path, norm_obs):
    class ByHand:
        def predict(self, obs):
            if norm_obs:
                obs = (obs - env.obs_rms.mean) / np.sqrt(env.obs_rms.var + 1e-8)
            return model.policy.predict(obs, deterministic=True)

    env = VecNormalize(MarcVecEnv(MarcVectorEnv(4)), norm_obs=norm_obs)
    model = PPO("MlpPolicy", env, n_steps=16, seed=0).learn(64)
    expected = evaluate(ByHand(), Scenario(), 4, 20)
    assert evaluate(model, Scenario(), 4, 20) == expected
    model.save(tmp_path / "model")
    assert evaluate(PPO.load(tmp_path / "model", env), Scenario(), 4, 20) == expected
    if norm_obs:
        with pytest.raises(InputError, match="trained under VecNormalize"):
            evaluate(PPO.load(tmp_path / "model"), Scenario(), 4, 20)
    else:
        assert evaluate(PPO.load(tmp_path / "model"), Scenario(), 4, 20) == expected


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"subsets": "up_to"}, "9 actions"), ({"k_relay": 1}, "trained with k_relay=2, not 1")],
)
def test_a_model_for_other_actions_is_not_played(tmp_path, changes, message):
    PPO("MlpPolicy", gym.make(ID)).save(tmp_path / "model")
    with pytest.raises(InputError, match=message):
        evaluate(PPO.load(tmp_path / "model"), Scenario(**changes))


def test_the_adapter_cannot_report_what_is_not_played():
    env = MarcVecEnv(gym.make_vec("marc/SmallBuffer-v0", 2))
    env.set_options({"snr_db": 30})
    for attempt in (
        lambda: env.set_attr("buffer_size", 50),
        lambda: setattr(env, "scenario", Scenario()),
        env.reset,
    ):
        with pytest.raises(InputError, match="fixed when an environment is made"):
            attempt()
    assert env.get_attr("buffer_size") == [5, 5]


@pytest.mark.filterwarnings("ignore::marc_env.errors.InputWarning")
@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_the_adapter_acts_like_sb3s_own_on_any_vector_environment(mode):
    keywords = {"trace": np.random.default_rng(0).exponential(size=(9, 7)), "max_episode_steps": 3}
    vector = gym.wrappers.vector.TransformReward(gym.make_vec(ID, 2, mode, **keywords), np.negative)
    ours = MarcVecEnv(vector)
    theirs = DummyVecEnv([lambda: gym.make(ID, **keywords)] * 2)
    for env in (ours, theirs):
        env.set_options({"note": 1})
    assert np.array_equal(ours.reset(), theirs.reset())
    assert ours.reset_infos == theirs.reset_infos
    assert ours._options == theirs._options
    assert is_masking_supported(ours)
    assert ours.scenario == theirs.get_attr("scenario")[0]
    for actions in np.random.default_rng(0).integers(9, size=(7, 2)):
        assert np.array_equal(get_action_masks(ours), get_action_masks(theirs))
        (obs, rewards, dones, infos) = ours.step(actions)
        expected = theirs.step(actions)
        assert obs == pytest.approx(expected[0])
        assert -rewards == pytest.approx(expected[1])
        assert np.array_equal(dones, expected[2])
        assert infos[1]["backlog"] == pytest.approx(expected[3][1]["backlog"])


@pytest.mark.parametrize(("mode", "options"), [("sync", {}), ("async", {"context": "fork"})])
def test_the_adapter_gives_the_frames_that_sb3s_own_gives(mode, options):
    ours = MarcVecEnv(gym.make_vec(ID, 2, mode, vector_kwargs=options, render_mode="rgb_array"))
    theirs = DummyVecEnv([lambda: gym.make(ID, render_mode="rgb_array")] * 2)
    ours.seed(0)
    theirs.seed(stream("training", 0))
    frames = []
    for env in (ours, theirs):
        env.reset()
        env.step(np.array([3, 5]))
        frames.append(env.render())
        env.close()
    assert np.array_equal(*frames)
    assert ours.metadata["render_fps"] == theirs.metadata["render_fps"]


def test_an_off_policy_model_is_not_taken_for_a_normalised_one(tmp_path):
    model = DQN("MlpPolicy", gym.make(ID), buffer_size=100, seed=0).learn(8)
    model.save(tmp_path / "model")
    loaded = DQN.load(tmp_path / "model")
    assert evaluate(loaded, Scenario(), 2, 5) == evaluate(model, Scenario(), 2, 5)
