"""Learning curves: when a point is due, and its values under their TensorBoard tags."""

from typing import Any

from agents.scoring.baseline_scores import BaselineScores
from agents.scoring.metrics import METRICS
from agents.scoring.playing import play
from agents.scoring.result import metrics_of
from agents.scoring.setting import Setting
from agents.scoring.statistics import ratio

# The tags of the main curves. TensorBoard sorts its groups by name, and opens on the first.
HEADLINE = "benchmark/share_of_bound"
OWN_HEADLINE = "benchmark/reward"  # logged only if the user's wrapper changes the reward

_CURVE_POINTS = 12

Scalars = dict[str, float]  # values by TensorBoard tag


def passed_mark(previous: float, step: float, steps: int, marks: int, power: float = 1) -> bool:
    """Return whether training passed a milestone between the steps `previous` and `step`.

    A run of `steps` has `marks` milestones. They are evenly spaced if `power` is 1, and a smaller
    power puts them closer together at the start.
    """
    passed_now = int(marks * (step / steps) ** power)
    passed_before = int(marks * (previous / steps) ** power)
    return passed_now > passed_before


def point_is_due(previous: float, step: float, steps: int) -> bool:
    """Return whether the learning curve needs a point at `step`, its last being at `previous`.

    The points lie closer together early in a run of `steps`, where the curve is steep.
    """
    return passed_mark(previous, step, steps, _CURVE_POINTS, power=0.5)


def validation_scalars(agent: Any, setting: Setting, baselines: BaselineScores) -> Scalars:
    """Evaluate an agent on the validation channels, and return its values by TensorBoard tag.

    The tags are all those under `eval/`, and the two headlines where they apply.
    """
    score = play(agent, setting.for_validation())
    values = _against_baselines(score.throughput, baselines)
    has_own_reward = baselines.own_reward or score.episode_reward
    if has_own_reward:
        values["reward"] = score.reward
        values["reward_low"], values["reward_high"] = score.reward_interval or (None, None)
    values["masked"] = score.masked
    values["throughput"] = score.throughput
    values |= _logged_metrics(metrics_of([score], setting.scenario.independent))

    scalars = grouped("eval", values)
    if values["share_of_bound"] is not None:
        scalars[HEADLINE] = values["share_of_bound"]
    if has_own_reward:
        scalars[OWN_HEADLINE] = score.reward
    return scalars


def _against_baselines(throughput: float, baselines: BaselineScores) -> dict[str, Any]:
    """Return a throughput's ratios to the bound, the best baseline and the λ-policy ("expert").

    The two schedulers' own throughputs on the validation channels are included.
    """
    best_throughput = baselines.validation[baselines.agent]
    expert_throughput = baselines.validation["lambda"]
    values = {
        "share_of_bound": ratio(throughput, baselines.validation_bound),
        "ratio_to_expert": ratio(throughput, expert_throughput),
        "expert_throughput": expert_throughput,
    }
    for key in baselines.keys:
        values[key] = ratio(throughput, best_throughput)
        values[f"{key.removeprefix('share_of_')}_throughput"] = best_throughput
    return values


def _logged_metrics(estimates: dict[str, Any]) -> dict[str, Any]:
    """Return every metric of `metrics_of`, with the ends of the intervals that tables show."""
    logged = {name: estimates[name] for name in METRICS}
    for name, metric in METRICS.items():
        if not (metric.rare or metric.margin):
            continue
        interval = estimates[f"{name}_interval"]
        if interval:
            logged[f"{name}_low"], logged[f"{name}_high"] = interval
    return logged


def curve_point(scalars: Scalars) -> dict[str, Any]:
    """Return the throughput and the reward from `validation_scalars`, which a result stores."""
    throughput = scalars["eval/throughput"]
    return {"throughput": throughput, "reward": scalars.get("eval/reward", throughput)}


def grouped(group: str, values: dict[str, Any]) -> Scalars:
    """Return the values under the TensorBoard tags `group/name`, leaving out any that is None.

    A list, such as each user's throughput, gets a tag for each item, numbered from 1.
    """
    scalars: Scalars = {}
    for name, value in values.items():
        if isinstance(value, list):
            tag = f"{group}/{METRICS[name].item}"
            for number, item in enumerate(value, start=1):
                scalars[tag.format(number)] = item
        elif value is not None:
            scalars[f"{group}/{name}"] = float(value)
    return scalars
