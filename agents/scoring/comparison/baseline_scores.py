"""The baselines' scores and the upper bounds, on the channels that the agents are scored on.

`evaluate_baselines` makes them, and `result.Result` compares each agent with them.
"""

import dataclasses
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agents.analytic.catalogue import ANALYTIC, SLOW_TO_BUILD, make_analytic, standard_agents
from agents.base import Array
from agents.scoring.bounds import (
    KINDS,
    Bound,
    NoBound,
    best_of,
    cells_of,
    kinds_for,
    start,
    tightest,
    why_no_optimum,
)
from agents.scoring.episodes.setting import Rows, Setting
from agents.scoring.rollout.evaluation import Evaluation
from agents.scoring.rollout.loop import play
from agents.scoring.rollout.regret import FittedReferee, Referee, why_not_under_wrapper
from agents.scoring.statistics import ROUNDING, group_means, is_clearly_positive
from agents.scoring.wrappers.preview import Effect
from agents.scoring.wrappers.wrapped import Changes, WrapperError
from agents.support.progress import Report, silent
from marc_env import Scenario
from marc_env.theory.bounds.penalised import why_no_search
from marc_env.theory.cache import cached
from marc_env.theory.linear import SolverError
from marc_env.theory.long_run.multiplier import dual_is_bound, solve_lambda
from marc_env.theory.optimum.programme import is_exact, optimum, solve_programme
from marc_env.theory.parallel import Task, run_tasks

# What results call the best baseline, where it is the optimal policy and where it is not.
OPTIMUM = "episode optimum"
BEST_ANALYTIC = "best analytic policy"
# Prices can take a reward to 0 or below. One that is under this share of the highest throughput of
# a baseline counts as near 0, and nothing is given as a percentage of it.
NEAR_ZERO = 0.05


