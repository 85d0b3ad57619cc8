"""The checks on a trained SB3 model: it must be scored on the observations that it trained on."""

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
from agents.scoring.wrappers.stack import NORMALISING, layers_of
from marc_env import InputError, InputWarning

_WRAP_IT = "give the wrapped environment that it trained in, in place of the scenario"
_LOAD_STATISTICS = (
    "load it with its statistics, as in PPO.load(file, VecNormalize.load(stats, env))"
)


def clock_of(model: Any) -> int | None:
    """The horizon of the `Clock` around a model's environment, if it has one."""
    clocks = (each for each in layers(model) if getattr(type(each), "shows_slots_left", False))
    return next((clock.horizon for clock in clocks), None)


def normaliser(agent: Any, applied: Collection[type] = ()) -> Callable[[Array], Array]:
    """What a model's observations went through in training, by its own statistics.

    Whatever else is known to differ between its training and its scoring is refused, or warned of.
    The classes of `applied` wrappers stand around its scoring too.
    """
    model = _model_behind(agent)
    if doubt := getattr(model, "marc_reward_warning", None):  # see `learned.reward_check`
        _warn(doubt)
    converted = _check_gymnasium_wrappers(model, applied)
    own = [each for each in layers(model) if "remotes" not in vars(each)]
    if applied and own and hasattr(own[-1], "scenario") and not {*map(type, own)} & {*applied}:
        _warn("this model's environment lacks the wrapper whose observations it is scored on")
    if model is not agent and clock_of(model):
        raise InputError("this is part of a model that trained with a Clock: score the model")
    statistics = getattr(model, "get_vec_normalize_env", lambda: None)()
    if statistics is None:
        if not converted:
            _check_last_observation(model, bool(applied))
    elif statistics.norm_obs and model is not agent:
        _warn(
            "this is part of a model that trained under VecNormalize, and it gets observations "
            "that are not normalised: score the model itself"
        )
    elif statistics.norm_obs:
        if statistics.obs_rms.count < 1 and model.num_timesteps:
            _warn(f"this model's VecNormalize is new, and has seen nothing: {_LOAD_STATISTICS}")
        return statistics.normalize_obs
    return lambda obs: obs


def running_statistics(env: Any) -> list[dict[str, Any]]:
    """Those of each NormalizeObservation around an environment's first instance, as plain data."""
    found = []
    for layer in layers_of(env):
        if isinstance(layer, NORMALISING):
            found.append({key: np.asarray(x).tolist() for key, x in vars(layer.obs_rms).items()})
        elif layer is layer.unwrapped and not vars(layer).keys() & {"envs", "env"}:
            break
    return found


def restore_statistics(envs: list[Any], agent: Any) -> None:
    """Give each NormalizeObservation that has seen nothing the statistics that an agent knows."""
    model = getattr(agent, "model", agent)
    known = getattr(model, "marc", {}).get("statistics")
    if known is None:
        known = running_statistics(next(layers(model), None))
    trained = getattr(model, "num_timesteps", 0) > 0
    for env in envs:
        found = [layer.obs_rms for layer in layers_of(env) if isinstance(layer, NORMALISING)]
        if trained and found and all(each.count < 1 for each in found):
            if len(known) != len(found):
                _warn(f"the NormalizeObservation around this model has seen nothing: {_WRAP_IT}")
                return
            for each, stored in zip(found, known, strict=True):
                vars(each).update({key: np.array(x) for key, x in stored.items()})


def model_of(network: Any) -> Any:
    """The SB3 model in this process whose policy is `network`, or holds it. Otherwise None.

    SB3 keeps no reference that way round, so this asks the garbage collector for all models.
    """
    kinds = _with_subclasses(sys.modules["stable_baselines3.common.base_class"].BaseAlgorithm)
    for each in gc.get_referrers(*kinds):  # an object refers to its class
        if type(each) in kinds:
            policy = getattr(each, "policy", None)
            if policy is not None and network in policy.modules():
                return each
    return None


def _with_subclasses(kind: type) -> set[type]:
    return {kind}.union(*map(_with_subclasses, kind.__subclasses__()))


def layers(model: Any) -> Iterator[Any]:
    """Its environment and all that it wraps in this process, from the outside in."""
    return layers_of(getattr(model, "get_env", lambda: None)())


def _model_behind(agent: Any) -> Any:
    """The model that a bare policy, a Q-network or a borrowed `predict` is from; else the agent."""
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
    """A model saves the last one that it saw, and under VecNormalize also one as it came."""
    last, original = (getattr(model, name, None) for name in ("_last_obs", "_last_original_obs"))
    if last is not None and np.min(last) < 0:  # ours never are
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
    """Whether any changed the observations. Those that are not `applied` are objected to."""
    converted = False
    changing = (gym.ObservationWrapper, gym.vector.VectorObservationWrapper)
    for layer in layers(model):
        kinds = [type(layer)]
        if "remotes" in vars(layer):  # its environments live in other processes
            with contextlib.suppress(OSError, EOFError):  # which may have ended
                kinds = [k for k in (NORMALISING[0], changing[0]) if layer.env_is_wrapped(k, 0)[0]]
        converted |= any(issubclass(kind, changing) for kind in kinds if kind in applied)
        kinds = [kind for kind in kinds if not any(issubclass(each, kind) for each in applied)]
        if any(issubclass(kind, NORMALISING) for kind in kinds):
            raise InputError(
                "this model trained under Gymnasium's NormalizeObservation, but is scored "
                f"without it: {_WRAP_IT}"
            )
        for kind in kinds:
            if issubclass(kind, changing) and kind is not gym.wrappers.FlattenObservation:
                converted = True
                _warn(
                    f"this model trained under {kind.__name__}, but is scored on the plain "
                    f"observations. If they differ, {_WRAP_IT}"
                )
    return converted


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)
