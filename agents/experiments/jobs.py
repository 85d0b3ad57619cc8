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
from agents.scoring.playing import episode_length
from agents.scoring.protocol import Protocol, split_trace
from agents.scoring.scorecard import evaluation_in
from agents.scoring.yardstick import Yardstick, measure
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
    yardstick: Yardstick | None = None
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

    def run(self, folder: Path) -> None:
        """Do the work, carrying on from a checkpoint if there is one. `RECORD` is written last."""
        scored = split_trace(self.scenario)[1]
        with threadpool_limits(1):
            if self.entrant is None:
                outcome = {"yardstick": measure(scored, self.protocol).to_json()}
            elif isinstance(self.entrant, Learner):
                outcome = self._train(self.entrant, folder)
            elif isinstance(self.entrant, OwnLearner):
                from agents.experiments.own_learner import train_own

                yardstick = self.yardstick or measure(scored, self.protocol)
                outcome = train_own(
                    self.entrant, self.scenario, self.seed or 0, self.protocol, yardstick, folder
                )
            else:
                protocol = self.protocol.fitted(scored)
                player = self.entrant.make(scored, episode_length(scored, protocol.slots))
                outcome = {"evaluation": dataclasses.asdict(protocol.play(*player))}
        record = {"settings": self.settings(), "seed": self.seed, "versions": library_versions()}
        write_json(folder / RECORD, record | outcome)

    def _train(self, learner: Learner, folder: Path) -> dict[str, Any]:
        from agents.learned.training import resume, train

        run = RunFolder(folder)
        started = {}
        if run.config_file.exists():
            started = {"started_with": run.config().get("versions")}
            card = resume(folder, scenario=self.scenario, yardstick=self.yardstick)
        else:
            for file in run.tables.values():  # left by a start that got no further
                file.unlink(missing_ok=True)
            settings = dataclasses.replace(learner.settings, seed=self.seed or 0)
            card = train(self.scenario, folder, settings, self.protocol, yardstick=self.yardstick)
        evaluation = dataclasses.asdict(evaluation_in(card, "learned"))
        return {"evaluation": evaluation, "training": card["training"], **started}
