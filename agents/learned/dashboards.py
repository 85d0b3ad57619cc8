"""A run's summaries for TensorBoard's Custom Scalars and HParams tabs, and its final scores."""

import re
from typing import Any

from torch.utils.tensorboard import summary

from agents.learned.curves import HEADLINE, MISTAKE, REGRET, Scalars, approximate, marked
from agents.learned.settings import HYPERPARAMETERS
from agents.scoring.comparison.baseline_scores import BaselineScores
from agents.scoring.episodes.setting import Setting
from agents.scoring.rollout.evaluation import Evaluation
from agents.support.records import scenario_name
from marc_env.theory.optimum.mistakes import MISTAKES

_LONGEST_TEXT = 120  # of a setting in the HParams table

# The charts of the Custom Scalars tab, each with the tags of its lines. Every run has the same
# ones, since TensorBoard merges the runs' layouts. A tag that a run lacks draws nothing.
_CHARTS = {
    "Bits per slot: the learner, the optimum or best baseline, and the λ-policy": [
        "eval/throughput",
        "eval/optimum_throughput",
        "eval/best_analytic_throughput",
        "eval/expert_throughput",
    ],
    "Reward with prices: the learner, the optimum or best baseline, and the λ-policy": [
        "eval/priced_reward",
        "eval/optimum_reward",
        "eval/best_analytic_reward",
        "eval/expert_reward",
    ],
    "Regret in percent of the optimum: in total, and by mistake": [
        REGRET,
        *map(MISTAKE.format, MISTAKES),
    ],
    "Approximate regret in percent of the estimated bound: in total, and by mistake": [
        approximate(tag) for tag in (REGRET, *map(MISTAKE.format, MISTAKES))
    ],
    "Shares: of the bound, and of the decisions that were optimal": [
        HEADLINE,
        "eval/optimal_actions",
        approximate("eval/optimal_actions"),
    ],
}


def describe_run(setting: Setting, scenario: dict[str, Any], learner: dict[str, Any]) -> list[Any]:
    """Return TensorBoard summaries with a run's hyperparameters and its custom chart layout.

    Args:
        setting: the evaluation episodes, whose seed and wrapper are logged.
        scenario: the description of the run's scenario.
        learner: the learner's settings, by name.
    """
    # The columns are sorted by name, so the capital puts this one first.
    columns = {"Scenario": scenario_name(scenario).removeprefix("marc/")} | learner
    columns["wrapper"] = setting.wrapper and setting.wrapper.name
    columns["eval_seed"] = setting.seed
    columns |= {f"scenario/{key}": value for key, value in scenario.items()}
    hparams = {key: _hparam_value(value) for key, value in columns.items() if value is not None}
    # The declaration of the columns is left out. TensorBoard would take it from one run alone, and
    # without one it shows every setting and every curve that any run has.
    _declaration, start, end = summary.hparams(hparams, {})
    return [_custom_scalars(), start, end]


def model_settings(model: Any) -> dict[str, Any]:
    """Return an SB3 model's algorithm, network and hyperparameters, for TensorBoard's HParams.

    The step budget is left out, since `learn` may be called again and TensorBoard keeps only a
    run's first values. A schedule is given by its initial value.
    """
    settings = {"algo": type(model).__name__, "envs": model.n_envs}
    for name in (*HYPERPARAMETERS, "seed"):
        value = getattr(model, name, None)
        if callable(value):
            value = float(value(1.0))
        value = getattr(value, "frequency", value)  # of `train_freq`
        if isinstance(value, int | float):
            settings[name] = value
    return settings | {"net_arch": model.policy_kwargs.get("net_arch")}


def _custom_scalars() -> Any:
    """Return the TensorBoard summary that defines the charts of the Custom Scalars tab."""
    charts = {
        title: ["Multiline", [f"^{re.escape(tag)}$" for tag in tags]]
        for title, tags in _CHARTS.items()
    }
    return summary.custom_scalars({"The learner beside the optimum": charts})


def _hparam_value(value: Any) -> bool | float | str:
    """Convert a setting to a value for TensorBoard's HParams: a number, a bool or a short text.

    A setting that is None is left out, since a column of numbers and texts cannot be sorted.
    """
    if isinstance(value, int | float):
        return value
    text = str(value)
    return text if len(text) <= _LONGEST_TEXT else f"{text[: _LONGEST_TEXT - 1]}…"


def final_scalars(
    score: Evaluation, baselines: BaselineScores, training: dict[str, Any]
) -> Scalars:
    """Return a finished run's test score and learning speed, keyed by TensorBoard tag.

    The speed is the steps and seconds taken to reach 95% and 99% of the best baseline. A level that
    was not reached has no tag. The seconds are under `time/`, since they vary between machines.
    """
    bound = baselines.bound.value
    values = {
        "score/share_of_bound": baselines.share(score.score, bound),
        "score/throughput": score.throughput,
    }
    if score.episode_reward or score.priced:
        values["score/reward"] = score.reward
    if score.regret is not None:
        values["score/regret_percent"] = baselines.share(100 * score.regret, bound)
    for percent, steps in training.get("steps_to", {}).items():
        values[f"score/steps_to_{percent}"] = steps
        values[f"time/seconds_to_{percent}"] = training["seconds_to"][percent]
    return marked({tag: value for tag, value in values.items() if value is not None}, score)
