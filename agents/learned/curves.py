"""Learning curves: when a point is due, and its values under their TensorBoard tags."""

from typing import Any

from agents.scoring.comparison.baseline_scores import BaselineScores
from agents.scoring.comparison.result import metrics_of
from agents.scoring.episodes.setting import Setting
from agents.scoring.rollout.evaluation import Evaluation
from agents.scoring.rollout.loop import play
from agents.scoring.rollout.metrics import METRICS

# The tags of the main curves. TensorBoard sorts its groups by name and opens on the first. It sorts
# the tags in a group too, and these names keep them in this order.
OWN_HEADLINE = "benchmark/reward"  # logged only with prices, or if a wrapper changes the reward
HEADLINE = "benchmark/share_of_bound"
REGRET = "benchmark/size_of_regret_percent"
MISTAKE = "benchmark/split_of_regret/{}"
THROUGHPUT = "benchmark/throughput"

# A curve's first point after step 0 comes at this step, or at this share of a short run.
_EARLIEST_STEP = 4000
_EARLIEST_SHARE = 1 / 250
_GROWTH = 1.5  # each later point comes at this many times the steps of the one before,
_WIDEST_GAP = 1 / 6  # or after this share of the run if that is sooner

Scalars = dict[str, float]  # values by TensorBoard tag


def point_is_due(previous: float, step: float, steps: int) -> bool:
    """Tell whether to evaluate the policy at training `step`, if it was last at `previous`.

    `steps` is the training budget. Early evaluations are log-spaced, so that the time to learn is
    measured to within a constant factor, however short it is.
    """
    earliest = min(_EARLIEST_STEP, _EARLIEST_SHARE * steps)
    following = min(_GROWTH * previous, previous + _WIDEST_GAP * steps)
    return step > previous and step >= max(earliest, following)


class Validation:
    """Evaluates an agent on validation episodes, to give the points of its learning curve.

    Args:
        setting: the scenario and the episodes of the final evaluation.
        baselines: the baselines' scores and the bounds there.
    """

    def __init__(self, setting: Setting, baselines: BaselineScores) -> None:
        self._setting = setting.for_validation()
        self._baselines = baselines
        self._referee = baselines.referee(self._setting)

    def scalars(self, agent: Any) -> Scalars:
        """Evaluate an agent, and return its values under the tags `benchmark/…` and `eval/…`."""
        score = play(agent, self._setting, referee=self._referee)
        values = _against_baselines(score.score, self._baselines)
        if score.priced:
            values["priced_reward"] = score.score
        if self._baselines.own_reward or score.episode_reward or score.priced:
            values["reward"] = score.reward
            values["reward_low"], values["reward_high"] = score.reward_interval or (None, None)
        values["masked"] = score.masked
        values["throughput"] = score.throughput
        values |= _logged_metrics(metrics_of([score], self._setting.scenario.independent))
        if not score.priced:
            values |= {name: None for name, metric in METRICS.items() if metric.with_prices}
        return marked(grouped("eval", values) | self._headlines(score, values), score)

    def _headlines(self, score: Evaluation, values: dict[str, Any]) -> Scalars:
        """Return TensorBoard's main scalars: fraction of the bound, reward, throughput, regret."""
        headlines = {
            HEADLINE: values["share_of_bound"],
            OWN_HEADLINE: values.get("reward"),
            THROUGHPUT: score.throughput,
        }
        optimum = self._baselines.validation_bound
        if score.regret is not None:
            headlines[REGRET] = self._baselines.share(100 * score.regret, optimum)
            for kind, regret in score.regret_by_mistake.items():
                headlines[MISTAKE.format(kind)] = self._baselines.share(100 * regret, optimum)
        return {tag: value for tag, value in headlines.items() if value is not None}


def marked(scalars: Scalars, score: Evaluation) -> Scalars:
    """Rename "regret" to "approximate_regret" in TensorBoard tags, if `score` only estimates it."""
    if not score.regret_is_approximate:
        return scalars
    return {approximate(tag): value for tag, value in scalars.items()}


def approximate(tag: str) -> str:
    """Return a TensorBoard tag with "regret" or "optimal_actions" marked as approximate."""
    tag = tag.replace("regret", "approximate_regret")
    return tag.replace("optimal_actions", "approximately_optimal_actions")


def _against_baselines(score: float, baselines: BaselineScores) -> dict[str, Any]:
    """Return a mean reward's ratios to the upper bound, the best baseline and the paper's policy.

    Those two policies' own validation scores are included. The keys call the paper's "expert".
    """
    best = baselines.validation[baselines.agent]
    expert = baselines.validation["lambda"]
    quantity = "reward" if baselines.priced else "throughput"
    values = {
        "share_of_bound": baselines.share(score, baselines.validation_bound),
        "ratio_to_expert": baselines.share(score, expert),
        f"expert_{quantity}": expert,
    }
    for key in baselines.keys:
        values[key] = baselines.share(score, best)
        values[f"{key.removeprefix('share_of_')}_{quantity}"] = best
    return values


def _logged_metrics(estimates: dict[str, Any]) -> dict[str, Any]:
    """Return the metrics to log, with the ends of confidence intervals as `_low` and `_high`."""
    logged = {name: estimates[name] for name in METRICS}
    for name, metric in METRICS.items():
        if not metric.shows_interval:
            continue
        interval = estimates[f"{name}_interval"]
        if interval:
            logged[f"{name}_low"], logged[f"{name}_high"] = interval
    return logged


def curve_point(scalars: Scalars) -> dict[str, Any]:
    """Pick the throughput, reward, regret and fraction of the bound from TensorBoard scalars."""
    throughput = scalars["eval/throughput"]
    point = {"throughput": throughput, "reward": scalars.get("eval/reward", throughput)}
    for key in ("priced_reward", "regret"):
        for tag in scalars.keys() & {f"eval/{key}", approximate(f"eval/{key}")}:
            point[key] = scalars[tag]
    return point | {"share_of_bound": scalars.get(HEADLINE)}


def grouped(group: str, values: dict[str, Any]) -> Scalars:
    """Return the values under the TensorBoard tags `group/name`, leaving out any that is None.

    A list, such as each user's throughput, gets a tag for each item, numbered from 1. A dictionary
    gets one for each key.
    """
    scalars: Scalars = {}
    for name, value in values.items():
        if isinstance(value, list):
            value = dict(enumerate(value, start=1))
        if isinstance(value, dict):
            tag = f"{group}/{METRICS[name].item}"
            scalars |= {tag.format(key): item for key, item in value.items()}
        elif value is not None:
            scalars[f"{group}/{name}"] = float(value)
    return scalars
