"""Resetting some environments of a Gymnasium vector environment, through all its wrappers."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorObservationWrapper, VectorWrapper
from gymnasium.wrappers.vector import NormalizeObservation, NormalizeReward
from numpy.typing import NDArray

from agents.scoring.wrappers.stack import chain_of
from agents.scoring.wrappers.wrapped import Wrapped
from marc_env import InputError

# The first refuses a partial reset, and the second forgets the returns of all environments. Their
# running statistics span episodes, so the `reset` of their base class serves in place of theirs.
_PLAIN_RESETS: dict[Any, Any] = {
    NormalizeObservation.reset: VectorObservationWrapper.reset,
    NormalizeReward.reset: VectorWrapper.reset,
}


def reset_some(env: VectorEnv, which: NDArray[np.bool_]) -> tuple[Any, Any]:
    """Reset the environments where `which` is true, and return all observations and the info."""
    layers = chain_of(env)
    if not which.all() and any(isinstance(layer, Wrapped) for layer in layers):
        raise InputError("under a wrapper, all episodes start together: give Clock stagger=False")
    with contextlib.ExitStack() as stack:
        for layer in layers:
            stack.enter_context(_with_reset_mask(layer, which))
        return env.reset()


@contextlib.contextmanager
def _with_reset_mask(layer: Any, which: NDArray[np.bool_]) -> Iterator[None]:
    """Add the option `reset_mask` to each call of a layer's `reset` within the block.

    Passing it to the outermost layer is not enough: Gymnasium's own layers remove it from the
    options that they share, and a user's wrapper may not pass options on. A layer that missed it
    would reset all environments.
    """
    patched_by_user = vars(layer).get("reset")
    reset = layer.reset
    if patched_by_user is None and type(layer).reset in _PLAIN_RESETS:
        reset = functools.partial(_PLAIN_RESETS[type(layer).reset], layer)

    def reset_with_mask(seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        return reset(seed=seed, options={**(options or {}), "reset_mask": which})

    layer.reset = reset_with_mask
    try:
        yield
    finally:
        del layer.reset
        if patched_by_user is not None:
            layer.reset = patched_by_user
