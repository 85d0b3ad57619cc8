"""One scenario's result: a row for each agent, with its shares, measures and 95% intervals.

Every table, file and figure is made from these rows, whether of one agent or of a benchmark.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from agents.base import Array
from agents.scoring.baseline_scores import OPTIMUM, BaselineScores
from agents.scoring.bounds import KINDS, Bound
from agents.scoring.metrics import METRICS
from agents.scoring.notes import Origin, entry_notes, setting_notes
from agents.scoring.outcome import Evaluation
from agents.scoring.setting import Setting
from agents.scoring.statistics import (
    Interval,
    difference_interval,
    group_means,
    on_log_scale,
    ratio,
    seed_interval,
    share_interval,
    widened,
)
from agents.support.records import outline, recorded_gains
from marc_env import Scenario

Row = dict[str, Any]

# A share may pass 1 by this much through rounding alone: observations are float32.
_ROUNDING = 1e-5
_FEWEST_EVENTS = 10  # with fewer, the 95% interval of their share spans a factor of four


@dataclass(frozen=True)
class Entry:
    """How one agent played.

    Attributes:
        name: the agent's.
        runs: an evaluation for each training seed, or the only one.
        sees_clock: it is a learner that is shown the slots left.
        bounded: it took the scenario's own actions, so that the bounds hold for it.
        seeds: those that it trained with, if the result is to speak of its training.
        skips_wrapper: it read the plain observations, although the wrapper changes them.
        origin: what it trained on, if it is a stored run.
        note: anything else that a table must say of it.
    """

    name: str
    runs: list[Evaluation]
    sees_clock: bool = False
    bounded: bool = True
    seeds: list[int] = field(default_factory=list)
    skips_wrapper: bool = False
    origin: Origin | None = None
    note: str | None = None

    @property
    def scores(self) -> Array:
        """The throughputs, (runs, episodes), or with placements (runs, placements)."""
        return np.array([group_means(run.episode_throughput, run.group) for run in self.runs])

    @property
    def rewards(self) -> Array:
        """Likewise the rewards, which are those throughputs unless a wrapper pays another."""
        return np.array([group_means(run.rewards, run.group) for run in self.runs])


def is_bounded(played: Scenario, scenario: Scenario) -> bool:
    """Whether the bounds of `scenario` hold for an agent that plays another form of it."""
    return played is scenario or set(played.actions.triples) <= set(scenario.actions.triples)


class Result:
    """The `entries` and the analytic agents, each compared with the yardstick.

    Args:
        setting: what they all played.
        yardstick: that setting's.
        entries: the agents that are not the yardstick's own.
        versus: the agent to give differences to.
        held_out: whether no agent trained on the rows of the scenario's table that were scored.

    Attributes:
        entries: by name, the given ones first.
        own_reward: whether a wrapper paid any of them something other than the delivered bits.
        versus: the agent that each row's `difference` in reward is to. Unless it is given, and
            among the entries, that is the best analytic one.
    """

    def __init__(
        self,
        setting: Setting,
        baselines: BaselineScores,
        entries: Sequence[Entry],
        versus: str | None = None,
        held_out: bool = False,
    ) -> None:
        self.setting = setting
        self.scenario = setting.scenario
        self.baselines = baselines
        self._given = entries
        self._held_out = held_out
        analytic = {name: Entry(name, [each]) for name, each in baselines.evaluations.items()}
        self.entries = {entry.name: entry for entry in entries} | analytic
        runs = (run for entry in self.entries.values() for run in entry.runs)
        self.own_reward = any(run.episode_reward for run in runs)
        best = baselines.agent
        if self.own_reward:
            best = max(analytic, key=lambda name: analytic[name].rewards.mean())
        self._asked, self.versus = versus, versus if versus in self.entries else best
        # What shares are taken of, in each episode or placement.
        self.levels = {
            "bound": group_means(baselines.bound.each, baselines.group),
            "yardstick": analytic[baselines.agent].scores[0],
            "lambda": analytic["lambda"].scores[0],
        }

    @functools.cached_property
    def rows(self) -> dict[str, Row]:
        """By name. A share is a fraction, or None if nothing can be delivered or no bound holds."""
        return {name: self._row(entry) for name, entry in self.entries.items()}

    @property
    def bound_margin(self) -> float | None:
        """How far the bound may be off, as a share of it."""
        bound = self.baselines.bound
        return None if bound.margin is None else ratio(bound.margin, bound.value)

    def described(self) -> dict[str, Any]:
        """What was played, and what the shares are shares of, as plain data."""
        baselines, bound = self.baselines, self.baselines.bound
        best = baselines.agent
        return {
            "keywords": outline(self.scenario),
            "protocol": dict(baselines.protocol),
            "yardstick": {"kind": baselines.kind, "agent": best, "key": baselines.key},
            "bound": {
                **self._described(bound),
                "kind": bound.kind,
                "best_policy": best,
                "best_share": self.rows[best]["share_of_bound"],
                "holds_for": KINDS[bound.kind].holds_for,
            },
            "bounds": baselines.predicted | self._sampled_bounds(),
            "placements": self._placements(),
            "own_reward": self.own_reward,
            "versus": self.versus,
        }

    def _placements(self) -> dict[str, Any] | None:
        if self.scenario.placements is None:
            return None
        scored = self.setting.placements
        return {
            "gains_db": [recorded_gains(each.gains_db.tolist()) for each in scored],
            "rows": [each.row for each in scored],
            "seeds": [each.seed for each in scored],
            "episodes_each": self.baselines.group,
            "bound": self.levels["bound"].tolist(),
        }

    def notes(self) -> list[str]:
        """What a table of these rows must say, beyond what the bound is."""
        notes = list(self.baselines.notes)
        if passing := [name for name, entry in self.entries.items() if self._passes(entry)]:
            notes.append(
                f"The bound is in doubt: it is passed beyond the 95% interval by "
                f"{', '.join(passing)}. Unless that is chance, which more episodes will tell, the "
                "channel is not what it says, or an agent knows more than it observes."
            )
        if free := [name for name, entry in self.entries.items() if not entry.bounded]:
            notes.append(
                f"No share is given for {', '.join(free)}: the bound does not hold for actions "
                "that the scenario lacks. To get one, set k_relay and k_base to 1."
            )
        if self._asked not in (None, self.versus):
            notes.append(f"{self._asked} has no score, so differences are to {self.versus}.")
        notes += self._outage_notes()
        notes += self._mask_notes()
        notes += setting_notes(self.setting)
        notes += entry_notes(self.setting, self._given, self._held_out)
        return notes

    def _mask_notes(self) -> list[str]:
        """Say who took actions that a wrapper's masks bar, and how often."""
        breaking = []
        for name, entry in self.entries.items():
            share = np.mean([run.masked or 0.0 for run in entry.runs])
            if share > 0:
                breaking.append(f"{name} {100 * share:.3g}%")
        if not breaking:
            return []
        return [
            "These agents took actions that the wrapper's masks bar, in this share of the slots: "
            f"{', '.join(breaking)}. Of the built-in learners, only maskable_ppo obeys them."
        ]

    def _outage_notes(self) -> list[str]:
        """Say whose outage has no interval because few episodes or placements had any."""
        if self.scenario.rates is None or self.scenario.independent:
            return []
        vague = [
            name
            for name, entry in self.entries.items()
            if metrics_of(entry.runs, independent_slots=False)["outage_interval"] is None
        ]
        if not vague:
            return []
        units = "episodes" if self.scenario.placements is None else "placements"
        return [
            f"The outage has no interval for {', '.join(vague)}: it rests on too few of the "
            f"{units}, and the true one may be several times higher. Raise the number of episodes."
        ]

    def _row(self, entry: Entry) -> Row:
        scores, ones = entry.scores, np.ones_like(self.levels["bound"])
        row: Row = {"agent": entry.name, "sees_clock": entry.sees_clock, "seeds": entry.seeds}
        row |= {"yardstick": self.baselines.kind, "bound_margin": self.bound_margin}
        row["throughput"] = float(scores.mean())
        row["throughput_interval"] = share_interval(scores, ones)
        row |= {"own_reward": self.own_reward, "reward": float(entry.rewards.mean())}
        row["reward_interval"] = share_interval(entry.rewards, ones)
        row |= {"versus": self.versus, "difference": self._difference(entry)}
        for key, level in self.levels.items():
            row[f"share_of_{key}"] = ratio(scores.mean(), level.mean())
            row[f"share_of_{key}_interval"] = self._share_interval(scores, key)
        for key in ("yardstick", "lambda"):
            level = self.levels[key]
            row[f"difference_to_{key}"] = {
                "mean": float((scores - level).mean()),
                "interval": difference_interval(scores, level[None]),
            }
        best = self.levels["yardstick"].mean()
        row["share_by_seed"] = [ratio(run.throughput, best) for run in entry.runs]
        row["share_of_hindsight"] = self._share_of_hindsight(scores)
        row |= metrics_of(entry.runs, self.scenario.independent)
        if self.scenario.placements is not None:
            shares = list(map(ratio, scores.mean(axis=0), self.levels["bound"]))
            known = [share for share in shares if share is not None and entry.bounded]
            row["share_by_placement"] = shares if known else None
            row["worst_share"] = min(known, default=None)

        if len(entry.seeds) == 1:  # nothing tells how much its training varies
            estimated = [key for key in row if f"{key}_interval" in row and row[key] is not None]
            row |= {f"{key}_interval": None for key in estimated}  # an upper limit stays
            for key in ("difference_to_yardstick", "difference_to_lambda"):
                row[key]["interval"] = None
        if not entry.bounded:
            row |= dict.fromkeys(
                ["share_of_bound", "share_of_bound_interval", "share_of_hindsight"]
            )
        if not entry.bounded and self.baselines.kind == OPTIMUM:
            row |= dict.fromkeys(["share_of_yardstick", "share_of_yardstick_interval"])
            row["share_by_seed"] = [None] * len(entry.runs)
        return row

    def _difference(self, entry: Entry) -> dict[str, Any]:
        other = self.entries[self.versus]
        known = entry is not other and 1 not in (len(entry.seeds), len(other.seeds))
        interval = difference_interval(entry.rewards, other.rewards) if known else None
        return {"mean": float(entry.rewards.mean() - other.rewards.mean()), "interval": interval}

    def _share_interval(self, scores: Array, key: str) -> Interval:
        if np.array_equal(scores, [self.levels[key]]):  # the share of itself
            return None
        interval = share_interval(scores, self.levels[key])
        return widened(interval, self.bound_margin) if key == "bound" else interval

    def _passes(self, entry: Entry) -> bool:
        """Whether the agent, or any one of its seeds, is significantly above the bound."""
        bound = self.baselines.bound
        slack = _ROUNDING
        if bound.kind == "optimum":  # as solved, it may be short of the true one by its error
            slack += ratio(bound.error or 0, bound.value) or 0
        samples = [entry.scores, *entry.scores[:, None]] if entry.bounded else []
        intervals = (self._share_interval(scores, "bound") for scores in samples)
        return any(interval[0] > 1 + slack for interval in intervals if interval)

    def _share_of_hindsight(self, scores: Array) -> float | None:
        """On the episodes that it was solved for."""
        for bound in self.baselines.bounds:
            if bound.kind == "hindsight":
                level = self._solved(bound)
                return ratio(scores[:, : len(level)].mean(), level.mean())
        return None

    def _solved(self, hindsight: Bound) -> Array:
        """That bound in the episodes that it was solved for, or in each placement."""
        if self.scenario.placements is None:
            return np.array(hindsight.each[: hindsight.episodes])
        return group_means(hindsight.each, self.baselines.group)

    def _sampled_bounds(self) -> dict[str, Any]:
        found = {}
        for bound in self.baselines.bounds:
            if bound.kind == "hindsight":
                value = float(self._solved(bound).mean())
                found["hindsight"] = {"value": value, "episodes": bound.episodes}
            elif bound.kind == "penalised":
                gap = bound.value - self.baselines.evaluations["fitted"].throughput
                found["penalised"] = self._described(bound) | {"gap": gap}
        return found

    @staticmethod
    def _described(bound: Bound) -> dict[str, Any]:
        return {key: getattr(bound, key) for key in ("value", "error", "margin", "episodes")}


