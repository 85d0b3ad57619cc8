"""Schedulers that rest on a cell's mean SNRs. With placements, one is solved for each."""

import functools
import inspect
from typing import Any, ClassVar

import numpy as np

from agents.base import Agent, Array
from marc_env import Scenario
from marc_env.cell.layout import LN2
from marc_env.scenario.gains import highest_gain


def rounded(scenario: Scenario, gains_db: Array) -> Array:
    """To 0.0001 dB. An observation's float32 holds a gain well within that.

    So a rounded placement is read back exactly, and its solutions serve the bounds too.
    """
    return gains_db.round(4).clip(max=highest_gain(scenario.snr_db))


class _ArgumentsOfInit:
    """For `help` and `inspect`, which would otherwise show those of `__new__`."""

    def __get__(self, agent: Any, kind: Any) -> inspect.Signature:
        return inspect.signature(functools.partial(kind.__init__, None))


class Solved(Agent):
    """Made for a scenario with placements, a subclass gives a `ForEachPlacement` of itself.

    Attributes:
        for_each: arguments that it then has by default.
    """

    for_each: ClassVar[dict[str, Any]] = {}
    __signature__ = _ArgumentsOfInit()

    def __new__(cls, scenario: Any = None, *arguments: Any, **keywords: Any) -> Any:
        if isinstance(scenario, Scenario) and scenario.placements is not None:
            return ForEachPlacement(scenario, cls, *arguments, **cls.for_each | keywords)
        return super().__new__(cls)


class ForEachPlacement(Agent):
    """Plays `make(placed, …)` for each placement that it meets, on that fixed scenario."""

    counts_slots = True

    def __init__(self, scenario: Scenario, make: Any, *arguments: Any, **keywords: Any) -> None:
        super().__init__(scenario)
        self._recipe = make, arguments, keywords
        self._shown: Array | None = None
        self._agents: dict[bytes, Agent] = {}
        self._rows: dict[bytes, Array] = {}

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        means = self.scenario.layout.means
        if self._shown is None or not np.array_equal(self._shown, obs[:, means]):
            self._meet(obs[:, means].copy())
        actions = np.empty(len(obs), np.int64)
        for key, rows in self._rows.items():
            plain = obs[rows, : means.start]
            actions[rows] = self._agents[key].act(plain, slot[rows], deterministic)
        return actions

    def _meet(self, shown: Array) -> None:
        placements, which = np.unique(shown, axis=0, return_inverse=True)
        self._agents = {
            each.tobytes(): self._agents.get(each.tobytes()) or self._solve(each)
            for each in placements
        }
        self._rows = {key: np.flatnonzero(which == n) for n, key in enumerate(self._agents)}
        self._shown = shown

    def _solve(self, shown: Array) -> Agent:
        make, arguments, keywords = self._recipe
        mean_snr = np.expm1(shown.astype(np.float64) * LN2)
        gains = rounded(self.scenario, self.scenario.gains_of(mean_snr))
        return make(self.scenario.placed(gains), *arguments, **keywords)
