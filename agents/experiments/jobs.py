"""The units of a benchmark's work. Each runs alone, in any process, and fills one folder."""

import dataclasses
import hashlib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from agents.experiments.agent_specs import Entrant, Learner, OwnLearner
from agents.learned.run_folder import RunFolder, run_config
from agents.learned.settings import TrainSettings
from agents.scoring.comparison.baseline_scores import BaselineScores, evaluate_baselines
from agents.scoring.comparison.scorecard import evaluation_in
from agents.scoring.episodes.setting import Setting
from agents.scoring.protocol import Protocol, split_trace
from agents.scoring.rollout.loop import play
from agents.support.records import describe, library_versions
from agents.support.storage import write_json
from marc_env import SCENARIOS, Scenario

RECORD = "cell.json"
# A benchmark's folders for its jobs, and for those that are to replace some of them.
CELLS = "cells"
REDO = "redo"

# Windows takes these for devices, also before a dot.
_DEVICE = re.compile(r"aux|con|nul|prn|com\d|lpt\d", re.IGNORECASE)


def slug(name: str) -> str:
    """Return a portable folder name for any text: the text if safe, or else a stem and a hash.

    No two results differ only in case, which macOS and Windows ignore. So a name that ends like
    "-v0" is safe only if it is a registered environment id.
    """
    lower_case = re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,39}", name)
    like_an_id = re.search(r"-v\d$", name)
    is_plain = lower_case and not like_an_id and not _DEVICE.fullmatch(name)
    if is_plain or f"marc/{name}" in SCENARIOS:
        return name
    stem = re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-")[:30]
    if _DEVICE.fullmatch(stem):
        stem += "-"
    return f"{stem or 'x'}.{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"


@dataclass(frozen=True)
class Job:
    """The work of scoring one agent on one scenario, after training it with one seed if it learns.

    A job without an agent evaluates the scenario's baselines and upper bounds. With a measured SNR
    trace, all agents are scored on its test split, so that learners compare with the rest.
    """

    scenario_name: str
    scenario: Scenario
    protocol: Protocol
    entrant: Entrant | None = None
    seed: int | None = None
    baselines: BaselineScores | None = None
    stored_home: Path | None = None  # its `home` while it is redone, or by an old naming rule

    @property
    def home(self) -> Path:
        """The folder for all seeds of this scenario and agent, relative to the benchmark's."""
        agent = "_yardstick" if self.entrant is None else slug(self.entrant.name)
        if self.entrant and self.entrant.stored_seed() is not None:  # each has its own settings
            agent += f".seed-{self.seed}"
        return self.stored_home or Path(CELLS, slug(self.scenario_name), agent)

    @property
    def is_redo(self) -> bool:
        """Whether the job runs under `redo/`, to replace an earlier job when it finishes."""
        return self.home.parts[0] == REDO

    def in_area(self, area: str) -> "Job":
        """Return a copy of the job that writes under the benchmark's subfolder `area`."""
        return dataclasses.replace(self, stored_home=Path(area, *self.home.parts[1:]))

    @property
    def folder(self) -> Path:
        """The folder of this job's files, relative to the benchmark's folder."""
        return self.home if self.seed is None else self.home / f"seed-{self.seed}"

    @property
    def agent_name(self) -> str:
        """The agent's name, or "yardstick" for the job that evaluates all the baselines."""
        return "yardstick" if self.entrant is None else self.entrant.name

    @property
    def group_title(self) -> str:
        """The label "scenario / agent" for messages, which all training seeds share."""
        return f"{self.scenario_name} / {self.agent_name}"

    @property
    def title(self) -> str:
        """The job's name in messages, with its seed if it has one."""
        return self.group_title if self.seed is None else f"{self.group_title} / seed {self.seed}"

    def settings(self) -> dict[str, Any]:
        """Return the job's scenario, protocol and agent settings as JSON data, without the seed."""
        return {
            "scenario": describe(self.scenario),
            "protocol": self.protocol.recorded(),
            "agent": self.entrant and self.entrant.identity(),
        }

    def setting(self) -> Setting:
        """Return the scenario and the episodes that the job's agent is evaluated on.

        Of a measured SNR trace or a list of per-episode mean gains, only the test split is used.
        The mean gains are the same ones that the baselines were evaluated on.
        """
        rows = None if self.baselines is None else self.baselines.rows
        return self.protocol.setting(split_trace(self.scenario)[1], rows=rows)

    def run(self, folder: Path) -> None:
        """Train and score into `folder`, resuming any checkpoint, and write the result last."""
        settings = self.settings()  # before a stateful agent has played
        with threadpool_limits(1):
            if self.entrant is None:
                outcome = {"yardstick": evaluate_baselines(self.setting()).to_json()}
            elif isinstance(self.entrant, Learner | OwnLearner):
                outcome = self._train(self.entrant.settings, folder)
            else:
                setting = self.setting()
                agent, played = self.entrant.make(setting.scenario, setting.slots)
                baselines = self.baselines or evaluate_baselines(setting)
                referee = baselines.referee(setting)
                evaluation = play(agent, setting.in_form(played), referee=referee)
                outcome = {"evaluation": dataclasses.asdict(evaluation)}
        record = {"settings": settings, "seed": self.seed, "versions": library_versions()}
        write_json(folder / RECORD, record | outcome)

    def _train(self, settings: TrainSettings, folder: Path) -> dict[str, Any]:
        """Train or resume a learner, and return its evaluation and its training's record."""
        from agents.learned.training import resume, train

        run = RunFolder(folder)
        settings = dataclasses.replace(settings, seed=self.seed or 0)
        learner: Any = settings.learner
        if learner is not None:  # it has no checkpoint, and may have been fixed since it failed
            run.restart(
                self.scenario, run_config(self.scenario, settings.resolved(), self.protocol)
            )
        started = {}
        if run.config_file.exists():
            started = {"started_with": run.config().get("versions")}
            card = resume(
                folder,
                scenario=self.scenario,
                yardstick=self.baselines,
                wrapper=self.protocol.wrapper,
                learner=learner,
            )
        else:
            for file in run.tables.values():  # left by a start that got no further
                file.unlink(missing_ok=True)
            card = train(self.scenario, folder, settings, self.protocol, yardstick=self.baselines)
        return {
            "evaluation": dataclasses.asdict(evaluation_in(card, "learned")),
            "training": card["training"],
            "sees_clock": "learned" in card["sees_clock"],
            **started,
        }
