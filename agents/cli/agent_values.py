"""Applying `--set`, `--steps` and the other training flags to a benchmark's learners.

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

# Training settings by (agent name, key). The name None means all learners.
Values = dict[tuple[str | None, str], Any]


def parse_values(
    overrides: Sequence[str], by_flag: Mapping[str, Sequence[Any]], entrants: Sequence[Entrant]
) -> Values:
    """Parse `--set` options and training flags into settings keyed by (agent name, setting).

    The name is None for a setting of all learners. Setting one key to two values raises
    `InputError`, as the user probably meant one for each agent. A repeated flag (in `by_flag`) only
    warns, since scripts override flags that way.
    """
    learners = [entrant.name for entrant in entrants if entrant.trains]
    values: Values = {}
    for key, given in by_flag.items():
        values[None, key] = given[-1]
        if len(set(given)) > 1 and len(learners) > 1:
            logging.getLogger("marc_env").warning(
                "--%s is given more than once, and the last one holds for every learner. %s",
                key.replace("_", "-"),
                _per_agent_hint(key, given, learners),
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
                f"{_per_agent_hint(key, [earlier, value], learners)}"
            )
    return values


def _per_agent_hint(key: str, given: Sequence[Any], learners: Sequence[str]) -> str:
    """Return a hint that shows how `--set NAME.key=value` gives each learner its own value."""
    pairs = zip(learners or ["NAME"], given, strict=False)
    example = " ".join(f"--set {name}.{key}={value}" for name, value in pairs)
    return f"For one agent, use --set NAME.key=value, as in {example.replace(', ', ',')}"


def with_values(entrants: Sequence[Entrant], values: Values) -> list[Entrant]:
    """Apply training settings to agent specs. A per-agent value overrides a shared one."""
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
    """Return an agent spec with new training settings, and its default name updated to match."""
    if not values:
        return entrant
    changed = entrant.with_values(values)
    if isinstance(changed, Learner) and changed.name == changed.settings.algo:
        return dataclasses.replace(changed, name=learner_name(changed.settings))
    return changed


def _who_takes(key: str) -> str:
    """Return the part of an error message that says which learners accept the setting `key`."""
    if key == "expert_samples":
        return "it needs --imitate, the baseline to clone"
    if key in FIELDS:
        return "it is for the built-in learners, and none was given"
    return "--set is for the built-in learners, and for a learn(run) that reads run.hyperparameters"
