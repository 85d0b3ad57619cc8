"""The units of a benchmark's work. Each runs alone, in any process, and fills one folder."""

import dataclasses
import hashlib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from agents.experiments.entrants import Entrant, Learner, OwnLearner
from agents.learned.run_folder import RunFolder
from agents.scoring.baseline_scores import BaselineScores, evaluate_baselines
from agents.scoring.playing import play
from agents.scoring.protocol import Protocol, split_trace
from agents.scoring.scorecard import evaluation_in
from agents.scoring.setting import Setting
from agents.support.records import describe, library_versions
from agents.support.storage import write_json
from marc_env import SCENARIOS, Scenario

RECORD = "cell.json"

# Windows takes these for devices, also before a dot.
_DEVICE = re.compile(r"aux|con|nul|prn|com\d|lpt\d", re.IGNORECASE)


def slug(name: str) -> str:
    """A folder name for any text: the text itself if it is plain, otherwise a trace of it.

    No two differ only in case, which macOS and Windows ignore. So of the names that end like an
    id, only the ids themselves are plain.
    """
    lower_case = re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,39}", name)
    like_an_id = re.search(r"-v\d$", name)
    if f"marc/{name}" in SCENARIOS or (lower_case and not (like_an_id or _DEVICE.fullmatch(name))):
        return name
    stem = re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-")[:30]
    if _DEVICE.fullmatch(stem):
        stem += "-"
    return f"{stem or 'x'}.{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"


@dataclass(frozen=True)
class Job:
    """One agent, with one seed if it trains, on one scenario. With no agent: the yardstick.

    All agents are scored on the held-out rows of a trace, so that learners compare with the rest.
    """

    scenario_name: str
    scenario: Scenario
    protocol: Protocol
    entrant: Entrant | None = None
    seed: int | None = None
    baselines: BaselineScores | None = None
    stored_home: Path | None = None  # where a benchmark has it already, if not by today's names

    @property
    def home(self) -> Path:
        """The folder of all its seeds, below the benchmark's folder."""
        agent = "_yardstick" if self.entrant is None else slug(self.entrant.name)
        return self.stored_home or Path("cells", slug(self.scenario_name), agent)

    @property
    def folder(self) -> Path:
        """Where it lives, below the benchmark's folder."""
        return self.home if self.seed is None else self.home / f"seed-{self.seed}"

    @property
    def title(self) -> str:
        """How messages name it."""
        agent = "yardstick" if self.entrant is None else self.entrant.name
        title = f"{self.scenario_name} / {agent}"
        return title if self.seed is None else f"{title} / seed {self.seed}"

    def settings(self) -> dict[str, Any]:
        """All that decides its result but the seed, as plain data."""
        return {
            "scenario": describe(self.scenario),
            "protocol": self.protocol.recorded(),
            "agent": self.entrant and self.entrant.identity(),
        }

    def setting(self) -> Setting:
        """Return what its score is taken on. Of a table, it plays its yardstick's rows."""
        rows = None if self.baselines is None else self.baselines.rows
        return self.protocol.setting(split_trace(self.scenario)[1], rows=rows)

    def run(self, folder: Path) -> None:
        """Do the work, carrying on from a checkpoint if there is one. `RECORD` is written last."""
        with threadpool_limits(1):
            if self.entrant is None:
                outcome = {"yardstick": evaluate_baselines(self.setting()).to_json()}
            elif isinstance(self.entrant, Learner):
                outcome = self._train(self.entrant, folder)
            elif isinstance(self.entrant, OwnLearner):
                outcome = self._train_own(self.entrant, folder)
            else:
                setting = self.setting()
                agent, played = self.entrant.make(setting.scenario, setting.slots)
                outcome = {"evaluation": dataclasses.asdict(play(agent, setting.in_form(played)))}
        record = {"settings": self.settings(), "seed": self.seed, "versions": library_versions()}
        write_json(folder / RECORD, record | outcome)

    def _train_own(self, learner: OwnLearner, folder: Path) -> dict[str, Any]:
        from agents.experiments.own_learner import train_own

        setting = self.setting()
        trained = split_trace(self.scenario)[0]
        if self.scenario.table is None:
            curve_setting = setting
            levels = self.baselines or evaluate_baselines(setting)
        else:  # a user's code must meet no scored row until it has returned
            curve_setting = self.protocol.setting(trained)
            levels = evaluate_baselines(curve_setting)
        return train_own(learner, self.seed or 0, curve_setting, levels, setting, folder)

    def _train(self, learner: Learner, folder: Path) -> dict[str, Any]:
        from agents.learned.training import resume, train

        run = RunFolder(folder)
        started = {}
        if run.config_file.exists():
            started = {"started_with": run.config().get("versions")}
            card = resume(
                folder,
                scenario=self.scenario,
                yardstick=self.baselines,
                wrapper=self.protocol.wrapper,
            )
        else:
            for file in run.tables.values():  # left by a start that got no further
                file.unlink(missing_ok=True)
            settings = dataclasses.replace(learner.settings, seed=self.seed or 0)
            card = train(self.scenario, folder, settings, self.protocol, yardstick=self.baselines)
        evaluation = dataclasses.asdict(evaluation_in(card, "learned"))
        return {"evaluation": evaluation, "training": card["training"], **started}
