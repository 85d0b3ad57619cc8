"""The callback of a training run: it logs curves, saves checkpoints and reports progress."""

import functools
import json
import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from stable_baselines3.common.callbacks import BaseCallback

from agents.learned.agent import agent_of
from agents.learned.checkpoint import save_checkpoint
from agents.learned.curves import Scalars, Validation, curve_point, grouped, point_is_due
from agents.learned.dashboards import describe_run
from agents.learned.event_log import EventLog
from agents.learned.limits import check_changes
from agents.learned.models import require_finite
from agents.learned.run_folder import RunFolder
from agents.report.scores import bound_note
from agents.scoring.baseline_scores import BaselineScores
from agents.scoring.metrics import Tally
from agents.scoring.model_checks import running_statistics
from agents.scoring.outcome import Evaluation
from agents.scoring.playing import play
from agents.scoring.result import Result
from agents.scoring.setting import Setting
from agents.scoring.wrappers.wrapped import wrapped_in
from agents.support.beside import Beside, can_copy
from agents.support.progress import Report

CHECKPOINT_SECONDS = 5.0

_LOG_POINTS = 100  # of the `rollout/` curves
_QUEUED = 12  # points that may wait for each spare core: the first ones follow each other closely


@dataclass
class History:
    """What a run has logged so far. A checkpoint stores it.

    Attributes:
        seconds: the time spent training, without validation and checkpoints.
        curve: the learning curve's points.
        logged_at: the step at which the `rollout/` curves were last logged.
        tally: the sums over the training steps since then.
    """

    seconds: float = 0.0
    curve: list[dict[str, float]] = field(default_factory=list)
    logged_at: int = 0
    tally: Tally | None = None


class _PendingPoint(NamedTuple):
    """A point of the learning curve, and the forked process that is evaluating it."""

    point: dict[str, float]
    evaluation: Beside


