"""Running a benchmark of scenarios × agents × seeds, from planning its jobs to its report."""

import contextlib
import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from agents.analytic.catalogue import standard_agents
from agents.experiments import vouching
from agents.experiments.agent_arguments import as_entrants, as_names, check_names, check_versus
from agents.experiments.agent_specs import Analytic, Entrant, Learner
from agents.experiments.cluster import DaskExecutor
from agents.experiments.executors import LocalExecutor, usable_cores
from agents.experiments.jobs import RECORD, Job
from agents.experiments.manifest import (
    holds_benchmark,
    notes_on_reuse,
    read_record,
    record_settings,
)
from agents.experiments.redo import (
    finish_exchange,
    notes_on_waiting,
    replace_finished,
    warn_of_lost_seeds,
)
from agents.experiments.summary import stored_baselines, summarise
from agents.scoring.arguments import unpack_named
from agents.scoring.comparison.baseline_scores import BaselineScores
from agents.scoring.protocol import Protocol
from agents.support.progress import Report, silent
from agents.support.records import describe
from agents.support.seeds import MAX_SEED
from agents.support.storage import is_vacant, locked, write_text
from marc_env import InputError, Scenario
from marc_env.errors import choice, whole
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
    redo: str | Iterable[str] = (),
    unchanged: str | Iterable[str] = (),
) -> dict[str, Any]:
    """Train and score several agents on several scenarios, and write a report to `out`.

    Jobs that `out` holds already are reused. A job that fails is listed, and stops no other.
    Local workers are spawned, so a script must call this under `if __name__ == "__main__":`.

    Args:
        scenarios: a scenario in any form that `score` takes, a list of scenarios, or a dictionary
            of them by the names to show.
        entrants: the agents: one, a list or a dictionary, as `score` takes them. Learners to train
            may be among them: by name, as `TrainSettings`, or as a function `learn(run)`.
        out: a new folder, or that of an earlier benchmark with the same settings.
        seeds: the training seeds of each learner.
        protocol: the channels that every agent of a scenario is scored on, and the wrapper.
        jobs: the number of local processes; by default one per core that may be used, up to 8.
        scheduler: the address of a Dask scheduler to use instead of local processes.
        report: a function `report(stage, done, total)` that is told of progress.
        versus: the agent to give paired differences to; by default the best baseline.
        redo: the names of agents whose jobs in `out` are to be replaced. The old jobs are deleted
            only once all the new ones are done.
        unchanged: the names of agents, or the "module:factory" of a wrapper or a channel, whose
            code you have edited without changing how it acts. Their jobs are reused, with a note.

    Returns:
        The summary that `results.json` holds. "rows" has the metrics of each scenario and agent,
            and "overall" each agent's interquartile mean across the scenarios. The other keys are
            "scenarios", "named", "failures", "notes", "notes_on_unnamed" and "versions".
    """
    folder = as_path(out).absolute()
    named = unpack_named(scenarios, protocol)
    jobs = min(usable_cores(), 8) if jobs is None else whole("jobs", jobs, 1, 1024)
    if not (is_vacant(folder) or holds_benchmark(folder)):
        raise InputError(f"{folder} exists and holds no benchmark: choose another folder")
    entrants = as_entrants(entrants)
    baseline_jobs, agent_jobs = _plan(named, entrants, list(dict.fromkeys(seeds)), versus)
    redo, unchanged = as_names(redo), as_names(unchanged)
    _check_redo_and_unchanged([*baseline_jobs, *agent_jobs], redo, unchanged)
    executor = LocalExecutor(jobs) if scheduler is None else DaskExecutor(scheduler)

    with contextlib.closing(executor), locked(folder):
        finish_exchange(folder)
        recorded = record_settings(folder, [*baseline_jobs, *agent_jobs], redo, unchanged)
        warn_of_lost_seeds(folder, recorded)
        agent_jobs = recorded[len(baseline_jobs) :]
        baseline_jobs = [_with_stored_rows(folder, job) for job in recorded[: len(baseline_jobs)]]
        stage = "Baselines and bounds"
        failures = _run_stage(stage, baseline_jobs, folder, executor, report)
        ready = _ready_agent_jobs(folder, baseline_jobs, agent_jobs)
        failures += _run_stage("Agents", ready, folder, executor, report)
        failures.sort(key=lambda failure: failure["cell"])

        agent_jobs = replace_finished(folder, agent_jobs)
        ready = _ready_agent_jobs(folder, baseline_jobs, agent_jobs)
        finished = [
            job for job in baseline_jobs + ready if _is_finished(folder, job) and not job.is_redo
        ]
        records = [(job, _record(folder, job)) for job in finished]
        summary = summarise(records, failures, versus, [entrant.name for entrant in entrants])
        summary["notes"] += notes_on_reuse(folder, baseline_jobs + agent_jobs)
        summary["notes"] += notes_on_waiting(agent_jobs)
        summary["notes"] += _notes_on_other_jobs(folder, len(finished))
        from agents.report.files import write_report  # pandas and Matplotlib are slow to load

        write_report(folder, summary)
    return summary


