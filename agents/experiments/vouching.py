"""Reusing jobs after an edit to code that the user declares `--unchanged` in behaviour.

Only the digests of that code may differ. Any other setting must still be the same.
"""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from agents.experiments.jobs import RECORD, Job
from agents.learned.run_folder import RunFolder
from agents.support.storage import read_json, write_json

Settings = dict[str, Any]  # as `Job.settings` returns them


class _Code(NamedTuple):
    """Where a job's saved settings keep the hashes of a user's agent, wrapper or channel code.

    `digests` are the keys of the hashes within `section`. `note` is the report's footnote for
    results that are reused after that code was edited.
    """

    section: str
    digests: tuple[str, ...]
    note: str


_NOTE = "{} has changed since some jobs ran. They are reused on the user's word that it acts alike."
_AGENT = _Code("agent", ("source", "code", "imports", "object"), _NOTE.format("The agent's code"))
_WRAPPER = _Code("protocol", ("wrapper_source", "wrapper_code"), _NOTE.format("The wrapper's code"))
_CHANNEL = _Code("scenario", ("channel_source", "channel_code"), _NOTE.format("The channel's code"))
NOTES = (_AGENT.note, _WRAPPER.note, _CHANNEL.note)


def _code_in(job: Job) -> Iterator[tuple[str, _Code]]:
    """Yield the name of a job's agent, wrapper and custom channel, and where each hash is saved."""
    if job.entrant is not None:
        yield job.entrant.name, _AGENT
    if job.protocol.wrapper is not None:
        yield job.protocol.wrapper.name, _WRAPPER
    if isinstance(job.scenario.channel, str):
        yield job.scenario.channel, _CHANNEL


def names_in(job: Job) -> list[str]:
    """Return the names of a job's agent, wrapper and custom channel, for `--unchanged`."""
    return [name for name, _ in _code_in(job)]


def edited(job: Job, recorded: Settings, now: Settings) -> list[str]:
    """Return the names of a job's agent, wrapper or channel whose code changed since `recorded`."""
    return [name for name, code in _code_in(job) if _is_edited(code, recorded, now)]


def vouched(
    job: Job, recorded: Settings, now: Settings, names: Collection[str]
) -> tuple[Settings, list[str]]:
    """Accept code edits that the user declared harmless, so that a job's saved result is reused.

    Return the `recorded` settings with the current hashes of the code in `names`, and footnotes
    that say so. A wrapper's or channel's footnote goes with the baselines, which every report has.
    """
    notes = []
    for name, code in _code_in(job):
        if name not in names or not _is_edited(code, recorded, now):
            continue
        kept = {key: x for key, x in recorded[code.section].items() if key not in code.digests}
        recorded = recorded | {code.section: kept | _digests(code, now)}
        if code is _AGENT or job.entrant is None:
            notes.append(code.note)
    return recorded, notes


def _digests(code: _Code, settings: Settings) -> dict[str, Any]:
    """Return the hashes of the agent's, wrapper's or channel's code from a job's settings."""
    return {key: x for key, x in (settings[code.section] or {}).items() if key in code.digests}


def _is_edited(code: _Code, recorded: Settings, now: Settings) -> bool:
    """Tell whether the saved and current hashes of a user's code both exist, and differ."""
    before, after = _digests(code, recorded), _digests(code, now)
    return bool(before and after) and before != after


def update_unfinished_runs(home: Path, now: Settings) -> None:
    """Write the current hashes of the user's code to the unfinished runs under `home`.

    They can then resume after an edit that the user has declared harmless.
    """
    for seed_folder in home.glob("seed-*"):
        file = RunFolder(seed_folder).config_file
        if (seed_folder / RECORD).exists() or not file.exists():
            continue
        config = read_json(file, "scenario", "protocol")
        for code in (_WRAPPER, _CHANNEL):
            config[code.section] |= _digests(code, now)
        if "code" in config:
            config["code"] = now["agent"]["code"]
        write_json(file, config)
