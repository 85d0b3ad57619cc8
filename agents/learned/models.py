"""Building a Stable-Baselines3 model from a run's settings, and opening a saved one."""

import contextlib
import io
import math
import pickle
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium.vector import VectorObservationWrapper
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.save_util import recursive_getattr
from stable_baselines3.common.vec_env import VecEnv
from threadpoolctl import threadpool_limits

from agents.base import Array
from agents.learned.adam import EagerAdam
from agents.learned.algorithms import algorithm_of, construct, with_defaults
from agents.learned.limits import MAX_BATCH_ACTIONS, check_learner
from agents.learned.model_file import ModelFile, cause, read_entry
from agents.learned.named_code import code_digests, is_library
from agents.learned.recipes import recipe_of
from agents.learned.spaces import space_from
from agents.sb3.informed import InformedPolicy
from agents.sb3.vec_env import MarcVecEnv
from agents.sb3.vec_wrappers import Clock, ExcessReward, with_clock_space
from agents.scoring.wrappers.preview import Preview
from agents.scoring.wrappers.wrapper import Wrapper
from agents.support.records import describe, rules_from
from agents.support.rng_lock import global_generators
from agents.support.seeds import stream
from agents.support.torch_threads import fork_safe_torch
from marc_env import InputError, InputWarning, MarcVectorEnv, Scenario
from marc_env.envs.observation import action_space, observation_space
from marc_env.rules import user_shares
from marc_env.theory.sampling import observed_slots

# The most slots, or placements, that `typical_observations` samples.
_SAMPLE_SLOTS = 4096
_SAMPLE_PLACEMENTS = 512
# The algorithms that get `EagerAdam`, with the arguments that SB3 gives torch's own Adam.
_ADAM_ARGUMENTS: dict[type, Any] = {PPO: {"eps": 1e-5}, MaskablePPO: {"eps": 1e-5}, DQN: {}}


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Lock the global random generators, and limit torch and BLAS to one thread, for a block.

    Networks this small run fastest so, and give the same result on any core count.
    """
    with global_generators():
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            with threadpool_limits(1, "blas"):
                yield
        finally:
            torch.set_num_threads(threads)


@contextlib.contextmanager
def borrowed_generator() -> Iterator[None]:
    """Lock torch's global generator for a block, and restore its state afterwards.

    Building a network draws its first weights from that generator. Inside this block, that leaves
    the random numbers of the caller, and of a run in another thread, as they were.
    """
    with global_generators(), torch.random.fork_rng(devices=[]):
        yield


class _Flat(VectorObservationWrapper):
    """Flattens a user's wrapper's observations into the rows of float32 that an MLP takes."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.single_observation_space = _flat_space(env.single_observation_space.shape)

    def observations(self, observations: Any) -> Any:
        """Return the observations as float32, (envs, width)."""
        return observations.reshape(self.num_envs, -1).astype(np.float32, copy=False)


def _flat_space(shape: Sequence[int]) -> Any:
    """Return the unbounded space of flattened observations that had this shape."""
    return space_from([math.prod(shape)])


def vector_env(
    scenario: Scenario, envs: int, slots: int | None, wrapper: Wrapper | None, copies: int = 1
) -> Any:
    """Make a `MarcVectorEnv` of `envs` environments, inside the user's `wrapper` if there is one.

    Episodes last `slots` steps. Each group of `copies` environments shares common random numbers.
    """
    per_user = bool(wrapper) and user_shares.are_known(scenario)
    native = MarcVectorEnv(envs, scenario, slots, copies=copies, per_user=per_user)
    return wrapper.around(native) if wrapper else native


def training_env(
    scenario: Scenario, settings: dict[str, Any], slots: int, wrapper: Wrapper | None = None
) -> VecEnv:
    """Build the vector environment to train on, with episodes of `slots`.

    It has the user's wrapper, and the reward shaping and time feature that the settings ask for.
    """
    clock_ends_episodes = settings["clock"] and not wrapper
    time_limit = None if clock_ends_episodes else slots
    copies = settings["hyperparameters"].get("copies", 1)
    vector = vector_env(scenario, settings["envs"], time_limit, wrapper, copies)
    env: VecEnv = MarcVecEnv(_Flat(vector) if wrapper else vector, full_infos=False)
    if settings["shaping"]:
        env = ExcessReward(env)
    if settings["clock"]:
        env = Clock(env, slots, stagger=not wrapper)
    return env


