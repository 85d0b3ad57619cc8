"""Agent specifications, or specs: `Entrant` and its subclasses.

A spec describes a baseline, a learner to train, a stored run, or the user's object or code.
"""

import contextlib
import dataclasses
import hashlib
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

from agents import legacy
from agents.analytic.catalogue import (
    SINGLE_USER,
    form_for,
    make_analytic,
)
from agents.learned.limits import check_learner, shaping_note, under_wrapper
from agents.learned.model_file import ModelFile
from agents.learned.named_code import code_digests
from agents.learned.recipes import DEFAULT_STEPS, RECIPES, recipe_of
from agents.learned.run_folder import RunFolder, model_file
from agents.learned.settings import MAX_STEPS, TrainSettings
from agents.learned.signatures import check_own_learner, takes_four_arguments
from agents.scoring.comparison.entry import Origin
from agents.scoring.episodes.setting import Setting
from agents.scoring.rollout.predictor import sees_clock
from agents.scoring.wrappers.wrapped import WrapperError
from marc_env import InputError, Scenario
from marc_env.errors import whole
from marc_env.support.fingerprint import Fingerprint, fingerprint
from marc_env.support.plugins import call_factory, source_digest

# The settings of a built-in learner that are not its hyperparameters.
FIELDS = ("steps", "envs", "clock", "shaping", "imitate", "expert_samples")

# An agent, and the variant of the scenario that it is evaluated in.
Made = tuple[Any, Scenario]


@dataclass(frozen=True)
class Entrant:
    """The specification of an agent: its name, and how to make it for a scenario.

    A spec is self-contained, so it can be sent to another machine.
    """

    name: str

    trains: ClassVar[bool] = False  # if true, the benchmark runs it once for each seed

    def make(self, scenario: Scenario, slots: int) -> Made:
        """Make the agent for episodes of `slots`, and return it with the scenario to run it in."""
        raise InputError(f"{self.name} must be trained first: use marc train, or marc benchmark")

    def stored_seed(self) -> int | None:
        """Return the training seed if this is one of several stored runs of an agent, or None."""
        return None

    def plays_in(self, scenario: Scenario) -> Scenario:
        """Return the scenario that the agent runs in. Some baselines need one user per slot."""
        return scenario

    def identity(self) -> dict[str, Any]:
        """Return the agent's cache key as JSON data. A stored score is reused if it matches."""
        raise NotImplementedError

    def as_now(self) -> "Entrant":
        """Return this agent specification with the hashes of the user's code recomputed."""
        return self

    def takes(self, key: str) -> bool:
        """Tell whether the agent accepts the training setting or hyperparameter `key`."""
        return False

    def with_values(self, values: Mapping[str, Any]) -> "Entrant":
        """Return a copy of the learner's spec with new training settings and hyperparameters."""
        raise InputError(f"{self.name} is not trained here, so {', '.join(values)} cannot be set")

    def sees_clock(self) -> bool:
        """Tell whether the agent is a learner that observes the slots left (a time feature)."""
        return False

    def note(self) -> str | None:
        """Return the footnote that results must give about this agent, or None."""
        return None

    def origin(self) -> Origin | None:
        """Return the scenario and wrapper that a saved model trained on; None for other agents."""
        return None

    def trainings(self) -> list[dict[str, Any]]:
        """Return a saved model's behaviour-cloning details for the report, or an empty list."""
        return []


@dataclass(frozen=True)
class Analytic(Entrant):
    """The specification of a built-in, non-learning baseline scheduler, named by `key`."""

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

    def takes(self, key: str) -> bool:
        return True

    def with_values(self, values: Mapping[str, Any]) -> "Learner":
        return Learner(self.name, _changed(self.settings, values))

    def checked(self, setting: Setting) -> "Learner":
        """Validate the training settings, and return a copy adapted to any wrapper in `setting`."""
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
        seed: its training seed, if other runs share its name.
    """

    path: Path
    model: bytes = dataclasses.field(repr=False)
    clock: bool
    wrapper: str | None = None
    trained_on: Origin | None = dataclasses.field(default=None, compare=False, repr=False)
    imitation: dict[str, Any] | None = dataclasses.field(default=None, compare=False, repr=False)
    seed: int | None = None

    @classmethod
    def open(cls, name: str, path: Path) -> Self:
        """Read a run folder or a model file, and return its model as an agent spec named `name`."""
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

    def stored_seed(self) -> int | None:
        return self.seed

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
        """Return a footnote if the model is a user-picked seed or a mid-training checkpoint."""
        if self.seed is not None:
            return f"The seeds of {self.name} are stored runs, which the user picked."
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
    """The base of agents defined by a user's function, with hashes that detect edits to it.

    Attributes:
        source: the hash of the function's file, which is all that is known of installed code.
        code: the hash of all the code and values that the function uses.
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
        """The `TrainSettings` for this user-defined learner: function, steps, hyperparameters."""
        return TrainSettings(
            steps=self.steps, hyperparameters=self.hyperparameters, learner=self.learn
        )

    def identity(self) -> dict[str, Any]:
        identity = super().identity() | {"steps": self.steps}
        if self.hyperparameters:
            identity["hyperparameters"] = self.settings.resolved()["hyperparameters"]
        return identity

    def takes(self, key: str) -> bool:
        if key in FIELDS:
            return key == "steps"
        return not takes_four_arguments(self.learn)

    def with_values(self, values: Mapping[str, Any]) -> "OwnLearner":
        settings = _changed(self.settings, values).resolved()
        return OwnLearner(self.name, self.learn, settings["steps"], settings["hyperparameters"])


def _changed(settings: TrainSettings, values: Mapping[str, Any]) -> TrainSettings:
    """Return a copy of training settings with new values of fields and hyperparameters."""
    fields = {key: value for key, value in values.items() if key in FIELDS}
    for key in ("clock", "shaping"):
        if not isinstance(fields.get(key), bool | None):
            raise InputError(f"{key}={fields[key]!r} is not allowed: use true or false")
    hyperparameters = {key: value for key, value in values.items() if key not in FIELDS}
    return settings.changed(**fields, hyperparameters=hyperparameters)
