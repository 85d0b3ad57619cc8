"""The policy that is greedy in a fitted value of the backlog and the channel."""

import numpy as np

from agents.analytic.shortlisted import best_option
from agents.analytic.solved import Solved
from agents.base import Array, slots_left
from marc_env import Scenario
from marc_env.envs.observation import read
from marc_env.theory.bellman import option_scores
from marc_env.theory.fitting import fit_value
from marc_env.theory.options import shortlist


class FittedPolicy(Solved):
    """Close to optimal under correlated fading: `marc_env.penalised_gap` says how close.

    Args:
        scenario: one relay without a deadline, on built-in fading with perfect CSI.
        horizon: the length of an episode. The policy counts slots, so pass `state` back.
        seed: of the channels that it is fitted on.
    """

    counts_slots = True

    def __init__(self, scenario: Scenario, horizon: int | None = None, *, seed: int = 0) -> None:
        super().__init__(scenario)
        self.horizon = scenario.episode_slots() if horizon is None else horizon
        self.fitted = fit_value(scenario, self.horizon, seed=seed)

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        scenario, fitted, left = self.scenario, self.fitted, slots_left(self.horizon, slot)
        seen = read(scenario, obs)
        options = shortlist(scenario, seen.snr)
        terms = fitted.terms(scenario, seen.snr, options)
        worth = np.empty((len(obs), len(fitted.grid)))
        for each in np.unique(left):
            worth[left == each] = fitted.worth(terms[left == each], each)
        size, rows = scenario.buffer_limit, np.arange(len(obs))
        scores = option_scores(options, seen.backlog[:, 0], size, fitted.grid, worth, rows)
        return best_option(scenario, seen, slot, options, scores)
