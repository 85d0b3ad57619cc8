"""`Evaluation`: one agent's throughput, reward and other metrics over some episodes."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from agents.scoring.rollout.metrics import METRICS, OF_REGRET
from agents.scoring.statistics import group_means, mean_interval


@dataclass(frozen=True)
class Evaluation:
    """An agent's throughput and other metrics over some episodes. Rates are in bits per slot.

    `agents.evaluate` returns one.

    Attributes:
        episode_throughput: each episode's delivered bits per slot.
        slots: the length of an episode.
        backlog: the mean number of bits that all the relays hold after a slot.
        delay: `mean_delay` with a deadline, and `relay_delay` without one. Prefer those two.
        mode_shares: the shares of slots with a direct (A1), store (A2) and forward (A3) action.
        ineligible: the share of slots wasted on a store action that was not eligible, since a
            sender's link to the relay was no better than its direct link.
        dropped: with a deadline, the expired bits as a share of all bits that expired or arrived at
            the base station.
        delay_p95: with a deadline, the wait that 95% of the delivered bits stayed within.
        user_throughput: each user's bits per slot: with traffic those delivered, and otherwise
            those sent.
        fairness: Jain's index of `user_throughput`: 1 if all are equal, and at least 1/M.
        margins: half the width of the 95% interval over episodes, for each metric that has one.
        others: the metrics that have no field here. They are attributes too, and None where they
            were not measured. "mean_delay" is the mean wait of all delivered bits in slots, and
            "relay_delay" the mean time that relayed bits spend in a relay. "radios" is the mean
            number of radios that send in a slot. The rest are "outage", "regret",
            "regret_by_mistake" and "optimal_actions".
        group: how many consecutive episodes have the same user positions. Intervals are over such
            groups.
        episode_reward: each episode's reward per slot, if a wrapper changed the reward.
        masked: if a wrapper has action masks, the share of slots with a masked-out action.
        notes: what a table of results must say about how a wrapper acted in these episodes.
        episode_priced_reward: with a `delay_price` or an `energy_price`, each episode's reward per
            slot before any wrapper.
        regret_is_approximate: whether the regret is against the value function of "fitted", because
            the optimal one is not known.

    Examples:
        >>> import agents
        >>> evaluation = agents.evaluate("max_link", "MaxLink-v0", episodes=10, slots=50)
        >>> round(evaluation.throughput, 2)
        0.81
        >>> low, high = evaluation.interval
        >>> low < evaluation.throughput < high
        True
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
    margins: dict[str, Any] | None = field(default=None, compare=False)
    others: dict[str, Any] = field(default_factory=dict)
    group: int = 1
    episode_reward: list[float] | None = None
    masked: float | None = None
    notes: list[str] = field(default_factory=list)
    episode_priced_reward: list[float] | None = None
    regret_is_approximate: bool = False

    @classmethod
    def of(
        cls,
        episode_throughput: list[float],
        slots: int,
        measures: dict[str, Any],
        margins: Any,
        **more: Any,
    ) -> "Evaluation":
        """Make an evaluation from a dictionary of metrics.

        Args:
            episode_throughput: each episode's delivered bits per slot.
            slots: the length of an episode.
            measures: each metric's value, by name. A metric without a field goes into `others`.
            margins: half the width of each metric's 95% interval, by name, or None.
            **more: the remaining fields, such as `group`.

        Returns:
            The evaluation.
        """
        fields = {
            name: value for name, value in measures.items() if name in cls.__dataclass_fields__
        }
        others = {name: value for name, value in measures.items() if name not in fields}
        return cls(episode_throughput, slots, **fields, margins=margins, others=others, **more)

    def __getattr__(self, name: str) -> Any:
        """Return a metric that has no field, from `others`. It is None if it does not apply."""
        if name not in METRICS:
            raise AttributeError(f"an Evaluation has no {name!r}")
        return self.others.get(name)

    def without_regret(self) -> "Evaluation":
        """Return a copy without the regret metrics, which do not apply to a custom reward.

        Returns:
            A copy in which the regret, its kinds and the share of optimal decisions are None.
        """
        others = self.others | dict.fromkeys(OF_REGRET)
        return replace(self, others=others, regret_is_approximate=False)

    @property
    def throughput(self) -> float:
        """The mean over the episodes of the delivered bits per slot."""
        return float(np.mean(self.episode_throughput))

    @property
    def priced(self) -> bool:
        """Whether the scenario's reward subtracts a cost for delay or for energy."""
        return self.episode_priced_reward is not None

    @property
    def scores(self) -> list[float]:
        """Each episode's throughput less delay and energy costs, as compared with the bounds."""
        return self.episode_priced_reward or self.episode_throughput

    @property
    def score(self) -> float:
        """The mean of `scores`. It equals `reward` unless a wrapper changes the reward."""
        return float(np.mean(self.scores))

    @property
    def rewards(self) -> list[float]:
        """Each episode's reward per slot: a wrapper's reward, or else the scenario's."""
        return self.episode_reward or self.scores

    @property
    def reward(self) -> float:
        """The mean reward per slot: `throughput`, unless there are costs or a reward wrapper."""
        return float(np.mean(self.rewards))

    @property
    def reward_interval(self) -> tuple[float, float] | None:
        """The 95% interval of `reward`, or None with only one episode or set of user positions."""
        return mean_interval(group_means(self.rewards, self.group))

    @property
    def interval(self) -> tuple[float, float] | None:
        """The 95% interval of `throughput`, or None with one episode or set of user positions."""
        return mean_interval(group_means(self.episode_throughput, self.group))

    def __repr__(self) -> str:
        parts = [f"throughput={self.throughput:.4f}"]
        if self.episode_reward or self.priced:
            parts.append(f"reward={self.reward:.3g}")
        for name, metric in METRICS.items():
            value = getattr(self, name)
            if metric.with_prices and not self.priced:
                continue
            if (metric.title or name == "regret") and isinstance(value, int | float):
                sign = "≈" if name in OF_REGRET and self.regret_is_approximate else "="
                parts.append(f"{name}{sign}{value:.3g}")
        parts.append(f"episodes={len(self.episode_throughput)}")
        parts.append(f"slots={self.slots}")
        return f"Evaluation({', '.join(parts)})"
