"""Sweeping a learner's hyperparameter, as a benchmark of one scenario with an agent for each value.

So the baselines, and the agents that lack the hyperparameter, are evaluated only once.
"""

import dataclasses
import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from agents.experiments.agent_arguments import split_key
from agents.experiments.agent_specs import Entrant, Learner, OwnLearner
from agents.experiments.jobs import slug
from agents.learned.recipes import RECIPES
from agents.learned.settings import HYPERPARAMETERS
from agents.scoring.rollout.metrics import METRICS
from marc_env import InputError
from marc_env.scenario.keywords import DECLARED

LINK = re.compile(r"[URB\d]+", re.IGNORECASE)
# A sweep's table has a column for its key beside these.
_COLUMNS = {"agent", "low", "high", "seeds", "throughput", "reward", "bound", *METRICS}


def is_hyperparameter(key: str, entrants: Sequence[Entrant]) -> bool:
    """Tell whether the swept parameter `key` belongs to a learner, and not to the scenario.

    A name that both have means the scenario's, unless it is written as `AGENT.key`.
    """
    if "." in key:
        return True
    is_scenarios = key in DECLARED or LINK.fullmatch(key)
    return not is_scenarios and any(entrant.trains for entrant in entrants)


def warn_if_ambiguous(keyword: str, entrants: Sequence[Entrant]) -> None:
    """Log a warning if a swept keyword of the scenario may also be a learner's hyperparameter."""
    for entrant in entrants:
        if isinstance(entrant, Learner | OwnLearner) and _may_have(entrant, keyword):
            logging.getLogger("marc_env").warning(
                "This sweep varies the scenario's %s. For the hyperparameter of that name, vary %s",
                keyword,
                f"{entrant.name}.{keyword}",
            )


def _may_have(learner: Learner | OwnLearner, key: str) -> bool:
    """Tell whether a learner has the hyperparameter `key`, or is not built in and might."""
    settings = learner.settings.resolved()
    if key in settings["hyperparameters"]:
        return True
    return settings.get("algo") not in RECIPES and learner.takes(key) and key in HYPERPARAMETERS


class VariedLearners:
    """A sweep's agents, with a copy of each varied learner for each value.

    Args:
        entrants: the agents as they were given.
        key: a hyperparameter of all learners that take it, or `NAME.key` for that of one.
        points: the values, by the names that a sweep gives them.

    Attributes:
        entrants: the agents to benchmark.
        stem: the key as a part of a file's name.
    """

    def __init__(self, entrants: Sequence[Entrant], key: str, points: Mapping[str, float]) -> None:
        name, self._key = split_key(key, entrants)
        if not self._key.isidentifier():
            raise InputError(f"{self._key!r} is not the name of a hyperparameter")
        if key in _COLUMNS:
            raise InputError(f"{key} is a column of a sweep's table: vary it as NAME.{key}")
        self.stem = key if name is None else f"{slug(name).replace('.', '-')}-{self._key}"
        self._points = points
        self._copies: dict[str, dict[str, str]] = {}  # a copy's name, by learner and point
        self.entrants: list[Entrant] = []
        for entrant in entrants:
            is_varied = entrant.takes(key) if name is None else entrant.name == name
            self.entrants += self._copies_of(entrant) if is_varied else [entrant]
        if not self._copies:
            raise InputError(
                f"{key} is no keyword of the scenario, and no learner takes it. A learner of your "
                "own takes hyperparameters as learn(run), in run.hyperparameters"
            )

    def _copies_of(self, learner: Entrant) -> list[Entrant]:
        """Return a copy of the learner for each swept value, named after that value."""
        names = self._copies[learner.name] = {}
        copies = []
        for point, value in self._points.items():
            names[point] = f"{learner.name} ({self._key}={value:.15g})"
            changed = learner.with_values({self._key: value})
            copies.append(dataclasses.replace(changed, name=names[point]))
        return copies

    def names_for(self, names: Iterable[str]) -> list[str]:
        """Expand each swept learner's name into its copies' names, and keep the other names."""
        return [copy for name in names for copy in self._copies.get(name, {"": name}).values()]

    def by_point(self, summary: dict[str, Any]) -> dict[str, Any]:
        """Reshape a benchmark's summary so that each swept value appears as its own scenario."""
        origins = {
            copy: (learner, [point])
            for learner, copies in self._copies.items()
            for point, copy in copies.items()
        }
        rows = []
        for row in summary["rows"]:
            agent, points = origins.get(row["agent"], (row["agent"], list(self._points)))
            rows += [row | {"scenario": point, "agent": agent} for point in points]
        only_scenario = next(iter(summary["scenarios"].values()), None)
        return {"rows": rows, "scenarios": dict.fromkeys(self._points, only_scenario)}

    def notes(self, summary: dict[str, Any]) -> list[str]:
        """Return a note on each learner whose learning curve is the same at all swept values."""
        curves = {
            row["agent"]: [[point["throughput"] for point in curve] for curve in row["curves"]]
            for row in summary["rows"]
        }
        notes = []
        for learner, copies in self._copies.items():
            found = [curves[copy] for copy in copies.values() if copy in curves]
            if len(found) > 1 and all(each == found[0] for each in found):
                notes.append(
                    f"{learner} learned exactly alike at every value: {self._key} may have no "
                    "effect on it."
                )
        return notes
