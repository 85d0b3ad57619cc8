"""Checks that a trained SB3 model is scored on the same kind of observations as it trained on."""

import contextlib
import functools
import gc
import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from agents.base import Array
from agents.scoring.wrappers.stack import NORMALISING, chain_of, layers_of
from agents.scoring.wrappers.wrapped import Wrapped
from marc_env import InputError, InputWarning

_WRAP_IT = "give the wrapped environment that it trained in, in place of the scenario"
_LOAD_STATISTICS = (
    "load it with its statistics, as in PPO.load(file, VecNormalize.load(stats, env))"
)


def clock_of(model: Any) -> int | None:
    """Return the horizon of the time feature (`Clock`) around a model's environment, or None."""
    for layer in layers(model):
        if getattr(type(layer), "shows_slots_left", False):
            return layer.horizon
    return None


def normaliser(agent: Any, applied: Collection[type] = ()) -> Callable[[Array], Array]:
    """Return the function that normalises observations as a model's VecNormalize did in training.

    For any other agent it is the identity. Any other known mismatch between the model's training
    and its scoring raises `InputError`, or a warning.

    Args:
        agent: an SB3 model, a part of one such as its policy, or any other agent.
        applied: the classes of the wrappers that are applied in scoring too.
    """
    model = _model_behind(agent)
    is_part_of_model = model is not agent
    reward_warning = getattr(model, "marc_reward_warning", None)  # see `sb3.reward_check`
    if reward_warning:
        _warn(reward_warning)
    is_converted = _check_gymnasium_wrappers(model, applied)
    _check_trained_under(model, applied)
    if is_part_of_model and clock_of(model):
        raise InputError("this is part of a model that trained with a Clock: score the model")

    vec_normalize = getattr(model, "get_vec_normalize_env", lambda: None)()
    if vec_normalize is None:
        if not is_converted:
            _check_last_observation(model, bool(applied))
    elif vec_normalize.norm_obs and is_part_of_model:
        _warn(
            "this is part of a model that trained under VecNormalize, and it gets observations "
            "that are not normalised: score the model itself"
        )
    elif vec_normalize.norm_obs:
        _check_vec_normalize(model, vec_normalize)
        return vec_normalize.normalize_obs
    return lambda obs: obs


def _check_vec_normalize(model: Any, vec_normalize: Any) -> None:
    """Warn unless a trained model's VecNormalize seems to be the one that it trained under."""
    if not model.num_timesteps or _has_just_trained_under(model, vec_normalize):
        return
    if model._last_original_obs is None:  # which SB3 stores under VecNormalize
        _warn("this model trained without VecNormalize, but is scored with one: load it without")
        return
    count = min(statistics.count for statistics in _parts(vec_normalize.obs_rms))
    if _has_too_few_samples(count, model):
        _warn(f"this model's VecNormalize is new, and {_seen(count, model)}: {_LOAD_STATISTICS}")


def _has_just_trained_under(model: Any, vec_normalize: Any) -> bool:
    """Tell whether the last observation that a model saw is this VecNormalize's last one."""
    original = getattr(vec_normalize, "old_obs", None)  # there is none before a reset
    if model._last_obs is None or original is None:
        return False
    pairs = zip(_parts(model._last_obs), _parts(vec_normalize.normalize_obs(original)), strict=True)
    return all(np.array_equal(seen, given) for seen, given in pairs)


def _has_too_few_samples(count: float, model: Any) -> bool:
    """Tell whether normalisation statistics have too few samples to be from a model's training."""
    return count < getattr(model, "num_timesteps", 0) / 2


def _seen(count: float, model: Any) -> str:
    """Return a phrase that compares a normaliser's sample count with a model's training steps."""
    if count < 1:
        return "has seen nothing"
    return f"has seen {count:,.0f} observations, where the model had {model.num_timesteps:,}"


def _parts(value: Any) -> list[Any]:
    """Return the values of a dictionary, such as a Dict observation, or else `[value]`."""
    return list(value.values()) if isinstance(value, dict) else [value]


def _check_trained_under(model: Any, applied: Collection[type]) -> None:
    """Warn if a model is evaluated under wrappers (`applied`) but trained under none of them."""
    local_layers = [layer for layer in layers(model) if "remotes" not in vars(layer)]
    if not applied or not local_layers:
        return
    is_our_environment = hasattr(local_layers[-1], "scenario")
    has_wrapper = any(type(layer) in applied for layer in local_layers)
    if is_our_environment and not has_wrapper:
        _warn("this model's environment lacks the wrapper whose observations it is scored on")


def running_statistics(env: Any) -> list[dict[str, Any]]:
    """Return the running mean, variance and count of each NormalizeObservation around `env`.

    They are plain data. Of several instances, only the first one's wrappers are read.
    """
    statistics = []
    for layer in _with_users_wrappers(env):
        if isinstance(layer, NORMALISING):
            statistics.append(
                {key: np.asarray(value).tolist() for key, value in vars(layer.obs_rms).items()}
            )
        elif layer is layer.unwrapped and not vars(layer).keys() & {"envs", "env"}:
            break
    return statistics


def restore_statistics(envs: list[Any], agent: Any) -> None:
    """Copy an agent's training statistics into each new NormalizeObservation around `envs`.

    One is new if it has seen far fewer observations than the model. If the model's own statistics
    are not known either, that gets a warning.
    """
    model = getattr(agent, "model", agent)
    from_training = getattr(model, "marc", {}).get("statistics")
    if from_training is None:
        from_training = running_statistics(next(layers(model), None))
    for env in envs:
        running = [layer.obs_rms for layer in layers_of(env) if isinstance(layer, NORMALISING)]
        if not running:
            return
        count = max(statistics.count for statistics in running)
        # An ordinary wrapper sees only one of the model's environments.
        if not _has_too_few_samples(count * getattr(model, "n_envs", 1), model):
            continue
        is_known = len(from_training) == len(running)
        if is_known and all(stored["count"] > count for stored in from_training):
            for statistics, stored in zip(running, from_training, strict=True):
                vars(statistics).update({key: np.array(value) for key, value in stored.items()})
        elif not is_known or getattr(model, "_last_obs", None) is None:
            _warn(f"the NormalizeObservation around this model {_seen(count, model)}: {_WRAP_IT}")
            return


