"""Specifications of agents, called entrants, and parsing them from what a user gives.

An entrant stands for a baseline, a learner to train, a stored run, or the user's object or code.
"""

import contextlib
import dataclasses
import hashlib
import logging
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

from agents import legacy
from agents.analytic.catalogue import (
    ANALYTIC,
    SINGLE_USER,
    form_for,
    make_analytic,
    standard_agents,
)
from agents.learned.limits import check_learner, shaping_note, under_wrapper
from agents.learned.model_file import ModelFile
from agents.learned.named_code import code_digests
from agents.learned.recipes import DEFAULT_STEPS, RECIPES, recipe_of
from agents.learned.run_folder import RunFolder, model_file
from agents.learned.settings import MAX_STEPS, TrainSettings
from agents.learned.signatures import check_own_learner, takes, takes_a_run
from agents.scoring.notes import Origin
from agents.scoring.predictor import sees_clock
from agents.scoring.setting import Setting
from agents.scoring.wrappers.wrapped import WrapperError
from marc_env import InputError, Scenario
from marc_env.errors import choice, whole
from marc_env.support.fingerprint import Fingerprint, fingerprint
from marc_env.support.plugins import call_factory, import_factory, source_digest
from marc_env.support.text import as_path

MAX_NAME = 200
# Users may give these baselines' names to their own agents and run folders, as long as the
# baseline is not in the same results.
_FREE_NAMES = {"fitted", "tuned", "backpressure", "edf", "max_link"}
_HOW_TO_NAME = "with {'NAME': agent} in Python, or NAME=AGENT on the command line"

# An agent, and the variant of the scenario that it is evaluated in.
Made = tuple[Any, Scenario]


@dataclass(frozen=True)
class Entrant:
    """The specification of an agent: its name, and how to make it for a scenario.

    An entrant holds all that it needs, so it can be sent to another machine.
    """

    name: str

    trains: ClassVar[bool] = False  # if true, the benchmark runs it once for each seed

    def make(self, scenario: Scenario, slots: int) -> Made:
        """Make the agent for episodes of `slots`, and return it with the scenario to run it in."""
        raise InputError(f"{self.name} must be trained first: use marc train, or marc benchmark")

    def plays_in(self, scenario: Scenario) -> Scenario:
        """Return the variant of the scenario that `make` would return, without making the agent."""
        return scenario

    def identity(self) -> dict[str, Any]:
        """Return, as JSON data, what must be unchanged for a stored score to be reused."""
        raise NotImplementedError

    def as_now(self) -> "Entrant":
        """Return the entrant with up-to-date digests of any user's code that it holds."""
        return self

    def sees_clock(self) -> bool:
        """Tell whether the agent is a learner that observes the slots left (a time feature)."""
        return False

    def note(self) -> str | None:
        """Return the footnote that results must give about this agent, or None."""
        return None

    def origin(self) -> Origin | None:
        """Return the scenario and protocol that a stored run trained on, or else None."""
        return None

    def trainings(self) -> list[dict[str, Any]]:
        """Return what results must say of a stored run's training, as `Entry` takes it."""
        return []


@dataclass(frozen=True)
class Analytic(Entrant):
    """A built-in baseline scheduler, given by its `key` in `ANALYTIC`."""

    key: str

    def make(self, scenario: Scenario, slots: int) -> Made:
        return make_analytic(self.key, scenario, slots)

    def plays_in(self, scenario: Scenario) -> Scenario:
        return form_for(self.key, scenario)

    def identity(self) -> dict[str, Any]:
        return {"analytic": self.key}

    def note(self) -> str | None:
        """Return a footnote if the baseline serves only one user in a slot."""
        if self.key not in SINGLE_USER:
            return None
        return f"{self.name} serves one user a slot: it plays with K = 1, 1."


@dataclass(frozen=True)
class Learner(Entrant):
    """An SB3 algorithm that the benchmark trains once for each seed."""

    settings: TrainSettings

    trains = True

    def identity(self) -> dict[str, Any]:
        settings = self.settings.resolved()
        del settings["seed"]
        code = code_digests(settings)
        return settings | ({"code": code} if code else {})

    def checked(self, setting: Setting) -> "Learner":
        """Return the learner with its settings fitted to any wrapper, or raise `InputError`."""
        fitted = self.settings
        try:
            fitted = under_wrapper(self.settings, setting.effect)
        except WrapperError:  # its jobs will report that
            setting = setting.without_wrapper()
        settings = fitted.resolved()
        check_learner(setting.scenario, settings)
        # Checking any other name takes torch, which is slow to load.
        has_usual_names = (
            settings["hyperparameters"].keys() <= recipe_of(settings).hyperparameters.keys()
        )
        if settings["algo"] not in RECIPES or not has_usual_names or fitted.imitate:
            from agents.learned.learners import check_recipe

            check_recipe(settings, setting)
        if note := shaping_note(self.settings, fitted):
            logging.getLogger("marc_env").warning("%s: %s", self.name, note)
        return Learner(self.name, fitted)

    def sees_clock(self) -> bool:
        return bool(self.settings.resolved()["clock"])

    def note(self) -> str | None:
        if "hidden" not in recipe_of(self.settings.resolved()).network:
            return None
        return f"Where its settings have `hidden`, the network of {self.name} is ScorerPolicy."