class Monitor(BaseCallback):
    """An SB3 callback that logs a run's curves, saves its checkpoints and reports its progress.

    `rollout/…` comes from the exploring learner, and `eval/…` from the greedy one. With
    `spare_cores`, forked processes evaluate the curve's points while training goes on.
    """

    def __init__(
        self,
        run: RunFolder,
        log: EventLog,
        setting: Setting,
        baselines: BaselineScores,
        history: History,
        report: Report,
        spare_cores: int = 0,
    ) -> None:
        super().__init__()
        self._run = run
        self._log = log
        self._setting = setting
        self._validation = Validation(setting, baselines)
        self._referee = baselines.referee(setting)
        self._baselines = baselines
        self._history = history
        self._report = report
        self._config = run.config()
        self._steps = self._config["training"]["steps"]
        # A user's code may not survive a fork.
        no_users_code = setting.scenario.channel is None and setting.wrapper is None
        self._spare_cores = spare_cores if can_copy() and no_users_code else 0
        self._pending: deque[_PendingPoint] = deque()
        self._final_score: Beside | None = None

    def score(self, agent: Any) -> Evaluation:
        """Return the trained agent's evaluation, on which a spare core may have started."""
        if self._final_score:
            return self._final_score.result()
        return self._play(agent)

    def _play(self, agent: Any) -> Evaluation:
        """Evaluate an agent on the scored channels."""
        return play(agent, self._setting, referee=self._referee)

    def close(self) -> None:
        """Stop the evaluations that an interrupted run has left on the spare cores."""
        for pending in self._pending:
            pending.evaluation.stop()
        if self._final_score:
            self._final_score.stop()

    def _on_training_start(self) -> None:
        """Log the settings of a new run, and start the timers."""
        self._env: Any = self.training_env.unwrapped
        if not self._history.curve:
            self._record_settings()
        self._saved_at = time.perf_counter()
        self._running_since = self._saved_at

    def _on_step(self) -> bool:
        """Add the last step's infos to the tally of the `rollout/` curves."""
        self._history.tally = self._history.tally or Tally(self._setting.scenario)
        self._history.tally.add(self._env.last_info)
        return True

    def _on_rollout_start(self) -> None:
        """Log and save what is due after an update."""
        self._between_updates(last=False)

    def _on_training_end(self) -> None:
        """Log the final point, and save a checkpoint."""
        self._between_updates(last=True)

    def _between_updates(self, last: bool) -> None:
        """Report progress, and validate, log and save a checkpoint where each is due."""
        history = self._history
        step = self.model.num_timesteps
        history.seconds += time.perf_counter() - self._running_since
        self._follow_wrapper()
        self._report("Training", min(step, self._steps), self._steps)

        validate = last or self._point_is_due(step)
        if validate:
            require_finite(self.model)
            self._add_point(step, last)
        self._collect(leave=len(self._pending))  # waits for none
        save = last or self._checkpoint_is_due()
        if save:
            require_finite(self.model)
            self._collect(leave=0)
        if validate or self._log_is_due(step):
            self._record_rollouts(step)
            self.logger.dump(step)
        if save:
            save_checkpoint(self._run, self.model, history)
            self._saved_at = time.perf_counter()
        self._running_since = time.perf_counter()

    def _follow_wrapper(self) -> None:
        """Check what a user's wrapper has changed in training, and record that in the model."""
        wrapped = wrapped_in(self._env)
        if wrapped is None:
            return
        marc = vars(self.model)["marc"]
        check_changes(self._config["training"], marc["wrapper"], wrapped.changes)
        if wrapped.changes.observations:
            marc["observation_shape"] = list(wrapped.single_observation_space.shape)
        if "observation_shape" in marc:
            marc["statistics"] = running_statistics(wrapped.parts[0])

    def _point_is_due(self, step: int) -> bool:
        """Return whether the learning curve needs a point at this step. An empty one does."""
        curve = self._history.curve
        return not curve or point_is_due(curve[-1]["steps"], step, self._steps)

    def _log_is_due(self, step: int) -> bool:
        """Return whether training has passed one of the marks of the `rollout/` curves."""
        marks_before = _LOG_POINTS * self._history.logged_at // self._steps
        return _LOG_POINTS * step // self._steps > marks_before

    def _checkpoint_is_due(self) -> bool:
        """Return whether enough time has passed since the last checkpoint.

        A checkpoint must wait for any point that is being evaluated, so the interval then doubles.
        """
        interval = 2 * CHECKPOINT_SECONDS if self._pending else CHECKPOINT_SECONDS
        return time.perf_counter() - self._saved_at >= interval

    def _record_settings(self) -> None:
        """Log the run's configuration, its bound and its hyperparameters to TensorBoard."""
        text = json.dumps(self._config, indent=2)
        self.logger.record("settings", "\n".join(f"    {line}" for line in text.splitlines()))
        bound = Result(self._setting, self._baselines, []).described()["bound"]
        self.logger.record("bound", bound_note(bound))
        training = dict(self._config["training"])
        learner = training.pop("hyperparameters") | training
        self._log.add_summaries(describe_run(self._setting, self._config["scenario"], learner))

    def _add_point(self, step: int, last: bool) -> None:
        """Add a point to the learning curve, and evaluate it here or on a spare core.

        The last point is evaluated here, while a spare core starts on the final score.
        """
        agent = agent_of(self.model, self._setting.scenario, self._setting.slots)
        validate = functools.partial(self._validation.scalars, agent)
        point = {"steps": step, "seconds": self._history.seconds}
        self._history.curve.append(point)
        if self._spare_cores and not last:
            self._collect(leave=_QUEUED * self._spare_cores)
            cores_are_busy = len(self._pending) >= self._spare_cores
            ahead = self._pending[-self._spare_cores].evaluation if cores_are_busy else None
            self._pending.append(_PendingPoint(point, Beside(validate, after=ahead)))
            return
        if self._spare_cores:
            self._final_score = Beside(functools.partial(self._play, agent))
        scalars = validate()
        self._collect(leave=0)
        self._log_point(point, scalars)

    def _collect(self, leave: int) -> None:
        """Log the points that spare cores have evaluated, and wait until at most `leave` remain."""
        while self._pending:
            oldest = self._pending[0]
            if len(self._pending) <= leave and not oldest.evaluation.is_done():
                return
            self._log_point(oldest.point, oldest.evaluation.result())
            self._pending.popleft()  # only now, so that `close` finds one that is waited for

    def _log_point(self, point: dict[str, float], scalars: Scalars) -> None:
        """Fill in a curve's point from its validation results, and log them at its step."""
        point |= curve_point(scalars)
        self._log.add_scalars(scalars, int(point["steps"]))

    def _record_rollouts(self, step: int) -> None:
        """Log the metrics of the training steps since the last call, and start a new tally."""
        history = self._history
        tally = history.tally
        if tally:
            metrics = {"throughput": tally.throughputs().mean()} | tally.metrics()[0]
            for tag, value in grouped("rollout", metrics).items():
                self.logger.record(tag, value)
            self.logger.record("time/steps_per_second", step / history.seconds)
        history.logged_at = step
        history.tally = None
