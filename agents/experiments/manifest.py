"""`benchmark.json`: the settings that a benchmark's jobs were started with."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from agents import legacy
from agents.experiments.entrants import Learner, UsersCode
from agents.experiments.jobs import RECORD, Job, slug
from agents.learned.run_folder import RunFolder
from agents.support.records import differences
from agents.support.storage import read_json, write_json
from marc_env import InputError

MANIFEST = "benchmark.json"


def record_settings(folder: Path, jobs: Sequence[Job]) -> list[Job]:
    """Note each job's settings, and give the jobs to run. Started ones cannot change theirs."""
    manifest = folder / MANIFEST
    known = read_json(manifest, "cells")["cells"] if manifest.is_file() else {}
    marks, kept = (RECORD, RunFolder(folder).config_file.name), []
    for job in jobs:
        home = legacy.job_home(job.scenario_name, job.entrant.name if job.entrant else None, slug)
        if home.as_posix() in known:
            job = dataclasses.replace(job, stored_home=home)
        if recorded := known.get(job.home.as_posix()):
            function = job.entrant.function if isinstance(job.entrant, UsersCode) else None
            recorded = legacy.job_settings(recorded, job.settings(), function)
            if isinstance(job.entrant, Learner) and "hidden" in _hyperparameters(recorded):
                settings = job.entrant.settings.preferring_hidden()  # a scorer keeps its network
                job = dataclasses.replace(job, entrant=Learner(job.entrant.name, settings))
            changed = differences(recorded, job.settings())
            if changed and any(file.name in marks for file in (folder / job.home).rglob("*.json")):
                raise InputError(
                    f"{folder} holds {job.title} with other settings ({'; '.join(changed)}): "
                    "use the same settings, or another folder"
                )
        known[job.home.as_posix()] = job.settings()
        kept.append(job)
    write_json(manifest, {"cells": known})
    return kept


def _hyperparameters(recorded: dict[str, Any]) -> dict[str, Any]:
    return (recorded.get("agent") or {}).get("hyperparameters", {})
