"""A benchmark's finished cells as one set of statistics: the contents of `results.json`."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from agents.base import Array
from agents.experiments.cells import Cell
from agents.records import library_versions
from agents.scoring.evaluation import QUEUE_MEASURES, Evaluation
from agents.scoring.scorecard import hindsight_share
from agents.scoring.statistics import (
    interquartile_mean,
    ratio,
    seed_interval,
    share_interval,
    widened,
)
from agents.scoring.yardstick import Yardstick


def summarise(
    records: Sequence[tuple[Cell, dict[str, Any]]], failures: list[dict[str, str]]
) -> dict[str, Any]:
    """Rows by scenario and agent, and each agent's interquartile mean across the scenarios."""
    scenarios, rows = {}, []
    scores: dict[tuple[str, str], Array] = {}
    levels: dict[str, dict[str, Array]] = {}
    for base, record in records:
        if base.entrant is not None:
            continue
        name, yardstick = base.scenario_name, Yardstick.from_json(record["yardstick"])
        scenarios[name] = {
            "keywords": record["settings"]["scenario"],
            "protocol": dataclasses.asdict(yardstick.protocol),
            "yardstick": {"kind": yardstick.kind, "agent": yardstick.agent},
            "bound": yardstick.bound and dataclasses.asdict(yardstick.bound),
            "bounds": yardstick.bounds,
            "validation": yardstick.validation,
            "validation_bound": yardstick.validation_bound,
        }
        own = [(c.entrant, r) for c, r in records if c.scenario_name == name and c.entrant]
        played = {agent: [evaluation] for agent, evaluation in yardstick.evaluations.items()}
        for agent, entrant in {entrant.name: entrant for entrant, _ in own}.items():
            runs = [record for other, record in own if other.name == agent]
            played[agent] = [Evaluation(**run["evaluation"]) for run in runs]
            row = _row(name, agent, played[agent], yardstick)
            row |= {"sees_clock": entrant.sees_clock(), "settings": runs[0]["settings"]["agent"]}
            if "training" in runs[0]:
                row["seeds"] = [run["seed"] for run in runs]
                row["training_seconds"] = float(np.mean([r["training"]["seconds"] for r in runs]))
                row["curves"] = [run["training"]["curve"] for run in runs]
            if len(row["seeds"]) == 1:
                row |= {key: None for key in row if key.endswith("_interval")}
            rows.append(row)
        rows += [_row(name, agent, [e], yardstick) for agent, e in yardstick.evaluations.items()]
        levels[name] = _levels(yardstick)
        scores |= {(name, agent): _scores(runs) for agent, runs in played.items()}
    versions = {tuple(each.items()) for _, record in records for each in _versions(record)}
    notes = sorted({note for c, _ in records if c.entrant and (note := c.entrant.note())})
    return {
        "scenarios": scenarios,
        "rows": rows,
        "overall": _overall(rows, scores, levels),
        "failures": failures,
        "notes": _version_notes([r for _, r in records]) + _interval_notes(rows, scenarios) + notes,
        "versions": [dict(each) for each in sorted(versions)],
    }


def _versions(record: dict[str, Any]) -> list[dict[str, str]]:
    """Those that finished a cell, and those that began it if it was resumed."""
    return [record[key] for key in ("versions", "started_with") if record.get(key)]


def _version_notes(records: list[dict[str, Any]]) -> list[str]:
    """Names each version behind a cell that is not the one installed here."""
    now = library_versions()
    used = Counter(
        pair
        for record in records
        for pair in {pair for each in _versions(record) for pair in each.items()}
    )
    others = [
        f"{library} {version} in {count} of {len(records)} cells (now {now[library]})"
        for (library, version), count in sorted(used.items())
        if version != now.get(library, version)
    ]
    note = f"Results made with other versions are included: {'; '.join(others)}."
    return [f"{note} To make them all anew, use another folder."] if others else []


