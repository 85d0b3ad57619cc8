"""SB3 callbacks that record a learning curve: `CurveCallback` and `ScoreCallback`."""

import copy
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import TensorBoardOutputFormat
from stable_baselines3.common.vec_env import VecNormalize

from agents.learned.curves import Scalars, point_is_due
from agents.learned.dashboards import describe_run, model_settings
from agents.learned.recorder import History, Recorder
from agents.sb3.vec_wrappers import Clock
from agents.scoring.arguments import resolve
from agents.scoring.comparison.baseline_scores import evaluate_baselines
from agents.scoring.protocol import Protocol
from agents.scoring.rollout.predictor import Player
from agents.support.records import outline
from agents.support.rng_lock import global_draws_undone
from marc_env import Scenario
from marc_env.errors import whole


class CurveCallback(BaseCallback):
    """Adds points to a learning curve between a model's updates.

    It counts the steps of all calls of `learn`, though SB3 starts each at 0. Inside another
    callback, such as `EveryNTimesteps`, it adds a point whenever that one calls it.

    Attributes:
        step: the steps trained so far.
    """

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder
        self.step = 0
        self._earlier_steps = 0  # of calls of `learn` that the model no longer counts

    def _on_training_start(self) -> None:
        """Add the learning curve's first point."""
        self._between_updates()

    def _on_rollout_start(self) -> None:
        """Evaluate the newly updated policy for the learning curve, if a point is due."""
        self._between_updates()

    def _on_step(self) -> bool:
        """Add a learning-curve point if a parent callback triggered this one, and return True."""
        if self.parent is not None:
            self._between_updates(wants_point=True)
        return True

    def _on_training_end(self) -> None:
        """Add a learning-curve point for the final policy."""
        self._between_updates(wants_point=True)

    def _between_updates(self, wants_point: bool = False) -> None:
        """Update the step count, and add any learning-curve point with the timer paused."""
        recorder = self.recorder
        counted = self._earlier_steps + self.model.num_timesteps
        self.step = max(counted, self.step, recorder.step)
        self._earlier_steps = self.step - self.model.num_timesteps
        is_due = not recorder.points or (
            self.step > recorder.step and (wants_point or self._point_is_due())
        )
        with recorder.paused():
            self._record(is_due)

    def _record(self, with_point: bool) -> None:
        """Evaluate the model and add the result to the learning curve, if `with_point`."""
        if with_point:
            self.recorder.add(self.model, self.step)

    def _point_is_due(self) -> bool:
        """Tell whether the learning curve needs a point at this step."""
        budget = self._earlier_steps + self.model._total_timesteps
        return point_is_due(self.recorder.step, self.step, budget)


class ScoreCallback(CurveCallback):
    """An SB3 callback that logs throughput, regret and fraction of the optimum during training.

    ```python
    model.learn(100_000, callback=agents.ScoreCallback(scenario))
    ```

    It evaluates the greedy policy on validation channels, which `agents.score` never uses. It
    applies the run's `VecNormalize` statistics, passes masks and recurrent state, and leaves the
    training itself exactly as it would be. Its curve goes on over several calls of `learn`, and
    starts anew for another model that has had fewer steps.

    Args:
        scenario: what to score on: a `Scenario`, an id, a scenario file, or an environment. Its
            Gymnasium wrappers are copied at each point, and their reward is logged.
        every: the steps between two points. By default a run has up to about twenty.
        protocol: the episodes' length and seed. A point rolls out at most 32 episodes.
        on_point: a function that is called with each new item of `curve`. It may raise an
            exception to end the training, as a search for hyperparameters does to prune.

    Attributes:
        curve: the points so far, each with its `steps` and its values by TensorBoard tag.
    """

    def __init__(
        self,
        scenario: Scenario | Any,
        every: int | None = None,
        protocol: Protocol | None = None,
        on_point: Callable[[Scalars], None] | None = None,
    ) -> None:
        setting = resolve(scenario, protocol, around_models=(VecNormalize, Clock))
        self.scenario = setting.scenario
        self.every = None if every is None else whole("every", every, 1)
        self.curve: list[Scalars] = []
        self._on_point = on_point
        self._last_model: Any = None
        self._is_described = False
        with global_draws_undone():
            baselines = evaluate_baselines(setting)
        super().__init__(Recorder(setting, baselines, self._log_point))

    @property
    def speed(self) -> dict[str, Any]:
        """The training steps and seconds taken to reach 95% and 99% of the best baseline."""
        return self.recorder.speed()

    def _init_callback(self) -> None:
        """Raise `InputError` if the model cannot act in the scenario, and start the timer."""
        Player(self.model, self.scenario, self.recorder.setting.effect)  # made only for its checks
        is_other_model = self.model is not self._last_model
        if is_other_model and self._earlier_steps + self.model.num_timesteps < self.step:
            self.recorder.history = History()
            self.curve = []
            self.step = self._earlier_steps = 0
        self._last_model = self.model
        self._is_described = False
        self.recorder.start_watch()

    def _point_is_due(self) -> bool:
        """Tell whether an evaluation is due: each `every` steps, or by the default schedule."""
        if self.every is None:
            return super()._point_is_due()
        return self.step // self.every > self.recorder.step // self.every

    def _on_step(self) -> bool:
        """If nested in another callback, log the hyperparameters and a learning-curve point.

        SB3 does not tell a nested callback when training ends, so they cannot wait until then.
        """
        if self.parent is not None:
            self._describe_run()
        return super()._on_step()

    def _on_training_end(self) -> None:
        """Log a learning-curve point for the final policy, and then the hyperparameters.

        They come last, because TensorBoard keeps a run's first hyperparameters, which may be the
        user's own.
        """
        super()._on_training_end()
        self._describe_run()

    def _describe_run(self) -> None:
        """Write the run's hyperparameters and custom chart layout to TensorBoard, once."""
        if self._is_described:
            return
        self._is_described = True
        setting = self.recorder.setting
        summaries = describe_run(setting, outline(self.scenario), model_settings(self.model))
        for output in self.logger.output_formats:
            if isinstance(output, TensorBoardOutputFormat):
                events: Any = output.writer.file_writer
                for summary in summaries:
                    events.add_summary(summary)
                events.flush()

    def _log_point(self, scalars: Scalars, step: int) -> None:
        """Write a learning-curve point to the SB3 logger, without flushing SB3's own values."""
        logger = copy.copy(self.logger)
        logger.name_to_value = defaultdict(float)
        logger.name_to_count = defaultdict(int)
        logger.name_to_excluded = {}
        for tag, value in scalars.items():
            # SB3's terminal table cuts long names short, and refuses two that are then alike.
            is_one_of_many = "user_" in tag or tag.count("/") > 1
            logger.record(tag, value, exclude=("stdout", "log") if is_one_of_many else None)
        logger.record("time/total_timesteps", self.model.num_timesteps, exclude="tensorboard")
        logger.record("time/steps_of_all_calls", step, exclude=("stdout", "log"))
        logger.dump(self.model.num_timesteps)
        self.curve.append({"steps": step, **scalars})
        if self._on_point is not None:
            self._on_point(self.curve[-1])
