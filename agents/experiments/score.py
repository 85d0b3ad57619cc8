"""Scoring agents in this process: `evaluate` for one alone, and `score` beside the baselines."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from agents.experiments.agent_arguments import (
    as_entrant,
    as_entrants,
    check_names,
    check_versus,
    users_names,
)
from agents.experiments.agent_specs import Entrant, Given
from agents.report.card import Scorecard
from agents.scoring.arguments import resolve
from agents.scoring.comparison.baseline_scores import evaluate_baselines
from agents.scoring.comparison.entry import Entry
from agents.scoring.comparison.result import Result, is_bounded
from agents.scoring.episodes.setting import Setting
from agents.scoring.protocol import Protocol
from agents.scoring.rollout.evaluation import Evaluation
from agents.scoring.rollout.loop import play
from agents.scoring.rollout.model_checks import layers
from agents.scoring.rollout.predictor import Player
from agents.scoring.rollout.regret import OWN_MASKS, OWN_REWARD, Referee, no_regret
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
    regret: bool = False,
) -> Evaluation:
    """Roll out one agent for several episodes, and return its throughput and other metrics.

    The episodes run side by side, each from empty queues. Calls with the same scenario, `episodes`
    and `seed` face the same channels, and no training run does.

    Args:
        agent: one agent, in any form that `score` takes. Its `predict` gets a batch of
            observations, and `state`, `episode_start`, `deterministic` and `action_masks` if it
            names them.
        scenario: a scenario in any form that `score` takes.
        episodes: the number of episodes. A short trace allows fewer.
        slots: the length of an episode, as for `score`. A trace's window caps it.
        seed: the seed of the channels.
        deterministic: passed on to `predict`.
        purpose: "validation" gives other channels for the same seed, for use while tuning.
        wrapper: a wrapper of the environment, as for `score`.
        regret: solve the optimum, and measure `regret`, `regret_by_mistake` and `optimal_actions`
            too. Where they cannot be known, this raises an `InputError` that says why.

    Returns:
        The agent's metrics, such as its mean `throughput` and that of each episode.

    Examples:
        >>> import agents
        >>> result = agents.evaluate("max_link", "MaxLink-v0", episodes=4, slots=50)
        >>> len(result.episode_throughput)
        4
        >>> round(result.throughput, 2)
        0.81
    """
    entrant = as_entrant(agent, learners=False)
    protocol = Protocol(episodes, slots, seed, wrapper)
    setting = resolve(scenario, protocol, _wrapper_types([entrant]), purpose, caps_slots=True)
    made, played = entrant.make(setting.scenario, setting.slots)
    referee = Referee.checked(setting) if regret else None
    if regret and not is_bounded(played, setting.scenario):
        raise no_regret(f"{entrant.name}, which takes actions that the scenario lacks")
    evaluation = play(made, setting.in_form(played), deterministic, referee)
    if regret and evaluation.episode_reward:
        raise no_regret(OWN_REWARD)
    if regret and evaluation.masked is not None:
        raise no_regret(OWN_MASKS)
    return evaluation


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
    """Evaluate agents beside the baselines and bounds, and return a scorecard of the results.

    All face the same channels, which no training run meets. Episodes may come from any part of a
    measured SNR trace, so for a trained agent pass only the test split from `split_trace`.

    Args:
        agent: anything whose `predict` takes a batch of observations, such as an SB3 model, or a
            class or function that makes one from the scenario; it is called "agent". Or what
            `--agent` takes: a name, a run folder, or `module:factory`. Or a list of several of
            these, or a dictionary of them by the names to show. There, a list of run folders under
            one name counts as that agent's training seeds.
        scenario: a `Scenario`, an id, a scenario file, or an environment. Its Gymnasium wrappers
            are copied for each episode, and their reward is scored.
        episodes: the number of episodes for each agent; by default 200.
        slots: the length of an episode; by default the environment's time limit, 1,000, or a
            trace's window.
        seed: the seed of the channels.
        wrapper: "module:factory", or a `factory(env)` that wraps the scenario's environment.
        versus: the agent to give paired differences to; by default the best baseline.

    Returns:
        A dictionary that prints as a table of results. `card[metric][name]` is one agent's value
            of a metric, as in `card["share_of_bound"]["agent"]`.

    Examples:
        >>> import agents
        >>> card = agents.score({"mine": agents.MyopicPolicy}, "MaxLink-v0", episodes=4, slots=50)
        >>> round(card["throughput"]["mine"], 2)
        0.85
        >>> card["throughput"]["mine"] == card["throughput"]["myopic"]
        True
    """
    entrants = as_entrants(agent, learners=False)
    setting = resolve(scenario, Protocol(episodes, slots, seed, wrapper), _wrapper_types(entrants))
    check_names([entrant for entrant in entrants if entrant.name != "learned"], [setting.scenario])
    return score_entrants(entrants, setting, versus=versus)


def score_entrants(
    entrants: Sequence[Entrant],
    setting: Setting,
    report: Report = silent,
    versus: str | None = None,
    held_out: bool = False,
) -> Scorecard:
    """Evaluate the baselines and the agents on the episodes of `setting`, and return the scores.

    `versus` names the agent to give paired differences to. `held_out` says that no agent trained on
    the channel data that is scored.
    """
    scenario = setting.scenario
    check_versus(versus, entrants, scenario, setting.slots)
    # Every agent is made and checked before anything is solved, so that a mistake shows at once.
    made = [entrant.make(scenario, setting.slots) for entrant in entrants]
    players = [Player(agent, played, setting.effect) for agent, played in made]
    changes_observations = setting.effect is not None and setting.effect.changes.observations

    baselines = evaluate_baselines(setting, report)
    baselines = baselines.apart_from(users_names(entrants))
    are_baselines = all(entrant.name in baselines.evaluations for entrant in entrants)
    referee = None if are_baselines else baselines.referee(setting)
    entries: dict[str, Entry] = {}
    for done, (entrant, (agent, played), player) in enumerate(
        zip(entrants, made, players, strict=True)
    ):
        report("Scoring the agents", done, len(entrants))
        evaluation = baselines.evaluations.get(entrant.name)
        if evaluation is None:
            evaluation = play(agent, setting.in_form(played), referee=referee)
        seed = entrant.stored_seed()
        entry = Entry(
            entrant.name,
            [evaluation],
            sees_clock=entrant.sees_clock(),
            bounded=is_bounded(played, scenario),
            seeds=[] if seed is None else [seed],
            trainings=entrant.trainings(),
            skips_wrapper=changes_observations and player.reads_plain,
            origin=entrant.origin(),
            note=entrant.note(),
        )
        entries[entry.name] = _joined(entries.get(entry.name), entry)
        report("Scoring the agents", done + 1, len(entrants))
    return Scorecard.of(Result(setting, baselines, list(entries.values()), versus, held_out))


def _joined(earlier: Entry | None, entry: Entry) -> Entry:
    """Merge one seed's results into the entry of the same agent's earlier seeds, if any."""
    if earlier is None or not entry.seeds:
        return entry
    return dataclasses.replace(
        earlier,
        runs=earlier.runs + entry.runs,
        seeds=earlier.seeds + entry.seeds,
        trainings=[*earlier.trainings, *entry.trainings],
    )


def _wrapper_types(entrants: Sequence[Entrant]) -> set[type]:
    """Return the classes of the wrappers around the given SB3 models' training environments."""
    models = [entrant.agent for entrant in entrants if isinstance(entrant, Given)]
    return {type(layer) for model in models for layer in layers(model)}
