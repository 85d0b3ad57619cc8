"""The metrics of an agent beside its throughput. A new metric is added in this file alone.

`counts` says what a slot adds to each episode's sums, a `Tally` adds that up, and each `Metric`
computes its value from those sums. `evaluate`, the tables, the result files, TensorBoard and sweeps
all go through `METRICS`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from agents.base import Array
from agents.scoring.statistics import clustered_margin, ratio, ratio_margin
from marc_env import Scenario
from marc_env.cell.actions import DIRECT, FORWARD, STORE
from marc_env.rules.objective import bits_delivered
from marc_env.theory.optimum.mistakes import MISTAKES

# Sums over slots, by the names in `counts`, and "slots". With placements there is "placed" too, and
# with traffic there are "traffic" and "expired_in_relays". Where regret was computed there are
# the sums of a `RegretMeter`.
# The first axis of each array is the episode, or the placement.
Sums = dict[str, Array]

_IS_MODE = np.arange(4)[:, None] == (DIRECT, STORE, FORWARD)  # a one-hot row for each mode
_ROUNDING_SHARE = 1e-9  # of a packet: so much may be left in a buffer by rounding


def counts(scenario: Scenario, info: dict[str, Array]) -> Sums:
    """Return one slot's counters (bits delivered, backlog, …) per episode, from a step's `info`."""
    added = {
        "delivered": bits_delivered(info),
        "forwarded": info["forwarded"],
        "backlog": info["backlog"],
        "eligible": info["eligible"],
        "modes": _IS_MODE.take(info["mode"], axis=0),
    }
    if scenario.objective.priced:
        added["priced_reward"] = scenario.objective.reward(info)
    for key in ("dropped", "delivered_by_age", "radios"):
        if key in info:
            added[key] = info[key]
    # Without traffic, a user is credited with bits when it sends them.
    by_user = info.get("delivered_by_user", info.get("sent_by_user"))
    if by_user is not None:
        added["by_user"] = by_user
    if scenario.rates is not None:
        moved = added["delivered"] + info["stored"]
        added["outages"] = moved < _ROUNDING_SHARE * scenario.rates[0]
    return added


class Ratio(NamedTuple):
    """A metric's numerator and denominator in each episode. Such a metric gets a 95% interval."""

    top: Array
    bottom: Array

    @property
    def value(self) -> float | None:
        """The sum of the numerators over that of the denominators, or None if that is 0."""
        return ratio(self.top.sum(), self.bottom.sum())


class Metric(NamedTuple):
    """How to compute one metric from the episodes' sums, and how tables and figures show it.

    Attributes:
        find: computes a `Ratio`, a dictionary of them, a number or a list from the sums, or None
            if it does not apply.
        title: the heading of its column in tables, which a terminal breaks at "\\n". None shows
            no column.
        digits: the decimals shown.
        percent: whether it is a share, and is shown in percent.
        axis: its label in a sweep's figure. None draws no figure.
        item: for a list or a dictionary: the TensorBoard tag of the item {}, which is its key or
            its number from 1. A title then holds {} too.
        margin: whether tables show half its interval beside it.
        rare: whether it is the share of slots with an event that may be rare. It is then shown with
            its interval and on a logarithmic axis, and as an upper limit if it was seldom seen.
        with_prices: whether tables, curves and sweeps show it only if delay or energy has a cost.
    """

    find: Callable[[Sums], Any]
    title: str | None = None
    digits: int = 2
    percent: bool = False
    axis: str | None = None
    item: str | None = None
    margin: bool = False
    rare: bool = False
    with_prices: bool = False

    @property
    def shows_interval(self) -> bool:
        """Whether TensorBoard and the CSV file also report the ends of the metric's interval."""
        return self.margin or self.rare


def _total_wait(sums: Sums) -> Array:
    """Return the slots that the delivered bits waited, summed over those bits.

    Without a deadline no ages are kept, and Little's law gives the sum as that of the backlogs.
    That also counts the wait of the bits that are still queued when an episode ends.
    """
    if "delivered_by_age" not in sums:
        return sums["backlog"]
    by_age = sums["delivered_by_age"]
    return by_age @ np.arange(by_age.shape[1])


def _mean_delay(sums: Sums) -> Ratio:
    """Return the mean wait of all delivered bits, in slots."""
    return Ratio(_total_wait(sums), sums["delivered"])


def _relay_delay(sums: Sums) -> Ratio | None:
    """Return the mean number of slots that relayed bits spend in a relay.

    Without traffic, bits wait nowhere else. With traffic, a bit's age includes its wait at the
    user, so Little's law is applied to the relays. Their backlog holds the bits that will expire
    there too, so it is divided by all the bits that leave them.
    """
    if "traffic" not in sums:
        return Ratio(_total_wait(sums), sums["forwarded"])
    if "expired_in_relays" not in sums:
        return None
    return Ratio(sums["backlog"], sums["forwarded"] + sums["expired_in_relays"])


