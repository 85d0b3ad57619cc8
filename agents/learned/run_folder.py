"""The files of a training run."""

import contextlib
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agents import legacy
from agents.learned.model_file import ModelFile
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
    """All that decides a run's result, as plain data."""
    if protocol.wrapper is not None:
        protocol.wrapper.require_named()
    scoring = protocol.recorded()
    return {"scenario": describe(scenario), "training": settings, "protocol": scoring}


class RunFolder:
    """A run on disk. It is finished once `result` exists."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = as_path(path)
        self.config_file = self.path / "config.json"
        self.result = self.path / "result.json"
        self.model = self.path / "model.zip"
        self.checkpoint = self.path / "checkpoint.zip"
        self.start = self.path / "start.zip"  # the model that it trains further, if any
        self.trace = self.path / "trace.npy"
        # The run's copy of the scenario's table, by its keyword.
        self.tables = {"trace": self.trace, "placements": self.path / "placements.npy"}

    @classmethod
    def holding(cls, path: str | os.PathLike[str]) -> "RunFolder":
        """The run at `path`, which may also be one of its files."""
        given = as_path(path)
        return cls(given.parent if given.is_file() else given)

    def require_vacant(self) -> None:
        """Refuse a folder that holds anything."""
        unfinished = self.config_file.exists() and not self.result.exists()
        require_vacant(self.path, ", or carry on with --resume" if unfinished else "")

    def create(
        self, scenario: Scenario, config: dict[str, Any], start: bytes | None = None
    ) -> None:
        """Record the settings, and copy the table and `start`, so that the run does not need them.

        A copy gets its name only after `config.json` is there. Wherever a kill falls, the folder
        is thus either still vacant, or a run with all that it needs.
        """
        for file in (*self.tables.values(), self.start):
            _staged(file).unlink(missing_ok=True)
        if scenario.table is not None:
            keyword, rows = scenario.table
            named = [(link, np.float64) for link in scenario.layout.link_names]
            with atomic(_staged(self.tables[keyword])) as temporary:
                np.save(temporary, rows.view(named)[:, 0])
        if start is not None:
            with atomic(_staged(self.start)) as temporary:
                temporary.write_bytes(start)
        write_json(self.config_file, config | {"versions": library_versions()})
        self.tidy()

    def tidy(self) -> None:
        """Finish `create`, and remove what killed writes left. The caller holds the lock."""
        for file in (*self.tables.values(), self.start):
            if _staged(file).exists() and not file.exists():
                move_to_new(_staged(file), file)
        for leftover in self.path.glob(f"{PARTIAL}*"):
            leftover.unlink(missing_ok=True)

    def config(self) -> dict[str, Any]:
        """The contents of `config.json`."""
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
        """Refuse a scenario, or fields of `TrainSettings` or `Protocol`, that are not the run's."""
        stored = self.config()
        asked = TrainSettings(**stored["training"]).changed(**training or {})
        protocol = Protocol.from_record(stored["protocol"], **scoring or {})
        wanted = run_config(scenario, asked.resolved(), protocol)
        upgraded, notes = legacy.run_settings(stored, wanted, scenario, protocol)
        if changed := differences({key: upgraded[key] for key in wanted}, wanted):
            raise InputError(f"{self.path} was started with other settings: {'; '.join(changed)}")
        for note in notes:
            warnings.warn(note, InputWarning, stacklevel=2)
        if upgraded != stored and not notes:
            self._store_digests(upgraded)

    def _store_digests(self, upgraded: dict[str, Any]) -> None:
        """Put today's digests of unchanged code in `config.json`, as checking old ones imports."""
        digests = {key: upgraded[key] for key in ("scenario", "protocol")}
        with contextlib.suppress(OSError):  # a finished run may be read-only
            write_json(self.config_file, read_json(self.config_file) | digests)

    def scenario(self, **changes: Any) -> Scenario:
        """The run's scenario, with the whole of its table and some recorded keywords changed."""
        description = self.config()["scenario"] | changes
        if (keyword := table_of(description)) is None:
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
        """The scenario that the run is scored on: of a table, the rows that it did not train on."""
        return split_trace(self.scenario(**changes))[1]


def _staged(file: Path) -> Path:
    return file.with_name(PARTIAL + file.name)


def model_file(path: str | os.PathLike[str]) -> Path:
    """`path` if it is a file; otherwise that run's final model, or its latest checkpoint."""
    run = RunFolder(path)
    for file in (run.path, run.model, run.checkpoint):
        if file.is_file():
            return file
    run.config()
    raise InputError(f"{run.path} has no model yet: carry on with marc train --resume")


class StartingPoint(NamedTuple):
    """A finished run that is to be trained further."""

    model: ModelFile
    settings: TrainSettings


def starting_point(path: str | os.PathLike[str]) -> StartingPoint:
    """Its model, and its settings with the next seed, so that it meets new channels."""
    run = RunFolder.holding(path)
    training = run.config()["training"]
    if not run.result.exists():
        raise InputError(f"{run.path} is not finished: carry on with marc train --resume")
    settings = TrainSettings(**training | {"seed": (training["seed"] + 1) % (MAX_SEED + 1)})
    if settings.shaping == TrainSettings(settings.algo).resolved()["shaping"]:
        settings = settings.changed(shaping=None)  # the default, which a wrapper may turn off
    return StartingPoint(ModelFile.read(run.model), settings)