def metrics_of(runs: list[Evaluation], independent_slots: bool = True) -> Row:
    """Return each measure's mean over the runs, and its interval over runs and episodes.

    Only with `independent_slots` does a rare event that was hardly seen get an upper limit.
    """
    row: Row = {}
    for name, metric in METRICS.items():
        values = [getattr(run, name) for run in runs]
        known = [value for value in values if value is not None]
        mean: Any = None
        if len(known) == 1:  # a whole number stays one
            mean = known[0]
        elif known:
            mean = np.mean(known, axis=0).tolist()
        margins = [(run.margins or {}).get(name) for run in runs]
        interval = seed_interval(values, margins)
        if metric.rare and known:  # the runs share their channels, so one's slots count
            slots = len(runs[0].episode_throughput) * runs[0].slots
            mean, interval = _rare(mean, interval, slots, independent_slots)
        row[name] = mean
        row[f"{name}_interval"] = interval
    return row


def _rare(
    share: float, interval: Interval, slots: int, independent_slots: bool
) -> tuple[float | None, Interval]:
    """Return a rare event's share of the slots and its interval, as far as they are known.

    Of an event that was seen too seldom, only an upper limit is known: at least Poisson's. That
    limit counts each slot as a trial, so there is none where slots depend on each other.
    """
    events = round(share * slots)
    if events >= _FEWEST_EVENTS or events == slots:
        if not independent_slots:
            interval = on_log_scale(interval)
        return share, interval and (max(interval[0], 0.0), min(interval[1], 1.0))
    if not independent_slots:
        return None, None
    limit = float(gammaincinv(events + 1, 0.975)) / slots
    return None, (0.0, min(max(limit, interval[1] if interval else 0), 1.0))
