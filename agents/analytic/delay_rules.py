"""Two baselines from the literature that trade throughput against delay, by one parameter each.

Both are reconstructions. By default the parameter is the value of `settings_to_try` that earns the
most reward in simulated episodes.
"""

import math
from typing import Any, ClassVar

import numpy as np

from agents.analytic.expert import LambdaPolicy
from agents.analytic.greedy import RewardPolicy, rate_scale
from agents.analytic.solved import Solved
from agents.analytic.trials import CANDIDATES, Trials
from agents.base import Array
from marc_env import Scenario
from marc_env.cell.layout import Observation
from marc_env.errors import real, whole
from marc_env.rules.action_outcomes import Outcomes, action_rewards, table_size
from marc_env.theory.cache import cached
from marc_env.theory.options import Options

# In multiples of `rate_scale`: three to an octave where delays are short, and a few beyond.
_SETTINGS = np.array([1 / 64, 1 / 8, *2 ** (np.arange(-6, CANDIDATES - 10) / 3), 50, 1000])
# The slots that each candidate plays, in episodes of at most so many, and the most values of action
# outcomes in all. They are counts, not times, so that every machine finds the same setting.
_SLOTS = 8000
_LONGEST_EPISODE = 1000
_TABLE_VALUES = 500_000_000
_ROUNDING = 1e-5  # a backlog is read from a float32 observation
_LEAST_WEIGHT = 1e-9


def settings_to_try(scenario: Scenario) -> Array:
    """Return the values to try in tuning a backlog cap or a Lyapunov weight V, in bits."""
    return _SETTINGS * rate_scale(scenario.placed())


class CappedPolicy(LambdaPolicy):
    """The paper's Lagrangian scheduler (`LambdaPolicy`), with a cap on each relay's backlog.

    If storing would pass the cap, it takes its next best action. Its choices ignore delay and
    energy costs.

    Args:
        scenario: the scenario to tune for and act in.
        horizon: the length of the episodes to tune for; by default the scenario's own.
        cap: the most bits that a relay may hold. By default it is tuned for the scenario's reward,
            on channels that evaluation does not use. A measured SNR trace is itself used for
            tuning.
        seed: the seed of the tuning.
        effort: the fraction of the default tuning budget. If the mean gains are redrawn in each
            episode, each draw gets a third by default.

    Examples:
        >>> import agents
        >>> from marc_env import make_scenario
        >>> scenario = make_scenario("StrongRelay-v0")
        >>> policy = agents.CappedPolicy(scenario, cap=3)
        >>> agents.evaluate(policy, scenario, episodes=10, slots=100).backlog < 3
        True
    """

    for_each: ClassVar[dict[str, Any]] = {"effort": 1 / 3}

    def __init__(
        self,
        scenario: Scenario,
        horizon: int | None = None,
        *,
        cap: float | None = None,
        seed: int = 0,
        effort: float = 1.0,
    ) -> None:
        super().__init__(scenario)
        if cap is None:
            cap = _tune(scenario, "cap", *_trial_size(scenario, horizon, effort), seed)
        self.cap: Any = real("cap", cap, 0, math.inf)  # in trials, one for each instance

    def _options(self, seen: Observation) -> Options:
        """Return the candidate actions, ranking last those that would store beyond the cap."""
        options = super()._options(seen)
        relay = self.scenario.actions.relays[options.action]
        held = np.take_along_axis(seen.backlog, relay, axis=1)
        after = np.minimum(held + options.flow, self.scenario.buffer_limit)
        passes_cap = after > np.reshape(self.cap, (-1, 1)) * (1 + _ROUNDING)
        barred = (options.flow > 0) & passes_cap
        return options._replace(
            direct=np.where(barred, -1.0, options.direct), flow=np.where(barred, 0.0, options.flow)
        )


class DriftPolicy(Solved, RewardPolicy):
    """Lyapunov drift-plus-penalty: maximises V · reward − the growth of ½ Σ backlog².

    Users who always have bits have no queue, so a bit counts as reward when it leaves its user, as
    in flow control. If it counted only on delivery, the rule would never store one.

    Args:
        scenario: the scenario to tune for and act in.
        horizon: the length of the episodes to tune for; by default the scenario's own.
        weight: V, in bits. A relay stores nothing once it holds that many. By default it is tuned
            for the scenario's reward, on channels that evaluation does not use. A measured SNR
            trace is itself used for tuning.
        seed: the seed of the tuning.
        effort: the fraction of the default tuning budget. If the mean gains are redrawn in each
            episode, each draw gets a third by default.
    """

    for_each: ClassVar[dict[str, Any]] = {"effort": 1 / 3}

    def __init__(
        self,
        scenario: Scenario,
        horizon: int | None = None,
        *,
        weight: float | None = None,
        seed: int = 0,
        effort: float = 1.0,
    ) -> None:
        super().__init__(scenario)
        if weight is None:
            weight = _tune(scenario, "weight", *_trial_size(scenario, horizon, effort), seed)
        self.weight: Any = real("weight", weight, _LEAST_WEIGHT, math.inf)  # in trials, an array

    def scores(self, table: Outcomes, seen: Observation, rows: slice) -> Array:
        """Score each action by drift-plus-penalty: its reward − the growth of ½ Σ backlog² / V."""
        scenario = self.scenario
        weight = self.weight if np.ndim(self.weight) == 0 else self.weight[rows]
        backlog = seen.queues.sum(axis=2).T[table.places]  # (actions, touched, batch)
        change = table.change.sum(axis=2)
        drift = (change * (backlog + change / 2)).sum(axis=1)
        reward = action_rewards(scenario, seen, table)
        if not scenario.traffic:
            reward = reward + table.into_relay
        return reward - drift / weight


def _trial_size(scenario: Scenario, horizon: int | None, effort: float) -> tuple[int, int]:
    """Return the number and length of the episodes that test each parameter value in tuning."""
    if horizon is not None:
        horizon = whole("horizon", horizon, 1)
    effort = real("effort", effort, 0.01, 100)
    budget = math.ceil(effort * min(_SLOTS, _TABLE_VALUES / table_size(scenario) / CANDIDATES))
    longest = math.ceil(_LONGEST_EPISODE * min(effort, 1))
    slots = min(scenario.episode_slots(horizon), longest, budget)
    return min(budget // slots, 2 * slots), slots  # very short episodes are for quick trials


@cached()
def _tune(scenario: Scenario, setting: str, episodes: int, slots: int, seed: int) -> float:
    """Return the backlog "cap" or drift "weight" that earns the most reward in simulation."""
    values = settings_to_try(scenario)
    policy = CappedPolicy(scenario, cap=1) if setting == "cap" else DriftPolicy(scenario, weight=1)
    setattr(policy, setting, values.repeat(episodes))
    earned = Trials(scenario, episodes, seed).earnings(policy, slots)
    return float(values[earned.argmax()])
