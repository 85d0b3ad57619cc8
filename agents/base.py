"""Stable-Baselines3's `predict`, for agents that only say how they act on a batch."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from marc_env import InputError, Scenario
from marc_env.cell.layout import encode, require_plain
from marc_env.support import Array


class Agent(ABC):
    """A scheduler for one scenario. Subclasses write `act`.

    It gets the plain observations, also under a wrapper, unless it trained on that wrapper's.
    """

    counts_slots = False
    reads_plain = True
    ignores_masks = False  # its `predict` takes `action_masks`, but need not be given them
    trained_under: str | None = None  # the name of a wrapper

    def __init__(self, scenario: Scenario) -> None:
        if not isinstance(scenario, Scenario):
            raise InputError(f"{scenario!r} is not a Scenario: pass env.unwrapped.scenario")
        self.scenario = scenario

    @abstractmethod
    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        """Actions (batch,) for observations (batch, layout.width).

        `slot` is how many slots each episode has played, if `counts_slots` is set.
        """

    def predict(
        self,
        observation: ArrayLike,
        state: tuple[Array, ...] | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, tuple[Array, ...] | None]:
        """The action for one observation, or the actions for a batch, and the next `state`."""
        obs, width = self._as_observations(observation), self.scenario.layout.width
        batch = obs.reshape(-1, width)
        slot, state = self._count(len(batch), state, episode_start)
        return self.act(batch, slot, deterministic).reshape(obs.shape[:-1]), state

    def _count(self, batch: int, state: Any, episode_start: ArrayLike | None) -> tuple[Array, Any]:
        """How many slots each episode has played, and the next state."""
        slot = np.zeros(batch, np.int64)
        if self.counts_slots:
            if state is not None:
                slot += state[0]
            if episode_start is not None:
                slot *= ~np.asarray(episode_start, np.bool_)
            state = (slot + 1,)
        return slot, state

    def _as_observations(self, observation: ArrayLike) -> Array:
        width = self.scenario.layout.width
        if isinstance(observation, tuple) and isinstance(observation[-1], dict):
            raise InputError("predict got (observation, info): unpack what reset() returns")
        obs = np.asarray(observation, np.float32)
        if obs.ndim not in (1, 2) or obs.shape[-1] != width or not obs.size:
            raise InputError(
                f"the observation has the shape {obs.shape}, but this agent is for "
                f"{self.scenario.users} users: give ({width},) or (batch, {width})"
            )
        require_plain(obs)
        return obs


def slots_left(horizon: int, slot: Array) -> Array:
    """The slots after the current one. An agent played past its horizon starts counting anew."""
    return horizon - 1 - slot % horizon


def with_clock(obs: Array, left: Array) -> Array:
    """Observations with one more entry: log2(1 + the slots left after this one)."""
    return np.concatenate([obs, encode(left.astype(np.float32))[:, None]], axis=1)
