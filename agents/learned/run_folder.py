"""The files of a training run."""

import contextlib
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agents import legacy
from agents.learned.model_file import ModelFile
from agents.learned.named_code import code_digests
from agents.learned.settings import TrainSettings
from agents.scoring.protocol import Protocol, split_trace
from agents.support.records import (
    describe,
    differences,
    from_description,
    library_versions,
    table_of,
)
from agents.support.seeds import MAX_SEED
from agents.support.storage import (
    PARTIAL,
    atomic,
    move_to_new,
    read_json,
    require_vacant,
    write_json,
)
from marc_env import InputError, InputWarning, Scenario
from marc_env.support.text import as_path


def run_config(scenario: Scenario, settings: dict[str, Any], protocol: Protocol) -> dict[str, Any]:
    """Return a run's scenario, training settings and evaluation protocol as JSON data."""
    if protocol.wrapper is not None:
        protocol.wrapper.require_named()
    scoring = protocol.recorded()
    config = {"scenario": describe(scenario), "training": settings, "protocol": scoring}
    if "algo" in settings and (code := code_digests(settings)):
        config["code"] = code
    return config


class RunFolder:
    """The folder of a training run, with the paths of its config, model, checkpoint and result."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = as_path(path)
        self.config_file = self.path / "config.json"
        self.result = self.path / "result.json"
        self.model = self.path / "model.zip"
        self.checkpoint = self.path / "checkpoint.zip"
        self.start = self.path / "start.zip"  # the model that it trains further, if any
        self.trace = self.path / "trace.npy"
        # The run's copy of the scenario's trace or placements, by keyword.
        self.tables = {"trace": self.trace, "placements": self.path / "placements.npy"}

    @classmethod
    def holding(cls, path: str | os.PathLike[str]) -> "RunFolder":
        """Return the run whose folder is `path`, or holds the file `path`."""
        location = as_path(path)
        return cls(location.parent if location.is_file() else location)

    def require_vacant(self) -> None:
        """Raise `InputError` if the folder is not empty. For an unfinished run, hint --resume."""
        unfinished = self.config_file.exists() and not self.result.exists()
        require_vacant(self.path, ", or carry on with --resume" if unfinished else "")

    def create(
        self, scenario: Scenario, config: dict[str, Any], start: bytes | None = None
    ) -> None:
        """Start a run folder: write `config.json`, and copy in any channel data and initial model.

        The run then needs no outside file. A copy gets its final name only after `config.json` is
        there, so a kill at any time leaves either an unused folder or a complete one.
        """
        for file in (*self.tables.values(), self.start):
            _staged(file).unlink(missing_ok=True)
        if scenario.table is not None:
            keyword, rows = scenario.table
            link_columns = [(link, np.float64) for link in scenario.layout.link_names]
            with atomic(_staged(self.tables[keyword])) as temporary:
                np.save(temporary, rows.view(link_columns)[:, 0])
        if start is not None:
            with atomic(_staged(self.start)) as temporary:
                temporary.write_bytes(start)
        write_json(self.config_file, config | {"versions": library_versions()})
        self.tidy()

    def tidy(self) -> None:
        """Give the run's temporary input copies their final names, and delete half-written files.

        The caller must hold the folder's lock.
        """
        for file in (*self.tables.values(), self.start):
            if _staged(file).exists() and not file.exists():
                move_to_new(_staged(file), file)
        for leftover in self.path.glob(f"{PARTIAL}*"):
            leftover.unlink(missing_ok=True)

    def restart(self, scenario: Scenario, config: dict[str, Any]) -> None:
        """Reset the folder to a new run, keeping any files that a user's learner wrote."""
        for file in (self.result, self.model, self.config_file, *self.tables.values()):
            file.unlink(missing_ok=True)
        self.path.mkdir(parents=True, exist_ok=True)
        self.create(scenario, config)

    def config(self) -> dict[str, Any]:
        """Read `config.json`, check it, and return it with every default filled in."""
        if not self.config_file.is_file():
            raise InputError(f"{self.path} is not a run folder: it has no config.json")
        config = read_json(self.config_file, "scenario", "training", "protocol")
        try:
            config["training"] = TrainSettings.recorded(config["training"]).resolved()
            config["protocol"] = (
                config["protocol"]
                | Protocol.from_record(config["protocol"], wrapper=None).recorded()
            )
            config["scenario"] = dict(config["scenario"])
        except (TypeError, AttributeError, ValueError) as error:
            raise InputError(f"{self.config_file} is damaged: {error}") from error
        return config

    def require_same(
        self,
        scenario: Scenario,
        training: dict[str, Any] | None = None,
        scoring: dict[str, Any] | None = None,
    ) -> None:
        """Raise `InputError` if the scenario or settings differ from those the run started with.

        `training` and `scoring` hold the fields of `TrainSettings` and `Protocol` to compare.
        """
        stored = self.config()
        asked = TrainSettings(**stored["training"]).changed(**training or {})
        protocol = Protocol.from_record(stored["protocol"], **scoring or {})
        wanted = run_config(scenario, asked.resolved(), protocol)
        upgraded, notes = legacy.run_settings(stored, wanted, scenario, protocol)
        changed = differences({key: upgraded.get(key) for key in wanted}, wanted)
        if changed:
            raise InputError(f"{self.path} was started with other settings: {'; '.join(changed)}")
        for note in notes:
            warnings.warn(note, InputWarning, stacklevel=2)
        if upgraded != stored and not notes:
            self._store_digests(upgraded)

    def _store_digests(self, upgraded: dict[str, Any]) -> None:
        """Rewrite old-format hashes of the user's code in `config.json` in the current format.

        Checking the old hashes imports that code, which later checks are then spared.
        """
        digests = {key: upgraded[key] for key in ("scenario", "protocol")}
        with contextlib.suppress(OSError):  # a finished run may be read-only
            write_json(self.config_file, read_json(self.config_file) | digests)

    def scenario(self, **changes: Any) -> Scenario:
        """Rebuild the run's scenario from its folder, with both training and test channel data.

        `changes` override the recorded keywords.
        """
        description = self.config()["scenario"] | changes
        keyword = table_of(description)
        if keyword is None:
            return from_description(description)
        file = self.tables[keyword]
        if _staged(file).exists() and not file.exists():
            file = _staged(file)
        unit = "linear" if keyword == "trace" else None
        scenario = from_description(description, **{keyword: file}, trace_unit=unit)
        if scenario.digested()[keyword] != description[keyword]:
            raise InputError(f"{file} is not the {keyword} that the run used")
        return scenario

    def scored_scenario(self, **changes: Any) -> Scenario:
        """Rebuild the run's scenario, with only the test split of any SNR trace or mean gains."""
        _, scored = split_trace(self.scenario(**changes))
        return scored