@fork_safe_torch()
def build_model(
    scenario: Scenario, settings: dict[str, Any], slots: int, preview: Preview | None = None
) -> BaseAlgorithm:
    """Build an untrained SB3 model and its environment, for episodes of `slots`.

    `preview` holds the user's wrapper, if any. The model's `marc` attribute records what is needed
    to make an agent of it later.
    """
    check_learner(scenario, with_defaults(settings))
    if recipe_of(settings).is_informed:  # it trains on the delivered bits, as its result says
        preview = None
    env = training_env(scenario, settings, slots, None if preview is None else preview.wrapper)
    with _as_input_error(settings):
        model = construct(scenario, settings, env, seed=settings["seed"])
        _set_up(model)
    if isinstance(model.policy, InformedPolicy):
        model.policy.calibrate(typical_observations(scenario))
    model.marc = {
        "algo": settings["algo"],
        "horizon": slots if settings["clock"] else None,
        "scenario": describe(scenario),
        "hyperparameters": settings["hyperparameters"],
    }
    if code := code_digests(settings):
        model.marc["code"] = code
    if preview is not None:
        model.marc["wrapper"] = preview.wrapper.name
        if preview.effect.changes.observations:
            model.marc["observation_shape"] = list(preview.effect.space.shape)
    return model


@fork_safe_torch()
def require_trainable(model: Any, settings: dict[str, Any]) -> None:
    """Raise `InputError` if a new model's network fails on observations, or would learn nothing."""
    with _as_input_error(settings):
        model.predict(np.zeros((2, *model.observation_space.shape), np.float32), deterministic=True)
    schedule = settings["hyperparameters"].get("lr_schedule", recipe_of(settings).lr_schedule)
    if schedule == "linear" and isinstance(model, OnPolicyAlgorithm):
        rollout = model.n_envs * model.n_steps
        if 0 < settings["steps"] <= rollout:
            raise InputError(
                f"{settings['steps']:,} steps are one rollout of {rollout:,}, after which a linear "
                "learning rate is 0: raise steps, or lower envs or n_steps"
            )


@contextlib.contextmanager
def _as_input_error(settings: dict[str, Any]) -> Iterator[None]:
    """Turn whatever SB3, torch or a user's network raises in the block into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        kind = "" if isinstance(error, AssertionError) else f"{type(error).__name__}: "
        raise InputError(
            f"{settings['algo']} refuses these settings: {kind}{cause(error)}"
        ) from error


def _set_up(model: Any) -> None:
    """Build the model's networks and optimiser, with `EagerAdam` in place of torch's Adam.

    The settings that the model saves keep torch's Adam, so that SB3 alone opens them.
    """
    saved = model.policy_kwargs
    has_known_policy = is_library(model.policy_class.__module__)
    if type(model) in _ADAM_ARGUMENTS and has_known_policy and "optimizer_class" not in saved:
        defaults = {"optimizer_kwargs": _ADAM_ARGUMENTS[type(model)]}
        model.policy_kwargs = defaults | saved | {"optimizer_class": EagerAdam}
    model._setup_model()
    model.policy_kwargs = saved


def typical_observations(scenario: Scenario) -> Array:
    """Sample observations of the scenario, for calibrating a policy's input normalisation.

    They span many slots, so that no single slot decides that scale.
    """
    count = min(_SAMPLE_SLOTS, max(8, MAX_BATCH_ACTIONS // len(scenario.actions)))
    if scenario.placements is not None:  # one slot from each of many placements
        envs = MarcVectorEnv(min(count, _SAMPLE_PLACEMENTS), scenario)
        return envs.reset(seed=stream("training", 0))[0]
    power_of_two = 1 << (count.bit_length() - 1)
    snr = observed_slots(scenario, power_of_two, 0)
    snr = snr[:: max(1, len(snr) // count)]
    return scenario.layout.write(snr)


def take_weights(model: Any, start: Any) -> None:
    """Copy the weights of the model `start` into `model`. Raise `InputError` if they do not fit.

    Only trainable parameters are copied, so `model` keeps its own input normalisation.
    """
    same_class = type(model.policy) is type(start.policy)
    if not same_class or _weight_shapes(model) != _weight_shapes(start):
        raise InputError(
            "the run to start from has another network: keep its learner and its sizes, and for an "
            "MLP also its users, relays, queues, clock and observations"
        )
    model.policy.load_state_dict(dict(start.policy.named_parameters()), strict=False)


def _weight_shapes(model: Any) -> dict[str, torch.Size]:
    """Return the shape of each of the policy's parameters, by name."""
    return {name: weights.shape for name, weights in model.policy.named_parameters()}


