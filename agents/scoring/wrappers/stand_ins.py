"""The environments that a user's wrappers get. Each hands on slots that were played already.

A checkpoint pickles these classes, so `agents.legacy` must follow a change to their attributes.
"""

import functools
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space

from agents.base import Array
from marc_env import InputError, MarcEnv, MarcVectorEnv, Scenario
from marc_env.envs.base import ScenarioEnv
from marc_env.envs.observation import masks_from

PASS_ON = "it must pass each step and each reset on once, as it is"
OWN_ACTIONS = "it changes actions: change them in the agent's predict"


class Observed:
    """The plain observations of all instances in one slot, and their masks once they are wanted."""

    def __init__(self, scenario: Scenario, obs: Array) -> None:
        self._scenario = scenario
        self.obs = obs

    @functools.cached_property
    def masks(self) -> Array:
        """The environment's own action masks, (instances, actions)."""
        return masks_from(self._scenario, self.obs)


class LastSlot:
    """What the native environment gave last, for all its instances.

    Attributes:
        number: how many resets and steps it has made.
        actions: those that it played, or None after a reset.
        gains_db: each instance's placement, if the scenario has placements.
    """

    number = 0
    actions: Array | None
    observed: Observed
    reward: Array
    truncated: Array
    info: dict[str, Array]
    gains_db: Array


class StandIn(ScenarioEnv):
    """Hands its `rows` of each slot to a wrapper, once.

    Attributes:
        rows: the instance that it stands for, or an array of several.
        given: the number of the slot that it handed on last.
        truncates: whether it ends the episode. A time limit around it may do so in its place.
    """

    truncates = True

    def __init__(self, native: MarcVectorEnv, slot: LastSlot, rows: Any) -> None:
        self._spaces = self._adopt(native.scenario, {})
        self._slot = slot
        self.rows = rows
        self.given = 0
        # Wrappers such as TimeAwareObservation read the episodes' length there.
        self.spec = EnvSpec("marc/Wrapped-v0", max_episode_steps=int(native.max_episode_steps))

    def action_masks(self) -> Array:
        """Return the environment's own masks for the observation that was handed on last."""
        return self._observed.masks[self.rows].copy()

    def _take(self, actions: Any = None, options: Any = None) -> Array:
        """Return the slot's observations, if the wrapper asks for the slot that was played."""
        slot = self._slot
        asks_for_reset = actions is None
        was_reset = slot.actions is None
        if self.given == slot.number or asks_for_reset != was_reset or options:
            raise InputError(PASS_ON)
        if slot.actions is not None:
            same = slot.actions[self.rows] == actions
            if not (same if isinstance(self.rows, int) else same.all()):
                raise InputError(OWN_ACTIONS)
        self.given = slot.number
        self._observed = slot.observed
        return slot.observed.obs[self.rows].copy()


class SingleStandIn(StandIn, gym.Env[Any, Any]):
    """Stands for one instance, for an ordinary wrapper."""

    metadata = MarcEnv.metadata

    def __init__(self, native: MarcVectorEnv, slot: LastSlot, row: int) -> None:
        super().__init__(native, slot, row)
        self.observation_space, self.action_space = self._spaces

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        super().reset(seed=seed)
        return self._take(options=options), self._info()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        obs = self._take(action)
        reward = self._slot.reward.item(self.rows)
        truncated = self.truncates and self._slot.truncated.item(self.rows)
        return obs, reward, False, truncated, self._info()

    def _info(self) -> dict[str, Any]:
        row = self.rows
        info = self._slot.info
        return {key: x.item(row) if x.ndim == 1 else x[row].copy() for key, x in info.items()}

    def _episode_gains(self) -> tuple[float, ...]:
        return tuple(self._slot.gains_db[self.rows].tolist())


class VectorStandIn(StandIn, VectorEnv):
    """Stands for several instances, for a vector wrapper."""

    metadata = MarcVectorEnv.metadata

    def __init__(self, native: MarcVectorEnv, slot: LastSlot, rows: Array) -> None:
        super().__init__(native, slot, rows)
        self.num_envs = len(rows)
        self.single_observation_space, self.single_action_space = self._spaces
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        super().reset(seed=seed)
        return self._take(options=options), self._info()

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        obs = self._take(actions)
        reward = self._slot.reward[self.rows]
        terminated = np.zeros(self.num_envs, bool)
        truncated = self._slot.truncated[self.rows] & self.truncates
        return obs, reward, terminated, truncated, self._info()

    def _info(self) -> dict[str, Any]:
        info = {key: values[self.rows] for key, values in self._slot.info.items()}
        present = {f"_{key}": np.ones(self.num_envs, bool) for key in info}
        return info | present

    def _episode_gains(self) -> Array:
        return self._slot.gains_db[self.rows]
