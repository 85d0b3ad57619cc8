"""Scenarios × agents × seeds, from a list of cells to the report."""

import contextlib
import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from agents import legacy
from agents.experiments.cells import RECORD, Cell
from agents.experiments.cluster import DaskExecutor
from agents.experiments.entrants import Analytic, Entrant, Learner, as_entrants, check_names
from agents.experiments.executors import LocalExecutor, usable_cores
from agents.experiments.manifest import MANIFEST, record_settings
from agents.experiments.summary import summarise
from agents.progress import Report, silent
from agents.records import describe
from agents.report.files import write_report
from agents.scoring.protocol import Protocol, split_trace
from agents.scoring.setting import Setting, named_settings
from agents.scoring.yardstick import Yardstick
from agents.seeds import MAX_SEED
from agents.storage import is_vacant, locked, read_json, write_text
from marc_env import InputError, Scenario
from marc_env.errors import whole
from marc_env.text import as_path

MAX_SEEDS = 1000


def run_benchmark(
    scenarios: Mapping[str, Scenario] | Any,
    entrants: Sequence[Entrant] | Any,
    out: str | os.PathLike[str],
    *,
    seeds: Iterable[int] = range(5),
    protocol: Protocol | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    report: Report = silent,
) -> dict[str, Any]:
    """Run the cells that `out` does not hold yet, write the report, and return its summary.

    Local workers are spawned, so a script must call this under `if __name__ == "__main__":`.

    Args:
        scenarios: one in any form that `score` takes, a list of them, or a dictionary of them by
            the names to show.
        entrants: the agents, likewise. Learners to train may be among them: by name, as
            `TrainSettings`, or as a function `learn(scenario, seed, steps, report)`.
        out: a new folder, or that of an earlier benchmark with the same settings.
        seeds: the training seeds of each learner.
        protocol: the channels that every agent of a scenario is scored on.
        jobs: how many local processes; by default one per core that may be used, up to 8.
        scheduler: the address of a Dask scheduler to use in their place.
        report: is told of progress.
    """
    folder, settings = as_path(out).absolute(), named_settings(scenarios)
    jobs = min(usable_cores(), 8) if jobs is None else whole("jobs", jobs, 1, 1024)
    if not (is_vacant(folder) or (folder / MANIFEST).is_file()):
        raise InputError(f"{folder} exists and holds no benchmark: choose another folder")
    yardsticks, cells = _plan(settings, as_entrants(entrants), list(dict.fromkeys(seeds)), protocol)
    executor = LocalExecutor(jobs) if scheduler is None else DaskExecutor(scheduler)
    failures: list[dict[str, str]] = []

    def finished(cell: Cell) -> bool:
        if not (folder / cell.folder / RECORD).is_file():
            return False
        return cell.entrant is not None or bool(_yardstick(folder, cell).bounds)

    def run(stage: str, wanted: Sequence[Cell]) -> None:
        missing = [cell for cell in wanted if not finished(cell)]
        done = len(wanted) - len(missing)
        if wanted:
            report(stage, done, len(wanted))
        for cell, error in executor.run(missing, folder):
            log = folder / "failures" / f"{'.'.join(cell.folder.parts[1:])}.txt"
            log.unlink(missing_ok=True)
            if error is not None:
                write_text(log, error)
                failures.append({"cell": cell.title, "error": error.strip().splitlines()[-1]})
            done += 1
            report(stage, done, len(wanted))

    with contextlib.closing(executor), locked(folder):
        recorded = record_settings(folder, [*yardsticks, *cells])
        yardsticks, cells = recorded[: len(yardsticks)], recorded[len(yardsticks) :]
        run("Yardsticks", yardsticks)
        measured = {
            cell.scenario_name: _yardstick(folder, cell) for cell in filter(finished, yardsticks)
        }
        ready = [
            dataclasses.replace(cell, yardstick=measured[cell.scenario_name])
            for cell in cells
            if cell.scenario_name in measured and not _in_yardstick(cell, measured)
        ]
        run("Agents", ready)
        records = [(cell, _record(folder, cell)) for cell in filter(finished, yardsticks + ready)]
        summary = summarise(records, sorted(failures, key=lambda failure: failure["cell"]))
        if others := len(list(folder.glob(f"cells/**/{RECORD}"))) - len(records):
            note = (
                f"Finished cells in the folder that were not asked for, and are left out: {others}."
            )
            summary["notes"].append(note)
        write_report(folder, summary)
    return summary


def _plan(
    settings: dict[str, Setting],
    entrants: Sequence[Entrant],
    seeds: list[int],
    asked: Protocol | None,
) -> tuple[list[Cell], list[Cell]]:
    """The yardsticks' cells and the agents', after every check that needs no work."""
    check_names(entrants, [setting.scenario for setting in settings.values()])
    whole("the number of scenarios", len(settings), 1)
    whole("the number of seeds", len(seeds), 1, MAX_SEEDS)
    checked: list[int | None] = [whole("seed", seed, 0, MAX_SEED) for seed in seeds]
    entrants = [entrant.as_now() for entrant in entrants]
    yardsticks, cells = [], []
    for name, setting in settings.items():
        describe(setting.scenario)  # refuses a channel that cannot be stored
        scenario, protocol = setting.scenario.pinned(), setting.protocol(asked)
        protocol.fitted(split_trace(scenario)[1])  # refuses too many episodes, or too few rows
        yardsticks.append(Cell(name, scenario, protocol))
        for entrant in entrants:
            if isinstance(entrant, Learner):
                from agents.learned.models import check_learner

                check_learner(scenario, entrant.settings.resolved())
            for seed in checked if entrant.trains else [None]:
                cells.append(Cell(name, scenario, protocol, entrant, seed))
    return yardsticks, cells


def _in_yardstick(cell: Cell, measured: dict[str, Yardstick]) -> bool:
    scored = measured[cell.scenario_name].evaluations
    return isinstance(cell.entrant, Analytic) and cell.entrant.name in scored


def _record(folder: Path, cell: Cell) -> dict[str, Any]:
    return read_json(folder / cell.folder / RECORD, "settings", "versions")


def _yardstick(folder: Path, cell: Cell) -> Yardstick:
    return Yardstick.from_json(legacy.yardstick(_record(folder, cell)["yardstick"]))
