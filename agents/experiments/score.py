"""Scoring agents in this process: one alone, or some beside the analytic schedulers."""

from collections.abc import Sequence
from typing import Any

from agents.experiments.entrants import (
    Entrant,
    Given,
    as_entrant,
    as_entrants,
    check_names,
    check_versus,
)
from agents.report.card import Scorecard
from agents.scoring.playing import Evaluation, episode_length, play, shown_to
from agents.scoring.predictor import predictor
from agents.scoring.protocol import Protocol
from agents.scoring.result import Entry, Result, is_bounded
from agents.scoring.scorecard import scorecard
from agents.scoring.setting import OF_THE_MODEL, Setting, setting_of
from agents.scoring.wrappers import layers
from agents.scoring.yardstick import measure
from agents.support.progress import Report, silent
from agents.support.seeds import Purpose
from marc_env import Scenario


def evaluate(
    agent: Any,
    scenario: Scenario | Any,
    episodes: int = 100,
    slots: int | None = None,
    seed: int = 0,
    *,
    deterministic: bool = True,
    purpose: Purpose = "evaluation",
    wrapper: Any = None,
) -> Evaluation:
    """Play `episodes` episodes side by side, each from empty queues.

    Calls with the same scenario, `episodes` and `seed` face the same channels, and no training
    run does.

    Args:
        agent: in any form that `score` takes. Its `predict` gets a batch of observations, and
            `state`, `episode_start`, `deterministic` and `action_masks` if it names them.
        scenario: in any form that `score` takes.
        episodes: how many.
        slots: the length of each, as for `score`. A trace's window caps it.
        seed: picks the channels.
        deterministic: passed on to `predict`.
        purpose: "validation" gives other channels for the same seed, for use while tuning.
        wrapper: as for `score`.
    """
    entrant = as_entrant(agent, learners=False)
    setting = _setting(scenario, [entrant])
    slots = episode_length(setting.scenario, setting.slots if slots is None else slots)
    player, played = entrant.make(setting.scenario, slots)
    wrapper = setting.protocol(Protocol(wrapper=wrapper)).wrapper
    return play(player, played, episodes, slots, seed, deterministic, purpose, wrapper)


def score(
    agent: Any,
    scenario: Scenario | Any,
    episodes: int = Protocol.episodes,
    slots: int | None = None,
    seed: int = Protocol.seed,
    *,
    wrapper: Any = None,
    versus: str | None = None,
) -> Scorecard:
    """Play an agent beside the analytic schedulers, on channels that no training run meets.

    ```python
    card = agents.score(model, scenario)
    print(card)                               # the table
    card["share_of_bound"]["agent"]           # one number of it
    ```

    Episodes may come from any rows of a trace. For a learner, give those that `split_trace` holds
    out.

    Args:
        agent: anything whose `predict` takes a batch of observations, such as an SB3 model, or a
            class or function that makes one from the scenario; it is called "agent". Or what
            `--agent` takes: a name, a run folder, or `module:factory`. Or a list of several of
            these, or a dictionary of them by the names to show.
        scenario: a `Scenario`, an id, a scenario file, or an environment. Its Gymnasium wrappers
            are copied for each episode, and their reward is scored.
        episodes: how many each agent plays; by default 200.
        slots: the length of each; by default the environment's time limit, 1,000, or a trace's
            window.
        seed: picks the channels.
        wrapper: "module:factory", or a `factory(env)` that wraps the scenario's environment.
        versus: the agent in the table to give paired differences to; by default the best analytic
            scheduler.
    """
    entrants = as_entrants(agent, learners=False)
    setting = _setting(scenario, entrants)
    check_names([each for each in entrants if each.name != "learned"], [setting.scenario])
    protocol = setting.protocol(Protocol(episodes, slots, seed, wrapper)).fitted(setting.scenario)
    card = score_entrants(entrants, setting.scenario, protocol, versus=versus)
    if setting.scenario.trace is not None:
        card["notes"].append("No rows of the trace are held out: an agent may have trained on any.")
    elif setting.scenario.placement_table is not None:
        card["notes"].append("No rows of the table are held out: an agent may have trained on any.")
    return card


def score_entrants(
    entrants: Sequence[Entrant],
    scenario: Scenario,
    protocol: Protocol,
    report: Report = silent,
    versus: str | None = None,
) -> Scorecard:
    """The same for entrants, with a protocol that is fitted to the scenario."""
    scenario, slots = scenario.pinned(), episode_length(scenario, protocol.slots)
    check_versus(versus, entrants, scenario, slots)
    players, plain = [entrant.make(scenario, slots) for entrant in entrants], []
    for entrant, (agent, played) in zip(entrants, players, strict=True):  # a mistake shows at once
        predictor(agent, effect=(effect := shown_to(agent, played, slots, protocol.wrapper)))
        if effect is None:
            plain.append(entrant.name)
    yardstick, entries = measure(scenario, protocol, report), list[Entry]()
    for entrant, (agent, played) in zip(entrants, players, strict=True):
        report("Scoring the agents", len(entries), len(entrants))
        run = yardstick.evaluations.get(entrant.name) or protocol.play(agent, played)
        entries.append(
            Entry(entrant.name, [run], entrant.sees_clock(), is_bounded(played, scenario))
        )
        report("Scoring the agents", len(entries), len(entrants))
    card = Scorecard(scorecard(Result(scenario, yardstick, entries, versus)))
    card["notes"] += [note for entrant in entrants if (note := entrant.note())]
    if plain and protocol.wrapper and protocol.wrapper.effect(scenario, slots).changes_observations:
        card["notes"].append(f"These read the plain observations too: {', '.join(plain)}.")
    return card


def _setting(scenario: Any, entrants: Sequence[Entrant]) -> Setting:
    models = [entrant.agent for entrant in entrants if isinstance(entrant, Given)]
    around = {type(layer).__name__ for model in models for layer in layers(model)}
    return setting_of(scenario, applied=around.intersection(OF_THE_MODEL))
