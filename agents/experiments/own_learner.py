"""Training a user's `learn(scenario, seed, steps, report)`, with a curve like that of ours."""

import dataclasses
from pathlib import Path
from time import perf_counter
from typing import Any

from stable_baselines3.common.utils import set_random_seed

from agents.experiments.entrants import OwnLearner
from agents.learned.checkpoint import rewind_events
from agents.learned.curves import HEADLINE, curve_point, validation_scalars
from agents.learned.event_log import EventLog
from agents.learned.models import one_thread
from agents.learned.run_folder import RunFolder
from agents.scoring.protocol import Protocol, split_trace
from agents.scoring.yardstick import Yardstick, measure
from marc_env import InputError, Scenario
from marc_env.errors import whole


class _Curve:
    """The points that a learner reports, and a stopwatch that stands still while it does."""

    def __init__(self, scenario: Scenario, yardstick: Yardstick, log: EventLog) -> None:
        self.points: list[dict[str, Any]] = []
        self.seconds = 0.0
        self._scenario, self._yardstick, self._log = scenario, yardstick, log
        self._running_since = perf_counter()

    @property
    def step(self) -> int:
        return self.points[-1]["steps"] if self.points else 0

    def stop_watch(self) -> None:
        self.seconds += perf_counter() - self._running_since

    def report(self, agent: Any, step: int) -> float:
        self.stop_watch()
        self.add(agent, whole("report's step", step, self.step, why=" (steps cannot go back)"))
        self._running_since = perf_counter()
        return self.points[-1]["reward"]

    def add(self, agent: Any, step: int) -> None:
        scalars = validation_scalars(agent, self._scenario, self._yardstick)
        if step and self.seconds:
            scalars["time/steps_per_second"] = step / self.seconds
        self._log.write(scalars, dict.fromkeys(scalars, ()), step)
        point = curve_point(scalars) | {"share_of_bound": scalars.get(HEADLINE)}
        self.points.append({"steps": step, "seconds": self.seconds, **point})


def train_own(
    learner: OwnLearner,
    scenario: Scenario,
    seed: int,
    protocol: Protocol,
    yardstick: Yardstick,
    folder: Path,
) -> dict[str, Any]:
    """Train from the start, log to `folder`, and give the evaluation and the training's record.

    The learner's code meets no scored channel until it has returned. On a table, the curve is
    therefore taken on the rows that it trains on.
    """
    trained, scored = split_trace(scenario)
    levels = yardstick if scenario.table is None else measure(trained, protocol)
    folder.mkdir(parents=True, exist_ok=True)
    rewind_events(RunFolder(folder), {})
    with one_thread():
        set_random_seed(seed)  # so that a learner that forgets to is repeatable all the same
        curve = _Curve(trained, levels, EventLog(folder))
        agent = learner.learn(trained, seed, learner.steps, curve.report)
        curve.stop_watch()
        if agent is None:
            raise InputError(f"{learner.name} returned None: learn must return the trained agent")
        if not curve.points:
            curve.add(agent, learner.steps)
        evaluation = yardstick.protocol.play(agent, scored)
    return {
        "evaluation": dataclasses.asdict(evaluation),
        "training": {"steps": curve.step, "seconds": curve.seconds, "curve": curve.points},
    }
