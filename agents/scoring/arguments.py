"""The first step of an evaluation: turning a scenario, id, file or environment into a `Setting`."""

import abc
import dataclasses
import os
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import gymnasium as gym

from agents.scoring.episodes.setting import MAX_SLOTS, Setting
from agents.scoring.protocol import Protocol
from agents.scoring.wrappers.preview import LONGEST_EPISODE, Preview
from agents.scoring.wrappers.stack import (
    GYMNASIUM_WRAPPERS,
    Role,
    chain_of,
    layers_of,
    role_of,
    role_of_class,
)
from agents.scoring.wrappers.wrapper import Wrapper, time_limit_of
from agents.support.records import outline, scenario_name
from agents.support.seeds import Purpose
from marc_env import InputError, MarcEnv, MarcVectorEnv, Scenario, load_scenario, make_scenario


def resolve(
    given: Any,
    protocol: Protocol | None = None,
    around_models: Collection[type] = (),
    purpose: Purpose = "evaluation",
    caps_slots: bool = False,
) -> Setting:
    """Turn a user's scenario and protocol into a `Setting`: the episodes to evaluate on.

    Args:
        given: a `Scenario`, an id, a scenario file, or an environment of any kind.
        protocol: the episodes that the user asked for; by default `Protocol()`.
        around_models: the wrapper classes that the scored models have around their environments.
        purpose: "validation" gives other channels for the same seed.
        caps_slots: shorten episodes that exceed a measured SNR trace's window, and raise no error.
    """
    scenario, filled_protocol = unpack(given, protocol, around_models)
    if caps_slots and filled_protocol.slots is not None:
        filled_protocol = dataclasses.replace(
            filled_protocol, slots=scenario.episode_slots(filled_protocol.slots)
        )
    setting = filled_protocol.setting(scenario.pinned(), purpose)
    has_no_length = protocol is None or protocol.slots is None
    preview = setting.preview
    if has_no_length and preview is not None and preview.wrapper.is_copied:
        # The time limit may be a wrapper of the user's own. Every scored episode must then keep it.
        slots = _long_time_limit(given, preview.wrapper) or preview.episode_length()
        if slots != setting.slots:
            wrapper = preview.wrapper.as_time_limit()
            limited = dataclasses.replace(filled_protocol, slots=slots, wrapper=wrapper)
            return limited.setting(setting.scenario, purpose)
    return setting


def unpack(
    given: Any, protocol: Protocol | None = None, around_models: Collection[type] = ()
) -> tuple[Scenario, Protocol]:
    """Convert a user's argument to a `Scenario` and an evaluation `Protocol`.

    If `given` is an environment, the protocol takes over its time limit, unless the protocol has a
    length, and its Gymnasium wrappers. Any other layer that may change a score raises `InputError`.

    Args:
        given: a `Scenario`, an id, a scenario file, or an environment of any kind.
        protocol: what the user asked for; by default `Protocol()`.
        around_models: the classes that the scored models have around their own environments.
            Scoring applies a `VecNormalize` or a `Clock` among them to those models.
    """
    protocol = protocol or Protocol()
    if isinstance(given, Scenario):
        return given, protocol
    if isinstance(given, os.PathLike) or (isinstance(given, str) and given.endswith(".toml")):
        return load_scenario(given), protocol
    if isinstance(given, str):
        return make_scenario(given), protocol
    if not hasattr(given, "unwrapped"):
        raise _not_a_scenario(given)

    scenario, limit = _scenario_and_time_limit(given)
    if protocol.slots is None and scenario.episode_slots(limit) != scenario.episode_slots():
        protocol = dataclasses.replace(protocol, slots=scenario.episode_slots(limit))
    wrapper = _wrapper_around(given, around_models)
    if wrapper is None:
        return scenario, protocol
    if protocol.wrapper is not None:
        raise InputError(
            f"the environment is in {wrapper.name}, and {protocol.wrapper.name} is given too: "
            "give one of them"
        )
    return scenario, dataclasses.replace(protocol, wrapper=wrapper)


