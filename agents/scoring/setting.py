"""The forms in which a user may give a scenario, and what an environment says beyond it."""

import dataclasses
import os
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import gymnasium as gym

from agents.scoring.objective import Wrapper, copying
from agents.scoring.protocol import Protocol
from agents.scoring.wrappers import layers_of
from agents.support.records import outline, scenario_name
from marc_env import InputError, Scenario, load_scenario, make_scenario

# Wrappers that change nothing that is scored. They go by name, so that none need be imported.
_HARMLESS = {
    *("OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "Autoreset", "FlattenObservation"),
    *("RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "HumanRendering"),
    *("SyncVectorEnv", "AsyncVectorEnv", "DictInfoToList", "DataCollector", "ActionMasker"),
    *("Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder", "DummyVecEnv", "SubprocVecEnv"),
    *("MarcEnv", "MarcVectorEnv", "MarcVecEnv", "ExcessReward"),
}
# These are copied all the same, as a wrapper around them may rely on them.
_RELIED_ON = {"FlattenObservation", "DictInfoToList", "RecordEpisodeStatistics"}
# Scoring applies these to a model that has them around its own environment.
OF_THE_MODEL = ("VecNormalize", "Clock")


class Setting(NamedTuple):
    """A scenario, and the length of its episodes and its wrappers if they are not the usual."""

    scenario: Scenario
    slots: int | None = None
    wrapper: Wrapper | None = None

    def protocol(self, given: Protocol | None) -> Protocol:
        """The `given` one, with these wrappers, and the time limit unless it has a length."""
        given = given or Protocol()
        if self.wrapper and given.wrapper:
            raise InputError(
                f"the environment is in {self.wrapper.name}, and {given.wrapper.name} is given "
                "too: give one of them"
            )
        slots, wrapper = given.slots or self.slots, given.wrapper or self.wrapper
        return dataclasses.replace(given, slots=slots, wrapper=wrapper)


def setting_of(given: Any, applied: Collection[str] = ()) -> Setting:
    """From a `Scenario`, an id, a scenario file, or an environment of any kind.

    Its Gymnasium wrappers come along. Any other that may change observations, actions or rewards
    is refused, unless it is named among those that are `applied`.
    """
    if isinstance(given, Scenario):
        return Setting(given)
    if isinstance(given, os.PathLike) or (isinstance(given, str) and given.endswith(".toml")):
        return Setting(load_scenario(given))
    if isinstance(given, str):
        return Setting(make_scenario(given))
    if not hasattr(given, "unwrapped"):
        raise _not_a_scenario(given)

    names, scenarios, limits = list[str](), list[Scenario](), list[Any]()
    for layer in layers_of(given):
        if "remotes" in vars(layer) or "parent_pipes" in vars(layer):
            _ask_other_processes(layer, names, scenarios, limits)
        elif hasattr(type(layer), "scenario") and layer is layer.unwrapped:
            scenarios.append(layer.scenario)
        if not _passes_all_on(layer):
            names.append(type(layer).__name__)
        limits += [vars(layer).get(key) for key in ("_max_episode_steps", "horizon")]
        if isinstance(layer, gym.vector.VectorEnv) and layer is layer.unwrapped:
            limits.append(getattr(layer, "max_episode_steps", None))
    if not scenarios:
        raise _not_a_scenario(given)
    if len(set(scenarios)) > 1:
        raise InputError("these environments play different scenarios: give one of them")
    changing = [name for name in names if name not in (*_HARMLESS, *applied)]
    wrapper = _wrapper_in(given, changing, len(scenarios)) if changing else None
    scenario = scenarios[0]
    limit = min((x for x in limits if isinstance(x, int)), default=None)
    slots = scenario.episode_slots(limit)
    return Setting(scenario, None if slots == scenario.episode_slots() else slots, wrapper)


def named_settings(given: Any) -> dict[str, Setting]:
    """From a scenario in any form, a sequence of them, or a mapping from the names to show."""
    if isinstance(given, Mapping):
        return {str(name): setting_of(each) for name, each in given.items()}
    settings: dict[str, Setting] = {}
    for each in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        setting = setting_of(each)
        name = scenario_name(outline(setting.scenario)).removeprefix("marc/")
        if settings.setdefault(name, setting) != setting:
            raise InputError(f"two scenarios would be named {name!r}: give them in a dictionary")
    return settings


def _wrapper_in(given: Any, changing: list[str], environments: int) -> Wrapper:
    """Those of the first environment, if they are all that is `changing` in any of them."""
    kept = []
    for layer in layers_of(given):
        is_wrapper = isinstance(layer, gym.Wrapper | gym.vector.VectorWrapper)
        if is_wrapper and type(layer).__name__ not in _HARMLESS - _RELIED_ON:
            kept.append(layer)
        elif kept and not is_wrapper:
            break
    own = [type(layer).__name__ for layer in kept if not _passes_all_on(layer)]
    own = [name for name in own if name not in _HARMLESS]
    if kept and changing == own * (environments if isinstance(kept[0], gym.Wrapper) else 1):
        return copying(kept)
    other = next((name for name in changing if name not in own), changing[0])
    raise InputError(
        f"{other} may change the observations, actions or rewards, and is not applied here. Give "
        "one environment in Gymnasium's wrappers, or env.unwrapped.scenario for the plain problem"
    )


def _passes_all_on(layer: Any) -> bool:
    """Whether it is a Gymnasium wrapper that leaves `step` and `reset` as they are."""
    kind = type(layer)
    return any(
        isinstance(layer, base) and (kind.step, kind.reset) == (base.step, base.reset)
        for base in (gym.Wrapper, gym.vector.VectorWrapper)
    )


def _ask_other_processes(
    envs: Any, names: list[str], scenarios: list[Scenario], limits: list[Any]
) -> None:
    """Add what the environments in them say. One prints as <Outer<Inner<…>>>."""
    call = envs.env_method if hasattr(envs, "env_method") else envs.call
    for printed in call("__str__"):
        names += re.findall(r"<(\w+)", printed.partition("<marc/")[0])
    if all(call("has_wrapper_attr", "scenario")):
        scenarios += envs.get_attr("scenario")
    if all(call("has_wrapper_attr", "_max_episode_steps")):
        limits += envs.get_attr("_max_episode_steps")


def _not_a_scenario(given: Any) -> InputError:
    return InputError(f"{given!r} is neither a Scenario, nor an environment, id or scenario file")
