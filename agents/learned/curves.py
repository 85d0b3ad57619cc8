"""The points of a learning curve, under the names that TensorBoard shows."""

from typing import Any

from agents.scoring.evaluation import QUEUE_MEASURES
from agents.scoring.statistics import ratio
from agents.scoring.yardstick import Yardstick
from marc_env import Scenario

# TensorBoard sorts its groups by name, and opens on the first.
HEADLINE = "benchmark/share_of_bound"

_CURVE_POINTS = 12

Scalars = dict[str, float]


def passed_mark(previous: float, step: float, steps: int, marks: int, power: float = 1) -> bool:
    """Whether training has passed one of so many `marks` on its way to `steps`."""
    return int(marks * (step / steps) ** power) > int(marks * (previous / steps) ** power)


def point_is_due(previous: float, step: float, steps: int) -> bool:
    """A curve's points lie closer together early on, where it is steep."""
    return passed_mark(previous, step, steps, _CURVE_POINTS, 0.5)


def validation_scalars(agent: Any, scenario: Scenario, yardstick: Yardstick) -> Scalars:
    """Play an agent on the validation channels: `HEADLINE`, and all that is under `eval/`."""
    score, levels = yardstick.protocol.validate(agent, scenario), yardstick.validation
    values: dict[str, Any] = {
        "share_of_bound": ratio(score.throughput, yardstick.validation_bound),
        yardstick.key: ratio(score.throughput, levels[yardstick.agent]),
        "ratio_to_expert": ratio(score.throughput, levels["lambda"]),
        "expert_throughput": levels["lambda"],
        f"{yardstick.key.removeprefix('share_of_')}_throughput": levels[yardstick.agent],
    }
    values |= slot_measures(score.throughput, score.backlog, score.ineligible, score.mode_shares)
    if scenario.deadline:
        values |= delivery_measures(vars(score))
    scalars = grouped("eval", values)
    if values["share_of_bound"] is not None:
        scalars[HEADLINE] = values["share_of_bound"]
    return scalars


def slot_measures(throughput: float, backlog: float, ineligible: float, modes: Any) -> Scalars:
    """What every scenario has."""
    shares = {f"mode_share_A{mode}": share for mode, share in enumerate(modes, start=1)}
    return {"throughput": throughput, "backlog": backlog, "ineligible": ineligible, **shares}


def delivery_measures(measures: dict[str, Any]) -> dict[str, float | None]:
    """What a deadline and traffic add, from the fields of an `Evaluation`."""
    users = enumerate(measures.get("user_throughput") or [], start=1)
    rates = {f"user_throughput/U{user}": rate for user, rate in users}
    return {tag: measures.get(tag) for tag in ("delay", *QUEUE_MEASURES)} | rates


def grouped(group: str, values: dict[str, Any]) -> Scalars:
    """Those values that are known, as tags of a group."""
    return {f"{group}/{tag}": float(x) for tag, x in values.items() if x is not None}
