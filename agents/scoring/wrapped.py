"""A user's wrappers around the native vector environment.

That environment plays each slot first. The wrappers then step stand-ins, which hand them what their
instances have just played. So ordinary and vector wrappers both meet the channels of the plain
score, and the plain observations and bits stay known. It also means that they cannot change an
action, or end an episode.
"""

import contextlib
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from agents.base import Array
from marc_env import InputError, MarcEnv, MarcVectorEnv, Scenario
from marc_env.envs.base import ScenarioEnv
from marc_env.envs.observation import masks_from
from marc_env.rules.user_shares import obstacle

_SAME_REWARD = 1e-6  # a wrapper may round it to float32
_PASS_ON = "it must pass each step and each reset on once, as it is"
_OWN_ACTIONS = "it changes actions: change them in the agent's predict"


class WrapperError(InputError):
    """A user's wrapper has raised, or given something that cannot be played."""


class _Slot:
    """What the environment gave last. `number` counts its resets and steps."""

    number = 0
    actions: Array | None  # None after a reset
    obs: Array
    reward: Array
    truncated: Array
    gains_db: Array
    info: dict[str, Array]


class _StandIn(ScenarioEnv):
    """Gives the `rows` of each slot, once."""

    def __init__(self, scenario: Scenario, slot: _Slot, rows: Any) -> None:
        self._spaces = self._adopt(scenario, {})
        self._slot, self.rows, self.given = slot, rows, 0

    def _take(self, actions: Any = None, options: Any = None) -> Array:
        slot = self._slot
        if self.given == slot.number or (actions is None) != (slot.actions is None) or options:
            raise InputError(_PASS_ON)
        if slot.actions is not None:
            same = slot.actions[self.rows] == actions
            if not (same if isinstance(self.rows, int) else same.all()):
                raise InputError(_OWN_ACTIONS)
        self.given, self._obs = slot.number, slot.obs[self.rows]
        return self._obs.copy()

    def _episode_gains(self) -> Any:
        gains = getattr(self._slot, "gains_db", None)
        if gains is None:
            gains = np.full((np.max(self.rows) + 1, self.scenario.links), np.nan)
        own = gains[self.rows]
        return tuple(own.tolist()) if isinstance(self.rows, int) else own

    def action_masks(self) -> Array:
        masks = masks_from(self.scenario, np.atleast_2d(self._obs))
        return masks[0] if isinstance(self.rows, int) else masks


class _Single(_StandIn, gym.Env[Any, Any]):
    metadata = MarcEnv.metadata

    def __init__(self, scenario: Scenario, slot: _Slot, row: int) -> None:
        super().__init__(scenario, slot, row)
        self.observation_space, self.action_space = self._spaces

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        super().reset(seed=seed)
        return self._take(options=options), self._info()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        obs, slot, row = self._take(action), self._slot, self.rows
        return obs, slot.reward.item(row), False, slot.truncated.item(row), self._info()

    def _info(self) -> dict[str, Any]:
        row, info = self.rows, self._slot.info.items()
        return {key: x.item(row) if x.ndim == 1 else x[row].copy() for key, x in info}


class _Vector(_StandIn, VectorEnv):
    metadata = MarcVectorEnv.metadata

    def __init__(self, scenario: Scenario, slot: _Slot, rows: Array) -> None:
        super().__init__(scenario, slot, rows)
        self.num_envs = len(rows)
        self.single_observation_space, self.single_action_space = self._spaces
        self.observation_space, self.action_space = (
            batch_space(x, len(rows)) for x in self._spaces
        )

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        super().reset(seed=seed)
        return self._take(options=options), self._info()

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        obs, slot, rows = self._take(actions), self._slot, self.rows
        return obs, slot.reward[rows], np.zeros(len(rows), bool), slot.truncated[rows], self._info()

    def _info(self) -> dict[str, Any]:
        info = {key: values[self.rows] for key, values in self._slot.info.items()}
        return info | {f"_{key}": np.ones(self.num_envs, bool) for key in info}


