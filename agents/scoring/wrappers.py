"""What stood between an SB3 model and its environment, and so must stand there in scoring."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from agents.base import Array
from marc_env import InputError, InputWarning

_LOAD_STATISTICS = (
    "load it with its statistics, as in PPO.load(file, VecNormalize.load(stats, env))"
)


def clock_of(model: Any) -> int | None:
    """The horizon of the `Clock` around a model's environment, if it has one."""
    clocks = (each for each in _layers(model) if getattr(type(each), "shows_slots_left", False))
    return next((clock.horizon for clock in clocks), None)


def normaliser(model: Any) -> Callable[[Array], Array]:
    """What a model's observations went through in training, by its own statistics."""
    _check_gymnasium_wrappers(model)
    statistics = getattr(model, "get_vec_normalize_env", lambda: None)()
    if statistics is not None:
        return statistics.normalize_obs
    # A model saves its last observation. Under VecNormalize it also saves one as it came.
    last, original = (getattr(model, name, None) for name in ("_last_obs", "_last_original_obs"))
    if original is not None and last is not None and np.min(last) < 0:
        raise InputError(
            "this model trained under VecNormalize, and would get observations that it does not "
            f"know: {_LOAD_STATISTICS}"
        )
    always_saves_it = hasattr(model, "replay_buffer")  # as off-policy algorithms do
    if original is not None and last is None and not always_saves_it:
        _warn(f"this model trained under VecNormalize. Unless norm_obs was off, {_LOAD_STATISTICS}")
    return lambda obs: obs


def _layers(model: Any) -> Iterator[Any]:
    """Its environment and all that it wraps in this process, from the outside in."""
    layer = getattr(model, "get_env", lambda: None)()
    while layer is not None:
        yield layer
        inside = vars(layer)
        layer = inside.get("venv") or inside.get("env") or next(iter(inside.get("envs", [])), None)


def _check_gymnasium_wrappers(model: Any) -> None:
    """They belong to the training environments, and scoring plays others."""
    normalising = (gym.wrappers.NormalizeObservation, gym.wrappers.vector.NormalizeObservation)
    changing = (gym.ObservationWrapper, gym.vector.VectorObservationWrapper)
    for layer in _layers(model):
        kinds = [type(layer)]
        if "remotes" in vars(layer):  # its environments live in other processes
            with contextlib.suppress(OSError, EOFError):  # which may have ended
                kinds = [k for k in (normalising[0], changing[0]) if layer.env_is_wrapped(k, 0)[0]]
        if any(issubclass(kind, normalising) for kind in kinds):
            raise InputError(
                "this model trained under Gymnasium's NormalizeObservation, which scoring cannot "
                "apply: use SB3's VecNormalize, or score an agent whose predict normalises"
            )
        for kind in kinds:
            if issubclass(kind, changing) and kind is not gym.wrappers.FlattenObservation:
                _warn(
                    f"this model trained under {kind.__name__}, but is scored on the plain "
                    "observations: if they differ, score an agent whose predict converts them"
                )


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)