@dataclass(frozen=True)
class BaselineScores:
    """The baselines' results on the evaluation episodes, and the upper bounds on those episodes.

    Attributes:
        protocol: the episodes' number, length, seed and wrapper, from `Setting.recorded`.
        agent: the name of the best baseline.
        evaluations: each baseline's evaluation, by name.
        validation: the mean scores of the best baseline and of "lambda" on the validation channels.
        bounds: all the bounds that were computed.
        predicted: the throughputs that the solvers expect on any channels, each with a value and an
            error: "programme" for the episode optimum, and "dual" for the long run with unlimited
            buffers.
        notes: the sentences that a table of results must show about the bounds and the wrapper.
        is_whole: whether no bound was lost to a solver's failure or time limit. Only then are the
            scores kept for later, since another attempt may succeed.
        rows: which rows of a file of user positions were evaluated. Other agents must get the same
            rows.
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
        """The tightest upper bound. An agent's score is reported as a fraction of it."""
        return tightest(self.bounds)

    @property
    def kind(self) -> str:
        """The best baseline's label in results: `OPTIMUM` if optimal, or else `BEST_ANALYTIC`."""
        return OPTIMUM if self.bound.kind == "optimum" else BEST_ANALYTIC

    @property
    def key(self) -> str:
        """The JSON and TensorBoard key for an agent's score divided by the best baseline's."""
        return "share_of_optimum" if self.kind == OPTIMUM else "share_of_best_analytic"

    @property
    def keys(self) -> list[str]:
        """All the result keys for an agent's score divided by the best baseline's.

        If the optimum was solved on a coarse grid (several relays or a deadline), there are two.
        """
        if self.bound.shortfall is None:
            return [self.key]
        return [self.key, "share_of_best_analytic"]

    @property
    def validation_bound(self) -> float:
        """An estimate of the bound on the validation channels, in bits per slot.

        It is as far above the best baseline there as the bound is on the scored channels.
        """
        gap = self.bound.value - self.evaluations[self.agent].score
        return self.validation[self.agent] + gap

    @property
    def priced(self) -> bool:
        """Whether the scores and bounds are of throughput minus delay and energy costs."""
        return self.evaluations[self.agent].priced

    @property
    def regret_is_approximate(self) -> bool:
        """Whether regret is computed from the fitted value function, and not the optimal one."""
        return self.evaluations[self.agent].regret_is_approximate

    @property
    def near_zero(self) -> Array:
        """The threshold up to which a score is too near 0 to be a percentage's denominator.

        There is one for each episode, or set of user positions. It is 0 unless the reward has delay
        or energy costs.
        """
        throughputs = [each.episode_throughput for each in self.evaluations.values()]
        highest = group_means(throughputs, self.group).max(axis=0)
        return NEAR_ZERO * highest if self.priced else np.zeros_like(highest)

    def allows_shares(self, level: float) -> bool:
        """Tell whether the mean score `level` is far enough above 0 to divide other scores by."""
        return bool(level > self.near_zero.mean())

    def share(self, score: float, level: float) -> float | None:
        """Return `score / level`, or None if the reference score `level` is near or below 0."""
        return float(score / level) if self.allows_shares(level) else None

    @property
    def group(self) -> int:
        """The number of consecutive episodes with the same drawn user positions, or else 1."""
        return self.evaluations[self.agent].group

    @property
    def own_reward(self) -> bool:
        """Whether a wrapper gave any baseline a reward other than the scenario's."""
        return any(evaluation.episode_reward for evaluation in self.evaluations.values())

    @property
    def changes(self) -> Changes:
        """Whether a wrapper changed the reward or the masks in any of the baselines' episodes."""
        own_masks = any(evaluation.masked is not None for evaluation in self.evaluations.values())
        return Changes(reward=self.own_reward, masks=own_masks)

    def referee(self, setting: Setting) -> Referee | None:
        """Return the object that computes regret on the scored or validation episodes, or None.

        It is None unless the optimum is known or nearly so, and no wrapper changes the reward or
        the masks.
        """
        if any(self.changes) or why_not_under_wrapper(setting):
            return None
        if self.regret_is_approximate:
            return FittedReferee(setting)
        return Referee(setting) if self.kind == OPTIMUM else None

    def apart_from(self, names: Collection[str]) -> "BaselineScores":
        """Return these scores with the baseline "fitted" renamed, if `names` has that name.

        `names` are those of the user's agents, which must not clash with a baseline's.
        """
        if "fitted" not in names:
            return self

        def renamed(name: str) -> str:
            """Return "fitted (baseline)" for "fitted", and any other baseline's name unchanged."""
            return "fitted (baseline)" if name == "fitted" else name

        return dataclasses.replace(
            self,
            agent=renamed(self.agent),
            evaluations={renamed(name): each for name, each in self.evaluations.items()},
            validation={renamed(name): score for name, score in self.validation.items()},
        )

    def to_json(self) -> dict[str, Any]:
        """Return the scores and bounds as a dictionary that can be written as JSON."""
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "BaselineScores":
        """Rebuild the scores and bounds from the dictionary that `to_json` returned."""
        typed: dict[str, Any] = {
            "evaluations": {
                name: Evaluation(**fields) for name, fields in data["evaluations"].items()
            },
            "bounds": [Bound(**bound) for bound in data["bounds"]],
        }
        return cls(**data | typed)


def evaluate_baselines(setting: Setting, report: Report = silent) -> BaselineScores:
    """Run the baselines on the evaluation episodes, and compute upper bounds on their throughput.

    That is done without the user's wrapper, and is cached. If there is a wrapper, the baselines
    are then evaluated again under it. `report` is told of the progress.
    """
    setting = setting.in_form(setting.scenario.pinned())
    effect = setting.effect  # first, so that nothing is solved in vain for a wrapper that fails
    plain = _evaluate_plain(
        setting.scenario, setting.channels_key, setting=setting.without_wrapper(), report=report
    )
    if effect is None:
        return plain
    return _evaluate_under_wrapper(plain, setting, effect, report)


