"""The built-in learners. Each is a recipe: an SB3 algorithm, a policy, and their arguments."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from marc_env.errors import choice


@dataclass(frozen=True)
class Recipe:
    """A Stable-Baselines3 algorithm with a policy, and their defaults for `TrainSettings`' fields.

    Attributes:
        algorithm: the algorithm's class, as "module:Class".
        policy: a model-informed policy's class, or None for the algorithm's own MLP.
        network: the hyperparameters that a model-informed policy takes.
        lr_schedule: "linear" for a learning rate that falls to 0, or "constant".
        variants: the recipe that replaces this one if a hyperparameter of that name is set.
    """

    algorithm: str
    steps: int
    envs: int
    clock: bool
    shaping: bool
    hyperparameters: dict[str, Any]
    policy: str | None = None
    network: tuple[str, ...] = ()
    lr_schedule: str = "linear"
    variants: dict[str, "Recipe"] = field(default_factory=dict)

    @property
    def is_informed(self) -> bool:
        """Whether the policy computes each action's reward from the known transition model.

        Such a policy cannot learn a custom reward.
        """
        return self.policy is not None


_PPO = {
    "n_steps": 32,
    "batch_size": 1024,
    "n_epochs": 2,
    "learning_rate": 6e-3,
    "gamma": 0.995,
    "gae_lambda": 0.5,
    "ent_coef": 0.005,
}

# Model-informed PPO with `ScorerPolicy` as its network, which setting `hidden` asks for.
_HIDDEN_SCORER = Recipe(
    "stable_baselines3:PPO",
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
    policy="agents.sb3.scorer:ScorerPolicy",
    network=("width", "hidden"),
)

RECIPES = {
    # Model-informed PPO: its `PricePolicy` knows the transition model, and learns the bits' values.
    "scorer": Recipe(
        "stable_baselines3:PPO",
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
        policy="agents.sb3.prices:PricePolicy",
        network=("width",),
        variants={"hidden": _HIDDEN_SCORER},
    ),
    "ppo": Recipe(
        "stable_baselines3:PPO",
        steps=2_000_000,
        envs=256,
        clock=False,
        shaping=True,
        hyperparameters=_PPO,
    ),
    "maskable_ppo": Recipe(
        "sb3_contrib:MaskablePPO",
        steps=2_000_000,
        envs=256,
        clock=False,
        shaping=True,
        hyperparameters=_PPO,
    ),
    "a2c": Recipe(
        "stable_baselines3:A2C",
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
        "stable_baselines3:DQN",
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
DEFAULT_STEPS = 1_000_000  # of an algorithm that has no recipe, and of a user's learner


def algo_name(algo: str) -> str:
    """Normalise an algorithm's name, as "Maskable-PPO" to "maskable_ppo". Keep "module:Class"."""
    if ":" in str(algo):
        return algo
    name = str(algo).lower().replace("-", "_").replace("maskableppo", "maskable_ppo")
    if name not in RECIPES:
        choice("algo", name, [*RECIPES, "a class such as sb3_contrib:TRPO"])
    return choice("algo", name, RECIPES)


def recipe_for(algo: str, hyperparameters: Collection[str]) -> Recipe:
    """Return the default training configuration of the algorithm `algo`.

    Setting certain `hyperparameters`, such as `hidden`, selects a variant with another network. An
    algorithm that is named as "module:Class" keeps the defaults of its class.
    """
    if algo not in RECIPES:
        return Recipe(
            algo,
            steps=DEFAULT_STEPS,
            envs=16,
            clock=False,
            shaping=True,
            hyperparameters={},
            lr_schedule="constant",
        )
    recipe = RECIPES[algo]
    for name, variant in recipe.variants.items():
        if name in hyperparameters:
            return variant
    return recipe


def recipe_of(settings: dict[str, Any]) -> Recipe:
    """Return the `Recipe` (algorithm, policy and defaults) that training settings select."""
    return recipe_for(settings["algo"], settings["hyperparameters"])
