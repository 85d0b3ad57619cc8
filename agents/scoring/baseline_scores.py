"""A scenario's yardstick: all that its agents are compared with, on the channels that they play."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agents.analytic.catalogue import make_analytic, standard_agents
from agents.scoring.bounds import Bound, best_of, kinds_for, tightest, work_out
from agents.scoring.outcome import Evaluation
from agents.scoring.playing import play
from agents.scoring.setting import Rows, Setting
from agents.scoring.wrappers.trial import Effect
from agents.scoring.wrappers.wrapped import WrapperError
from agents.support.progress import Report, silent
from marc_env import Scenario
from marc_env.theory.cache import cached
from marc_env.theory.linear import SolverError
from marc_env.theory.multiplier import dual_is_bound, solve_lambda
from marc_env.theory.programme import is_exact, solve_programme

OPTIMUM, BEST_ANALYTIC = "episode optimum", "best analytic policy"


@dataclass(frozen=True)
class BaselineScores:
    """The analytic agents' scores on a setting's channels, and the bounds that hold there.

    Attributes:
        protocol: that setting, as `Setting.recorded` gives it.
        agent: the name of the best analytic agent.
        evaluations: by agent name.
        validation: the throughput of `agent` and of "lambda" on the validation channels.
        bounds: all that were worked out.
        predicted: what the solvers expect on any channels, each with a value and an error:
            "programme" for the episode optimum, and "dual" for the long run with endless buffers.
        notes: what a table must say of the bounds.
        is_whole: no bound was lost to a solver's failure or time limit. Only then is it kept for
            later, since another attempt may succeed.
        rows: those of a table of placements that were played. Other agents must play the same.
    """

    protocol: dict[str, Any]
    agent: str
    evaluations: dict[str, Evaluation]
    validation: dict[str, float]
    bounds: list[Bound]
    predicted: dict[str, dict[str, float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    is_whole: bool = True
    rows: Rows | None = None

    @property
    def bound(self) -> Bound:
        """The one that shares are taken of."""
        return tightest(self.bounds)

    @property
    def kind(self) -> str:
        """What the best analytic agent is: `OPTIMUM` or `BEST_ANALYTIC`."""
        return OPTIMUM if self.bound.kind == "optimum" else BEST_ANALYTIC

    @property
    def key(self) -> str:
        """The name of an agent's share of that agent's throughput, in JSON and in TensorBoard."""
        return "share_of_optimum" if self.kind == OPTIMUM else "share_of_best_analytic"

    @property
    def validation_bound(self) -> float:
        """The bound on the validation channels: as far above the best agent as it is here."""
        gap = self.bound.value - self.evaluations[self.agent].throughput
        return self.validation[self.agent] + gap

    @property
    def group(self) -> int:
        """How many episodes in a row share a placement."""
        return self.evaluations[self.agent].group

    @property
    def own_reward(self) -> bool:
        """Whether a wrapper paid any of its agents something other than the delivered bits."""
        return any(each.episode_reward for each in self.evaluations.values())

    def to_json(self) -> dict[str, Any]:
        """Return it as plain data."""
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "BaselineScores":
        """Return the yardstick that `to_json` gave."""
        typed: dict[str, Any] = {
            "evaluations": {name: Evaluation(**e) for name, e in data["evaluations"].items()},
            "bounds": [Bound(**bound) for bound in data["bounds"]],
        }
        return cls(**data | typed)


def evaluate_baselines(setting: Setting, report: Report = silent) -> BaselineScores:
    """Play a setting's analytic agents, and work out its bounds. The plain part is cached."""
    setting = setting.in_form(setting.scenario.pinned())
    effect = setting.effect  # first, so that nothing is solved in vain for a wrapper that fails
    plain = _evaluate_plain(
        setting.scenario, setting.channels_key, setting=setting.without_wrapper(), report=report
    )
    if effect is None:
        return plain

    stage = "Playing them under the wrapper"
    evaluations = {}
    notes = plain.notes + _wrapper_notes(effect)
    for done, name in enumerate(plain.evaluations):
        report(stage, done, len(plain.evaluations))
        agent, _ = make_analytic(name, setting.scenario, setting.slots)
        try:
            evaluations[name] = play(agent, setting)
        except WrapperError as error:
            if name in (plain.agent, "lambda", "fitted"):  # shares and bounds rest on these
                raise
            notes.append(f"{name} is left out: {error}")
    report(stage, len(plain.evaluations), len(plain.evaluations))
    return dataclasses.replace(
        plain, protocol=setting.recorded(), evaluations=evaluations, notes=notes
    )


def _wrapper_notes(effect: Effect) -> list[str]:
    """Return what every table must say of a wrapper. They are stored, as its trial is not."""
    notes = [f"Every agent played under the wrapper {effect.name}."]
    if effect.changes_observations:
        notes.append("The analytic schedulers read the plain observations, not the wrapper's.")
    if effect.has_masks:
        notes.append(
            "The analytic schedulers do not obey the wrapper's action masks, and the bound is that "
            "of the problem without them."
        )
    for name in effect.training_aids:
        notes.append(f"{name} is a training aid: the reward is scored without it.")
    if effect.remembers:
        notes.append(
            "The wrapper remembers earlier episodes, so they were played one after another. The "
            "intervals take them to be independent, and may be too narrow."
        )
    return notes


@cached(BaselineScores, Evaluation, Bound, in_memory=8, keep_if=lambda found: found.is_whole)
def _evaluate_plain(
    scenario: Scenario, channels_key: Any, *, setting: Setting, report: Report
) -> BaselineScores:
    """Do the work of `measure` without a wrapper. The first two arguments are the cache's key."""
    names = standard_agents(scenario, setting.slots)
    kinds = kinds_for(scenario, setting.slots)
    stage = "Solving the analytic schedulers and the bounds"
    steps = len(names) + len(kinds)

    agents, evaluations = {}, {}
    for done, name in enumerate(names):
        report(stage, done, steps)
        agents[name], _ = make_analytic(name, scenario, setting.slots)
        evaluations[name] = play(agents[name], setting)
    played = {name: np.array(each.episode_throughput) for name, each in evaluations.items()}
    best = best_of(played)
    validation = {
        name: play(agents[name], setting.for_validation()).throughput
        for name in dict.fromkeys([best, "lambda"])
    }

    bounds, notes = [], []
    for done, kind in enumerate(kinds, start=len(names)):
        report(stage, done, steps)
        try:
            bounds.append(work_out(kind, setting, played))
        except SolverError as error:  # the dual needs no such solver, and is always there
            notes.append(f"The {kind.title} is left out, and may be tighter. {error}")
    report(stage, steps, steps)
    return BaselineScores(
        protocol=setting.recorded(),
        agent=best,
        evaluations=evaluations,
        validation=validation,
        bounds=bounds,
        predicted=_predicted(scenario, setting.slots),
        notes=notes,
        is_whole=len(bounds) == len(kinds),
        rows=setting.rows,
    )


def _predicted(scenario: Scenario, slots: int) -> dict[str, dict[str, float]]:
    predicted = {}
    if is_exact(scenario, slots):
        programme = solve_programme(scenario, slots)
        predicted["programme"] = {"value": programme.value, "error": programme.error}
    if dual_is_bound(scenario) and (scenario.trace is None or slots == len(scenario.trace)):
        dual = solve_lambda(scenario.relaxed())
        predicted["dual"] = {"value": dual.throughput, "error": dual.error}
    return predicted
