"""Calling a Stable-Baselines3 algorithm's constructor with a run's settings.

Each hyperparameter goes to the algorithm or to its policy, whichever has an argument of that name.
"""

import inspect
from typing import Any

import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.buffers import BaseBuffer
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv

from agents.learned.named_code import is_name
from agents.learned.recipes import Recipe, recipe_of
from agents.sb3.buffers import CopiesBuffer
from agents.sb3.prices import PricePolicy
from agents.sb3.scorer import ScorerPolicy, rules_of
from agents.support.records import outline, rules_from
from marc_env import InputError, Scenario
from marc_env.errors import choice
from marc_env.support.plugins import import_factory

# The constructors' arguments that a run sets itself.
_RESERVED = {
    *("self", "env", "seed", "device", "verbose", "tensorboard_log", "_init_setup_model"),
    *("observation_space", "action_space", "lr_schedule", "scenario"),
}
# What an argument may name. A stored run calls it, so it may not be just any function.
_PARTS = (torch.nn.Module, torch.optim.Optimizer, BaseBuffer)


def algorithm_of(settings: dict[str, Any]) -> Any:
    """Import and return the SB3 algorithm class that the training settings name."""
    return _import_class(recipe_of(settings).algorithm, BaseAlgorithm, "an SB3 algorithm")


def with_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    """Return training settings with the SB3 constructor's numeric defaults filled in."""
    defaults = _arguments_of(algorithm_of(settings))
    numbers = {name: value for name, value in defaults.items() if isinstance(value, int | float)}
    return settings | {"hyperparameters": numbers | settings["hyperparameters"]}


def construct(scenario: Scenario, settings: dict[str, Any], env: VecEnv | None, **more: Any) -> Any:
    """Instantiate the SB3 model that the training settings describe, without building networks."""
    recipe = recipe_of(settings)
    algorithm = algorithm_of(settings)
    given = dict(settings["hyperparameters"])
    policy = _policy_class(algorithm, recipe.policy or given.pop("policy", None))
    schedule = given.pop("lr_schedule", recipe.lr_schedule)
    copies = given.pop("copies") if "copies" in recipe.hyperparameters else None

    keywords, network = _split(given, algorithm, policy, recipe, settings["algo"])
    network |= scenario_arguments(policy, scenario)
    extractor = network.get("features_extractor_class")
    if extractor is not None and (told := scenario_arguments(extractor, scenario)):
        network["features_extractor_kwargs"] = (
            network.get("features_extractor_kwargs") or {}
        ) | told
    if copies is not None:
        keywords["rollout_buffer_class"] = CopiesBuffer
        keywords["rollout_buffer_kwargs"] = {"copies": copies}
        network["optimizer_kwargs"] = {"fused": True}  # one call, not ten for each tensor
    if isinstance(keywords.get("train_freq"), list):
        keywords["train_freq"] = tuple(keywords["train_freq"])
    if schedule == "linear":
        first = with_defaults(settings)["hyperparameters"]["learning_rate"]
        keywords["learning_rate"] = LinearSchedule(first, 0.0, 1.0)
    return algorithm(
        policy,
        env,
        policy_kwargs=network,
        device="cpu",
        _init_setup_model=False,
        **keywords,
        **more,
    )


def scenario_arguments(network: type, scenario: Scenario) -> dict[str, Any]:
    """Return the constructor arguments that tell the class `network` about the scenario.

    `network` is a policy or a features extractor. If it has an argument `scenario`, it gets a copy
    with the same actions, queues and observations, but without the channel statistics.
    """
    if issubclass(network, PricePolicy):
        return {"rules": rules_of(scenario), "users": scenario.users}
    if issubclass(network, ScorerPolicy):
        return {"rules": rules_of(scenario)}
    if "scenario" in inspect.signature(network).parameters:
        return {"scenario": rules_from(outline(scenario))}
    return {}


def _policy_class(algorithm: Any, name: Any) -> Any:
    """Return the policy's class for "module:Class" or an SB3 name. By default it is the MLP."""
    if is_name(name):
        return _import_class(name, BasePolicy, "an SB3 policy")
    aliases = algorithm.policy_aliases
    if name is None:
        name = next((alias for alias in aliases if alias.startswith("Mlp")), "MlpPolicy")
    return aliases[choice(f"policy of {algorithm.__name__}", name, aliases)]


def _split(
    given: dict[str, Any], algorithm: type, policy: type, recipe: Recipe, algo: str
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split the `given` hyperparameters into keywords for the SB3 algorithm and for its policy.

    Values of the form "module:Class" are imported.
    """
    of_algorithm = _arguments_of(algorithm)
    of_policy = _arguments_of(policy)
    del of_algorithm["policy"]
    if recipe.is_informed:  # it has its own network and buffer, and would ignore others
        of_policy = {name: of_policy[name] for name in recipe.network}
        for name in ("policy_kwargs", "rollout_buffer_class", "rollout_buffer_kwargs"):
            del of_algorithm[name]
    keywords = {}
    network: dict[str, Any] = {}
    for name, value in given.items():
        choice(f"hyperparameter of {algo}", name, of_algorithm | of_policy)
        _require_type_of((of_policy | of_algorithm)[name], name, value)
        if name == "policy_kwargs":
            network |= _with_classes(value)
        elif name in of_algorithm:
            keywords[name] = _with_classes(value)
        else:
            network[name] = _with_classes(value)
    return keywords, network


def _arguments_of(kind: type) -> dict[str, Any]:
    """Return the default of each constructor argument that a user may set, by its name.

    A constructor with `**keywords` is taken to pass them on to its base class.
    """
    defaults: dict[str, Any] = {}
    for base in kind.__mro__[:-1]:
        if "__init__" not in vars(base):
            continue
        passes_on = False
        for name, parameter in inspect.signature(vars(base)["__init__"]).parameters.items():
            if parameter.kind is parameter.VAR_KEYWORD:
                passes_on = True
            elif parameter.kind is not parameter.VAR_POSITIONAL and name not in _RESERVED:
                defaults.setdefault(name, parameter.default)
        if not passes_on:
            break
    return defaults


def _require_type_of(default: Any, name: str, value: Any) -> None:
    """Raise `InputError` if a hyperparameter has the wrong type, before training fails on it."""
    if name == "activation_fn" or name.endswith("_class"):
        is_right, wanted = is_name(value), "module:Class, such as torch.nn:ReLU"
    elif name.endswith("_kwargs"):
        is_right, wanted = isinstance(value, dict), 'a dictionary, such as {"size": 32}'
    elif isinstance(default, bool):
        is_right, wanted = isinstance(value, bool), "true or false"
    elif isinstance(default, int | float) and name != "train_freq":
        is_right, wanted = isinstance(value, int | float), "a number"
    else:
        return
    if not is_right:
        raise InputError(f"{name}={value!r} is not allowed: use {wanted}")


def _with_classes(value: Any) -> Any:
    """Return JSON data with each "module:Class" in it imported."""
    if isinstance(value, dict):
        return {key: _with_classes(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_classes(item) for item in value]
    if is_name(value):
        return _import_class(value, _PARTS, "a torch module, an optimiser or an SB3 buffer")
    return value


def _import_class(name: str, bases: Any, described: str) -> Any:
    """Import "module:Class", which must be a subclass of `bases`."""
    kind = import_factory(name)
    if not (isinstance(kind, type) and issubclass(kind, bases)):
        raise InputError(f"{name} is not the class of {described}")
    return kind
