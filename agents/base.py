"""`Agent`, the base class that gives a scheduler Stable-Baselines3's `predict`."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from marc_env import InputError, Scenario
from marc_env.cell.layout import encode, require_plain
from marc_env.errors import whole
from marc_env.support import Array


class Agent(ABC):
    """The base class of a scheduler for one scenario. A subclass writes `act`, and gets `predict`.

    It gets the unwrapped environment's observations, unless it was trained on a wrapper's.

    Args:
        scenario: the scenario that the agent acts in.

    Attributes:
        counts_slots: whether the agent needs to know the slot's number. `predict` then counts the
            slots in its `state`, which the caller must pass back.
    """

    counts_slots = False
    reads_plain = True  # it is given the environment's own observations, not a wrapper's
    ignores_masks = False  # its `predict` takes `action_masks`, but need not be given them
    trained_under: str | None = None  # the name of the wrapper that it trained on

    def __init__(self, scenario: Scenario) -> None:
        if not isinstance(scenario, Scenario):
            raise InputError(f"{scenario!r} is not a Scenario: pass env.unwrapped.scenario")
        self.scenario = scenario

    @abstractmethod
    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        """Choose an action for each observation of a batch.

        Args:
            obs: the observations, (batch, layout.width).
            slot: how many slots each episode has played, (batch,), if `counts_slots` is set.
            deterministic: whether a stochastic policy takes its most probable action.

        Returns:
            The actions' numbers, (batch,).
        """

    def predict(
        self,
        observation: ArrayLike,
        state: tuple[Array, ...] | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, tuple[Array, ...] | None]:
        """Choose the action for one observation, or the actions for a batch.

        Args:
            observation: one observation, (width,), or a batch of them, (batch, width).
            state: the state that the last call returned, or None at the start.
            episode_start: which episodes begin in this slot, so that their count starts at 0.
            deterministic: whether a stochastic policy takes its most probable action.

        Returns:
            The action, of shape () or (batch,), and the `state` for the next call.

        Examples:
            >>> from agents import Agent
            >>> from marc_env import MarcEnv, make_scenario
            >>> class RoundRobin(Agent):
            ...     counts_slots = True
            ...
            ...     def act(self, obs, slot, deterministic):
            ...         return slot % 3
            >>> scenario = make_scenario("Paper-v0")
            >>> agent = RoundRobin(scenario)
            >>> observation, info = MarcEnv(scenario).reset(seed=0)
            >>> first, state = agent.predict(observation)
            >>> second, state = agent.predict(observation, state)
            >>> int(first), int(second)
            (0, 1)
        """
        obs = self._as_observations(observation)
        batch = obs.reshape(-1, self.scenario.layout.width)
        slot, state = self._count(len(batch), state, episode_start)
        actions = self.act(batch, slot, deterministic)
        return actions.reshape(obs.shape[:-1]), state

    def _count(self, batch: int, state: Any, episode_start: ArrayLike | None) -> tuple[Array, Any]:
        """Return how many slots each episode has played, (batch,), and `predict`'s next state.

        An agent that does not count slots gets zeros, and its state passes through.
        """
        slot = np.zeros(batch, np.int64)
        if self.counts_slots:
            if state is not None:
                slot += state[0]
            if episode_start is not None:
                slot *= ~np.asarray(episode_start, np.bool_)  # back to 0 where one starts
            state = (slot + 1,)
        return slot, state

    def _as_observations(self, observation: ArrayLike) -> Array:
        """Return one observation or a batch as float32, or raise `InputError` if it is not one."""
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
    """Return how many slots of an episode follow the current one.

    An agent that runs past its `horizon` starts counting anew.
    """
    return horizon - 1 - slot % horizon


def checked_slots_left(given: ArrayLike, batch: int, horizon: int | None) -> Array:
    """Validate a user's `slots_left` and broadcast it to (batch,), or raise `InputError`."""
    left = np.asarray(given)
    if left.dtype.kind not in "iu" or left.shape not in ((), (batch,)):
        raise InputError(
            f"slots_left must be a whole number, or one for each of the {batch:,} observations"
        )
    most: Any = math.inf if horizon is None else horizon - 1
    for extreme in (left.min(), left.max()):
        whole("slots_left", int(extreme), 0, most, " (it counts the slots after this one)")
    return np.broadcast_to(left, batch).astype(np.int64)


def with_clock(obs: Array, left: Array) -> Array:
    """Append a time feature to each observation: log2(1 + the slots `left` after this one)."""
    return np.concatenate([obs, encode(left.astype(np.float32))[:, None]], axis=1)
