"""The learners on offer, their tuned defaults, and the settings of one run."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from agents import legacy
from agents.support.seeds import MAX_SEED
from marc_env import InputError
from marc_env.errors import choice, real, whole

MAX_STEPS = 10**11


@dataclass(frozen=True)
class Recipe:
    """A learner's SB3 algorithm, by class name, and its defaults for `TrainSettings`' fields."""

    algorithm: str
    steps: int
    envs: int
    clock: bool
    shaping: bool
    hyperparameters: dict[str, Any]


_PPO = {
    "n_steps": 32,
    "batch_size": 1024,
    "n_epochs": 2,
    "learning_rate": 6e-3,
    "gamma": 0.995,
    "gae_lambda": 0.5,
    "ent_coef": 0.005,
}

RECIPES = {
    # Model-informed PPO: its `PricePolicy` knows the transition model, and learns the bits' values.
    "scorer": Recipe(
        "PPO",
        steps=1_000_000,
        envs=256,
        clock=True,
        shaping=False,
        hyperparameters={
            "copies": 8,
            "n_steps": 16,
            "batch_size": 1024,
            "n_epochs": 1,
            "learning_rate": 8e-3,
            "gamma": 1.0,
            "gae_lambda": 0.8,
            "ent_coef": 0.02,
        },
    ),
    "ppo": Recipe(
        "PPO", steps=2_000_000, envs=256, clock=False, shaping=True, hyperparameters=_PPO
    ),
    "maskable_ppo": Recipe(
        "MaskablePPO", steps=2_000_000, envs=256, clock=False, shaping=True, hyperparameters=_PPO
    ),
    "a2c": Recipe(
        "A2C",
        steps=3_000_000,
        envs=256,
        clock=False,
        shaping=True,
        hyperparameters={
            "n_steps": 8,
            "learning_rate": 8e-3,
            "gamma": 0.99,
            "gae_lambda": 0.9,
            "ent_coef": 0.15,  # with less, some seeds settle on one action for good
            "normalize_advantage": True,
        },
    ),
    "dqn": Recipe(
        "DQN",
        steps=2_500_000,
        envs=256,
        clock=False,
        shaping=True,
        hyperparameters={
            "learning_rate": 5e-3,
            "buffer_size": 100_000,
            "learning_starts": 10_000,
            "batch_size": 512,
            "train_freq": 1,
            "gradient_steps": 1,
            "gamma": 0.99,
            "target_update_interval": 10_000,  # with less, it is unstable among many actions
            "exploration_fraction": 0.3,
            "exploration_final_eps": 0.1,
        },
    ),
}
DEFAULT_ALGO = "scorer"

# Model-informed PPO with `ScorerPolicy` as its network, which setting `hidden` asks for.
_HIDDEN_SCORER = Recipe(
    "PPO",
    steps=3_000_000,
    envs=256,
    clock=True,
    shaping=True,
    hyperparameters={
        "n_steps": 32,
        "batch_size": 1024,
        "n_epochs": 1,
        "learning_rate": 4e-3,
        "gamma": 1.0,
        "gae_lambda": 0.8,
        "ent_coef": 0.003,
    },
)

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
HYPERPARAMETERS = (*_INTEGERS, *_FRACTIONS, *_NON_NEGATIVE, *_BOOLEANS)
NETWORK_SIZES = ("net_arch", "width", "hidden")


@dataclass(frozen=True)
class TrainSettings:
    """Which learner to train, and how. A field left at None takes the learner's default.

    Args:
        algo: "ppo", "maskable_ppo", "a2c", "dqn", or "scorer". The last is model-informed PPO,
            whose policy knows the transition model and learns the marginal value of queued bits.
        steps: slots to train on, over all environments; rounded up to two or more rollouts.
        seed: the seed of the weights, the exploration and the training channels.
        envs: how many environments are stepped side by side.
        clock: add a time feature, the slots left in the episode (`agents.Clock`).
        shaping: train with reward shaping (`agents.ExcessReward`). Scores use the plain reward.
        hyperparameters: SB3 arguments to override, or an MLP's `net_arch`. The scorer also takes
            `width`, and either `copies` (how many environments share common random numbers) or
            `hidden` (to train a `ScorerPolicy`). The learning rate falls linearly to 0.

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

    def __post_init__(self) -> None:
        """Copy the hyperparameters into a dictionary of plain Python values."""
        if not isinstance(self.hyperparameters, Mapping):
            raise InputError(
                f"hyperparameters={self.hyperparameters!r} is not allowed: use a mapping of names "
                "to values"
            )
        plain = {name: _plain(value) for name, value in self.hyperparameters.items()}
        object.__setattr__(self, "hyperparameters", plain)

    def resolved(self) -> dict[str, Any]:
        """Check the settings, and fill in the learner's defaults.

        Returns:
            Every field by name, as plain data.
        """
        algo = _learner_name(self.algo)
        overrides = {name: _checked(name, value) for name, value in self.hyperparameters.items()}
        recipe = RECIPES[algo]
        if algo == "scorer" and "hidden" in overrides:
            recipe = _HIDDEN_SCORER
        values = dataclasses.asdict(self) | {"algo": algo}
        for name in ("steps", "envs", "clock", "shaping"):
            if values[name] is None:
                values[name] = getattr(recipe, name)
        envs = whole("envs", values["envs"], 1, 65_536)

        hyperparameters = recipe.hyperparameters | overrides
        if not values["clock"] and "gamma" not in overrides:
            hyperparameters["gamma"] = min(hyperparameters["gamma"], _GAMMA_WITHOUT_CLOCK)
        if "copies" in recipe.hyperparameters:
            copies = _fitting_copies(hyperparameters, envs, requested="copies" in overrides)
            hyperparameters["copies"] = copies
            if copies == 1 and self.shaping is None:  # nothing else then reduces the reward's noise
                values["shaping"] = True
        # The last update has a learning rate of 0, so a single rollout would teach nothing.
        two_rollouts = 2 * envs * hyperparameters.get("n_steps", 1)
        return values | {
            "steps": max(whole("steps", values["steps"], 1, MAX_STEPS), two_rollouts),
            "seed": whole("seed", self.seed, 0, MAX_SEED),
            "envs": envs,
            "hyperparameters": hyperparameters,
        }

    def changed(self, **changes: Any) -> "TrainSettings":
        """Return a copy with some fields changed.

        Args:
            **changes: the fields' new values. `hyperparameters` are merged into the present ones.

        Returns:
            The new settings. If `algo` names another learner, only the seed is carried over.
        """
        if _learner_name(self.algo) != _learner_name(changes.get("algo", self.algo)):
            return dataclasses.replace(TrainSettings(seed=self.seed), **changes)
        merged = {**self.hyperparameters, **changes.get("hyperparameters", {})}
        return dataclasses.replace(dataclasses.replace(self, **changes), hyperparameters=merged)

    @classmethod
    def recorded(cls, stored: dict[str, Any]) -> "TrainSettings":
        """Rebuild the settings that a run folder or a model file of any release records.

        Args:
            stored: the fields by name.

        Returns:
            The settings. A scorer recorded without `copies` has `ScorerPolicy` as its network.
        """
        return cls(**legacy.training(stored))

    def preferring_hidden(self) -> "TrainSettings":
        """Choose `ScorerPolicy` as the scorer's network, unless `copies` asks for `PricePolicy`.

        Returns:
            A copy of the settings, with `hidden` set where that applies.
        """
        return self.recorded(vars(self))


def _learner_name(algo: str) -> str:
    """Return the key of `RECIPES` that `algo` spells, in any case and with "-" or "_"."""
    name = str(algo).lower().replace("-", "_").replace("maskableppo", "maskable_ppo")
    return choice("algo", name, RECIPES)


def _fitting_copies(hyperparameters: dict[str, Any], envs: int, requested: bool) -> int:
    """Return the greatest divisor of `copies` that also divides `envs` and the batch size.

    If the user `requested` that number of copies, it is refused rather than lowered.
    """
    copies = hyperparameters["copies"]
    fitting = math.gcd(copies, envs, hyperparameters["batch_size"])
    if requested and fitting != copies:
        raise InputError(f"copies={copies} must divide both envs and batch_size")
    return fitting


def _plain(value: Any) -> Any:
    """Return a sequence or an array as a list of Python values, and anything else as it is."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return list(value)
    return value


def _checked(name: str, value: Any) -> Any:
    """Return a hyperparameter's value, or refuse one of the wrong type or out of range.

    Whether the learner has that hyperparameter is checked when its model is built.
    """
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
