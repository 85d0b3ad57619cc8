"""Baselines that are solved for a scenario's mean SNRs, and so anew for each placement."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from agents.base import Agent, Array, checked_slots_left
from marc_env import InputError, Scenario
from marc_env.cell.layout import LN2
from marc_env.scenario.gains import highest_gain


def rounded(scenario: Scenario, gains_db: Array) -> Array:
    """Round an episode's mean link gains to 0.0001 dB, and cap them at the highest gain allowed.

    Rounded gains can be recovered exactly from a float32 observation, so policies and bounds share
    cached solutions.
    """
    return gains_db.round(4).clip(max=highest_gain(scenario.snr_db))


def for_each_observation(
    agent: Agent,
    of_batch: Callable[[Array, Array], Array],
    obs: ArrayLike,
    slots_left: ArrayLike,
    horizon: int | None,
) -> Array:
    """Validate one observation or a batch, and its slots left, and apply `of_batch` to them."""
    observations = agent._as_observations(obs)
    batch = np.atleast_2d(observations)
    left = checked_slots_left(slots_left, len(batch), horizon)
    return of_batch(batch, left).reshape(*observations.shape[:-1], -1)


class _ArgumentsOfInit:
    """A descriptor that shows `help` and `inspect` the signature of `__init__`, not `__new__`'s."""

    def __get__(self, agent: Any, kind: Any) -> inspect.Signature:
        return inspect.signature(functools.partial(kind.__init__, None))


class Solved(Agent):
    """The base class of a policy that is solved for fixed mean SNRs.

    If the scenario redraws its mean gains in each episode, constructing a subclass returns a
    `ForEachPlacement` instead: a wrapper that builds that subclass anew for each draw.

    Attributes:
        for_each: default keyword arguments for the policies that are built for each draw.
    """

    for_each: ClassVar[dict[str, Any]] = {}
    __signature__ = _ArgumentsOfInit()

    def __new__(cls, scenario: Any = None, *arguments: Any, **keywords: Any) -> Any:
        """Create the policy, or a wrapper that rebuilds it if mean gains change by episode."""
        if isinstance(scenario, Scenario) and scenario.placements is not None:
            return ForEachPlacement(scenario, cls, *arguments, **cls.for_each | keywords)
        return super().__new__(cls)


class ForEachPlacement(Agent):
    """An agent for mean link gains that change by episode: it builds a sub-agent for each draw.

    It reads the draw (a placement) from the mean SNRs at the end of the observation. It counts
    slots, so pass `state` back to `predict`.

    Args:
        scenario: a scenario that redraws its mean gains in each episode.
        make: a class or function that builds an agent from a scenario with fixed gains.
        *arguments: further arguments of `make`.
        **keywords: keyword arguments of `make`.
    """

    counts_slots = True

    def __init__(self, scenario: Scenario, make: Any, *arguments: Any, **keywords: Any) -> None:
        super().__init__(scenario)
        self._recipe = make, arguments, keywords
        self._shown: Array | None = None
        self._agents: dict[bytes, Agent] = {}
        self._rows: dict[bytes, Array] = {}

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        """Pass each observation, less its mean SNRs, to the agent built for those mean SNRs."""
        actions = np.empty(len(obs), np.int64)
        for agent, rows, plain in self._split(obs):
            actions[rows] = agent.act(plain, slot[rows], deterministic)
        return actions

    def action_values(self, obs: ArrayLike, slots_left: ArrayLike) -> Array:
        """Return every action's optimal value Q*(s, a), for the mean SNRs in each observation.

        Args:
            obs: one observation, (width,), or a batch of them, (batch, width).
            slots_left: how many slots of the episode follow this one.

        Returns:
            The values, (batch, actions), or (actions,) for one observation.
        """
        of_batch = functools.partial(self._call_each, "action_values")
        return for_each_observation(self, of_batch, obs, slots_left, None)

    def regrets(self, obs: ArrayLike, slots_left: ArrayLike) -> Array:
        """Return every action's regret against the optimum for each observation's mean SNRs.

        Args:
            obs: one observation, (width,), or a batch of them, (batch, width).
            slots_left: how many slots of the episode follow this one.

        Returns:
            The regrets in bits, (batch, actions), or (actions,) for one observation.
        """
        of_batch = functools.partial(self._call_each, "regrets")
        return for_each_observation(self, of_batch, obs, slots_left, None)

    def _call_each(self, method: str, batch: Array, left: Array) -> Array:
        """Call `method` on the optimal policy for each row's mean SNRs, and merge the results."""
        results = np.empty((len(batch), len(self.scenario.actions)))
        for agent, rows, plain in self._split(batch):
            if not hasattr(agent, method):
                raise InputError(f"only OptimalPolicy knows {method}, not {type(agent).__name__}")
            results[rows] = getattr(agent, method)(plain, left[rows])
        return results

    def _split(self, obs: Array) -> Iterator[tuple[Any, Array, Array]]:
        """Divide a batch by its observed mean SNRs, and yield each group with its own agent.

        Args:
            obs: the observations, (batch, width).

        Yields:
            An agent, the numbers of its rows, and those rows without their mean SNRs.
        """
        means = self.scenario.layout.means
        if self._shown is None or not np.array_equal(self._shown, obs[:, means]):
            self._group_by_placement(obs[:, means].copy())
        for key, rows in self._rows.items():
            yield self._agents[key], rows, obs[rows, : means.start]

    def _group_by_placement(self, shown: Array) -> None:
        """Group the batch's rows by their mean SNRs, and build an agent for each new group.

        `shown` holds log2(1 + mean SNR), (batch, links). Agents that no row needs are dropped.
        """
        placements, placement_of_row = np.unique(shown, axis=0, return_inverse=True)
        self._agents = {
            placement.tobytes(): self._agents.get(placement.tobytes()) or self._solve(placement)
            for placement in placements
        }
        self._rows = {
            key: np.flatnonzero(placement_of_row == n) for n, key in enumerate(self._agents)
        }
        self._shown = shown

    def _solve(self, shown: Array) -> Agent:
        """Build an agent for fixed mean SNRs, given as `shown` = log2(1 + mean SNR), (links,)."""
        make, arguments, keywords = self._recipe
        mean_snr = np.expm1(shown.astype(np.float64) * LN2)
        gains = rounded(self.scenario, self.scenario.gains_of(mean_snr))
        return make(self.scenario.placed(gains), *arguments, **keywords)
