"""Utilities for all of `marc_env`: Numba on first use, reading text, and users' code."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
