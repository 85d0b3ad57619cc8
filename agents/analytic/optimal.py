"""Policies from dynamic programming over what the relays hold."""

import warnings

import numpy as np

from agents.analytic.expert import LambdaPolicy
from agents.analytic.packets import PacketPlanner
from agents.analytic.shortlisted import best_option
from agents.analytic.solved import Solved
from agents.analytic.ties import BreaksTies
from agents.base import Agent, Array, slots_left
from marc_env import Scenario
from marc_env.envs.observation import read
from marc_env.theory.bellman import option_scores
from marc_env.theory.posterior import options_to_act_on
from marc_env.theory.programme import is_endless, is_exact, solve_programme


class PlannerPolicy(Solved, BreaksTies):
    """Dynamic programming as if slots were independent and their rates were the expected ones.

    Where that is so, this is `OptimalPolicy`. Elsewhere it is a strong heuristic.

    Args:
        scenario: the cell.
        horizon: the length of an episode, or None to maximise the long-run rate. With a horizon
            the policy counts slots, so pass `state` back to `predict`.
        seed: of the channel sample.

    Attributes:
        value: the predicted bits per slot.
        error: an estimate of the numerical error of `value`, from the grid and the sample.
        is_optimal: whether no policy can do better on this scenario.
    """

    def __init__(self, scenario: Scenario, horizon: int | None = None, *, seed: int = 0) -> None:
        super().__init__(scenario)
        self.horizon = horizon
        if horizon is not None:
            self.counts_slots = True
        self._delegate: Agent | None = None
        if horizon is None and is_endless(scenario):
            self._delegate = expert = LambdaPolicy(scenario, seed=seed)
            self.value, self.error = expert.solution.throughput, expert.solution.error
            self.is_optimal = scenario.independent
            return
        self.programme = solve_programme(scenario, horizon, seed=seed)
        self.value, self.error = self.programme.value, self.programme.error
        self.is_optimal = is_exact(scenario, horizon)
        if scenario.rates is not None:
            self._delegate = PacketPlanner(scenario, horizon, self.programme, seed)

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        if self._delegate is not None:
            return self._delegate.act(obs, slot, deterministic)
        scenario, plan = self.scenario, self.programme
        seen = read(scenario, obs)
        table = np.searchsorted(plan.slots_left, slots_left(self.horizon or 1, slot), "right") - 1
        options, size = options_to_act_on(scenario, seen.snr), scenario.buffer_limit
        scores = option_scores(options, seen.backlog[:, 0], size, plan.grid, plan.tables, table)
        return best_option(scenario, seen, slot, options, scores, find_twins=not scenario.noisy)


class OptimalPolicy(PlannerPolicy):
    """The true optimum, for independent slots. It warns on a scenario where it is not that."""

    def __init__(self, scenario: Scenario, horizon: int | None = None, *, seed: int = 0) -> None:
        super().__init__(scenario, horizon, seed=seed)
        if not self.is_optimal:
            warnings.warn(
                "no exact optimum is known for this scenario, and this policy is only a "
                "heuristic on it: call it PlannerPolicy",
                stacklevel=2,
            )
