"""A user's wrappers around the native vector environment.

The native environment simulates each slot first. The wrappers then step stub environments, which
return that slot's results. So ordinary and vector wrappers both get the channels of an unwrapped
evaluation, and the unwrapped observations and bits stay known. It also means that a wrapper cannot
change an action, or end an episode early.
"""

import contextlib
import copy
import random
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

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

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_SAME_REWARD = 1e-6  # a wrapper may round the reward to float32


class WrapperError(InputError):
    """A user's wrapper has raised an exception, or returned an invalid output."""


class EndedEarly(InputError):
    """A wrapper has ended an episode before its time limit."""


class Changes(NamedTuple):
    """Which of the environment's outputs a wrapper has been seen to change."""

    reward: bool = False
    observations: bool = False
    masks: bool = False

    def union(self, other: "Changes") -> "Changes":
        """Return the field-by-field logical OR of two records of a wrapper's changes."""
        return Changes(*(ours or theirs for ours, theirs in zip(self, other, strict=True)))


class Episode(NamedTuple):
    """A recorded episode of an unwrapped `MarcVectorEnv`, in one sub-environment or several.

    The arrays have a row for each sub-environment. Those of the steps hold one slot after another.
    """

    gains_db: Array
    first_obs: Array
    first_info: dict[str, Array]
    actions: Array
    obs: Array
    reward: Array
    info: dict[str, Array]


class Replayed(NamedTuple):
    """A wrapper's observations, masks and rewards at each step of a replayed `Episode`.

    The masks are None unless the wrapper has its own.
    """

    obs: Any
    masks: Array | None
    reward: Array


