"""The agents that a user can name: analytic ones, learners, stored runs, and their own code."""

import contextlib
import dataclasses
import hashlib
import inspect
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
from agents.learned.model_file import ModelFile
from agents.learned.run_folder import RunFolder, model_file
from agents.learned.settings import DEFAULT_ALGO, MAX_STEPS, RECIPES, TrainSettings
from agents.scoring.notes import Origin
from agents.scoring.predictor import sees_clock
from marc_env import InputError, Scenario
from marc_env.errors import choice, whole
from marc_env.support.fingerprint import Fingerprint, fingerprint
from marc_env.support.plugins import call_factory, import_factory, source_digest
from marc_env.support.text import as_path

MAX_NAME = 200
# Users may give these names to agents and run folders of their own, where no table has ours.
_FREE_NAMES = {"fitted", "tuned", "backpressure", "edf", "max_link"}

# An agent, and the form of the scenario that it plays in.
Made = tuple[Any, Scenario]


@dataclass(frozen=True)
class Entrant:
    """An agent under a name. It holds all it needs, so it can be sent to another machine."""

    name: str

    trains: ClassVar[bool] = False  # then the benchmark runs it once for each seed

    def make(self, scenario: Scenario, slots: int) -> Made:
        """The agent, for episodes of `slots`."""
        raise InputError(f"{self.name} must be trained first: use marc train, or marc benchmark")

    def plays_in(self, scenario: Scenario) -> Scenario:
        """The form of the scenario that `make` gives."""
        return scenario

    def identity(self) -> dict[str, Any]:
        """What must stay the same for an earlier score to count, as plain data."""
        raise NotImplementedError

    def as_now(self) -> "Entrant":
        """The entrant with the identity that it has at this moment."""
        return self

    def sees_clock(self) -> bool:
        """Whether it is a learner that is shown the slots left."""
        return False

    def note(self) -> str | None:
        """What a table of its scores must say of it, if anything."""
        return None

    def origin(self) -> Origin | None:
        """Return what it trained on, if it is a stored run."""
        return None


@dataclass(frozen=True)
class Analytic(Entrant):
    """A key of `ANALYTIC`."""

    key: str

    def make(self, scenario: Scenario, slots: int) -> Made:
        return make_analytic(self.key, scenario, slots)

    def plays_in(self, scenario: Scenario) -> Scenario:
        return form_for(self.key, scenario)

    def identity(self) -> dict[str, Any]:
        return {"analytic": self.key}

    def note(self) -> str | None:
        single = self.key in SINGLE_USER
        return f"{self.name} serves one user a slot: it plays with K = 1, 1." if single else None


@dataclass(frozen=True)
class Learner(Entrant):
    """A learner that the benchmark trains once for each seed."""

    settings: TrainSettings

    trains = True

    def identity(self) -> dict[str, Any]:
        return {key: x for key, x in self.settings.resolved().items() if key != "seed"}

    def sees_clock(self) -> bool:
        return bool(self.settings.resolved()["clock"])

    def note(self) -> str | None:
        if "hidden" not in self.settings.hyperparameters:
            return None
        return f"Where its settings have `hidden`, the network of {self.name} is ScorerPolicy."


@dataclass(frozen=True)
class StoredRun(Entrant):
    """A model that is already trained."""

    path: Path
    model: bytes = dataclasses.field(repr=False)
    clock: bool
    wrapper: str | None = None  # the one that it trained under
    trained_on: Origin | None = dataclasses.field(default=None, compare=False, repr=False)

    @classmethod
    def open(cls, name: str, path: Path) -> Self:
        """From a run folder, or a model file."""
        file = model_file(path)
        parsed = ModelFile.read(file)
        wrapper = parsed.marc.get("wrapper")
        origin = Origin(parsed.marc["scenario"], {"wrapper": wrapper})
        with contextlib.suppress(InputError):  # its run folder knows more, if it is in one
            config = RunFolder.holding(file).config()
            origin = Origin(config["scenario"], legacy.comparable_protocol(config))
        return cls(name, file, parsed.content, parsed.settings["clock"], wrapper, origin)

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
        unfinished = self.path == RunFolder.holding(self.path).checkpoint
        return f"{self.name} is the checkpoint of an unfinished run." if unfinished else None


