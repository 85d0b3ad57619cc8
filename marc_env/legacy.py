"""Backward compatibility: both packages' old import paths, and old pickled environments.

Programs, pickles and specs name the old paths. An old module is made when it is first imported, and
re-exports the names of the modules that replaced it.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import numpy as np

# Each old module, and where its names are now.
MOVED = {
    "agents.analytic.backlog": ["agents.legacy.planners"],
    "agents.analytic.grid": ["agents.legacy.planners"],
    "agents.analytic.packets": ["agents.legacy.planners"],
    "agents.analytic.priced": ["agents.analytic.greedy"],
    "agents.cli.cells": ["agents.cli.jobs"],
    "agents.experiments.cells": ["agents.experiments.jobs"],
    "agents.experiments.entrants": ["agents.experiments.agent_arguments"],
    "agents.experiments.formatting": ["agents.report.text"],
    "agents.experiments.own_learner": ["agents.learned.learners"],
    "agents.experiments.paper_data": ["agents.paper.data"],
    "agents.experiments.paper_figures": ["agents.paper.figures"],
    "agents.experiments.pictures": ["agents.pictures.agent", "agents.pictures.policy"],
    "agents.experiments.plotting": ["agents.report.plotting"],
    "agents.experiments.report": ["agents.report.files"],
    "agents.experiments.tables": ["agents.report.files"],
    "agents.formatting": ["agents.report.text"],
    "agents.learned.aids": ["agents.sb3.vec_wrappers"],
    "agents.learned.copies": ["agents.sb3.buffers"],
    "agents.learned.features": ["agents.sb3.features"],
    "agents.learned.informed": ["agents.sb3.informed"],
    "agents.learned.places": ["agents.sb3.queue_features"],
    "agents.learned.prices": ["agents.sb3.prices"],
    "agents.learned.scorer": ["agents.sb3.scorer"],
    "agents.learned.vec_env": ["agents.sb3.vec_env"],
    "agents.pictures.plotting": ["agents.report.plotting"],
    "agents.progress": ["agents.support.progress"],
    "agents.records": ["agents.support.records"],
    "agents.sb3.aids": ["agents.sb3.vec_wrappers"],
    "agents.sb3.copies": ["agents.sb3.buffers"],
    "agents.sb3.placement": ["agents.sb3.mean_gain_features"],
    "agents.sb3.places": ["agents.sb3.queue_features"],
    "agents.scoring.baseline_scores": ["agents.scoring.comparison.baseline_scores"],
    "agents.scoring.deliveries": ["agents.legacy"],
    "agents.scoring.display": ["agents.report.card", "agents.report.table"],
    "agents.scoring.evaluation": [
        "agents.scoring.rollout.evaluation",
        "agents.scoring.episodes.setting",
        "agents.scoring.rollout.predictor",
        "agents.experiments.score",
    ],
    "agents.scoring.held_out": ["agents.scoring.episodes.held_out"],
    "agents.scoring.learning_speed": ["agents.scoring.comparison.learning_speed"],
    "agents.scoring.measures": ["agents.scoring.rollout.metrics"],
    "agents.scoring.metrics": ["agents.scoring.rollout.metrics"],
    "agents.scoring.model_checks": ["agents.scoring.rollout.model_checks"],
    "agents.scoring.notes": ["agents.scoring.comparison.notes"],
    "agents.scoring.objective": ["agents.scoring.wrappers.wrapper"],
    "agents.scoring.outcome": ["agents.scoring.rollout.evaluation"],
    "agents.scoring.placements": ["agents.scoring.episodes.placements"],
    "agents.scoring.playing": ["agents.scoring.rollout.loop"],
    "agents.scoring.predictor": ["agents.scoring.rollout.predictor"],
    "agents.scoring.record_regret": ["agents.scoring.rollout.record_regret"],
    "agents.scoring.regret": ["agents.scoring.rollout.regret"],
    "agents.scoring.result": [
        "agents.scoring.comparison.result",
        "agents.scoring.comparison.entry",
    ],
    "agents.scoring.scorecard": ["agents.scoring.comparison.scorecard"],
    "agents.scoring.setting": ["agents.scoring.episodes.setting"],
    "agents.scoring.wrapped": ["agents.scoring.wrappers.wrapped", "agents.legacy"],
    "agents.scoring.wrappers.trial": ["agents.scoring.wrappers.preview"],
    "agents.scoring.yardstick": ["agents.scoring.comparison.baseline_scores"],
    "agents.seeds": ["agents.support.seeds"],
    "agents.storage": ["agents.support.storage"],
    "agents.support.turns": ["agents.support.rng_lock"],
    "marc_env.actions": ["marc_env.cell.actions"],
    "marc_env.base": ["marc_env.envs.base"],
    "marc_env.cache": ["marc_env.theory.cache"],
    "marc_env.env": ["marc_env.envs.single"],
    "marc_env.feed": ["marc_env.envs.feed"],
    "marc_env.ids": ["marc_env.scenario.ids"],
    "marc_env.jit": ["marc_env.support.jit"],
    "marc_env.keywords": ["marc_env.scenario.keywords"],
    "marc_env.layout": ["marc_env.cell.layout"],
    "marc_env.links": ["marc_env.cell.links"],
    "marc_env.observation": ["marc_env.envs.observation"],
    "marc_env.outcomes": ["marc_env.rules.action_outcomes"],
    "marc_env.plugins": ["marc_env.support.plugins"],
    "marc_env.queue_state": ["marc_env.envs.deadline_step"],
    "marc_env.queues": ["marc_env.rules.queues"],
    "marc_env.rates": ["marc_env.rules.action_rates"],
    "marc_env.registration": ["marc_env.scenario.registration"],
    "marc_env.render": ["marc_env.envs.render"],
    "marc_env.scenario_file": ["marc_env.scenario.file"],
    "marc_env.slot": ["marc_env.rules.slot"],
    "marc_env.text": ["marc_env.support.text"],
    "marc_env.theory.bellman": ["marc_env.theory.optimum.bellman"],
    "marc_env.theory.dual": ["marc_env.theory.long_run.dual"],
    "marc_env.theory.fitting": ["marc_env.theory.bounds.fitting"],
    "marc_env.theory.fixed_schedule": ["marc_env.theory.long_run.fixed_schedule"],
    "marc_env.theory.hindsight": ["marc_env.theory.bounds.hindsight"],
    "marc_env.theory.induction": ["marc_env.theory.optimum.induction"],
    "marc_env.theory.multiplier": ["marc_env.theory.long_run.multiplier"],
    "marc_env.theory.packets": ["marc_env.theory.optimum.packets"],
    "marc_env.theory.penalised": ["marc_env.theory.bounds.penalised"],
    "marc_env.theory.programme": ["marc_env.theory.optimum.programme"],
    "marc_env.theory.regions": ["marc_env.theory.bounds.regions"],
    "marc_env.theory.several": ["marc_env.theory.long_run.several"],
    "marc_env.traces.raw": ["marc_env.logs"],
    "marc_env.traces.raw.cells": ["marc_env.logs.cells"],
    "marc_env.traces.raw.importing": ["marc_env.logs.importing"],
    "marc_env.traces.raw.levels": ["marc_env.logs.levels"],
    "marc_env.traces.raw.links": ["marc_env.logs.selection"],
    "marc_env.traces.raw.log": ["marc_env.logs.log"],
    "marc_env.traces.raw.opening": ["marc_env.logs.opening"],
    "marc_env.traces.raw.options": ["marc_env.logs.options"],
    "marc_env.traces.raw.survey": ["marc_env.logs.survey"],
    "marc_env.traces.raw.tables": ["marc_env.logs.layout"],
    "marc_env.traces.raw.times": ["marc_env.logs.times"],
    "marc_env.traces.raw.variables": ["marc_env.logs.variables"],
    "marc_env.vector": ["marc_env.envs.vector"],
    "marc_env.window": ["marc_env.envs.window"],
}


class OldPaths:
    """An import hook for old module paths. It is last in `sys.meta_path`, so real modules win."""

    @classmethod
    def find_spec(cls, name: str, *_: Any) -> ModuleSpec | None:
        if name not in MOVED:
            return None
        is_package = any(other.startswith(f"{name}.") for other in MOVED)
        return ModuleSpec(name, cls, is_package=is_package)  # type: ignore[arg-type]

    @staticmethod
    def create_module(spec: ModuleSpec) -> None:
        """Return None to use Python's default module creation."""

    @staticmethod
    def exec_module(module: ModuleType) -> None:
        for home in reversed(MOVED[module.__name__]):
            names = vars(importlib.import_module(home))
            vars(module).update({name: x for name, x in names.items() if name[:2] != "__"})


