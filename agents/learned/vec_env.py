"""The native vector environment as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from agents.base import Array
from agents.seeds import stream
from marc_env import MarcVectorEnv
from marc_env.env import RESET_INFO


class MarcVecEnv(VecEnv):
    """Wraps a `MarcVectorEnv`, such as the one from `gym.make_vec`.

    A seed picks a training stream that no other seed and no evaluation shares.

    Args:
        env: the native vector environment.
        full_infos: copy `backlog`, `mode` and the rest into each environment's info. That costs
            several times the step itself; `last_info` always has them as arrays.
    """

    def __init__(self, env: MarcVectorEnv, full_infos: bool = True) -> None:
        self.env = env
        self.scenario = env.scenario
        self.full_infos = full_infos
        self.last_info: dict[str, Array] = {}
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> Array:
        seed = self._seeds[0]
        obs, _ = self.env.reset(seed=None if seed is None else stream("training", seed))
        self._reset_seeds()
        return obs

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        obs, rewards, _, dones, self.last_info = self.env.step(self._actions)
        infos: list[dict[str, Any]]
        if self.full_infos:
            rows = zip(*(self.last_info[key].tolist() for key in RESET_INFO), strict=True)
            infos = [dict(zip(RESET_INFO, row, strict=True)) for row in rows]
        else:
            infos = [{} for _ in range(self.num_envs)]
        if dones[0]:
            for info, last in zip(infos, obs, strict=True):
                info.update({"terminal_observation": last, "TimeLimit.truncated": True})
            obs, _ = self.env.reset()
        return obs, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._all_of(indices)
        setattr(self.env, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        if method_name == "action_masks":
            masks = self.env.action_masks()
            return [masks[index] for index in self._get_indices(indices)]
        self._all_of(indices)
        return [getattr(self.env, method_name)(*args, **keywords)] * self.num_envs

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def get_images(self) -> Sequence[Array | None]:
        return [None] * self.num_envs

    def _all_of(self, indices: VecEnvIndices) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise ValueError("the environments are one object: this applies to all of them or none")