@dataclass(frozen=True)
class Given(Entrant):
    """An agent that exists already."""

    agent: Any

    def make(self, scenario: Scenario, slots: int) -> Made:
        return self.agent, scenario

    def identity(self) -> dict[str, Any]:
        return {"object": fingerprint(self.agent).digest}

    def sees_clock(self) -> bool:
        return sees_clock(self.agent)


@dataclass(frozen=True)
class UsersCode(Entrant):
    """An entrant that is a function of the user's.

    Attributes:
        source: the digest of its module's file, which is all that is known of an installed one.
        code: the fingerprint of all that it uses.
    """

    source: str = dataclasses.field(init=False)
    code: Fingerprint = dataclasses.field(init=False, hash=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "source", source_digest(self.function))
        object.__setattr__(self, "code", fingerprint(self.function))

    @property
    def function(self) -> Callable[..., Any]:
        """What the user gave."""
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
    """A user's `learn(scenario, seed, steps, report)`, which is called once for each seed.

    It returns an agent: anything with `predict`. `report(agent, step)` adds a point to its curves,
    and returns the agent's reward per slot on validation channels.
    """

    learn: Callable[..., Any]
    steps: int = RECIPES[DEFAULT_ALGO].steps

    trains = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", whole("steps", self.steps, 1, MAX_STEPS))
        if not _takes(self.learn, "scenario", "seed", "steps", "report"):
            raise InputError(f"the learner {self.name} must take (scenario, seed, steps, report)")
        super().__post_init__()

    @property
    def function(self) -> Callable[..., Any]:
        return self.learn

    def identity(self) -> dict[str, Any]:
        return super().identity() | {"steps": self.steps}


def as_entrants(given: Any, learners: bool = True) -> list[Entrant]:
    """From an agent in any form, a sequence of them, or a mapping from the names to show."""
    if isinstance(given, Mapping):
        return [as_entrant(agent, str(name), learners) for name, agent in given.items()]
    if isinstance(given, Iterable) and not (isinstance(given, str) or hasattr(given, "predict")):
        return [as_entrant(agent, _own_name(agent), learners) for agent in given]
    return [as_entrant(given, learners=learners)]


def as_entrant(agent: Any, name: str | None = None, learners: bool = True) -> Entrant:
    """From what `--agent` takes, a learner's settings or function, a factory, or an agent."""
    if isinstance(agent, str | os.PathLike):
        agent = _parse(os.fspath(agent), TrainSettings(), learners)
    if isinstance(agent, Entrant):
        return agent if name is None else dataclasses.replace(agent, name=name)
    name = "agent" if name is None else name
    if isinstance(agent, TrainSettings):
        return Learner(name, agent)
    if key := _analytic_key(agent):
        return Analytic(name, key)
    if not callable(agent) or (hasattr(agent, "predict") and not isinstance(agent, type)):
        return Given(name, agent)
    if _takes(agent, "scenario", "seed", "steps", "report") and not _takes(agent, "scenario"):
        return OwnLearner(name, agent)
    return Plugin(name, agent)


def _own_name(agent: Any) -> str | None:
    """What an agent in a list is called. A text or an entrant says so itself."""
    if isinstance(agent, str | os.PathLike | Entrant):
        return None
    if isinstance(agent, TrainSettings):
        return agent.algo
    return _analytic_key(agent) or getattr(agent, "__name__", type(agent).__name__)


def _analytic_key(agent: Any) -> str | None:
    return next((key for key, policy in ANALYTIC.items() if policy is agent), None)