def unpack_named(given: Any, protocol: Protocol | None) -> dict[str, tuple[Scenario, Protocol]]:
    """Convert one scenario, a sequence or a mapping to {name: (scenario, evaluation protocol)}."""
    if isinstance(given, Mapping):
        return {str(name): unpack(source, protocol) for name, source in given.items()}
    if isinstance(given, str) or not isinstance(given, Iterable):
        given = [given]
    named: dict[str, tuple[Scenario, Protocol]] = {}
    for source in given:
        scenario, filled_protocol = unpack(source, protocol)
        name = scenario_name(outline(scenario)).removeprefix("marc/")
        if named.setdefault(name, (scenario, filled_protocol)) != (scenario, filled_protocol):
            raise InputError(f"two scenarios would be named {name!r}: give them in a dictionary")
    return named


def _scenario_and_time_limit(env: Any) -> tuple[Scenario, int | None]:
    """Return an environment's scenario, and the shortest time limit of its layers or None."""
    scenarios: list[Scenario] = []
    limits: list[Any] = []
    for layer in layers_of(env):
        if isinstance(layer, MarcEnv | MarcVectorEnv):
            scenarios.append(layer.scenario)
        if isinstance(layer, MarcVectorEnv):
            limits.append(layer.max_episode_steps)
        elif getattr(type(layer), "shows_slots_left", False):  # our Clock
            limits.append(layer.horizon)
        elif _has_other_processes(layer):
            scenarios += _ask_other_processes(layer, "scenario")
            limits += _ask_other_processes(layer, "_max_episode_steps")
        else:
            limits.append(time_limit_of(layer))
    if not scenarios:
        raise _not_a_scenario(env)
    if len(set(scenarios)) > 1:
        raise InputError("these environments play different scenarios: give one of them")
    return scenarios[0], min((limit for limit in limits if isinstance(limit, int)), default=None)


def _long_time_limit(env: Any, wrapper: Wrapper) -> int | None:
    """Return the time limit that a user's own wrapper sets, if it is above 1,000 slots, or None.

    The usual trial episode is too short to find such a limit. So the wrapper must have it as
    `horizon` or `_max_episode_steps`, and a full trial episode must end there.
    """
    names = ("horizon", "_max_episode_steps")
    user_layers = [layer for layer in layers_of(env) if role_of(layer) is None]
    named_limits = [getattr(layer, name, None) for layer in user_layers for name in names]
    for slots in sorted({value for value in named_limits if isinstance(value, int)}):
        if not LONGEST_EPISODE < slots <= MAX_SLOTS:
            continue
        scenario, limit = _scenario_and_time_limit(env)
        if slots > scenario.episode_slots(limit or MAX_SLOTS):
            continue
        if Preview(wrapper.as_time_limit(), scenario, slots).plays_a_whole_episode():
            return slots
    return None


def _wrapper_around(env: Any, around_models: Collection[type]) -> Wrapper | None:
    """Return an environment's Gymnasium wrappers as a `Wrapper`, or None if none affects a score.

    Of several environments in the same wrappers, the first one's are taken.
    """
    layers = list(layers_of(env))
    for layer in filter(_has_other_processes, layers):
        _check_subprocess_wrappers(layer)
    changing = [layer for layer in layers if _may_change_a_score(layer, around_models)]
    if not changing:
        return None

    for layer in changing:
        if not isinstance(layer, GYMNASIUM_WRAPPERS):
            raise _not_applied(type(layer).__name__)
    first_stack = next(stack for stack in _gymnasium_stacks(layers) if _classes_to_copy(stack))
    # A vector wrapper serves all the environments inside it. An ordinary one needs a copy on each.
    is_ordinary = isinstance(first_stack[0], gym.Wrapper)
    environments = sum(isinstance(layer, MarcEnv) for layer in layers) if is_ordinary else 1
    copied = _classes_to_copy(first_stack)
    if [type(layer) for layer in changing] != copied * environments:
        other = next((type(layer) for layer in changing if type(layer) not in copied), copied[0])
        raise _not_applied(other.__name__)
    kept = [layer for layer in first_stack if role_of(layer) is not Role.LEFT_OUT]
    return Wrapper.copying(first_stack[0], ", ".join(type(layer).__name__ for layer in kept))


