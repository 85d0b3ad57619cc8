"""The policy that is greedy in a fitted value function of the queues and the channel."""

from collections.abc import Iterator

import numpy as np

from agents.analytic.shortlisted import best_option
from agents.analytic.solved import Solved
from agents.analytic.ties import best_actions
from agents.base import Array, slots_left
from marc_env import Scenario
from marc_env.cell.layout import Observation
from marc_env.envs.observation import read
from marc_env.support import slices
from marc_env.theory.bounds.fitting import FittedValue, fit_value, options_and_terms
from marc_env.theory.bounds.neural.queue_value import Lookahead, QueueValue, rows_at_once
from marc_env.theory.optimum.bellman import option_scores
from marc_env.theory.optimum.mistakes import Verdicts, charge
from marc_env.theory.options import Options

_ROUNDING = 1e-5  # of the network's float32 values, as a share of a typical backlog


class FittedPolicy(Solved):
    """Takes the action with the most reward plus fitted value of the queues that it leaves.

    It is close to optimal where no optimum is known: under correlated fading, with traffic, and
    with many relays or long deadlines. `marc_env.penalised_gap` says how close.

    Args:
        scenario: any scenario on built-in fading with perfect CSI.
        horizon: the length of an episode. The policy counts slots, so pass `state` back.
        seed: the seed of the channels that it is fitted on.
        effort: a multiple of the default compute budget, if the value is a neural network.
    """

    counts_slots = True

    def __init__(
        self, scenario: Scenario, horizon: int | None = None, *, seed: int = 0, effort: int = 1
    ) -> None:
        super().__init__(scenario)
        self.horizon = scenario.episode_slots() if horizon is None else horizon
        self.fitted = fit_value(scenario, self.horizon, seed=seed, effort=effort)

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        """Return the actions that are greedy in the fitted value function."""
        left = slots_left(self.horizon, slot)
        if isinstance(self.fitted, FittedValue):
            return self._act_on_grid(self.fitted, read(self.scenario, obs), slot, left)
        actions = np.empty(len(obs), np.int64)
        for rows, seen, lookahead in self._lookaheads(obs, left):
            _, is_best = lookahead.best()
            actions[rows] = best_actions(self.scenario, seen, slot[rows], is_best)
        return actions

    def _act_on_grid(
        self, fitted: FittedValue, seen: Observation, slot: Array, left: Array
    ) -> Array:
        """Return the greedy actions for a value function on a grid of backlogs."""
        scenario = self.scenario
        options, terms = options_and_terms(scenario, fitted, seen.snr)
        values = np.empty((len(slot), len(fitted.grid)))  # each row has its own value function
        for slots in np.unique(left):
            rows = left == slots
            values[rows] = fitted.worth(terms[rows], slots)
        values -= scenario.objective.holding_cost(fitted.grid)
        backlog = seen.backlog[:, 0]
        table_of = np.arange(len(slot))
        scores = option_scores(
            options, backlog, scenario.buffer_limit, fitted.grid, values, table_of
        )
        return best_option(scenario, seen, slot, options, scores)

    def judge(self, obs: Array, left: Array, actions: Array) -> Verdicts:
        """Return the approximate regret and kind of mistake of one action for each observation.

        That is the fitted value of this policy's action, less that of the given one. The value
        function must be a neural network.

        Args:
            obs: the observations, (batch, width).
            left: the slots left after this one, (batch,).
            actions: the actions' numbers, (batch,).

        Returns:
            The `regret` and the `mistake` of each decision.
        """
        assert isinstance(self.fitted, QueueValue)
        modes = self.scenario.actions.modes
        verdicts = Verdicts(np.empty(len(obs)), np.empty(len(obs), np.int8))
        for rows, _, lookahead in self._lookaheads(obs, left):
            taken = actions[rows]
            slots = np.arange(len(taken))
            best_value, is_best = lookahead.best()
            in_own_mode = is_best & (modes[:, None] == modes[taken])
            best = np.where(in_own_mode.any(axis=0), in_own_mode.argmax(0), is_best.argmax(0))

            pairs = np.column_stack([taken, best]).astype(np.int32)
            values = np.column_stack([lookahead.choices(taken[None]).value[0], best_value])
            is_eligible = lookahead.outcomes.eligible[pairs, slots[:, None]]
            flow = is_eligible.astype(np.float64)  # `charge` asks only whether an A2 can store
            options = Options(np.zeros_like(flow), flow, pairs, np.full(len(taken), 2))
            rounding = np.full(len(taken), _ROUNDING * self.fitted.unit)
            verdicts.regret[rows], verdicts.mistake[rows] = charge(
                self.scenario, options, values.astype(float), is_eligible[:, 0].copy(), rounding
            )
        return verdicts

    def _lookaheads(
        self, obs: Array, left: Array
    ) -> Iterator[tuple[slice, Observation, Lookahead]]:
        """Split a batch into parts, and yield each one's rows, observations and action values."""
        assert isinstance(self.fitted, QueueValue)
        for rows in slices(len(obs), rows_at_once(self.scenario)):
            seen = read(self.scenario, obs[rows])
            yield rows, seen, Lookahead(self.scenario, self.fitted, seen, left[rows])
