"""A scenario's yardstick: all that its agents are compared with, on the channels that they play."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agents.analytic.catalogue import make_analytic, standard_agents
from agents.scoring.bounds import Bound, best_of, kinds_for, tightest, work_out
from agents.scoring.objective import Wrapper
from agents.scoring.playing import Evaluation, episode_length
from agents.scoring.protocol import Protocol
from agents.scoring.wrapped import WrapperError
from agents.support.progress import Report, silent
from marc_env import Scenario
from marc_env.theory.cache import cached
from marc_env.theory.linear import SolverError
from marc_env.theory.multiplier import dual_is_bound, solve_lambda
from marc_env.theory.programme import is_exact, solve_programme

OPTIMUM, BEST_ANALYTIC = "episode optimum", "best analytic policy"


@dataclass(frozen=True)
class Yardstick:
    """The analytic agents' scores on a protocol's channels, and the bounds that hold there.

    Attributes:
        protocol: fitted to the scenario.
        agent: the name of the best analytic agent.
        evaluations: by agent name.
        validation: the throughput of `agent` and of "lambda" on the validation channels.
        bounds: all that were worked out.
        predicted: what the solvers expect on any channels, each with a value and an error:
            "programme" for the episode optimum, and "dual" for the long run with endless buffers.
        notes: what a table must say of the bounds.
        is_whole: no bound was lost to a solver's failure or time limit. Only then is it kept for
            later, since another attempt may succeed.
    """

    protocol: Protocol
    agent: str
    evaluations: dict[str, Evaluation]
    validation: dict[str, float]
    bounds: list[Bound]
    predicted: dict[str, dict[str, float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    is_whole: bool = True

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
        """As plain data."""
        return dataclasses.asdict(self.under(None)) | {"protocol": self.protocol.recorded()}

    def under(self, wrapper: Wrapper | None) -> "Yardstick":
        """With this wrapper in its protocol."""
        protocol = dataclasses.replace(self.protocol, wrapper=wrapper)
        return dataclasses.replace(self, protocol=protocol)

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Yardstick":
        """The inverse of `to_json`, but for the wrapper: see `under`."""
        typed: dict[str, Any] = {
            "protocol": Protocol.from_record(data["protocol"], wrapper=None),
            "evaluations": {name: Evaluation(**e) for name, e in data["evaluations"].items()},
            "bounds": [Bound(**bound) for bound in data["bounds"]],
        }
        return cls(**data | typed)


def measure(scenario: Scenario, protocol: Protocol, report: Report = silent) -> Yardstick:
    """Solve a scenario and play its analytic agents. Results without a wrapper are cached."""
    scenario, protocol = scenario.pinned(), protocol.fitted(scenario)
    slots = episode_length(scenario, protocol.slots)
    if protocol.wrapper is None:
        return _measure(scenario, protocol, report=report)
    effect = protocol.wrapper.effect(scenario, slots)  # if it fails, nothing is solved in vain
    plain = _measure(scenario, dataclasses.replace(protocol, wrapper=None), report=report)

    stage, evaluations, notes = "Playing them under the wrapper", {}, list(plain.notes)
    notes.append(f"Every agent played under the wrapper {effect.name}.")
    if effect.changes_observations:
        notes.append("The analytic schedulers read the plain observations, not the wrapper's.")
    for done, name in enumerate(plain.evaluations):
        report(stage, done, len(plain.evaluations))
        try:
            evaluations[name] = protocol.play(make_analytic(name, scenario, slots)[0], scenario)
        except WrapperError as error:
            if name in (plain.agent, "lambda", "fitted"):  # shares and bounds rest on these
                raise
            notes.append(f"{name} is left out: {error}")
    report(stage, len(plain.evaluations), len(plain.evaluations))
    return dataclasses.replace(plain, protocol=protocol, evaluations=evaluations, notes=notes)


@cached(Yardstick, Protocol, Evaluation, Bound, in_memory=8, keep_if=lambda found: found.is_whole)
def _measure(scenario: Scenario, protocol: Protocol, *, report: Report) -> Yardstick:
    slots = episode_length(scenario, protocol.slots)
    names, kinds = standard_agents(scenario, slots), kinds_for(scenario, slots)
    stage, steps = "Solving the analytic schedulers and the bounds", len(names) + len(kinds)
    agents, evaluations = {}, {}
    for done, name in enumerate(names):
        report(stage, done, steps)
        agents[name], _ = make_analytic(name, scenario, slots)
        evaluations[name] = protocol.play(agents[name], scenario)
    played = {name: np.array(each.episode_throughput) for name, each in evaluations.items()}
    best = best_of(played)
    validation = {
        name: protocol.validate(agents[name], scenario).throughput
        for name in dict.fromkeys([best, "lambda"])
    }

    bounds, notes = [], []
    for done, kind in enumerate(kinds, start=len(names)):
        report(stage, done, steps)
        try:
            bounds.append(work_out(kind, scenario, protocol, played))
        except SolverError as error:  # the dual needs no such solver, and is always there
            notes.append(f"The {kind.title} is left out, and may be tighter. {error}")
    report(stage, steps, steps)
    predicted = _predicted(scenario, slots)
    is_whole = len(bounds) == len(kinds)
    return Yardstick(protocol, best, evaluations, validation, bounds, predicted, notes, is_whole)


def _predicted(scenario: Scenario, slots: int) -> dict[str, dict[str, float]]:
    predicted = {}
    if is_exact(scenario, slots):
        programme = solve_programme(scenario, slots)
        predicted["programme"] = {"value": programme.value, "error": programme.error}
    if dual_is_bound(scenario) and (scenario.trace is None or slots == len(scenario.trace)):
        dual = solve_lambda(scenario.relaxed())
        predicted["dual"] = {"value": dual.throughput, "error": dual.error}
    return predicted
