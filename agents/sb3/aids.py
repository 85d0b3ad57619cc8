"""Wrappers that make learning easier. Neither changes which policy is best."""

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
    """A wrapper that can be pickled with its environment, as a checkpoint needs."""

    def __init__(self, venv: VecEnv, observation_space: spaces.Box | None = None) -> None:
        if getattr(unwrap_vec_normalize(venv), "norm_obs", False):
            raise InputError(
                f"{type(self).__name__} needs the environment's own observations: give "
                "VecNormalize norm_obs=False, or wrap it around this"
            )
        super().__init__(venv, observation_space)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"class_attributes": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)


def best_direct_rate(scenario: Scenario, obs: Array) -> Array:
    """What the strongest users could send straight to the base station, for each observation."""
    to_base = usable(scenario, read(scenario, obs[:, : scenario.layout.width]).to_base)
    strongest = np.sort(to_base, axis=1)[:, -scenario.k_base :]
    return capacity(strongest @ np.ones(strongest.shape[1], np.float32))


class ExcessReward(_Aid):
    """Pays what an action delivered beyond the observed slot's best direct rate, less a constant.

    That rate does not depend on any action, and it makes up much of the reward's noise. The
    constant is the running mean of what remains, which keeps the critic's values near 0.
    """

    def __init__(self, venv: VecEnv, rate: float = 0.01) -> None:
        super().__init__(venv)
        self._scenario = venv.get_attr("scenario", 0)[0]
        self._rate = rate
        self._mean = 0.0

    def reset(self) -> Any:
        self._obs: Any = self.venv.reset()
        return self._obs

    def step_wait(self) -> VecEnvStepReturn:
        baseline = best_direct_rate(self._scenario, self._obs)
        self._obs, rewards, dones, infos = self.venv.step_wait()
        excess = rewards - baseline
        shaped = excess - np.float32(self._mean)
        self._mean += self._rate * (float(excess.mean()) - self._mean)
        return self._obs, shaped, dones, infos


def with_clock_space(space: Any) -> spaces.Box:
    """The space of `with_clock`'s observations."""
    return spaces.Box(0.0, HIGH, (space.shape[0] + 1,), np.float32)


class Clock(_Aid):
    """Shows the slots left in the episode, and ends the episode for good when none are.

    Wrap a `MarcVecEnv`, or what `make_vec_env` gives, best with no time limit of its own. The first
    episodes are cut to different lengths, so that every rollout holds all stages of an episode.
    Each episode starts its channel anew. Environments that are `copies` keep the same time.
    Without `stagger` all end together, as a wrapper with a state for them all needs.
    """

    shows_slots_left = True  # how scoring knows it, without importing SB3
    stagger = True

    def __init__(self, venv: VecEnv, horizon: int, stagger: bool = True) -> None:
        super().__init__(venv, with_clock_space(venv.observation_space))
        self.horizon, self.stagger = horizon, stagger

    def reset(self) -> Any:
        copies = self.venv.get_attr("copies", 0)[0] if self.venv.has_attr("copies") else 1
        first_copy = np.arange(self.num_envs) // copies * copies
        self._slot = first_copy * self.horizon // self.num_envs
        if not self.stagger:
            self._slot[:] = 0
        obs: Any = self.venv.reset()
        return with_clock(obs, slots_left(self.horizon, self._slot))

    def step_wait(self) -> VecEnvStepReturn:
        obs: Any
        obs, rewards, cut, infos = self.venv.step_wait()
        self._slot += 1
        left = slots_left(self.horizon, self._slot)
        ended = left == self.horizon - 1
        for index in np.flatnonzero(cut | ended):
            last = infos[index].get("terminal_observation", obs[index])
            infos[index]["terminal_observation"] = with_clock(last[None], left[[index]])[0]
            infos[index]["TimeLimit.truncated"] = not ended[index]
        if (restart := ended & ~cut).any():
            obs = obs.copy()
            obs[restart] = self._restart(restart)
            if (shaping := unwrap_vec_wrapper(self.venv, ExcessReward)) is not None:
                shaping._obs = obs  # its next baseline is that of the new episodes' first slot
        return with_clock(obs, left), rewards, cut | ended, infos

    def _restart(self, which: Array) -> Array:
        """The first observations of new episodes in some of the environments."""
        if isinstance(inner := self.unwrapped, MarcVecEnv):
            return inner.restart(which)[which]
        starts = self.venv.env_method("reset", indices=np.flatnonzero(which).tolist())
        return np.array([obs for obs, _ in starts])