def _interval_notes(rows: list[dict[str, Any]], scenarios: dict[str, Any]) -> list[str]:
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
    if vague := [
        n for n, each in scenarios.items() if (each["bound"] or {}).get("error", 0) is None
    ]:
        notes.append(f"No interval where the bound's error is unknown ({', '.join(vague)}).")
    return notes


def _scores(runs: list[Evaluation]) -> Array:
    return np.array([run.episode_throughput for run in runs])


def _levels(yardstick: Yardstick) -> dict[str, Array]:
    """Each episode's value of the things that shares are taken of."""
    agents = {"yardstick": yardstick.agent, "lambda": "lambda"}
    played = {key: _scores([yardstick.evaluations[name]])[0] for key, name in agents.items()}
    return {"bound": yardstick.bound_episodes, **played}


def _row(scenario: str, agent: str, runs: list[Evaluation], yardstick: Yardstick) -> dict[str, Any]:
    scores = _scores(runs)

    def mean(measure: str) -> Any:
        values = [x for run in runs if (x := getattr(run, measure)) is not None]
        return np.mean(values, axis=0).tolist() if values else None

    best = yardstick.evaluations[yardstick.agent]
    row = {
        "scenario": scenario,
        "agent": agent,
        "yardstick": yardstick.kind,
        "throughput": float(scores.mean()),
        "share_by_seed": [ratio(run.throughput, best.throughput) for run in runs],
        "share_of_hindsight": hindsight_share(scores.mean(axis=0).tolist(), yardstick),
        **{key: mean(key) for key in ("backlog", "delay", "ineligible")},
        **{key: mean(key) for key in (*QUEUE_MEASURES, "user_throughput")},
        "sees_clock": False,
        "seeds": [],
        "training_seconds": None,
        "curves": [],
        "settings": None,
    }
    row["throughput_interval"] = share_interval(scores, np.ones(scores.shape[1]))
    for key in ("delay", "dropped"):
        margins = [(run.margins or {}).get(key) for run in runs]
        row[f"{key}_interval"] = seed_interval([getattr(run, key) for run in runs], margins)
    for key, level in _levels(yardstick).items():
        row[f"share_of_{key}"] = ratio(float(scores.mean()), float(level.mean()))
        itself = np.array_equal(scores, [level])
        row[f"share_of_{key}_interval"] = None if itself else share_interval(scores, level)
    row["bound_margin"] = yardstick.bound and yardstick.bound.margin
    row["share_of_bound_interval"] = widened(row["share_of_bound_interval"], row["bound_margin"])
    return row


def _overall(
    rows: list[dict[str, Any]],
    scores: dict[tuple[str, str], Array],
    levels: dict[str, dict[str, Array]],
) -> list[dict[str, Any]]:
    """Best first, for the agents that have a score in every scenario."""

    def across(own: list[dict[str, Any]], key: str) -> tuple[float | None, Any]:
        if any(row[f"share_of_{key}"] is None for row in own):
            return None, None
        pairs = [(scores[r["scenario"], r["agent"]], levels[r["scenario"]][key]) for r in own]
        mean, interval = interquartile_mean([x.mean(1) / y.mean() for x, y in pairs], pairs)
        if key == "bound":  # the bounds' errors may all point one way
            margins = [row["bound_margin"] for row in own]
            interval = widened(interval, None if None in margins else float(np.mean(margins)))
        # There is none for the yardstick itself, or for a learner with one seed.
        return mean, interval if any(row[f"share_of_{key}_interval"] for row in own) else None

    overall = []
    for agent in dict.fromkeys(row["agent"] for row in rows):
        own = [row for row in rows if row["agent"] == agent]
        entry = {"agent": agent, "sees_clock": own[0]["sees_clock"]}
        entry["iqm"], entry["interval"] = across(own, "yardstick")
        entry["iqm_of_bound"], entry["interval_of_bound"] = across(own, "bound")
        if len(own) == len(levels) and entry["iqm"] is not None:
            overall.append(entry)
    return sorted(overall, key=lambda entry: -(entry["iqm_of_bound"] or entry["iqm"]))
