"""What is measured of an agent beside its throughput. A new measure is added here alone.

`counts` says what a slot adds to each episode's sums, and a `Metric` makes a figure of those sums.
`evaluate`, the tables, the result files, TensorBoard and sweeps all go through `METRICS`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from agents.base import Array
from agents.scoring.statistics import clustered_margin, ratio, ratio_margin
from marc_env import Scenario
from marc_env.cell.actions import DIRECT, FORWARD, STORE

# By the names in `counts`, and "slots". With placements there is "placed" too.
# The first axis is the episode, or the placement.
Sums = dict[str, Array]

_IS_MODE = np.arange(4)[:, None] == (DIRECT, STORE, FORWARD)
_CRUMBS = 1e-9  # of a packet: so much may be left in a buffer by rounding


def counts(scenario: Scenario, info: dict[str, Array]) -> Sums:
    """What one step of a vector environment adds to the sums."""
    found = {
        "delivered": info["direct"] + info["forwarded"],
        "forwarded": info["forwarded"],
        "backlog": info["backlog"],
        "eligible": info["eligible"],
        "modes": _IS_MODE.take(info["mode"], axis=0),
    }
    for key in ("dropped", "delivered_by_age"):
        if key in info:  # with a deadline
            found[key] = info[key]
    # Without traffic, a user is credited with bits when it sends them.
    if (by_user := info.get("delivered_by_user", info.get("sent_by_user"))) is not None:
        found["by_user"] = by_user
    if scenario.rates is not None:
        moved = found["delivered"] + info["stored"]
        found["outages"] = moved < _CRUMBS * scenario.rates[0]
    return found


class Ratio(NamedTuple):
    """One sum over another, each by episode. A measure of this form gets a 95% interval."""

    top: Array
    bottom: Array


class Metric(NamedTuple):
    """One figure, or a list of them.

    Attributes:
        find: a `Ratio`, a number or a list, from the sums. None where it does not apply.
        title: of its column in tables, which a terminal breaks at "\\n". None shows no column.
        digits: the decimals shown.
        percent: it is a share, and is shown in percent.
        axis: its label in a sweep's figure. None draws no figure.
        item: for a list: the TensorBoard tag of item {}, from 1. The title then holds {} too.
        margin: tables show half its interval beside it.
        rare: it is the share of slots with an event that may be rare. It is shown with its
            interval and on a logarithmic axis, and only as an upper limit if it was seldom seen.
    """

    find: Callable[[Sums], Any]
    title: str | None = None
    digits: int = 2
    percent: bool = False
    axis: str | None = None
    item: str | None = None
    margin: bool = False
    rare: bool = False


def _delay(sums: Sums) -> Ratio:
    if "delivered_by_age" not in sums:  # ages are not kept: Little's law, for the relayed bits
        return Ratio(sums["backlog"], sums["forwarded"])
    by_age = sums["delivered_by_age"]
    return Ratio(by_age @ np.arange(by_age.shape[1]), sums["delivered"])


def _delay_p95(sums: Sums) -> int | None:
    if "delivered_by_age" not in sums or not sums["delivered"].any():
        return None
    within = sums["delivered_by_age"].sum(axis=0).cumsum()
    return int(np.searchsorted(within, 0.95 * within[-1]))


def _dropped(sums: Sums) -> Ratio | None:
    if "dropped" not in sums:
        return None
    return Ratio(sums["dropped"], sums["dropped"] + sums["delivered"])


def _outage(sums: Sums) -> Ratio | None:
    return Ratio(sums["outages"], sums["slots"]) if "outages" in sums else None


def _per_slot(sums: Sums, name: str) -> list[float] | None:
    return (sums[name].sum(axis=0) / sums["slots"].sum()).tolist() if name in sums else None


def _fairness(sums: Sums) -> Ratio | None:
    """Jain's index, (Σ x)² / (M Σ x²), of the users' bits x."""
    if "by_user" not in sums:
        return None
    each, users = sums["by_user"], sums["by_user"].shape[1]
    if "placed" in sums:  # users are not the same from one to the next: take the mean index
        squares = users * (each**2).sum(axis=1)
        return Ratio(each.sum(axis=1) ** 2 / np.where(squares > 0, squares, 1), 1.0 * (squares > 0))
    # Parts that add up to the top and the bottom, and move their ratio as an episode moves it.
    bits = each.sum(axis=0)
    top, bottom = bits.sum() * each.sum(axis=1), users * (each @ bits)
    return Ratio(2 * top - (ratio(top.sum(), bottom.sum()) or 0) * bottom, bottom)


METRICS = {
    "backlog": Metric(lambda sums: Ratio(sums["backlog"], sums["slots"]), "Backlog", digits=1),
    "delay": Metric(_delay, "Delay\n(slots)", digits=1, axis="Mean delay (slots)"),
    "mode_shares": Metric(lambda sums: _per_slot(sums, "modes"), item="mode_share_A{}"),
    "ineligible": Metric(lambda sums: Ratio(sums["slots"] - sums["eligible"], sums["slots"])),
    "outage": Metric(_outage, "Outage", axis="Outage probability", rare=True),
    "delay_p95": Metric(_delay_p95, "95%\ndelay", digits=0),
    "dropped": Metric(_dropped, "Dropped (%)", percent=True, axis="Bits dropped (%)"),
    "fairness": Metric(_fairness, "Jain's\nindex", 3, axis="Jain's fairness index", margin=True),
    "user_throughput": Metric(
        lambda sums: _per_slot(sums, "by_user"), "U{}", 3, item="user_throughput/U{}"
    ),
}


class Tally:
    """Sums over the steps of a vector environment, where each `group` in a row is one sample."""

    def __init__(self, scenario: Scenario, group: int = 1) -> None:
        self._scenario, self._group = scenario, group
        self.steps = 0
        self._sums: Sums = {}

    def add(self, info: dict[str, Array]) -> None:
        """Count one step."""
        for name, values in counts(self._scenario, info).items():
            if self.steps:
                self._sums[name] += values
            else:
                self._sums[name] = values.astype(np.float64)
        self.steps += 1

    def add_episodes(self, other: "Tally", count: int) -> None:
        """Append the first `count` episodes of another tally, which has as many steps."""
        for name, sums in other._sums.items():
            earlier = self._sums.get(name, sums[:0])
            self._sums[name] = np.concatenate([earlier, sums[:count]])
        self.steps = other.steps

    def throughputs(self) -> Array:
        """Each episode's bits per slot."""
        return self._sums["delivered"] / self.steps

    def metrics(self) -> tuple[dict[str, Any], dict[str, float | None]]:
        """The value of each of `METRICS`, and half the 95% interval of those that have one."""
        sums = self._sums | {"slots": np.full(len(self._sums["delivered"]), float(self.steps))}
        sums = {name: x.reshape(-1, self._group, *x.shape[1:]).sum(1) for name, x in sums.items()}
        if self._scenario.placements is not None:
            sums["placed"] = np.ones_like(sums["slots"])
        values, margins = {}, {}
        for name, metric in METRICS.items():
            values[name] = found = metric.find(sums)
            if isinstance(found, Ratio):
                values[name] = ratio(found.top.sum(), found.bottom.sum())
                margins[name] = ratio_margin(*found)
                if metric.rare and not self._scenario.independent:
                    margins[name] = clustered_margin(*found)
        return values, margins
