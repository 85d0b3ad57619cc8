"""Validation of an unpickled environment's arrays, before a Numba kernel uses them.

A compiled kernel does not test its indices, so an array of another shape would make it read or
write past the end.
"""

from typing import Any

import numpy as np

from marc_env.errors import InputError
from marc_env.support import Array

# Plain values, arrays and random generators, by name.
State = dict[str, Any]


def stored_array(state: State, name: str, shape: tuple[int, ...], kinds: str = "f") -> Array:
    """Return the array `state[name]` of a pickle, after checking its shape and type.

    `kinds` lists the allowed values of `dtype.kind`. A read-only array is copied.
    """
    array = state[name]
    if not isinstance(array, np.ndarray) or array.dtype.kind not in kinds:
        raise InputError(f"the stored environment is damaged: its {name} is no array of numbers")
    if array.shape != shape:
        raise InputError(
            f"the stored environment does not fit its scenario: its {name} has the shape "
            f"{array.shape}, not {shape}"
        )
    return array if array.flags.writeable else array.copy()