def _evaluate_under_wrapper(
    plain: BaselineScores, setting: Setting, effect: Effect, report: Report
) -> BaselineScores:
    """Evaluate each baseline again under the user's Gymnasium wrapper, and return the new scores.

    `plain` has the scores without the wrapper, and its upper bounds are kept. A baseline on which
    the wrapper fails is left out with a note, unless other scores or bounds are relative to it.
    """
    stage = "Playing them under the wrapper"
    steps = len(plain.evaluations)
    evaluations = {}
    notes = plain.notes + _wrapper_notes(effect)
    referee = plain.referee(setting)
    for done, name in enumerate(plain.evaluations):
        report(stage, done, steps)
        try:
            evaluations[name] = _play_baseline(name, setting, referee)
        except WrapperError as error:
            if name in (plain.agent, "lambda", "fitted"):  # shares and bounds rest on these
                raise
            notes.append(f"{name} is left out: {error}")
    report(stage, steps, steps)
    return dataclasses.replace(
        plain, protocol=setting.recorded(), evaluations=evaluations, notes=notes
    )


def _wrapper_notes(effect: Effect) -> list[str]:
    """Return notes that name the wrapper, and its reward-scaling layers that scoring skips."""
    notes = [f"Every agent played under the wrapper {effect.name}."]
    for name in effect.training_aids:
        notes.append(f"{name} is for training only: the reward is scored without it.")
    return notes


@cached(BaselineScores, Evaluation, Bound, in_memory=8, keep_if=lambda scores: scores.is_whole)
def _evaluate_plain(
    scenario: Scenario, channels_key: Any, *, setting: Setting, report: Report
) -> BaselineScores:
    """Evaluate the baselines and compute the bounds, for a setting that has no wrapper.

    `scenario` and `channels_key` are the cache's key, and must be those of `setting`.
    """
    names = standard_agents(scenario, setting.slots)
    pending = {kind: start(kind, setting) for kind in kinds_for(scenario, setting.slots)}
    early = [task for kind in pending if not kind.needs_solutions for task in pending[kind].tasks]
    _run_stage("Solving the baselines", [*_solves_for(names, setting), *early], scenario, report)

    unknown = why_no_optimum(setting)
    reason = unknown.reason if unknown is not None and unknown.is_surprising else None
    if reason is not None:
        names = [name for name in names if name != "optimal"]
    referee = Referee(setting) if "optimal" in names else None
    if KINDS["estimated"] in pending and not why_no_search(scenario, setting.slots):
        referee = FittedReferee(setting)
    plays = {name: Task(_play_baseline, name, setting, referee) for name in names}
    validations = {name: Task(_play_baseline, name, setting.for_validation()) for name in names}
    needed = [validations[name] for name in ("optimal", "lambda") if name in names]
    late = [task for kind in pending if kind.needs_solutions for task in pending[kind].tasks]
    tasks = [*late, *plays.values(), *needed]
    _run_stage("Scoring the baselines and the bounds", tasks, scenario, report)

    evaluations = {name: task.result() for name, task in plays.items()}
    reason = reason or _why_not_optimal(evaluations, setting)
    notes = []
    if reason is not None:
        notes.append(f"The optimum is not known with {reason}.")
        evaluations.pop("optimal", None)
    scores = {name: np.array(evaluation.scores) for name, evaluation in evaluations.items()}

    bounds = []
    is_whole = True
    for kind in kinds_for(scenario, setting.slots, with_optimum=reason is None):
        try:
            bounds.append((pending.get(kind) or start(kind, setting)).finish(scores))
        except SolverError as error:  # the dual needs no such solver, and is always there
            notes.append(f"The {kind.title} is left out, and may be tighter. {error}")
            is_whole = False
        except NoBound as doubt:
            notes.append(f"The {kind.title} is left out, because {doubt}.")

    kinds = {bound.kind for bound in bounds}
    if not ("optimum" in kinds or ("estimated" in kinds and FittedReferee.is_close(setting))):
        evaluations = {name: each.without_regret() for name, each in evaluations.items()}
    best = best_of(scores)
    return BaselineScores(
        protocol=setting.recorded(),
        agent=best,
        evaluations=evaluations,
        validation={name: validations[name].result().score for name in (best, "lambda")},
        bounds=bounds,
        predicted=_predicted(scenario, setting.slots, with_optimum=reason is None),
        notes=notes,
        is_whole=is_whole,
        rows=setting.rows,
    )


