"""The callbacks of a run: its curves and progress, and for a built-in learner its checkpoints."""

import time
from typing import Any

from agents.learned.agent import agent_of
from agents.learned.callback import CurveCallback
from agents.learned.checkpoint import save_checkpoint
from agents.learned.curves import grouped, point_is_due
from agents.learned.event_log import EventLog
from agents.learned.limits import check_changes
from agents.learned.models import require_finite
from agents.learned.recorder import History, Recorder
from agents.learned.run_folder import RunFolder
from agents.scoring.rollout.metrics import Tally
from agents.scoring.rollout.model_checks import running_statistics
from agents.scoring.wrappers.wrapped import wrapped_in
from agents.support.progress import Report

__all__ = ["History", "Monitor", "RecipeMonitor"]  # checkpoints name `History` here

CHECKPOINT_SECONDS = 5.0

_LOG_POINTS = 100  # of the `rollout/` curves


class Monitor(CurveCallback):
    """An SB3 callback that logs a run's curves to its folder, and reports its progress.

    `eval/…` comes from the greedy policy, `rollout/…` from the exploring one, and `train/…` from
    SB3. The model's own logger is left as it is.

    Args:
        recorder: the run's recorder.
        log: the run's TensorBoard file.
        steps: the run's budget of steps.
        report: is told of the progress.
    """

    def __init__(self, recorder: Recorder, log: EventLog, steps: int, report: Report) -> None:
        super().__init__(recorder)
        self._log = log
        self._steps = steps
        self._report = report

    def _init_callback(self) -> None:
        """Keep a reference to the unwrapped training environment, to read its step infos later."""
        self._env: Any = self.training_env.unwrapped

    def _on_step(self) -> bool:
        """Add the last step's infos to the running sums for TensorBoard's `rollout/` curves."""
        info = getattr(self._env, "last_info", None)
        if isinstance(info, dict) and "forwarded" in info:
            history = self.recorder.history
            history.tally = history.tally or Tally(self.recorder.setting.scenario)
            history.tally.add(info)
        return super()._on_step()

    def _point_is_due(self) -> bool:
        """Tell whether the learning curve needs a point now, given the run's budget of steps."""
        return point_is_due(self.recorder.step, self.step, self._steps)

    def _record(self, with_point: bool) -> None:
        """Report progress, add any learning-curve point, and log the training metrics if due."""
        self._report("Training", min(self.step, self._steps), self._steps)
        if with_point:
            self.recorder.add(self._agent(), self.step)
        self.recorder.queue.poll()
        if with_point or self._log_is_due():
            self._log_training()

    def _agent(self) -> Any:
        """Return the agent to evaluate on the validation episodes."""
        return self.model

    def _log_is_due(self) -> bool:
        """Tell whether the `rollout/` metrics are due, as they are at each 1% of the steps."""
        marks_before = _LOG_POINTS * self.recorder.history.logged_at // self._steps
        return _LOG_POINTS * self.step // self._steps > marks_before

    def _log_training(self) -> None:
        """Log SB3's latest losses and the metrics of the steps since the last call."""
        history = self.recorder.history
        recorded = self.logger.name_to_value
        scalars = {tag: recorded[tag] for tag in recorded if tag.startswith("train/")}
        if "rollout/exploration_rate" in recorded:
            scalars["rollout/exploration_rate"] = recorded["rollout/exploration_rate"]
        if history.tally:
            scalars |= grouped("rollout", history.tally.means() | history.tally.metrics()[0])
        if self.step and history.seconds:
            scalars["time/steps_per_second"] = self.step / history.seconds
        self._log.add_scalars(scalars, self.step)
        history.logged_at = self.step
        history.tally = None


class RecipeMonitor(Monitor):
    """The SB3 callback of a built-in learner: it logs learning curves and saves checkpoints."""

    def __init__(
        self, recorder: Recorder, log: EventLog, folder: RunFolder, report: Report
    ) -> None:
        self._settings = folder.config()["training"]
        super().__init__(recorder, log, self._settings["steps"], report)
        self._folder = folder
        self._saved_at = time.perf_counter()

    def _record(self, with_point: bool) -> None:
        """Log the learning curves, and save a checkpoint if enough time has passed.

        It first checks that any user's wrapper still suits the learner.
        """
        follow_wrapper(self.model, self._settings)
        super()._record(with_point)
        # A checkpoint waits for any point that is being evaluated, so the interval then doubles.
        interval = 2 * CHECKPOINT_SECONDS if self.recorder.queue.is_busy else CHECKPOINT_SECONDS
        if time.perf_counter() - self._saved_at >= interval:
            self.save_checkpoint()

    def _agent(self) -> Any:
        """Wrap the current model as an agent to evaluate. Raise `InputError` if it has diverged."""
        require_finite(self.model)
        setting = self.recorder.setting
        return agent_of(self.model, setting.scenario, setting.slots)

    def save_checkpoint(self) -> None:
        """Wait for pending evaluations, and save the model with all its training state."""
        require_finite(self.model)
        self.recorder.queue.wait()
        save_checkpoint(self._folder, self.model, self.recorder.history)
        self._saved_at = time.perf_counter()


def follow_wrapper(model: Any, settings: dict[str, Any]) -> None:
    """Save a user's wrapper's observation shape and normalisation statistics with the model.

    Raise `InputError` if the wrapper has changed rewards or observations that the learner needs
    unchanged.
    """
    wrapped = wrapped_in(model.env.unwrapped)
    if wrapped is None:
        return
    check_changes(settings, model.marc["wrapper"], wrapped.changes)
    if wrapped.changes.observations:
        model.marc["observation_shape"] = list(wrapped.single_observation_space.shape)
    if "observation_shape" in model.marc:
        model.marc["statistics"] = running_statistics(wrapped)
