"""Utilities for all of `marc_env`: lazy Numba compilation, reading text, and loading plugins."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


def slices(count: int, size: int) -> list[slice]:
    """Divide `count` items into consecutive slices of `size`, or of one item if that is 0."""
    size = max(size, 1)
    return [slice(start, start + size) for start in range(0, count, size)]