class Wrapped(VectorWrapper):
    """Applies a user's Gymnasium wrapper to a `MarcVectorEnv`'s observations, rewards and masks.

    Each slot is simulated first. Copies of the wrapper then step stub environments, which return
    that slot's results. The info stays unwrapped. A checkpoint pickles this class, so
    `agents.legacy` must follow a change to its attributes.

    Args:
        env: the `MarcVectorEnv`. All its episodes must end together.
        name: the wrapper's name, for messages.
        factory: takes an environment and returns it wrapped. It is offered a vector one first.
        size: how many sub-environments it wraps at a time, if that is known; 0 for a non-vector
            wrapper. It must divide their number.

    Attributes:
        parts: what `factory` returned, once for each stub environment.
        changes: what the wrappers have changed so far.
        training_aids: the names of the layers that `leave_out_training_aids` has switched off.
    """

    env: Any
    changes = Changes()
    training_aids: tuple[str, ...] = ()
    _has_ended = False

    def __init__(
        self, env: MarcVectorEnv, name: str, factory: Callable[[Any], Any], size: int | None = None
    ) -> None:
        super().__init__(env)
        self._name = name
        self._slot = LastSlot()
        self._slot.gains_db = np.asarray(env.gains_db)  # type: ignore[attr-defined]
        with self._naming_the_wrapper():
            self.parts = self._wrap_stubs(factory, size)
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

    def _wrap_stubs(self, factory: Callable[[Any], Any], size: int | None) -> list[Any]:
        """Build the user's wrappers, by calling `factory` on stub environments.

        It tries vector stubs of `size` sub-environments first and, if that fails, one stub for
        each.
        """
        count = self.num_envs
        vector_error = None
        if size != 0:
            part_rows = np.arange(count).reshape(-1, size or count)
            try:
                return [
                    _wrap(factory, VectorStandIn(self.env, self._slot, rows)) for rows in part_rows
                ]
            except Exception as error:  # an ordinary wrapper may fail on it in any way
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

    def leave_out_training_aids(self) -> None:
        """Bypass wrappers that only rescale the reward for training, such as NormalizeReward."""
        names = []
        for part in self.parts:
            for layer in reversed(chain_of(part)[:-1]):  # one may take the step of another
                if role_of(layer) is Role.TRAINING_AID:
                    layer.step = layer.env.step
                    names.append(type(layer).__name__)
        self.training_aids = tuple(dict.fromkeys(names))

    @property
    def plain(self) -> Array:
        """The `MarcVectorEnv`'s latest observations, before any wrapper changed them."""
        return self._slot.observed.obs

    @property
    def plain_reward(self) -> Array:
        """The `MarcVectorEnv`'s latest rewards, before any wrapper changed them."""
        return self._slot.reward

    @property
    def is_vector(self) -> bool:
        """Whether the user's wrapper wraps a vector environment, and not a single one."""
        return self._is_vector

    @property
    def instances_in_a_part(self) -> int:
        """How many sub-environments each copy of the user's wrapper wraps: 1 unless vectorised."""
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
            return self._checked_masks(part_masks, self._slot.observed.masks)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        """Reset the `MarcVectorEnv`, and then the copies of the user's wrapper.

        Each copy's seed is `seed` + 1 + the index of its first sub-environment.
        """
        self._has_ended = False
        obs, info = self.env.reset(seed=seed, options=options)
        self._offer(None, obs, info)
        self._slot.gains_db = np.asarray(self.env.gains_db)
        with self._naming_the_wrapper():
            observations = self._reset_parts(seed)
            return self._checked_observations(observations, obs), info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step the `MarcVectorEnv`, and then pass the results through the user's wrappers.

        As in any Gymnasium vector environment, the step after an episode's last only resets.
        """
        if self._has_ended:
            obs, info = self.reset()
            none = np.zeros(self.num_envs, np.bool_)
            return obs, np.zeros(self.num_envs), none, none.copy(), info
        slot = self._slot
        actions = np.asarray(actions)
        obs, slot.reward, terminated, slot.truncated, info = self.env.step(actions)
        self._offer(actions, obs, info)
        with self._naming_the_wrapper():
            pairs = zip(self.parts, self._stand_ins, strict=True)
            steps = [part.step(actions[stand_in.rows]) for part, stand_in in pairs]
            observations, rewards, terminations, truncations, _ = zip(*steps, strict=True)
            reward = self._checked_rewards(rewards)
            ended = self._joined(terminations, (), "end flag").astype(bool)
            cut = self._joined(truncations, (), "end flag").astype(bool)
            self._require_ends_in_time(ended | cut, slot.truncated)
            self._require_passed_on()
            obs = self._checked_observations(observations, obs)
        self._has_ended = bool(slot.truncated.all())
        return obs, reward, terminated | ended, slot.truncated, info

    def replay(self, episode: Episode, seed: int) -> Replayed:
        """Feed a recorded episode to the user's wrapper; return its observations, masks, rewards.

        One wrapper object must cover all sub-environments. It gets what `reset(seed=seed)` and
        `step` would give it. This is several times faster, because nothing is simulated, and its
        outputs are checked all at once.
        """
        slot = self._slot
        self._offer(None, episode.first_obs, episode.first_info)
        slot.gains_db = episode.gains_db
        at_the_start = slot.observed
        with self._naming_the_wrapper():
            (first_obs,) = self._reset_parts(seed)
            self._offer(episode.actions, episode.obs, episode.info)
            slot.reward = episode.reward
            slot.truncated = np.arange(len(episode.reward)) >= len(episode.reward) - self.num_envs
            observations, masks, rewards = self._replay_steps(first_obs)

            before_last = slice(-self.num_envs)
            plain = np.concatenate([at_the_start.obs, episode.obs[before_last]])
            checked_masks = None
            if self.has_own_masks:
                plain_masks = np.concatenate([at_the_start.masks, slot.observed.masks[before_last]])
                checked_masks = self._checked_masks(masks, plain_masks)
            obs = self._checked_observations(observations, plain)
            return Replayed(obs, checked_masks, self._checked_rewards(rewards))

    def _replay_steps(self, obs: Any) -> tuple[list[Any], list[Any], list[Any]]:
        """Step the user's wrapper through a recorded episode's actions, without simulating.

        `obs` is the observation that the wrapper returned on reset.

        Returns:
            The wrapper's observations and any masks before each action, and its rewards.
        """
        slot: Any = self._slot
        (part,), (stand_in,), (masking,) = self.parts, self._stand_ins, self._masking
        has_own_masks = self.has_own_masks
        has_any = np.any if self._is_vector else bool
        observations, masks, rewards = [], [], []
        for offset in range(0, len(slot.actions), self.num_envs):
            # A wrapper may write its next output into the same array.
            observations.append(_copied(obs))
            if has_own_masks:
                masks.append(_copied(masking.action_masks()))
            slot.number += 1
            slot.offset = offset
            obs, reward, terminated, truncated, _ = part.step(slot.actions[offset + stand_in.rows])
            rewards.append(_copied(reward))
            if has_any(terminated) or has_any(truncated):
                break
            if stand_in.given != slot.number:
                raise InputError(PASS_ON)
        have_ended = np.logical_or(terminated, truncated)
        self._require_ends_in_time(have_ended, slot.truncated[offset : offset + self.num_envs])
        self._require_passed_on()
        return observations, masks, rewards

    def _reset_parts(self, seed: int | None) -> list[Any]:
        """Reset each copy of the user's wrapper with its own seed, and return the observations."""
        observations = []
        for number, part in enumerate(self.parts):
            part_seed = None if seed is None else seed + 1 + number * self.instances_in_a_part
            observations.append(part.reset(seed=part_seed)[0])
        self._require_passed_on()
        return observations

    def _require_ends_in_time(self, have_ended: Array, are_due: Array) -> None:
        """Raise `InputError` if a wrapper ends an episode early, or misses its own time limit."""
        if (have_ended & ~are_due).any():
            raise EndedEarly(
                "it ends an episode early: if it is a time limit, give its length as slots"
            )
        if not self._stand_ins[0].truncates and (are_due & ~have_ended).any():
            raise InputError("it ends some episodes early: all must have the same length")

    def _offer(self, actions: Array | None, obs: Array, info: dict[str, Any]) -> None:
        """Store a simulated reset or step, for stub environments to give the user's wrappers."""
        self._slot.replace(actions, Observed(self.env.scenario, obs), info)

    def _require_passed_on(self) -> None:
        """Raise `InputError` if a wrapper did not call its inner env's `reset` or `step`."""
        if any(stand_in.given != self._slot.number for stand_in in self._stand_ins):
            raise InputError(PASS_ON)

    def _checked_observations(self, observations: Any, plain: Array) -> Any:
        """Batch the wrappers' observations, and note if they differ from the unwrapped `plain`."""
        obs = self._in_space(observations, self.single_observation_space)
        if not self.changes.observations and not np.array_equal(obs, plain):
            self.changes = self.changes._replace(observations=True)
        return obs

    def _checked_masks(self, part_masks: Any, plain: Array) -> Array:
        """Batch the wrappers' action masks, and note if they differ from the unwrapped `plain`."""
        masks = self._joined(part_masks, (len(self.env.actions),), "action mask").astype(bool)
        if not masks.any(axis=1).all():
            raise InputError("its action mask allows no action")
        if not self.changes.masks and not np.array_equal(masks, plain):
            self.changes = self.changes._replace(masks=True)
        return masks

    def _checked_rewards(self, rewards: Any) -> Array:
        """Batch the wrappers' rewards, and record whether they differ from the environment's."""
        reward = self._joined(rewards, (), "reward").astype(np.float64)
        plain = self._slot.reward
        if not self.changes.reward and not np.allclose(reward, plain, rtol=_SAME_REWARD, atol=0):
            self.changes = self.changes._replace(reward=True)
        return reward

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
        """Stack the wrapper copies' outputs, and check that each row is finite and of `shape`."""
        joined = np.array(values)
        wanted = (self.instances_in_a_part, *shape) if self._is_vector else shape
        if joined.shape[1:] != wanted:
            raise InputError(f"its {what} has the shape {joined.shape[1:]}, not {wanted}")
        if joined.dtype.kind not in "biuf" or not np.isfinite(joined).all():
            raise InputError(f"its {what} holds something other than finite numbers")
        return joined.reshape(-1, *shape)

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
    """Return the layer that applies a user's wrappers (`Wrapped`) in an environment, or None."""
    return next((layer for layer in layers_of(env) if isinstance(layer, Wrapped)), None)


