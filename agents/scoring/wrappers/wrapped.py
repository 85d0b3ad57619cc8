"""A user's wrappers around the native vector environment.

The native environment plays each slot first. The wrappers then step stand-ins, which hand them what
their instances have just played. So ordinary and vector wrappers both meet the channels of the
plain score, and the plain observations and bits stay known. It also means that a wrapper cannot
change an action, or end an episode early.
"""

import contextlib
import math
import random
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from agents.base import Array
from agents.scoring.wrappers.stack import Role, chain_of, layers_of, masking_layer, role_of
from agents.scoring.wrappers.stand_ins import (
    OWN_ACTIONS,
    PASS_ON,
    LastSlot,
    Observed,
    SingleStandIn,
    VectorStandIn,
)
from marc_env import InputError, MarcVectorEnv
from marc_env.rules.user_shares import obstacle

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_SAME_REWARD = 1e-6  # a wrapper may round the reward to float32


class WrapperError(InputError):
    """A user's wrapper has raised, or given something that cannot be played."""


class EndedEarly(InputError):
    """A wrapper has ended an episode before its time limit."""


class Wrapped(VectorWrapper):
    """A vector environment with a user's wrapper's observations, rewards and masks.

    The info stays that of the native environment. A checkpoint pickles this class, so
    `agents.legacy` must follow a change to its attributes.

    Args:
        env: the native environment. The caller resets it when its episodes end.
        name: the wrapper's name, for messages.
        factory: takes an environment and returns it wrapped. It is offered a vector one first.
        size: how many instances it wraps at a time, if that is known; 0 for an ordinary wrapper.

    Attributes:
        parts: what `factory` returned, once for each stand-in.
        changed_reward: whether a reward so far has differed from the delivered bits.
    """

    env: Any

    def __init__(
        self, env: MarcVectorEnv, name: str, factory: Callable[[Any], Any], size: int | None = None
    ) -> None:
        super().__init__(env)
        self._name = name
        self._slot = LastSlot()
        self._slot.gains_db = np.asarray(env.gains_db)  # type: ignore[attr-defined]
        self.changed_reward = False
        with self._naming_the_wrapper():
            self.parts = self._wrap_stand_ins(factory, size)
            self._stand_ins = [part.unwrapped for part in self.parts]
            first = self.parts[0]
            self._is_vector = isinstance(first, VectorEnv)
            if self._is_vector:
                space = first.single_observation_space
                actions = first.single_action_space
            else:
                space = first.observation_space
                actions = first.action_space
            if actions != env.single_action_space:
                raise InputError(OWN_ACTIONS)
        self.single_observation_space = space
        self.observation_space = batch_space(space, self.num_envs)
        self._masking = [masking_layer(part) for part in self.parts]
        _share_generators(self.parts)

    def _wrap_stand_ins(self, factory: Callable[[Any], Any], size: int | None) -> list[Any]:
        """Call `factory` on vector stand-ins or, if it refuses those, on single ones."""
        count = self.num_envs
        vector_error = None
        if size != 0:
            size = size or count
            # The last part is filled up with instances of the first.
            part_count = math.ceil(count / size)
            part_rows = np.arange(part_count * size).reshape(-1, size) % count
            try:
                return [
                    _wrap(factory, VectorStandIn(self.env, self._slot, rows)) for rows in part_rows
                ]
            except Exception as error:  # an ordinary wrapper may refuse it in any way
                vector_error = error
        try:
            return [
                _wrap(factory, SingleStandIn(self.env, self._slot, row)) for row in range(count)
            ]
        except Exception as error:
            if vector_error is None or str(vector_error) == str(error):
                raise
            raise InputError(
                f"{_in_one_line(error)}; and on a vector environment: {_in_one_line(vector_error)}"
            ) from error

    def leave_out_training_aids(self) -> list[str]:
        """Make each layer such as NormalizeReward pass the reward on. Return their names."""
        names = []
        for part in self.parts:
            for layer in reversed(chain_of(part)[:-1]):  # one may take the step of another
                if role_of(layer) is Role.TRAINING_AID:
                    layer.step = layer.env.step
                    names.append(type(layer).__name__)
        return list(dict.fromkeys(names))

    @property
    def plain(self) -> Array:
        """The latest observations of the native environment, before any wrapper changed them."""
        return self._slot.observed.obs

    @property
    def instances_in_a_part(self) -> int:
        """The number of instances that each wrapped stand-in serves: 1 for an ordinary wrapper."""
        return self.parts[0].num_envs if self._is_vector else 1

    @property
    def has_own_masks(self) -> bool:
        """Whether one of the wrappers has an `action_masks` method."""
        return self._masking[0] is not self._stand_ins[0]

    def action_masks(self) -> Array:
        """Return the wrappers' masks, or else the environment's own, (instances, actions)."""
        if not self.has_own_masks:
            return self.env.action_masks()
        with self._naming_the_wrapper():
            part_masks = [layer.action_masks() for layer in self._masking]
            masks = self._joined(part_masks, (len(self.env.actions),), "action mask").astype(bool)
            if not masks.any(axis=1).all():
                raise InputError("its action mask allows no action")
        return masks

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        """Start new episodes. Each part gets a seed of its own: the next after `seed`."""
        obs, info = self.env.reset(seed=seed, options=options)
        self._offer(None, obs, info)
        self._slot.gains_db = np.asarray(self.env.gains_db)
        with self._naming_the_wrapper():
            observations = []
            for number, part in enumerate(self.parts, start=1):
                part_seed = None if seed is None else seed + number
                observations.append(part.reset(seed=part_seed)[0])
            return self._batch(observations), info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step the native environment, and then each wrapped stand-in through the same slot."""
        slot = self._slot
        actions = np.asarray(actions)
        obs, slot.reward, terminated, slot.truncated, info = self.env.step(actions)
        self._offer(actions, obs, info)
        with self._naming_the_wrapper():
            pairs = zip(self.parts, self._stand_ins, strict=True)
            steps = [part.step(actions[stand_in.rows]) for part, stand_in in pairs]
            observations, rewards, terminations, truncations, _ = zip(*steps, strict=True)
            reward = self._joined(rewards, (), "reward").astype(np.float64)
            ended = self._joined(terminations, (), "end flag").astype(bool)
            cut = self._joined(truncations, (), "end flag").astype(bool)
            self._require_ends_in_time(ended | cut)
            obs = self._batch(observations)
        if not self.changed_reward:
            self.changed_reward = not np.allclose(reward, slot.reward, rtol=_SAME_REWARD, atol=0)
        return obs, reward, terminated | ended, slot.truncated, info

    def _require_ends_in_time(self, have_ended: Array) -> None:
        """Refuse an early end, and a missing one where the wrappers hold the time limit."""
        are_due = self._slot.truncated
        if (have_ended & ~are_due).any():
            raise EndedEarly(
                "it ends an episode early: if it is a time limit, give its length as slots"
            )
        if not self._stand_ins[0].truncates and (are_due & ~have_ended).any():
            raise InputError("it ends some episodes early: all must have the same length")

    def _offer(self, actions: Array | None, obs: Array, info: dict[str, Any]) -> None:
        """Give the stand-ins what the native environment has just returned."""
        slot = self._slot
        slot.number += 1
        slot.actions = actions
        slot.observed = Observed(self.env.scenario, obs)
        slot.info = {key: values for key, values in info.items() if not key.startswith("_")}

    def _batch(self, observations: Any) -> Any:
        """Join the wrappers' observations into one batch, if each has taken the slot."""
        if any(stand_in.given != self._slot.number for stand_in in self._stand_ins):
            raise InputError(PASS_ON)
        return self._in_space(observations, self.single_observation_space)

    def _in_space(self, observations: Any, space: Any) -> Any:
        """Join the wrappers' observations into a batch of `space`, which may be a Dict or Tuple."""
        if isinstance(space, gym.spaces.Dict):
            return {
                key: self._in_space([obs[key] for obs in observations], inner)
                for key, inner in space.items()
            }
        if isinstance(space, gym.spaces.Tuple):
            return tuple(map(self._in_space, zip(*observations, strict=True), space))
        return self._joined(observations, space.shape, "observation").astype(
            space.dtype, copy=False
        )

    def _joined(self, values: Any, shape: tuple[int, ...], what: str) -> Array:
        """Return the parts' `values` as one array, with a row of that `shape` for each instance."""
        joined = np.array(values)
        wanted = (self.instances_in_a_part, *shape) if self._is_vector else shape
        if joined.shape[1:] != wanted:
            raise InputError(f"its {what} has the shape {joined.shape[1:]}, not {wanted}")
        if joined.dtype.kind not in "biuf" or not np.isfinite(joined).all():
            raise InputError(f"its {what} holds something other than finite numbers")
        return joined.reshape(-1, *shape)[: self.num_envs]

    @contextlib.contextmanager
    def _naming_the_wrapper(self) -> Iterator[None]:
        """Turn any error into a `WrapperError` that names the wrapper, and its line if known."""
        try:
            yield
        except Exception as error:
            cause = _in_one_line(error)
            missing = obstacle(self.env.scenario)
            if missing and "sent_by_user" in cause:
                cause += f", which is unknown with {missing}"
            module = self._name.partition(":")[0]
            frames = traceback.walk_tb(error.__traceback__)
            lines = [line for frame, line in frames if frame.f_globals.get("__name__") == module]
            if lines:
                cause += f" (line {lines[-1]} of {module})"
            raise WrapperError(f"the wrapper {self._name} failed: {cause}") from error