def _delay(sums: Sums) -> Ratio | None:
    """Return the mean delay with a deadline, and the relay delay without one."""
    return _mean_delay(sums) if "delivered_by_age" in sums else _relay_delay(sums)


def _delay_p95(sums: Sums) -> int | None:
    """Return the wait that 95% of the delivered bits stayed within, or None if it is unknown."""
    if "delivered_by_age" not in sums or not sums["delivered"].any():
        return None
    cumulative_bits = sums["delivered_by_age"].sum(axis=0).cumsum()
    return int(np.searchsorted(cumulative_bits, 0.95 * cumulative_bits[-1]))


def _dropped(sums: Sums) -> Ratio | None:
    """Return the expired share of all expired or delivered bits, or None without a deadline."""
    if "dropped" not in sums:
        return None
    return Ratio(sums["dropped"], sums["dropped"] + sums["delivered"])


def _outage(sums: Sums) -> Ratio | None:
    """Return the share of slots in which no packet moved, or None without fixed packet rates."""
    return Ratio(sums["outages"], sums["slots"]) if "outages" in sums else None


def _radios(sums: Sums) -> Ratio | None:
    """Return the mean number of transmitting nodes per slot, or None if they were not counted."""
    return Ratio(sums["radios"], sums["slots"]) if "radios" in sums else None


def _per_slot(sums: Sums, name: str) -> list[float] | None:
    """Return each column of the sum `name` as a mean per slot, or None if it was not counted."""
    return (sums[name].sum(axis=0) / sums["slots"].sum()).tolist() if name in sums else None


def _fairness(sums: Sums) -> Ratio | None:
    """Return Jain's index, (Σ x)² / (M Σ x²), of the M users' bits x, or None if x is unknown."""
    if "by_user" not in sums:
        return None
    bits = sums["by_user"]
    if "placed" in sums:
        return _mean_jain_index(bits)
    return _pooled_jain_index(bits)


def _mean_jain_index(bits: Array) -> Ratio:
    """Return Jain's fairness index, averaged over sets of user positions. `bits` is (sets, users).

    The users differ from one set to the next, so their bits are not pooled. A set without any bits
    does not count.
    """
    users = bits.shape[1]
    squares = users * (bits**2).sum(axis=1)
    has_bits = squares > 0
    indices = bits.sum(axis=1) ** 2 / np.where(has_bits, squares, 1)
    return Ratio(indices, has_bits.astype(np.float64))


def _pooled_jain_index(bits: Array) -> Ratio:
    """Return Jain's index of the users' bits in all episodes, from `bits` (episodes, users).

    The index is linearised for its interval: the episodes' parts add up to its numerator and its
    denominator, and each part moves their ratio as that episode moves the index.
    """
    users = bits.shape[1]
    user_totals = bits.sum(axis=0)
    top = user_totals.sum() * bits.sum(axis=1)
    bottom = users * (bits @ user_totals)
    index = ratio(top.sum(), bottom.sum()) or 0
    return Ratio(2 * top - index * bottom, bottom)


def _regret(sums: Sums) -> Ratio | None:
    """Return the regret in bits per slot, or None if it was not computed."""
    return Ratio(sums["regret"].sum(axis=1), sums["slots"]) if "regret" in sums else None


def _regret_by_mistake(sums: Sums) -> dict[str, Ratio] | None:
    """Return the regret in bits per slot by kind of mistake, or None if it was not computed."""
    if "regret" not in sums:
        return None
    by_kind = zip(MISTAKES, sums["regret"].T, strict=True)
    return {kind: Ratio(bits, sums["slots"]) for kind, bits in by_kind}


def _optimal_actions(sums: Sums) -> Ratio | None:
    """Return the share of slots with an optimal action, or None if no regret was computed."""
    return Ratio(sums["optimal"], sums["slots"]) if "optimal" in sums else None


METRICS = {
    "backlog": Metric(lambda sums: Ratio(sums["backlog"], sums["slots"]), "Backlog", digits=1),
    "mean_delay": Metric(
        _mean_delay, "Mean delay\n(slots)", axis="Mean delay (slots)", margin=True
    ),
    "relay_delay": Metric(
        _relay_delay, "Relay delay\n(slots)", axis="Relay delay (slots)", margin=True
    ),
    "delay": Metric(_delay),  # for programs that read it: it has two meanings, so no table shows it
    "radios": Metric(
        _radios, "Radios\nper slot", 3, axis="Sending radios per slot", with_prices=True
    ),
    "mode_shares": Metric(lambda sums: _per_slot(sums, "modes"), item="mode_share_A{}"),
    "ineligible": Metric(lambda sums: Ratio(sums["slots"] - sums["eligible"], sums["slots"])),
    "outage": Metric(_outage, "Outage", axis="Outage probability", rare=True),
    "delay_p95": Metric(_delay_p95, "95%\ndelay", digits=0),
    "dropped": Metric(_dropped, "Dropped (%)", percent=True, axis="Bits dropped (%)"),
    "fairness": Metric(_fairness, "Jain's\nindex", 3, axis="Jain's fairness index", margin=True),
    "user_throughput": Metric(
        lambda sums: _per_slot(sums, "by_user"), "U{}", 3, item="user_throughput/U{}"
    ),
    "regret": Metric(_regret, axis="Regret (bits/slot)", margin=True),
    "regret_by_mistake": Metric(_regret_by_mistake, item="regret_by_mistake/{}"),
    "optimal_actions": Metric(
        _optimal_actions, percent=True, axis="Optimal decisions (%)", margin=True
    ),
}
DELAYS = ("mean_delay", "relay_delay")
# The metrics that need the optimum. They have a table of their own in a report.
OF_REGRET = ("regret", "regret_by_mistake", "optimal_actions")


