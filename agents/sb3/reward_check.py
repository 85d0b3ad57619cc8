"""Whether a model is paid the bits that it delivers, as the scorers' networks assume.

They work that reward out from the rules of a slot. Paid anything else, they go on maximising
throughput, and their learning curves need not show it.
"""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from agents.base import Array
from agents.sb3.aids import Clock, ExcessReward, best_direct_rate
from agents.sb3.vec_env import MarcVecEnv
from agents.scoring.model_checks import layers
from marc_env import InputWarning, Scenario
from marc_env.envs.observation import read
from marc_env.rules.action_outcomes import batch_limit, outcomes

# These shift or scale the reward by running statistics, which leaves the best policy as it is.
_RESCALING = (ExcessReward, VecNormalize, gym.wrappers.vector.NormalizeReward)
_HARMLESS = (*_RESCALING, gym.wrappers.NormalizeReward, Clock, MarcVecEnv, Monitor, VecMonitor)
_REWARD_WRAPPERS = (gym.RewardWrapper, gym.vector.VectorRewardWrapper)
_FEWEST_ENVS = 8  # a fit of two numbers to fewer rewards would explain almost any
_TOLERANCE = 1e-3  # of a typical reward; float32 observations give the rates to about 1e-6


def check_reward(model: Any) -> None:
    """Warn if the rollout that a model has just collected was paid something else.

    The model keeps the warning, also when it is saved, and scoring repeats it.
    """
    buffer = model.rollout_buffer
    fresh = buffer.full and buffer.observations.ndim == 3  # an update flattens them
    if not fresh or model.env is None or not model.env.has_attr("scenario"):
        return
    scenario = model.env.get_attr("scenario", 0)[0]
    if _can_compare(model, scenario):
        if _paid_for_throughput(model, scenario):
            return
        finding = "its rewards in training were not the bits that its actions delivered"
    elif suspect := _suspect(model):
        finding = f"it trained under {suspect}, which may change the reward"
    else:
        return
    model.marc_reward_warning = (
        f"{type(model.policy).__name__} is built to maximise throughput whatever it is paid, but "
        f"{finding}. For a reward of your own, use a plain learner, such as PPO('MlpPolicy', env)"
    )
    warnings.warn(model.marc_reward_warning, InputWarning, stacklevel=2)


def _rescaled(model: Any) -> bool:
    return any(isinstance(layer, _RESCALING) for layer in layers(model))


def _can_compare(model: Any, scenario: Scenario) -> bool:
    """Whether the observations tell what each action delivered, and the rewards' scale is known."""
    exact = not scenario.noisy and (scenario.channel is None or scenario.independent)
    own_scales = _wrapped(model, gym.wrappers.NormalizeReward)  # one for each environment
    rescaling = [layer for layer in layers(model) if isinstance(layer, _RESCALING)]
    # `ExcessReward` around a normaliser mixes two scales, and hides which rewards were clipped.
    hidden = any(not isinstance(layer, ExcessReward) for layer in rescaling[1:])
    too_few = bool(rescaling) and model.n_envs < _FEWEST_ENVS
    return exact and not (own_scales or hidden or too_few)


def _paid_for_throughput(model: Any, scenario: Scenario) -> bool:
    """Whether the rewards are the delivered bits, but for a scale, a shift and `ExcessReward`."""
    buffer = model.rollout_buffer
    obs = buffer.observations[:-1, :, : scenario.layout.width].reshape(-1, scenario.layout.width)
    rewards, actions = buffer.rewards[:-1].ravel(), buffer.actions[:-1].ravel().astype(int)
    # SB3 adds a value to an episode's last reward, and does not record whether the rollout's last
    # step was one.
    usable = buffer.episode_starts[1:].ravel() == 0
    if not usable.any():
        return True
    expected = _delivered(scenario, obs, actions)
    for layer in layers(model):
        if isinstance(layer, ExcessReward):
            expected -= best_direct_rate(scenario, obs)
        elif isinstance(layer, VecNormalize) and layer.norm_reward:
            usable &= np.abs(rewards) < layer.clip_reward
    rows = np.column_stack([rewards, expected]).astype(np.float64)
    # Running statistics change from step to step, so each step then gets a fit of its own.
    fits = buffer.buffer_size - 1 if _rescaled(model) else 1
    parts = zip(np.split(rows, fits), np.split(usable, fits), strict=True)
    return all(_explained(part[kept]) for part, kept in parts if kept.any())


def _delivered(scenario: Scenario, obs: Array, actions: Array) -> Array:
    bits, size = [], batch_limit(scenario)
    for start in range(0, len(obs), size):
        table = outcomes(scenario, read(scenario, obs[start : start + size])).delivered
        bits.append(table[actions[start : start + size], np.arange(table.shape[1])])
    return np.concatenate(bits)


def _explained(rows: Array) -> bool:
    """Whether the first column is a constant plus a multiple, at least 0, of the second."""
    rewards, expected = (rows - rows.mean(axis=0)).T
    scale = max(rewards @ expected, 0.0) / (expected @ expected or 1.0)
    residual = np.linalg.norm(rewards - scale * expected)
    rounding = 1e-5  # what is left where `ExcessReward` takes the whole reward off
    allowed = _TOLERANCE * np.linalg.norm(rows[:, 0]) + rounding * np.sqrt(len(rows))
    return bool(residual <= allowed)


def _suspect(model: Any) -> str | None:
    """The name of a wrapper that could change the reward."""
    for layer in layers(model):
        if isinstance(layer, _HARMLESS):
            continue
        steps = [getattr(type(layer), name, None) for name in ("step", "step_wait")]
        packages = {step.__module__.partition(".")[0] for step in steps if step}
        users_own = packages - {"gymnasium", "stable_baselines3", "marc_env"}
        if users_own or isinstance(layer, _REWARD_WRAPPERS):
            return type(layer).__name__
    return "a RewardWrapper" if _wrapped(model, gym.RewardWrapper) else None


def _wrapped(model: Any, kind: type) -> bool:
    """This also sees into environments that run in other processes."""
    here = any(isinstance(layer, kind) for layer in layers(model))
    return here or model.env.env_is_wrapped(kind, 0)[0]
