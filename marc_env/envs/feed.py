"""An episode's channels and arrivals, drawn a block ahead. They never depend on the actions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from marc_env.envs.poisson import poisson
from marc_env.rules.reception import shown, usable
from marc_env.scenario import Scenario
from marc_env.support import Array

# A block is small enough to stay in the processor's cache.
_BLOCK_VALUES = 60_000
_BLOCK_SLOTS = 256


@dataclass
class _Cohort:
    """Episodes that started in the same slot, and are drawn together.

    A channel's `state` is opaque, so episodes that start at another time need another cohort.
    """

    size: int  # how many episodes; copies share one
    envs: NDArray[np.intp]  # the environments that started them
    episodes: NDArray[np.intp]  # which episode each of those plays
    state: Any = None


class Feed:
    """The current block of `envs` episodes. Each array has the shape (slots, envs, links).

    Attributes:
        snr: the true SNRs as the rules get them, which decide a slot's outcome.
        seen: the SNRs that the agent is told, which decide the mask.
        encoded: `seen` as it appears in observations.
        arrivals: the bits that arrive before each slot, (slots, envs, users with a queue).
    """

    snr: Array
    seen: Array
    encoded: NDArray[np.float32]
    arrivals: NDArray[np.float64]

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
        self.start_together()
        self.refill()

    def refill(self) -> None:
        """Move on to the next block."""
        oldest, *later = self._cohorts.values()
        if later:
            self.snr, self.seen = np.empty_like(self.snr), np.empty_like(self.seen)
            for cohort in (oldest, *later):  # an environment's latest episode is written last
                self._write(cohort, 0)
            self.encoded = shown(self._scenario, self.seen)
        else:
            snr, seen = self._draw(oldest, self.slots)
            self.snr, self.seen, self.encoded = map(
                self._for_copies, (snr, seen, shown(self._scenario, seen))
            )
        self.arrivals = self._for_copies(self._draw_arrivals())

    def restart(self, which: NDArray[np.bool_], row: int) -> None:
        """Start some environments' channels anew, from this `row` of the block on.

        Arrivals run on, because those of different slots are independent.
        """
        envs = np.flatnonzero(which)
        groups, episodes = np.unique(envs // self._copies, return_inverse=True)
        number = max(self._cohorts) + 1
        self._cohorts[number] = _Cohort(len(groups), envs, episodes)
        self._cohort_of[envs] = number
        for finished in self._cohorts.keys() - set(self._cohort_of.tolist()):
            del self._cohorts[finished]
        if self.seen is self.snr:  # the new episodes may come with an estimate
            self.seen = self.snr.copy()
        self._write(self._cohorts[number], row)
        self.encoded[row:, envs] = shown(self._scenario, self.seen[row:, envs])

    def start_together(self, state: Any = None) -> None:
        """Make all episodes one cohort."""
        envs = np.arange(self._envs * self._copies)
        self._cohorts = {0: _Cohort(self._envs, envs, envs // self._copies, state)}
        self._cohort_of = np.zeros(len(envs), np.intp)

    def _draw(self, cohort: _Cohort, slots: int) -> tuple[Array, Array]:
        """The true and the seen SNRs of a cohort's next slots."""
        snr, estimate, cohort.state = self._scenario.channel_model.draw(
            self._rng, self._scenario.mean_snr, slots, cohort.size, cohort.state
        )
        seen = snr if estimate is None else estimate
        if self._scenario.rates is not None:  # in float64, so that a packet has its exact size
            snr = usable(self._scenario, snr.astype(np.float64), estimate)
        return snr, seen

    def _write(self, cohort: _Cohort, row: int) -> None:
        snr, seen = self._draw(cohort, self.slots - row)
        self.snr[row:, cohort.envs] = snr.take(cohort.episodes, axis=1)
        self.seen[row:, cohort.envs] = seen.take(cohort.episodes, axis=1)

    def _for_copies(self, block: Array) -> Array:
        return block if self._copies == 1 else block.repeat(self._copies, axis=1)

    def _draw_arrivals(self) -> Array:
        scenario = self._scenario
        shape = (self.slots, self._envs, scenario.layout.queued_users)
        if not scenario.traffic:
            return np.empty(shape)
        means = [rate / scenario.packet_size for rate in scenario.arrival_rate]
        return poisson(self._packets, means, shape) * scenario.packet_size
