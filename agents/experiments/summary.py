"""A benchmark's finished cells as one set of statistics: the contents of `results.json`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from agents.experiments.cells import Cell
from agents.scoring.evaluation import Evaluation
from agents.scoring.scorecard import hindsight_share
from agents.scoring.statistics import interquartile_mean, ratio, share_interval
from agents.scoring.yardstick import Yardstick


def summarise(
    records: Sequence[tuple[Cell, dict[str, Any]]], failures: list[dict[str, str]]
) -> dict[str, Any]:
    """Rows by scenario and agent, and each agent's interquartile mean across the scenarios."""
    scenarios, rows = {}, []
    for base, record in records:
        if base.entrant is not None:
            continue
        name, yardstick = base.scenario_name, Yardstick.from_json(record["yardstick"])
        scenarios[name] = {
            "keywords": record["settings"]["scenario"],
            "protocol": dataclasses.asdict(yardstick.protocol),
            "yardstick": {"kind": yardstick.kind, "agent": yardstick.agent},
            "bounds": yardstick.bounds,
            "validation": yardstick.validation,
        }
        own = [(c.entrant, r) for c, r in records if c.scenario_name == name and c.entrant]
        for agent, entrant in {entrant.name: entrant for entrant, _ in own}.items():
            runs = [record for other, record in own if other.name == agent]
            row = _row(name, agent, [Evaluation(**run["evaluation"]) for run in runs], yardstick)
            row |= {"sees_clock": entrant.sees_clock(), "settings": runs[0]["settings"]["agent"]}
            if "training" in runs[0]:
                row["seeds"] = [run["seed"] for run in runs]
                row["training_seconds"] = float(np.mean([r["training"]["seconds"] for r in runs]))
                row["curves"] = [run["training"]["curve"] for run in runs]
            rows.append(row)
        rows += [_row(name, agent, [e], yardstick) for agent, e in yardstick.evaluations.items()]
    versions = {tuple(record["versions"].items()) for _, record in records}
    return {
        "scenarios": scenarios,
        "rows": rows,
        "overall": _overall(rows, len(scenarios)),
        "failures": failures,
        "notes": sorted({note for c, _ in records if c.entrant and (note := c.entrant.note())}),
        "versions": [dict(each) for each in sorted(versions)],
    }


def _row(scenario: str, agent: str, runs: list[Evaluation], yardstick: Yardstick) -> dict[str, Any]:
    scores = np.array([run.episode_throughput for run in runs])
    delays = [run.delay for run in runs if run.delay is not None]
    best = yardstick.evaluations[yardstick.agent]
    row = {
        "scenario": scenario,
        "agent": agent,
        "yardstick": yardstick.kind,
        "throughput": float(scores.mean()),
        "share_by_seed": [ratio(run.throughput, best.throughput) for run in runs],
        "share_of_hindsight": hindsight_share(scores.mean(axis=0).tolist(), yardstick),
        "backlog": float(np.mean([run.backlog for run in runs])),
        "delay": float(np.mean(delays)) if delays else None,
        "ineligible": float(np.mean([run.ineligible for run in runs])),
        "sees_clock": False,
        "seeds": [],
        "training_seconds": None,
        "curves": [],
        "settings": None,
    }
    for key, other in (("yardstick", best), ("lambda", yardstick.evaluations["lambda"])):
        row[f"share_of_{key}"] = ratio(float(scores.mean()), other.throughput)
        interval = share_interval(scores, np.array(other.episode_throughput))
        row[f"share_of_{key}_interval"] = None if runs[0] is other else interval
    return row


def _overall(rows: list[dict[str, Any]], scenarios: int) -> list[dict[str, Any]]:
    """Best first, for the agents that have a score in every scenario."""
    overall = []
    for agent in dict.fromkeys(row["agent"] for row in rows):
        own = [
            row for row in rows if row["agent"] == agent and row["share_of_yardstick"] is not None
        ]
        if len(own) == scenarios:
            mean, interval = interquartile_mean([np.array(row["share_by_seed"]) for row in own])
            clock = own[0]["sees_clock"]
            overall.append({"agent": agent, "sees_clock": clock, "iqm": mean, "interval": interval})
    return sorted(overall, key=lambda entry: -entry["iqm"])
