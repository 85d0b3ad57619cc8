"""A benchmark's finished jobs as one set of statistics: the contents of `results.json`."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from agents import legacy
from agents.experiments.entrants import Entrant
from agents.experiments.jobs import Job
from agents.scoring.baseline_scores import BaselineScores
from agents.scoring.held_out import split_trace
from agents.scoring.outcome import Evaluation
from agents.scoring.result import Entry, Result, Row, is_bounded
from agents.scoring.statistics import Interval, interquartile_mean, widened
from agents.support.records import library_versions

Record = dict[str, Any]  # what a finished job stored


def summarise(
    records: Sequence[tuple[Job, Record]], failures: list[dict[str, str]], versus: str | None = None
) -> dict[str, Any]:
    """Rows by scenario and agent, and each agent's interquartile mean across the scenarios."""
    runs: dict[str, dict[str, list[Record]]] = defaultdict(lambda: defaultdict(list))
    entrants = {job.entrant.name: job.entrant for job, _ in records if job.entrant}
    for job, record in records:
        if job.entrant:
            runs[job.scenario_name][job.entrant.name].append(record)

    results, scenarios, rows = {}, {}, []
    for job, record in records:
        if job.entrant:
            continue
        name, own = job.scenario_name, runs[job.scenario_name]
        baselines = stored_baselines(job, record)
        setting = dataclasses.replace(job, baselines=baselines).setting()
        entries = [_entry(job, entrants[agent], each) for agent, each in own.items()]
        results[name] = result = Result(setting, baselines, entries, versus, held_out=True)
        scenarios[name] = result.described() | {
            "keywords": record["settings"]["scenario"],  # with the whole of a trace
            "validation": baselines.validation,
            "validation_bound": baselines.validation_bound,
        }
        for agent, row in result.rows.items():
            rows.append({"scenario": name, **row, **_training(own.get(agent, []))})

    notes_by_scenario = {name: result.notes() for name, result in results.items()}
    for job, record in records:
        for versions in _versions(record):
            notes_by_scenario[job.scenario_name] += legacy.corrections(versions, record["settings"])
    notes = _each_note_once(notes_by_scenario) + _version_notes([record for _, record in records])
    notes += _interval_notes(rows, scenarios)
    return {
        "scenarios": scenarios,
        "rows": rows,
        "overall": _overall(list(results.values())),
        "failures": failures,
        "notes": notes,
        "versions": [
            dict(each)
            for each in sorted({tuple(v.items()) for _, r in records for v in _versions(r)})
        ],
    }


def stored_baselines(job: Job, record: Record) -> BaselineScores:
    """Return the yardstick that a finished job of any release has stored."""
    return BaselineScores.from_json(legacy.baselines(record, split_trace(job.scenario)[1]))


def _entry(job: Job, entrant: Entrant, runs: list[Record]) -> Entry:
    return Entry(
        entrant.name,
        [Evaluation(**legacy.evaluation(run["evaluation"], run, job.scenario)) for run in runs],
        entrant.sees_clock(),
        is_bounded(entrant.plays_in(job.scenario), job.scenario),
        seeds=[run["seed"] for run in runs if "training" in run],
        origin=entrant.origin(),
        note=entrant.note(),
    )


def _training(runs: list[Record]) -> Row:
    """What a row says of how its agent was made. An analytic scheduler has no `runs`."""
    trained = [run["training"] for run in runs if "training" in run]
    return {
        "settings": runs[0]["settings"]["agent"] if runs else None,
        "training_seconds": float(np.mean([t["seconds"] for t in trained])) if trained else None,
        "curves": [each["curve"] for each in trained],
    }


def _each_note_once(notes_by_scenario: dict[str, list[str]]) -> list[str]:
    """Return each note once, with the scenarios that it is about unless it is about all."""
    about = defaultdict(list)
    for name, notes in notes_by_scenario.items():
        for note in dict.fromkeys(notes):
            about[note].append(name)
    return [
        note if len(names) == len(notes_by_scenario) else f"On {', '.join(names)}: {note}"
        for note, names in about.items()
    ]


def _versions(record: Record) -> list[dict[str, str]]:
    """Those that finished a job, and those that began it if it was resumed."""
    return [record[key] for key in ("versions", "started_with") if record.get(key)]


def _version_notes(records: list[Record]) -> list[str]:
    """Names each version behind a job that is not the one installed here."""
    now = library_versions()
    used = Counter(
        pair
        for record in records
        for pair in {pair for each in _versions(record) for pair in each.items()}
    )
    others = [
        f"{library} {version} in {count} of {len(records)} jobs (now {now[library]})"
        for (library, version), count in sorted(used.items())
        if version != now.get(library, version)
    ]
    note = f"Results made with other versions are included: {'; '.join(others)}."
    return [f"{note} To make them all anew, use another folder."] if others else []


def _interval_notes(rows: list[Row], scenarios: dict[str, Any]) -> list[str]:
    """Why intervals are missing."""
    notes = []
    if lone := dict.fromkeys(row["agent"] for row in rows if len(row["seeds"]) == 1):
        notes.append(
            f"No interval where a learner has one seed ({', '.join(lone)}): "
            "it takes two to tell how much training varies."
        )
    if short := [name for name, each in scenarios.items() if each["protocol"]["episodes"] == 1]:
        notes.append(
            f"No interval where a scenario has one episode ({', '.join(short)}): "
            "it takes two to tell how much the channels vary."
        )
    if vague := [name for name, each in scenarios.items() if each["bound"]["error"] is None]:
        notes.append(f"No interval where the bound's error is unknown ({', '.join(vague)}).")
    return notes


def _overall(results: list[Result]) -> list[dict[str, Any]]:
    """Best first, for the agents that have a share in every scenario."""
    overall = []
    for agent, entry in results[0].entries.items() if results else ():
        if not all(agent in result.rows for result in results):
            continue
        line = {"agent": agent, "sees_clock": entry.sees_clock}
        line["iqm"], line["interval"] = _across(results, agent, "yardstick")
        line["iqm_of_bound"], line["interval_of_bound"] = _across(results, agent, "bound")
        if line["iqm"] is not None:
            overall.append(line)
    return sorted(overall, key=lambda line: -(line["iqm_of_bound"] or 0))


def _across(results: list[Result], agent: str, key: str) -> tuple[float | None, Interval]:
    """The interquartile mean of an agent's shares of one of the results' `levels`."""
    rows = [result.rows[agent] for result in results]
    if any(row[f"share_of_{key}"] is None for row in rows):
        return None, None
    pairs = [(result.entries[agent].scores, result.levels[key]) for result in results]
    shares = [scores.mean(axis=1) / level.mean() for scores, level in pairs]
    mean, interval = interquartile_mean(shares, pairs)
    if not any(row[f"share_of_{key}_interval"] for row in rows):
        return mean, None  # it is that level itself, or a learner with one seed
    if key == "bound":  # the bounds' errors may all point one way
        margins = [row["bound_margin"] for row in rows]
        interval = widened(interval, None if None in margins else float(np.mean(margins)))
    return mean, interval