def model_of(network: Any) -> Any:
    """Return the SB3 model in this process whose policy is or contains `network`, or None.

    SB3 keeps no reference that way round, so this asks the garbage collector for all models.
    """
    kinds = _with_subclasses(sys.modules["stable_baselines3.common.base_class"].BaseAlgorithm)
    for candidate in gc.get_referrers(*kinds):  # an object refers to its class
        if type(candidate) in kinds:
            policy = getattr(candidate, "policy", None)
            if policy is not None and network in policy.modules():
                return candidate
    return None


def _with_subclasses(kind: type) -> set[type]:
    """Return a class together with all its direct and indirect subclasses."""
    return {kind}.union(*map(_with_subclasses, kind.__subclasses__()))


def layers(model: Any) -> Iterator[Any]:
    """Iterate over a model's environment and all it wraps in this process, outermost first."""
    return _with_users_wrappers(getattr(model, "get_env", lambda: None)())


def _with_users_wrappers(env: Any) -> Iterator[Any]:
    """Yield all of an environment's layers, including the user's wrappers that `Wrapped` holds."""
    for layer in layers_of(env):
        yield layer
        if isinstance(layer, Wrapped):
            yield from chain_of(layer.parts[0])[:-1]


def _model_behind(agent: Any) -> Any:
    """Return the SB3 model that a bare policy, a Q-network or a borrowed `predict` belongs to.

    Without such a model it returns the owner of the agent's `predict`, which is usually the agent.
    A policy whose model cannot be found gets a warning.
    """
    predict = getattr(agent, "predict", agent)
    while isinstance(predict, functools.partial):
        predict = predict.func
    owner = getattr(predict, "__self__", agent)
    policies = sys.modules.get("stable_baselines3.common.policies")  # never imported for this
    if policies is None or not isinstance(owner, policies.BasePolicy):
        return owner
    model = model_of(owner)
    if model is None and not getattr(owner, "refuses_normalised", False):
        _warn(
            "a policy without its model does not show whether it trained under VecNormalize. It "
            "gets the plain observations: score the model, or an agent whose predict converts them"
        )
    return model or owner


def _check_last_observation(model: Any, wrapped: bool) -> None:
    """Raise or warn if a model's saved last observation shows a wrapper that scoring lacks.

    An SB3 model saves the last observation that it saw, and under VecNormalize also the original.
    `wrapped` says that the model is scored on a wrapper's observations.
    """
    last = getattr(model, "_last_obs", None)
    original = getattr(model, "_last_original_obs", None)
    # Plain observations are never negative.
    if last is not None and any(np.min(part) < 0 for part in _parts(last)):
        if original is not None:
            raise InputError(
                "this model trained under VecNormalize, and would get observations that it does "
                f"not know: {_LOAD_STATISTICS}"
            )
        if not wrapped:
            _warn(
                "this model trained on observations that a wrapper had changed, but is scored on "
                f"the plain ones: {_WRAP_IT}"
            )
    elif last is None and original is not None:  # SB3 drops `last` when it is given an environment
        if hasattr(model, "replay_buffer"):  # an off-policy model saves `original` in any case
            _warn(
                "an off-policy model that is loaded with an environment no longer shows whether it "
                f"trained under VecNormalize. If it did, {_LOAD_STATISTICS}. If not, load it "
                "without an environment"
            )
        else:
            _warn(
                "this model trained under VecNormalize. Unless norm_obs was off, "
                f"{_LOAD_STATISTICS}"
            )


def _check_gymnasium_wrappers(model: Any, applied: Collection[type]) -> bool:
    """Tell whether a Gymnasium wrapper changed a model's observations in its training.

    A wrapper that is not `applied` in scoring too gets a warning, or an error if it normalises.
    """
    is_converted = False
    changing = (gym.ObservationWrapper, gym.vector.VectorObservationWrapper)
    for layer in layers(model):
        kinds = _wrapper_classes(layer)
        is_converted |= any(issubclass(kind, changing) for kind in kinds if kind in applied)
        kinds = [kind for kind in kinds if not any(issubclass(used, kind) for used in applied)]
        if any(issubclass(kind, NORMALISING) for kind in kinds):
            raise InputError(
                "this model trained under Gymnasium's NormalizeObservation, but is scored "
                f"without it: {_WRAP_IT}"
            )
        for kind in kinds:
            if issubclass(kind, changing) and kind is not gym.wrappers.FlattenObservation:
                is_converted = True
                _warn(
                    f"this model trained under {kind.__name__}, but is scored on the plain "
                    f"observations. If they differ, {_WRAP_IT}"
                )
    return is_converted


def _wrapper_classes(layer: Any) -> list[type]:
    """Return a layer's class or, for a SubprocVecEnv, the observation wrappers in its processes."""
    if "remotes" in vars(layer):
        with contextlib.suppress(OSError, EOFError):  # the processes may have ended
            candidates = (gym.wrappers.NormalizeObservation, gym.ObservationWrapper)
            return [kind for kind in candidates if layer.env_is_wrapped(kind, 0)[0]]
    return [type(layer)]


def _warn(message: str) -> None:
    """Issue an `InputWarning` with this message."""
    warnings.warn(message, InputWarning, stacklevel=2)
