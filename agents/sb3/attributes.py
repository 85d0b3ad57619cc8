"""Finding attributes and wrappers among the layers of a Gymnasium vector environment.

Gymnasium's vector wrappers forward no attributes, and SB3 asks about one environment at a time.
"""

import re
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper
from stable_baselines3.common.monitor import Monitor

from agents.scoring.wrappers.stack import chain_of
from agents.scoring.wrappers.wrapped import Wrapped

# Training reads these to learn what is simulated, so a wrapper's attribute must not hide them.
_OF_THE_SIMULATION = ("scenario", "copies")


def layers_around(env: VectorEnv, index: int) -> list[Any]:
    """Return the wrappers of sub-environment `index`, outermost first, and then the environment.

    If it runs in another process, the list ends with the `AsyncVectorEnv`.
    """
    layers = []
    for layer in chain_of(env):
        if isinstance(layer, Wrapped):
            part_size = getattr(layer.parts[0].unwrapped, "num_envs", 1)
            layers += chain_of(layer.parts[index // part_size])[:-1]
        if isinstance(layer, SyncVectorEnv):
            layers += chain_of(layer.envs[index])
        else:
            layers.append(layer)
    return layers


def owner_of(env: VectorEnv, name: str, index: int) -> Any:
    """Return the outermost layer of environment `index` that has an attribute.

    If none in this process has it, return the layer on which it would be created, or the
    `AsyncVectorEnv` to ask.
    """
    inner = env.unwrapped
    layers = layers_around(env, index)
    if name in _OF_THE_SIMULATION:
        return layers[-1]
    if hasattr(VectorWrapper, name):  # such as `spec`, which single environments have of their own
        if not isinstance(inner, SyncVectorEnv | AsyncVectorEnv):
            return env
        layers = [layer for layer in layers if not isinstance(layer, VectorWrapper)]
    # A layer that defines it comes before one that only forwards it with `__getattr__`.
    owners = [layer for layer in layers if name in vars(layer) or hasattr(type(layer), name)]
    owners = owners or [layer for layer in layers if hasattr(layer, name)]
    if owners:
        return owners[0]
    return inner.envs[index] if isinstance(inner, SyncVectorEnv) else inner


def is_wrapped(env: VectorEnv, wrapper_class: type, indices: list[int]) -> list[bool]:
    """Tell for each environment at `indices` whether it has a wrapper of this class."""
    inner = env.unwrapped
    if wrapper_class is Monitor and any(isinstance(layer, Wrapped) for layer in chain_of(env)):
        # `Wrapped` drops its wrappers' infos, and `evaluate_policy` would wait for them for ever.
        return [False] * len(indices)
    found = [
        any(isinstance(layer, wrapper_class) for layer in layers_around(env, index)[:-1])
        for index in indices
    ]
    if isinstance(inner, AsyncVectorEnv) and issubclass(wrapper_class, gym.Wrapper):
        # Another process shows its wrappers only by name, as in "<Monitor<TimeLimit<...>>>".
        printed = inner.call("__str__")
        names = _names_of_subclasses(wrapper_class)
        for position, index in enumerate(indices):
            found[position] |= not names.isdisjoint(re.findall(r"<(\w+)", printed[index]))
    return found


def _names_of_subclasses(kind: type) -> set[str]:
    """Return the names of a class and of all classes that derive from it."""
    return {kind.__name__}.union(*map(_names_of_subclasses, kind.__subclasses__()))
