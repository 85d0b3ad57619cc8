"""A check that a model's reward is the scenario's, as the model-informed policies assume.

Those policies compute the reward from the transition model. Given any other reward, they go on
maximising the scenario's, and their learning curves need not show it.
"""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from agents.base import Array
from agents.sb3.vec_env import MarcVecEnv
from agents.sb3.vec_wrappers import Clock, ExcessReward, best_direct_rate
from agents.scoring.rollout.model_checks import layers
from marc_env import InputWarning, Scenario
from marc_env.envs.observation import read
from marc_env.rules.action_outcomes import action_rewards, batch_limit, outcomes

# These shift or scale the reward by running statistics, which leaves the best policy as it is.
_RESCALING = (ExcessReward, VecNormalize, gym.wrappers.vector.NormalizeReward)
_HARMLESS = (*_RESCALING, gym.wrappers.NormalizeReward, Clock, MarcVecEnv, Monitor, VecMonitor)
_REWARD_WRAPPERS = (gym.RewardWrapper, gym.vector.VectorRewardWrapper)
_FEWEST_ENVS = 8  # a fit of two numbers to fewer rewards would explain almost any
_TOLERANCE = 1e-3  # of a typical reward; float32 observations give the rates to about 1e-6


def check_reward(model: Any) -> None:
    """Warn if the rewards in the model's latest rollout differ from the scenario's reward.

    The model keeps the warning, also when it is saved, and scoring repeats it.
    """
    buffer = model.rollout_buffer
    fresh = buffer.full and buffer.observations.ndim == 3  # an update flattens them
    if not fresh or model.env is None or not model.env.has_attr("scenario"):
        return
    scenario = model.env.get_attr("scenario", 0)[0]
    if _can_compare(model, scenario):
        if _rewards_match(model, scenario):
            return
        finding = "its rewards in training were not the bits that its actions delivered"
        if scenario.objective.priced:
            finding += ", less those prices"
    elif suspect := _suspect_wrapper(model):
        finding = f"it trained under {suspect}, which may change the reward"
    else:
        return
    aim = "throughput less the scenario's prices" if scenario.objective.priced else "throughput"
    model.marc_reward_warning = (
        f"{type(model.policy).__name__} is built to maximise {aim} under any reward, but "
        f"{finding}. For a reward of your own, use a plain learner, such as PPO('MlpPolicy', env)"
    )
    warnings.warn(model.marc_reward_warning, InputWarning, stacklevel=2)


def _rescaled(model: Any) -> bool:
    """Return whether a wrapper shifts or scales the model's rewards by running statistics."""
    return any(isinstance(layer, _RESCALING) for layer in layers(model))


def _can_compare(model: Any, scenario: Scenario) -> bool:
    """Return whether the rollout's rewards can be compared with the scenario's.

    The observations must tell what each action delivered, and the rewards' scale must be known.
    """
    delivery_is_known = not scenario.noisy and (scenario.channel is None or scenario.independent)
    separate_scales = _has_wrapper(model, gym.wrappers.NormalizeReward)  # one for each environment
    rescaling = [layer for layer in layers(model) if isinstance(layer, _RESCALING)]
    # `ExcessReward` around a normaliser mixes two scales, and hides which rewards were clipped.
    mixed_scales = any(not isinstance(layer, ExcessReward) for layer in rescaling[1:])
    too_few = bool(rescaling) and model.n_envs < _FEWEST_ENVS
    return delivery_is_known and not (separate_scales or mixed_scales or too_few)


def _rewards_match(model: Any, scenario: Scenario) -> bool:
    """Return whether the rollout's rewards are the scenario's, up to scale and shaping."""
    buffer = model.rollout_buffer
    obs = buffer.observations[:-1, :, : scenario.layout.width].reshape(-1, scenario.layout.width)
    rewards = buffer.rewards[:-1].ravel()
    actions = buffer.actions[:-1].ravel().astype(int)
    # SB3 adds a value to an episode's last reward, and does not record whether the rollout's last
    # step was one.
    usable = buffer.episode_starts[1:].ravel() == 0
    if not usable.any():
        return True
    expected = _expected_rewards(scenario, obs, actions)
    for layer in layers(model):
        if isinstance(layer, ExcessReward):
            expected -= best_direct_rate(scenario, obs)
        elif isinstance(layer, VecNormalize) and layer.norm_reward:
            usable &= np.abs(rewards) < layer.clip_reward
    rows = np.column_stack([rewards, expected]).astype(np.float64)
    # Running statistics change from step to step, so each step then gets a fit of its own.
    fits = buffer.buffer_size - 1 if _rescaled(model) else 1
    parts = zip(np.split(rows, fits), np.split(usable, fits), strict=True)
    return all(_is_affine(part[kept]) for part, kept in parts if kept.any())


def _expected_rewards(scenario: Scenario, obs: Array, actions: Array) -> Array:
    """Return each action's reward in its observed slot, by the transition model."""
    taken = []
    size = batch_limit(scenario)
    for start in range(0, len(obs), size):
        seen = read(scenario, obs[start : start + size])
        rewards = action_rewards(scenario, seen, outcomes(scenario, seen))
        taken.append(rewards[actions[start : start + size], np.arange(rewards.shape[1])])
    return np.concatenate(taken)


def _is_affine(rows: Array) -> bool:
    """Return whether rewards are a constant plus a multiple, at least 0, of the expected ones.

    `rows` has a row (reward, expected reward) for each step.
    """
    rewards, expected = (rows - rows.mean(axis=0)).T
    scale = max(rewards @ expected, 0.0) / (expected @ expected or 1.0)
    residual = np.linalg.norm(rewards - scale * expected)
    rounding = 1e-5  # what is left where `ExcessReward` takes the whole reward off
    allowed = _TOLERANCE * np.linalg.norm(rows[:, 0]) + rounding * np.sqrt(len(rows))
    return bool(residual <= allowed)


def _suspect_wrapper(model: Any) -> str | None:
    """Return the name of a wrapper of the model's environment that may change the reward."""
    for layer in layers(model):
        if isinstance(layer, _HARMLESS):
            continue
        steps = [getattr(type(layer), name, None) for name in ("step", "step_wait")]
        packages = {step.__module__.partition(".")[0] for step in steps if step}
        users_own = packages - {"gymnasium", "stable_baselines3", "marc_env"}
        if users_own or isinstance(layer, _REWARD_WRAPPERS):
            return type(layer).__name__
    return "a RewardWrapper" if _has_wrapper(model, gym.RewardWrapper) else None


def _has_wrapper(model: Any, wrapper_class: type) -> bool:
    """Return whether the model's environment has a wrapper of this class, in any process."""
    in_this_process = any(isinstance(layer, wrapper_class) for layer in layers(model))
    return in_this_process or model.env.env_is_wrapped(wrapper_class, 0)[0]
