"""Conversion of a `Result` to a scorecard, which is the form of `result.json`, and back.

A result has a row for each agent. A scorecard has, for each metric, a dictionary by agent name.
"""

from typing import Any

import numpy as np

from agents.scoring.comparison.result import Result, Row
from agents.scoring.rollout.evaluation import Evaluation
from agents.scoring.rollout.metrics import DELAYS, METRICS
from agents.support.records import library_versions

# The keys of a row that every scorecard has. A metric is there if it applies to the scenario.
_ALWAYS = (
    "share_of_bound",
    "share_of_bound_interval",
    "throughput",
    "reward",
    "reward_interval",
    "difference",
    "share_of_lambda",
    "difference_to_yardstick",
    "difference_to_lambda",
    "delay",
    *DELAYS,
    *(f"{name}_interval" for name in DELAYS),
)
# The keys that a scorecard has only with placements.
_PLACED = ("worst_share", "share_by_placement")


def scorecard(result: Result) -> dict[str, Any]:
    """Return a result as the dictionary of `result.json`."""

    def by_agent(key: str) -> dict[str, Any]:
        """Return one column of the result's rows, by agent name."""
        return {name: row[key] for name, row in result.rows.items()}

    def is_known(key: str) -> bool:
        """Tell whether any agent has a value in one column of the result's rows."""
        return any(value is not None for value in by_agent(key).values())

    card: dict[str, Any] = {key: by_agent(key) for key in _ALWAYS}
    for key in result.baselines.keys:
        card[key] = by_agent("share_of_yardstick")
    for metric in METRICS:
        interval = f"{metric}_interval"
        if is_known(metric) or is_known(interval):
            card[metric] = by_agent(metric)
            card[interval] = by_agent(interval)
    if is_known("share_of_hindsight"):
        card["share_of_hindsight"] = by_agent("share_of_hindsight")
    if is_known("imitation"):
        card["imitation"] = by_agent("imitation")
    if result.scenario.placements is not None:
        card |= {key: by_agent(key) for key in _PLACED}

    # `evaluation_in` needs these fields to rebuild each agent's evaluation.
    fields = ["margins", "episode_throughput", "episode_reward", "masked"]
    if result.scenario.objective.priced:
        fields.append("episode_priced_reward")
    for key in fields:
        card[key] = {name: _over_runs(entry.runs, key) for name, entry in result.entries.items()}
    if "outage" in card:  # which has only an upper limit where few were seen
        card["outage_seen"] = {
            name: _over_runs(entry.runs, "outage") for name, entry in result.entries.items()
        }
    card["sees_clock"] = [name for name, entry in result.entries.items() if entry.sees_clock]
    if any(entry.seeds for entry in result.entries.values()):
        card["seeds"] = by_agent("seeds")
    card["entrants"] = result.entrants
    card["bound_is_estimate"] = result.bound_is_estimate
    card["regret_is_approximate"] = result.regret_is_approximate

    card |= result.described()
    card["scenario"] = card.pop("keywords")
    card["notes"] = result.notes()
    card["versions"] = library_versions()
    return card


def _over_runs(runs: list[Evaluation], field: str) -> Any:
    """Return a field's mean over an agent's evaluations, or None if it cannot be averaged."""
    values = [getattr(run, field) for run in runs]
    if len(values) == 1:
        return values[0]
    if field == "margins" or None in values:
        return None
    return np.mean(values, axis=0).tolist()


def rows_in(card: dict[str, Any]) -> list[Row]:
    """Split the contents of a `result.json` into one dictionary of metrics for each agent."""
    intervals = (f"{metric}_interval" for metric in METRICS)
    keys = [key for key in (*_ALWAYS, *_PLACED, "imitation", *METRICS, *intervals) if key in card]
    rows = []
    for name in card["throughput"]:
        row = {key: card[key][name] for key in keys}
        row["agent"] = name
        row["sees_clock"] = name in card["sees_clock"]
        row["traffic"] = card["scenario"].get("arrival_rate") is not None
        row["yardstick"] = card["yardstick"]["kind"]
        row["own_reward"] = card["own_reward"]
        for flag in ("priced", "bound_is_estimate", "regret_is_approximate"):
            row[flag] = card.get(flag, False)
        row["versus"] = card["versus"]
        row["bound_value"] = card["bound"] and card["bound"]["value"]
        rows.append(row)
    return rows


def evaluation_in(card: dict[str, Any], name: str) -> Evaluation:
    """Rebuild the `Evaluation` of the agent called `name` from a stored scorecard."""
    metrics = {key: card[key][name] for key in METRICS if key in card}
    if "outage_seen" in card:
        metrics["outage"] = card["outage_seen"][name]
    margins = card["margins"][name] if "margins" in card else None
    throughputs = card["episode_throughput"][name]
    slots = card["protocol"]["slots"]
    group = card["placements"]["episodes_each"] if card.get("placements") else 1
    optional = ("episode_reward", "episode_priced_reward", "masked")
    more = {key: card[key][name] for key in optional if key in card}
    return Evaluation.of(throughputs, slots, metrics, margins, group=group, **more)
