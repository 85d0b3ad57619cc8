"""Training a user's `learn(scenario, seed, steps, report)`, and recording its learning curve."""

import dataclasses
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

from stable_baselines3.common.utils import set_random_seed

from agents.experiments.entrants import OwnLearner
from agents.learned.checkpoint import rewind_events
from agents.learned.curves import HEADLINE, Validation, curve_point
from agents.learned.dashboards import describe_run, final_scalars
from agents.learned.event_log import EventLog
from agents.learned.models import one_thread
from agents.learned.run_folder import RunFolder
from agents.scoring.baseline_scores import BaselineScores
from agents.scoring.learning_speed import learning_speed
from agents.scoring.playing import play
from agents.scoring.setting import Setting
from agents.support.records import outline
from marc_env import InputError
from marc_env.errors import whole


class _Curve:
    """A user's learning curve, with a stopwatch that counts training but not validation."""

    def __init__(self, setting: Setting, baselines: BaselineScores, log: EventLog) -> None:
        self.points: list[dict[str, Any]] = []
        self.seconds = 0.0
        self._validation = Validation(setting, baselines)
        self._log = log
        self._running_since = perf_counter()

    @property
    def step(self) -> int:
        """The training step of the latest point, or 0 if there is none."""
        return self.points[-1]["steps"] if self.points else 0

    def stop_watch(self) -> None:
        """Add the time since training last resumed to `seconds`."""
        self.seconds += perf_counter() - self._running_since

    def report(self, agent: Any, step: int) -> float:
        """Add a point with the stopwatch paused, and return the agent's validation reward.

        This is the `report` that the user's `learn` is given. What precedes a report of step 0 is
        set-up, such as imports that only a worker's first job pays for, and is not counted.
        """
        if step != 0:
            self.stop_watch()
        self.add(agent, whole("report's step", step, self.step, why=" (steps cannot go back)"))
        self._running_since = perf_counter()
        return self.points[-1]["reward"]

    def add(self, agent: Any, step: int) -> None:
        """Evaluate the agent on the validation channels, and log a point at `step`."""
        scalars = self._validation.scalars(agent)
        if step and self.seconds:
            scalars["time/steps_per_second"] = step / self.seconds
        self._log.add_scalars(scalars, step)
        point = curve_point(scalars) | {"share_of_bound": scalars.get(HEADLINE)}
        self.points.append({"steps": step, "seconds": self.seconds, **point})


class Scored(NamedTuple):
    """A setting, and the baselines' scores and the bounds in it."""

    setting: Setting
    baselines: BaselineScores


def train_own(
    learner: OwnLearner, seed: int, training: Scored, scoring: Scored, folder: Path
) -> dict[str, Any]:
    """Train a user's learner from the start, and return its evaluation and its training's record.

    Args:
        learner: the user's learner.
        seed: its training seed.
        training: has the scenario that it trains on. The curve is taken on its validation channels.
        scoring: what the trained agent is scored on.
        folder: where to write the TensorBoard log.
    """
    folder.mkdir(parents=True, exist_ok=True)
    rewind_events(RunFolder(folder), {})
    scenario = training.setting.scenario
    log = EventLog(folder)
    settings = {"algo": learner.name, "steps": learner.steps, "seed": seed}
    log.add_summaries(describe_run(training.setting, outline(scenario), settings))
    with one_thread():
        curve = _Curve(training.setting, training.baselines, log)
        set_random_seed(seed)  # a learner that forgets to seed is then repeatable too
        agent = learner.learn(scenario, seed, learner.steps, curve.report)
        curve.stop_watch()
        if agent is None:
            raise InputError(f"{learner.name} returned None: learn must return the trained agent")
        if not curve.points:
            curve.add(agent, learner.steps)
        referee = scoring.baselines.referee(scoring.setting)
        evaluation = play(agent, scoring.setting, referee=referee)
    record = {
        "steps": curve.step,
        "seconds": curve.seconds,
        **learning_speed(curve.points, training.baselines),
        "curve": curve.points,
    }
    log.add_scalars(final_scalars(evaluation, scoring.baselines, record), curve.step)
    return {"evaluation": dataclasses.asdict(evaluation), "training": record}
