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
    """Adapts a Gymnasium vector environment to Stable-Baselines3's `VecEnv` interface.

    A seed picks a training stream that no other seed and no evaluation shares.

    Args:
        env: what `gym.make_vec` gives: the native vector environment or any other, wrapped or not.
        full_infos: copy `backlog`, `mode` and the rest into each environment's info. That costs
            several times the step itself; `last_info` always has them as arrays.

    Examples:
        >>> import gymnasium as gym
        >>> import numpy as np
        >>> from agents import MarcVecEnv
        >>> env = MarcVecEnv(gym.make_vec("marc/Paper-v0", num_envs=4))
        >>> env.seed(0)
        [0, 1, 2, 3]
        >>> env.reset().shape
        (4, 8)
        >>> obs, rewards, dones, infos = env.step(np.zeros(4, int))
        >>> dones.tolist()
        [False, False, False, False]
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
        """The scenario that the environments simulate. It cannot be changed."""
        return self.get_attr("scenario", 0)[0]

    @scenario.setter
    def scenario(self, value: Scenario) -> None:
        self.set_attr("scenario", value)  # which they refuse

    @property
    def _native(self) -> bool:
        """Whether the innermost environment is a `MarcVectorEnv`, not a set of single ones."""
        return isinstance(self.env.unwrapped, MarcVectorEnv)

    def reset(self) -> Array:
        """Reset all environments, with the seed and options that were set for the first one.

        Returns:
            The first observations, (envs, width).
        """
        seed = self._seeds[0]
        options = self._options[0] or None
        self._reset_seeds()
        self._reset_options()
        training_seed = None if seed is None else stream("training", seed)
        return self._reset(seed=training_seed, options=options)

    def restart(self, which: NDArray[np.bool_]) -> Array:
        """Start new episodes in some of the environments.

        Args:
            which: True for each environment to restart, (envs,).

        Returns:
            The observations of all environments.
        """
        if self._native:
            return _through_wrappers(self.env, self.env.unwrapped.restart(which))
        return self._reset(options={"reset_mask": which})

    def _reset(self, **keywords: Any) -> Array:
        """Call the vector environment's `reset`, keep its infos, and return its observations."""
        obs, info = self.env.reset(**keywords)
        self.reset_infos = _split_info(info, self.num_envs)
        return obs

    def step_async(self, actions: Array) -> None:
        """Store the actions for `step_wait`.

        Args:
            actions: one for each environment.
        """
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Step all environments, and restart at once the episodes that end, as SB3 expects.

        Returns:
            The observations, rewards, ends of episodes and infos. An ended episode's last
            observation is its info's `terminal_observation`.
        """
        obs, rewards, terminated, truncated, self.last_info = self.env.step(self._actions)
        infos = _split_info(self.last_info if self.full_infos else {}, self.num_envs)
        dones = terminated | truncated
        if dones.any():
            for index in np.flatnonzero(dones):
                infos[index]["terminal_observation"] = obs[index].copy()
                infos[index]["TimeLimit.truncated"] = not terminated[index]
            obs = self._reset() if dones.all() else self.restart(dones)
        return obs, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        """Close the vector environment."""
        self.env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Read an attribute of the environments.

        Args:
            attr_name: the attribute's name.
            indices: the environments to read; by default, all.

        Returns:
            The value in each of those environments.
        """
        inner = self.env.unwrapped
        if attr_name == "action_masks" and (layer := masking_layer(self.env)) is not None:
            return [layer.action_masks for _ in self._get_indices(indices)]
        if self._native and attr_name == "gains_db" and inner.scenario.placements is not None:
            return self._pick([tuple(row) for row in inner.gains_db.tolist()], indices)
        if self._native:
            return [getattr(inner, attr_name) for _ in self._get_indices(indices)]
        return self._pick(inner.get_attr(attr_name), indices)

    def has_attr(self, attr_name: str) -> bool:
        """Look for an attribute. Unlike SB3's own, this calls no method to find out it is there.

        Args:
            attr_name: the attribute's name.

        Returns:
            Whether the environments have it.
        """
        inner = self.env.unwrapped
        if self._native:
            return hasattr(inner, attr_name)
        return inner.call("has_wrapper_attr", attr_name)[0]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute in all environments.

        Args:
            attr_name: the attribute's name.
            value: its new value.
            indices: None, or all the environments. A part of them is refused.
        """
        self._require_all(indices)
        if self._native:
            setattr(self.env.unwrapped, attr_name, value)
        else:
            self.env.unwrapped.set_attr(attr_name, [value] * self.num_envs)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        """Call a method of the environments.

        Args:
            method_name: the method's name.
            *args: its positional arguments.
            indices: the environments to call. Only `action_masks` takes a part of them.
            **keywords: its keyword arguments.

        Returns:
            The result for each of those environments.
        """
        if method_name != "action_masks":
            self._require_all(indices)
        elif (layer := masking_layer(self.env)) is not None:  # a vector wrapper's masks count too
            return self._pick(layer.action_masks(), indices)
        inner = self.env.unwrapped
        if not self._native:
            return self._pick(inner.call(method_name, *args, **keywords), indices)
        return [getattr(inner, method_name)(*args, **keywords)] * self.num_envs

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        """Report that no environment has a Gymnasium wrapper, without looking for one.

        Args:
            wrapper_class: the class that SB3 asks about.
            indices: the environments to report on; by default, all.

        Returns:
            False for each of those environments.
        """
        return [False for _ in self._get_indices(indices)]

    def get_images(self) -> Sequence[Array | None]:
        """Render the environments.

        Returns:
            Each environment's frame, or None for each if they do not render.
        """
        if self.render_mode is None:
            return [None] * self.num_envs
        return list(self.env.render())

    def _pick(self, values: Sequence[Any], indices: VecEnvIndices) -> list[Any]:
        """Return the values of the environments at `indices`, from one value for each."""
        return [values[index] for index in self._get_indices(indices)]

    def _require_all(self, indices: VecEnvIndices) -> None:
        """Raise a `ValueError` unless `indices` selects every environment."""
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise ValueError("the environments are one object: this applies to all of them or none")


def _through_wrappers(env: Any, obs: Array) -> Array:
    """Apply the observation wrappers of `env` to observations of its innermost environment."""
    if isinstance(env, gym.vector.VectorWrapper):
        obs = _through_wrappers(env.env, obs)
    return env.observations(obs) if isinstance(env, gym.vector.VectorObservationWrapper) else obs


def _split_info(info: dict[str, Any], count: int) -> list[dict[str, Any]]:
    """Split a vector environment's info into a dictionary for each of `count` environments.

    Gymnasium's mask `_key` says which environments have a value for `key`.
    """
    infos: list[dict[str, Any]] = [{} for _ in range(count)]
    for key, values in info.items():
        if not key.startswith("_"):
            if isinstance(values, dict):
                rows = _split_info(values, count)
            else:
                rows = values.tolist() if values.ndim == 1 else values
            for index in np.flatnonzero(info.get(f"_{key}", np.ones(count))).tolist():
                infos[index][key] = rows[index]
    return infos
