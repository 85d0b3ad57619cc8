"""`TrainSettings`: which learner a run trains, and how."""

import dataclasses
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from agents import legacy
from agents.learned.named_code import as_data, name_of
from agents.learned.recipes import (
    DEFAULT_ALGO,
    DEFAULT_STEPS,
    RECIPES,
    Recipe,
    algo_name,
    recipe_for,
)
from agents.support.seeds import MAX_SEED
from marc_env import InputError
from marc_env.errors import choice, real, whole

__all__ = ["DEFAULT_ALGO", "RECIPES", "Recipe", "TrainSettings"]

MAX_STEPS = 10**11
EXPERT_SAMPLES = 250_000
MAX_EXPERT_SAMPLES = 10**8

# `Clock` ends every episode, which lets the return go undiscounted. Without it, gamma is capped.
_GAMMA_WITHOUT_CLOCK = 0.999

# The hyperparameters by type. Each integer has its least value.
_INTEGERS = {
    "n_steps": 1,
    "batch_size": 2,
    "n_epochs": 1,
    "buffer_size": 1,
    "learning_starts": 0,
    "train_freq": 1,
    "gradient_steps": -1,
    "target_update_interval": 1,
}
_FRACTIONS = (
    "gamma",
    "gae_lambda",
    "tau",
    "exploration_fraction",
    "exploration_initial_eps",
    "exploration_final_eps",
)
_NON_NEGATIVE = (
    "learning_rate",
    "clip_range",
    "clip_range_vf",
    "ent_coef",
    "vf_coef",
    "max_grad_norm",
    "target_kl",
    "rms_prop_eps",
)
_BOOLEANS = ("normalize_advantage", "use_rms_prop")
_OPTIONAL = ("clip_range_vf", "target_kl", "net_arch")  # SB3 takes None for these
HYPERPARAMETERS = (*_INTEGERS, *_FRACTIONS, *_NON_NEGATIVE, *_BOOLEANS)
NETWORK_SIZES = ("net_arch", "width", "hidden")


