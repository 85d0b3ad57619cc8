"""A user's objective: the Gymnasium wrapper that they name, or that is around their environment."""

import io
import pickle
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym
import numpy as np

from agents.scoring.wrapped import Wrapped
from agents.scoring.wrappers import layers_of
from agents.support.seeds import stream
from marc_env import InputError, MarcVectorEnv, Scenario
from marc_env.errors import shown
from marc_env.rules import user_shares
from marc_env.support.fingerprint import Fingerprint, fingerprint
from marc_env.support.plugins import import_factory, source_digest

_TRIAL_EPISODES, _TRIAL_SLOTS = 4, 100


class Effect(NamedTuple):
    """What a wrapper did in a short trial with random actions.

    Attributes:
        name: the wrapper's.
        changes_observations: whether they were other than the plain ones.
        changes_reward: likewise.
        space: of an observation.
        kinds: the classes that it consists of.
    """

    name: str
    changes_observations: bool
    changes_reward: bool
    space: Any
    kinds: set[type]


class Wrapper(NamedTuple):
    """`factory(env)` returns an environment wrapped. See `Wrapped` for `size`.

    One that was named as `module:factory` has that `name`, and the digests of its code.
    """

    name: str
    factory: Callable[[Any], Any]
    size: int | None = None
    source: str | None = None
    code: Fingerprint | None = None

    @classmethod
    def of(cls, given: Any) -> "Wrapper":
        """From `module:factory` or a factory. A named one gets the digests that it has now."""
        if isinstance(given, Wrapper):
            return given if given.code is None else given._replace(code=fingerprint(given.factory))
        if isinstance(given, str):
            factory = import_factory(given)
            return cls(given, factory, None, source_digest(factory), fingerprint(factory))
        if not callable(given):
            raise InputError(f"wrapper={shown(given)} is neither 'module:factory' nor a factory")
        return cls(getattr(given, "__name__", type(given).__name__), given)

    def recorded(self) -> dict[str, Any]:
        """As plain data."""
        code = self.code and self.code.digest
        return {"wrapper": self.name, "wrapper_source": self.source, "wrapper_code": code}

    def require_named(self) -> None:
        """Refuse one that a run or a benchmark could not make again."""
        if self.code is None:
            raise InputError(
                f"to be stored with a run, the wrapper {self.name} needs a name: give the plain "
                "scenario, and Protocol(wrapper='module:factory')"
            )

    def around(self, env: MarcVectorEnv) -> Wrapped:
        """The environment, wrapped."""
        return Wrapped(env, self.name, self.factory, self.size)

    def effect(self, scenario: Scenario, slots: int) -> Effect:
        """Try it on channels that no score is taken on."""
        slots, per_user = min(slots, _TRIAL_SLOTS), user_shares.are_known(scenario)
        env = self.around(MarcVectorEnv(_TRIAL_EPISODES, scenario, slots, per_user=per_user))
        rng = np.random.default_rng(0)
        same = np.array_equal(env.reset(seed=stream("search", 0))[0], env.plain)
        for actions in rng.integers(len(scenario.actions), size=(slots, _TRIAL_EPISODES)):
            same &= np.array_equal(env.step(actions)[0], env.plain)
        kinds = {type(layer) for layer in layers_of(env.parts[0])}
        return Effect(self.name, not same, env.changed_reward, env.single_observation_space, kinds)


def copying(kept: Sequence[Any]) -> Wrapper:
    """A wrapper that copies those of an environment, as they are when it is used.

    `kept` are layers of it, from the outside in. The layers between them are left out.
    """
    size = kept[0].num_envs if isinstance(kept[0], gym.vector.VectorEnv) else 0
    return Wrapper(", ".join(type(layer).__name__ for layer in kept), _Copier(kept), size)


class _Copier:
    """Unlike `copy.deepcopy`, it also copies what a lambda holds, which may be the environment."""

    def __init__(self, kept: Sequence[Any]) -> None:
        self._kept = kept

    def __call__(self, stand_in: Any) -> Any:
        kept, shared = self._kept, [stand_in]
        layers = {id(layer) for layer in layers_of(kept[0])} - {id(layer) for layer in kept}
        innermost = kept[0].unwrapped

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, value: Any) -> int | None:
                if value is innermost:
                    return 0
                if isinstance(value, type | Scenario):
                    shared.append(value)
                    return len(shared) - 1
                return None

            def reducer_override(self, value: Any) -> Any:
                if id(value) in layers and hasattr(value, "env"):
                    return _itself, (value.env,)
                return super().reducer_override(value)

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, place: int) -> Any:
                return shared[place]

        try:
            Pickler(file := io.BytesIO()).dump(kept[0])
        except Exception as error:  # pickle raises many kinds
            raise InputError(
                f"it cannot be copied for each episode ({error}): give the plain scenario, and "
                "a function that wraps an environment as wrapper="
            ) from error
        return Unpickler(io.BytesIO(file.getvalue())).load()


def _itself(value: Any) -> Any:
    return value