@dataclass(frozen=True)
class StoredRun(Entrant):
    """A trained model that was read from a run folder or a model file.

    Attributes:
        path: the model's file.
        model: that file's contents.
        clock: whether the model observes the slots left (a time feature).
        wrapper: the name of the wrapper that it trained under, if any.
        trained_on: the scenario and the protocol of its training.
        imitation: the baseline that it has cloned, if any, with the samples and seconds.
    """

    path: Path
    model: bytes = dataclasses.field(repr=False)
    clock: bool
    wrapper: str | None = None
    trained_on: Origin | None = dataclasses.field(default=None, compare=False, repr=False)
    imitation: dict[str, Any] | None = dataclasses.field(default=None, compare=False, repr=False)

    @classmethod
    def open(cls, name: str, path: Path) -> Self:
        """Read a run folder or a model file, and return its model as an entrant called `name`."""
        file = model_file(path)
        parsed = ModelFile.read(file)
        wrapper = parsed.marc.get("wrapper")
        origin = Origin(parsed.marc["scenario"], {"wrapper": wrapper})
        with contextlib.suppress(InputError):  # its run folder knows more, if it is in one
            config = RunFolder.holding(file).config()
            origin = Origin(config["scenario"], legacy.comparable_protocol(config))
        clock = parsed.settings["clock"]
        return cls(name, file, parsed.content, clock, wrapper, origin, parsed.marc.get("imitation"))

    def trainings(self) -> list[dict[str, Any]]:
        return [{"imitation": self.imitation}] if self.imitation else []

    def origin(self) -> Origin | None:
        return self.trained_on

    def make(self, scenario: Scenario, slots: int) -> Made:
        from agents.learned.agent import agent_of
        from agents.learned.models import rebuild_model

        model = rebuild_model(ModelFile.parse(self.model, str(self.path)))
        return agent_of(model, scenario, slots), scenario

    def identity(self) -> dict[str, Any]:
        return {"model_sha256": hashlib.sha256(self.model).hexdigest()}

    def sees_clock(self) -> bool:
        return self.clock

    def note(self) -> str | None:
        """Return a footnote if the model is the checkpoint of an unfinished run."""
        if self.path != RunFolder.holding(self.path).checkpoint:
            return None
        return f"{self.name} is the checkpoint of an unfinished run."


@dataclass(frozen=True)
class Given(Entrant):
    """An agent object that the user has already made: anything with `predict`."""

    agent: Any

    def make(self, scenario: Scenario, slots: int) -> Made:
        return self.agent, scenario

    def identity(self) -> dict[str, Any]:
        return {"object": fingerprint(self.agent).digest}

    def sees_clock(self) -> bool:
        return sees_clock(self.agent)


@dataclass(frozen=True)
class UsersCode(Entrant):
    """The base of entrants that are a user's function, with digests that reveal an edit to it.

    Attributes:
        source: the digest of the function's file, which is all that is known of installed code.
        code: the fingerprint of all the code and values that the function uses.
    """

    source: str = dataclasses.field(init=False)
    code: Fingerprint = dataclasses.field(init=False, hash=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "source", source_digest(self.function))
        object.__setattr__(self, "code", fingerprint(self.function))

    @property
    def function(self) -> Callable[..., Any]:
        """The user's function or class: an agent's factory, or a `learn` function."""
        raise NotImplementedError

    def as_now(self) -> Entrant:
        return dataclasses.replace(self)

    def identity(self) -> dict[str, Any]:
        return {"source": self.source, "code": self.code.digest}


@dataclass(frozen=True)
class Plugin(UsersCode):
    """A user's `factory(scenario)`, which returns anything with `predict`."""

    factory: Callable[..., Any]

    @property
    def function(self) -> Callable[..., Any]:
        return self.factory

    def make(self, scenario: Scenario, slots: int) -> Made:
        return call_factory(self.name, self.factory, scenario), scenario


@dataclass(frozen=True)
class OwnLearner(UsersCode):
    """A user's learning algorithm, which the benchmark trains once for each seed.

    Args:
        name: the learner's name in the results.
        learn: a function `learn(run)`, which gets a `Run` and returns the trained agent: anything
            with `predict`. It may also have the form `learn(scenario, seed, steps, report)`.
        steps: the budget of environment steps that `learn` is given.
        hyperparameters: what `learn` finds in `run.hyperparameters`.
    """

    learn: Callable[..., Any]
    steps: int = DEFAULT_STEPS
    hyperparameters: Mapping[str, Any] = dataclasses.field(default_factory=dict, hash=False)

    trains = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", whole("steps", self.steps, 1, MAX_STEPS))
        check_own_learner(self.name, self.learn, self.hyperparameters)
        super().__post_init__()

    @property
    def function(self) -> Callable[..., Any]:
        return self.learn

    @property
    def settings(self) -> TrainSettings:
        """The settings of the learner's runs."""
        return TrainSettings(
            steps=self.steps, hyperparameters=self.hyperparameters, learner=self.learn
        )

    def identity(self) -> dict[str, Any]:
        identity = super().identity() | {"steps": self.steps}
        if self.hyperparameters:
            identity["hyperparameters"] = self.settings.resolved()["hyperparameters"]
        return identity


