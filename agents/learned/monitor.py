"""What happens beside training: curves in TensorBoard, checkpoints, and word of progress."""

import functools
import json
import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import HParam

from agents.learned.agent import agent_of
from agents.learned.checkpoint import save_checkpoint
from agents.learned.curves import (
    HEADLINE,
    OWN_HEADLINE,
    Scalars,
    curve_point,
    grouped,
    passed_mark,
    point_is_due,
    validation_scalars,
)
from agents.learned.models import require_finite
from agents.learned.run_folder import RunFolder
from agents.report.scores import bound_note
from agents.scoring.baseline_scores import BaselineScores
from agents.scoring.metrics import Tally
from agents.scoring.model_checks import running_statistics
from agents.scoring.playing import play
from agents.scoring.result import Result
from agents.scoring.setting import Setting
from agents.scoring.wrappers.wrapped import wrapped_in
from agents.support.beside import Beside, can_copy
from agents.support.progress import Report

CHECKPOINT_SECONDS = 5.0

_LOG_POINTS = 100
_QUEUED = 6  # points that may wait for each spare core: the first ones follow each other closely


@dataclass
class History:
    """What a run has logged so far. `seconds` leaves out validation and checkpoints."""

    seconds: float = 0.0
    curve: list[dict[str, float]] = field(default_factory=list)
    logged_at: int = 0
    tally: Tally | None = None  # of the steps since then


class Monitor(BaseCallback):
    """Logs `rollout/…` from the exploring learner, and `eval/…` from the greedy one.

    With `spare_cores`, the curve's points are played on those while training goes on.

    Attributes:
        final_score: the learner's evaluation, if a spare core took it on when training ended.
    """

    def __init__(
        self,
        run: RunFolder,
        setting: Setting,
        baselines: BaselineScores,
        history: History,
        report: Report,
        spare_cores: int = 0,
    ) -> None:
        super().__init__()
        self._run = run
        self._setting = setting
        self._baselines = baselines
        self._history, self._report = history, report
        self._config = run.config()
        self._steps = self._config["training"]["steps"]
        # A user's code may not survive being copied.
        ours = setting.scenario.channel is None and setting.wrapper is None
        self._spare_cores = spare_cores if can_copy() and ours else 0
        self._playing: deque[tuple[dict[str, float], Beside]] = deque()
        self.final_score: Beside | None = None

    def close(self) -> None:
        """Free the spare cores: a run that is interrupted leaves work on them."""
        for _, playing in self._playing:
            playing.stop()
        if self.final_score:
            self.final_score.stop()

    def _on_training_start(self) -> None:
        self._env: Any = self.training_env.unwrapped
        if not self._history.curve:
            self._record_settings()
        self._saved_at = self._running_since = time.perf_counter()

    def _on_step(self) -> bool:
        self._history.tally = self._history.tally or Tally(self._setting.scenario)
        self._history.tally.add(self._env.last_info)
        return True

    def _on_rollout_start(self) -> None:
        self._between_updates(last=False)

    def _on_training_end(self) -> None:
        self._between_updates(last=True)

    def _between_updates(self, last: bool) -> None:
        history, step = self._history, self.model.num_timesteps
        history.seconds += time.perf_counter() - self._running_since
        if "observation_shape" in (marc := vars(self.model)["marc"]):
            marc["statistics"] = running_statistics(wrapped_in(self._env).parts[0])
        self._report("Training", min(step, self._steps), self._steps)

        validate = (
            last or not history.curve or point_is_due(history.curve[-1]["steps"], step, self._steps)
        )
        if validate:
            require_finite(self.model)
            self._add_point(step, last)
        self._collect(leave=len(self._playing))
        due = last or self._checkpoint_is_due()
        if due:
            require_finite(self.model)
            self._collect(leave=0)
        if validate or passed_mark(history.logged_at, step, self._steps, _LOG_POINTS):
            self._record_rollouts(step)
            self.logger.dump(step)
        if due:
            save_checkpoint(self._run, self.model, history)
            self._saved_at = time.perf_counter()
        self._running_since = time.perf_counter()

    def _checkpoint_is_due(self) -> bool:
        """A checkpoint must wait for the points that are being played, so those put it off once."""
        interval = 2 * CHECKPOINT_SECONDS if self._playing else CHECKPOINT_SECONDS
        return time.perf_counter() - self._saved_at >= interval

    def _record_settings(self) -> None:
        text = json.dumps(self._config, indent=2)
        self.logger.record("settings", "\n".join(f"    {line}" for line in text.splitlines()))
        bound = Result(self._setting, self._baselines, []).described()["bound"]
        self.logger.record("bound", bound_note(bound))
        training = dict(self._config["training"])
        flat = training.pop("hyperparameters") | training
        flat |= {f"scenario/{key}": value for key, value in self._config["scenario"].items()}
        plain = {key: x if isinstance(x, int | float) else str(x) for key, x in flat.items()}
        metrics = [HEADLINE, "eval/throughput", f"eval/{self._baselines.key}"]
        if self._baselines.own_reward:
            metrics.insert(0, OWN_HEADLINE)
        self.logger.record("hparams", HParam(plain, dict.fromkeys(metrics, 0.0)))

    def _add_point(self, step: int, last: bool) -> None:
        agent = agent_of(self.model, self._setting.scenario, self._setting.slots)
        validate = functools.partial(validation_scalars, agent, self._setting, self._baselines)
        point = {"steps": step, "seconds": self._history.seconds}
        self._history.curve.append(point)
        if self._spare_cores and not last:
            self._collect(leave=_QUEUED * self._spare_cores)
            busy = len(self._playing) >= self._spare_cores
            ahead = self._playing[-self._spare_cores][1] if busy else None
            self._playing.append((point, Beside(validate, after=ahead)))
            return
        if self._spare_cores:
            self.final_score = Beside(lambda: play(agent, self._setting))
        scalars = validate()
        self._collect(leave=0)
        self._log_point(point, scalars)

    def _collect(self, leave: int) -> None:
        """Log the points that are done, and wait until no more than `leave` are not."""
        while self._playing and (len(self._playing) > leave or self._playing[0][1].is_done()):
            point, playing = self._playing[0]
            self._log_point(point, playing.result())
            self._playing.popleft()  # only now, so that `close` finds one that is waited for

    def _log_point(self, point: dict[str, float], scalars: Scalars) -> None:
        point |= curve_point(scalars)
        for log in self.logger.output_formats:
            log.write(scalars, dict.fromkeys(scalars, ()), int(point["steps"]))

    def _record_rollouts(self, step: int) -> None:
        history = self._history
        if tally := history.tally:
            metrics = {"throughput": tally.throughputs().mean()} | tally.metrics()[0]
            for tag, value in grouped("rollout", metrics).items():
                self.logger.record(tag, value)
            self.logger.record("time/steps_per_second", step / history.seconds)
        history.logged_at, history.tally = step, None