def require_finite(model: BaseAlgorithm) -> None:
    """Raise an `InputError` if training has diverged, so that some weight is NaN or infinite."""
    if not all(weights.isfinite().all() for weights in model.policy.parameters()):
        raise InputError(
            f"training diverged by step {model.num_timesteps:,}: start a new run with a lower "
            "learning_rate"
        )


@fork_safe_torch()
def rebuild_model(file: ModelFile) -> Any:
    """Build a stored model anew from its settings, and load its weights.

    Nothing is unpickled. The classes that its settings name are imported.
    """
    _check_code(file)
    try:
        model = _blank_model(file)
        for entry in model._get_torch_save_params()[0]:
            stored = io.BytesIO(read_entry(file.content, f"{entry}.pth", file.name))
            weights = torch.load(stored, "cpu", weights_only=True)
            recursive_getattr(model, entry).load_state_dict(weights)
    except pickle.UnpicklingError as error:
        if "GLOBAL" in str(error):  # the instruction by which a pickle names code
            raise InputError(f"{file.name} holds more than weights, so it is not opened") from None
        raise InputError(f"{file.name} is damaged: {entry}.pth holds no weights") from None
    except Exception as error:  # torch raises many kinds on damaged weights
        fault = "is damaged, or its network has changed" if "code" in file.marc else "is damaged"
        raise InputError(f"{file.name} {fault}: {cause(error)}") from error
    _require_intact(model, file.name)
    model.marc = file.marc
    model.num_timesteps = file.steps
    return model


def _check_code(file: ModelFile) -> None:
    """Import the user's classes that a stored model needs, and warn if their code has changed."""
    try:
        digests = code_digests(file.settings)
    except InputError as error:
        raise InputError(f"{file.name} needs a class of yours, but: {error}") from error
    stored = file.marc.get("code", {})
    changed = [name for name, digest in digests.items() if stored.get(name) != digest]
    if changed:
        warnings.warn(
            f"the code of {', '.join(changed)} has changed since {file.name} was trained, so it "
            "may act differently",
            InputWarning,
            stacklevel=2,
        )


def _blank_model(file: ModelFile) -> Any:
    """Build a model with a stored one's settings and spaces, random weights and no environment."""
    cell = rules_from(file.marc["scenario"])
    settings = file.settings
    check_learner(cell, with_defaults(settings))
    model = construct(cell, settings, None)
    model.observation_space = _stored_space(file.marc, cell)
    model.action_space = action_space(cell)
    model.n_envs = settings["envs"]
    with borrowed_generator():
        _set_up(model)
    return model


def _stored_space(marc: dict[str, Any], cell: Scenario) -> Any:
    """Return the space of the observations that a stored model's network takes."""
    if "space" in marc:  # of a model that a user's learner built
        return space_from(marc["space"])
    space = observation_space(cell)
    if "observation_shape" in marc:
        space = _flat_space(marc["observation_shape"])
    return space if marc["horizon"] is None else with_clock_space(space)


@fork_safe_torch()
def open_model(path: Path, **keywords: Any) -> Any:
    """Load a saved model with all its training state. This runs the code pickled in it."""
    file = ModelFile.read(path)
    algorithm = algorithm_of(file.settings)
    try:
        model = algorithm.load(io.BytesIO(file.content), device="cpu", **keywords)
    except pickle.UnpicklingError:  # torch's own message advises turning its safety off
        raise InputError(f"{path} is damaged: its weights cannot be read") from None
    except Exception as error:  # SB3 raises many kinds on missing parts
        raise InputError(f"{path} is damaged: {cause(error)}") from error
    _require_intact(model, str(path))
    return model


def _require_intact(model: BaseAlgorithm, name: str) -> None:
    """Raise `InputError` if a loaded model has a weight that is NaN or infinite.

    A run that diverges stops before it saves, so only damage explains such a weight.
    """
    if not all(weights.isfinite().all() for weights in model.policy.state_dict().values()):
        raise InputError(f"{name} is damaged: some of its weights are NaN or infinite")
