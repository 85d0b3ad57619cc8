"""Replacing an agent's jobs with new ones, without losing the old ones before those are done.

The new jobs run under `redo/`. Once all of an agent's are finished, they move to `redone/`, and
then into `cells/`. Each move is one rename, so the next start can finish an interrupted exchange.
"""

import contextlib
import logging
import shutil
from collections.abc import Sequence
from pathlib import Path

from agents.experiments.jobs import CELLS, RECORD, REDO, Job
from agents.experiments.manifest import move_entry

_REDONE = "redone"


def warn_of_lost_seeds(folder: Path, jobs: Sequence[Job]) -> None:
    """Warn if rerunning an agent (`--redo`) will delete results of seeds that are not rerun."""
    asked = {job.in_area(CELLS).folder for job in jobs}
    for job in {job.home: job for job in jobs if job.is_redo}.values():
        records = (folder / job.in_area(CELLS).home).glob(f"seed-*/{RECORD}")
        lost = [
            file.parent.name for file in records if file.parent.relative_to(folder) not in asked
        ]
        if lost:
            logging.getLogger("marc_env").warning(
                "%s: once the new jobs are done, these old ones are deleted too: %s",
                job.group_title,
                ", ".join(sorted(lost)),
            )


def replace_finished(folder: Path, jobs: Sequence[Job]) -> list[Job]:
    """Replace an agent's old job folders with the redone ones, once all of those are finished.

    Returns:
        The jobs, each with the folder that it now has.
    """
    redone = [job for job in jobs if job.is_redo]
    waiting = {job.agent_name for job in redone if not (folder / job.folder / RECORD).is_file()}
    ready = {job.home: job for job in redone if job.agent_name not in waiting}
    for job in ready.values():
        _move(folder / job.home, folder / job.in_area(_REDONE).home)
    finish_exchange(folder)
    return [job.in_area(CELLS) if job.home in ready else job for job in jobs]


def finish_exchange(folder: Path) -> None:
    """Move finished reruns from `redone/` into the results folder `cells/`, over the old ones."""
    for new in sorted(folder.glob(f"{_REDONE}/*/*")):
        relative = new.relative_to(folder / _REDONE)
        move_entry(folder, Path(REDO, relative), Path(CELLS, relative))
        if (folder / CELLS / relative).exists():
            shutil.rmtree(folder / CELLS / relative)
        _move(new, folder / CELLS / relative)
    for area in (folder / REDO, folder / _REDONE):
        for leftover in [*area.glob("*"), area]:
            with contextlib.suppress(OSError):  # only an empty folder can be removed
                leftover.rmdir()


def notes_on_waiting(jobs: Sequence[Job]) -> list[str]:
    """Return a report footnote for each agent that is left out as its rerun is unfinished."""
    return [
        f"{name} is left out until all its new jobs are done. Its earlier jobs are kept till then."
        for name in dict.fromkeys(job.agent_name for job in jobs if job.is_redo)
    ]


def _move(source: Path, target: Path) -> None:
    """Rename a folder, and make the target's parents if need be."""
    target.parent.mkdir(parents=True, exist_ok=True)
    source.rename(target)
