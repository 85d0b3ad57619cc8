"""Converting a user's agent arguments to agent specs (`Entrant`), and checking their names."""

import dataclasses
import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from agents.analytic.catalogue import (
    ANALYTIC,
    standard_agents,
)
from agents.experiments.agent_specs import (
    Analytic,
    Entrant,
    Given,
    Learner,
    OwnLearner,
    Plugin,
    StoredRun,
)
from agents.experiments.stored_seeds import with_seeds
from agents.learned.recipes import RECIPES
from agents.learned.run_folder import RunFolder
from agents.learned.settings import TrainSettings
from agents.learned.signatures import takes, takes_a_run
from marc_env import InputError, Scenario
from marc_env.errors import choice
from marc_env.support.plugins import import_factory
from marc_env.support.text import as_path
from marc_env.theory.bounds.fitting import needs_network

MAX_NAME = 200
# Users may give these baselines' names to their own agents and run folders, as long as the
# baseline is not in the same results.
_FREE_NAMES = {"fitted", "tuned", "backpressure", "edf", "max_link", "capped", "drift"}
_HOW_TO_NAME = "with {'NAME': agent} in Python, or NAME=AGENT on the command line"


def as_entrants(given: Any, learners: bool = True) -> list[Entrant]:
    """Convert one agent, a list of them or a dictionary by name to agent specifications.

    Saved runs that share a name count as training seeds of one agent. With `learners=False`, the
    name of an untrained learner raises `InputError`.
    """
    if isinstance(given, Mapping):
        named = [(str(name), each) for name, agent in given.items() for each in _listed(agent)]
        entrants = [as_entrant(agent, name, learners) for name, agent in named]
    elif isinstance(given, Iterable) and not (isinstance(given, str) or hasattr(given, "predict")):
        entrants = [as_entrant(agent, _default_name(agent), learners) for agent in given]
    else:
        entrants = [as_entrant(given, learners=learners)]
    return with_seeds(entrants)


def _listed(agent: Any) -> list[Any]:
    """Return one agent, or a collection of run folders, as a list."""
    if hasattr(agent, "predict") or not isinstance(agent, list | tuple | Iterator):
        return [agent]
    runs = list(agent)
    if not runs:
        raise InputError("an agent's list of run folders is empty")
    return runs


def as_entrant(agent: Any, name: str | None = None, learners: bool = True) -> Entrant:
    """Convert one agent, in any accepted form, to an agent specification (`Entrant`).

    The agent may be a text as `--agent` takes it, a learner's settings or function, a factory, or
    an object with `predict`.
    """
    if isinstance(agent, str | os.PathLike):
        agent = _parse(os.fspath(agent), TrainSettings(), learners)
    if isinstance(agent, Entrant):
        return agent if name is None else dataclasses.replace(agent, name=name)
    name = "agent" if name is None else name
    if _is_algorithm(agent):
        agent = TrainSettings(agent)
    if isinstance(agent, TrainSettings):
        return learner_with(name, agent)
    if key := _baseline_key(agent):
        return Analytic(name, key)
    is_agent_object = hasattr(agent, "predict") and not isinstance(agent, type)
    if is_agent_object or not callable(agent):
        return Given(name, agent)
    if takes_a_run(agent) or (takes(agent, 4) and not takes(agent, 1)):
        return OwnLearner(name, agent)
    return Plugin(name, agent)


def as_names(given: str | Iterable[str] | None) -> list[str]:
    """Convert one name, several names or None to a list."""
    return [given] if isinstance(given, str) else list(given or ())


def _default_name(agent: Any) -> str | None:
    """Derive an agent's name from its class, function or settings; None if it has a name."""
    if isinstance(agent, str | os.PathLike | Entrant):
        return None
    if isinstance(agent, TrainSettings):
        return learner_name(agent)
    return _baseline_key(agent) or getattr(agent, "__name__", type(agent).__name__)


def _baseline_key(agent: Any) -> str | None:
    """Return the baseline's registered name if `agent` is a baseline's class, or else None."""
    return next((key for key, policy in ANALYTIC.items() if policy is agent), None)


def _is_algorithm(agent: Any) -> bool:
    """Tell whether `agent` is the class of an SB3 algorithm, without importing SB3."""
    bases = agent.__mro__ if isinstance(agent, type) else ()
    return any(base.__module__ == "stable_baselines3.common.base_class" for base in bases)


def learner_name(settings: TrainSettings) -> str:
    """Return a learner's default name, such as "ppo", or "ppo-imitates-myopic" with cloning."""
    if settings.learner is not None:
        return settings.resolved()["learner"]
    return f"{settings.algo}-imitates-{settings.imitate}" if settings.imitate else settings.algo


def learner_with(name: str, settings: TrainSettings) -> "Learner | OwnLearner":
    """Return the agent spec of a built-in or user's learner with these training settings."""
    learn = settings.learner
    if learn is None:
        return Learner(name, settings)
    steps = settings.resolved()["steps"]
    function = import_factory(learn) if isinstance(learn, str) else learn
    return OwnLearner(name, function, steps, settings.hyperparameters)


def parse_learner(spec: str, steps: int | None = None) -> OwnLearner:
    """Import a user's learner that is named as `module:function` or `NAME=module:function`."""
    name, _, target = spec.rpartition("=")
    budget = OwnLearner.steps if steps is None else steps
    return OwnLearner(name or target, import_factory(target), budget)


def parse_entrants(
    specs: Sequence[str], settings: TrainSettings | None = None, learners: bool = True
) -> list[Entrant]:
    """Parse `--agent` texts into agent specs, and check their names.

    Learners get the `settings`. With `learners=False`, an untrained learner raises `InputError`.
    """
    entrants = with_seeds([_parse(spec, settings or TrainSettings(), learners) for spec in specs])
    check_names(entrants)
    return entrants


