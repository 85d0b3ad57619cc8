"""Giving a benchmark's learners the values of `--set`, `--steps` and the other training flags.

A value is for all learners that have such a setting, or with `--set NAME.key=value` for one.
"""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from typing import Any

from agents.cli import flags
from agents.experiments.agent_arguments import learner_name, split_key
from agents.experiments.agent_specs import FIELDS, Entrant, Learner
from marc_env import InputError

# Values by the name of the agent that they are for, or None for all learners, and by their key.
Values = dict[tuple[str | None, str], Any]


def parse_values(
    overrides: Sequence[str], by_flag: Mapping[str, Sequence[Any]], entrants: Sequence[Entrant]
) -> Values:
    """Gather the values of the texts of `--set`, and of the flags, which `by_flag` has by key.

    Neither belongs to the `--agent` before it. Two values for one key suggest that the user thinks
    so, and are refused. A repeated flag only gets a warning, since scripts override flags that way.
    """
    learners = [entrant.name for entrant in entrants if entrant.trains]
    values: Values = {}
    for key, given in by_flag.items():
        values[None, key] = given[-1]
        if len(set(given)) > 1 and len(learners) > 1:
            logging.getLogger("marc_env").warning(
                "--%s is given more than once, and the last one holds for every learner. %s",
                key.replace("_", "-"),
                _form_for_one_agent(key, given, learners),
            )
    for text in overrides:
        name, assignment = split_key(text, entrants)
        ((key, value),) = flags.hyperparameters([assignment]).items()
        earlier = values.setdefault((name, key), value)
        if earlier != value and name is not None:
            raise InputError(f"{name}.{key} is set twice, to {earlier} and to {value}")
        if earlier != value:
            raise InputError(
                f"{key} is set twice, and --set {key}=… holds for every learner. "
                f"{_form_for_one_agent(key, [earlier, value], learners)}"
            )
    return values


def _form_for_one_agent(key: str, given: Sequence[Any], learners: Sequence[str]) -> str:
    """Return a sentence that shows how to give each of the first learners a value of its own."""
    pairs = zip(learners or ["NAME"], given, strict=False)
    example = " ".join(f"--set {name}.{key}={value}" for name, value in pairs)
    return f"For one agent, use --set NAME.key=value, as in {example.replace(', ', ',')}"


def with_values(entrants: Sequence[Entrant], values: Values) -> list[Entrant]:
    """Return the entrants with their values. An agent's own value overrides that for all."""
    shared = {key: value for (name, key), value in values.items() if name is None}
    changed = []
    used: set[str] = set()
    for entrant in entrants:
        own = {key: value for (name, key), value in values.items() if name == entrant.name}
        taken = {key: value for key, value in shared.items() if entrant.takes(key)}
        if (taken | own).get("imitate") is None:
            taken.pop("expert_samples", None)
        used |= taken.keys()
        changed.append(_changed(entrant, taken | own))
    has_learner = any(entrant.trains for entrant in entrants)
    for key in shared:
        if key not in used and (has_learner or key in ("imitate", "expert_samples")):
            raise InputError(f"no learner takes {key}: {_who_takes(key)}")
    return changed


def _changed(entrant: Entrant, values: dict[str, Any]) -> Entrant:
    """Return an entrant with new values. A default name follows them, to say what it imitates."""
    if not values:
        return entrant
    changed = entrant.with_values(values)
    if isinstance(changed, Learner) and changed.name == changed.settings.algo:
        return dataclasses.replace(changed, name=learner_name(changed.settings))
    return changed


def _who_takes(key: str) -> str:
    """Return the part of an error that says which learners have the setting `key`."""
    if key == "expert_samples":
        return "it needs --imitate, the baseline to clone"
    if key in FIELDS:
        return "it is for the built-in learners, and none was given"
    return "--set is for the built-in learners, and for a learn(run) that reads run.hyperparameters"