def _staged(file: Path) -> Path:
    """Return the temporary path that a file has until the run's `config.json` is written."""
    return file.with_name(PARTIAL + file.name)


def model_file(path: str | os.PathLike[str]) -> Path:
    """Return `path` if it is a file, or else that run's final model or latest checkpoint."""
    run = RunFolder(path)
    for file in (run.path, run.model, run.checkpoint):
        if file.is_file():
            return file
    learner = run.config()["training"].get("learner")  # raises if the folder is not a run's
    if learner and run.result.exists():
        raise InputError(
            f"{run.path} has no model.zip, as {learner} returned no SB3 model. Its scores are in "
            "result.json. To score it again, load it in a function, and pass "
            "--agent module:function"
        )
    raise InputError(f"{run.path} has no model yet: carry on with marc train --resume")


class StartingPoint(NamedTuple):
    """A finished run that is to be trained further."""

    model: ModelFile
    settings: TrainSettings


def starting_point(path: str | os.PathLike[str]) -> StartingPoint:
    """Return a finished run's model and settings, from which to train further.

    The settings have the next seed, so that training meets new channels.
    """
    run = RunFolder.holding(path)
    training = run.config()["training"]
    if not run.result.exists():
        raise InputError(f"{run.path} is not finished: carry on with marc train --resume")
    if "learner" in training:
        raise InputError(f"{run.path} has a learner of your own, which only you can train further")
    next_seed = (training["seed"] + 1) % (MAX_SEED + 1)
    already_cloned = {"imitate": None, "expert_samples": None, "steps": training["steps"] or None}
    settings = TrainSettings(**training | already_cloned | {"seed": next_seed})
    if settings.shaping == TrainSettings(settings.algo).resolved()["shaping"]:
        settings = settings.changed(shaping=None)  # the default, which a wrapper may turn off
    return StartingPoint(ModelFile.read(run.model), settings)
