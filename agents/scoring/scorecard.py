"""Agents' scores beside a yardstick: the contents of `result.json`."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from agents.records import describe, library_versions
from agents.scoring.evaluation import QUEUE_MEASURES, Evaluation
from agents.scoring.statistics import mean_interval, ratio
from agents.scoring.yardstick import Yardstick
from marc_env import Scenario


def hindsight_share(scores: list[float], yardstick: Yardstick) -> float | None:
    """The share of the hindsight bound, on the episodes that it was computed for."""
    return ratio(sum(scores[: len(yardstick.hindsight)]), sum(yardstick.hindsight))


def scorecard(
    scenario: Scenario, yardstick: Yardstick, entrants: dict[str, Evaluation], sees_clock: list[str]
) -> dict[str, Any]:
    """Every measure of the entrants and the analytic agents, each as a map from agent names.

    `sees_clock` names the learners that are shown the slots left.
    """
    everyone = entrants | yardstick.evaluations

    def each(measure: Callable[[Evaluation], Any]) -> dict[str, Any]:
        return {name: measure(evaluation) for name, evaluation in everyone.items()}

    def share_of(name: str) -> dict[str, Any]:
        return each(lambda e: ratio(e.throughput, everyone[name].throughput))

    def difference_to(name: str) -> dict[str, Any]:
        def paired(evaluation: Evaluation) -> dict[str, Any]:
            gaps = np.subtract(evaluation.episode_throughput, everyone[name].episode_throughput)
            return {"mean": float(gaps.mean()), "interval": mean_interval(gaps)}

        return each(paired)

    card: dict[str, Any] = {
        "share_of_bound": each(lambda e: yardstick.share_of_bound(e.throughput)),
        "bound": yardstick.bound and dataclasses.asdict(yardstick.bound),
        "throughput": each(lambda e: e.throughput),
        "yardstick": {"kind": yardstick.kind, "agent": yardstick.agent, "key": yardstick.key},
        yardstick.key: share_of(yardstick.agent),
        "share_of_lambda": share_of("lambda"),
        "difference_to_yardstick": difference_to(yardstick.agent),
        "difference_to_lambda": difference_to("lambda"),
        "backlog": each(lambda e: e.backlog),
        "delay": each(lambda e: e.delay),
        "margins": each(lambda e: e.margins),
        "mode_shares": each(lambda e: e.mode_shares),
        "ineligible": each(lambda e: e.ineligible),
        "bounds": dict[str, Any](yardstick.bounds),
        "sees_clock": sees_clock,
        "scenario": describe(scenario),
        "versions": library_versions(),
        "protocol": yardstick.to_json()["protocol"],
        "episode_throughput": each(lambda e: e.episode_throughput),
    }
    for key in (*QUEUE_MEASURES, "user_throughput"):
        values = each(operator.attrgetter(key))
        if any(value is not None for value in values.values()):
            card[key] = values
    if yardstick.hindsight:
        bound = {"value": float(np.mean(yardstick.hindsight)), "episodes": len(yardstick.hindsight)}
        card["bounds"]["hindsight"] = bound
        card["share_of_hindsight"] = each(
            lambda e: hindsight_share(e.episode_throughput, yardstick)
        )
    return card


def evaluation_in(card: dict[str, Any], name: str) -> Evaluation:
    """One agent's evaluation, read back from a scorecard."""
    fields = [field.name for field in dataclasses.fields(Evaluation) if field.name in card]
    return Evaluation(slots=card["protocol"]["slots"], **{key: card[key][name] for key in fields})
