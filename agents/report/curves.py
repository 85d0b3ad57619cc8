"""A benchmark's learning curves as numbers: the mean over seeds, and the reference levels."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from agents.report.scores import Summary, has_shares, rows_of, short_bound_name
from agents.report.text import for_spreadsheet, full_name
from agents.scoring.comparison.learning_speed import Point, score_at
from agents.scoring.comparison.result import Row
from agents.scoring.statistics import mean_interval
from agents.support.records import table_of


class Curves(NamedTuple):
    """The learning curves on one scenario.

    Attributes:
        scenario: the scenario's name.
        unit: what the curves and the levels are in.
        in_percent: whether that is percent of the bound. Otherwise it is the reward per slot.
        learners: each learner's row of results, and its `mean_curve`.
        bound_name: what the bound is called.
        bound: the bound's level, or None if it is not known on the curves' channels.
        baselines: the levels of the λ-policy and of the best baseline, where those are known.
    """

    scenario: str
    unit: str
    in_percent: bool
    learners: list[tuple[Row, pd.DataFrame]]
    bound_name: str
    bound: float | None
    baselines: dict[str, float]


def curves_of(summary: Summary) -> list[Curves]:
    """Return the learning curves on each of a benchmark's scenarios where a learner has trained."""
    found = []
    for name, scenario in summary["scenarios"].items():
        learners = [row for row in rows_of(summary, name) if row["curves"]]
        if learners:
            found.append(_curves_on(name, scenario, learners))
    return found


def _curves_on(name: str, scenario: dict[str, Any], learners: list[Row]) -> Curves:
    """Return one scenario's learning curves: in percent of the bound if known, or as rewards."""
    bound = scenario["validation_bound"]
    points = [point for row in learners for curve in row["curves"] for point in curve]
    in_percent = has_shares(scenario) and all(_share(point, bound) is not None for point in points)
    means = []
    for row in learners:
        seeds = [_seed_curve(curve, bound, in_percent) for curve in row["curves"]]
        means.append((row, mean_curve(seeds)))

    # The baselines' validation scores are on held-out rows, and the curves on the training rows.
    has_levels = not (scenario["own_reward"] or table_of(scenario["keywords"]))
    levels = dict(scenario["validation"]) if has_levels else {}
    levels.pop("optimal", None)  # it is the bound
    bound_name = short_bound_name(scenario["bound"]["kind"])
    if in_percent:
        percents = {agent: 100 * level / bound for agent, level in levels.items()}
        return Curves(name, f"% of {bound_name}", True, means, bound_name, 100.0, percents)
    unit = "Reward per slot"
    return Curves(name, unit, False, means, bound_name, bound if has_levels else None, levels)


def _share(point: Point, bound: float) -> float | None:
    """Return a learning-curve point's score as a fraction of the upper bound, or None."""
    if "share_of_bound" in point:
        return point["share_of_bound"]
    return score_at(point) / bound if bound > 0 else None


def _seed_curve(curve: list[Point], bound: float, in_percent: bool) -> pd.DataFrame:
    """Return one seed's learning curve, as columns "value" and "seconds" by training step."""
    table = pd.DataFrame(curve, columns=["steps", "seconds"])
    if in_percent:
        table["value"] = 100 * np.array([_share(point, bound) for point in curve])
    else:
        table["value"] = [point.get("reward", point["throughput"]) for point in curve]
    return table.groupby("steps").last()


def mean_curve(seeds: list[pd.DataFrame]) -> pd.DataFrame:
    """Return the mean of the seeds' curves, with Student's 95% interval over the seeds.

    Seeds may have their points at different steps. Each is then interpolated linearly, and one that
    has finished keeps its last value. The mean starts where every seed has started.

    Returns:
        The columns "steps", "seconds", "mean", "low", "high" and "seeds". With one seed, "low" and
            "high" are NaN.
    """
    steps = np.unique(np.concatenate([seed.index for seed in seeds]))
    steps = steps[steps >= max(seed.index[0] for seed in seeds)]
    values = np.array([np.interp(steps, seed.index, seed.value) for seed in seeds])
    seconds = np.array([np.interp(steps, seed.index, seed.seconds) for seed in seeds])
    low, high = np.transpose([mean_interval(each) or (np.nan, np.nan) for each in values.T])
    columns = {"steps": steps, "seconds": seconds.mean(axis=0), "mean": values.mean(axis=0)}
    return pd.DataFrame(columns | {"low": low, "high": high, "seeds": len(seeds)})


def curves_csv(all_curves: list[Curves]) -> str:
    """Return the mean learning curves and their reference levels as CSV, one line per point."""
    tables = []
    for curves in all_curves:
        for row, mean in curves.learners:
            table = mean.assign(
                unit=curves.unit, bound=curves.bound, lambda_policy=curves.baselines.get("lambda")
            )
            table.insert(0, "scenario", for_spreadsheet(curves.scenario))
            table.insert(1, "agent", for_spreadsheet(full_name(row)))
            tables.append(table.astype({"bound": float, "lambda_policy": float}))
    return pd.concat(tables).to_csv(index=False, lineterminator="\n")
