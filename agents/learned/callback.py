"""`ScoreCallback`, which logs the benchmark's curves in a user's own Stable-Baselines3 run."""

import contextlib
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecNormalize

from agents.learned.curves import Scalars, point_is_due, validation_scalars
from agents.sb3.aids import Clock
from agents.scoring.arguments import resolve
from agents.scoring.baseline_scores import evaluate_baselines
from agents.scoring.predictor import Player
from agents.scoring.protocol import Protocol
from agents.scoring.wrappers.trial import global_draws_undone
from marc_env import Scenario
from marc_env.errors import whole


class ScoreCallback(BaseCallback):
    """Logs the share of the bound, and the other `eval/` curves, while any SB3 algorithm learns.

    ```python
    model.learn(100_000, callback=agents.ScoreCallback(scenario))
    ```

    It evaluates the greedy policy on validation channels, which `agents.score` never uses. It
    applies the run's `VecNormalize` statistics, passes masks and recurrent state, and leaves the
    training itself exactly as it would be.

    Args:
        scenario: what to score on: a `Scenario`, an id, a scenario file, or an environment. Its
            Gymnasium wrappers are copied at each point, and their reward is logged.
        every: the steps between two points. By default a run has about twelve.
        protocol: the episodes' length and seed. A point rolls out at most 32 episodes.

    Attributes:
        curve: the points so far, each with its `steps` and its values by TensorBoard tag.
    """

    def __init__(
        self, scenario: Scenario | Any, every: int | None = None, protocol: Protocol | None = None
    ) -> None:
        super().__init__()
        self._setting = resolve(scenario, protocol, around_models=(VecNormalize, Clock))
        self.scenario = self._setting.scenario
        self.every = None if every is None else whole("every", every, 1)
        self.curve: list[Scalars] = []
        with self._leaving_the_generators():
            self._baselines = evaluate_baselines(self._setting)

    def _on_training_start(self) -> None:
        """Refuse a model that cannot act in the scenario, and log the curve's first point."""
        Player(self.model, self.scenario, self._setting.effect)  # made only for its checks
        self._first = self.model.num_timesteps
        self._last = self._first
        if not self.curve or self.curve[-1]["steps"] != self._first:
            self._add_point()

    def _on_rollout_start(self) -> None:
        """Log a point if one is due. This follows an update, so each policy is evaluated once."""
        step = self.model.num_timesteps
        if self.every:
            due = step // self.every > self._last // self.every
        else:
            steps = max(self.model._total_timesteps - self._first, 1)
            due = point_is_due(self._last - self._first, step - self._first, steps)
        if due:
            self._add_point()

    def _on_step(self) -> bool:
        """Let training go on."""
        return True

    def _on_training_end(self) -> None:
        """Log a point for the final policy, unless it has one."""
        if self.model.num_timesteps > self._last:
            self._add_point()

    def _leaving_the_generators(self) -> contextlib.AbstractContextManager[Any]:
        """Return a context that undoes a wrapper's draws from the global generators SB3 uses."""
        return contextlib.nullcontext() if self._setting.wrapper is None else global_draws_undone()

    def _add_point(self) -> None:
        """Evaluate the model on the validation channels, and add that to the curve and the log."""
        self._last = self.model.num_timesteps
        with self._leaving_the_generators():
            scalars = validation_scalars(self.model, self._setting, self._baselines)
        self.curve.append({"steps": self._last, **scalars})
        for tag, value in scalars.items():
            # SB3's terminal table cuts long names short, and refuses two that are then alike.
            excluded = ("stdout", "log") if "user_" in tag else None
            self.logger.record(tag, value, exclude=excluded)
        self.logger.dump(self._last)