def _run_stage(stage: str, tasks: list[Task[Any]], scenario: Scenario, report: Report) -> None:
    """Run tasks on all usable cores, and report their progress under the name `stage`.

    If the scenario has a user-defined channel model, they all run in this process.
    """
    fork = scenario.channel is None
    run_tasks(tasks, fork, lambda taken: report(stage, taken, len(tasks)))
    report(stage, len(tasks), len(tasks))


def _solves_for(names: list[str], setting: Setting) -> list[Task[Any]]:
    """Return tasks that solve and cache the named baselines' policies, the slowest first."""

    def build(name: str, cell: Scenario) -> None:
        """Construct a baseline and discard it, so that its solution is in the cache."""
        keywords = ANALYTIC[name].for_each if setting.placements else {}
        make_analytic(name, cell, setting.slots, **keywords)

    cells = cells_of(setting)
    scored = setting.cells()
    optima = [Task(optimum, cell, setting.slots) for cell in cells if "optimal" in names]
    searches = [
        Task(build, name, cell) for name in names if name in SLOW_TO_BUILD for cell in scored
    ]
    return [*optima, *searches, *(Task(build, "lambda", cell) for cell in cells)]


def _play_baseline(name: str, setting: Setting, referee: Referee | None = None) -> Evaluation:
    """Build the named baseline and evaluate it, with its regret if a `referee` is given."""
    agent, _ = make_analytic(name, setting.scenario, setting.slots)
    return play(agent, setting, referee=referee)


def _why_not_optimal(evaluations: dict[str, Evaluation], setting: Setting) -> str | None:
    """Return a message if a baseline significantly beats the "optimal" policy, or else None.

    This is a last guard against a fault that the solver's own estimates of its error have missed.
    """
    if "optimal" not in evaluations:
        return None
    optimal = evaluations["optimal"]
    cells = setting.cells()
    error = float(np.mean([solve_programme(cell, setting.slots).error for cell in cells]))
    error += ROUNDING * max(optimal.throughput, abs(optimal.score))
    rival = max(evaluations, key=lambda name: evaluations[name].score)
    leads = np.subtract(evaluations[rival].scores, optimal.scores)
    one_slot = max(setting.scenario.rates or [evaluations[rival].throughput]) / setting.slots
    if not is_clearly_positive(leads - error, least_spread=one_slot):
        return None
    lead = f"earns {leads.mean():.3g}" if optimal.priced else f"delivers {leads.mean():.3g} bits"
    return (
        f"a solver that fails here: {rival} {lead} a slot more than its policy. That is a fault of "
        "marc-env, so please report it"
    )


def _predicted(scenario: Scenario, slots: int, with_optimum: bool) -> dict[str, dict[str, float]]:
    """Return the solvers' expected throughputs over the fading distribution, with their errors.

    "programme" is the episode optimum, and "dual" the long-run optimum with unlimited buffers. Each
    is there only if it holds for the scenario.
    """
    predicted = {}
    if with_optimum and is_exact(scenario, slots):
        programme = solve_programme(scenario, slots)
        predicted["programme"] = {"value": programme.value, "error": programme.error}
    is_part_of_a_trace = scenario.trace is not None and slots != len(scenario.trace)
    if dual_is_bound(scenario) and not is_part_of_a_trace:
        dual = solve_lambda(scenario.relaxed())
        predicted["dual"] = {"value": dual.throughput, "error": dual.error}
    return predicted
