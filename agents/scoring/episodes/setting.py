"""`Setting`: the episodes, channels and wrapper of an evaluation, the same for every agent."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from agents.base import Array
from agents.scoring.episodes.placements import Placement, placements_for
from agents.scoring.wrappers.preview import Effect, Preview
from agents.scoring.wrappers.wrapper import Wrapper
from agents.support.seeds import Purpose, stream
from marc_env import InputError, Scenario
from marc_env.envs.feed import Feed, SideBySide
from marc_env.envs.vector import most_envs
from marc_env.errors import whole

MAX_EPISODES = 100_000
MAX_SLOTS = 10_000_000
_VALIDATION_EPISODES = 32

# The rows of a table of placements that are played, for "evaluation" and for "validation".
Rows = dict[str, list[int]]


class Block(NamedTuple):
    """The channels and arrivals of a few consecutive slots of all episodes.

    Attributes:
        snr: the true SNRs, (slots, episodes, links).
        seen: the SNRs that the agent observes, in the same shape.
        arrivals: the bits that arrive, (slots, episodes, users with a queue).
    """

    snr: Array
    seen: Array
    arrivals: Array


@dataclass(frozen=True, eq=False)
class Setting:
    """The episodes that all compared agents are evaluated on, and the wrapper around them.

    Make one with `Setting.of`, or with `agents.scoring.arguments.resolve` from what a user gave.

    Attributes:
        scenario: what is simulated.
        episodes: how many are played.
        slots: the length of each.
        seed: with `purpose`, it picks the channels.
        purpose: "evaluation" for a score, and "validation" for a learning curve.
        placements: the episodes' sets of user positions, in order. Empty if those do not vary.
        validation_placements: the placements that `for_validation` takes.
        preview: the user's wrapper and its trial episode, or None without a wrapper.
    """

    scenario: Scenario
    episodes: int
    slots: int
    seed: int
    purpose: Purpose = "evaluation"
    placements: tuple[Placement, ...] = ()
    validation_placements: tuple[Placement, ...] = ()
    preview: Preview | None = None

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        episodes: int,
        slots: int | None = None,
        seed: int = 0,
        wrapper: Wrapper | None = None,
        purpose: Purpose = "evaluation",
        rows: Rows | None = None,
    ) -> "Setting":
        """Fix the evaluation episodes, adjusting their number and length to fit the scenario.

        Args:
            scenario: what is simulated.
            episodes: how many are wanted. A measured SNR trace gets no more than it has rows for,
                and each set of user positions gets equally many.
            slots: the length of each, or None for the scenario's own.
            seed: picks the channels.
            wrapper: the user's wrapper, if any.
            purpose: "evaluation" or "validation", which get different channels.
            rows: which of the scenario's listed user positions to use, to match stored scores.
        """
        episodes = whole("episodes", episodes, 1, MAX_EPISODES)
        length = episode_length(scenario, slots)
        if slots and length < slots and length < len(scenario.trace):
            raise InputError(f"slots={slots} is above the trace's window: raise trace_window")
        if scenario.window is not None:
            episodes = min(episodes, len(scenario.trace) // scenario.window)

        placements: tuple[Placement, ...] = ()
        for_validation: tuple[Placement, ...] = ()
        if scenario.placements is not None:
            rows = rows or {}
            placements = placements_for(scenario, episodes, seed, purpose, rows.get(purpose))
            episodes = sum(placement.episodes for placement in placements)
            validation_episodes = min(episodes, _VALIDATION_EPISODES)
            for_validation = placements_for(
                scenario, validation_episodes, seed, "validation", rows.get("validation")
            )
        whole("episodes", episodes, 1, most_envs(scenario), " (no more fit side by side here)")

        preview = None if wrapper is None else Preview(wrapper, scenario, length)
        return cls(scenario, episodes, length, seed, purpose, placements, for_validation, preview)

    @property
    def wrapper(self) -> Wrapper | None:
        """The user's wrapper, if any."""
        return None if self.preview is None else self.preview.wrapper

    @property
    def effect(self) -> Effect | None:
        """What the user's wrapper changed in a trial episode, or None without a wrapper."""
        return None if self.preview is None else self.preview.effect

    @property
    def group(self) -> int:
        """The number of consecutive episodes with the same drawn user positions, or else 1."""
        return self.placements[0].episodes if self.placements else 1

    @property
    def rows(self) -> Rows | None:
        """Which of the scenario's listed user positions evaluation and validation use, or None."""
        if self.scenario.placement_table is None:
            return None
        by_purpose = {self.purpose: self.placements, "validation": self.validation_placements}
        return {
            purpose: [placement.row for placement in placements]
            for purpose, placements in by_purpose.items()
        }

    @property
    def channels_key(self) -> tuple[Any, ...]:
        """A cache key of everything that decides the episodes' channels, except the scenario."""
        rows = tuple(placement.row for placement in self.placements + self.validation_placements)
        return self.episodes, self.slots, self.seed, self.purpose, rows

    def recorded(self) -> dict[str, Any]:
        """Return the episodes, slots, seed and wrapper, as the "protocol" of a stored result."""
        channels = {"episodes": self.episodes, "slots": self.slots, "seed": self.seed}
        return channels if self.wrapper is None else channels | self.wrapper.recorded()

    def for_validation(self) -> "Setting":
        """Return the smaller set of validation episodes, on which learning curves are measured.

        Their channels differ from the evaluation's, except on a measured SNR trace.
        """
        placements = self.validation_placements
        episodes = min(self.episodes, _VALIDATION_EPISODES)
        if placements:
            episodes = sum(placement.episodes for placement in placements)
        return dataclasses.replace(
            self, episodes=episodes, purpose="validation", placements=placements
        )

    def in_form(self, scenario: Scenario) -> "Setting":
        """Return the same evaluation episodes for another scenario that has the same links."""
        return dataclasses.replace(self, scenario=scenario)

    def without_wrapper(self) -> "Setting":
        """Return this setting with the same episodes, but without the user's wrapper."""
        return dataclasses.replace(self, preview=None)

    def by_placement(self) -> list["Setting"]:
        """Split the evaluation episodes by user positions, into settings with fixed mean gains."""
        return [
            Setting(self.scenario.placed(gains), episodes, self.slots, seed, self.purpose)
            for gains, episodes, seed, _ in self.placements
        ]

    def cells(self) -> list[Scenario]:
        """Return a fixed-gain scenario for each set of user positions, or the one scenario."""
        return [each.scenario for each in self.by_placement()] or [self.scenario]

    def feed(self) -> Feed:
        """Return a new source of the episodes' channels and arrivals. Every call gives the same."""
        if not self.placements:
            return Feed(self.scenario, self._generator(self.seed), self.episodes)
        feeds = []
        for placement in self.placements:
            rng = self._generator(placement.seed)
            gains = np.tile(placement.gains_db, (placement.episodes, 1))
            feeds.append(Feed(self.scenario, rng, placement.episodes, gains_db=gains))
        return SideBySide(feeds)

    def blocks(self) -> Iterator[Block]:
        """Yield the episodes' channels and arrivals, a few slots at a time."""
        feed = self.feed()
        for slots_left in range(self.slots, 0, -feed.slots):
            yield Block(feed.snr[:slots_left], feed.seen[:slots_left], feed.arrivals[:slots_left])
            feed.refill()

    def inputs(self, first: int | None = None) -> tuple[Array, Array]:
        """Return the true SNRs and the arriving bits of all episodes, or of the `first` few.

        Their shapes are (episodes, slots, links) and (episodes, slots, users with a queue).
        """
        snr = []
        arrivals = []
        for block in self.blocks():
            snr.append(block.snr[:, :first].copy())
            arrivals.append(block.arrivals[:, :first].copy())
        return np.concatenate(snr).swapaxes(0, 1), np.concatenate(arrivals).swapaxes(0, 1)

    def _generator(self, seed: int) -> np.random.Generator:
        """Return a random generator for channels. Evaluation and validation get different ones."""
        return np.random.default_rng(stream(self.purpose, seed))


