"""Numba on demand: nothing is imported or compiled until a kernel is first called."""

import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

_RULE_FILES = ("actions.py", "links.py", "queues.py", "slot.py")
_unregistered: list[Callable[..., Any]] = []


def shared(function: F) -> F:
    """Mark a plain Python function that kernels may call as well."""
    _unregistered.append(function)
    return function


def kernel(function: F) -> F:
    """Compile a loop on its first call. It cannot allocate: pass its outputs in."""

    @functools.cache
    def compiled() -> Callable[..., Any]:
        import numba
        from numba.extending import register_jitable

        # Without the runtime there is no reference counting, which costs more than a slot does.
        options: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
        while _unregistered:
            register_jitable(forceinline=True, **options)(_unregistered.pop())
        # Numba's cache watches the kernel's own file only; the name ties it to the rules too.
        rule = b"".join(Path(__file__).with_name(name).read_bytes() for name in _RULE_FILES)
        function.__qualname__ = f"{function.__name__}_{zlib.crc32(rule):08x}"
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no folder to keep the cache in
            return numba.njit(**options)(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return compiled()(*args)

    return cast(F, call)