def _plan(
    named: dict[str, tuple[Scenario, Protocol]],
    entrants: Sequence[Entrant],
    seeds: list[int],
    versus: str | None,
) -> tuple[list[Job], list[Job]]:
    """Validate a benchmark's arguments, and return two lists of jobs to run.

    The first evaluates each scenario's baselines. The second has a job for each scenario, agent and
    training seed.
    """
    check_names(entrants, [scenario for scenario, _ in named.values()])
    whole("the number of scenarios", len(named), 1)
    whole("the number of seeds", len(seeds), 1, MAX_SEEDS)
    checked_seeds: list[int | None] = [whole("seed", seed, 0, MAX_SEED) for seed in seeds]
    entrants = [entrant.as_now() for entrant in entrants]
    baseline_jobs = []
    agent_jobs = []
    for name, (unpinned, protocol) in named.items():
        describe(unpinned)  # raises for a channel that cannot be stored
        scenario = unpinned.pinned()
        baseline_job = Job(name, scenario, protocol)
        setting = baseline_job.setting()  # raises for too many episodes, or too few rows
        check_versus(versus, entrants, scenario, setting.slots)
        if protocol.wrapper is not None:
            protocol.wrapper.require_named()
        baseline_jobs.append(baseline_job)
        for entrant in entrants:
            if isinstance(entrant, Learner):
                entrant = entrant.checked(setting)
            for seed in checked_seeds if entrant.trains else [entrant.stored_seed()]:
                agent_jobs.append(Job(name, scenario, protocol, entrant, seed))
    return baseline_jobs, agent_jobs


def _check_redo_and_unchanged(jobs: Sequence[Job], redo: list[str], unchanged: list[str]) -> None:
    """Raise `InputError` for an unknown or conflicting name in `--redo` or `--unchanged`.

    `redo` names agents to run again, and `unchanged` names edited code whose results are kept.
    """
    agents = {job.agent_name: job for job in jobs if job.entrant}
    for name in redo:
        job = agents[choice("agent to redo", name, agents)]
        if name in standard_agents(job.scenario, job.setting().slots):
            raise InputError(f"{name} is a baseline: to evaluate those anew, use another folder")
        if name in unchanged:
            raise InputError(f"{name} is both to be redone and unchanged: choose one")
    declarable = dict.fromkeys(name for job in jobs for name in vouching.names_in(job))
    for name in unchanged:
        choice("agent, wrapper or channel to declare unchanged", name, declarable)


def _run_stage(
    stage: str,
    jobs: Sequence[Job],
    folder: Path,
    executor: LocalExecutor | DaskExecutor,
    report: Report,
) -> list[dict[str, str]]:
    """Run the jobs that `folder` lacks, and return the title and error of each one that failed.

    A failed job's whole traceback goes to a file under `failures/`.
    """
    missing = _jobs_to_run(folder, jobs)
    done = len(jobs) - len(missing)
    if jobs:
        report(stage, done, len(jobs))
    failures = []
    for job, error in executor.run(missing, folder):
        log = folder / "failures" / f"{'.'.join(job.folder.parts[1:])}.txt"
        log.unlink(missing_ok=True)
        if error is not None:
            write_text(log, error)
            failures.append({"cell": job.title, "error": error.strip().splitlines()[-1]})
        done += 1
        report(stage, done, len(jobs))
    return failures


def _with_stored_rows(folder: Path, job: Job) -> Job:
    """Attach any saved baseline results to a job that evaluates a scenario's baselines.

    A rerun then uses the same user positions (mean gains) that the saved agents were scored on.
    """
    if not _is_stored(folder, job):
        return job
    return dataclasses.replace(job, baselines=_baselines(folder, job))


def _ready_agent_jobs(
    folder: Path, baseline_jobs: Sequence[Job], agent_jobs: Sequence[Job]
) -> list[Job]:
    """Return the agents' jobs that can run, each with the baseline scores of its scenario.

    A job is left out if its scenario's baselines failed, or if its agent is one of them.
    """
    by_scenario = {
        job.scenario_name: _baselines(folder, job)
        for job in baseline_jobs
        if _is_finished(folder, job)
    }
    ready = []
    for job in agent_jobs:
        baselines = by_scenario.get(job.scenario_name)
        if baselines is not None and not _is_a_baseline(job, baselines):
            ready.append(dataclasses.replace(job, baselines=baselines))
    return ready


def _notes_on_other_jobs(folder: Path, reported: int) -> list[str]:
    """Return a note that counts the finished jobs in `folder` that this report leaves out."""
    others = len(list(folder.glob(f"cells/**/{RECORD}"))) - reported
    if not others:
        return []
    return [f"Finished jobs in the folder that were not asked for, and are left out: {others}."]


def _jobs_to_run(folder: Path, jobs: Sequence[Job]) -> list[Job]:
    """Return the jobs with no usable saved result, or whose result lacks an upper bound."""
    return [job for job in jobs if not _is_finished(folder, job) or _lacks_a_bound(folder, job)]


def _is_stored(folder: Path, job: Job) -> bool:
    """Tell whether the benchmark's folder holds the job's result file."""
    return (folder / job.folder / RECORD).is_file()


def _is_finished(folder: Path, job: Job) -> bool:
    """Tell whether a job has a saved result, which for baselines must include an upper bound."""
    if not _is_stored(folder, job):
        return False
    return job.entrant is not None or bool(_baselines(folder, job).bounds)


def _lacks_a_bound(folder: Path, job: Job) -> bool:
    """Tell whether a saved evaluation of the baselines failed to compute a throughput bound."""
    return job.entrant is None and not _baselines(folder, job).is_whole


def _is_a_baseline(job: Job, baselines: BaselineScores) -> bool:
    """Tell whether the job's agent was already scored among the baselines."""
    return isinstance(job.entrant, Analytic) and job.entrant.name in baselines.evaluations


def _record(folder: Path, job: Job) -> dict[str, Any]:
    """Read a finished job's result file from the benchmark's folder."""
    return read_record(folder / job.folder / RECORD, "settings", "versions")


def _baselines(folder: Path, job: Job) -> BaselineScores:
    """Read the baseline scores and bounds that a finished baseline job has stored."""
    return stored_baselines(job, _record(folder, job))