def _gymnasium_stacks(layers: list[Any]) -> list[list[Any]]:
    """Group the Gymnasium wrappers among `layers` into stacks, each with its outermost one first.

    A stack ends at an environment, or at a vector of them.
    """
    stacks: list[list[Any]] = []
    for layer in layers:
        is_inside_a_stack = bool(stacks) and any(layer is member for member in stacks[-1])
        if isinstance(layer, GYMNASIUM_WRAPPERS) and not is_inside_a_stack:
            stacks.append(chain_of(layer)[:-1])
    return stacks


def _may_change_a_score(layer: Any, around_models: Collection[type]) -> bool:
    """Tell whether a layer of an environment may change a score, and so cannot be ignored."""
    role = role_of(layer)
    if role is Role.OF_THE_MODEL:
        return not isinstance(layer, tuple(around_models))
    return _must_be_copied(type(layer), role)


def _must_be_copied(kind: type, role: Role | None) -> bool:
    """Tell whether evaluation must reproduce a wrapper class, because it may change the results.

    That holds for an unknown class (`role` is None), and for NormalizeReward, which training uses.
    """
    return role is None or (role is Role.TRAINING_AID and issubclass(kind, GYMNASIUM_WRAPPERS))


def _classes_to_copy(stack: list[Any]) -> list[type]:
    """Return the classes of the wrappers in `stack` that evaluation must reproduce."""
    return [type(layer) for layer in stack if _must_be_copied(type(layer), role_of(layer))]


def _has_other_processes(layer: Any) -> bool:
    """Tell whether a layer is Gymnasium's AsyncVectorEnv or SB3's SubprocVecEnv."""
    return isinstance(layer, gym.vector.AsyncVectorEnv) or "remotes" in vars(layer)


def _ask_other_processes(envs: Any, attribute: str) -> list[Any]:
    """Return an attribute of each environment in other processes, or nothing if one lacks it."""
    call = envs.env_method if hasattr(envs, "env_method") else envs.call
    if not all(call("has_wrapper_attr", attribute)):
        return []
    return list(envs.get_attr(attribute))


class _UnknownLayer(abc.ABC):  # noqa: B024
    """A virtual base class of all wrappers that may change an evaluation's results.

    It lets SB3's `env_is_wrapped` detect such a wrapper in a subprocess.
    """

    @classmethod
    def __subclasshook__(cls, kind: type) -> bool:
        return _must_be_copied(kind, role_of_class(kind))


def _check_subprocess_wrappers(envs: Any) -> None:
    """Raise `InputError` if environments in subprocesses have wrappers that may change a score."""
    if isinstance(envs, gym.vector.AsyncVectorEnv):
        for make in envs.env_fns:  # it cannot be asked for classes, but it keeps its factories
            twin = make()
            unknown = _classes_to_copy(list(layers_of(twin)))
            twin.close()
            if unknown:
                raise _not_applied(unknown[0].__name__)
        return
    for index, is_unknown in enumerate(envs.env_is_wrapped(_UnknownLayer)):
        if is_unknown:
            (printed,) = envs.env_method("__str__", indices=index)
            raise _not_applied(f"a wrapper of {printed}")


def _not_applied(name: str) -> InputError:
    """Return the error for a wrapper that may change a score, but that scoring cannot apply."""
    return InputError(
        f"{name} may change the observations, actions, masks or rewards, and is not applied here. "
        "Give one environment in Gymnasium's wrappers, or env.unwrapped.scenario for the plain "
        "problem"
    )


def _not_a_scenario(given: Any) -> InputError:
    """Return the error for an argument that is no scenario, environment, id or scenario file."""
    return InputError(f"{given!r} is neither a Scenario, nor an environment, id or scenario file")
