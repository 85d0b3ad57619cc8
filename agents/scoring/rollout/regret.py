"""Regret in an evaluation: `Referee` computes it for each action, and `RegretMeter` sums it.

`agents.analytic.regret` defines the regret of one decision. The meter only watches: it copies what
the environment showed and what the agent did, and tells the agent nothing.
"""

from typing import Any

import numpy as np

from agents.analytic.fitted import FittedPolicy
from agents.analytic.optimal import OptimalPolicy
from agents.base import Array
from agents.scoring.bounds import NoBound, estimate_applies, searched_gap, why_no_optimum
from agents.scoring.episodes.setting import Setting
from agents.scoring.statistics import mean_interval
from marc_env import InputError, Scenario
from marc_env.theory.optimum.mistakes import MISTAKES, NO_MISTAKE, Verdicts
from marc_env.theory.optimum.programme import COARSE_GRID, Unknown, method_for

OWN_REWARD = "a reward of your own, for which no optimum is known"
OWN_MASKS = "action masks of your own, which the optimal policy does not obey"

# A meter buffers this many observation entries, since each call to compute regrets has an overhead.
_KEPT_VALUES = 2_000_000
# A coarse grid's values come from a small sample of channels, so a regret errs in proportion to its
# size too. Against the paired loss over 4 million slots of three cells, that was up to 1.2% of it.
_COARSE_GRID_ERROR = 0.015
_LARGEST_GAP = 0.01  # of the reward. Above it, a fitted value is too far from the optimal one.


def no_regret(reason: str) -> InputError:
    """Return the error "regret needs the optimum, and is not known with `reason`"."""
    return InputError(f"regret needs the optimum, and is not known with {reason}")


def why_not_under_wrapper(setting: Setting) -> str | None:
    """Return why the wrapper rules out regret (a custom reward or masks), or else None."""
    effect = setting.effect
    if effect is not None and effect.changes.reward:
        return OWN_REWARD
    if effect is not None and effect.changes.masks:
        return OWN_MASKS
    return None


class Referee:
    """Computes each action's regret in the evaluation episodes, from the optimal value function.

    If user positions vary, each set has its own value function. The optimum must be known, which
    `checked` verifies.

    Attributes:
        scenario: the setting's scenario.
        is_approximate: whether the value function is a fitted one, and not the optimal one.
    """

    is_approximate = False
    _policy: Any = OptimalPolicy

    def __init__(self, setting: Setting) -> None:
        self.scenario = setting.scenario
        cells = setting.cells()
        self._policies = [self._policy(cell, horizon=setting.slots) for cell in cells]
        self._episodes_each = setting.episodes // len(cells)
        self._width = cells[0].layout.width  # without a placement's mean SNRs

    @classmethod
    def checked(cls, setting: Setting) -> "Referee":
        """Build the regret calculator for a setting. Raise `InputError` if regret is unknown."""
        method = method_for(setting.scenario, setting.slots)
        reason = why_not_under_wrapper(setting)  # before anything is solved in vain
        if isinstance(method, Unknown):
            if reason is None and FittedReferee.is_close(setting):
                return FittedReferee(setting)
            raise no_regret(method.reason)
        if reason is not None:
            raise no_regret(reason)
        unknown = why_no_optimum(setting)
        if unknown is not None:
            raise no_regret(unknown.reason)
        return cls(setting)

    def with_value_error(
        self, values: dict[str, Any], margins: dict[str, Any], throughputs: Array
    ) -> dict[str, Any]:
        """Return the regret's 95% margins, widened by the value function's numerical error.

        The kinds of mistake share that error as they share the regret.

        Args:
            values: the agent's metrics by name.
            margins: their margins over the episodes.
            throughputs: its bits per slot in each episode, or for each set of user positions.
        """
        regret = values["regret"]
        if not regret or margins["regret"] is None:
            return {}
        error = self._error(regret, margins["regret"], throughputs)
        by_mistake = {
            kind: margin + error * values["regret_by_mistake"][kind] / regret
            for kind, margin in margins["regret_by_mistake"].items()
        }
        return {"regret": margins["regret"] + error, "regret_by_mistake": by_mistake}

    def _error(self, regret: float, margin: float, throughputs: Array) -> float:
        """Return how far the solver's discretised value function may have biased a mean regret.

        The grid's error is capped at `regret`, since an agent with less is nearly the solved
        policy. If the 95% `margin` would miss the agent's measured gap to the optimum, the result
        covers that.
        """
        programmes = [policy.programme for policy in self._policies]
        of_values = np.mean([each.grid_error + each.interpolation_error for each in programmes])
        error = min(float(of_values), regret)
        if method_for(self.scenario, self._policies[0].horizon) is COARSE_GRID:
            error += _COARSE_GRID_ERROR * regret
        return max(error, self._mismatch(regret, margin, throughputs))

    def _mismatch(self, regret: float, margin: float, throughputs: Array) -> float:
        """Return |optimum − throughput − regret| plus the solver's error, or 0 if it is noise.

        Regret equals optimum − throughput on average, unless the value function is inaccurate in
        the states that this agent visits.
        """
        interval = mean_interval(throughputs)
        if interval is None:
            return 0.0
        optimum = np.mean([policy.value for policy in self._policies])
        error = np.mean([policy.error for policy in self._policies])
        mismatch = abs(optimum - throughputs.mean() - regret)
        chance = np.ptp(interval) + 2 * margin  # about four standard errors
        return float(mismatch + error) if mismatch > chance else 0.0

    def numbers_of(self, form: Scenario) -> Array | None:
        """Map the action indices of `form`, a variant of the scenario, to the scenario's own.

        It is None if the variant has an action which this scenario lacks.
        """
        return self.scenario.actions.numbers_of(form.actions)

    def judge(self, episodes: Array, obs: Array, left: Array, actions: Array) -> Verdicts:
        """Return each action's regret and kind of mistake, both (slots, episodes).

        Args:
            episodes: the episodes' numbers in the setting.
            obs: the plain observations, (slots, episodes, width).
            left: the slots left after each of these slots, (slots,).
            actions: the actions' numbers, (slots, episodes).
        """
        results = Verdicts(np.empty(actions.shape), np.empty(actions.shape, np.int8))
        placement_of = episodes // self._episodes_each
        for placement in np.unique(placement_of):
            columns = np.flatnonzero(placement_of == placement)
            regret, mistake = self._policies[placement].judge(
                obs[:, :, : self._width].take(columns, axis=1).reshape(-1, self._width),
                left.repeat(len(columns)),
                actions.take(columns, axis=1).ravel(),
            )
            results.regret[:, columns] = regret.reshape(len(left), -1)
            results.mistake[:, columns] = mistake.reshape(len(left), -1)
        return results


