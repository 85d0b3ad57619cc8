"""`benchmark.json`: the settings that a benchmark's jobs were started with.

If this manifest has no entry for a job, as after it was deleted, the job's own files are read.
"""

import dataclasses
import shlex
import shutil
import warnings
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from agents import legacy
from agents.experiments import vouching
from agents.experiments.agent_specs import Given, Learner, OwnLearner, UsersCode
from agents.experiments.jobs import RECORD, REDO, Job, slug
from agents.learned.run_folder import RunFolder
from agents.support.records import differences
from agents.support.storage import read_json, write_json
from marc_env import InputError, InputWarning

MANIFEST = "benchmark.json"
# The manifest has an entry for each scenario and agent: its settings, and notes under this
# key. An entry without the key has digests of an old form.
_NOTES = "notes"


def holds_benchmark(folder: Path) -> bool:
    """Tell whether a folder has a benchmark's manifest, or a finished job of one."""
    return (folder / MANIFEST).is_file() or any(folder.glob(f"cells/*/*/**/{RECORD}"))


def read_record(file: Path, *required: str) -> dict[str, Any]:
    """Read a job's JSON file, or raise an `InputError` that says how to run the job again."""
    try:
        return read_json(file, *required)
    except InputError as error:
        raise InputError(f"{error}. To run that job again, delete {file.parent}") from error


def record_settings(
    folder: Path, jobs: Sequence[Job], redo: Collection[str] = (), unchanged: Collection[str] = ()
) -> list[Job]:
    """Write the jobs' settings to the benchmark's manifest, and return the jobs to run.

    Raise `InputError` if a job has started with other settings, unless its agent is in `redo`, or
    only code named in `unchanged` differs. A job saved by an earlier release keeps that release's
    folder name and policy network.
    """
    entries = _read_entries(folder)
    homes = {*entries, *(home.relative_to(folder).as_posix() for home in folder.glob("cells/*/*"))}
    # Checking an old digest imports the user's modules, which may change the values of later jobs.
    asked = [job.settings() for job in jobs]
    jobs_to_run = []
    outdated = set()  # unfinished redos of other settings
    declared_unchanged = {}
    for job, settings in zip(jobs, asked, strict=True):
        job = _in_stored_folder(job, homes)
        if job.entrant and job.entrant.name in redo:
            job = job.in_area(REDO)
        entry = entries.get(job.home.as_posix())
        notes: list[str] = []
        for stored in [entry] if entry else _own_records(folder, job):
            recorded, old_notes = _settings_and_notes(stored, job, settings)
            job, settings = _with_recorded_network(job, settings, recorded)
            if not _has_started(folder, job):
                continue
            excused, new_notes = vouching.vouched(job, recorded, settings, unchanged)
            if not differences(excused, settings):
                notes += old_notes + new_notes
                if excused != recorded and isinstance(job.entrant, Learner):
                    declared_unchanged[job.home] = settings
            elif job.is_redo:
                outdated.add(job.home)
            else:
                raise _changed_settings_error(folder, job, excused, settings)
        entries[job.home.as_posix()] = settings | {_NOTES: list(dict.fromkeys(notes))}
        jobs_to_run.append(job)

    for home in outdated:
        shutil.rmtree(folder / home)
    for home, settings in declared_unchanged.items():
        vouching.update_unfinished_runs(folder / home, settings)
    write_json(folder / MANIFEST, {"cells": entries})
    for note in notes_on_reuse(folder, jobs_to_run):
        if not note.endswith(vouching.NOTES):  # which the user knows
            warnings.warn(note, InputWarning, stacklevel=2)
    return jobs_to_run


def move_entry(folder: Path, source: Path, target: Path) -> None:
    """Rename a manifest entry from the job folder `source` to `target`, if the entry exists."""
    entries = _read_entries(folder)
    if source.as_posix() in entries:
        entries[target.as_posix()] = entries.pop(source.as_posix())
        write_json(folder / MANIFEST, {"cells": entries})


def notes_on_reuse(folder: Path, jobs: Sequence[Job]) -> list[str]:
    """Return report footnotes on saved results that are reused though the user's code may differ.

    The user declared an edit harmless with `--unchanged`, or an old hash could not be fully
    checked.
    """
    entries = _read_entries(folder)
    titles = defaultdict(list)
    for job in jobs:
        for note in entries[job.home.as_posix()][_NOTES]:
            is_about_all = job.entrant is None and note in vouching.NOTES
            titles[note].append(job.scenario_name if is_about_all else job.group_title)
    return [f"{', '.join(dict.fromkeys(about))}: {note}" for note, about in titles.items()]


def _read_entries(folder: Path) -> dict[str, Any]:
    """Return the manifest's entries by their jobs' folders. Without a manifest there are none."""
    manifest = folder / MANIFEST
    if not manifest.is_file():
        return {}
    try:
        entries = read_json(manifest, "cells")["cells"]
        if not (isinstance(entries, dict) and all(map(_are_settings, entries.values()))):
            raise InputError(f"{manifest} is damaged: its entries are not the settings of jobs")
    except InputError as error:
        raise InputError(
            f"{error}. Delete that file and start again: jobs are reused if their own records show "
            "the same settings"
        ) from error
    return entries