class Wrapped(VectorWrapper):
    """`env` with the observations and rewards of a wrapper, and with its own info.

    Args:
        env: it is reset by the caller, and not by a step.
        name: the wrapper's, for messages.
        factory: takes an environment and returns it wrapped. It is offered a vector one first.
        size: how many instances it wraps at a time, if that is known; 0 for an ordinary wrapper.

    Attributes:
        parts: the wrapped stand-ins.
        changed_reward: whether a reward so far has been another than the delivered bits.
    """

    env: Any

    def __init__(
        self, env: MarcVectorEnv, name: str, factory: Callable[[Any], Any], size: int | None = None
    ) -> None:
        super().__init__(env)
        self._name, self._slot, self.changed_reward = name, _Slot(), False
        with self._blamed():
            self._stand_ins, self.parts = self._wrap(env.scenario, factory, size)
            self._is_vector = isinstance(first := self.parts[0], VectorEnv)
            space = first.single_observation_space if self._is_vector else first.observation_space
            actions = first.single_action_space if self._is_vector else first.action_space
            if actions != env.single_action_space:
                raise InputError(_OWN_ACTIONS)
        self.single_observation_space = space
        self.observation_space = batch_space(space, self.num_envs)

    def _wrap(
        self, scenario: Scenario, factory: Callable[[Any], Any], size: int | None
    ) -> tuple[list[Any], list[Any]]:
        # Wrappers such as TimeAwareObservation read the episodes' length there.
        spec = EnvSpec("marc/Wrapped-v0", max_episode_steps=self.env.max_episode_steps)

        def wrap(stand_ins: list[Any], kind: type) -> tuple[list[Any], list[Any]]:
            for each in stand_ins:
                each.spec = spec
            parts = [factory(each) for each in stand_ins]
            for part, each in zip(parts, stand_ins, strict=True):
                if not isinstance(part, kind) or part.unwrapped is not each:  # type: ignore[attr-defined]
                    raise InputError(
                        f"it must return the environment that it gets, wrapped, not {part!r}"
                    )
            return stand_ins, parts

        count, as_vector = self.num_envs, None
        if size != 0:
            size = size or count  # the last part is filled up with instances of the first
            rows = np.arange(-(-count // size) * size).reshape(-1, size) % count
            try:
                return wrap([_Vector(scenario, self._slot, each) for each in rows], VectorEnv)
            except Exception as error:  # an ordinary wrapper may refuse it in any way
                as_vector = error
        try:
            return wrap([_Single(scenario, self._slot, row) for row in range(count)], gym.Env)
        except Exception as error:
            if as_vector is None or str(as_vector) == str(error):
                raise
            raise InputError(
                f"{_said(error)}; and on a vector environment: {_said(as_vector)}"
            ) from error

    @property
    def plain(self) -> Array:
        """The environment's own observations."""
        return self._slot.obs

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        obs, info = self.env.reset(seed=seed, options=options)
        self._offer(None, obs, info)
        self._slot.gains_db = self.env.gains_db
        with self._blamed():
            seeds = [seed if seed is None else seed + n for n in range(1, len(self.parts) + 1)]
            shown = [part.reset(seed=each)[0] for part, each in zip(self.parts, seeds, strict=True)]
            return self._batch(shown), info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        slot, actions = self._slot, np.asarray(actions)
        obs, slot.reward, terminated, slot.truncated, info = self.env.step(actions)
        self._offer(actions, obs, info)
        with self._blamed():
            pairs = zip(self.parts, self._stand_ins, strict=True)
            steps = [part.step(actions[each.rows]) for part, each in pairs]
            shown, paid, *ends, _ = zip(*steps, strict=True)
            reward = self._joined(paid, (), "reward").astype(np.float64)
            ended, cut = (self._joined(x, (), "end flag").astype(bool) for x in ends)
            if ((ended | cut) & ~slot.truncated).any():
                raise InputError("it ends an episode early: give the episodes' length as slots")
            obs = self._batch(shown)
        if not self.changed_reward:
            self.changed_reward = not np.allclose(reward, slot.reward, rtol=_SAME_REWARD, atol=0)
        return obs, reward, terminated | ended, slot.truncated, info

    def _offer(self, actions: Array | None, obs: Array, info: dict[str, Any]) -> None:
        slot = self._slot
        slot.number, slot.actions, slot.obs = slot.number + 1, actions, obs
        slot.info = {key: values for key, values in info.items() if not key.startswith("_")}

    def _batch(self, shown: Any) -> Any:
        if any(each.given != self._slot.number for each in self._stand_ins):
            raise InputError(_PASS_ON)
        return self._in_space(shown, self.single_observation_space)

    def _in_space(self, shown: Any, space: Any) -> Any:
        if isinstance(space, gym.spaces.Dict):
            return {
                key: self._in_space([x[key] for x in shown], each) for key, each in space.items()
            }
        if isinstance(space, gym.spaces.Tuple):
            return tuple(map(self._in_space, zip(*shown, strict=True), space))
        return self._joined(shown, space.shape, "observation").astype(space.dtype, copy=False)

    def _joined(self, values: Any, shape: tuple[int, ...], what: str) -> Array:
        """The parts' `values` as one array, with a row of that `shape` for each instance."""
        joined = np.array(values)
        wanted = (len(self._stand_ins[0].rows), *shape) if self._is_vector else shape
        if joined.shape[1:] != wanted:
            raise InputError(f"its {what} has the shape {joined.shape[1:]}, not {wanted}")
        if joined.dtype.kind not in "biuf" or not np.isfinite(joined).all():
            raise InputError(f"its {what} holds something other than finite numbers")
        return joined.reshape(-1, *shape)[: self.num_envs]

    @contextlib.contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            cause, missing = _said(error), obstacle(self.env.scenario)
            if missing and "sent_by_user" in cause:
                cause += f", which is unknown with {missing}"
            module, frames = self._name.partition(":")[0], traceback.walk_tb(error.__traceback__)
            if lines := [n for frame, n in frames if frame.f_globals.get("__name__") == module]:
                cause += f" (line {lines[-1]} of {module})"
            raise WrapperError(f"the wrapper {self._name} failed: {cause}") from error


def _said(error: Exception) -> str:
    text = " ".join(str(error).split())
    return text if isinstance(error, InputError) else f"{type(error).__name__}: {text}"
