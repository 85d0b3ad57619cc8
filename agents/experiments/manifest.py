"""`benchmark.json`: the settings that a benchmark's cells were started with."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from agents.experiments.cells import RECORD, Cell
from agents.experiments.entrants import Learner, Plugin
from agents.learned.run_folder import RunFolder
from agents.learned.settings import TrainSettings
from agents.records import differences
from agents.storage import read_json, write_json
from marc_env import InputError

MANIFEST = "benchmark.json"


def record_settings(folder: Path, cells: Sequence[Cell]) -> list[Cell]:
    """Note each cell's settings, and give the cells to run. Started ones cannot change theirs."""
    manifest = folder / MANIFEST
    known = read_json(manifest, "cells")["cells"] if manifest.is_file() else {}
    marks, kept = (RECORD, RunFolder(folder).config_file.name), []
    for cell in cells:
        home = cell.folder if cell.seed is None else cell.folder.parent
        if recorded := known.get(home.as_posix()):
            recorded = _migrated(recorded, cell)
            cell = _with_recorded_network(cell, recorded)
            changed = differences(recorded, cell.settings())
            if changed and any(file.name in marks for file in (folder / home).rglob("*.json")):
                raise InputError(
                    f"{folder} holds {cell.title} with other settings ({'; '.join(changed)}): "
                    "use the same settings, or another folder"
                )
        known[home.as_posix()] = cell.settings()
        kept.append(cell)
    write_json(manifest, {"cells": known})
    return kept


def _migrated(recorded: dict[str, Any], cell: Cell) -> dict[str, Any]:
    """With what release 0.1 did not record: a user's imports, and the scorer's network."""
    agent = recorded.get("agent") or {}
    if "source" in agent and isinstance(cell.entrant, Plugin):
        return recorded | {"agent": {"imports": cell.entrant.imports} | agent}
    if "algo" not in agent:
        return recorded
    hyperparameters = TrainSettings.recorded(agent).hyperparameters
    return recorded | {"agent": agent | {"hyperparameters": hyperparameters}}


def _with_recorded_network(cell: Cell, recorded: dict[str, Any]) -> Cell:
    """A scorer that was recorded as a `ScorerPolicy` stays one, with that network's defaults."""
    learner = cell.entrant
    was_hidden = "hidden" in (recorded.get("agent") or {}).get("hyperparameters", {})
    if not (was_hidden and isinstance(learner, Learner)):
        return cell
    kept = Learner(learner.name, learner.settings.preferring_hidden())
    return dataclasses.replace(cell, entrant=kept)
