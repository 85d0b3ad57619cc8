"""Wrappers of the kinds that users write, and an agent that any change to its input moves."""

import collections
import functools
import random
import types

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common import monitor

from agents import RecordRegret

SLOTS = 6  # of the time limits here
FORWARD = 3  # the mode in which the relay sends
SPREAD = 10  # of a drawn price, which is far above that of the bits


class Reader:
    """Picks one of the allowed actions by the digits of its observation."""

    def __init__(self, scenario=None):
        pass

    def predict(self, obs, action_masks):
        parts = [obs[key] for key in sorted(obs)] if isinstance(obs, dict) else [obs]
        rows = np.hstack([np.reshape(part, (len(action_masks), -1)) for part in parts])
        numbers = (np.abs(rows.astype(float)).sum(axis=1) * 3 + 0.123).astype(int)
        allowed = [np.flatnonzero(mask) for mask in action_masks]
        return np.array([each[n % len(each)] for each, n in zip(allowed, numbers, strict=True)])


class Charging(gym.Wrapper):
    """Takes `cost` off the reward. `start` is called after each reset."""

    def start(self):
        pass

    def reset(self, **keywords):
        result = self.env.reset(**keywords)
        self.start()
        return result

    def step(self, action):
        obs, reward, terminated, truncated, info = self.env.step(action)
        return obs, reward - self.cost(action, truncated, info), terminated, truncated, info


class Energy(Charging):
    def cost(self, action, truncated, info):
        return 0.4 * len(self.unwrapped.actions[action].users)


class PaysAtTheEnd(Charging):
    def cost(self, action, truncated, info):
        return truncated * (1 + info["backlog"])


class ByDistance(Charging):
    def cost(self, action, truncated, info):
        return 0.01 * self.unwrapped.gains_db[0]


class Discounted(Charging):
    """Its `horizon` is no time limit."""

    def __init__(self, env):
        super().__init__(env)
        self.horizon = 3

    def start(self):
        self.slot = 0

    def cost(self, action, truncated, info):
        self.slot += 1
        return self.slot / self.horizon


class Monitor(gym.RewardWrapper):
    def reward(self, reward):
        return reward - 1


class TimeLimit(gym.RewardWrapper):
    def reward(self, reward):
        return 2 * reward + 0.25


class NormalizeReward(gym.RewardWrapper):
    def reward(self, reward):
        return reward / 3 - 0.5


class ChargingMonitor(monitor.Monitor):
    def step(self, action):
        obs, reward, *rest = super().step(action)
        return obs, reward - 0.75, *rest


