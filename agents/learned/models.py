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
from agents.scoring.wrappers.trial import Trial
from agents.scoring.wrappers.wrapper import Wrapper
from agents.support.records import describe, rules_from
from agents.support.seeds import stream
from agents.support.torch_threads import fork_safe_torch
from agents.support.turns import global_generators
from marc_env import InputError, MarcVectorEnv, Scenario
from marc_env.envs.observation import action_space, observation_space
from marc_env.rules import user_shares
from marc_env.theory.sampling import observed_slots

_SAMPLE_SLOTS, _SAMPLE_PLACEMENTS = 4096, 512
_ALGORITHMS: dict[str, Any] = {"PPO": PPO, "MaskablePPO": MaskablePPO, "A2C": A2C, "DQN": DQN}
_SCORERS: dict[str, Any] = {"PricePolicy": PricePolicy, "ScorerPolicy": ScorerPolicy}


def algorithm_of(algo: str) -> Any:
    """A learner's SB3 class."""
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
    """For building a network, whose first weights are drawn from torch's global generator.

    The random numbers of the caller, and of a run in another thread, stay as they were.
    """
    with global_generators(), torch.random.fork_rng(devices=[]):
        yield


def told(policy: Any, scenario: Scenario) -> dict[str, Any]:
    """The arguments that tell a policy class what it may know of a scenario."""
    if policy is PricePolicy:
        return {"rules": rules_of(scenario), "users": scenario.users}
    return {"rules": rules_of(scenario)} if policy is ScorerPolicy else {}


class _Flat(VectorObservationWrapper):
    """A wrapper's observations as the rows of float32 that an MLP takes."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.single_observation_space = _flat_space(env.single_observation_space.shape)

    def observations(self, observations: Any) -> Any:
        return observations.reshape(self.num_envs, -1).astype(np.float32, copy=False)


def _flat_space(shape: Sequence[int]) -> spaces.Box:
    return spaces.Box(-np.inf, np.inf, (math.prod(shape),), np.float32)


def training_env(
    scenario: Scenario, settings: dict[str, Any], slots: int, wrapper: Wrapper | None = None
) -> VecEnv:
    """The vector environment with the aids that the settings ask for."""
    limit = None if settings["clock"] and not wrapper else slots
    copies = settings["hyperparameters"].get("copies", 1)
    per_user = bool(wrapper) and user_shares.are_known(scenario)
    native = MarcVectorEnv(settings["envs"], scenario, limit, copies=copies, per_user=per_user)
    env: VecEnv = MarcVecEnv(_Flat(wrapper.around(native)) if wrapper else native, False)
    if settings["shaping"]:
        env = ExcessReward(env)
    return Clock(env, slots, stagger=not wrapper) if settings["clock"] else env


@fork_safe_torch()
def build_model(
    scenario: Scenario, settings: dict[str, Any], slots: int, trial: Trial | None = None
) -> BaseAlgorithm:
    """An untrained model for episodes of `slots`. It carries what is needed to play it again."""
    check_learner(scenario, settings)
    if settings["algo"] == "scorer":  # `under_wrapper` has seen to it that it changes nothing
        trial = None
    env = training_env(scenario, settings, slots, None if trial is None else trial.wrapper)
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
    if trial is not None:
        model.marc["wrapper"] = trial.wrapper.name
        if trial.effect.changes_observations:
            model.marc["observation_shape"] = list(trial.effect.space.shape)
    return model


def _construct(
    scenario: Scenario, settings: dict[str, Any], env: VecEnv | None, **more: Any
) -> Any:
    algo, keywords = settings["algo"], settings["hyperparameters"] | more
    name = policy_name(settings)
    policy = _SCORERS.get(name, name)
    network = {key: keywords.pop(key) for key in NETWORK_KEYS[name] if key in keywords}
    network |= told(policy, scenario)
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
    """Build the networks. Saved settings keep torch's Adam, so that SB3 alone opens them."""
    saved = model.policy_kwargs
    if not isinstance(model, A2C):
        # SB3 gives PPO this larger eps only if the class is torch's own.
        usual = {} if isinstance(model, DQN) else {"eps": 1e-5}
        model.policy_kwargs = {"optimizer_kwargs": usual} | saved | {"optimizer_class": EagerAdam}
    model._setup_model()
    model.policy_kwargs = saved


def typical_observations(scenario: Scenario) -> Array:
    """Observations that set a scorer's scale: of many slots, so that no single one decides it."""
    count = min(_SAMPLE_SLOTS, max(8, MAX_BATCH_ACTIONS // len(scenario.actions)))
    if scenario.placements is not None:  # a slot of each of many
        envs = MarcVectorEnv(min(count, _SAMPLE_PLACEMENTS), scenario)
        return envs.reset(seed=stream("training", 0))[0]
    snr = observed_slots(scenario, 1 << (count.bit_length() - 1), 0)
    snr = snr[:: max(1, len(snr) // count)]
    return scenario.layout.write(snr)


def take_weights(model: Any, start: Any) -> None:
    """Give a new model the weights of another. A scorer's scale stays that of its own scenario."""
    own, given = (dict(each.policy.named_parameters()) for each in (model, start))
    shapes = [{name: weights.shape for name, weights in each.items()} for each in (own, given)]
    if shapes[0] != shapes[1] or type(model.policy) is not type(start.policy):
        raise InputError(
            "the run to start from has another network: keep its learner and its sizes, and for an "
            "MLP also its users, relays, queues, clock and observations"
        )
    model.policy.load_state_dict(given, strict=False)


def require_finite(model: BaseAlgorithm) -> None:
    """Stop a run whose weights have blown up."""
    if not all(weights.isfinite().all() for weights in model.policy.parameters()):
        raise InputError(
            f"training diverged by step {model.num_timesteps:,}: start a new run with a lower "
            "learning_rate"
        )


@fork_safe_torch()
def rebuild_model(file: ModelFile) -> Any:
    """A stored model, made anew from its settings and given its weights. None of its code runs."""
    try:
        cell, settings = rules_from(file.marc["scenario"]), file.settings
        check_learner(cell, settings)
        model = _construct(cell, settings, None)
        model.observation_space = observation_space(cell)
        if "observation_shape" in file.marc:
            model.observation_space = _flat_space(file.marc["observation_shape"])
        if settings["clock"]:
            model.observation_space = with_clock_space(model.observation_space)
        model.action_space, model.n_envs = action_space(cell), settings["envs"]
        with borrowed_generator():
            _set_up(model)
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
    model.marc, model.num_timesteps = file.marc, file.steps
    return model


@fork_safe_torch()
def open_model(path: Path, **keywords: Any) -> Any:
    """A saved model with all its training state. This runs the code that is pickled in it."""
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
    """A run that diverges stops before it saves, so stored weights are finite unless damaged."""
    if not all(weights.isfinite().all() for weights in model.policy.state_dict().values()):
        raise InputError(f"{name} is damaged: some of its weights are NaN or infinite")