class FittedReferee(Referee):
    """Computes regret from the fitted value function, where that is nearly the optimal one.

    The regrets are approximate: they add up to about an agent's loss against the fitted policy.
    They count only if `is_close` says so.

    Attributes:
        setting: the episodes, without a user's wrapper.
        policy: the fitted policy.
        fitted_scores: that policy's reward per slot in each episode. The evaluation loop fills it
            in when it is first needed.
    """

    is_approximate = True
    _policy = FittedPolicy

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.setting = setting.without_wrapper()
        (self.policy,) = self._policies
        self.fitted_scores: Array | None = None

    @staticmethod
    def is_close(setting: Setting) -> bool:
        """Tell whether the fitted-value baseline is within 1% of the optimum, by beam search."""
        if not estimate_applies(setting.scenario, setting.slots):
            return False
        try:
            found = searched_gap(setting)
        except NoBound:
            return False
        return found.doubt is None and found.gap < _LARGEST_GAP * found.reward

    def _error(self, regret: float, margin: float, throughputs: Array) -> float:
        """Return the regret's distance from the agent's measured loss against the fitted policy.

        The distance is to the farther end of that loss's 95% interval. It is measured every time,
        because it differs from one fit to the next, and each kind of processor gives another fit.
        """
        assert self.fitted_scores is not None
        interval = mean_interval(self.fitted_scores - throughputs)
        assert interval is not None  # one episode has no margin to widen
        return float(np.abs(np.subtract(interval, regret)).max())


class RegretMeter:
    """Accumulates the regret of each of a batch of parallel episodes, by kind of mistake.

    In each slot, call `see` before the agent acts and `record` after it.

    Args:
        referee: computes the regret of each action.
        numbers: the referee's number for each of the agent's actions.
        episodes: the episodes' numbers in the setting.
        slots: their length.
    """

    def __init__(self, referee: Referee, numbers: Array, episodes: Array, slots: int) -> None:
        self._referee = referee
        self._numbers = numbers
        self._episodes = episodes
        self._slots_left = slots
        width = referee.scenario.layout.width
        capacity = int(np.clip(_KEPT_VALUES // (len(episodes) * width), 1, slots))
        self._obs = np.empty((capacity, len(episodes), width), np.float32)
        self._actions = np.empty((capacity, len(episodes)), np.int64)
        self._kept = 0
        self._bits = np.zeros((len(episodes), len(MISTAKES)))
        self._optimal = np.zeros(len(episodes))

    def see(self, obs: Array) -> None:
        """Buffer a copy of a slot's unwrapped observations, which the agent might modify."""
        self._obs[self._kept] = obs

    def record(self, actions: Array) -> None:
        """Buffer the actions of the current slot, and compute regrets if the buffer is full."""
        self._actions[self._kept] = actions
        self._kept += 1
        self._slots_left -= 1
        if self._kept == len(self._obs) or self._slots_left == 0:
            self._flush()

    def sums(self) -> dict[str, Array]:
        """Return each episode's "regret" by kind of mistake, and its count of "optimal" actions."""
        return {"regret": self._bits, "optimal": self._optimal}

    def _flush(self) -> None:
        """Compute the regrets of the buffered slots, add them to the sums, and empty the buffer."""
        kept = self._kept
        left = self._slots_left + np.arange(kept)[::-1]
        actions = self._numbers[self._actions[:kept]]
        regret, mistake = self._referee.judge(self._episodes, self._obs[:kept], left, actions)
        for kind in range(len(MISTAKES)):
            self._bits[:, kind] += np.einsum("se,se->e", regret, mistake == kind)
        self._optimal += (mistake == NO_MISTAKE).sum(axis=0)
        self._kept = 0
