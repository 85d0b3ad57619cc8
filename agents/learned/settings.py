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
    """A learner: its SB3 algorithm, and the defaults of `TrainSettings`."""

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
    "ppo": Recipe("PPO", 2_000_000, 256, False, True, _PPO),
    "maskable_ppo": Recipe("MaskablePPO", 2_000_000, 256, False, True, _PPO),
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

# The scorer with `ScorerPolicy` as its network, which setting `hidden` asks for.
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

# A clock ends every episode, which lets the return go undiscounted. Without one it cannot.
_GAMMA_WITHOUT_CLOCK = 0.999

_COUNTS = {
    "n_steps": 1,
    "batch_size": 2,
    "n_epochs": 1,
    "buffer_size": 1,
    "learning_starts": 0,
    "train_freq": 1,
    "gradient_steps": -1,
    "target_update_interval": 1,
}
_SHARES = (
    "gamma",
    "gae_lambda",
    "tau",
    "exploration_fraction",
    "exploration_initial_eps",
    "exploration_final_eps",
)
_SIZES = (
    "learning_rate",
    "clip_range",
    "clip_range_vf",
    "ent_coef",
    "vf_coef",
    "max_grad_norm",
    "target_kl",
    "rms_prop_eps",
)
_SWITCHES = ("normalize_advantage", "use_rms_prop")
HYPERPARAMETERS = (*_COUNTS, *_SHARES, *_SIZES, *_SWITCHES)
NETWORK_SIZES = ("net_arch", "width", "hidden")


@dataclass(frozen=True)
class TrainSettings:
    """How to train. A field left at None takes the learner's default.

    Attributes:
        algo: a key of `RECIPES`.
        steps: slots to train on, over all environments; rounded up to two or more rollouts.
        seed: of the weights, the exploration and the training channels.
        envs: environments stepped side by side.
        clock: show the learner how many slots its episode has left (`aids.Clock`).
        shaping: train on `aids.ExcessReward`. Scores are always on the plain reward.
        hyperparameters: SB3 arguments to override; an MLP's `net_arch`; the scorer's `width` and
            `copies`, or `hidden` to train a `ScorerPolicy`. The learning rate falls linearly to 0.
    """

    algo: str = DEFAULT_ALGO
    steps: int | None = None
    seed: int = 0
    envs: int | None = None
    clock: bool | None = None
    shaping: bool | None = None
    hyperparameters: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.hyperparameters, Mapping):
            raise InputError(
                f"hyperparameters={self.hyperparameters!r} is not allowed: use a mapping of names "
                "to values"
            )
        plain = {name: _plain(value) for name, value in self.hyperparameters.items()}
        object.__setattr__(self, "hyperparameters", plain)

    def resolved(self) -> dict[str, Any]:
        """The checked settings with every default filled in, as plain data."""
        algo = str(self.algo).lower().replace("-", "_").replace("maskableppo", "maskable_ppo")
        recipe = RECIPES[choice("algo", algo, RECIPES)]
        overrides = {name: _checked(name, x) for name, x in self.hyperparameters.items()}
        if algo == "scorer" and "hidden" in overrides:
            recipe = _HIDDEN_SCORER
        values = dataclasses.asdict(self) | {"algo": algo}
        for name in ("steps", "envs", "clock", "shaping"):
            if values[name] is None:
                values[name] = getattr(recipe, name)
        envs = whole("envs", values["envs"], 1, 65_536)
        chosen = recipe.hyperparameters | overrides
        if not values["clock"] and "gamma" not in overrides:
            chosen["gamma"] = min(chosen["gamma"], _GAMMA_WITHOUT_CLOCK)
        if "copies" in recipe.hyperparameters:
            fitting = math.gcd(chosen["copies"], envs, chosen["batch_size"])
            if overrides.get("copies", fitting) != fitting:
                raise InputError(f"copies={chosen['copies']} must divide both envs and batch_size")
            chosen["copies"] = fitting
            if fitting == 1 and self.shaping is None:  # nothing else then takes the luck out
                values["shaping"] = True
        # The last update has a learning rate of 0, so a single rollout would teach nothing.
        least = 2 * envs * chosen.get("n_steps", 1)
        return values | {
            "steps": max(whole("steps", values["steps"], 1, MAX_STEPS), least),
            "seed": whole("seed", self.seed, 0, MAX_SEED),
            "envs": envs,
            "hyperparameters": chosen,
        }

    def changed(self, **changes: Any) -> "TrainSettings":
        """With some fields changed. Hyperparameters stay, unless the learner is another."""
        learners = {
            TrainSettings(x).resolved()["algo"] for x in (self.algo, changes.get("algo", self.algo))
        }
        if len(learners) > 1:
            return dataclasses.replace(TrainSettings(seed=self.seed), **changes)
        merged = {**self.hyperparameters, **changes.get("hyperparameters", {})}
        return dataclasses.replace(dataclasses.replace(self, **changes), hyperparameters=merged)

    @classmethod
    def recorded(cls, stored: dict[str, Any]) -> "TrainSettings":
        """The settings that a file records."""
        return cls(**legacy.training(stored))

    def preferring_hidden(self) -> "TrainSettings":
        """With `ScorerPolicy` as the scorer's network, unless `copies` asks for the other."""
        return self.recorded(vars(self))


def _plain(value: Any) -> Any:
    """Any sequence as a list, and an array's numbers as Python's."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return list(value)
    return value


def _checked(name: str, value: Any) -> Any:
    """A hyperparameter within its range. Whether the learner has it is checked when it is built."""
    if name in _COUNTS:
        return whole(name, value, _COUNTS[name], 10**8)
    if name in _SHARES or name in _SIZES:
        return real(name, value, 0, 1 if name in _SHARES else 1e6)
    if name in ("width", "hidden", "copies"):
        return whole(name, value, 1, 4096)
    if name == "net_arch":
        layers = value if isinstance(value, list) else [value]
        return [whole("a layer of net_arch", size, 1, 4096) for size in layers]
    if name in _SWITCHES and not isinstance(value, bool):
        raise InputError(f"{name}={value!r} is not allowed: use true or false")
    return value
