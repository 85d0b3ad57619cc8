"""Counting several stored runs under one name as the training seeds of one agent."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from agents.experiments.agent_specs import Entrant, StoredRun
from agents.learned.run_folder import RunFolder
from agents.support.records import differences
from marc_env import InputError


def with_seeds(entrants: Sequence[Entrant]) -> list[Entrant]:
    """Label saved runs that share a name with their training seeds, to count as one agent.

    Raises:
        InputError: unless the runs under one name differ in their seeds, and in nothing else.
    """
    by_name = defaultdict(list)
    for entrant in entrants:
        if isinstance(entrant, StoredRun):
            by_name[entrant.name].append(entrant)
    seeded = {name: iter(_as_seeds(runs)) for name, runs in by_name.items() if len(runs) > 1}
    return [
        next(seeded[entrant.name])
        if isinstance(entrant, StoredRun) and entrant.name in seeded
        else entrant
        for entrant in entrants
    ]


def _as_seeds(runs: Sequence[StoredRun]) -> list[StoredRun]:
    """Check that runs are different seeds of one training, and return each with its seed."""
    by_seed: dict[int, StoredRun] = {}
    first = _training_of(runs[0])
    for run in runs:
        training = _training_of(run)
        seed = training["training"]["seed"]
        changed = differences(_without_seed(first), _without_seed(training))
        if changed:
            raise _not_seeds(
                run,
                f"{run.path.parent} trained differently from {runs[0].path.parent} "
                f"({'; '.join(changed)})",
            )
        if seed in by_seed:
            earlier = by_seed[seed].path
            if earlier.samefile(run.path):
                raise _not_seeds(run, f"{run.path.parent} is given twice")
            raise _not_seeds(run, f"{earlier.parent} and {run.path.parent} both have seed {seed}")
        by_seed[seed] = dataclasses.replace(run, seed=seed)
    return list(by_seed.values())


def _training_of(run: StoredRun) -> dict[str, Any]:
    """Return a finished run's configuration, without the options that only affect evaluation."""
    folder = RunFolder.holding(run.path)
    if run.path != folder.model or not folder.result.is_file():
        raise _not_seeds(run, f"{run.path} is not the model of a finished run's folder")
    config = folder.config()
    protocol = {key: x for key, x in config["protocol"].items() if key not in ("episodes", "seed")}
    return {
        "training": config["training"],
        "scenario": config["scenario"],
        "protocol": protocol,
        "code": config.get("code"),
        "the steps of --from": config.get("from", {}).get("steps"),
    }


def _without_seed(training: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of a run's training configuration with the seed set to None."""
    return training | {"training": training["training"] | {"seed": None}}


def _not_seeds(run: StoredRun, cause: str) -> InputError:
    """Return the error for runs that share a name, but are not the seeds of one learner."""
    return InputError(
        f"the runs named {run.name!r} would count as its seeds, but {cause}. Leave one out, or "
        "give it another name"
    )
