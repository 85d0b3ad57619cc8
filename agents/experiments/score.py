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
from agents.scoring.arguments import resolve
from agents.scoring.baseline_scores import evaluate_baselines
from agents.scoring.model_checks import layers
from agents.scoring.outcome import Evaluation
from agents.scoring.playing import play
from agents.scoring.predictor import Player
from agents.scoring.protocol import Protocol
from agents.scoring.result import Entry, Result, is_bounded
from agents.scoring.setting import Setting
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
        episodes: how many. A short trace allows fewer.
        slots: the length of each, as for `score`. A trace's window caps it.
        seed: picks the channels.
        deterministic: passed on to `predict`.
        purpose: "validation" gives other channels for the same seed, for use while tuning.
        wrapper: as for `score`.
    """
    entrant = as_entrant(agent, learners=False)
    protocol = Protocol(episodes, slots, seed, wrapper)
    setting = resolve(scenario, protocol, _around_models([entrant]), purpose, caps_slots=True)
    made, played = entrant.make(setting.scenario, setting.slots)
    return play(made, setting.in_form(played), deterministic)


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
    setting = resolve(scenario, Protocol(episodes, slots, seed, wrapper), _around_models(entrants))
    check_names([each for each in entrants if each.name != "learned"], [setting.scenario])
    return score_entrants(entrants, setting, versus=versus)


def score_entrants(
    entrants: Sequence[Entrant],
    setting: Setting,
    report: Report = silent,
    versus: str | None = None,
    held_out: bool = False,
) -> Scorecard:
    """Do the work of `score`, once its arguments are resolved. See `Result` for the last two."""
    scenario = setting.scenario
    check_versus(versus, entrants, scenario, setting.slots)
    # Every agent is made and checked before anything is solved, so that a mistake shows at once.
    made = [entrant.make(scenario, setting.slots) for entrant in entrants]
    players = [Player(agent, played, setting.effect) for agent, played in made]
    changes_observations = setting.effect is not None and setting.effect.changes_observations

    baselines = evaluate_baselines(setting, report)
    entries: list[Entry] = []
    for entrant, (agent, played), player in zip(entrants, made, players, strict=True):
        report("Scoring the agents", len(entries), len(entrants))
        run = baselines.evaluations.get(entrant.name) or play(agent, setting.in_form(played))
        entry = Entry(
            entrant.name,
            [run],
            sees_clock=entrant.sees_clock(),
            bounded=is_bounded(played, scenario),
            skips_wrapper=changes_observations and player.reads_plain,
            origin=entrant.origin(),
            note=entrant.note(),
        )
        entries.append(entry)
        report("Scoring the agents", len(entries), len(entrants))
    return Scorecard.of(Result(setting, baselines, entries, versus, held_out))


def _around_models(entrants: Sequence[Entrant]) -> set[type]:
    """Return the classes of the layers around the environments of the SB3 models among them."""
    models = [entrant.agent for entrant in entrants if isinstance(entrant, Given)]
    return {type(layer) for model in models for layer in layers(model)}
