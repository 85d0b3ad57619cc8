"""Numba's cache of compiled kernels, made to survive a full disk and damaged files."""

import contextlib
from typing import Any

from numba.core.caching import FunctionCache


class KernelCache(FunctionCache):
    """A Numba disk cache that recompiles the kernel on a read or write error."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the kernel that is stored for these argument types, or None to compile it."""
        try:
            stored = super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file raises many kinds
            self._clear_index()
            return None
        # Numba writes its index first. If the disk is then full, that names another entry's file.
        if stored is not None and stored.signature.args != tuple(sig):
            return None
        return stored

    def save_overload(self, sig: Any, data: Any) -> None:
        """Write a compiled kernel to the disk cache, ignoring any write error."""
        try:
            super().save_overload(sig, data)
        except Exception:  # it reads the index as well, which may be damaged
            self._clear_index()

    def _clear_index(self) -> None:
        """Clear the kernel's cache index, so that the next compilation can be stored."""
        with contextlib.suppress(OSError):
            self.flush()
