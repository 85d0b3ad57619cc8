"""The policy that is greedy in a fitted value of the backlog and the channel."""

import numpy as np

from agents.analytic.shortlisted import best_option
from agents.analytic.solved import Solved
from agents.base import Array, slots_left
from marc_env import Scenario
from marc_env.envs.observation import read
from marc_env.theory.bounds.fitting import fit_value, options_and_terms
from marc_env.theory.optimum.bellman import option_scores


class FittedPolicy(Solved):
    """Takes the action with the most reward plus fitted value of the backlog it leaves.

    The value also depends on the present channel, which makes the policy close to optimal under
    correlated fading. `marc_env.penalised_gap` says how close.

    Args:
        scenario: one relay without a deadline, on built-in fading with perfect CSI.
        horizon: the length of an episode. The policy counts slots, so pass `state` back.
        seed: the seed of the channels that it is fitted on.
    """

    counts_slots = True

    def __init__(self, scenario: Scenario, horizon: int | None = None, *, seed: int = 0) -> None:
        super().__init__(scenario)
        self.horizon = scenario.episode_slots() if horizon is None else horizon
        self.fitted = fit_value(scenario, self.horizon, seed=seed)

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        """Return the actions that are greedy in the fitted value function."""
        scenario = self.scenario
        fitted = self.fitted
        seen = read(scenario, obs)
        options, terms = options_and_terms(scenario, fitted, seen.snr)
        left = slots_left(self.horizon, slot)
        values = np.empty((len(obs), len(fitted.grid)))  # each row has its own value function
        for slots in np.unique(left):
            rows = left == slots
            values[rows] = fitted.worth(terms[rows], slots)
        values -= scenario.objective.holding_cost(fitted.grid)
        backlog = seen.backlog[:, 0]
        table_of = np.arange(len(obs))
        scores = option_scores(
            options, backlog, scenario.buffer_limit, fitted.grid, values, table_of
        )
        return best_option(scenario, seen, slot, options, scores)
