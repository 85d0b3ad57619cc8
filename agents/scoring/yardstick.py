"""What a scenario's agents are measured against, and on which channels."""

import dataclasses
import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agents.analytic.catalogue import make_analytic, standard_agents
from agents.base import Array
from agents.progress import Report, silent
from agents.scoring.bounds import Bound, dual_episodes, gap_from_sample, hindsight_episodes
from agents.scoring.evaluation import Evaluation, episode_length
from agents.scoring.protocol import Protocol
from agents.scoring.statistics import ratio
from marc_env import Scenario
from marc_env.cache import cached
from marc_env.theory.multiplier import dual_is_bound, solve_lambda
from marc_env.theory.penalised import MAX_PENALISED_SLOTS, penalised_gap
from marc_env.theory.programme import is_exact, solve_programme

OPTIMUM, BEST_ANALYTIC = "episode optimum", "best analytic policy"


@dataclass(frozen=True)
class Yardstick:
    """The analytic agents' scores on a protocol's channels, and the bounds that hold there.

    Attributes:
        protocol: fitted to the scenario.
        kind: `OPTIMUM` or `BEST_ANALYTIC`.
        agent: the name of the best analytic agent.
        evaluations: by agent name.
        validation: the throughput of `agent` and of "lambda" on the validation channels.
        bounds: a value and its error for "programme" (the predicted episode optimum),
            "dual" (in the long run) and "penalised" (on these channels), where they hold.
        hindsight: the hindsight bound of the first episodes, where no exact optimum is known.
        dual: there, the dual bound of each episode.
        dual_error: its numerical error.
    """

    protocol: Protocol
    kind: str
    agent: str
    evaluations: dict[str, Evaluation]
    validation: dict[str, float]
    bounds: dict[str, dict[str, float]]
    hindsight: list[float]
    dual: list[float] = field(default_factory=list)
    dual_error: float = 0.0

    @property
    def key(self) -> str:
        """The name of an agent's share of this yardstick, in JSON and in TensorBoard."""
        return "share_of_optimum" if self.kind == OPTIMUM else "share_of_best_analytic"

    @functools.cached_property
    def _tightest(self) -> tuple[Bound, Array] | None:
        """A bound that takes long is known as a gap above an agent that played all episodes."""
        played = {name: np.array(e.episode_throughput) for name, e in self.evaluations.items()}
        best, found = played[self.agent], []

        def add(kind: str, each: Array, error: float | None, episodes: int) -> None:
            value, share = float(each.mean()), ratio(best.mean(), each.mean())
            found.append((Bound(kind, value, error, episodes, self.agent, share), each))

        if self.kind == OPTIMUM:
            add("optimum", best, self.bounds["programme"]["error"], len(best))
        if penalised := self.bounds.get("penalised"):
            each = played["fitted"] + penalised["gap"]
            add("penalised", each, penalised["error"], int(penalised["episodes"]))
        if self.hindsight:
            sample = gap_from_sample(self.hindsight - best[: len(self.hindsight)], len(best))
            add("hindsight", best + sample["gap"], sample["error"], sample["episodes"])
        if self.dual:
            add("dual", np.array(self.dual), self.dual_error, len(best))
        return min(found, key=lambda pair: pair[0].value, default=None)

    @property
    def bound(self) -> Bound | None:
        """The tightest proven bound. Only a yardstick of format 1 can lack one."""
        return self._tightest and self._tightest[0]

    @property
    def bound_episodes(self) -> Array:
        """That bound for each episode, to pair an agent's episodes with; zeros without one."""
        return self._tightest[1] if self._tightest else np.zeros(self.protocol.episodes)

    @property
    def validation_bound(self) -> float:
        """That bound on the validation channels: as far above the best agent as it is here."""
        gap = self.bound_episodes.mean() - self.evaluations[self.agent].throughput
        return self.validation[self.agent] + float(gap) if self.bound else 0.0

    def share_of_bound(self, throughput: float) -> float | None:
        """None where nothing can be delivered."""
        return ratio(throughput, self.bound.value) if self.bound else None

    def to_json(self) -> dict[str, Any]:
        """As plain data."""
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Yardstick":
        """The inverse of `to_json`."""
        evaluations = {name: Evaluation(**e) for name, e in data["evaluations"].items()}
        typed: dict[str, Any] = {
            "protocol": Protocol(**data["protocol"]),
            "evaluations": evaluations,
        }
        return cls(**data | typed)


def measure(scenario: Scenario, protocol: Protocol, report: Report = silent) -> Yardstick:
    """Solve a scenario and play its analytic agents. Results are cached."""
    return _measure(scenario, protocol.fitted(scenario), report=report)


@cached(Yardstick, Protocol, Evaluation, in_memory=8)
def _measure(scenario: Scenario, protocol: Protocol, *, report: Report) -> Yardstick:
    exact = is_exact(scenario)
    slots = episode_length(scenario, protocol.slots)
    names = standard_agents(scenario)
    stage, steps = "Solving and scoring the yardsticks", len(names) + 1
    agents, evaluations = {}, {}
    for done, name in enumerate(names):
        report(stage, done, steps)
        agents[name], _ = make_analytic(name, scenario, slots)
        evaluations[name] = protocol.play(agents[name], scenario)
    best = "optimal" if exact else max(names, key=lambda name: evaluations[name].throughput)
    validation = {
        name: protocol.validate(agents[name], scenario).throughput
        for name in dict.fromkeys([best, "lambda"])
    }

    report(stage, steps - 1, steps)
    bounds: dict[str, dict[str, float]] = {}
    if exact:
        programme = solve_programme(scenario, slots)
        bounds["programme"] = {"value": programme.value, "error": programme.error}
    if dual_is_bound(scenario) and (scenario.trace is None or slots == len(scenario.trace)):
        dual = solve_lambda(scenario.relaxed())
        bounds["dual"] = {"value": dual.throughput, "error": dual.error}
    if "fitted" in names and slots <= MAX_PENALISED_SLOTS:
        gap = penalised_gap(scenario, slots)
        value = evaluations["fitted"].throughput + gap.gap
        bounds["penalised"] = {"value": value, **dataclasses.asdict(gap)}
    kind = OPTIMUM if exact else BEST_ANALYTIC
    hindsight = [] if exact else hindsight_episodes(scenario, protocol)
    each, error = ([], 0.0) if exact else dual_episodes(scenario, protocol)
    report(stage, steps, steps)
    return Yardstick(protocol, kind, best, evaluations, validation, bounds, hindsight, each, error)
