"""A result in the form of `result.json`, where each measure is a map from agent names."""

from typing import Any

from agents.scoring.metrics import METRICS
from agents.scoring.outcome import Evaluation
from agents.scoring.result import Result, Row
from agents.support.records import library_versions

# What every scorecard has. Other measures are there if they apply to the scenario.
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
)
_PLACED = ("worst_share", "share_by_placement")


def scorecard(result: Result) -> dict[str, Any]:
    """The scorecard of a result in which each agent has one run."""

    def by_agent(key: str) -> dict[str, Any]:
        return {name: row[key] for name, row in result.rows.items()}

    card: dict[str, Any] = {key: by_agent(key) for key in _ALWAYS}
    card[result.baselines.key] = by_agent("share_of_yardstick")
    for name in (*METRICS, "share_of_hindsight"):
        keys = [name, f"{name}_interval"] if name in METRICS else [name]
        if any(value is not None for key in keys for value in by_agent(key).values()):
            card |= {key: by_agent(key) for key in keys}
    if result.scenario.placements is not None:
        card |= {key: by_agent(key) for key in _PLACED}
    for key in ("margins", "episode_throughput", "episode_reward", "masked"):
        card[key] = {name: getattr(entry.runs[0], key) for name, entry in result.entries.items()}
    card["sees_clock"] = [name for name, entry in result.entries.items() if entry.sees_clock]
    card |= result.described()
    card["scenario"] = card.pop("keywords")
    return card | {"notes": result.notes(), "versions": library_versions()}


def rows_in(card: dict[str, Any]) -> list[Row]:
    """Read a stored scorecard's rows back, as far as a table needs them."""
    intervals = (f"{name}_interval" for name in METRICS)
    keys = [key for key in (*_ALWAYS, *_PLACED, *METRICS, *intervals) if key in card]
    return [
        {key: card[key][name] for key in keys}
        | {"agent": name, "sees_clock": name in card["sees_clock"]}
        | {"yardstick": card["yardstick"]["kind"]}
        | {key: card[key] for key in ("own_reward", "versus")}
        for name in card["throughput"]
    ]


def evaluation_in(card: dict[str, Any], name: str) -> Evaluation:
    """One agent's evaluation, read back from a scorecard."""
    metrics = {key: card[key][name] for key in METRICS if key in card}
    margins = card["margins"][name] if "margins" in card else None
    episodes, slots = card["episode_throughput"][name], card["protocol"]["slots"]
    group = card["placements"]["episodes_each"] if card.get("placements") else 1
    rewards = card["episode_reward"][name] if "episode_reward" in card else None
    masked = card["masked"][name] if "masked" in card else None
    return Evaluation.of(
        episodes, slots, metrics, margins, group=group, episode_reward=rewards, masked=masked
    )
