"""What a scenario's agents are measured against, and on which channels."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from agents.analytic.catalogue import make_analytic, standard_agents
from agents.progress import Report, silent
from agents.scoring.evaluation import (
    Evaluation,
    episode_length,
    evaluation_inputs,
)
from agents.scoring.protocol import Protocol
from marc_env import Scenario
from marc_env.theory.hindsight import hindsight_bound, hindsight_size
from marc_env.theory.multiplier import dual_is_bound, solve_lambda
from marc_env.theory.programme import is_exact, solve_programme

OPTIMUM, BEST_ANALYTIC = "episode optimum", "best analytic policy"
# The hindsight bound is computed for as many episodes as fit in this many slots.
HINDSIGHT_SLOTS = 20_000
# And in this many terms of its programme, which take some seconds. One episode may have twice that.
_HINDSIGHT_TERMS = 1_000_000


@dataclass(frozen=True)
class Yardstick:
    """The analytic agents' scores on a protocol's channels, and the bounds that hold there.

    Attributes:
        protocol: fitted to the scenario.
        kind: `OPTIMUM` or `BEST_ANALYTIC`.
        agent: the name of the agent that counts as 100%.
        evaluations: by agent name.
        validation: the throughput of `agent` and of "lambda" on the validation channels.
        bounds: a value and its error for "programme" (the predicted episode optimum) and "dual",
            where they hold.
        hindsight: the hindsight bound of the first episodes, where no exact optimum is known.
    """

    protocol: Protocol
    kind: str
    agent: str
    evaluations: dict[str, Evaluation]
    validation: dict[str, float]
    bounds: dict[str, dict[str, float]]
    hindsight: list[float]

    @property
    def key(self) -> str:
        """The name of an agent's share of this yardstick, in JSON and in TensorBoard."""
        return "share_of_optimum" if self.kind == OPTIMUM else "share_of_best_analytic"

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
    """Solve a scenario and play its analytic agents."""
    protocol, exact = protocol.fitted(scenario), is_exact(scenario)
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

    bounds, hindsight = {}, []
    if exact:
        programme = solve_programme(scenario, slots)
        bounds["programme"] = {"value": programme.value, "error": programme.error}
    elif first := _hindsight_episodes(scenario, slots):
        report(stage, steps - 1, steps)
        inputs = evaluation_inputs(scenario, protocol.episodes, slots, protocol.seed, first)
        hindsight = [
            hindsight_bound(scenario, snr, arrivals if scenario.traffic else None)
            for snr, arrivals in zip(*inputs, strict=True)
        ]
    if dual_is_bound(scenario) and (scenario.trace is None or slots == len(scenario.trace)):
        dual = solve_lambda(scenario.relaxed())
        bounds["dual"] = {"value": dual.throughput, "error": dual.error}
    report(stage, steps, steps)
    kind = OPTIMUM if exact else BEST_ANALYTIC
    return Yardstick(protocol, kind, best, evaluations, validation, bounds, hindsight)


def _hindsight_episodes(scenario: Scenario, slots: int) -> int:
    terms = slots * hindsight_size(scenario)
    affordable = max(_HINDSIGHT_TERMS // terms, int(terms <= 2 * _HINDSIGHT_TERMS))
    return min(HINDSIGHT_SLOTS // slots, affordable)
