"""Summarising a benchmark's finished jobs as the statistics that `results.json` holds."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from agents import legacy
from agents.experiments.agent_arguments import users_names
from agents.experiments.agent_specs import Entrant
from agents.experiments.jobs import Job
from agents.scoring.comparison.baseline_scores import BaselineScores
from agents.scoring.comparison.entry import Entry
from agents.scoring.comparison.learning_speed import speed_over_seeds
from agents.scoring.comparison.result import Result, Row, is_bounded
from agents.scoring.episodes.held_out import split_trace
from agents.scoring.rollout.evaluation import Evaluation
from agents.scoring.statistics import Interval, interquartile_mean, widened
from agents.support.records import library_versions

Record = dict[str, Any]  # what a finished job stored


def summarise(
    records: Sequence[tuple[Job, Record]],
    failures: list[dict[str, str]],
    versus: str | None = None,
    named: Sequence[str] = (),
) -> dict[str, Any]:
    """Return a benchmark's summary, from each finished job and the record that it stored.

    It has a row for each scenario and agent, and each agent's interquartile mean across scenarios.
    `named` are the agents that were asked for, which may be baselines. The notes that are only
    about the other baselines are listed again under "notes_on_unnamed".
    """
    runs: dict[str, dict[str, list[Record]]] = defaultdict(lambda: defaultdict(list))
    entrants: dict[str, dict[int | None, Entrant]] = defaultdict(dict)  # by name and stored seed
    for job, record in records:
        if job.entrant:
            runs[job.scenario_name][job.entrant.name].append(record)
            entrants[job.entrant.name][job.entrant.stored_seed()] = job.entrant

    taken_names = users_names(job.entrant for job, _ in records if job.entrant)
    results = {}
    scenarios = {}
    rows = []
    for job, record in records:
        if job.entrant:
            continue
        name = job.scenario_name
        runs_by_agent = runs[name]
        baselines = stored_baselines(job, record)
        setting = dataclasses.replace(job, baselines=baselines).setting()
        baselines = baselines.apart_from(taken_names)
        entries = [
            _entry(job, list(entrants[agent].values()), agent_runs)
            for agent, agent_runs in runs_by_agent.items()
        ]
        result = Result(setting, baselines, entries, versus, held_out=True)
        results[name] = result
        scenarios[name] = result.described() | {
            "keywords": record["settings"]["scenario"],  # with the whole of a trace
            "validation": baselines.validation,
            "validation_bound": baselines.validation_bound,
        }
        for agent, row in result.rows.items():
            rows.append({"scenario": name, **row, **_training(runs_by_agent.get(agent, []))})

    notes, on_unnamed = _scenario_notes(results, records, named)
    notes += on_unnamed
    notes += _version_notes([record for _, record in records])
    notes += _interval_notes(rows, scenarios)
    return {
        "scenarios": scenarios,
        "rows": rows,
        "overall": _overall(list(results.values())),
        "named": list(dict.fromkeys(named)),
        "failures": failures,
        "notes": notes,
        "notes_on_unnamed": on_unnamed,
        "versions": _distinct_versions([record for _, record in records]),
    }


def stored_baselines(job: Job, record: Record) -> BaselineScores:
    """Return the baseline scores and bounds in a job's record, whichever release wrote it."""
    return BaselineScores.from_json(legacy.baselines(record, split_trace(job.scenario)[1]))


def _entry(job: Job, entrants: list[Entrant], runs: list[Record]) -> Entry:
    """Collect one agent's evaluations on `job`'s scenario from `runs`, each seed's saved result.

    `entrants` has the agent's specification, or one for each seed if those are saved models.
    """
    entrant = entrants[0]
    stored_trainings = [training for each in entrants for training in each.trainings()]
    return Entry(
        entrant.name,
        [Evaluation(**legacy.evaluation(run["evaluation"], run, job.scenario)) for run in runs],
        entrant.sees_clock() or any(run.get("sees_clock") for run in runs),
        is_bounded(entrant.plays_in(job.scenario), job.scenario),
        seeds=[run["seed"] for run in runs if run.get("seed") is not None],
        origin=entrant.origin(),
        note=entrant.note(),
        trainings=[run["training"] for run in runs if "training" in run] or stored_trainings,
    )


def _training(runs: list[Record]) -> Row:
    """Return an agent's settings, mean training time, learning speed and curves over its seeds.

    A baseline has no `runs`, and gets empty fields.
    """
    trained = [run["training"] for run in runs if "training" in run]
    return {
        "settings": runs[0]["settings"]["agent"] if runs else None,
        "training_seconds": float(np.mean([training["seconds"] for training in trained]))
        if trained
        else None,
        **speed_over_seeds(trained),
        "curves": [training["curve"] for training in trained],
    }


