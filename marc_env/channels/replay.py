"""The channel model that replays a recorded trace of SNRs in place of fading."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from marc_env.channels.protocol import Draw
from marc_env.support import Array


class Replay:
    """A channel model that replays `window` consecutive slots of measured SNRs in each episode.

    `trace` holds linear SNRs, (rows, links). The seed picks each episode's first row. The
    observation that follows the trace's last row shows its first.
    """

    def __init__(self, trace: NDArray[np.float64], window: int) -> None:
        self.trace = trace
        self.window = window

    def draw(
        self, rng: np.random.Generator, mean_snr: Array, slots: int, envs: int, state: Any
    ) -> Draw:
        """Return each episode's next `slots` rows of measured SNRs. `state` holds its next row."""
        rows = len(self.trace)
        first_row = state
        if first_row is None:
            first_row = rng.integers(rows - self.window + 1, size=envs)
        row_numbers = (first_row + np.arange(slots)[:, None]) % rows
        return self.trace[row_numbers], None, first_row + slots
