"""Reward shaping and a time feature, as SB3 wrappers. Neither changes which policy is best."""

import warnings
from typing import Any

import numpy as np
from gymnasium import Wrapper, spaces
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    VecEnv,
    VecEnvWrapper,
    unwrap_vec_normalize,
    unwrap_vec_wrapper,
)
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from agents.base import Array, slots_left, with_clock
from agents.sb3.vec_env import MarcVecEnv
from marc_env import InputError, InputWarning, Scenario
from marc_env.envs.observation import HIGH, read
from marc_env.rules.action_rates import capacity
from marc_env.rules.reception import usable


class _Aid(VecEnvWrapper):
    """The picklable base of `ExcessReward` and `Clock`, which need unnormalised observations."""

    def __init__(self, venv: VecEnv) -> None:
        if not isinstance(venv.observation_space, spaces.Box):
            raise InputError(
                f"{type(self).__name__} needs observations in a Box, not in a "
                f"{type(venv.observation_space).__name__}"
            )
        if getattr(unwrap_vec_normalize(venv), "norm_obs", False):
            raise InputError(
                f"{type(self).__name__} needs the environment's own observations: give "
                "VecNormalize norm_obs=False, or wrap it around this"
            )
        super().__init__(venv)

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
        venv: a `MarcVecEnv`, or what `make_vec_env` gives, with no time limit below `horizon`.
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
        super().__init__(venv)
        self.observation_space = with_clock_space(venv.observation_space)
        self.horizon = horizon
        self.stagger = stagger
        limit = _time_limit(venv)
        if limit < horizon:
            warnings.warn(
                f"the environment ends its episodes after {limit} slots, before Clock's horizon of "
                f"{horizon}: raise max_episode_steps, or lower the horizon",
                InputWarning,
                stacklevel=2,
            )

    def env_is_wrapped(
        self, wrapper_class: type[Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        """Tell whether each environment has a wrapper of this class, but never report a `Monitor`.

        A `Monitor` does not see the episodes end that this class ends, so `evaluate_policy` would
        wait for its records for ever.

        Args:
            wrapper_class: the wrapper's class.
            indices: the environments to report on; by default, all.

        Returns:
            Whether each of those environments has such a wrapper.
        """
        found = self.venv.env_is_wrapped(wrapper_class, indices)
        return [False] * len(found) if wrapper_class is Monitor else found

    @property
    def slots_played(self) -> Array:
        """How many slots of its episode each environment has played, as the time feature shows."""
        return self._slot % self.horizon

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
        next_slot = self._slot + 1
        left = slots_left(self.horizon, next_slot)
        at_horizon = left == self.horizon - 1
        any_at_horizon = at_horizon.any()
        if any_at_horizon and isinstance(inner := self.unwrapped, MarcVecEnv):
            inner.truncate_next_step(at_horizon)
        obs: Any
        obs, rewards, inner_done, infos = self.venv.step_wait()
        self._slot = next_slot
        dones = inner_done | at_horizon
        for index in np.flatnonzero(dones):
            last_obs = infos[index].get("terminal_observation", obs[index])
            infos[index]["terminal_observation"] = with_clock(last_obs[None], left[[index]])[0]
            infos[index]["TimeLimit.truncated"] = not at_horizon[index]
        if any_at_horizon and (running_on := at_horizon & ~inner_done).any():
            obs = self._restart(obs, running_on)
        return with_clock(obs, left), rewards, dones, infos

    def _restart(self, obs: Array, which: Array) -> Array:
        """Reset some environments of SB3's own `VecEnv`, and return `obs` with their new rows."""
        starts = self.venv.env_method("reset", indices=np.flatnonzero(which).tolist())
        obs = obs.copy()
        obs[which] = [first for first, _ in starts]
        shaping = unwrap_vec_wrapper(self.venv, ExcessReward)
        if shaping is not None:
            shaping._obs = obs  # its next direct rate is that of the new episodes' first slot
        return obs


def _time_limit(venv: VecEnv) -> float:
    """Return the slots after which the environments end their episodes, or inf if none is known."""
    for name in ("_max_episode_steps", "max_episode_steps"):  # of TimeLimit, and of the native one
        if venv.has_attr(name):
            return venv.get_attr(name, 0)[0] or np.inf
    return np.inf