def episode_length(scenario: Scenario, slots: int | None) -> int:
    """Return an evaluation episode's length: `slots`, or else the scenario's default.

    With a measured SNR trace, it is at most the trace's window.
    """
    if slots is not None:
        slots = whole("slots", slots, 1, MAX_SLOTS)
    return scenario.episode_slots(slots)


def evaluation_channels(
    scenario: Scenario, episodes: int, slots: int, seed: int, first: int | None = None
) -> Array:
    """Return the true SNRs (episodes, slots, links) of all evaluation episodes, or the `first`."""
    return evaluation_inputs(scenario, episodes, slots, seed, first)[0]


def evaluation_inputs(
    scenario: Scenario, episodes: int, slots: int, seed: int, first: int | None = None
) -> tuple[Array, Array]:
    """Return the evaluation episodes' true SNRs and arriving bits, shaped as `Setting.inputs`.

    The number and length of the episodes are not cut to fit a short measured SNR trace.
    """
    return _exact_setting(scenario, episodes, slots, seed).inputs(first)


def evaluation_blocks(scenario: Scenario, episodes: int, slots: int, seed: int) -> Iterator[Block]:
    """Iterate over the evaluation episodes' channels and arrivals, a few slots at a time.

    The number and length of the episodes are not cut to fit a short measured SNR trace.
    """
    return _exact_setting(scenario, episodes, slots, seed).blocks()


def _exact_setting(scenario: Scenario, episodes: int, slots: int, seed: int) -> Setting:
    """Return `episodes` evaluation episodes of `slots` slots, even on a short measured SNR trace.

    If user positions vary, the episodes are still divided equally among the sets of positions.
    """
    if scenario.placements is None:
        return Setting(scenario, episodes, slots, seed)
    return Setting.of(scenario, episodes, slots, seed)
