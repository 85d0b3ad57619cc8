"""The plain Gymnasium loop, written out once. A score must give what this gives.

One real environment, in the user's wrappers, plays the episodes one after another. It shares
nothing with `agents.scoring` but the channels. It departs from the literal loop in two ways, as a
score does: NormalizeReward is skipped, and each episode starts from the statistics that
NormalizeObservation had before the first.
"""

import contextlib
import copy
from typing import NamedTuple
from unittest import mock

import gymnasium as gym
import numpy as np

from agents import Protocol
from marc_env.envs.feed import Feed
from marc_env.rules import user_shares

_NORMALISING_REWARDS = (gym.wrappers.NormalizeReward, gym.wrappers.vector.NormalizeReward)


class Played(NamedTuple):
    """Each episode's reward and delivered bits, per slot."""

    rewards: list[float]
    throughputs: list[float]


def scored_channels(cell, episodes, slots, validation=False):
    """Return the first block of a score's channels and arrivals. It must outlast an episode."""
    setting = Protocol(episodes, slots).setting(cell)
    channels = (setting.for_validation() if validation else setting).feed()
    assert channels.slots > slots
    return channels


def single_env(cell, limit):
    """Return the environment that a user makes, with a time limit."""
    per_user = user_shares.are_known(cell)
    keywords = {"max_episode_steps": limit, "disable_env_checker": True}
    return gym.make("marc/Paper-v0", scenario=cell, per_user=per_user, **keywords)


def vector_env(cell, limit, size):
    """Return the vector environment that a user makes, with a time limit."""
    per_user = user_shares.are_known(cell)
    keywords = {"max_episode_steps": limit, "per_user": per_user}
    return gym.make_vec("marc/Paper-v0", size, scenario=cell, **keywords)


def loop(agent, env, channels):
    """Play all the episodes of `channels` in one wrapped environment, single or vector."""
    _skip_reward_normalisation(env)
    statistics = [(layer, layer.obs_rms) for layer in _layers(env) if "obs_rms" in vars(layer)]
    episodes = channels.snr.shape[1]
    size = env.num_envs if isinstance(env, gym.vector.VectorEnv) else 1
    play = _vector_episodes if isinstance(env, gym.vector.VectorEnv) else _single_episode
    rewards, throughputs = [], []
    for first in range(0, episodes, size):
        for layer, before in statistics:
            layer.obs_rms = copy.deepcopy(before)
        numbers = np.arange(first, first + size) % episodes  # the last batch is filled up
        options = None if channels.gains_db is None else {"gains_db": channels.gains_db[numbers]}
        with _replaying(channels, numbers):
            obs, _ = env.reset(seed=0 if first == 0 else None, options=options)
        reward, bits = play(agent, env, obs)
        rewards += np.ravel(reward).tolist()
        throughputs += np.ravel(bits).tolist()
    return Played(rewards[:episodes], throughputs[:episodes])


def _single_episode(agent, env, obs):
    rewards, bits = [], []
    has_ended = False
    while not has_ended:
        masks = env.get_wrapper_attr("action_masks")()
        action = agent.predict(_as_batch(obs), action_masks=np.array([masks]))[0]
        obs, reward, terminated, truncated, info = env.step(action)
        rewards.append(reward)
        bits.append(info["direct"] + info["forwarded"])
        has_ended = terminated or truncated
    return np.mean(rewards), np.mean(bits)


def _vector_episodes(agent, env, obs):
    masking = next(layer for layer in _layers(env) if hasattr(layer, "action_masks"))
    rewards, bits = [], []
    have_ended = False
    while not have_ended:
        actions = agent.predict(obs, action_masks=masking.action_masks())
        obs, reward, terminated, truncated, info = env.step(actions)
        rewards.append(reward)
        bits.append(info["direct"] + info["forwarded"])
        have_ended = (terminated | truncated).all()
    return np.mean(rewards, axis=0), np.mean(bits, axis=0)


def _as_batch(obs):
    if isinstance(obs, dict):
        return {key: _as_batch(value) for key, value in obs.items()}
    return np.array([obs])


def _layers(env):
    layers = [env]
    while layers[-1] is not env.unwrapped:
        layers.append(layers[-1].env)
    return layers


def _skip_reward_normalisation(env):
    for layer in _layers(env):
        if type(layer) in _NORMALISING_REWARDS:
            layer.step = lambda action, inner=layer.env: inner.step(action)


@contextlib.contextmanager
def _replaying(channels, numbers):
    """Make an environment that is reset now draw these episodes' channels and arrivals."""

    def block(recorded, feed):
        return recorded[np.arange(feed.slots) % len(recorded)].take(numbers, axis=1)

    def draw(feed, cohort, slots):
        return block(channels.snr, feed), block(channels.seen, feed)

    def draw_arrivals(feed):
        return block(channels.arrivals, feed)

    with mock.patch.multiple(Feed, _draw=draw, _draw_arrivals=draw_arrivals):
        yield