def install() -> None:
    """Register the import hook that resolves the module paths of earlier releases."""
    sys.meta_path.append(OldPaths)


# Up to release 0.3, a pickle held all of an environment's attributes. These were its internal ones.
_OLD_INTERNALS = {
    *("scenario", "_scenario", "actions", "_shares", "_rule", "_last_slot", "_present", "_window"),
    *("_held", "_means", "_snr", "_upcoming", "_observations", "_feed", "_row", "_slot", "_lag"),
    *("_queues", "_backlog", "_backlogs", "_delivered", "_played"),
}


def single_environment(stored: dict[str, Any]) -> dict[str, Any]:
    """Convert the state of a pickled `MarcEnv` to the current format."""
    if "attributes" in stored:
        return stored
    state = _environment(stored, envs=1)
    if state["episode"] is not None:
        played = stored["_played"]
        if played is not None:  # it held the action itself, and not its number
            seen, action, eligible, reward = played
            played = (seen, state["scenario"].actions.index(action), eligible, reward)
        state["episode"] |= {"delivered": stored["_delivered"], "played": played}
    return state


def vector_environment(stored: dict[str, Any]) -> dict[str, Any]:
    """Convert the state of a pickled `MarcVectorEnv` to the current format."""
    if "attributes" in stored:
        return stored
    envs = stored["num_envs"]
    state = _environment(stored, envs)
    state["max_episode_steps"] = stored["_last_slot"]
    if state["episode"] is not None:  # up to release 0.2, all episodes started together
        state["episode"]["lag"] = stored.get("_lag", np.zeros(envs, int))
    return state


