"""`Recorder`, which records the learning curve of any learner, and times its training."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

from agents.learned.curves import Scalars, Validation, curve_point
from agents.scoring.comparison.baseline_scores import BaselineScores
from agents.scoring.comparison.learning_speed import learning_speed
from agents.scoring.episodes.setting import Setting
from agents.scoring.rollout.metrics import Tally
from agents.support.rng_lock import global_draws_undone
from agents.support.work_queue import WorkQueue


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
    curve: list[dict[str, Any]] = field(default_factory=list)
    logged_at: int = 0
    tally: Tally | None = None


class Recorder:
    """Records a learning curve on validation episodes, and times the training without them.

    Args:
        setting: the scenario and evaluation episodes, from which the validation episodes derive.
        baselines: the baselines' scores and the bounds on those episodes.
        log: is called with each point's values by TensorBoard tag, and its step.
        history: what has been recorded so far, if a run is resumed.
        spare_cores: how many forked processes may evaluate points while training goes on.

    Attributes:
        setup_seconds: the time before the point of step 0. It does not count as training, since it
            holds imports that only a worker's first job pays for.
    """

    def __init__(
        self,
        setting: Setting,
        baselines: BaselineScores,
        log: Callable[[Scalars, int], None],
        history: History | None = None,
        spare_cores: int = 0,
    ) -> None:
        self.setting = setting
        self.baselines = baselines
        self.history = history or History()
        self.setup_seconds = 0.0
        self._log = log
        with self._preserving_rng_state():
            self._validation = Validation(setting, baselines)
        self.queue = WorkQueue(spare_cores)
        self.start_watch()

    @property
    def points(self) -> list[dict[str, Any]]:
        """The learning curve's points. One that is being evaluated has only steps and seconds."""
        return self.history.curve

    @property
    def step(self) -> int:
        """The training step of the latest point, or 0 if there is none."""
        return self.points[-1]["steps"] if self.points else 0

    def start_watch(self) -> None:
        """Start the training timer."""
        self._running_since = perf_counter()

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Pause the training timer for a block, in which learning-curve points may be added."""
        self.history.seconds += perf_counter() - self._running_since
        try:
            yield
        finally:
            self.start_watch()

    def add(self, agent: Any, step: int) -> None:
        """Add a learning-curve point by evaluating the agent, in this process or a forked one."""
        if step == 0 and not self.points:
            self.setup_seconds, self.history.seconds = self.history.seconds, 0.0
        point = {"steps": step, "seconds": self.history.seconds}
        fill_in = functools.partial(self._fill_in, point)
        self.points.append(point)
        try:
            self.queue.submit(functools.partial(self._validate, agent), fill_in)
        except BaseException:
            if "throughput" not in point:
                self.points.pop()
            raise

    def end_with(self, agent: Any, step: int) -> None:
        """Make the learning curve end with a point for `agent`, unless it does already.

        A learner may return another agent than the one that it last reported.
        """
        self.queue.wait()
        scalars = self._validate(agent)
        last = self.points[-1]
        if all(last[key] == curve_point(scalars)[key] for key in ("throughput", "reward")):
            return
        if last["steps"] == step:
            self.points.pop()
        self.points.append({"steps": step, "seconds": self.history.seconds})
        self._fill_in(self.points[-1], scalars)

    def speed(self) -> dict[str, Any]:
        """Return the training steps and seconds taken to reach 95% and 99% of the best baseline."""
        self.queue.wait()
        return learning_speed(self.points, self.baselines)

    def _validate(self, agent: Any) -> Scalars:
        """Evaluate an agent on the validation channels."""
        with self._preserving_rng_state():
            return self._validation.scalars(agent)

    def _fill_in(self, point: dict[str, Any], scalars: Scalars) -> None:
        """Fill in a learning-curve point with its validation results, and log them."""
        point |= curve_point(scalars)
        self._log(scalars, point["steps"])

    def _preserving_rng_state(self) -> contextlib.AbstractContextManager[Any]:
        """Return a context that restores the global RNG state, if a user's wrapper may draw.

        Evaluation then leaves SB3's random numbers in training as they would be without it.
        """
        return contextlib.nullcontext() if self.setting.wrapper is None else global_draws_undone()