class Tally:
    """Each episode's running sums of a vector environment's infos, from which the metrics come.

    Args:
        scenario: the scenario that the environment simulates.
        group: how many consecutive episodes have the same user positions, and so count as one
            sample.
    """

    _last_backlog: Array | float = 0.0

    def __init__(self, scenario: Scenario, group: int = 1) -> None:
        self._scenario = scenario
        self._group = group
        self.steps = 0
        self._sums: Sums = {}

    def add(self, info: dict[str, Array]) -> None:
        """Add one step's `info` to every episode's sums."""
        added = counts(self._scenario, info)
        if self._scenario.traffic:
            added["expired_in_relays"] = self._expired_in_relays(info)
            self._last_backlog = info["backlog"].copy()
        for name, values in added.items():
            if not self.steps:
                self._sums[name] = values.astype(np.float64)
            elif name in self._sums:  # a tally from an older checkpoint may lack a sum
                self._sums[name] += values
        self.steps += 1

    def _expired_in_relays(self, info: dict[str, Array]) -> Array:
        """Return the bits that expired in the relays in one step, from the change in backlog."""
        missing = self._last_backlog + info["stored"] - info["forwarded"] - info["backlog"]
        return np.minimum(np.maximum(missing, 0.0), info["dropped"])

    def add_sums(self, sums: Sums) -> None:
        """Merge in per-episode sums that do not come from the infos, such as the regret."""
        self._sums |= sums

    def add_episodes(self, other: "Tally", count: int) -> None:
        """Append the first `count` episodes of another tally, which has as many steps."""
        for name, sums in other._sums.items():
            earlier = self._sums.get(name, sums[:0])
            self._sums[name] = np.concatenate([earlier, sums[:count]])
        self.steps = other.steps

    def throughputs(self) -> Array:
        """Return each episode's delivered bits per slot."""
        return self._sums["delivered"] / self.steps

    def scores(self) -> Array:
        """Return each episode's delivered bits per slot, less the delay and energy costs."""
        return self._sums.get("priced_reward", self._sums["delivered"]) / self.steps

    def means(self) -> dict[str, float]:
        """Return the mean "throughput" and, with delay or energy costs, the net "priced_reward"."""
        means = {"throughput": float(self.throughputs().mean())}
        if "priced_reward" in self._sums:
            means["priced_reward"] = float(self.scores().mean())
        return means

    def metrics(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return each metric's value by name, and half the 95% interval of each `Ratio` metric.

        A dictionary of ratios gives a dictionary of values, and one of margins.
        """
        sums = self._sums_by_group()
        values: dict[str, Any] = {}
        margins: dict[str, Any] = {}
        for name, metric in METRICS.items():
            found = metric.find(sums)
            if isinstance(found, Ratio):
                values[name] = found.value
                margins[name] = self._margin(metric, found)
            elif isinstance(found, dict):
                values[name] = {key: part.value for key, part in found.items()}
                margins[name] = {key: self._margin(metric, part) for key, part in found.items()}
            else:
                values[name] = found
        return values, margins

    def _margin(self, metric: Metric, found: Ratio) -> float | None:
        """Return half the 95% interval of a metric's ratio, or None if there is too little data."""
        if metric.rare and not self._scenario.independent:
            return clustered_margin(found.top, found.bottom)
        return ratio_margin(found.top, found.bottom)

    def _sums_by_group(self) -> Sums:
        """Return the summed counters and slots per set of user positions, or else per episode."""
        episodes = len(self._sums["delivered"])
        by_episode = self._sums | {"slots": np.full(episodes, float(self.steps))}
        sums = {
            name: values.reshape(-1, self._group, *values.shape[1:]).sum(axis=1)
            for name, values in by_episode.items()
        }
        if self._scenario.placements is not None:
            sums["placed"] = np.ones_like(sums["slots"])
        if self._scenario.traffic:
            sums["traffic"] = np.ones_like(sums["slots"])
        return sums
