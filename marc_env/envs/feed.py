"""The feed: SNRs and packet arrivals, pre-drawn a block of slots at a time.

They never depend on the actions.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from marc_env.cell.layout import encode
from marc_env.channels.placements import draw_placed
from marc_env.envs.state import State, stored_array
from marc_env.rules.reception import shown, usable
from marc_env.scenario import Scenario
from marc_env.support import Array

# A block fits in the CPU cache.
_BLOCK_VALUES = 60_000
_BLOCK_SLOTS = 256
_BLOCK_ARRAYS = ("snr", "seen", "encoded", "arrivals")


@dataclass
class _Cohort:
    """A group of episodes that started in the same slot, whose channels are drawn together.

    A channel model's `state` cannot be split, so episodes that start later need another group. A
    pickle stores these fields by name.
    """

    size: int  # how many episodes; copies share one
    envs: NDArray[np.intp]  # the environments that started them
    episodes: NDArray[np.intp]  # which episode each of those plays
    state: Any = None  # the channel model's, for its next draw
    mean_snr: Array | None = None  # with placements: (size, links)


class Feed:
    """A buffer of pre-drawn SNRs and packet arrivals for the next slots of `envs` environments.

    Each run of `copies` consecutive environments shares its random numbers.

    Attributes:
        slots: the number of slots in a block.
        snr: the true linear SNRs, rounded to any fixed rates, (slots, envs, links). They decide a
            slot's outcome.
        seen: the SNRs that the agent observes, (slots, envs, links). They decide the action mask.
        encoded: `seen` as it appears in observations.
        arrivals: the bits that arrive before each slot, (slots, envs, users with a queue).
        gains_db: each environment's mean link gains, if drawn per episode, (envs, links). They may
            be given, with a row for each group of copies.
        blank: in that case, observations that hold nothing but their mean SNRs, (envs, width).
    """

    snr: Array
    seen: Array
    encoded: NDArray[np.float32]
    arrivals: NDArray[np.float64]
    gains_db: Any = None
    blank: Any = None

    def __init__(
        self,
        scenario: Scenario,
        rng: np.random.Generator,
        envs: int,
        copies: int = 1,
        gains_db: Array | None = None,
    ) -> None:
        self.slots = min(_BLOCK_SLOTS, max(1, _BLOCK_VALUES // (envs * scenario.links)))
        self._scenario = scenario
        self._copies = copies
        # An episode's own generator: faster, and how long it runs leaves the next one unchanged.
        seed_words = rng.integers(2**63, size=2)
        self._rng = np.random.Generator(np.random.SFC64(seed_words))
        # Arrivals and placements have separate streams, which leave the channels unchanged.
        self._packets: Any = None
        self._places: Any = None
        if scenario.traffic:
            self._packets = np.random.Generator(np.random.SFC64([*seed_words, 1]))
        instances = np.arange(envs)
        self._cohorts = {0: _Cohort(envs // copies, instances, instances // copies)}
        self._cohort_of = np.zeros(envs, np.intp)
        if scenario.placements is not None:
            self._places = np.random.Generator(np.random.SFC64([*seed_words, 2]))
            self.gains_db = np.empty((envs, scenario.links))
            self.blank = np.zeros((envs, scenario.layout.width), np.float32)
            self._place(self._cohorts[0], gains_db)
        self.refill()

    def state(self) -> State:
        """Return the pre-drawn SNRs and arrivals and the random generators, for pickling."""
        return {
            "snr": self.snr,
            "seen": self.seen,
            # Its last digit depends on how many were encoded at once, so it is not recomputed.
            "encoded": self.encoded,
            "arrivals": self.arrivals,
            "gains_db": self.gains_db,
            "channel_rng": self._rng,
            "arrival_rng": self._packets,
            "placement_rng": self._places,
            "cohorts": {number: dict(vars(cohort)) for number, cohort in self._cohorts.items()},
            "cohort_of": self._cohort_of,
        }

    @classmethod
    def restored(cls, state: State, scenario: Scenario, envs: int, copies: int = 1) -> Self:
        """Rebuild a feed from the result of `state()`, after checking that it fits the scenario."""
        feed = cls.__new__(cls)
        feed._scenario = scenario
        feed._copies = copies
        feed.slots = len(state["snr"])
        block = (feed.slots, envs, scenario.links)
        feed.snr = stored_array(state, "snr", block)
        feed.seen = stored_array(state, "seen", block)
        feed.encoded = stored_array(state, "encoded", block)
        queued_users = scenario.layout.queued_users
        feed.arrivals = stored_array(state, "arrivals", (feed.slots, envs, queued_users))
        feed._rng = state["channel_rng"]
        feed._packets = state["arrival_rng"]
        feed._places = state["placement_rng"]
        feed._cohorts = {number: _Cohort(**fields) for number, fields in state["cohorts"].items()}
        feed._cohort_of = stored_array(state, "cohort_of", (envs,), kinds="i")
        if scenario.placements is not None:
            feed.gains_db = stored_array(state, "gains_db", (envs, scenario.links))
            feed.blank = np.zeros((envs, scenario.layout.width), np.float32)
            feed.blank[:, scenario.layout.means] = encode(scenario.mean_snr_of(feed.gains_db))
        return feed

    def refill(self) -> None:
        """Draw the SNRs and arrivals of the next `slots` slots."""
        oldest, *later = self._cohorts.values()
        if later:
            self.snr = np.empty_like(self.snr)
            self.seen = np.empty_like(self.seen)
            for cohort in (oldest, *later):  # an environment's latest episode is written last
                self._write(cohort, 0)
            self.encoded = shown(self._scenario, self.seen)
        else:
            snr, seen = self._draw(oldest, self.slots)
            self.snr = self._for_copies(snr)
            self.seen = self._for_copies(seen)
            self.encoded = self._for_copies(shown(self._scenario, seen))
        self.arrivals = self._for_copies(self._draw_arrivals())

    def restart(self, which: NDArray[np.bool_], row: int) -> None:
        """Redraw the mean gains and SNRs of the environments `which`, as they start new episodes.

        The pre-drawn SNRs are overwritten from slot `row` on. Arrivals run on, because those of
        different slots are independent.
        """
        envs = np.flatnonzero(which)
        groups, episodes = np.unique(envs // self._copies, return_inverse=True)
        number = max(self._cohorts) + 1
        self._cohorts[number] = _Cohort(len(groups), envs, episodes)
        self._cohort_of[envs] = number
        if self._scenario.placements is not None:
            self._place(self._cohorts[number])
        for finished in self._cohorts.keys() - set(self._cohort_of.tolist()):
            del self._cohorts[finished]
        if self.seen is self.snr:  # the new episodes may come with an estimate
            self.seen = self.snr.copy()
        self._write(self._cohorts[number], row)
        self.encoded[row:, envs] = shown(self._scenario, self.seen[row:, envs])

    def _place(self, cohort: _Cohort, gains_db: Array | None = None) -> None:
        """Set the mean link gains of a group of episodes to `gains_db`, or draw new ones."""
        scenario = self._scenario
        if gains_db is None:
            gains_db = scenario.draw_placements(self._places, cohort.size)
        cohort.mean_snr = scenario.mean_snr_of(gains_db)
        self.gains_db[cohort.envs] = gains_db[cohort.episodes]
        self.blank[cohort.envs, scenario.layout.means] = encode(cohort.mean_snr)[cohort.episodes]

    def _draw(self, cohort: _Cohort, slots: int) -> tuple[Array, Array]:
        """Draw true and observed SNRs (slots, episodes, links) for a group of episodes."""
        model = self._scenario.channel_model
        rng = self._rng
        if cohort.mean_snr is None:
            drawn = model.draw(rng, self._scenario.mean_snr, slots, cohort.size, cohort.state)
        else:
            drawn = draw_placed(model, rng, cohort.mean_snr, slots, cohort.state)
        snr, estimate, cohort.state = drawn
        seen = snr if estimate is None else estimate
        if self._scenario.rates is not None:  # in float64, so that a packet has its exact size
            snr = usable(self._scenario, snr.astype(np.float64), estimate)
        return snr, seen

    def _write(self, cohort: _Cohort, row: int) -> None:
        """Draw the SNRs of a group of episodes into the pre-drawn block, from slot `row` on."""
        snr, seen = self._draw(cohort, self.slots - row)
        self.snr[row:, cohort.envs] = snr.take(cohort.episodes, axis=1)
        self.seen[row:, cohort.envs] = seen.take(cohort.episodes, axis=1)

    def _for_copies(self, block: Array) -> Array:
        """Repeat each episode's draws for the environments that share its random numbers."""
        return block if self._copies == 1 else block.repeat(self._copies, axis=1)

    def _draw_arrivals(self) -> Array:
        """Draw a block of Poisson packet arrivals in bits, (slots, episodes, queued users)."""
        scenario = self._scenario
        episodes = len(self._cohort_of) // self._copies
        shape = (self.slots, episodes, scenario.layout.queued_users)
        if not scenario.traffic:
            return np.empty(shape)
        mean_packets = [rate / scenario.packet_size for rate in scenario.arrival_rate]
        # NumPy draws the same numbers faster for one mean than for a list of equal ones.
        mean = mean_packets[0] if len(set(mean_packets)) == 1 else mean_packets
        return self._packets.poisson(mean, shape) * float(scenario.packet_size)