def _wrap(factory: Callable[[Any], Any], stand_in: Any) -> Any:
    """Return `factory(stand_in)`. Raise `InputError` unless that wraps the stub env `stand_in`."""
    part = factory(stand_in)
    kind = VectorEnv if isinstance(stand_in, VectorEnv) else gym.Env
    if not isinstance(part, kind) or part.unwrapped is not stand_in:
        raise InputError(f"it must return the environment that it gets, wrapped, not {part!r}")
    return part


def _copied(output: Any) -> Any:
    """Return a deep copy of a wrapper's output, quickly if it is an array or a number."""
    if isinstance(output, np.ndarray):
        return output.copy()
    return output if isinstance(output, float) else copy.deepcopy(output)


def _share_generators(parts: list[Any]) -> None:
    """Make all copies of a wrapper share the random generators that the first copy holds.

    In a sequential loop one generator serves all episodes. Copies would give each the same draws.
    """
    first = chain_of(parts[0])[:-1]
    for part in parts[1:]:
        for source, layer in zip(first, chain_of(part), strict=False):
            for name, value in vars(source).items():
                if isinstance(value, _GENERATORS):
                    setattr(layer, name, value)


def _in_one_line(error: Exception) -> str:
    """Return an error's message on one line, after its type unless it is an `InputError`."""
    text = " ".join(str(error).split())
    return text if isinstance(error, InputError) else f"{type(error).__name__}: {text}"
