"""Building a Stable-Baselines3 model from a run's settings, and opening a saved one."""

import contextlib
import io
import math
import pickle
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector import VectorObservationWrapper
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv
from threadpoolctl import threadpool_limits

from agents.base import Array
from agents.learned.adam import EagerAdam
from agents.learned.limits import MAX_BATCH_ACTIONS, NETWORK_KEYS, check_learner, policy_name
from agents.learned.model_file import ModelFile, cause, read_entry
from agents.learned.settings import RECIPES
from agents.sb3.aids import Clock, ExcessReward, with_clock_space
from agents.sb3.copies import CopiesBuffer
from agents.sb3.informed import InformedPolicy
from agents.sb3.prices import PricePolicy
from agents.sb3.scorer import ScorerPolicy, rules_of
from agents.sb3.vec_env import MarcVecEnv
from agents.scoring.wrappers.preview import Preview
from agents.scoring.wrappers.wrapper import Wrapper
from agents.support.records import describe, rules_from
from agents.support.seeds import stream
from agents.support.torch_threads import fork_safe_torch
from agents.support.turns import global_generators
from marc_env import InputError, MarcVectorEnv, Scenario
from marc_env.envs.observation import action_space, observation_space
from marc_env.rules import user_shares
from marc_env.theory.sampling import observed_slots

# The most slots, or placements, that `typical_observations` samples.
_SAMPLE_SLOTS = 4096
_SAMPLE_PLACEMENTS = 512
_ALGORITHMS: dict[str, Any] = {"PPO": PPO, "MaskablePPO": MaskablePPO, "A2C": A2C, "DQN": DQN}
_INFORMED_POLICIES: dict[str, Any] = {"PricePolicy": PricePolicy, "ScorerPolicy": ScorerPolicy}


def algorithm_of(algo: str) -> Any:
    """Return the Stable-Baselines3 class of the learner named `algo`."""
    return _ALGORITHMS[RECIPES[algo].algorithm]


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Wait until no other thread trains, and then compute on one core.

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


def scenario_arguments(policy: Any, scenario: Scenario) -> dict[str, Any]:
    """Return the keyword arguments that describe a scenario to a policy class. An MLP has none."""
    if policy is PricePolicy:
        return {"rules": rules_of(scenario), "users": scenario.users}
    if policy is ScorerPolicy:
        return {"rules": rules_of(scenario)}
    return {}


class _Flat(VectorObservationWrapper):
    """Flattens a user's wrapper's observations into the rows of float32 that an MLP takes."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.single_observation_space = _flat_space(env.single_observation_space.shape)

    def observations(self, observations: Any) -> Any:
        """Return the observations as float32, (envs, width)."""
        return observations.reshape(self.num_envs, -1).astype(np.float32, copy=False)


def _flat_space(shape: Sequence[int]) -> spaces.Box:
    """Return the unbounded space of flattened observations that had this shape."""
    return spaces.Box(-np.inf, np.inf, (math.prod(shape),), np.float32)


def training_env(
    scenario: Scenario, settings: dict[str, Any], slots: int, wrapper: Wrapper | None = None
) -> VecEnv:
    """Build the vector environment to train on, with episodes of `slots`.

    It has the user's wrapper, and the reward shaping and time feature that the settings ask for.
    """
    clock_ends_episodes = settings["clock"] and not wrapper
    time_limit = None if clock_ends_episodes else slots
    copies = settings["hyperparameters"].get("copies", 1)
    per_user = bool(wrapper) and user_shares.are_known(scenario)
    native = MarcVectorEnv(settings["envs"], scenario, time_limit, copies=copies, per_user=per_user)
    vector_env = _Flat(wrapper.around(native)) if wrapper else native
    env: VecEnv = MarcVecEnv(vector_env, full_infos=False)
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
    check_learner(scenario, settings)
    if settings["algo"] == "scorer":  # it trains on the delivered bits, as its result says
        preview = None
    env = training_env(scenario, settings, slots, None if preview is None else preview.wrapper)
    model = _construct(scenario, settings, env, seed=settings["seed"])
    _set_up(model)
    if isinstance(model.policy, InformedPolicy):
        model.policy.calibrate(typical_observations(scenario))
    model.marc = {
        "algo": settings["algo"],
        "horizon": slots if settings["clock"] else None,
        "scenario": describe(scenario),
        "hyperparameters": settings["hyperparameters"],
    }
    if preview is not None:
        model.marc["wrapper"] = preview.wrapper.name
        if preview.effect.changes.observations:
            model.marc["observation_shape"] = list(preview.effect.space.shape)
    return model


def _construct(
    scenario: Scenario, settings: dict[str, Any], env: VecEnv | None, **extra_keywords: Any
) -> Any:
    """Call the learner's SB3 class with the settings. `_set_up` builds its networks later."""
    algo = settings["algo"]
    keywords = settings["hyperparameters"] | extra_keywords
    name = policy_name(settings)
    policy = _INFORMED_POLICIES.get(name, name)
    network = {key: keywords.pop(key) for key in NETWORK_KEYS[name] if key in keywords}
    network |= scenario_arguments(policy, scenario)
    if policy is PricePolicy:
        keywords["rollout_buffer_class"] = CopiesBuffer
        keywords["rollout_buffer_kwargs"] = {"copies": keywords.pop("copies")}
        network["optimizer_kwargs"] = {"fused": True}  # one call, not ten for each tensor
    keywords["_init_setup_model"] = False
    keywords["learning_rate"] = LinearSchedule(keywords["learning_rate"], 0.0, 1.0)
    try:
        return algorithm_of(algo)(policy, env, policy_kwargs=network, device="cpu", **keywords)
    except AssertionError as error:  # how SB3 refuses its arguments
        raise InputError(f"{algo} refuses these settings: {error}") from error