def _takes(function: Callable[..., Any], *arguments: str) -> bool:
    try:
        inspect.signature(function).bind(*arguments)
    except (TypeError, ValueError):
        return False
    return True


def parse_learner(spec: str, steps: int | None = None) -> OwnLearner:
    """A user's learner from a text of the form `module:function` or `NAME=module:function`."""
    name, _, target = spec.rpartition("=")
    budget = OwnLearner.steps if steps is None else steps
    return OwnLearner(name or target, import_factory(target), budget)


def parse_entrants(
    specs: Sequence[str], settings: TrainSettings | None = None, learners: bool = True
) -> list[Entrant]:
    """The named agents that a benchmark takes, from texts as `--agent` takes them.

    Learners get the `settings`. With `learners=False`, only agents that can play at once are taken.
    """
    entrants = [_parse(spec, settings or TrainSettings(), learners) for spec in specs]
    check_names(entrants)
    return entrants


def check_names(entrants: Sequence[Entrant], scenarios: Iterable[Scenario] = ()) -> None:
    """Refuse names that would make a table ambiguous, such as that of one of the `scenarios`."""
    taken = {"learned", *ANALYTIC.keys() - _FREE_NAMES}
    for scenario in scenarios:  # with rates, ours depend on the episodes' length
        taken.update(ANALYTIC if scenario.rates else standard_agents(scenario))
    names = [entrant.name for entrant in entrants]
    for entrant in entrants:
        name = entrant.name
        if not 0 < len(name.strip()) <= len(name) <= MAX_NAME:
            raise InputError(f"an agent's name takes 1 to {MAX_NAME} characters, not {name[:40]!r}")
        if names.count(name) > 1:
            raise InputError(f"two agents are named {name!r}: rename one with NAME=AGENT")
        if name in taken and entrant != Analytic(name, name):
            raise InputError(f"the name {name!r} is taken: rename the agent with NAME=AGENT")


def check_versus(
    versus: str | None, entrants: Sequence[Entrant], scenario: Scenario, slots: int
) -> None:
    """Refuse an agent to compare with that the table will not have."""
    names = [*(entrant.name for entrant in entrants), *standard_agents(scenario, slots)]
    if versus is not None:
        choice("agent for versus", versus, list(dict.fromkeys(names)))


def _parse(spec: str, settings: TrainSettings, learners: bool) -> Entrant:
    if (
        ":" in spec
        and spec.endswith(")")
        and not _exists(spec.rpartition("=")[2])
        and not _exists(spec)
    ):
        raise InputError(
            f"{spec!r}: a factory takes no arguments here, so write one for each value"
        )
    name, target = None, spec
    if "=" in spec and not _exists(spec):
        # A path may hold "=" as well as a name: split where what follows is one.
        cuts = [place for place, sign in enumerate(spec) if sign == "="]
        cut = next((place for place in cuts if _exists(spec[place + 1 :])), cuts[-1])
        name, target = spec[:cut], spec[cut + 1 :]
    if target in ANALYTIC and not (
        target in _FREE_NAMES and RunFolder(target).config_file.exists()
    ):
        return Analytic(name or target, target)
    if target in RECIPES and learners:
        return Learner(name or target, dataclasses.replace(settings, algo=target))
    if _exists(target) or "/" in target or "\\" in target:
        return StoredRun.open(name or Path(target).resolve().name, Path(target))
    if ":" in target:
        return Plugin(name or target, import_factory(target))
    if target in RECIPES:
        raise InputError(f"{target} must be trained first: give the folder that marc train wrote")
    names = [*RECIPES, *ANALYTIC] if learners else [*ANALYTIC]
    choice("agent", target, [*names, "a run folder", "module:factory"])
    raise InputError(f"{target!r} stands for a folder or a factory of yours: give its name")


def _exists(text: str) -> bool:
    try:
        return bool(text) and as_path(text).exists()
    except (OSError, ValueError):
        return False
