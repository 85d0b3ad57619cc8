"""Numba on demand: nothing is imported or compiled until a kernel is first called."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from marc_env.support.fingerprint import digest_within

F = TypeVar("F", bound=Callable[..., Any])

_unregistered: list[Callable[..., Any]] = []


def shared(function: F) -> F:
    """Mark a plain Python function that kernels may call as well."""
    _unregistered.append(function)
    return function


def kernel(function: F) -> F:
    """Compile a loop on its first call. It cannot allocate: pass its outputs in.

    Numba is slower to recognise a named tuple than a plain one. So a kernel that may be called in
    every slot takes `tuple(named)`, and names its fields again.
    """

    @functools.cache
    def compiled() -> Callable[..., Any]:
        import numba
        from numba.extending import register_jitable

        # Without the runtime there is no reference counting, which costs more than a slot does.
        options: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
        while _unregistered:
            register_jitable(forceinline=True, **options)(_unregistered.pop())
        # Numba's cache watches the kernel's file only. The name ties it to all the code and the
        # constants that the kernel uses, as they are in this process.
        function.__qualname__ = f"{function.__name__}_{digest_within('marc_env', function)}"
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no folder to keep the cache in
            return numba.njit(**options)(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return compiled()(*args)

    return cast(F, call)
