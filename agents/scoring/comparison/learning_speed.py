"""Learning speed: the steps and the seconds from which a learner stays near the best baseline.

It is read off the learning curve, so it is as fine as the curve's points, and is taken on the
validation channels.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from agents.scoring.comparison.baseline_scores import BaselineScores

PERCENTS = ("95", "99")  # of the best baseline's score. They are keys in JSON.
# The keys of a training's record, each with the key of a curve's point that it is taken from.
MEASURES = {"steps_to": "steps", "seconds_to": "seconds"}

Point = dict[str, Any]  # of a learning curve


def score_at(point: Point) -> float:
    """Return a learning-curve point's throughput, less any delay and energy costs."""
    return point["priced_reward" if "priced_reward" in point else "throughput"]


def learning_speed(curve: Sequence[Point], baselines: BaselineScores) -> dict[str, Any]:
    """Return the steps and seconds that a run took to reach 95% and 99% of the best baseline.

    "steps_to" and "seconds_to" have, for "95" and "99", the first point from which the learning
    curve stays at that percentage of the best baseline's score, or None if it ends below. The
    result is empty under a custom reward, which is not the scored one, and where delay and energy
    costs take the best score near or below 0.
    """
    has_own_reward = any(point.get("reward") not in (None, score_at(point)) for point in curve)
    if baselines.own_reward or has_own_reward:
        return {}
    best = baselines.validation[baselines.agent]
    if baselines.priced and not baselines.allows_shares(best):
        return {}
    firsts = {percent: _first_sustained(curve, best * int(percent) / 100) for percent in PERCENTS}
    return {
        measure: {percent: point and point[key] for percent, point in firsts.items()}
        for measure, key in MEASURES.items()
    }


def _first_sustained(curve: Sequence[Point], score: float) -> Point | None:
    """Return the first point from which a learning curve never falls below `score`, or None."""
    first = None
    for point in reversed(curve):
        if score_at(point) < score:
            break
        first = point
    return first


def speed_over_seeds(trainings: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Aggregate over seeds the steps and seconds needed to reach 95% and 99% of the best baseline.

    "steps_to" and "seconds_to" have the median for each percent, or None unless every seed reached
    it: a seed that did not is never averaged away. "steps_to_by_seed" and "seconds_to_by_seed" have
    each seed's. All four are None if there is no record, or one without the speed.
    """
    is_known = bool(trainings) and all("steps_to" in training for training in trainings)
    row: dict[str, Any] = {}
    for measure in MEASURES:
        row[measure] = None
        row[f"{measure}_by_seed"] = None
        if is_known:
            by_seed = {
                percent: [training[measure][percent] for training in trainings]
                for percent in PERCENTS
            }
            row[measure] = {percent: _median_of_all(by_seed[percent]) for percent in PERCENTS}
            row[f"{measure}_by_seed"] = by_seed
    return row


def _median_of_all(values: list[float | None]) -> float | None:
    """Return the median of the values, or None if any of them is None."""
    return None if None in values else float(np.median(np.array(values)))
