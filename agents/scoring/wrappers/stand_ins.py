"""Stub environments that feed already simulated slots to a user's wrappers.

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
    """One slot's unwrapped observations in all sub-environments, with lazily computed masks."""

    def __init__(self, scenario: Scenario, obs: Array) -> None:
        self._scenario = scenario
        self.obs = obs

    @functools.cached_property
    def masks(self) -> Array:
        """The environment's own action masks, (instances, actions)."""
        return masks_from(self._scenario, self.obs)


class LastSlot:
    """The result of a `MarcVectorEnv`'s latest reset or step, with a row per sub-environment.

    Stub environments hand it to the user's wrappers.

    In a replay the rows hold a whole episode, one slot after another.

    Attributes:
        number: how many resets and steps it has made.
        offset: the row at which the current slot starts.
        actions: the actions of the latest step, or None after a reset.
        gains_db: the mean link gains, for each sub-environment if user positions vary.
    """

    number = 0
    offset = 0
    actions: Array | None
    observed: Observed
    reward: Array
    truncated: Array
    info: dict[str, Array]
    gains_db: Array

    def replace(self, actions: Array | None, observed: Observed, info: dict[str, Any]) -> None:
        """Store a new reset's or step's result. The caller sets the reward and the truncation."""
        self.number += 1
        self.offset = 0
        self.actions = actions
        self.observed = observed
        self.info = {key: values for key, values in info.items() if not key.startswith("_")}
        vars(self).pop("info_by_row", None)

    @functools.cached_property
    def info_by_row(self) -> list[dict[str, Any]]:
        """Each row's info as a single environment gives it, with scalars as Python numbers."""
        columns = [
            values.tolist() if values.ndim == 1 else list(values.copy())
            for values in self.info.values()
        ]
        return [dict(zip(self.info, row, strict=True)) for row in zip(*columns, strict=True)]


class StandIn(ScenarioEnv):
    """A stub environment for a user's wrapper to wrap. It returns steps simulated elsewhere.

    A `MarcVectorEnv` simulates each slot first, and the stub returns its `rows` of the result.

    Attributes:
        rows: the index of its sub-environment, or an array of several.
        given: the number of the slot that it returned last.
        truncates: whether it ends the episode. A time limit around it may do so in its place.
    """

    truncates = True
    _offset = 0  # that of the slot that it returned last

    def __init__(self, native: MarcVectorEnv, slot: LastSlot, rows: Any) -> None:
        self._spaces = self._adopt(native.scenario, {})
        self._slot = slot
        self.rows = rows
        self.given = 0
        # Wrappers such as TimeAwareObservation read the episodes' length there.
        self.spec = EnvSpec("marc/Wrapped-v0", max_episode_steps=int(native.max_episode_steps))

    def action_masks(self) -> Array:
        """Return the environment's own action masks for the observation that was returned last."""
        return self._observed.masks[self._offset + self.rows].copy()

    def _take(self, actions: Any = None, options: Any = None) -> Array:
        """Return this stub environment's observations of the slot just simulated, once only.

        Raise `InputError` if a wrapper repeats a step or a reset, swaps the two, passes reset
        options, or changes the `actions`, which are None for a reset.
        """
        slot = self._slot
        asks_for_reset = actions is None
        was_reset = slot.actions is None
        if self.given == slot.number or asks_for_reset != was_reset or options:
            raise InputError(PASS_ON)
        rows = slot.offset + self.rows
        if slot.actions is not None:
            same = slot.actions[rows] == actions
            if not (same if isinstance(rows, int) else same.all()):
                raise InputError(OWN_ACTIONS)
        self.given = slot.number
        self._observed = slot.observed
        self._offset = slot.offset
        return slot.observed.obs[rows].copy()


class SingleStandIn(StandIn, gym.Env[Any, Any]):
    """A stub `gym.Env` that gives a user's wrapper the results of one row of a `MarcVectorEnv`."""

    metadata = MarcEnv.metadata

    def __init__(self, native: MarcVectorEnv, slot: LastSlot, row: int) -> None:
        super().__init__(native, slot, row)
        self.observation_space, self.action_space = self._spaces

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        """Return this sub-environment's part of the reset that `MarcVectorEnv` has already done."""
        super().reset(seed=seed)
        return self._take(options=options), self._slot.info_by_row[self.rows]

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Return this sub-environment's part of the step that `MarcVectorEnv` has already done.

        Nothing is simulated here. `action` is only checked to be the one that was taken, since a
        wrapper must not change it.
        """
        obs = self._take(action)
        slot = self._slot
        row = slot.offset + self.rows
        truncated = self.truncates and slot.truncated.item(row)
        return obs, slot.reward.item(row), False, truncated, slot.info_by_row[row]

    def _episode_gains(self) -> tuple[float, ...]:
        """Return the links' mean gains in this sub-environment's episode, in dB."""
        return tuple(self._slot.gains_db[self.rows].tolist())


class VectorStandIn(StandIn, VectorEnv):
    """A stub `VectorEnv` that gives a user's vector wrapper the results of a `MarcVectorEnv`."""

    metadata = MarcVectorEnv.metadata

    def __init__(self, native: MarcVectorEnv, slot: LastSlot, rows: Array) -> None:
        super().__init__(native, slot, rows)
        self.num_envs = len(rows)
        self.single_observation_space, self.single_action_space = self._spaces
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        """Return these sub-environments' part of the reset already done by `MarcVectorEnv`."""
        super().reset(seed=seed)
        return self._take(options=options), self._info()

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Return these sub-environments' part of the step that `MarcVectorEnv` has already done.

        Nothing is simulated here. `actions` are only checked to be those that were taken, since a
        wrapper must not change them.
        """
        obs = self._take(actions)
        rows = self._offset + self.rows
        reward = self._slot.reward[rows]
        terminated = np.zeros(self.num_envs, bool)
        truncated = self._slot.truncated[rows] & self.truncates
        return obs, reward, terminated, truncated, self._info()

    def _info(self) -> dict[str, Any]:
        """Return these sub-environments' part of the latest info, with Gymnasium's "_key" masks."""
        rows = self._offset + self.rows
        info = {key: values[rows] for key, values in self._slot.info.items()}
        present = {f"_{key}": np.ones(self.num_envs, bool) for key in info}
        return info | present

    def _episode_gains(self) -> Array:
        """Return the links' mean gains in these episodes, in dB, (sub-environments, links)."""
        return self._slot.gains_db[self.rows]