def _environment(stored: dict[str, Any], envs: int) -> dict[str, Any]:
    """Convert an old pickled `MarcEnv` or `MarcVectorEnv` state, in the parts that both share."""
    episode = None
    if stored["_feed"] is not None:
        backlog = stored["_backlogs"] if "_backlogs" in stored else stored["_backlog"]
        queues = stored.get("_queues")
        episode = {
            "feed": _feed(vars(stored["_feed"]), envs),
            "row": stored["_row"],
            "slot": stored["_slot"],
            "backlog": np.reshape(backlog, (envs, -1)),  # release 0.1 had no axis for the relays
            "queues": queues and {"queues": queues.queues, "owners": queues.owners},
        }
    return {
        "scenario": stored.get("_scenario") or stored["scenario"],
        "per_user": stored.get("_shares") is not None,
        "episode": episode,
        "attributes": {name: x for name, x in stored.items() if name not in _OLD_INTERNALS},
    }


def _feed(old: dict[str, Any], envs: int) -> dict[str, Any]:
    """Convert an old pickle's pre-drawn SNRs and arrivals to the format of `Feed.state`."""
    if "_cohorts" in old:
        cohorts = {number: vars(cohort) for number, cohort in old["_cohorts"].items()}
    else:  # up to release 0.2, all episodes were one cohort
        instances = np.arange(envs)
        episodes = instances // old.get("_copies", 1)
        cohort = {"size": old["_envs"], "envs": instances, "episodes": episodes}
        cohorts = {0: cohort | {"state": old["_state"]}}
    return {
        "snr": old["snr"],
        "seen": old["seen"],
        "encoded": old["encoded"],
        "arrivals": old.get("arrivals", np.empty((old["slots"], envs, 0))),
        "gains_db": old.get("gains_db"),
        "channel_rng": old["_rng"],
        "arrival_rng": old.get("_packets"),
        "placement_rng": old.get("_places"),
        "cohorts": cohorts,
        "cohort_of": old.get("_cohort_of", np.zeros(envs, np.intp)),
    }
