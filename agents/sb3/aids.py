"""Reward shaping and a time feature, as SB3 wrappers. Neither changes which policy is best."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import (
    VecEnv,
    VecEnvWrapper,
    unwrap_vec_normalize,
    unwrap_vec_wrapper,
)
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from agents.base import Array, slots_left, with_clock
from agents.sb3.vec_env import MarcVecEnv
from marc_env import InputError, Scenario
from marc_env.envs.observation import HIGH, read
from marc_env.rules.action_rates import capacity
from marc_env.rules.reception import usable


class _Aid(VecEnvWrapper):
    """The base of `ExcessReward` and `Clock`: it refuses normalised observations, and pickles."""

    def __init__(self, venv: VecEnv, observation_space: spaces.Box | None = None) -> None:
        if getattr(unwrap_vec_normalize(venv), "norm_obs", False):
            raise InputError(
                f"{type(self).__name__} needs the environment's own observations: give "
                "VecNormalize norm_obs=False, or wrap it around this"
            )
        super().__init__(venv, observation_space)

    def __getstate__(self) -> dict[str, Any]:
        """Return the state without SB3's `class_attributes`, so that a checkpoint can pickle it."""
        return self.__dict__ | {"class_attributes": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)


def best_direct_rate(scenario: Scenario, obs: Array) -> Array:
    """Return the sum rate of the strongest users straight to the base station, (batch,)."""
    to_base = usable(scenario, read(scenario, obs[:, : scenario.layout.width]).to_base)
    strongest = np.sort(to_base, axis=1)[:, -scenario.k_base :]
    return capacity(strongest @ np.ones(strongest.shape[1], np.float32))


class ExcessReward(_Aid):
    """Reward shaping: subtracts the observed slot's best direct rate, and a running mean.

    That rate does not depend on any action, and it makes up much of the reward's noise. The
    running mean is that of what remains, and subtracting it keeps the critic's values near 0.

    Args:
        venv: a vector environment of marc-env, with observations that are not normalised.
        rate: the step size of the running mean. At 0, no mean is subtracted.
    """

    def __init__(self, venv: VecEnv, rate: float = 0.01) -> None:
        super().__init__(venv)
        self._scenario = venv.get_attr("scenario", 0)[0]
        self._rate = rate
        self._mean = 0.0

    def reset(self) -> Any:
        """Reset the environments, and remember their observations for the next reward.

        Returns:
            The first observations.
        """
        self._obs: Any = self.venv.reset()
        return self._obs

    def step_wait(self) -> VecEnvStepReturn:
        """Finish a step, and shape its rewards.

        Returns:
            The observations, shaped rewards, ends of episodes and infos.
        """
        direct_rate = best_direct_rate(self._scenario, self._obs)
        self._obs, rewards, dones, infos = self.venv.step_wait()
        excess = rewards - direct_rate
        shaped = excess - np.float32(self._mean)
        self._mean += self._rate * (float(excess.mean()) - self._mean)
        return self._obs, shaped, dones, infos


def with_clock_space(space: Any) -> spaces.Box:
    """Return the observation space with one more entry, for the time feature."""
    return spaces.Box(0.0, HIGH, (space.shape[0] + 1,), np.float32)


class Clock(_Aid):
    """A time feature: appends log2(1 + slots left), and terminates the episode at the horizon.

    Each episode starts its channel anew. Environments that share common random numbers (`copies`)
    keep the same time.

    Args:
        venv: a `MarcVecEnv`, or what `make_vec_env` gives, best with no time limit of its own.
        horizon: the length of an episode, in slots.
        stagger: cut the first episodes to different lengths, so that every rollout holds all stages
            of an episode. Otherwise all end together, as a wrapper with one state for them needs.

    Examples:
        >>> import marc_env
        >>> from agents import Clock, MarcVecEnv
        >>> env = Clock(MarcVecEnv(marc_env.MarcVectorEnv(2)), horizon=4)
        >>> slots_left = 2 ** env.reset()[:, -1] - 1
        >>> slots_left.round().tolist()
        [3.0, 1.0]
    """

    shows_slots_left = True  # how scoring knows it, without importing SB3
    stagger = True

    def __init__(self, venv: VecEnv, horizon: int, stagger: bool = True) -> None:
        super().__init__(venv, with_clock_space(venv.observation_space))
        self.horizon = horizon
        self.stagger = stagger

    def reset(self) -> Any:
        """Reset the environments, and set each one's slot in its first episode.

        Returns:
            The first observations, with the time feature.
        """
        copies = self.venv.get_attr("copies", 0)[0] if self.venv.has_attr("copies") else 1
        first_copy = np.arange(self.num_envs) // copies * copies
        self._slot = first_copy * self.horizon // self.num_envs
        if not self.stagger:
            self._slot[:] = 0
        obs: Any = self.venv.reset()
        return with_clock(obs, slots_left(self.horizon, self._slot))

    def step_wait(self) -> VecEnvStepReturn:
        """Finish a step, and restart the episodes that have reached the horizon.

        Returns:
            The observations with the time feature, the rewards, ends of episodes and infos.
        """
        obs: Any
        obs, rewards, inner_done, infos = self.venv.step_wait()
        self._slot += 1
        left = slots_left(self.horizon, self._slot)
        at_horizon = left == self.horizon - 1
        for index in np.flatnonzero(inner_done | at_horizon):
            last_obs = infos[index].get("terminal_observation", obs[index])
            infos[index]["terminal_observation"] = with_clock(last_obs[None], left[[index]])[0]
            infos[index]["TimeLimit.truncated"] = not at_horizon[index]
        restart = at_horizon & ~inner_done
        if restart.any():
            obs = obs.copy()
            obs[restart] = self._restart(restart)
            shaping = unwrap_vec_wrapper(self.venv, ExcessReward)
            if shaping is not None:
                shaping._obs = obs  # its next direct rate is that of the new episodes' first slot
        return with_clock(obs, left), rewards, inner_done | at_horizon, infos

    def _restart(self, which: Array) -> Array:
        """Start new episodes where the mask `which` is true, and return their observations."""
        inner = self.unwrapped
        if isinstance(inner, MarcVecEnv):
            return inner.restart(which)[which]
        starts = self.venv.env_method("reset", indices=np.flatnonzero(which).tolist())
        return np.array([obs for obs, _ in starts])
