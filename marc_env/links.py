"""The order of the links, `U1R … UMR, U1B … UMB, RB`, and the limits on them."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

MAX_USERS = 256
MAX_MEAN_SNR_DB = 120.0
MAX_SNR = 1e15


def link_names(users: int) -> list[str]:
    """The names of a cell's 2M+1 links, in order."""
    return [f"U{user}{to}" for to in "RB" for user in range(1, users + 1)] + ["RB"]


def is_link_count(count: int) -> bool:
    """Whether `count` is 2M+1 for an allowed M."""
    return count % 2 == 1 and 3 <= count <= 2 * MAX_USERS + 1


def per_link(by_type: tuple[float, ...], users: int) -> NDArray[np.float64]:
    """Spread one value per link type (UR, UB, RB) over the links."""
    return np.repeat(np.asarray(by_type, dtype=np.float64), [users, users, 1])


def from_db(level: ArrayLike) -> NDArray[np.float64]:
    """Decibels as linear power; −inf gives 0."""
    with np.errstate(over="ignore"):
        return 10.0 ** (np.asarray(level, dtype=np.float64) / 10.0)
