"""A recorded trace in place of fading."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from marc_env.channels.protocol import Draw
from marc_env.support import Array


class Replay:
    """Plays `window` consecutive rows an episode, from a start that the seed picks.

    The observation that follows the trace's last row shows its first.
    """

    def __init__(self, trace: NDArray[np.float64], window: int) -> None:
        self.trace = trace
        self.window = window

    def draw(
        self, rng: np.random.Generator, mean_snr: Array, slots: int, envs: int, state: Any
    ) -> Draw:
        rows = len(self.trace)
        first = rng.integers(rows - self.window + 1, size=envs) if state is None else state
        return self.trace[(first + np.arange(slots)[:, None]) % rows], None, first + slots
