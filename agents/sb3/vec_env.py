"""A Gymnasium vector environment as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from agents.base import Array
from agents.scoring.wrappers.stack import masking_layer
from agents.support.seeds import stream
from marc_env import InputError, MarcVectorEnv, Scenario


class MarcVecEnv(VecEnv):
    """Wraps what `gym.make_vec` gives: the native vector environment, or any other, wrapped or not.

    A seed picks a training stream that no other seed and no evaluation shares.

    Args:
        env: the vector environment.
        full_infos: copy `backlog`, `mode` and the rest into each environment's info. That costs
            several times the step itself; `last_info` always has them as arrays.
    """

    def __init__(self, env: gym.vector.VectorEnv, full_infos: bool = True) -> None:
        if not isinstance(env, gym.vector.VectorEnv):
            raise InputError(f"MarcVecEnv wraps what gym.make_vec gives, not {env!r}")
        if env.metadata.get("autoreset_mode") is gym.vector.AutoresetMode.SAME_STEP:
            raise InputError("MarcVecEnv resets episodes itself: leave autoreset_mode at NEXT_STEP")
        self.env: Any = env
        self.full_infos = full_infos
        self.last_info: dict[str, Array] = {}
        self.num_envs = env.num_envs
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)
        if "render_fps" in env.metadata:  # VecVideoRecorder takes its speed from here
            self.metadata["render_fps"] = env.metadata["render_fps"]

    @property
    def scenario(self) -> Scenario:
        """What the environments play."""
        return self.get_attr("scenario", 0)[0]

    @scenario.setter
    def scenario(self, value: Scenario) -> None:
        self.set_attr("scenario", value)  # which they refuse

    @property
    def _native(self) -> bool:
        return isinstance(self.env.unwrapped, MarcVectorEnv)

    def reset(self) -> Array:
        seed, options = self._seeds[0], self._options[0] or None
        self._reset_seeds()
        self._reset_options()
        return self._reset(seed=None if seed is None else stream("training", seed), options=options)

    def restart(self, which: NDArray[np.bool_]) -> Array:
        """Start new episodes in some environments, and return all observations."""
        if self._native:
            return _through_wrappers(self.env, self.env.unwrapped.restart(which))
        return self._reset(options={"reset_mask": which})

    def _reset(self, **keywords: Any) -> Array:
        obs, info = self.env.reset(**keywords)
        self.reset_infos = _each(info, self.num_envs)
        return obs

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        obs, rewards, terminated, truncated, self.last_info = self.env.step(self._actions)
        infos = _each(self.last_info if self.full_infos else {}, self.num_envs)
        dones = terminated | truncated
        if dones.any():
            for index in np.flatnonzero(dones):
                infos[index]["terminal_observation"] = obs[index].copy()
                infos[index]["TimeLimit.truncated"] = not terminated[index]
            obs = self._reset() if dones.all() else self.restart(dones)
        return obs, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        inner = self.env.unwrapped
        if attr_name == "action_masks" and (layer := masking_layer(self.env)) is not None:
            return [layer.action_masks for _ in self._get_indices(indices)]
        if self._native and attr_name == "gains_db" and inner.scenario.placements is not None:
            return self._pick([tuple(row) for row in inner.gains_db.tolist()], indices)
        if self._native:
            return [getattr(inner, attr_name) for _ in self._get_indices(indices)]
        return self._pick(inner.get_attr(attr_name), indices)

    def has_attr(self, attr_name: str) -> bool:
        """Unlike SB3's own, this does not call a method to find out that it is there."""
        inner = self.env.unwrapped
        if self._native:
            return hasattr(inner, attr_name)
        return inner.call("has_wrapper_attr", attr_name)[0]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._all_of(indices)
        if self._native:
            setattr(self.env.unwrapped, attr_name, value)
        else:
            self.env.unwrapped.set_attr(attr_name, [value] * self.num_envs)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        if method_name != "action_masks":
            self._all_of(indices)
        elif (layer := masking_layer(self.env)) is not None:  # a vector wrapper's masks count too
            return self._pick(layer.action_masks(), indices)
        inner = self.env.unwrapped
        if not self._native:
            return self._pick(inner.call(method_name, *args, **keywords), indices)
        return [getattr(inner, method_name)(*args, **keywords)] * self.num_envs

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def get_images(self) -> Sequence[Array | None]:
        """Return each environment's frame, or None for each if they do not render."""
        if self.render_mode is None:
            return [None] * self.num_envs
        return list(self.env.render())

    def _pick(self, values: Sequence[Any], indices: VecEnvIndices) -> list[Any]:
        return [values[index] for index in self._get_indices(indices)]

    def _all_of(self, indices: VecEnvIndices) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise ValueError("the environments are one object: this applies to all of them or none")


def _through_wrappers(env: Any, obs: Array) -> Array:
    """The innermost environment's observations, as the wrappers around it show them."""
    if isinstance(env, gym.vector.VectorWrapper):
        obs = _through_wrappers(env.env, obs)
    return env.observations(obs) if isinstance(env, gym.vector.VectorObservationWrapper) else obs


def _each(info: dict[str, Any], count: int) -> list[dict[str, Any]]:
    """A vector environment's info as a dictionary per environment, by Gymnasium's `_key` marks."""
    infos: list[dict[str, Any]] = [{} for _ in range(count)]
    for key, values in info.items():
        if not key.startswith("_"):
            if isinstance(values, dict):
                rows = _each(values, count)
            else:
                rows = values.tolist() if values.ndim == 1 else values
            for index in np.flatnonzero(info.get(f"_{key}", np.ones(count))).tolist():
                infos[index][key] = rows[index]
    return infos