class SideBySide(Feed):
    """Several equal-sized feeds of SNRs and arrivals, concatenated along the environment axis.

    It must not be restarted.
    """

    def __init__(self, feeds: list[Feed]) -> None:
        self._feeds = feeds
        self.slots = feeds[0].slots
        if feeds[0].blank is not None:
            self.gains_db = np.vstack([feed.gains_db for feed in feeds])
            self.blank = np.vstack([feed.blank for feed in feeds])
        self._join()

    def refill(self) -> None:
        """Draw each joined feed's next SNRs and arrivals, and concatenate them."""
        for feed in set(self._feeds):  # a feed may be listed several times
            feed.refill()
        self._join()

    def _join(self) -> None:
        """Concatenate the joined feeds' current SNRs and arrivals along the environment axis."""
        for name in _BLOCK_ARRAYS:
            setattr(self, name, np.hstack([getattr(feed, name) for feed in self._feeds]))


class SomeEpisodes(Feed):
    """A feed of SNRs and arrivals that holds a subset of another feed's episodes, by index.

    It must not be restarted.
    """

    def __init__(self, feed: Feed, episodes: NDArray[np.intp]) -> None:
        self._feed = feed
        self._episodes = episodes
        self.slots = feed.slots
        if feed.blank is not None:
            self.gains_db = feed.gains_db[episodes]
            self.blank = feed.blank[episodes]
        self._select()

    def refill(self) -> None:
        """Draw the underlying feed's next SNRs and arrivals, and keep the selected episodes."""
        self._feed.refill()
        self._select()

    def _select(self) -> None:
        """Copy the selected episodes' SNRs and arrivals from the underlying feed."""
        for name in _BLOCK_ARRAYS:
            setattr(self, name, getattr(self._feed, name).take(self._episodes, axis=1))