def as_entrants(given: Any, learners: bool = True) -> list[Entrant]:
    """Convert one agent, a sequence of agents, or a mapping by name to a list of entrants.

    With `learners=False`, the name of a learner that has yet to be trained is refused.
    """
    if isinstance(given, Mapping):
        return [as_entrant(agent, str(name), learners) for name, agent in given.items()]
    if isinstance(given, Iterable) and not (isinstance(given, str) or hasattr(given, "predict")):
        return [as_entrant(agent, _default_name(agent), learners) for agent in given]
    return [as_entrant(given, learners=learners)]


def as_entrant(agent: Any, name: str | None = None, learners: bool = True) -> Entrant:
    """Convert one agent in any form to an entrant.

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
    if key := _analytic_key(agent):
        return Analytic(name, key)
    is_agent_object = hasattr(agent, "predict") and not isinstance(agent, type)
    if is_agent_object or not callable(agent):
        return Given(name, agent)
    if takes_a_run(agent) or (takes(agent, 4) and not takes(agent, 1)):
        return OwnLearner(name, agent)
    return Plugin(name, agent)


def _default_name(agent: Any) -> str | None:
    """Return the name for an agent in a list, or None for a text or entrant, which has its own."""
    if isinstance(agent, str | os.PathLike | Entrant):
        return None
    if isinstance(agent, TrainSettings):
        return learner_name(agent)
    return _analytic_key(agent) or getattr(agent, "__name__", type(agent).__name__)


def _analytic_key(agent: Any) -> str | None:
    """Return the key in `ANALYTIC` if `agent` is the class of a baseline, or else None."""
    return next((key for key, policy in ANALYTIC.items() if policy is agent), None)


def _is_algorithm(agent: Any) -> bool:
    """Tell whether `agent` is the class of an SB3 algorithm, without importing SB3."""
    bases = agent.__mro__ if isinstance(agent, type) else ()
    return any(base.__module__ == "stable_baselines3.common.base_class" for base in bases)


def learner_name(settings: TrainSettings) -> str:
    """Return a learner's default name, which says if it imitates a baseline."""
    if settings.learner is not None:
        return settings.resolved()["learner"]
    return f"{settings.algo}-imitates-{settings.imitate}" if settings.imitate else settings.algo


def learner_with(name: str, settings: TrainSettings) -> "Learner | OwnLearner":
    """Return the entrant that trains with these settings."""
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
    """Parse texts as `--agent` takes them into entrants, and check their names.

    Learners get the `settings`. With `learners=False`, agents that need training are refused.
    """
    entrants = [_parse(spec, settings or TrainSettings(), learners) for spec in specs]
    check_names(entrants)
    return entrants


def check_names(entrants: Sequence[Entrant], scenarios: Iterable[Scenario] = ()) -> None:
    """Refuse agents' names that are empty, too long, repeated, or those of baselines.

    The names of the baselines that are scored on the `scenarios` count as taken too.
    """
    taken = {"learned", *ANALYTIC.keys() - _FREE_NAMES}
    for scenario in scenarios:  # with rates, the baselines depend on the episodes' length
        taken.update(ANALYTIC if scenario.rates else standard_agents(scenario))
    names = [entrant.name for entrant in entrants]
    for entrant in entrants:
        name = entrant.name
        if not 0 < len(name.strip()) <= len(name) <= MAX_NAME:
            raise InputError(f"an agent's name takes 1 to {MAX_NAME} characters, not {name[:40]!r}")
        if names.count(name) > 1:
            raise InputError(f"two agents are named {name!r}: rename one {_HOW_TO_NAME}")
        if name in taken and entrant != Analytic(name, name):
            holder = "the result of a training run" if name == "learned" else "a baseline"
            raise InputError(
                f"the name {name!r} is taken by {holder}: rename your agent {_HOW_TO_NAME}"
            )


def check_versus(
    versus: str | None, entrants: Sequence[Entrant], scenario: Scenario, slots: int
) -> None:
    """Refuse a `versus` that names neither an entrant nor one of the scenario's baselines."""
    names = [*(entrant.name for entrant in entrants), *standard_agents(scenario, slots)]
    if versus is not None:
        choice("agent for versus", versus, list(dict.fromkeys(names)))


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
    """Return the learner that trains an algorithm with the `settings`, by default named for it."""
    settings = dataclasses.replace(settings, algo=algo)
    return Learner(name or learner_name(settings), settings)


def _refuse_factory_call(spec: str) -> None:
    """Refuse a text such as `module:factory(3)`, unless it is the path of a file or folder."""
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
