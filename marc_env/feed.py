"""An episode's channels and arrivals, drawn a block ahead. They never depend on the actions."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from marc_env.observation import encode
from marc_env.scenario import Scenario

# A block is small enough to stay in the processor's cache.
_BLOCK_VALUES = 60_000
_BLOCK_SLOTS = 256


class Feed:
    """The current block of `envs` episodes. Each array has the shape (slots, envs, links).

    Attributes:
        snr: the true SNRs, which decide a slot's outcome.
        seen: the SNRs that the agent is told, which decide the mask.
        encoded: `seen` as it appears in observations.
        arrivals: the bits that arrive before each slot, (slots, envs, users with a queue).
    """

    snr: NDArray[Any]
    seen: NDArray[Any]
    encoded: NDArray[np.float32]
    arrivals: NDArray[np.float64]

    _copies = 1  # also of a checkpoint that does not record them

    def __init__(
        self, scenario: Scenario, rng: np.random.Generator, envs: int, copies: int = 1
    ) -> None:
        self.slots = min(_BLOCK_SLOTS, max(1, _BLOCK_VALUES // (envs * scenario.links)))
        self._scenario = scenario
        # An episode's own generator: faster, and how long it runs leaves the next one unchanged.
        words = rng.integers(2**63, size=2)
        self._rng = np.random.Generator(np.random.SFC64(words))
        if scenario.traffic:  # a stream of its own, so that traffic leaves the channels unchanged
            self._packets = np.random.Generator(np.random.SFC64([*words, 1]))
        self._envs, self._copies = envs // copies, copies
        self._state: Any = None
        self.refill()

    def refill(self) -> None:
        """Move on to the next block."""
        self.snr, estimate, self._state = self._scenario.channel_model.draw(
            self._rng, self._scenario.mean_snr, self.slots, self._envs, self._state
        )
        self.seen = self.snr if estimate is None else estimate
        self.encoded = encode(self.seen)
        self.arrivals = self._draw_arrivals()
        if self._copies > 1:
            for name in ("snr", "seen", "encoded", "arrivals"):
                setattr(self, name, getattr(self, name).repeat(self._copies, axis=1))

    def _draw_arrivals(self) -> NDArray[Any]:
        scenario = self._scenario
        shape = (self.slots, self._envs, scenario.layout.queued_users)
        if not scenario.traffic:
            return np.empty(shape)
        rates = scenario.arrival_rate
        mean = rates[0] if len(set(rates)) == 1 else np.array(rates)  # one value is drawn faster
        return self._packets.poisson(mean / scenario.packet_size, shape) * scenario.packet_size