class AsDict(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        level = gym.spaces.Discrete(2)
        self.observation_space = gym.spaces.Dict(all=env.observation_space, level=level)

    def observation(self, obs):
        return {"all": obs, "level": int(obs.sum() > 9)}


class Battery(gym.Wrapper):
    """The relay may send only on a full battery, which takes two slots to charge."""

    def reset(self, **keywords):
        self.charge = 0
        return self.env.reset(**keywords)

    def step(self, action):
        sends = self.unwrapped.actions[action].mode == FORWARD
        self.charge = 0 if sends else self.charge + 1
        return self.env.step(action)

    def action_masks(self):
        may_send = (self.unwrapped.actions.modes != FORWARD) | (self.charge >= 2)
        return self.env.get_wrapper_attr("action_masks")() & may_send


class PaysItsRegret(Charging):
    def __init__(self, env):
        super().__init__(RecordRegret(env))

    def cost(self, action, truncated, info):
        return info.get("regret", 0.0)


def without_the_first_action(env):
    return env.unwrapped.action_masks() & (np.arange(env.action_space.n) > 0)


class OwnLimit(gym.Wrapper):
    def reset(self, **keywords):
        self.left = SLOTS
        return self.env.reset(**keywords)

    def step(self, action):
        obs, reward, terminated, truncated, info = self.env.step(action)
        self.left -= 1
        return obs, reward, terminated, truncated or self.left == 0, info


class Curriculum(Charging):
    episodes = 0

    def start(self):
        self.episodes += 1

    def cost(self, action, truncated, info):
        return float(self.episodes > 3)


class NeverReset(Charging):
    debt = 0.0

    def cost(self, action, truncated, info):
        self.debt = 0.9 * self.debt + info["stored"] + 0.1
        return self.debt


class Lagrangian(Charging):
    """After each episode, moves a price on forwarded bits toward a limit on their mean."""

    def __init__(self, env, limit=0.05):
        super().__init__(env)
        self.limit = limit
        self.dual = {"price": 0.0, "forwarded": []}

    def cost(self, action, truncated, info):
        price, forwarded = self.dual["price"], self.dual["forwarded"]
        forwarded.append(info["forwarded"])
        if truncated:
            new_price = max(0.0, price + 0.5 * (np.mean(forwarded) - self.limit))
            self.dual = {"price": new_price, "forwarded": []}
        return price * info["forwarded"]


class LateInACounter(Charging):
    """Charges only after so many steps."""

    def __init__(self, env, steps=4 * SLOTS, fee=1.0):
        super().__init__(env)
        self.steps, self.fee = steps, fee
        self.counts = collections.Counter()

    def cost(self, action, truncated, info):
        self.counts["steps"] += 1
        return (self.counts["steps"] > self.steps) * (self.fee + 0.1 * info["backlog"])


class OnGoodPlay(Charging):
    """Charges once the last three episodes have delivered more than so many bits on average."""

    def __init__(self, env, bits=1, fee=1.0):
        super().__init__(env)
        self.bits, self.fee = bits, fee
        self.returns = []

    def start(self):
        self.is_good = len(self.returns) >= 3 and np.mean(self.returns[-3:]) > self.bits
        self.returns.append(0.0)

    def cost(self, action, truncated, info):
        self.returns[-1] += info["direct"] + info["forwarded"]
        return self.is_good * (self.fee + 0.1 * info["backlog"])


class BlursLate(gym.ObservationWrapper):
    """Changes the observations only in later episodes, and counts deep inside an object."""

    def __init__(self, env):
        super().__init__(env)
        self.log = types.SimpleNamespace(recent={"seen": collections.deque(maxlen=5 * SLOTS)})

    def observation(self, obs):
        seen = self.log.recent["seen"]
        seen.append(None)
        return obs + (len(seen) == seen.maxlen) * np.float32(0.37)


class BarsAfterGoodPlay(gym.Wrapper):
    """Bars the first action once bits have been delivered in ten slots, kept in a set."""

    def __init__(self, env):
        super().__init__(env)
        self.slots = (set(), [0])

    def step(self, action):
        *result, info = self.env.step(action)
        good, count = self.slots
        count[0] += 1
        if info["direct"] + info["forwarded"] > 0:
            good.add(count[0])
        return *result, info

    def action_masks(self):
        masks = self.env.get_wrapper_attr("action_masks")().copy()
        masks[0] &= len(self.slots[0]) < 10
        return masks


def closed_over(env):
    rng = np.random.default_rng(5)
    return wrappers.TransformReward(env, lambda reward: reward - rng.random())


class SharedMeter(Charging):
    """All its instances write to one meter, as they would to a module's variable."""

    meter = {}  # noqa: RUF012

    def start(self):
        self.meter[type(self)] = 0.0

    def cost(self, action, truncated, info):
        self.meter[type(self)] += 0.1
        return self.meter[type(self)]


class DrawnPrice(Charging):
    """Draws a price for each episode from the environment's generator."""

    def draw(self):
        return self.np_random.random()

    def start(self):
        self.price = SPREAD * self.draw()

    def cost(self, action, truncated, info):
        return self.price


class OwnGenerator(DrawnPrice):
    def __init__(self, env, make=np.random.default_rng):
        super().__init__(env)
        self.rng = make(7)

    def draw(self):
        return self.rng.random()


class NumpysGlobal(DrawnPrice):
    def draw(self):
        return np.random.random()


class PythonsGlobal(DrawnPrice):
    def draw(self):
        return random.random()


class Twice(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


class OtherAction(gym.ActionWrapper):
    def action(self, action):
        return (action + 1) % self.action_space.n


class VectorBattery(gym.vector.VectorWrapper):
    def reset(self, **keywords):
        self.charge = np.zeros(self.num_envs)
        return self.env.reset(**keywords)

    def step(self, actions):
        sends = self.unwrapped.actions.modes[actions] == FORWARD
        self.charge = np.where(sends, 0, self.charge + 1)
        return self.env.step(actions)

    def action_masks(self):
        may_send = (self.unwrapped.actions.modes != FORWARD) | (self.charge[:, None] >= 2)
        return self.unwrapped.action_masks() & may_send


class VectorByDistance(gym.vector.VectorRewardWrapper):
    def rewards(self, rewards):
        return rewards - 0.01 * np.asarray(self.unwrapped.gains_db)[..., 0]


class VectorNeverReset(gym.vector.VectorRewardWrapper):
    earned = 0.0

    def rewards(self, rewards):
        self.earned = self.earned + rewards + 0.1
        return self.earned


class VectorLate(gym.vector.VectorRewardWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.history = {"rewards": []}

    def rewards(self, rewards):
        self.history["rewards"].append(rewards)
        return rewards - (len(self.history["rewards"]) > SLOTS + 2)


class VectorOwnLimit(gym.vector.VectorWrapper):
    def reset(self, **keywords):
        self.left = SLOTS
        return self.env.reset(**keywords)

    def step(self, actions):
        obs, rewards, terminated, truncated, info = self.env.step(actions)
        self.left -= 1
        return obs, rewards, terminated, truncated | (self.left == 0), info


class VectorPaysAtTheEnd(gym.vector.VectorWrapper):
    def step(self, actions):
        obs, rewards, terminated, truncated, info = self.env.step(actions)
        return obs, rewards - truncated, terminated, truncated, info


class VectorOwnGenerator(gym.vector.VectorRewardWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.rng = np.random.default_rng(7)

    def reset(self, **keywords):
        self.prices = SPREAD * self.rng.random(self.num_envs)
        return self.env.reset(**keywords)

    def rewards(self, rewards):
        return rewards - self.prices


def _by_name(*factories):
    return {factory.__name__: factory for factory in factories}


# A score under these equals the loop's.
EXACT = {
    **_by_name(Energy, PaysAtTheEnd, ByDistance, Discounted, AsDict, Battery, OwnLimit),
    **_by_name(Monitor, TimeLimit, NormalizeReward, ChargingMonitor),
    **_by_name(Curriculum, NeverReset, closed_over, SharedMeter),
    **_by_name(Lagrangian, LateInACounter, OnGoodPlay, BlursLate, BarsAfterGoodPlay),
    "ActionMasker": lambda env: ActionMasker(env, without_the_first_action),
    "sb3.Monitor": monitor.Monitor,
    "gym.TimeLimit": lambda env: wrappers.TimeLimit(env, SLOTS),
    "gym.ClipReward": lambda env: wrappers.ClipReward(env, -50, 0.5),
    "gym.NormalizeReward": wrappers.NormalizeReward,
    "gym.NormalizeObservation": wrappers.NormalizeObservation,
    "gym.FrameStackObservation": lambda env: wrappers.FrameStackObservation(env, 2),
    "gym.DelayObservation": lambda env: wrappers.DelayObservation(env, 1),
    "gym.FlattenObservation": wrappers.FlattenObservation,
    "gym.RecordEpisodeStatistics": lambda env: wrappers.RecordEpisodeStatistics(env, stats_key="e"),
}
# These draw from generators that all the episodes share, or that a score seeds.
DRAWING = {
    **_by_name(DrawnPrice, OwnGenerator, NumpysGlobal, PythonsGlobal),
    "OwnRandomState": functools.partial(OwnGenerator, make=np.random.RandomState),
    "OwnRandom": functools.partial(OwnGenerator, make=random.Random),
}
# The environment has played a slot before a wrapper steps, so these cannot be reproduced.
REFUSED = _by_name(Twice, OtherAction)
VECTOR_EXACT = {
    **_by_name(VectorBattery, VectorByDistance, VectorNeverReset, VectorLate),
    **_by_name(VectorOwnLimit, VectorPaysAtTheEnd),
    "vector.ClipReward": lambda env: wrappers.vector.ClipReward(env, -50, 0.5),
    "vector.NormalizeReward": wrappers.vector.NormalizeReward,
    "vector.NormalizeObservation": wrappers.vector.NormalizeObservation,
}
VECTOR_DRAWING = _by_name(VectorOwnGenerator)
ALL = EXACT | DRAWING | REFUSED | VECTOR_EXACT | VECTOR_DRAWING
TIME_LIMITS = {"gym.TimeLimit", "OwnLimit", "VectorOwnLimit"}


def stacked(names, env):
    """Return `env` in the wrappers of these names, the first innermost."""
    for name in names:
        env = ALL[name](env)
    return env
