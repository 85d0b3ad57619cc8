"""Replaying scored episodes through one copy of a user's wrapper, one episode after another.

A score is defined by the plain Gymnasium loop, in which one wrapper sees all episodes in turn. It
is far faster to let the agent run them in parallel. The wrapper then replays the actions taken.
If it shows the observations and masks that the agent had, the agent would have acted alike in the
loop, so the replay's rewards are the loop's.
"""

import copy
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from agents.base import Array
from agents.scoring.wrappers.stack import NORMALISING, chain_of
from agents.scoring.wrappers.wrapped import Episode, Replayed, Wrapped
from marc_env import Scenario
from marc_env.envs.base import reset_info

_MOST_VALUES = 20_000_000  # in one recording


def most_episodes(scenario: Scenario, slots: int, space: Any, with_masks: bool) -> int:
    """Return how many episodes fit a `Recording`'s memory limit, with observations of `space`."""
    values = scenario.layout.width + gym.spaces.flatdim(space)
    values += sum(np.size(value) for value in reset_info(scenario, per_user=True).values())
    if with_masks:
        values += len(scenario.actions)
    return _MOST_VALUES // (slots * values)


class Recording:
    """The recorded transitions of a batch of parallel episodes, and the agent's inputs in them."""

    def __init__(self) -> None:
        self._by_slot: dict[str, Any] = {}

    def start(self, gains_db: Array, obs: Array, info: dict[str, Array]) -> None:
        """Record the episodes' mean link gains, and the observations and info of their reset."""
        self._gains_db = np.array(gains_db)
        self._first_obs = obs.copy()
        self._first_info = _without_flags(info)

    def add_inputs(self, obs: Any, masks: Array | None) -> None:
        """Record the wrapper's observations and masks that the agent gets in a slot, if any."""
        if obs is not None:
            self._add("agent's observations", _flat(obs))
        if masks is not None:
            self._add("agent's masks", masks)

    def add_step(self, actions: Array, obs: Array, reward: Array, info: dict[str, Array]) -> None:
        """Record a slot's actions, and the unwrapped observations, rewards and info."""
        step = {"actions": actions, "obs": obs, "reward": reward} | _without_flags(info)
        for key, values in step.items():
            self._add(key, values)

    def episode(self, rows: Array) -> Episode:
        """Return the recorded episode of the sub-environments `rows`, for `Wrapped.replay`."""
        has_placements = self._gains_db.ndim == 2  # or else all instances have the same gains
        return Episode(
            gains_db=self._gains_db[rows] if has_placements else self._gains_db,
            first_obs=self._first_obs[rows],
            first_info={key: values[rows] for key, values in self._first_info.items()},
            actions=self._of("actions", rows),
            obs=self._of("obs", rows),
            reward=self._of("reward", rows),
            info={key: self._of(key, rows) for key in self._first_info},
        )

    def had_inputs_of(self, replayed: Replayed, rows: Array) -> bool:
        """Tell whether a wrapper's replay reproduced the observations and masks that the agent got.

        Only the sub-environments `rows` are compared.
        """
        key = "agent's observations"
        if key in self._by_slot and not np.array_equal(self._of(key, rows), _flat(replayed.obs)):
            return False
        key = "agent's masks"
        if key in self._by_slot and replayed.masks is not None:
            return np.array_equal(self._of(key, rows), replayed.masks)
        return True

    def _add(self, key: str, values: Array) -> None:
        """Append a copy of one slot's `values` to those under `key`."""
        self._by_slot.setdefault(key, []).append(values.copy())

    def _of(self, key: str, rows: Array) -> Array:
        """Return the values recorded under `key` for the sub-environments `rows`, slot by slot."""
        if isinstance(self._by_slot[key], list):
            self._by_slot[key] = np.stack(self._by_slot[key])
        values = self._by_slot[key][:, rows]
        return values.reshape(-1, *values.shape[2:])


def _without_flags(info: dict[str, Array]) -> dict[str, Array]:
    """Return a vector environment's info without Gymnasium's "_key" flags."""
    return {key: values for key, values in info.items() if not key.startswith("_")}


def _flat(obs: Any) -> Array:
    """Flatten a batch of observations, which may be a dictionary or a tuple, to one row each."""
    if isinstance(obs, dict):
        obs = tuple(obs.values())
    if isinstance(obs, tuple):
        return np.hstack([_flat(part) for part in obs])
    return obs.reshape(len(obs), -1)


def in_turn(env: Wrapped, episodes: int) -> Iterator[int]:
    """Yield the index of each batch's first episode, for running the batches sequentially.

    Before each, every NormalizeObservation gets back the statistics that it started with.
    """
    layers = [layer for part in env.parts for layer in chain_of(part)]
    statistics = [(layer, layer.obs_rms) for layer in layers if isinstance(layer, NORMALISING)]
    for first in range(0, episodes, env.num_envs):
        for layer, at_the_start in statistics:
            layer.obs_rms = copy.deepcopy(at_the_start)
        yield first
