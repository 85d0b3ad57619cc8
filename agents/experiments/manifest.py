"""`benchmark.json`: the settings that a benchmark's jobs were started with."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from agents import legacy
from agents.experiments.entrants import Given, Learner, UsersCode
from agents.experiments.jobs import RECORD, Job, slug
from agents.learned.run_folder import RunFolder
from agents.support.records import differences
from agents.support.storage import read_json, write_json
from marc_env import InputError, InputWarning

MANIFEST = "benchmark.json"
# Beside its settings, a cell has its notes. A cell without that key has digests of an old form.
_NOTES = "notes"


def record_settings(folder: Path, jobs: Sequence[Job]) -> list[Job]:
    """Note each job's settings, and give the jobs to run. Started ones cannot change theirs."""
    manifest = folder / MANIFEST
    known = read_json(manifest, "cells")["cells"] if manifest.is_file() else {}
    marks, kept = (RECORD, RunFolder(folder).config_file.name), []
    # Checking an old digest imports the user's modules, which may change the values of later jobs.
    asked = [job.settings() for job in jobs]
    for job, settings in zip(jobs, asked, strict=True):
        notes: list[str] = []
        home = legacy.job_home(job.scenario_name, job.entrant.name if job.entrant else None, slug)
        if home.as_posix() in known:
            job = dataclasses.replace(job, stored_home=home)
        if recorded := known.get(job.home.as_posix()):
            recorded, notes = _settings_and_notes(recorded, job, settings)
            if isinstance(job.entrant, Learner) and "hidden" in _hyperparameters(recorded):
                training = job.entrant.settings.preferring_hidden()  # a scorer keeps its network
                job = dataclasses.replace(job, entrant=Learner(job.entrant.name, training))
                settings = job.settings()
            changed = differences(recorded, settings)
            if not any(file.name in marks for file in (folder / job.home).rglob("*.json")):
                notes = []
            elif changed:
                raise InputError(
                    f"{folder} holds {job.title} with other settings ({'; '.join(changed)}): "
                    "use the same settings, or another folder"
                )
        known[job.home.as_posix()] = settings | {_NOTES: notes}
        kept.append(job)
    write_json(manifest, {"cells": known})
    for note in notes_on_reuse(folder, kept):
        warnings.warn(note, InputWarning, stacklevel=2)
    return kept


def notes_on_reuse(folder: Path, jobs: Sequence[Job]) -> list[str]:
    """Return what a table must say of the recorded jobs whose code could not be checked in full."""
    known = read_json(folder / MANIFEST, "cells")["cells"]
    notes = []
    for job in jobs:
        title = dataclasses.replace(job, seed=None).title
        notes += [f"{title}: {note}" for note in known[job.home.as_posix()][_NOTES]]
    return list(dict.fromkeys(notes))


def _settings_and_notes(
    cell: dict[str, Any], job: Job, asked: dict[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """Return a recorded cell's settings in today's form, and its notes."""
    if _NOTES in cell:
        return {key: x for key, x in cell.items() if key != _NOTES}, cell[_NOTES]
    agent = None
    if isinstance(job.entrant, UsersCode):
        agent = job.entrant.function
    elif isinstance(job.entrant, Given):
        agent = job.entrant.agent
    return legacy.job_settings(cell, asked, job.scenario, job.protocol, agent)


def _hyperparameters(recorded: dict[str, Any]) -> dict[str, Any]:
    return (recorded.get("agent") or {}).get("hyperparameters", {})