def _set_up(model: Any) -> None:
    """Build the model's networks and optimiser, with `EagerAdam` in place of torch's Adam.

    The settings that the model saves keep torch's Adam, so that SB3 alone opens them.
    """
    saved = model.policy_kwargs
    if not isinstance(model, A2C):
        # SB3 gives PPO this larger eps only if the class is torch's own.
        adam_keywords = {} if isinstance(model, DQN) else {"eps": 1e-5}
        defaults = {"optimizer_kwargs": adam_keywords}
        model.policy_kwargs = defaults | saved | {"optimizer_class": EagerAdam}
    model._setup_model()
    model.policy_kwargs = saved


def typical_observations(scenario: Scenario) -> Array:
    """Sample observations from which a model-informed policy calibrates the scale of its inputs.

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
    """Copy the weights of the model `start` into `model`, or refuse if their networks differ.

    A model-informed policy keeps the input scale that it calibrated on its own scenario.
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
    """Build a stored model anew from its settings, and load its weights. None of its code runs."""
    try:
        model = _blank_model(file)
        for entry, part in (("policy", model.policy), ("policy.optimizer", model.policy.optimizer)):
            stored = io.BytesIO(read_entry(file.content, f"{entry}.pth", file.name))
            part.load_state_dict(torch.load(stored, "cpu", weights_only=True))
    except pickle.UnpicklingError as error:
        if "GLOBAL" in str(error):  # the instruction by which a pickle names code
            raise InputError(f"{file.name} holds more than weights, so it is not opened") from None
        raise InputError(f"{file.name} is damaged: {entry}.pth holds no weights") from None
    except Exception as error:  # torch raises many kinds on damaged weights
        raise InputError(f"{file.name} is damaged: {cause(error)}") from error
    _require_intact(model, file.name)
    model.marc = file.marc
    model.num_timesteps = file.steps
    return model


def _blank_model(file: ModelFile) -> Any:
    """Build a model with a stored one's settings and spaces, random weights and no environment."""
    cell = rules_from(file.marc["scenario"])
    settings = file.settings
    check_learner(cell, settings)
    model = _construct(cell, settings, None)
    model.observation_space = observation_space(cell)
    if "observation_shape" in file.marc:
        model.observation_space = _flat_space(file.marc["observation_shape"])
    if settings["clock"]:
        model.observation_space = with_clock_space(model.observation_space)
    model.action_space = action_space(cell)
    model.n_envs = settings["envs"]
    with borrowed_generator():
        _set_up(model)
    return model


@fork_safe_torch()
def open_model(path: Path, **keywords: Any) -> Any:
    """Load a saved model with all its training state. This runs the code pickled in it."""
    file = ModelFile.read(path)
    algorithm = algorithm_of(file.settings["algo"])
    try:
        model = algorithm.load(io.BytesIO(file.content), device="cpu", **keywords)
    except pickle.UnpicklingError:  # torch's own message advises turning its safety off
        raise InputError(f"{path} is damaged: its weights cannot be read") from None
    except Exception as error:  # SB3 raises many kinds on missing parts
        raise InputError(f"{path} is damaged: {cause(error)}") from error
    _require_intact(model, str(path))
    return model


def _require_intact(model: BaseAlgorithm, name: str) -> None:
    """Refuse a loaded model as damaged if some weight is NaN or infinite.

    A run that diverges stops before it saves, so only damage explains such a weight.
    """
    if not all(weights.isfinite().all() for weights in model.policy.state_dict().values()):
        raise InputError(f"{name} is damaged: some of its weights are NaN or infinite")