def _are_settings(stored: Any) -> bool:
    """Tell whether JSON data has the form of a job's settings, with or without notes."""
    forms = {"scenario": dict, "protocol": dict, "agent": dict | None, _NOTES: list | None}
    return isinstance(stored, dict) and all(
        isinstance(stored.get(key), form) for key, form in forms.items()
    )


def _own_records(folder: Path, job: Job) -> list[dict[str, Any]]:
    """Read the settings saved by each started training seed of a job's scenario and agent.

    This is the fallback if `benchmark.json` does not list the job. Seeds that were not requested
    count too, since one entry there covers all seeds.
    """
    home = folder / job.home
    records = []
    for seed_folder in [home, *sorted(home.glob("seed-*"))]:
        config_file = RunFolder(seed_folder).config_file
        if (seed_folder / RECORD).is_file():
            settings = read_record(seed_folder / RECORD, "settings")["settings"]
        elif config_file.is_file() and not isinstance(job.entrant, OwnLearner):
            config = read_record(config_file, "scenario", "protocol", "training")
            agent = config["training"]
            if isinstance(agent, dict):
                agent.pop("seed", None)
                agent |= {"code": config["code"]} if "code" in config else {}
            settings = {"scenario": config["scenario"], "protocol": config["protocol"]}
            settings["agent"] = agent
        else:
            continue
        if not _are_settings(settings):
            raise InputError(f"{seed_folder} has damaged settings. To run it again, delete it")
        records.append(settings)
    return records


def _settings_and_notes(
    entry: dict[str, Any], job: Job, asked: dict[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """Split a job's `entry` in `benchmark.json` into its settings and its footnotes.

    An earlier release's entry is upgraded with the help of `asked`, the job's current settings.
    """
    if _NOTES in entry:
        return {key: value for key, value in entry.items() if key != _NOTES}, entry[_NOTES]
    agent = None
    if isinstance(job.entrant, UsersCode):
        agent = job.entrant.function
    elif isinstance(job.entrant, Given):
        agent = job.entrant.agent
    return legacy.job_settings(entry, asked, job.scenario, job.protocol, agent)


def _in_stored_folder(job: Job, homes: set[str]) -> Job:
    """Point the job at the folder an earlier release gave it, if that exists among `homes`."""
    if job.entrant and job.entrant.stored_seed() is not None:
        return job
    agent_name = job.entrant.name if job.entrant else None
    home = legacy.job_home(job.scenario_name, agent_name, slug)
    if home.as_posix() in homes:
        return dataclasses.replace(job, stored_home=home)
    return job


def _with_recorded_network(
    job: Job, settings: dict[str, Any], recorded: dict[str, Any]
) -> tuple[Job, dict[str, Any]]:
    """Switch a job to the older policy network, `ScorerPolicy`, if its saved settings used that.

    Return the job and its settings. This keeps an earlier release's results reusable.
    """
    hyperparameters = (recorded.get("agent") or {}).get("hyperparameters", {})
    if job.is_redo or not (isinstance(job.entrant, Learner) and "hidden" in hyperparameters):
        return job, settings
    learner = Learner(job.entrant.name, job.entrant.settings.preferring_hidden())
    job = dataclasses.replace(job, entrant=learner)
    return job, job.settings()


def _has_started(folder: Path, job: Job) -> bool:
    """Tell whether any seed of the job has stored a result or begun to train."""
    markers = [RECORD]
    if not isinstance(job.entrant, OwnLearner):  # which starts anew, and may have been fixed
        markers.append(RunFolder(folder).config_file.name)
    return any(file.name in markers for file in (folder / job.home).rglob("*.json"))


def _changed_settings_error(
    folder: Path, job: Job, recorded: dict[str, Any], settings: dict[str, Any]
) -> InputError:
    """Return the error that lists a job's changed settings, and how to proceed."""
    ways = []
    edited = vouching.edited(job, recorded, settings)
    excused, _ = vouching.vouched(job, recorded, settings, edited)
    if differences(excused, settings):
        ways.append("Use the same settings, or another folder.")
    else:
        ways.append(
            f"Your code has changed. If {' and '.join(edited)} still acts as before, declare "
            f"that with {_how_to_give('unchanged', edited)}."
        )
    if job.entrant is not None:
        ways.append(f"To replace the agent's jobs, add {_how_to_give('redo', [job.agent_name])}.")
    elif edited:
        ways.append("If it does not, use another folder.")
    changed = "; ".join(differences(recorded, settings))
    return InputError(
        f"{folder} holds {job.title} with other settings ({changed}). {' '.join(ways)}"
    )


def _how_to_give(option: str, names: list[str]) -> str:
    """Return how an option that takes names is written on the command line and in Python."""
    flags = " ".join(f"--{option} {shlex.quote(name)}" for name in names)
    return f"{flags} (in Python, {option}={names!r})"
