"""Numba on demand: nothing is imported or compiled until a kernel is first called."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from marc_env.support import Array
from marc_env.support.fingerprint import digest_within

F = TypeVar("F", bound=Callable[..., Any])

_unregistered: list[Callable[..., Any]] = []
_CACHE_LINE = 64  # bytes


def shared(function: F) -> F:
    """Register a plain Python function so that Numba kernels can call it too."""
    _unregistered.append(function)
    return function


def kernel(function: F) -> F:
    """Decorate a function so that Numba compiles it on its first call, and caches it on disk.

    A kernel cannot allocate, so pass its outputs in. Numba is slower to recognise a named tuple
    than a plain one. So a kernel that may be called in every slot takes `tuple(named)`, and names
    its fields again.
    """

    @functools.cache
    def compiled() -> Callable[..., Any]:
        """Import Numba, and return its dispatcher for the function."""
        import numba
        from numba.extending import register_jitable

        from marc_env.support.kernel_cache import KernelCache

        # Without the runtime there is no reference counting, which costs more than a slot does.
        options: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
        options["no_cfunc_wrapper"] = True  # an entry for C, which would be compiled as well
        while _unregistered:
            register_jitable(forceinline=True, **options)(_unregistered.pop())
        # Numba's cache watches the kernel's file only. The name ties it to all the code and the
        # constants that the kernel uses, as they are in this process.
        function.__qualname__ = f"{function.__name__}_{digest_within('marc_env', function)}"
        dispatcher = numba.njit(**options)(function)
        with contextlib.suppress(RuntimeError, OSError):  # no folder to keep the cache in
            dispatcher._cache = KernelCache(function)  # where `cache=True` puts Numba's own
        return dispatcher

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        """Run the compiled function."""
        return compiled()(*args)

    return cast(F, call)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return an array of zeros that starts on a cache line, where vectorised loops run faster."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)
