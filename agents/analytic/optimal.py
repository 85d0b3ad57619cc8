"""The policies that are greedy in the dynamic programme's value function.

V(Q) is the bits that the later slots deliver if this slot ends with the backlog Q. In each slot
they take the action with the most delivered bits plus V of the backlog that it leaves.
"""

import warnings

import numpy as np

from agents.analytic.expert import LambdaPolicy
from agents.analytic.grid import GridPlanner
from agents.analytic.packets import PacketPlanner
from agents.analytic.shortlisted import best_option
from agents.analytic.solved import Solved
from agents.analytic.ties import BreaksTies
from agents.base import Agent, Array, slots_left
from marc_env import Scenario
from marc_env.envs.observation import read
from marc_env.theory.optimum.bellman import option_scores
from marc_env.theory.optimum.programme import (
    imprecision,
    is_endless,
    is_solvable,
    needs_coarse_grid,
    solve_programme,
)
from marc_env.theory.posterior import options_to_act_on


class PlannerPolicy(Solved, BreaksTies):
    """Schedules by dynamic programming over the backlog, as if the fading were i.i.d.

    It plans with the rates that it can expect from its observation. Under i.i.d. fading with
    perfect CSI it is `OptimalPolicy`, and elsewhere it is a strong heuristic. It refuses a scenario
    that `solve_programme` does not cover.

    Args:
        scenario: the scenario to solve and act in.
        horizon: the length of an episode, or None to maximise the long-run rate. With a horizon
            the policy counts slots, so pass `state` back to `predict`.
        seed: the seed of the channel sample.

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
            # V is then linear in the backlog, and the λ-policy is greedy in it.
            expert = LambdaPolicy(scenario, seed=seed)
            self._delegate = expert
            self.value = expert.solution.throughput
            self.error = expert.solution.error
            self.is_optimal = scenario.independent
            return
        self.programme = solve_programme(scenario, horizon, seed=seed)
        self.value = self.programme.value
        self.error = self.programme.error
        self.is_optimal = is_solvable(scenario, horizon) and not imprecision(
            scenario, horizon, seed
        )
        if scenario.rates is not None:
            self._delegate = PacketPlanner(scenario, horizon, self.programme, seed)
        elif needs_coarse_grid(scenario):
            self._delegate = GridPlanner(scenario, horizon, self.programme)

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        """Return the actions with the most delivered bits plus value of the backlog left."""
        if self._delegate is not None:
            return self._delegate.act(obs, slot, deterministic)
        scenario = self.scenario
        programme = self.programme
        seen = read(scenario, obs)
        left = slots_left(self.horizon or 1, slot)
        table_of = np.searchsorted(programme.slots_left, left, "right") - 1
        options = options_to_act_on(scenario, seen.snr)
        backlog = seen.backlog[:, 0]
        scores = option_scores(
            options, backlog, scenario.buffer_limit, programme.grid, programme.tables, table_of
        )
        return best_option(scenario, seen, slot, options, scores, find_twins=not scenario.noisy)


class OptimalPolicy(PlannerPolicy):
    """The scheduler with the highest expected throughput, under i.i.d. fading with perfect CSI.

    It is a `PlannerPolicy`, with the same attributes, that warns on a scenario where it is only a
    heuristic.

    Args:
        scenario: the scenario to solve and act in.
        horizon: the length of an episode, or None to maximise the long-run rate. With a horizon
            the policy counts slots, so pass `state` back to `predict`.
        seed: the seed of the channel sample.

    Examples:
        >>> from agents import OptimalPolicy
        >>> from marc_env import make_scenario
        >>> policy = OptimalPolicy(make_scenario("MaxLink-v0"), horizon=1000)
        >>> round(policy.value, 4), policy.is_optimal
        (0.9276, True)
    """

    def __init__(self, scenario: Scenario, horizon: int | None = None, *, seed: int = 0) -> None:
        super().__init__(scenario, horizon, seed=seed)
        if not self.is_optimal:
            warnings.warn(
                "no exact optimum is known for this scenario, and this policy is only a "
                "heuristic on it: call it PlannerPolicy",
                stacklevel=2,
            )