def check_names(entrants: Sequence[Entrant], scenarios: Collection[Scenario] = ()) -> None:
    """Raise `InputError` if an agent's name is empty, too long, repeated, or a baseline's.

    The names of the baselines that are scored on the `scenarios` count as taken too. Only the
    seeds of one agent's stored runs may share a name.
    """
    taken = {"learned", *ANALYTIC.keys() - _FREE_NAMES}
    for scenario in scenarios:
        taken.update(standard_agents(scenario))
        if scenario.rates:  # these then depend on the episodes' length
            taken.add("tuned")
    if all(needs_network(scenario) for scenario in scenarios):
        taken.discard("fitted")  # the baseline gives way: see `BaselineScores.apart_from`
    for entrant in entrants:
        name = entrant.name
        seeds = [other.stored_seed() for other in entrants if other.name == name]
        if not 0 < len(name.strip()) <= len(name) <= MAX_NAME:
            raise InputError(f"an agent's name takes 1 to {MAX_NAME} characters, not {name[:40]!r}")
        if len(seeds) > 1 and None in seeds:
            raise InputError(f"two agents are named {name!r}: rename one {_HOW_TO_NAME}")
        if name in taken and entrant != Analytic(name, name):
            holder = "the result of a training run" if name == "learned" else "a baseline"
            raise InputError(
                f"the name {name!r} is taken by {holder}: rename your agent {_HOW_TO_NAME}"
            )


def users_names(entrants: Iterable[Entrant]) -> set[str]:
    """Return the names of the user's agents, leaving out baselines under their default names."""
    return {each.name for each in entrants if each != Analytic(each.name, each.name)}


def check_versus(
    versus: str | None, entrants: Sequence[Entrant], scenario: Scenario, slots: int
) -> None:
    """Raise `InputError` unless `versus`, the agent to compare against, is among those scored."""
    names = [*(entrant.name for entrant in entrants), *standard_agents(scenario, slots)]
    if versus is not None:
        choice("agent for versus", versus, list(dict.fromkeys(names)))


def split_key(text: str, entrants: Sequence[Entrant]) -> tuple[str | None, str]:
    """Split `[NAME.]key` or `[NAME.]key=value` into an agent's name, or None, and the rest.

    A name may hold "." and "=" itself, so the longest one that fits is taken.
    """
    names = [entrant.name for entrant in entrants]
    text = text.lstrip()
    fitting = [name for name in names if text.startswith(f"{name}.")]
    name = max(fitting, key=len, default=None)
    rest = text if name is None else text.removeprefix(f"{name}.")
    unknown, dot, _ = rest.partition("=")[0].rpartition(".")
    if dot:
        choice("agent", unknown if name is None else f"{name}.{unknown}", names)
    return name, rest


def _parse(spec: str, settings: TrainSettings, learners: bool) -> Entrant:
    """Parse `[NAME=]AGENT`, where AGENT is a baseline, a learner, a path or `module:factory`."""
    _refuse_factory_call(spec)
    name, target = _split_name(spec)
    is_users_run = target in _FREE_NAMES and RunFolder(target).config_file.exists()
    if target in ANALYTIC and not is_users_run:
        return Analytic(name or target, target)
    if target in RECIPES and learners:
        return _learner(name, target, settings)
    if _exists(target) or "/" in target or "\\" in target:
        return StoredRun.open(name or Path(target).resolve().name, Path(target))
    if ":" in target:
        factory = import_factory(target)
        if learners and takes_a_run(factory):
            raise InputError(f"{target} takes a run, so it is a learner: give it with --learner")
        if not _is_algorithm(factory):
            return Plugin(name or target, factory)
        if learners:
            return _learner(name, target, settings)
    if target in RECIPES or ":" in target:
        raise InputError(f"{target} must be trained first: give the folder that marc train wrote")
    names = [*RECIPES, *ANALYTIC] if learners else [*ANALYTIC]
    choice("agent", target, [*names, "a run folder", "module:factory"])
    raise InputError(f"{target!r} stands for a folder or a factory of yours: give its name")


def _learner(name: str | None, algo: str, settings: TrainSettings) -> Learner:
    """Return the spec of a learner that trains `algo` with `settings`. The name is optional."""
    settings = dataclasses.replace(settings, algo=algo)
    return Learner(name or learner_name(settings), settings)


def _refuse_factory_call(spec: str) -> None:
    """Raise `InputError` for a call such as `module:factory(3)`, unless it is an existing path."""
    looks_like_a_call = ":" in spec and spec.endswith(")")
    if looks_like_a_call and not _exists(spec.rpartition("=")[2]) and not _exists(spec):
        raise InputError(
            f"{spec!r}: a factory takes no arguments here, so write one for each value"
        )


def _split_name(spec: str) -> tuple[str | None, str]:
    """Split `[NAME=]AGENT` into the name, or None, and the agent.

    A path may hold "=" too. So split at the first "=" that an existing path follows, or else at
    the last.
    """
    if "=" not in spec or _exists(spec):
        return None, spec
    cuts = [index for index, character in enumerate(spec) if character == "="]
    cut = next((index for index in cuts if _exists(spec[index + 1 :])), cuts[-1])
    return spec[:cut], spec[cut + 1 :]


def _exists(text: str) -> bool:
    """Tell whether a text is the path of an existing file or folder. An invalid path is not."""
    try:
        return bool(text) and as_path(text).exists()
    except (OSError, ValueError):
        return False
