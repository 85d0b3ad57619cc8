"""The outcome of one agent's episodes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agents.scoring.metrics import METRICS
from agents.scoring.statistics import group_means, mean_interval


@dataclass(frozen=True)
class Evaluation:
    """What an agent did over some episodes. Rates are in bits per slot.

    Attributes:
        episode_throughput: each episode's delivered bits per slot.
        slots: the length of an episode.
        backlog: the mean of all that the relays hold after a slot.
        delay: a mean wait in slots, or None if there are no bits to take it over. With a deadline
            it is that of all delivered bits, from their ages; one delivered in the slot that it
            was born in waited 0. Without, it is that of the relayed bits, by Little's law.
        mode_shares: the shares of slots that went to A1, A2 and A3.
        ineligible: the share of slots wasted on an A2 that was not eligible.
        dropped: with a deadline, the share that expired of the bits that expired or arrived at the
            base station.
        delay_p95: with a deadline, the wait that 95% of the delivered bits stayed within.
        user_throughput: each user's bits per slot: with traffic those delivered, and otherwise
            those sent.
        fairness: Jain's index of those: 1 if they are equal, and at least 1/M.
        margins: half the 95% interval over episodes of each measure that has one.
        others: those of `METRICS` that have no field. They are attributes too.
        group: how many episodes in a row share a placement. Intervals are over such groups.
        episode_reward: each episode's reward per slot, if a wrapper made it another than the bits.
        masked: if a wrapper has action masks, the share of slots with an action that they bar.
    """

    episode_throughput: list[float]
    slots: int
    backlog: float
    delay: float | None
    mode_shares: list[float]
    ineligible: float
    dropped: float | None = None
    delay_p95: int | None = None
    user_throughput: list[float] | None = None
    fairness: float | None = None
    margins: dict[str, float | None] | None = field(default=None, compare=False)
    others: dict[str, Any] = field(default_factory=dict)
    group: int = 1
    episode_reward: list[float] | None = None
    masked: float | None = None

    @classmethod
    def of(
        cls,
        episode_throughput: list[float],
        slots: int,
        measures: dict[str, Any],
        margins: Any,
        **more: Any,
    ) -> "Evaluation":
        """From the values of the measures, by name."""
        own = {name: x for name, x in measures.items() if name in cls.__dataclass_fields__}
        others = {name: x for name, x in measures.items() if name not in own}
        return cls(episode_throughput, slots, **own, margins=margins, others=others, **more)

    def __getattr__(self, name: str) -> Any:
        if name not in METRICS:
            raise AttributeError(f"an Evaluation has no {name!r}")
        return self.others.get(name)

    @property
    def throughput(self) -> float:
        """The mean of the delivered bits."""
        return float(np.mean(self.episode_throughput))

    @property
    def rewards(self) -> list[float]:
        """Each episode's reward per slot: a wrapper's, or else its throughput."""
        return self.episode_reward or self.episode_throughput

    @property
    def reward(self) -> float:
        """Their mean."""
        return float(np.mean(self.rewards))

    @property
    def reward_interval(self) -> tuple[float, float] | None:
        """As `interval`, for `reward`."""
        return mean_interval(group_means(self.rewards, self.group))

    @property
    def interval(self) -> tuple[float, float] | None:
        """A 95% interval for `throughput`; None for a single episode or placement."""
        return mean_interval(group_means(self.episode_throughput, self.group))

    def __repr__(self) -> str:
        metrics = {name: getattr(self, name) for name, m in METRICS.items() if m.title}
        if self.episode_reward:
            metrics = {"reward": self.reward} | metrics
        shown = (f"{name}={x:.3g}, " for name, x in metrics.items() if isinstance(x, int | float))
        return (
            f"Evaluation(throughput={self.throughput:.4f}, {''.join(shown)}"
            f"episodes={len(self.episode_throughput)}, slots={self.slots})"
        )