def _scenario_notes(
    results: dict[str, Result], records: Sequence[tuple[Job, Record]], named: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Return two lists of report footnotes: on scenarios and requested agents, and on the rest.

    `named` are the requested agents. The first list also warns of saved results that a later bug
    fix may affect.
    """
    notes_by_scenario = {}
    on_unnamed = {}
    for name, result in results.items():
        shown = set(named or result.entries)
        notes = notes_by_scenario[name] = result.notes(shown)
        of_others = result.notes(result.entries.keys() - shown)
        on_unnamed[name] = [note for note in of_others if note not in notes]
    for job, record in records:
        for versions in _versions(record):
            notes_by_scenario[job.scenario_name] += legacy.corrections(versions, record["settings"])
    return _each_note_once(notes_by_scenario), _each_note_once(on_unnamed)


def _each_note_once(notes_by_scenario: dict[str, list[str]]) -> list[str]:
    """Deduplicate notes across scenarios, naming the scenarios unless a note applies to all."""
    about = defaultdict(list)
    for name, notes in notes_by_scenario.items():
        for note in dict.fromkeys(notes):
            about[note].append(name)
    return [
        note if len(names) == len(notes_by_scenario) else f"On {', '.join(names)}: {note}"
        for note, names in about.items()
    ]


def _versions(record: Record) -> list[dict[str, str]]:
    """Return the library versions that finished a job, and those that began it if it resumed."""
    return [record[key] for key in ("versions", "started_with") if record.get(key)]


def _distinct_versions(records: list[Record]) -> list[dict[str, str]]:
    """Return each set of library versions that the jobs ran under, once and in sorted order."""
    distinct = {tuple(versions.items()) for record in records for versions in _versions(record)}
    return [dict(pairs) for pairs in sorted(distinct)]


def _version_notes(records: list[Record]) -> list[str]:
    """Return a note that lists the library versions of stored jobs that are not installed now."""
    installed = library_versions()
    used = Counter(
        pair
        for record in records
        for pair in {pair for versions in _versions(record) for pair in versions.items()}
    )
    others = [
        f"{library} {version} in {count} of {len(records)} jobs (now {installed[library]})"
        for (library, version), count in sorted(used.items())
        if version != installed.get(library, version)
    ]
    note = f"Results made with other versions are included: {'; '.join(others)}."
    return [f"{note} To make them all anew, use another folder."] if others else []


def _interval_notes(rows: list[Row], scenarios: dict[str, Any]) -> list[str]:
    """Return notes that say why some confidence intervals are missing from the results."""
    notes = []
    one_seed = dict.fromkeys(row["agent"] for row in rows if len(row["seeds"]) == 1)
    if one_seed:
        notes.append(
            f"No interval where a learner has one seed ({', '.join(one_seed)}): "
            "it takes two to tell how much training varies."
        )
    one_episode = [
        name for name, scenario in scenarios.items() if scenario["protocol"]["episodes"] == 1
    ]
    if one_episode:
        notes.append(
            f"No interval where a scenario has one episode ({', '.join(one_episode)}): "
            "it takes two to tell how much the channels vary."
        )
    unknown_error = [
        name for name, scenario in scenarios.items() if scenario["bound"]["error"] is None
    ]
    if unknown_error:
        notes.append(
            f"No interval where the bound's error is unknown ({', '.join(unknown_error)})."
        )
    return notes


def _overall(results: list[Result]) -> list[dict[str, Any]]:
    """Rank agents by the interquartile mean, across scenarios, of their score over the bound.

    An agent is left out unless its ratio to the best baseline is defined in every scenario.
    """
    if not results:
        return []
    overall = []
    for agent, entry in results[0].entries.items():
        if not all(agent in result.rows for result in results):
            continue
        line = {"agent": agent, "sees_clock": entry.sees_clock, "imitation": entry.imitation}
        line["iqm"], line["interval"] = _overall_iqm(results, agent, "yardstick")
        line["iqm_of_bound"], line["interval_of_bound"] = _overall_iqm(results, agent, "bound")
        if line["iqm"] is not None:
            overall.append(line)
    return sorted(overall, key=lambda line: -(line["iqm_of_bound"] or 0))


def _overall_iqm(results: list[Result], agent: str, key: str) -> tuple[float | None, Interval]:
    """Return an agent's interquartile mean normalised score across scenarios, and its interval.

    Scores are divided by the upper bound if `key` is "bound", or by the best baseline's if it is
    "yardstick".
    """
    rows = [result.rows[agent] for result in results]
    if any(row[f"share_of_{key}"] is None for row in rows):
        return None, None
    pairs = [(result.entries[agent].scores, result.levels[key]) for result in results]
    shares = [scores.mean(axis=1) / level.mean() for scores, level in pairs]
    mean, interval = interquartile_mean(shares, pairs)
    if not any(row[f"share_of_{key}_interval"] for row in rows):
        return mean, None  # the agent is the reference itself, or a learner with one seed
    if key == "bound":  # the bounds' errors may all point one way
        margins = [row["bound_margin"] for row in rows]
        interval = widened(interval, None if None in margins else float(np.mean(margins)))
    return mean, interval
