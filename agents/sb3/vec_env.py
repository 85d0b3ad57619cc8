"""A Gymnasium vector environment as a Stable-Baselines3 `VecEnv`."""

import copy
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AsyncVectorEnv, AutoresetMode
from numpy.typing import NDArray
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from agents.base import Array
from agents.sb3.attributes import is_wrapped, owner_of
from agents.sb3.partial_reset import reset_some
from agents.scoring.wrappers.stack import masking_layer
from agents.support.seeds import stream
from marc_env import InputError, MarcVectorEnv, Scenario


class MarcVecEnv(VecEnv):
    """Adapts a Gymnasium vector environment to Stable-Baselines3's `VecEnv` interface.

    A seed picks a training stream that no other seed and no evaluation shares. Attributes and
    methods are looked up through all wrappers, from the outermost one inward.

    Args:
        env: what `gym.make_vec` gives: a `MarcVectorEnv` or any other, wrapped or not.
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

    _reuses_observations = False  # whether the next step overwrites the arrays of this one
    _ending: NDArray[np.bool_] | None = None

    def __init__(self, env: gym.vector.VectorEnv, full_infos: bool = True) -> None:
        if not isinstance(env, gym.vector.VectorEnv):
            raise InputError(f"MarcVecEnv wraps what gym.make_vec gives, not {env!r}")
        # On Gymnasium 1.1, all vectors of one class of environment may share their metadata.
        mode = getattr(env.unwrapped, "autoreset_mode", env.metadata.get("autoreset_mode"))
        if mode is AutoresetMode.SAME_STEP:
            raise InputError("MarcVecEnv resets episodes itself: leave autoreset_mode at NEXT_STEP")
        self.env: Any = env
        self.full_infos = full_infos
        self.last_info: dict[str, Array] = {}
        self.num_envs = env.num_envs
        self._reuses_observations = not getattr(env.unwrapped, "copy", True)
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)
        if "render_fps" in env.metadata:  # VecVideoRecorder takes its speed from here
            self.metadata["render_fps"] = env.metadata["render_fps"]

    @property
    def scenario(self) -> Scenario:
        """The scenario that the environments simulate. It cannot be changed."""
        return self.get_attr("scenario", 0)[0]

    @scenario.setter
    def scenario(self, value: Scenario) -> None:
        self.set_attr("scenario", value)  # which raises an error

    def reset(self) -> Any:
        """Reset all environments, with the seed and the options that were set.

        Returns:
            The first observations: (envs, width), or a dictionary or tuple of such arrays.
        """
        seed = self._seeds[0]
        options, *others = self._options
        if not all(other is options or data_equivalence(other, options, True) for other in others):
            raise InputError("the environments reset together: give set_options one dictionary")
        self._reset_seeds()
        self._reset_options()
        self._ending = None
        training_seed = None if seed is None else stream("training", seed)
        return self._reset(seed=training_seed, options=options or None)

    def _reset(self, **keywords: Any) -> Any:
        """Call the vector environment's `reset`, keep its infos, and return its observations."""
        obs, info = self.env.reset(**keywords)
        self.reset_infos = _split_info(info, self.num_envs)
        return copy.deepcopy(obs) if self._reuses_observations else obs

    def restart(self, which: NDArray[np.bool_]) -> Any:
        """Start new episodes in some of the environments. Wrappers get that as a `reset_mask`.

        Args:
            which: True for each environment to restart, (envs,).

        Returns:
            The observations of all environments.
        """
        if isinstance(self.env, MarcVectorEnv):  # it has no wrappers, and one info for every reset
            return self.env.restart(which)
        restarting = np.zeros(self.num_envs, np.bool_)
        restarting[which] = True
        obs, info = reset_some(self.env, restarting)
        infos = _split_info(info, self.num_envs)
        for index in np.flatnonzero(restarting):
            self.reset_infos[index] = infos[index]
        return copy.deepcopy(obs) if self._reuses_observations else obs

    def truncate_next_step(self, which: NDArray[np.bool_]) -> None:
        """Make the next step end some episodes, so that SB3's wrappers see them end.

        Args:
            which: True for each environment whose episode is to end, (envs,).
        """
        self._ending = which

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
        if self._reuses_observations:
            obs = copy.deepcopy(obs)
        infos = _split_info(self.last_info if self.full_infos else {}, self.num_envs)
        dones = ended = terminated | truncated
        if self._ending is not None:
            dones = ended | self._ending
            self._ending = None
        if dones.any():
            if not self.full_infos:
                self._add_episode_statistics(infos)
            for index in np.flatnonzero(dones):
                infos[index]["terminal_observation"] = _observation_at(obs, index)
                infos[index]["TimeLimit.truncated"] = not terminated[index]
            obs = self._reset() if ended.all() else self.restart(dones)
        return obs, rewards.astype(np.float32), dones, infos

    def _add_episode_statistics(self, infos: list[dict[str, Any]]) -> None:
        """Copy the entry "episode" of a `Monitor` or its like into `infos`. SB3 relies on it."""
        if isinstance(self.last_info, dict) and "episode" not in self.last_info:
            return
        for info, full in zip(infos, _split_info(self.last_info, self.num_envs), strict=True):
            if "episode" in full:
                info["episode"] = full["episode"]

    def close(self) -> None:
        """Close the vector environment."""
        self.env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Read an attribute of the environments.

        Args:
            attr_name: the attribute's name.
            indices: the environments to read; by default, all.

        Returns:
            The value in each of those environments. A vector wrapper has one for all.
        """
        if attr_name in ("observation_space", "action_space"):  # of one environment, not of a batch
            return [getattr(self, attr_name) for _ in self._indices(indices)]
        owners = self._owners(attr_name, indices)
        owner = owners[0] if owners else None
        if isinstance(owner, AsyncVectorEnv):
            self._require_attr(attr_name)
            return self._pick(owner.call("get_wrapper_attr", attr_name), indices)
        is_native = isinstance(owner, MarcVectorEnv)
        if is_native and attr_name == "gains_db" and self.scenario.placements is not None:
            gains_db = self.env.unwrapped.gains_db
            return self._pick([tuple(row) for row in gains_db.tolist()], indices)
        return [getattr(owner, attr_name) for owner in owners]

    def has_attr(self, attr_name: str) -> bool:
        """Tell whether the environments have an attribute. Unlike SB3's, this calls no method.

        Args:
            attr_name: the attribute's name.

        Returns:
            Whether the environments have it.
        """
        are_alike = isinstance(self.env.unwrapped, MarcVectorEnv)
        owners = self._owners(attr_name, 0 if are_alike else None)
        if isinstance(owners[0], AsyncVectorEnv):
            return all(owners[0].call("has_wrapper_attr", attr_name))
        return all(hasattr(owner, attr_name) for owner in owners)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute, in the wrapper or the environment that has it.

        Args:
            attr_name: the attribute's name.
            value: its new value.
            indices: the environments to change; by default, all. A subset raises `ValueError`
                if it shares the attribute with the rest, or is in other processes.
        """
        for owner in self._exclusive_owners(attr_name, indices):
            if isinstance(owner, AsyncVectorEnv):
                owner.set_attr(attr_name, [value] * self.num_envs)
            else:
                setattr(owner, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        """Call a method of the environments. One that they share is called once.

        Args:
            method_name: the method's name.
            *args: its positional arguments.
            indices: the environments to call, as for `set_attr`. Any part of them may be asked
                for `action_masks`, or to `reset` without arguments.
            **keywords: its keyword arguments.

        Returns:
            The result for each of those environments.
        """
        if method_name == "action_masks":
            layer = masking_layer(self.env)
            if layer is None:
                return self._pick(self.env.unwrapped.call(method_name, *args, **keywords), indices)
            return self._pick(layer.action_masks(*args, **keywords), indices)
        chosen = self._indices(indices)
        if method_name == "reset" and chosen and not (args or keywords):
            obs = self.restart(np.isin(np.arange(self.num_envs), chosen))
            return [(_observation_at(obs, index), self.reset_infos[index]) for index in chosen]
        results = {}
        for owner in self._exclusive_owners(method_name, chosen):
            if isinstance(owner, AsyncVectorEnv):
                self._require_attr(method_name)
                return self._pick(owner.call(method_name, *args, **keywords), chosen)
            results[id(owner)] = getattr(owner, method_name)(*args, **keywords)
        return [results[id(owner)] for owner in self._owners(method_name, chosen)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        """Tell whether each environment is inside a Gymnasium wrapper of this class.

        Args:
            wrapper_class: the wrapper's class, or a base class of it.
            indices: the environments to report on; by default, all.

        Returns:
            Whether each of those environments has such a wrapper.
        """
        return is_wrapped(self.env, wrapper_class, self._indices(indices))

    def get_images(self) -> Sequence[Array | None]:
        """Render the environments.

        Returns:
            Each environment's frame, or None for each if they do not render.
        """
        if self.render_mode is None:
            return [None] * self.num_envs
        return list(self.env.render())

    def _indices(self, indices: VecEnvIndices) -> list[int]:
        """Return the chosen environments' indices as a list, none of them negative."""
        return self._pick(range(self.num_envs), indices)

    def _pick(self, values: Sequence[Any], indices: VecEnvIndices) -> list[Any]:
        """Select the entries at `indices` from a sequence with one value per environment."""
        return [values[index] for index in self._get_indices(indices)]

    def _owners(self, name: str, indices: VecEnvIndices) -> list[Any]:
        """Return the wrapper or environment that holds attribute `name`, for each of `indices`."""
        chosen = self._indices(indices)
        if isinstance(self.env, MarcVectorEnv):
            return [self.env] * len(chosen)
        return [owner_of(self.env, name, index) for index in chosen]

    def _exclusive_owners(self, name: str, indices: VecEnvIndices) -> list[Any]:
        """Return each holder of attribute `name` once. Raise `ValueError` if others share it."""
        chosen = self._indices(indices)
        owners = {id(owner): owner for owner in self._owners(name, chosen)}
        others = set(range(self.num_envs)).difference(chosen)
        if any(id(owner) in owners for owner in self._owners(name, others)):
            raise ValueError(f"the environments share {name}: this applies to all of them or none")
        return list(owners.values())

    def _require_attr(self, name: str) -> None:
        """Raise `AttributeError` if `name` is missing, since that error would kill a subprocess."""
        if not self.has_attr(name):
            raise AttributeError(f"the environments have no attribute {name!r}")


def _observation_at(obs: Any, index: int | np.integer) -> Any:
    """Return a copy of one environment's observation, from a batch that may be a Dict or Tuple."""
    if isinstance(obs, dict):
        return {key: _observation_at(part, index) for key, part in obs.items()}
    if isinstance(obs, tuple):
        return tuple(_observation_at(part, index) for part in obs)
    return obs[index].copy()


def _split_info(info: dict[str, Any] | list[dict[str, Any]], count: int) -> list[dict[str, Any]]:
    """Split a vector environment's info into a dictionary for each of `count` environments.

    Gymnasium's mask `_key` says which environments have a value for `key`.
    """
    if isinstance(info, list):  # DictInfoToList has split it
        return [dict(each) for each in info]
    infos: list[dict[str, Any]] = [{} for _ in range(count)]
    for key, values in info.items():
        if not key.startswith("_"):
            rows: Any
            if isinstance(values, dict):
                rows = _split_info(values, count)
            elif isinstance(values, np.ndarray) and values.ndim:
                rows = values.tolist() if values.ndim == 1 else values
            elif isinstance(values, list | tuple) and len(values) == count:
                rows = list(values)
            else:  # a vector wrapper's one value for all
                rows = [values] * count
            for index in np.flatnonzero(info.get(f"_{key}", np.ones(count))).tolist():
                infos[index][key] = rows[index]
    return infos