def wrapped_in(env: Any) -> Any:
    """Return the `Wrapped` among an environment's layers, or None."""
    return next((layer for layer in layers_of(env) if isinstance(layer, Wrapped)), None)


def _wrap(factory: Callable[[Any], Any], stand_in: Any) -> Any:
    """Return `factory(stand_in)`, and refuse a result that is not that stand-in, wrapped."""
    part = factory(stand_in)
    kind = VectorEnv if isinstance(stand_in, VectorEnv) else gym.Env
    if not isinstance(part, kind) or part.unwrapped is not stand_in:
        raise InputError(f"it must return the environment that it gets, wrapped, not {part!r}")
    return part


def _share_generators(parts: list[Any]) -> None:
    """Give every part the random generators that the first part's wrappers hold as attributes.

    In a plain loop one generator serves all episodes. Copies of it would give each the same draws.
    """
    first = chain_of(parts[0])[:-1]
    for part in parts[1:]:
        for source, layer in zip(first, chain_of(part), strict=False):
            for name, value in vars(source).items():
                if isinstance(value, GENERATORS):
                    setattr(layer, name, value)


def _in_one_line(error: Exception) -> str:
    """Return an error's message on one line, after its type unless it is an `InputError`."""
    text = " ".join(str(error).split())
    return text if isinstance(error, InputError) else f"{type(error).__name__}: {text}"
