"""The points of a learning curve, under the names that TensorBoard shows."""

from typing import Any

from agents.scoring.baseline_scores import BaselineScores
from agents.scoring.metrics import METRICS
from agents.scoring.playing import play
from agents.scoring.result import metrics_of
from agents.scoring.setting import Setting
from agents.scoring.statistics import ratio

# TensorBoard sorts its groups by name, and opens on the first.
HEADLINE, OWN_HEADLINE = "benchmark/share_of_bound", "benchmark/reward"

_CURVE_POINTS = 12

Scalars = dict[str, float]


def passed_mark(previous: float, step: float, steps: int, marks: int, power: float = 1) -> bool:
    """Whether training has passed one of so many `marks` on its way to `steps`."""
    return int(marks * (step / steps) ** power) > int(marks * (previous / steps) ** power)


def point_is_due(previous: float, step: float, steps: int) -> bool:
    """A curve's points lie closer together early on, where it is steep."""
    return passed_mark(previous, step, steps, _CURVE_POINTS, 0.5)


def validation_scalars(agent: Any, setting: Setting, baselines: BaselineScores) -> Scalars:
    """Play an agent on the validation channels: `HEADLINE`, and all that is under `eval/`."""
    score = play(agent, setting.for_validation())
    levels = baselines.validation
    values: dict[str, Any] = {
        "share_of_bound": ratio(score.throughput, baselines.validation_bound),
        baselines.key: ratio(score.throughput, levels[baselines.agent]),
        "ratio_to_expert": ratio(score.throughput, levels["lambda"]),
        "expert_throughput": levels["lambda"],
        f"{baselines.key.removeprefix('share_of_')}_throughput": levels[baselines.agent],
    }
    found = metrics_of([score], setting.scenario.independent)
    metrics = {name: found[name] for name in METRICS}
    for name, metric in METRICS.items():
        if (metric.rare or metric.margin) and (interval := found[f"{name}_interval"]):
            metrics[f"{name}_low"], metrics[f"{name}_high"] = interval
    if own_reward := baselines.own_reward or score.episode_reward:
        values["reward"] = score.reward
        values["reward_low"], values["reward_high"] = score.reward_interval or (None, None)
    values["masked"] = score.masked
    scalars = grouped("eval", values | {"throughput": score.throughput} | metrics)
    if values["share_of_bound"] is not None:
        scalars[HEADLINE] = values["share_of_bound"]
    if own_reward:
        scalars[OWN_HEADLINE] = score.reward
    return scalars


def curve_point(scalars: Scalars) -> dict[str, Any]:
    """What a result keeps of `validation_scalars`."""
    throughput = scalars["eval/throughput"]
    return {"throughput": throughput, "reward": scalars.get("eval/reward", throughput)}


def grouped(group: str, values: dict[str, Any]) -> Scalars:
    """Those values that are known, as tags of a group. A list gets a tag for each item."""
    scalars: Scalars = {}
    for name, value in values.items():
        if isinstance(value, list):
            tag = f"{group}/{METRICS[name].item}"
            scalars |= {tag.format(place): x for place, x in enumerate(value, start=1)}
        elif value is not None:
            scalars[f"{group}/{name}"] = float(value)
    return scalars
