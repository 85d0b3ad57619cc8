"""The table of `marc evaluate`, for any agents."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from agents.experiments.entrants import Entrant, Player, check_names, parse_entrants
from agents.progress import Report, silent
from agents.scoring.display import Scorecard
from agents.scoring.evaluation import episode_length
from agents.scoring.predictor import as_scenario, predictor, require_fit, sees_clock
from agents.scoring.protocol import Protocol
from agents.scoring.scorecard import scorecard
from agents.scoring.yardstick import measure
from marc_env import Scenario


def score(
    agent: Any,
    scenario: Scenario | Any,
    episodes: int = Protocol.episodes,
    slots: int | None = None,
    seed: int = Protocol.seed,
) -> Scorecard:
    """Play an agent beside the analytic schedulers, on channels that no training run meets.

    ```python
    card = agents.score(model, scenario)
    print(card)                               # the table
    card["share_of_bound"]["agent"]           # one number of it
    ```

    A trace is scored on all its rows. For a learner, give those that `split_trace` holds out.

    Args:
        agent: anything whose `predict` takes a batch of observations, such as an SB3 model; it is
            called "agent". Or what `--agent` takes: a name, a run folder, or `module:factory`. Or
            a dictionary of several of these, by the names to show.
        scenario: a `Scenario`, an environment, or its id.
        episodes: how many each agent plays; by default 200.
        slots: the length of each; by default 1,000, or a trace's window.
        seed: picks the channels.
    """
    cell = as_scenario(scenario)
    named = agent if isinstance(agent, Mapping) else {None: agent}
    entrants = [_entrant(name, each) for name, each in named.items()]
    check_names([each for each in entrants if each.name != "learned"], [cell])
    card = score_entrants(entrants, cell, Protocol(episodes, slots, seed).fitted(cell))
    if cell.trace is not None:
        card["notes"].append("All the trace's rows are scored, also any that an agent trained on.")
    return card


def score_entrants(
    entrants: Sequence[Entrant], scenario: Scenario, protocol: Protocol, report: Report = silent
) -> Scorecard:
    """The same for entrants, with a protocol that is fitted to the scenario."""
    players = {e.name: e.make(scenario, episode_length(scenario, protocol.slots)) for e in entrants}
    yardstick, scores = measure(scenario, protocol, report), {}
    for done, (name, player) in enumerate(players.items()):
        report("Scoring the agents", done, len(players))
        scores[name] = yardstick.evaluations.get(name) or protocol.play(*player)
        report("Scoring the agents", done + 1, len(players))
    card = scorecard(scenario, yardstick, scores, [e.name for e in entrants if e.sees_clock()])
    return Scorecard(card, notes=[note for entrant in entrants if (note := entrant.note())])


@dataclass(frozen=True)
class _Given(Entrant):
    """An agent that exists already."""

    agent: Any

    def make(self, scenario: Scenario, slots: int) -> Player:
        predictor(self.agent)  # both refuse what cannot play, before the yardsticks are solved
        require_fit(self.agent, scenario)
        return self.agent, scenario

    def sees_clock(self) -> bool:
        return sees_clock(self.agent)


def _entrant(name: str | None, agent: Any) -> Entrant:
    if not isinstance(agent, str | os.PathLike):
        return _Given("agent" if name is None else str(name), agent)
    spec = os.fspath(agent) if name is None else f"{name}={os.fspath(agent)}"
    return parse_entrants([spec], learners=False)[0]