@dataclass(frozen=True)
class TrainSettings:
    """Which learner to train, and how. A field left at None takes the learner's default.

    Args:
        algo: "ppo", "maskable_ppo", "a2c", "dqn", or "scorer". The last is model-informed PPO,
            whose policy knows the transition model and learns the marginal value of queued bits.
            Any other Stable-Baselines3 algorithm is given as a class, or as "sb3_contrib:TRPO".
        steps: slots to train on, over all environments; rounded up to two or more rollouts.
        seed: the seed of the weights, the exploration and the training channels.
        envs: how many environments are stepped side by side.
        clock: add a time feature, the slots left in the episode (`agents.Clock`).
        shaping: train with reward shaping (`agents.ExcessReward`). Scores use the plain reward.
        hyperparameters: arguments of the algorithm's or the policy's constructor, by name. A class
            may be given as "module:Class". `policy` names the policy, and `lr_schedule` is
            "linear" or "constant". The scorer's policy takes only `width`, and either `copies` (how
            many environments share common random numbers) or `hidden` (to train a `ScorerPolicy`).
        learner: a function `learn(run)` of your own, or its "module:function", in place of `algo`.
            It gets the steps, the seed and the hyperparameters in its `Run`.
        imitate: a baseline to clone before training. `steps` may then be 0.
        expert_samples: how many of that baseline's decisions to clone from.

    Examples:
        >>> from agents import TrainSettings
        >>> settings = TrainSettings("ppo", steps=50_000, hyperparameters={"gamma": 0.9})
        >>> resolved = settings.resolved()
        >>> resolved["steps"], resolved["envs"], resolved["hyperparameters"]["gamma"]
        (50000, 256, 0.9)
    """

    algo: str = DEFAULT_ALGO
    steps: int | None = None
    seed: int = 0
    envs: int | None = None
    clock: bool | None = None
    shaping: bool | None = None
    hyperparameters: Mapping[str, Any] = field(default_factory=dict)
    learner: str | Callable[..., Any] | None = None
    imitate: str | None = None
    expert_samples: int | None = None

    def __post_init__(self) -> None:
        """Copy the hyperparameters into a dictionary of plain Python values."""
        if not isinstance(self.hyperparameters, Mapping):
            raise InputError(
                f"hyperparameters={self.hyperparameters!r} is not allowed: use a mapping of names "
                "to values"
            )
        object.__setattr__(self, "hyperparameters", as_data(self.hyperparameters))
        if isinstance(self.algo, type):
            object.__setattr__(self, "algo", as_data(self.algo))

    def resolved(self) -> dict[str, Any]:
        """Check the settings, and fill in the learner's defaults.

        Returns:
            The fields that apply to the learner, by name, as plain data.
        """
        try:
            json.dumps(self.hyperparameters, allow_nan=False)
        except ValueError:
            for name, value in self.hyperparameters.items():
                _checked(name, value)  # which knows the range of most
            raise InputError(f"hyperparameters must be finite: {self.hyperparameters}") from None
        if self.learner is not None:
            return self._of_own_learner()
        return self._of_recipe() | self._of_imitation()

    def _of_recipe(self) -> dict[str, Any]:
        """Return the checked settings of an SB3 algorithm, with its defaults filled in."""
        algo = algo_name(self.algo)
        overrides = {name: _checked(name, value) for name, value in self.hyperparameters.items()}
        recipe = recipe_for(algo, overrides)
        envs = whole("envs", recipe.envs if self.envs is None else self.envs, 1, 65_536)
        clock = recipe.clock if self.clock is None else self.clock
        shaping = recipe.shaping if self.shaping is None else self.shaping

        hyperparameters = recipe.hyperparameters | overrides
        if not clock and "gamma" in recipe.hyperparameters and "gamma" not in overrides:
            hyperparameters["gamma"] = min(hyperparameters["gamma"], _GAMMA_WITHOUT_CLOCK)
        if "copies" in recipe.hyperparameters:
            copies = _fitting_copies(hyperparameters, envs, requested="copies" in overrides)
            hyperparameters["copies"] = copies
            if copies == 1 and self.shaping is None:  # nothing else then reduces the reward's noise
                shaping = True

        steps = recipe.steps if self.steps is None else self.steps
        steps = whole("steps", steps, 0 if self.imitate else 1, MAX_STEPS)
        if steps:  # a falling learning rate is 0 in the last update, so one rollout teaches nothing
            steps = max(steps, 2 * envs * hyperparameters.get("n_steps", 1))
        return {
            "algo": algo,
            "steps": steps,
            "seed": whole("seed", self.seed, 0, MAX_SEED),
            "envs": envs,
            "clock": clock,
            "shaping": shaping,
            "hyperparameters": hyperparameters,
        }

    def _of_imitation(self) -> dict[str, Any]:
        """Return the behaviour-cloning settings (teacher and sample count), or {} if unused."""
        if self.imitate is None:
            if self.expert_samples is not None:
                raise InputError("expert_samples needs imitate, the baseline to clone")
            return {}
        if recipe_for(algo_name(self.algo), self.hyperparameters).is_informed:
            raise InputError(f"imitate clones into a plain network, such as ppo's: not {self.algo}")
        samples = EXPERT_SAMPLES if self.expert_samples is None else self.expert_samples
        return {
            "imitate": self.imitate,
            "expert_samples": whole("expert_samples", samples, 1, MAX_EXPERT_SAMPLES),
        }

    def _of_own_learner(self) -> dict[str, Any]:
        """Return the settings for a user's own training function: steps, seed, hyperparameters.

        Raise `InputError` if a field is set that only the built-in algorithms use.
        """
        for name in ("algo", "envs", "clock", "shaping", "imitate", "expert_samples"):
            if getattr(self, name) != getattr(TrainSettings, name):
                raise InputError(
                    f"{name} is for the built-in learners: a learner of your own gets only its "
                    "steps, its seed and hyperparameters"
                )
        learner = self.learner if isinstance(self.learner, str) else name_of(self.learner)
        steps = DEFAULT_STEPS if self.steps is None else self.steps
        return {
            "learner": learner or getattr(self.learner, "__name__", type(self.learner).__name__),
            "steps": whole("steps", steps, 1, MAX_STEPS),
            "seed": whole("seed", self.seed, 0, MAX_SEED),
            "hyperparameters": dict(self.hyperparameters),
        }

    def changed(self, **changes: Any) -> "TrainSettings":
        """Return a copy with some fields changed.

        Args:
            **changes: the fields' new values. `hyperparameters` are merged into the present ones.

        Returns:
            The new settings. If they name another learner, only the seed is carried over.
        """
        has_other_algo = algo_name(self.algo) != algo_name(changes.get("algo", self.algo))
        if has_other_algo or changes.get("learner", self.learner) != self.learner:
            return dataclasses.replace(TrainSettings(seed=self.seed), **changes)
        merged = {**self.hyperparameters, **changes.get("hyperparameters", {})}
        return dataclasses.replace(dataclasses.replace(self, **changes), hyperparameters=merged)

    @classmethod
    def recorded(cls, stored: dict[str, Any]) -> "TrainSettings":
        """Rebuild the settings that a run folder or a model file of any release records.

        Args:
            stored: the fields by name.

        Returns:
            The settings. Model-informed PPO without `copies` gets `ScorerPolicy`.
        """
        return cls(**legacy.training(stored))

    def preferring_hidden(self) -> "TrainSettings":
        """Return a copy in which model-informed PPO uses its older network, `ScorerPolicy`.

        Returns:
            The settings with the hyperparameter `hidden`, which selects that network. They are
            unchanged for other learners, or if `copies` already selects the newer `PricePolicy`.
        """
        return self.recorded(vars(self))


def _fitting_copies(hyperparameters: dict[str, Any], envs: int, requested: bool) -> int:
    """Return how many environments share common random numbers in each group.

    It is the greatest divisor of the hyperparameter `copies` that also divides `envs` and the batch
    size. If the user `requested` that value, raise `InputError` rather than lower it.
    """
    copies = hyperparameters["copies"]
    fitting = math.gcd(copies, envs, hyperparameters["batch_size"])
    if requested and fitting != copies:
        raise InputError(f"copies={copies} must divide both envs and batch_size")
    return fitting


def _checked(name: str, value: Any) -> Any:
    """Return a hyperparameter's value, or raise `InputError` if its type or range is wrong.

    Whether the learner has that hyperparameter is checked when its model is built.
    """
    if value is None and name in _OPTIONAL:
        return None
    if name == "lr_schedule":
        return choice(name, value, ("linear", "constant"))
    if name == "train_freq" and isinstance(value, list):  # such as [1, "episode"]
        return value
    if name == "net_arch" and isinstance(value, dict):  # the actor's and the critic's layers
        return {key: _checked(name, layers) for key, layers in value.items()}
    if name in _INTEGERS:
        return whole(name, value, _INTEGERS[name], 10**8)
    if name in _FRACTIONS or name in _NON_NEGATIVE:
        return real(name, value, 0, 1 if name in _FRACTIONS else 1e6)
    if name in ("width", "hidden", "copies"):
        return whole(name, value, 1, 4096)
    if name == "net_arch":
        layers = value if isinstance(value, list) else [value]
        return [whole("a layer of net_arch", size, 1, 4096) for size in layers]
    if name in _BOOLEANS and not isinstance(value, bool):
        raise InputError(f"{name}={value!r} is not allowed: use true or false")
    return value
