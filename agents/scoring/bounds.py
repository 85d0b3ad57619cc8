"""The upper bounds on the scored channels. A new one is a function here, and an entry in `KINDS`.

Every bound is for schedulers that take the scenario's own actions, from empty queues.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agents.base import Array
from agents.scoring.setting import Setting
from marc_env import Scenario
from marc_env.theory.dual import proposition_1
from marc_env.theory.fitting import is_fittable
from marc_env.theory.hindsight import hindsight_bound, hindsight_size
from marc_env.theory.multiplier import solve_lambda
from marc_env.theory.options import shortlist
from marc_env.theory.penalised import MAX_PENALISED_SLOTS, penalised_gap
from marc_env.theory.posterior import BIAS, expected_options
from marc_env.theory.programme import is_exact, solve_programme
from marc_env.theory.sampling import PARTS, margin_of, standard_error

# The hindsight bound is solved for as many episodes as fit in this many slots, and in this many
# terms of its programme, which take some seconds.
HINDSIGHT_SLOTS, _USUAL_TERMS = 20_000, 1_000_000
# Fewer episodes than this say too little of their own spread. More are solved while the bound's
# margin is above this share of it.
_FEWEST_EPISODES, _WIDEST_MARGIN = 5, 0.01
# The most terms of one episode and of all, which take about a minute.
_EPISODE_TERMS, _MOST_TERMS = 3_000_000, 10_000_000
_SECONDS_AN_EPISODE = 300  # ten times what the largest usually takes

# Each analytic agent's throughput in each scored episode.
Played = dict[str, Array]


@dataclass(frozen=True)
class Bound:
    """What no scheduler can be expected to pass on the scored channels, in bits per slot.

    Attributes:
        kind: a key of `KINDS`.
        each: the bound in each scored episode, to pair an agent's episodes with. One that takes
            long is known as a gap above an agent that played them all.
        error: the standard error of its mean on these channels; None if that is unknown.
        episodes: how many it was worked out on.
    """

    kind: str
    each: list[float]
    error: float | None
    episodes: int

    @property
    def value(self) -> float:
        """The mean over the episodes."""
        return float(np.mean(self.each))

    @property
    def margin(self) -> float | None:
        """Half the 95% interval of `value`."""
        if self.kind == "optimum":  # it is played, and its error only says how well
            return 0.0
        return None if self.error is None else margin_of(self.error, self.episodes)


def tightest(bounds: list[Bound]) -> Bound:
    """The lowest by the top of its interval: the lowest value is often one that erred downward."""
    return min(bounds, key=lambda b: math.inf if b.margin is None else b.value + b.margin)


def best_of(played: Played) -> str:
    """The optimal agent where there is one, and otherwise the one that scored highest."""
    return "optimal" if "optimal" in played else max(played, key=lambda name: played[name].mean())


def _optimum(setting: Setting, played: Played) -> Bound:
    error = solve_programme(setting.scenario, setting.slots).error
    return Bound("optimum", played["optimal"].tolist(), error, setting.episodes)


def _penalised(setting: Setting, played: Played) -> Bound:
    gap = penalised_gap(setting.scenario, setting.slots)
    return Bound("penalised", (played["fitted"] + gap.gap).tolist(), gap.error, gap.episodes)


def _hindsight(setting: Setting, played: Played, most: int | None = None) -> Bound:
    scenario = setting.scenario
    best = played[best_of(played)]
    terms = setting.slots * hindsight_size(scenario)
    most = most or max(min(HINDSIGHT_SLOTS // setting.slots, _MOST_TERMS // terms), 2)
    snr, arrivals = setting.inputs(first=most)

    def solve(episode: int) -> float:
        bits = arrivals[episode] if scenario.traffic else None
        return hindsight_bound(scenario, snr[episode], bits, time_limit=_SECONDS_AN_EPISODE)

    return sampled_hindsight(solve, best, max(_USUAL_TERMS // terms, _FEWEST_EPISODES), len(snr))


def sampled_hindsight(solve: Callable[[int], float], best: Array, usual: int, most: int) -> Bound:
    """Solve the `usual` number of episodes, and up to the `most` while the margin is wide."""
    first = [solve(episode) for episode in range(min(usual, most))]
    while True:
        bound = hindsight_from(first, best)
        if len(first) == most or (bound.margin or 0) <= _WIDEST_MARGIN * bound.value:
            return bound
        first.append(solve(len(first)))


def hindsight_from(first: list[float], best: Array) -> Bound:
    """The bound of all episodes, from the `first` few and their gaps to the `best` agent."""
    count = len(first)
    gaps = first - best[:count]
    error: float | None = 0.0 if count == len(best) else None
    if 1 < count < len(best):
        error = standard_error(gaps) * math.sqrt(1 - count / len(best))
    return Bound("hindsight", first + (best[count:] + gaps.mean()).tolist(), error, count)


def _dual(setting: Setting, played: Played) -> Bound:
    """Each episode's mean of Proposition 1's best score.

    On the true channels it bounds the episode itself, whatever the channel model and the queues.
    Where slots are independent and only estimated, the rates' conditional means give a tighter
    bound, which holds on average. Were slots correlated, earlier estimates would tell more than
    those means know. With traffic, no more is delivered than arrives, either.
    """
    scenario = setting.scenario
    relay_of = scenario.actions.relays
    lam, estimated = solve_lambda(scenario.relaxed()).lam, scenario.noisy and scenario.independent
    total, arrived = np.zeros((2, setting.episodes))
    for block in setting.blocks():
        if estimated:
            options = expected_options(scenario, block.seen.reshape(-1, scenario.links), PARTS)
        else:
            options = shortlist(scenario, block.snr.reshape(-1, scenario.links))
        total += proposition_1(options, lam, relay_of).score.reshape(-1, len(total)).sum(axis=0)
        arrived += block.arrivals.sum(axis=(0, 2))
    each = (np.minimum(total, arrived) if scenario.traffic else total) / setting.slots
    error = BIAS * float(each.mean()) if estimated else 0.0
    return Bound("dual", each.tolist(), error, setting.episodes)


class Kind(NamedTuple):
    """One way to bound the throughput.

    Attributes:
        title: its name in tables.
        holds_for: the schedulers that cannot pass it.
        applies: whether it holds and is affordable, for a scenario and an episode's length.
        work_out: the bound, for a setting and the analytic agents' throughputs in it.
    """

    title: str
    holds_for: str
    applies: Callable[[Scenario, int], bool]
    work_out: Callable[[Setting, Played], Bound]


_CAUSAL = "on average for any scheduler of this scenario that does not know the future"

KINDS = {
    "optimum": Kind("episode optimum", _CAUSAL, is_exact, _optimum),
    "penalised": Kind(
        "penalised hindsight bound",
        _CAUSAL,
        lambda scenario, slots: is_fittable(scenario) and slots <= MAX_PENALISED_SLOTS,
        _penalised,
    ),
    "hindsight": Kind(
        "hindsight bound",
        "for any scheduler of this scenario, even one that knows the future",
        lambda scenario, slots: (
            slots <= min(HINDSIGHT_SLOTS, _EPISODE_TERMS // hindsight_size(scenario))
        ),
        _hindsight,
    ),
    "dual": Kind("dual bound", _CAUSAL, lambda scenario, _: True, _dual),
}


def kinds_for(scenario: Scenario, slots: int) -> list[Kind]:
    """The bounds to work out. Nothing is tighter than the optimum."""
    scenario = scenario.placed()  # which ones hold does not depend on the gains
    if KINDS["optimum"].applies(scenario, slots):
        return [KINDS["optimum"]]
    return [kind for kind in KINDS.values() if kind.applies(scenario, slots)]


def work_out(kind: Kind, setting: Setting, played: Played) -> Bound:
    """Return a kind's bound. With placements, each has its own, on its own episodes."""
    if not setting.placements:
        return kind.work_out(setting, played)
    work_out_one = kind.work_out
    if kind is KINDS["hindsight"]:  # the placements share the episodes that can be solved
        most = max(HINDSIGHT_SLOTS // setting.slots // len(setting.placements), 1)
        work_out_one = functools.partial(_hindsight, most=most)
    found = []
    for number, placed in enumerate(setting.by_placement()):
        part = {name: each.reshape(-1, setting.group)[number] for name, each in played.items()}
        found.append(work_out_one(placed, part))
    each = [value for bound in found for value in bound.each]
    if kind is KINDS["hindsight"] and len(found) > 1:
        # Its errors are independent, so an interval over the placements counts them already.
        return Bound("hindsight", each, 0.0, sum(bound.episodes for bound in found))
    if len(found) == 1:
        return found[0]
    error = float(np.mean([bound.error or 0.0 for bound in found]))  # solvers share random numbers
    sampled = found[0].episodes if kind is KINDS["penalised"] else len(each)
    return Bound(found[0].kind, each, error, sampled)
