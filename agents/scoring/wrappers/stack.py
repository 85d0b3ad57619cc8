"""The layers of a wrapped environment, and the known wrapper classes with their roles."""

import enum
import inspect
import sys
from collections.abc import Iterator
from typing import Any

import gymnasium as gym


class Role(enum.Enum):
    """How scoring treats a known wrapper class. An unknown one is applied, or raises an error."""

    LEFT_OUT = enum.auto()  # it changes nothing that is scored, and may hold a file or a window
    RELIED_ON = enum.auto()  # it changes nothing alone, but a wrapper around it may need it
    TRAINING_AID = enum.auto()  # it rescales the reward for a learner, and is no objective
    OF_THE_MODEL = enum.auto()  # scoring applies it to a model that has it around its environment


# By module and name, so that torch and Minari need not be imported to ask about their classes.
_KNOWN = {
    Role.LEFT_OUT: [
        "marc_env:MarcEnv",
        "marc_env:MarcVectorEnv",
        "agents.sb3.vec_env:MarcVecEnv",
        "gymnasium.vector:AsyncVectorEnv",
        "gymnasium.vector:SyncVectorEnv",
        "gymnasium.wrappers.common:Autoreset",
        "gymnasium.wrappers.common:OrderEnforcing",
        "gymnasium.wrappers.common:PassiveEnvChecker",
        "gymnasium.wrappers.common:TimeLimit",
        "gymnasium.wrappers:HumanRendering",
        "gymnasium.wrappers:RecordVideo",
        "gymnasium.wrappers:RenderCollection",
        "gymnasium.wrappers.vector:HumanRendering",
        "gymnasium.wrappers.vector:RecordVideo",
        "minari:DataCollector",
        "stable_baselines3.common.monitor:Monitor",
        "stable_baselines3.common.vec_env:DummyVecEnv",
        "stable_baselines3.common.vec_env:SubprocVecEnv",
        "stable_baselines3.common.vec_env:VecCheckNan",
        "stable_baselines3.common.vec_env:VecMonitor",
        "stable_baselines3.common.vec_env:VecVideoRecorder",
    ],
    Role.RELIED_ON: [
        "agents.scoring.rollout.record_regret:RecordRegret",
        "gymnasium:Wrapper",
        "gymnasium.vector:VectorWrapper",
        "gymnasium.wrappers:FlattenObservation",
        "gymnasium.wrappers:RecordEpisodeStatistics",
        "gymnasium.wrappers.vector:DictInfoToList",
        "gymnasium.wrappers.vector:FlattenObservation",
        "gymnasium.wrappers.vector:RecordEpisodeStatistics",
    ],
    Role.TRAINING_AID: [
        "agents.sb3.vec_wrappers:ExcessReward",
        "gymnasium.wrappers:NormalizeReward",
        "gymnasium.wrappers.vector:NormalizeReward",
    ],
    Role.OF_THE_MODEL: [
        "agents.sb3.vec_wrappers:Clock",
        "stable_baselines3.common.vec_env:VecNormalize",
    ],
}
# The methods through which a layer can change what an agent sees, earns or may do.
_PLAYING = (
    *("reset", "step", "step_async", "step_wait", "action_masks"),
    *("observation", "observations", "reward", "rewards", "action", "actions"),
)

GYMNASIUM_WRAPPERS = (gym.Wrapper, gym.vector.VectorWrapper)
NORMALISING = (gym.wrappers.NormalizeObservation, gym.wrappers.vector.NormalizeObservation)


def role_of_class(kind: type) -> Role | None:
    """Return how scoring treats a known wrapper class, or a subclass that acts alike, or None."""
    for role, names in _KNOWN.items():
        for name in names:
            module, _, attribute = name.partition(":")
            known = getattr(sys.modules.get(module), attribute, None)
            if known is not None and issubclass(kind, known) and _behaves_like(kind, known):
                return role
    return None


def _behaves_like(kind: type, known: type) -> bool:
    """Tell whether `kind` overrides none of `known`'s methods that can change an episode."""
    return all(getattr(kind, name, None) is getattr(known, name, None) for name in _PLAYING)


def role_of(layer: Any) -> Role | None:
    """Return how scoring treats a wrapper, or None if it is unknown or has patched methods."""
    if vars(layer).keys() & {"reset", "step", "action_masks"}:
        return None
    return role_of_class(type(layer))


def layers_of(env: Any) -> Iterator[Any]:
    """Yield an environment of any kind and all that it wraps in this process, outermost first."""
    if env is None:
        return
    yield env
    attributes = vars(env)
    for inner in attributes.get("envs") or [attributes.get("venv") or attributes.get("env")]:
        yield from layers_of(inner)


def chain_of(env: Any) -> list[Any]:
    """Return an environment's Gymnasium wrappers, outermost first, and then the unwrapped one."""
    chain = [env]
    while isinstance(chain[-1], GYMNASIUM_WRAPPERS):
        chain.append(chain[-1].env)
    return chain


def masking_layer(env: Any) -> Any:
    """Return the outermost layer that has `action_masks`, as sb3-contrib finds it, or None."""
    for layer in chain_of(env):
        if inspect.getattr_static(layer, "action_masks", None) is not None:
            return layer
    return None
