"""Scenarios × agents × seeds, from a list of jobs to the report."""

import contextlib
import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from agents.experiments.cluster import DaskExecutor
from agents.experiments.entrants import (
    Analytic,
    Entrant,
    Learner,
    as_entrants,
    check_names,
    check_versus,
)
from agents.experiments.executors import LocalExecutor, usable_cores
from agents.experiments.jobs import RECORD, Job
from agents.experiments.manifest import MANIFEST, notes_on_reuse, record_settings
from agents.experiments.summary import stored_baselines, summarise
from agents.learned.limits import check_learner, under_wrapper
from agents.scoring.arguments import unpack_named
from agents.scoring.baseline_scores import BaselineScores
from agents.scoring.protocol import Protocol
from agents.scoring.wrappers.wrapped import WrapperError
from agents.support.progress import Report, silent
from agents.support.records import describe
from agents.support.seeds import MAX_SEED
from agents.support.storage import is_vacant, locked, read_json, write_text
from marc_env import InputError, Scenario
from marc_env.errors import whole
from marc_env.support.text import as_path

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
    versus: str | None = None,
) -> dict[str, Any]:
    """Run the jobs that `out` does not hold yet, write the report, and return its summary.

    Local workers are spawned, so a script must call this under `if __name__ == "__main__":`.

    Args:
        scenarios: one in any form that `score` takes, a list of them, or a dictionary of them by
            the names to show.
        entrants: the agents, likewise. Learners to train may be among them: by name, as
            `TrainSettings`, or as a function `learn(scenario, seed, steps, report)`.
        out: a new folder, or that of an earlier benchmark with the same settings.
        seeds: the training seeds of each learner.
        protocol: the channels that every agent of a scenario is scored on, and the wrapper.
        jobs: how many local processes; by default one per core that may be used, up to 8.
        scheduler: the address of a Dask scheduler to use in their place.
        report: is told of progress.
        versus: the agent to give paired differences to; by default the best analytic one.
    """
    folder = as_path(out).absolute()
    named = unpack_named(scenarios, protocol)
    jobs = min(usable_cores(), 8) if jobs is None else whole("jobs", jobs, 1, 1024)
    if not (is_vacant(folder) or (folder / MANIFEST).is_file()):
        raise InputError(f"{folder} exists and holds no benchmark: choose another folder")
    baseline_jobs, planned = _plan(named, as_entrants(entrants), list(dict.fromkeys(seeds)), versus)
    executor = LocalExecutor(jobs) if scheduler is None else DaskExecutor(scheduler)
    failures: list[dict[str, str]] = []

    def is_stored(job: Job) -> bool:
        return (folder / job.folder / RECORD).is_file()

    def finished(job: Job) -> bool:
        if not is_stored(job):
            return False
        return job.entrant is not None or bool(_baselines(folder, job).bounds)

    def lost_a_bound(job: Job) -> bool:
        return job.entrant is None and not _baselines(folder, job).is_whole

    def unfinished(wanted: Sequence[Job]) -> list[Job]:
        return [job for job in wanted if not finished(job) or lost_a_bound(job)]

    def run(stage: str, wanted: Sequence[Job]) -> None:
        missing = unfinished(wanted)
        done = len(wanted) - len(missing)
        if wanted:
            report(stage, done, len(wanted))
        for job, error in executor.run(missing, folder):
            log = folder / "failures" / f"{'.'.join(job.folder.parts[1:])}.txt"
            log.unlink(missing_ok=True)
            if error is not None:
                write_text(log, error)
                failures.append({"cell": job.title, "error": error.strip().splitlines()[-1]})
            done += 1
            report(stage, done, len(wanted))

    with contextlib.closing(executor), locked(folder):
        recorded = record_settings(folder, [*baseline_jobs, *planned])
        baseline_jobs, planned = recorded[: len(baseline_jobs)], recorded[len(baseline_jobs) :]
        # One that is worked out again plays the rows that its scenario's stored agents played.
        baseline_jobs = [
            dataclasses.replace(job, baselines=_baselines(folder, job)) if is_stored(job) else job
            for job in baseline_jobs
        ]
        if isinstance(executor, LocalExecutor):
            executor.prepare(unfinished(baseline_jobs), unfinished(planned))
        # Pandas and Matplotlib load while the workers start.
        from agents.report.files import write_report

        run("Analytic schedulers and bounds", baseline_jobs)
        measured = {
            job.scenario_name: _baselines(folder, job) for job in filter(finished, baseline_jobs)
        }
        ready = [
            dataclasses.replace(job, baselines=measured[job.scenario_name])
            for job in planned
            if job.scenario_name in measured and not _is_a_baseline(job, measured)
        ]
        run("Agents", ready)
        records = [(job, _record(folder, job)) for job in filter(finished, baseline_jobs + ready)]
        failures.sort(key=lambda failure: failure["cell"])
        summary = summarise(records, failures, versus)
        summary["notes"] += notes_on_reuse(folder, recorded)
        if others := len(list(folder.glob(f"cells/**/{RECORD}"))) - len(records):
            note = (
                f"Finished jobs in the folder that were not asked for, and are left out: {others}."
            )
            summary["notes"].append(note)
        write_report(folder, summary)
    return summary


def _plan(
    named: dict[str, tuple[Scenario, Protocol]],
    entrants: Sequence[Entrant],
    seeds: list[int],
    versus: str | None,
) -> tuple[list[Job], list[Job]]:
    """The yardsticks' jobs and the agents', after every check that needs no work."""
    check_names(entrants, [scenario for scenario, _ in named.values()])
    whole("the number of scenarios", len(named), 1)
    whole("the number of seeds", len(seeds), 1, MAX_SEEDS)
    checked: list[int | None] = [whole("seed", seed, 0, MAX_SEED) for seed in seeds]
    entrants = [entrant.as_now() for entrant in entrants]
    baseline_jobs, jobs = [], []
    for name, (given, protocol) in named.items():
        describe(given)  # refuses a channel that cannot be stored
        scenario = given.pinned()
        baselines = Job(name, scenario, protocol)
        setting = baselines.setting()  # refuses too many episodes, or too few rows
        check_versus(versus, entrants, scenario, setting.slots)
        if protocol.wrapper is not None:
            protocol.wrapper.require_named()
        baseline_jobs.append(baselines)
        for entrant in entrants:
            if isinstance(entrant, Learner):
                with contextlib.suppress(WrapperError):  # its jobs will report that
                    own = under_wrapper(entrant.settings, setting.effect)
                    entrant = Learner(entrant.name, own)
                check_learner(scenario, entrant.settings.resolved())
            for seed in checked if entrant.trains else [None]:
                jobs.append(Job(name, scenario, protocol, entrant, seed))
    return baseline_jobs, jobs


def _is_a_baseline(job: Job, measured: dict[str, BaselineScores]) -> bool:
    scored = measured[job.scenario_name].evaluations
    return isinstance(job.entrant, Analytic) and job.entrant.name in scored


def _record(folder: Path, job: Job) -> dict[str, Any]:
    return read_json(folder / job.folder / RECORD, "settings", "versions")


def _baselines(folder: Path, job: Job) -> BaselineScores:
    return stored_baselines(job, _record(folder, job))
