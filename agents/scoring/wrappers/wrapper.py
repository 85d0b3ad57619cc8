"""A user's wrapper as it was given: by name, as a factory, or around an environment."""

import io
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym

from agents.scoring.wrappers.stack import Role, chain_of, role_of
from agents.scoring.wrappers.wrapped import Wrapped
from marc_env import InputError, MarcVectorEnv, Scenario
from marc_env.errors import shown
from marc_env.support.fingerprint import Fingerprint, fingerprint
from marc_env.support.plugins import import_factory, source_digest


class Wrapper(NamedTuple):
    """A user's Gymnasium wrapper, as a named factory that can wrap any environment anew.

    Attributes:
        name: "module:factory" if it was given so, and otherwise what messages call it.
        factory: takes an environment and returns it wrapped.
        size: how many sub-environments it wraps at a time, if known; 0 for a non-vector wrapper.
        source: if it was named, a hash of its module's file.
        code: if it was named, a hash of all the user's code that it uses.
    """

    name: str
    factory: Callable[[Any], Any]
    size: int | None = None
    source: str | None = None
    code: Fingerprint | None = None

    @classmethod
    def of(cls, given: Any) -> "Wrapper":
        """Make a `Wrapper` from a "module:factory" string, a factory or another `Wrapper`.

        One that was given as a string gets a hash of its current code, so that later edits show.
        """
        if isinstance(given, Wrapper):
            return given if given.code is None else given._replace(code=fingerprint(given.factory))
        if isinstance(given, str):
            factory = import_factory(given)
            return cls(given, factory, None, source_digest(factory), fingerprint(factory))
        if not callable(given):
            raise InputError(f"wrapper={shown(given)} is neither 'module:factory' nor a factory")
        return cls(getattr(given, "__name__", type(given).__name__), given)

    @classmethod
    def copying(cls, env: Any, name: str) -> "Wrapper":
        """Return a `Wrapper` that copies the wrappers around `env`, in their state at each use."""
        size = env.num_envs if isinstance(env, gym.vector.VectorEnv) else 0
        return cls(name, _Copier(env), size)

    @property
    def is_copied(self) -> bool:
        """Whether the user gave an environment that was already wrapped, and not a factory."""
        return isinstance(self.factory, _Copier)

    def as_time_limit(self) -> "Wrapper":
        """Return a variant of this wrapper that must end each episode itself, as a time limit."""

        def factory(stand_in: Any) -> Any:
            """Wrap a stub environment, and leave the truncation of episodes to the wrapper."""
            stand_in.truncates = False
            return self.factory(stand_in)

        return self._replace(factory=factory)

    def recorded(self) -> dict[str, Any]:
        """Return the wrapper's name and hashes of its code, to store with a run or a result."""
        code = self.code and self.code.digest
        return {"wrapper": self.name, "wrapper_source": self.source, "wrapper_code": code}

    def require_named(self) -> None:
        """Raise `InputError` unless the wrapper was given as "module:factory", to be rebuilt."""
        if self.code is None:
            raise InputError(
                f"to be stored with a run, the wrapper {self.name} needs a name: give the plain "
                "scenario, and Protocol(wrapper='module:factory')"
            )

    def around(self, env: MarcVectorEnv) -> Wrapped:
        """Wrap a `MarcVectorEnv` in new copies of the user's wrapper."""
        return Wrapped(env, self.name, self.factory, self.size)


class _Copier:
    """A factory that puts copies of one environment's wrappers around a stub environment.

    It pickles them. Unlike `copy.deepcopy`, that also copies what a lambda holds, which may be the
    environment.
    """

    def __init__(self, env: Any) -> None:
        self._env = env

    def __call__(self, stand_in: Any) -> Any:
        """Wrap the stub env `stand_in` in copies of the user's wrappers, omitting monitors etc."""
        *wrappers, innermost = chain_of(self._env)
        slots = stand_in.spec.max_episode_steps
        limits = [layer for layer in wrappers if _ends_episodes_after(slots, layer)]
        if limits and stand_in.scenario.window != slots:
            stand_in.truncates = False  # the wrappers inside a TimeLimit do not learn of the end
        left_out = {id(layer) for layer in wrappers if role_of(layer) is Role.LEFT_OUT}
        left_out -= {id(layer) for layer in limits}
        not_copied = [stand_in]

        class Pickler(cloudpickle.Pickler):
            """Pickles the wrappers, but not the environment, classes or scenarios they hold."""

            def persistent_id(self, value: Any) -> int | None:
                """Return a pickle id for an environment, class or scenario, so it is not copied."""
                if value is innermost:
                    return 0
                if isinstance(value, type | Scenario):
                    not_copied.append(value)
                    return len(not_copied) - 1
                return None

            def reducer_override(self, value: Any) -> Any:
                """Drop a wrapper that evaluation skips, by pickling its inner env instead."""
                if id(value) in left_out:
                    return _itself, (value.env,)
                return super().reducer_override(value)

        class Unpickler(pickle.Unpickler):
            """Rebuilds the wrappers around the stub environment."""

            def persistent_load(self, index: int) -> Any:
                """Return the shared value that `persistent_id` gave this index."""
                return not_copied[index]

        file = io.BytesIO()
        try:
            Pickler(file).dump(self._env)
        except Exception as error:  # pickle raises many kinds
            raise InputError(
                f"it cannot be copied for each episode ({error}): give the plain scenario, and "
                "a function that wraps an environment as wrapper="
            ) from error
        return Unpickler(io.BytesIO(file.getvalue())).load()


def time_limit_of(layer: Any) -> int | None:
    """Return a Gymnasium `TimeLimit` wrapper's maximum episode steps, or None for other layers."""
    if isinstance(layer, gym.wrappers.common.TimeLimit):
        return layer._max_episode_steps
    return None


def _ends_episodes_after(slots: int, layer: Any) -> bool:
    """Tell whether a layer is a Gymnasium TimeLimit of exactly `slots` slots."""
    return time_limit_of(layer) == slots


def _itself(value: Any) -> Any:
    """Return `value` unchanged. Unpickling calls this in place of a wrapper that is left out."""
    return value
