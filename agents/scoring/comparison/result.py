"""One scenario's result: a row for each agent, with its shares, metrics and 95% intervals.

An agent's score is the scenario's reward per slot: its throughput, less any prices. Its mean over
that of the tightest upper bound, on the same episodes, is "share_of_bound" in its row, and
`Result._row` shows each step. Every table, file and figure is made from these rows, whether of one
agent or of a benchmark.

In the stored keys of a row, "yardstick" means the best baseline.
"""

import functools
import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from agents.base import Array
from agents.scoring.bounds import KINDS, Bound, tightest
from agents.scoring.comparison.baseline_scores import OPTIMUM, BaselineScores
from agents.scoring.comparison.entry import Entry
from agents.scoring.comparison.notes import entry_notes, setting_notes
from agents.scoring.episodes.setting import Setting
from agents.scoring.rollout.evaluation import Evaluation
from agents.scoring.rollout.metrics import DELAYS, METRICS, OF_REGRET
from agents.scoring.statistics import (
    ROUNDING,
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

# One agent's figures, under the keys that result files store.
Row = dict[str, Any]

# A regret gets a warning if it differs from the paired loss by this many times the sum of their
# margins, over at least this many episodes. Fewer may all miss a rare loss, and show no spread.
_MARGINS_TO_DOUBT = 1.5
_FEWEST_TO_DOUBT = 20
_FEWEST_EVENTS = 10  # with fewer, the 95% interval of their share spans a factor of four

APPROXIMATE_NOTE = (
    "Where the regret is approximate, it is measured against the value function of the baseline "
    "'fitted', since the optimal one is not known. So 'fitted' has no regret, though it may be up "
    "to 1% below the optimum."
)
_IGNORE_MASKS = (
    "The baselines do not obey the wrapper's action masks, and the bound is that of the "
    "problem without them."
)


def is_bounded(played: Scenario, scenario: Scenario) -> bool:
    """Tell whether the upper bounds of `scenario` hold for an agent evaluated on `played`.

    They do if `played`, which is another form of the scenario, has no action that `scenario` lacks.
    """
    return scenario.actions.numbers_of(played.actions) is not None


class Result:
    """The comparison of some agents and the baselines with the upper bound and with each other.

    Args:
        setting: the episodes that they were all evaluated on.
        baselines: the baselines' scores and the bounds, in that setting.
        entries: the evaluations of the agents other than the baselines.
        versus: the name of the agent to give differences to.
        held_out: whether no agent trained on the evaluated rows of measured SNRs or user positions.

    Attributes:
        entries: all agents by name, with the given ones before the baselines.
        own_reward: whether a wrapper gave any agent a reward other than the scenario's.
        versus: the agent that each row's "difference" in reward is to. Unless one is given, and
            is among the entries, that is the best baseline.
        levels: the reference scores in each episode or set of user positions: those of the bound,
            of the best baseline and of the baseline "lambda". Each key is the end of a stored key,
            such as "share_of_bound".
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
        baseline_entries = {
            name: Entry(name, [evaluation]) for name, evaluation in baselines.evaluations.items()
        }
        self.entries = {entry.name: entry for entry in entries} | baseline_entries
        self._runs = [run for entry in self.entries.values() for run in entry.runs]
        self.own_reward = any(run.episode_reward for run in self._runs)
        self._own_masks = any(run.masked is not None for run in self._runs)

        best = baselines.agent
        if self.own_reward:  # the best in the scenario's reward need not be the best in that
            best = max(baseline_entries, key=lambda name: baseline_entries[name].rewards.mean())
        self._asked = versus
        self.versus = versus if versus in self.entries else best

        self.levels = {
            "bound": group_means(baselines.bound.each, baselines.group),
            "yardstick": baseline_entries[baselines.agent].scores[0],
            "lambda": baseline_entries["lambda"].scores[0],
        }

    @functools.cached_property
    def rows(self) -> dict[str, Row]:
        """Each agent's results by name: throughput, reward, normalised scores and other metrics.

        A normalised score ("share_of_…") is a fraction of the upper bound or of a baseline's score.
        It is None if that is near or below 0, or if no bound holds for the agent.
        """
        return {name: self._row(entry) for name, entry in self.entries.items()}

    @property
    def bound_margin(self) -> float | None:
        """Half the width of the upper bound's 95% interval, relative to the bound, or None."""
        bound = self.baselines.bound
        return None if bound.margin is None else ratio(bound.margin, bound.value)

    @property
    def bound_is_estimate(self) -> bool:
        """Whether the upper bound was estimated by beam search, and so is not proven."""
        return self.baselines.bound.kind == "estimated"

    @property
    def regret_is_approximate(self) -> bool:
        """Whether regret is computed from a fitted value function, and not the optimal one."""
        is_plain = not (self.own_reward or self._own_masks)
        return is_plain and self.baselines.regret_is_approximate

    @property
    def entrants(self) -> list[str]:
        """The names of the user's agents, as opposed to the baselines that always run."""
        return [entry.name for entry in self._given]

    def described(self) -> dict[str, Any]:
        """Return the scenario, the protocol, the best baseline and the bounds, as plain data."""
        baselines = self.baselines
        bound = baselines.bound
        best = baselines.agent
        return {
            "keywords": outline(self.scenario),
            "protocol": dict(baselines.protocol),
            "yardstick": {"kind": baselines.kind, "agent": best, "key": baselines.key},
            "bound": {
                **_bound_record(bound),
                "kind": bound.kind,
                "best_policy": best,
                "best_share": self.rows[best]["share_of_bound"],
                "holds_for": KINDS[bound.kind].holds_for,
            },
            "bounds": baselines.predicted | self._sampled_bounds(),
            "placements": self._placements_record(),
            "own_reward": self.own_reward,
            "priced": self.baselines.priced,
            "versus": self.versus,
        }

    def _placements_record(self) -> dict[str, Any] | None:
        """Return each evaluated set of user positions' link gains, seed and upper bound.

        The result is plain data, or None if the positions do not vary between episodes.
        """
        if self.scenario.placements is None:
            return None
        scored = self.setting.placements
        return {
            "gains_db": [recorded_gains(placement.gains_db.tolist()) for placement in scored],
            "rows": [placement.row for placement in scored],
            "seeds": [placement.seed for placement in scored],
            "episodes_each": self.baselines.group,
            "bound": self.levels["bound"].tolist(),
        }

    def notes(self, shown: Collection[str] | None = None) -> list[str]:
        """Return the warnings and explanations that a table of these rows must show below it.

        If only some agents are `shown`, the warnings about the others' own figures are left out.
        """
        entries = [each for each in self.entries.values() if shown is None or each.name in shown]
        notes = list(self.baselines.notes)
        notes += [note for run in self._runs for note in run.notes]
        notes += self._bound_notes()
        notes += self._near_zero_notes(entries)
        if self._asked not in (None, self.versus):
            notes.append(f"{self._asked} has no score, so differences are to {self.versus}.")
        notes += self._regret_notes(entries)
        notes += self._outage_notes(entries)
        notes += self._delay_notes()
        notes += self._mask_notes(entries)
        notes += setting_notes(self.setting)
        notes += entry_notes(self.setting, self._given, self._held_out)
        return list(dict.fromkeys(notes))

    def _bound_notes(self) -> list[str]:
        """Return notes that name the agents that exceed the bound, or that it does not hold for."""
        notes = []
        exceeding = [name for name, entry in self.entries.items() if self._exceeds_bound(entry)]
        if exceeding:
            cause = "the channel is not what it says, or an agent knows more than it observes"
            if self.baselines.evaluations.keys() & exceeding:  # which know only what they observe
                cause = "the bound does not hold here"
            notes.append(
                f"The bound is in doubt: it is passed beyond the 95% interval by "
                f"{', '.join(exceeding)}. Unless that is chance, which more episodes will tell, "
                f"{cause}."
            )
        unbounded = [name for name, entry in self.entries.items() if not entry.bounded]
        if unbounded:
            notes.append(
                f"No share is given for {', '.join(unbounded)}: the bound does not hold for "
                "actions that the scenario lacks. To get one, set k_relay and k_base to 1."
            )
        return notes

    def _near_zero_notes(self, entries: list[Entry]) -> list[str]:
        """Return footnotes on percentages omitted as delay or energy costs left a score near 0."""
        if not self.baselines.priced:
            return []
        why = "and a percentage of that means nothing"
        if not self.baselines.allows_shares(self.levels["bound"].mean()):
            return [f"The best reward is near or below 0, {why}. Compare the differences."]
        notes = []
        shows_lambda = any(entry.name == "lambda" for entry in entries)
        if not self.baselines.allows_shares(self.levels["yardstick"].mean()):
            notes.append(f"The best baseline's reward is near or below 0, {why}.")
        elif shows_lambda and not self.baselines.allows_shares(self.levels["lambda"].mean()):
            notes.append(f"The λ-policy ignores the prices. Its reward is near or below 0, {why}.")
        if self.setting.placements and (self.levels["bound"] <= self.baselines.near_zero).any():
            notes.append(
                f"On some placements the best reward is near or below 0, {why}. They count in the "
                "total, but never as the worst placement."
            )
        return notes

    def _regret_notes(self, entries: list[Entry]) -> list[str]:
        """Return notes on agents whose regret is missing, or disagrees with their measured loss."""
        if all(row["regret"] is None for row in self.rows.values()):
            return []
        bounded = [entry for entry in entries if entry.bounded]
        missing = [entry.name for entry in bounded if self.rows[entry.name]["regret"] is None]
        notes = [APPROXIMATE_NOTE] if self.regret_is_approximate else []
        if missing:
            notes.append(
                f"No regret was stored with the scores of {', '.join(missing)}. To measure it, "
                "use another folder."
            )
        doubtful = [entry.name for entry in bounded if self._regret_disagrees(entry)]
        if doubtful:
            notes.append(
                f"The regret of {', '.join(doubtful)} is not the loss against the optimum, beyond "
                "what chance explains. The solver's values are rough in states that the optimal "
                "policy seldom visits, such as a huge backlog. Trust the share of the optimum."
            )
        return notes

    def _regret_disagrees(self, entry: Entry) -> bool:
        """Tell whether an agent's summed regret contradicts its measured gap to the best policy.

        The two are equal on average, so a difference far beyond both 95% intervals is suspect.
        """
        if self.regret_is_approximate:  # its interval is made to cover the loss
            return False
        regret = metrics_of(entry.runs)
        loss_interval = difference_interval(self.levels["bound"][None], entry.scores)
        if regret["regret_interval"] is None or loss_interval is None:
            return False
        if len(self.levels["bound"]) < _FEWEST_TO_DOUBT:
            return False
        loss = float(np.mean(loss_interval))
        margins = loss_interval[1] - loss + regret["regret_interval"][1] - regret["regret"]
        return abs(regret["regret"] - loss) > _MARGINS_TO_DOUBT * margins + ROUNDING * abs(loss)

    def _mask_notes(self, entries: list[Entry]) -> list[str]:
        """Return notes on which agents took actions that a wrapper masks out, and how often."""
        if not self._own_masks:
            return []
        notes = [_IGNORE_MASKS]
        breaking = []
        for entry in entries:
            share = np.mean([run.masked or 0.0 for run in entry.runs])
            if share > 0:
                breaking.append(f"{entry.name} {100 * share:.3g}%")
        if breaking:
            notes.append(
                "These agents took actions that the wrapper's masks bar, in this share of the "
                f"slots: {', '.join(breaking)}. Of the built-in learners, only maskable_ppo obeys "
                "them."
            )
        return notes

    def _outage_notes(self, entries: list[Entry]) -> list[str]:
        """Return a note that names the agents whose outages are too few to give an interval."""
        if self.scenario.rates is None or self.scenario.independent:
            return []
        vague = [
            entry.name
            for entry in entries
            if metrics_of(entry.runs, independent_slots=False)["outage_interval"] is None
        ]
        if not vague:
            return []
        units = "episodes" if self.scenario.placements is None else "placements"
        return [
            f"The outage has no interval for {', '.join(vague)}: it rests on too few of the "
            f"{units}, and the true one may be several times higher. Raise the number of episodes."
        ]

    def _delay_notes(self) -> list[str]:
        """Return a note that delays can grow with episode length, if nothing limits the wait."""
        deadline = self.scenario.deadline or math.inf
        if self.scenario.buffer_size is not None or deadline < self.setting.slots:
            return []
        return [
            "With an endless buffer, the backlog and the delays can grow with the length of the "
            "episode. Compare them only between episodes of one length."
        ]

    def _row(self, entry: Entry) -> Row:
        """Return one agent's results: mean and normalised scores, metrics and 95% intervals."""
        row: Row = {
            "agent": entry.name,
            "sees_clock": entry.sees_clock,
            "imitation": entry.imitation,
            "seeds": entry.seeds,
            "traffic": self.scenario.traffic,
            "priced": self.baselines.priced,
            "yardstick": self.baselines.kind,
            "bound_value": self.baselines.bound.value,
            "bound_margin": self.bound_margin,
            "bound_is_estimate": self.bound_is_estimate,
            "regret_is_approximate": self.regret_is_approximate,
        }
        row |= self._throughput_and_reward(entry)
        row |= self._shares(entry)
        row |= self._differences_to_baselines(entry)
        row["share_by_seed"] = self._share_by_seed(entry)
        row["share_of_hindsight"] = self._share_of_hindsight(entry.scores)
        row |= metrics_of(self._runs_of(entry), self.scenario.independent)
        if self.scenario.placements is not None:
            row |= self._shares_by_placement(entry)

        if len(entry.seeds) == 1:
            _withhold_intervals(row)
        if not entry.bounded:
            self._withhold_shares_of_bounds(row, entry)
        return row

    def _runs_of(self, entry: Entry) -> list[Evaluation]:
        """Return an agent's evaluations, without regret if a wrapper changed rewards or masks."""
        if self.own_reward or self._own_masks:
            return [run.without_regret() for run in entry.runs]
        return entry.runs

    def _throughput_and_reward(self, entry: Entry) -> Row:
        """Return an agent's mean throughput and reward, and its reward difference to `versus`."""
        ones = np.ones_like(self.levels["bound"])  # a mean is a share of one
        return {
            "throughput": float(entry.throughputs.mean()),
            "throughput_interval": share_interval(entry.throughputs, ones),
            "own_reward": self.own_reward,
            "reward": float(entry.rewards.mean()),
            "reward_interval": share_interval(entry.rewards, ones),
            "versus": self.versus,
            "difference": self._reward_difference(entry),
        }

    def _reward_difference(self, entry: Entry) -> dict[str, Any]:
        """Return an agent's mean reward minus that of `versus`, with a paired 95% interval.

        There is no interval if either agent is a learner with only one training seed.
        """
        other = self.entries[self.versus]
        has_one_seed = len(entry.seeds) == 1 or len(other.seeds) == 1
        interval = None
        if entry is not other and not has_one_seed:
            interval = difference_interval(entry.rewards, other.rewards)
        return {"mean": float(entry.rewards.mean() - other.rewards.mean()), "interval": interval}

    def _shares(self, entry: Entry) -> Row:
        """Return an agent's score divided by the upper bound's and by two baselines' scores.

        Those are the best baseline and the paper's λ-policy. Each ratio has a 95% interval.
        """
        scores = entry.scores
        shares: Row = {}
        for key, level in self.levels.items():
            shares[f"share_of_{key}"] = self.baselines.share(scores.mean(), level.mean())
            shares[f"share_of_{key}_interval"] = self._share_interval(scores, key)
        return shares

    def _share_interval(self, scores: Array, key: str) -> Interval:
        """Return the 95% interval of mean `scores` divided by the bound or baseline `key`.

        A bound's own uncertainty widens it. The ratio of a baseline to itself has no interval.
        """
        level = self.levels[key]
        if np.array_equal(scores, [level]) or not self.baselines.allows_shares(level.mean()):
            return None
        interval = share_interval(scores, level)
        if key == "bound":
            return widened(interval, self.bound_margin)
        return interval

    def _differences_to_baselines(self, entry: Entry) -> Row:
        """Return an agent's score minus the best baseline's, and minus the paper's λ-policy's.

        Each has a 95% interval, paired over the same episodes.
        """
        scores = entry.scores
        differences: Row = {}
        for key in ("yardstick", "lambda"):
            level = self.levels[key]
            differences[f"difference_to_{key}"] = {
                "mean": float((scores - level).mean()),
                "interval": difference_interval(scores, level[None]),
            }
        return differences

    def _share_by_seed(self, entry: Entry) -> list[float | None]:
        """Return each training seed's score as a fraction of the best baseline's."""
        best = self.levels["yardstick"].mean()
        return [self.baselines.share(run.score, best) for run in entry.runs]

    def _share_of_hindsight(self, scores: Array) -> float | None:
        """Return the mean score as a fraction of the best possible with future channels known.

        Only the episodes in which that hindsight bound was solved count. Without any it is None.
        """
        for bound in self.baselines.bounds:
            if bound.kind == "hindsight":
                level = self._solved_hindsight(bound)
                return self.baselines.share(scores[:, : len(level)].mean(), level.mean())
        return None

    def _solved_hindsight(self, hindsight: Bound) -> Array:
        """Return the hindsight upper bound per solved episode, or per set of user positions."""
        if self.scenario.placements is None:
            return np.array(hindsight.each[: hindsight.episodes])
        return group_means(hindsight.each, self.baselines.group)

    def _shares_by_placement(self, entry: Entry) -> Row:
        """Return an agent's fraction of the bound per set of user positions, and the lowest."""
        bounds = self.levels["bound"]
        bounds = np.where(bounds > self.baselines.near_zero, bounds, 0)
        shares = list(map(ratio, entry.scores.mean(axis=0), bounds))
        known = [share for share in shares if share is not None]
        if not known or not entry.bounded:
            return {"share_by_placement": None, "worst_share": None}
        return {"share_by_placement": shares, "worst_share": min(known)}

    def _withhold_shares_of_bounds(self, row: Row, entry: Entry) -> None:
        """Blank an agent's fractions of the upper bounds, which do not hold for its actions."""
        row["share_of_bound"] = None
        row["share_of_bound_interval"] = None
        row["share_of_hindsight"] = None
        if self.baselines.kind == OPTIMUM:  # the best baseline is then a bound too
            row["share_of_yardstick"] = None
            row["share_of_yardstick_interval"] = None
            row["share_by_seed"] = [None] * len(entry.runs)

    def _exceeds_bound(self, entry: Entry) -> bool:
        """Tell whether an agent, or any one of its seeds, is significantly above the bound."""
        if not entry.bounded:
            return False
        bound = self.baselines.bound
        if self.baselines.priced:
            return self._exceeds_by_difference(entry)
        slack = ROUNDING
        # As solved, an optimum may be short of the true one by its error. A grid's shortfall is
        # in the interval already.
        if bound.kind == "optimum" and bound.shortfall is None:
            slack += ratio(bound.error or 0, bound.value) or 0
        single_seeds = entry.scores[:, None]
        for scores in [entry.scores, *single_seeds]:
            interval = self._share_interval(scores, "bound")
            if interval is None:
                continue
            low, _ = interval
            if low > 1 + slack:
                return True
        return False

    def _exceeds_by_difference(self, entry: Entry) -> bool:
        """Tell whether an agent's score minus the upper bound is significantly above 0.

        Unlike a ratio, a difference also works for a bound that is near or below 0.
        """
        bound = self.baselines.bound
        if bound.margin is None:
            return False
        slack = bound.margin + ROUNDING * (abs(bound.value) + entry.throughputs.mean())
        if bound.kind == "optimum" and bound.shortfall is None:
            slack += bound.error or 0
        for scores in [entry.scores, *entry.scores[:, None]]:
            lead = difference_interval(scores, self.levels["bound"][None])
            if lead is not None and lead[0] > slack:
                return True
        return False

    def _sampled_bounds(self) -> dict[str, Any]:
        """Return the bounds that were computed on the scored episodes, as plain data.

        Beside an "estimated" bound, "proven" is the tightest of the others.
        """
        records: dict[str, Any] = {}
        for bound in self.baselines.bounds:
            if bound.kind == "hindsight":
                value = float(self._solved_hindsight(bound).mean())
                records["hindsight"] = {"value": value, "episodes": bound.episodes}
            elif bound.kind == "penalised":
                gap = bound.value - self.baselines.evaluations["fitted"].score
                records["penalised"] = _bound_record(bound) | {"gap": gap}
            elif bound.search is not None:
                proven = tightest([each for each in self.baselines.bounds if each is not bound])
                records["estimated"] = _bound_record(bound) | bound.search
                records["proven"] = _bound_record(proven) | {"kind": proven.kind}
        return records


def _bound_record(bound: Bound) -> dict[str, Any]:
    """Return a bound's value, error, margin and number of episodes, as a result stores them."""
    return {key: getattr(bound, key) for key in ("value", "error", "margin", "episodes")}


def _withhold_intervals(row: Row) -> None:
    """Set the intervals in a row to None, for a learner that has only one training seed.

    One seed cannot tell how much its training varies. An interval without a value stays, since it
    is the upper limit of a rare event.
    """
    for key, value in row.items():
        if f"{key}_interval" in row and value is not None:
            row[f"{key}_interval"] = None
    for key in ("difference_to_yardstick", "difference_to_lambda"):
        row[key]["interval"] = None


def metrics_of(runs: list[Evaluation], independent_slots: bool = True) -> Row:
    """Return each metric's mean over an agent's runs, and its 95% interval over runs and episodes.

    Only with `independent_slots` does a rare event that was hardly seen get an upper limit.
    """
    row: Row = {}
    for name, metric in METRICS.items():
        values = [getattr(run, name) for run in runs]
        margins = [(run.margins or {}).get(name) for run in runs]
        if name in OF_REGRET:
            mean, interval = _regret_estimate(name, values, margins)
        elif name in DELAYS and not all(name in run.others for run in runs):
            mean, interval = None, None  # some seeds were stored without it
        elif metric.rare and None in values:
            mean, interval = None, None  # likewise, and those were the seeds with the fewest
        else:
            mean = _mean_of_known(values)
            interval = seed_interval(values, margins)
        if metric.rare and mean is not None:
            # The runs share their channels, so only one run's slots count as trials.
            slots = len(runs[0].episode_throughput) * runs[0].slots
            mean, interval = _rare_event_estimate(mean, interval, slots, independent_slots)
        row[name] = mean
        row[f"{name}_interval"] = interval
    return row


def _regret_estimate(name: str, values: list[Any], margins: list[Any]) -> tuple[Any, Any]:
    """Return a regret metric's mean over training runs, and its 95% interval.

    For the regret split by kind of mistake, both are dictionaries. Both are None unless every run
    has a regret, since a mean over some seeds would not match the score over all.
    """
    if None in values:
        return None, None
    if isinstance(values[0], dict):
        means = {}
        intervals = {}
        for kind in values[0]:
            of_kind = [value[kind] for value in values]
            margins_of_kind = [margin[kind] for margin in margins]
            means[kind], intervals[kind] = _regret_estimate(name, of_kind, margins_of_kind)
        return means, None if None in intervals.values() else intervals
    mean = float(np.mean(values))
    interval = seed_interval(values, margins)
    if interval is None:
        return mean, None
    low, high = interval
    highest = 1.0 if METRICS[name].percent else math.inf
    return mean, (max(low, 0.0), min(high, highest))


def _mean_of_known(values: list[Any]) -> Any:
    """Return the mean of the numbers or lists in `values` that are not None, or else None."""
    known = [value for value in values if value is not None]
    if not known:
        return None
    if len(known) == 1:  # a whole number stays one
        return known[0]
    return np.mean(known, axis=0).tolist()


def _rare_event_estimate(
    share: float, interval: Interval, slots: int, independent_slots: bool
) -> tuple[float | None, Interval]:
    """Return a rare event's probability per slot and its 95% interval, or None where unknown.

    Of an event that was seen too seldom, only an upper limit is known: at least Poisson's. That
    limit counts each slot as a trial, so there is none where slots depend on each other.
    """
    events = round(share * slots)
    if events >= _FEWEST_EVENTS or events == slots:
        if not independent_slots:
            interval = on_log_scale(interval)
        if interval is None:
            return share, None
        low, high = interval
        return share, (max(low, 0.0), min(high, 1.0))
    if not independent_slots:
        return None, None
    limit = float(gammaincinv(events + 1, 0.975)) / slots
    if interval is not None:
        _, high = interval
        limit = max(limit, high)
    return None, (0.0, min(limit, 1.0))
