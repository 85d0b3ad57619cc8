"""`ScoreCallback`, which logs the benchmark's curves in a user's own Stable-Baselines3 run."""

import contextlib
import time
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import TensorBoardOutputFormat
from stable_baselines3.common.vec_env import VecNormalize

from agents.learned.curves import Scalars, Validation, curve_point, point_is_due
from agents.learned.dashboards import describe_run
from agents.learned.settings import HYPERPARAMETERS
from agents.sb3.aids import Clock
from agents.scoring.arguments import resolve
from agents.scoring.baseline_scores import evaluate_baselines
from agents.scoring.learning_speed import learning_speed
from agents.scoring.predictor import Player
from agents.scoring.protocol import Protocol
from agents.support.records import outline
from agents.support.turns import global_draws_undone
from marc_env import Scenario
from marc_env.errors import whole


class ScoreCallback(BaseCallback):
    """Logs the share of the bound, the regret and the other curves while any SB3 algorithm learns.

    ```python
    model.learn(100_000, callback=agents.ScoreCallback(scenario))
    ```

    It evaluates the greedy policy on validation channels, which `agents.score` never uses. It
    applies the run's `VecNormalize` statistics, passes masks and recurrent state, and leaves the
    training itself exactly as it would be.

    Args:
        scenario: what to score on: a `Scenario`, an id, a scenario file, or an environment. Its
            Gymnasium wrappers are copied at each point, and their reward is logged.
        every: the steps between two points. By default a run has up to about twenty.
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
            self._validation = Validation(self._setting, self._baselines)
        self._seconds = 0.0  # of training, without the points
        self._timed_points: list[dict[str, Any]] = []

    @property
    def speed(self) -> dict[str, Any]:
        """The learning speed so far: "steps_to" and "seconds_to", as a run's result has them."""
        return learning_speed(self._timed_points, self._baselines)

    def _on_training_start(self) -> None:
        """Refuse a model that cannot act in the scenario, and log the curve's first point."""
        Player(self.model, self.scenario, self._setting.effect)  # made only for its checks
        self._first = self.model.num_timesteps
        self._last = self._first
        self._running_since = time.perf_counter()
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
        """Log a point for the final policy, unless it has one, and describe the run.

        That comes last, because TensorBoard keeps a run's first hyperparameters, which may be the
        user's own.
        """
        if self.model.num_timesteps > self._last:
            self._add_point()
        summaries = describe_run(self._setting, outline(self.scenario), self._model_settings())
        for output in self.logger.output_formats:
            if isinstance(output, TensorBoardOutputFormat):
                events: Any = output.writer.file_writer
                for summary in summaries:
                    events.add_summary(summary)
                events.flush()

    def _model_settings(self) -> dict[str, Any]:
        """Return the model's algorithm, network, and those usual settings that are numbers."""
        model = self.model
        usual = {name: getattr(model, name, None) for name in (*HYPERPARAMETERS, "seed")}
        settings = {name: value for name, value in usual.items() if isinstance(value, int | float)}
        return settings | {
            "algo": type(model).__name__,
            "steps": model.num_timesteps,
            "envs": model.n_envs,
            "net_arch": model.policy_kwargs.get("net_arch"),
        }

    def _leaving_the_generators(self) -> contextlib.AbstractContextManager[Any]:
        """Return a context that undoes a wrapper's draws from the global generators SB3 uses."""
        return contextlib.nullcontext() if self._setting.wrapper is None else global_draws_undone()

    def _add_point(self) -> None:
        """Evaluate the model on the validation channels, and add that to the curve and the log."""
        self._last = self.model.num_timesteps
        self._seconds += time.perf_counter() - self._running_since
        with self._leaving_the_generators():
            scalars = self._validation.scalars(self.model)
        point = {"steps": self._last, "seconds": self._seconds, **curve_point(scalars)}
        self._timed_points.append(point)
        self.curve.append({"steps": self._last, **scalars})
        for tag, value in scalars.items():
            # SB3's terminal table cuts long names short, and refuses two that are then alike.
            is_one_of_many = "user_" in tag or tag.count("/") > 1
            excluded = ("stdout", "log") if is_one_of_many else None
            self.logger.record(tag, value, exclude=excluded)
        self.logger.dump(self._last)
        self._running_since = time.perf_counter()
