"""The policies that are greedy in the dynamic programme's value function.

V(Q) is the return of the later slots if this slot ends with the backlog Q. In each slot they take
the action with the most reward plus V of the backlog that it leaves. Without prices, the reward is
the delivered bits.
"""

import functools
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agents.analytic.expert import LambdaPolicy
from agents.analytic.planner import Planner
from agents.analytic.regret import action_values_of_all, judge, regrets_of_all
from agents.analytic.solved import Solved, for_each_observation
from agents.analytic.ties import BreaksTies
from agents.base import Agent, Array
from marc_env import InputError, Scenario
from marc_env.theory.optimum.mistakes import Verdicts
from marc_env.theory.optimum.programme import (
    is_endless,
    is_paper_problem,
    optimum,
    planning_method,
    skips_a_period,
    solve_programme,
)
from marc_env.theory.optimum.solution import Optimum


class PlannerPolicy(Solved, BreaksTies):
    """Schedules by dynamic programming over the backlog, as if the fading were i.i.d.

    It plans with the rates that it can expect from its observation. Under i.i.d. fading with
    perfect CSI it is `OptimalPolicy`, and elsewhere it is a strong heuristic. It raises
    `InputError` where `solve_programme` does.

    Args:
        scenario: the scenario to solve and act in.
        horizon: the length of an episode, or None to maximise the long-run rate. With a horizon
            the policy counts slots, so pass `state` back to `predict`.
        seed: the seed of the channel sample.

    Attributes:
        value: the predicted reward per slot, which is the throughput less any delay and energy
            costs.
        error: an estimate of the numerical error of `value`, from the grid and the sample.
        is_optimal: whether no policy can do better on this scenario.
    """

    def __init__(self, scenario: Scenario, horizon: int | None = None, *, seed: int = 0) -> None:
        super().__init__(scenario)
        self.horizon = horizon
        if horizon is not None:
            self.counts_slots = True
        self._delegate: Agent
        if is_paper_problem(scenario, horizon):
            # V is then linear in the backlog, and the λ-policy is greedy in it.
            expert = LambdaPolicy(scenario, seed=seed)
            self._delegate = expert
            self.value = expert.solution.throughput
            self.error = expert.solution.error
            self.is_optimal = scenario.independent
            return
        pinned = scenario.pinned()  # or a custom channel would be solved twice
        self.programme = solve_programme(pinned, horizon, seed=seed)
        self.value = self.programme.value
        self.error = self.programme.error
        self.is_optimal = isinstance(optimum(pinned, horizon, seed), Optimum)
        self._delegate = self._planner(seed)

    def _planner(self, seed: int = 0) -> Planner:
        """Build the agent that is greedy in the solved value function."""
        optimum_class = planning_method(self.scenario, self.horizon).optimum_class
        return Planner(optimum_class(self.scenario, self.horizon, self.programme, seed))

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        """Return the actions with the most reward plus value of the queues left."""
        return self._delegate.act(obs, slot, deterministic)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled policy, and upgrade one that an earlier release saved."""
        vars(self).update(state)
        if "programme" not in state:
            return
        if self.scenario.rates is None and skips_a_period(self.programme):
            PlannerPolicy.__init__(self, self.scenario, self.horizon)
        elif not hasattr(state.get("_delegate"), "optimum"):
            self._delegate = self._planner()


class OptimalPolicy(PlannerPolicy):
    """The scheduler with the highest expected reward, under i.i.d. fading with perfect CSI.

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

    def action_values(self, obs: ArrayLike, slots_left: ArrayLike) -> Array:
        """Return the optimal action value Q*(s, a) of every action, to check a critic against.

        It is the expected, undiscounted return of this slot and those left, for an agent that takes
        the action and then acts optimally. It errs by up to about `error` for each slot left, much
        alike for all actions. Without a horizon the values are relative: the long run's mean reward
        is taken off each later slot, and empty queues are worth 0.

        Args:
            obs: one observation, (width,), or a batch of them, (batch, width).
            slots_left: how many slots of the episode follow this one, as for `regrets`.

        Returns:
            The values, (batch, actions), or (actions,) for one observation.

        Raises:
            InputError: if this policy is not optimal in its scenario.

        Examples:
            >>> from agents import OptimalPolicy
            >>> from marc_env import MarcEnv, make_scenario
            >>> scenario = make_scenario("MaxLink-v0")
            >>> obs, info = MarcEnv(scenario).reset(seed=0)
            >>> values = OptimalPolicy(scenario, horizon=1000).action_values(obs, slots_left=999)
            >>> values.shape, round(float(values.max()))
            ((7,), 928)
        """
        known = self._optimum()

        def of_batch(batch: Array, left: Array) -> Array:
            """Return absolute action values: the solver's, plus the value of empty queues."""
            return action_values_of_all(known, batch, left) + self._value_of_empty(left)[:, None]

        return for_each_observation(self, of_batch, obs, slots_left, self.horizon)

    def regrets(self, obs: ArrayLike, slots_left: ArrayLike) -> Array:
        """Return the regret of every action: the reward that it loses against the best one.

        That is max Q(s, ·) − Q(s, a), where Q(s, a) is the action's reward plus the optimal value
        of the queues that it leaves. Summed over an episode, an agent's regrets are on average
        the optimum less its return.

        Args:
            obs: one observation, (width,), or a batch of them, (batch, width).
            slots_left: how many slots of the episode follow this one: one number, or one for each
                observation. It is from 0 to `horizon` − 1, and has no effect without a horizon.

        Returns:
            The regrets in bits, (batch, actions), or (actions,) for one observation. That of an
                optimal action is 0.

        Raises:
            InputError: if this policy is not optimal in its scenario.

        Examples:
            >>> from agents import OptimalPolicy
            >>> from marc_env import MarcEnv, make_scenario
            >>> scenario = make_scenario("MaxLink-v0")
            >>> obs, info = MarcEnv(scenario).reset(seed=0)
            >>> regrets = OptimalPolicy(scenario, horizon=1000).regrets(obs, slots_left=999)
            >>> regrets.shape, float(regrets.min())
            ((7,), 0.0)
        """
        of_batch = functools.partial(regrets_of_all, self._optimum())
        return for_each_observation(self, of_batch, obs, slots_left, self.horizon)

    def judge(self, obs: Array, left: Array, actions: Array) -> Verdicts:
        """Return the regret and the kind of mistake of one valid action for each observation.

        This is evaluation's fast path, which does not validate its input. Other code uses
        `regrets`.

        Args:
            obs: the observations, (batch, width).
            left: the slots left after this one, (batch,).
            actions: the actions' numbers, (batch,).

        Returns:
            The `regret` and the `mistake` of each decision.
        """
        return judge(self._optimum(), obs, left, actions)

    def _value_of_empty(self, left: Array) -> Array:
        """Return the optimal return of `left` slots from empty queues, or 0 in the long run."""
        if self.horizon is None:
            return np.zeros(len(left))
        programme = self.programme
        if programme.totals is None:  # a stored policy may lack them
            programme = solve_programme(self.scenario, self.horizon)
        assert programme.totals is not None
        slots, totals = programme.totals
        correction = programme.value - totals[-1] / slots[-1]  # `value` is the more exact
        return np.interp(left, slots, totals) + correction * left

    def _optimum(self) -> Optimum:
        """Return the `Optimum` that gives action values, or raise `InputError` if there is none."""
        if not self.is_optimal:
            raise InputError(
                "an action's value or regret needs the optimum, and none is known for this "
                "scenario: it takes i.i.d. fading, perfect CSI and a grid that is fine enough"
            )
        if self.horizon is None and is_endless(self.scenario):
            raise InputError(
                "with an endless buffer, an action's value or regret needs a horizon, such as "
                "horizon=1000"
            )
        assert isinstance(self._delegate, Planner)
        return self._delegate.optimum
