"""What happens beside training: curves in TensorBoard, checkpoints, and word of progress."""

import json
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import HParam

from agents.base import Array
from agents.learned.agent import LearnedAgent
from agents.learned.checkpoint import save_checkpoint
from agents.learned.models import require_finite
from agents.learned.run_folder import RunFolder
from agents.progress import Report
from agents.scoring.deliveries import Deliveries
from agents.scoring.evaluation import QUEUE_MEASURES
from agents.scoring.statistics import ratio
from agents.scoring.yardstick import Yardstick
from marc_env import Scenario

CHECKPOINT_SECONDS = 5.0
# TensorBoard sorts its groups by name, and opens on the first.
HEADLINE = "benchmark/share_of_bound"

_LOG_POINTS = 100
_CURVE_POINTS = 12


@dataclass
class History:
    """What a run has logged so far. `seconds` leaves out validation and checkpoints."""

    seconds: float = 0.0
    curve: list[dict[str, float]] = field(default_factory=list)
    logged_at: int = 0
    # Since the last log: the bits delivered, the backlogs, and the slots that were eligible.
    sums: Array = field(default_factory=lambda: np.zeros(3))
    modes: Array = field(default_factory=lambda: np.zeros(4, np.int64))
    deliveries: Deliveries | None = None


class Monitor(BaseCallback):
    """Logs `rollout/…` from the exploring learner, and `eval/…` from the greedy one."""

    def __init__(
        self,
        run: RunFolder,
        scored: Scenario,
        yardstick: Yardstick,
        history: History,
        report: Report,
    ) -> None:
        super().__init__()
        self._run, self._scored, self._yardstick = run, scored, yardstick
        self._history, self._report = history, report
        self._config = run.config()
        self._steps = self._config["training"]["steps"]

    def _on_training_start(self) -> None:
        self._env: Any = self.training_env.unwrapped
        if not self._history.curve:
            self._record_settings()
        self._saved_at = self._running_since = time.perf_counter()

    def _on_step(self) -> bool:
        info, history = self._env.last_info, self._history
        delivered = info["direct"].sum() + info["forwarded"].sum()
        history.sums += (delivered, info["backlog"].sum(), np.count_nonzero(info["eligible"]))
        history.modes += np.bincount(info["mode"], minlength=4)
        history.deliveries = history.deliveries or Deliveries()
        history.deliveries.add(info)
        return True

    def _on_rollout_start(self) -> None:
        self._between_updates(last=False)

    def _on_training_end(self) -> None:
        self._between_updates(last=True)

    def _between_updates(self, last: bool) -> None:
        history, step = self._history, self.model.num_timesteps
        history.seconds += time.perf_counter() - self._running_since
        self._report("Training", min(step, self._steps), self._steps)

        def passed(previous: float, points: int, power: float) -> bool:
            marks = [int(points * (at / self._steps) ** power) for at in (previous, step)]
            return marks[1] > marks[0]

        # The curve's points lie closer together early on, where it is steep.
        validate = (
            last or not history.curve or passed(history.curve[-1]["steps"], _CURVE_POINTS, 0.5)
        )
        due = last or time.perf_counter() - self._saved_at >= CHECKPOINT_SECONDS
        if validate or due:
            require_finite(self.model)
        if validate:
            self._record_validation(step)
        if validate or passed(history.logged_at, _LOG_POINTS, 1):
            self._record_rollouts(step)
            self.logger.dump(step)
        if due:
            save_checkpoint(self._run, self.model, history)
            self._saved_at = time.perf_counter()
        self._running_since = time.perf_counter()

    def _record_settings(self) -> None:
        text = json.dumps(self._config, indent=2)
        self.logger.record("settings", "\n".join(f"    {line}" for line in text.splitlines()))
        if self._yardstick.bound:
            self.logger.record("bound", f"100% is {self._yardstick.bound.describe()}")
        training = dict(self._config["training"])
        flat = training.pop("hyperparameters") | training
        flat |= {f"scenario/{key}": value for key, value in self._config["scenario"].items()}
        plain = {key: x if isinstance(x, int | float) else str(x) for key, x in flat.items()}
        metrics = dict.fromkeys([HEADLINE, "eval/throughput", f"eval/{self._yardstick.key}"], 0.0)
        self.logger.record("hparams", HParam(plain, metrics))

    def _record_validation(self, step: int) -> None:
        yardstick = self._yardstick
        agent = LearnedAgent(self.model, self._scored, yardstick.protocol.slots)
        score = yardstick.protocol.validate(agent, self._scored)
        levels = yardstick.validation
        self._record("eval", score.throughput, score.backlog, score.ineligible, score.mode_shares)
        if self._scored.deadline:
            self._record_deliveries("eval", vars(score))
        if (share := ratio(score.throughput, yardstick.validation_bound)) is not None:
            self.logger.record(HEADLINE, share)
            self.logger.record("eval/share_of_bound", share)
        shares = {yardstick.key: yardstick.agent, "ratio_to_expert": "lambda"}
        for tag, name in shares.items():
            if (share := ratio(score.throughput, levels[name])) is not None:
                self.logger.record(f"eval/{tag}", share)
        self.logger.record("eval/expert_throughput", levels["lambda"])
        level = yardstick.key.removeprefix("share_of_")
        self.logger.record(f"eval/{level}_throughput", levels[yardstick.agent])
        point = {"steps": step, "seconds": self._history.seconds, "throughput": score.throughput}
        self._history.curve.append(point)

    def _record_rollouts(self, step: int) -> None:
        history = self._history
        if slots := step - history.logged_at:
            delivered, backlog, eligible = history.sums / slots
            self._record("rollout", delivered, backlog, 1 - eligible, history.modes[1:] / slots)
            self._record_deliveries("rollout", (history.deliveries or Deliveries()).measures())
            self.logger.record("time/steps_per_second", step / history.seconds)
        history.logged_at, history.deliveries = step, None
        history.sums[:] = history.modes[:] = 0

    def _record(
        self, group: str, throughput: float, backlog: float, ineligible: float, modes: Any
    ) -> None:
        values = {"throughput": throughput, "backlog": backlog, "ineligible": ineligible}
        values |= {f"mode_share_A{mode}": share for mode, share in enumerate(modes, start=1)}
        for tag, value in values.items():
            self.logger.record(f"{group}/{tag}", float(value))

    def _record_deliveries(self, group: str, measures: dict[str, Any]) -> None:
        values = {tag: measures.get(tag) for tag in ("delay", *QUEUE_MEASURES)}
        users = enumerate(measures.get("user_throughput") or [], start=1)
        values |= {f"user_throughput/U{user}": rate for user, rate in users}
        for tag, value in values.items():
            if value is not None:
                self.logger.record(f"{group}/{tag}", float(value))
