"""Upper bounds on the throughput that a scheduler can reach on the scored channels.

`kinds_for` chooses the bounds that hold for a scenario, `start` begins to compute one, and
`tightest` picks the one that scores are shares of. Every bound is for schedulers that take the
scenario's own actions and start from empty queues. A new bound is a function here, and an entry in
`KINDS`.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from agents.analytic.catalogue import standard_agents
from agents.base import Array
from agents.scoring.episodes.setting import Setting
from agents.scoring.statistics import ROUNDING
from marc_env import Scenario
from marc_env.theory.bounds.fitting import needs_network
from marc_env.theory.bounds.hindsight import hindsight_bound, hindsight_size
from marc_env.theory.bounds.penalised import (
    MAX_PENALISED_SLOTS,
    PenalisedGap,
    gap_without_warning,
    penalised_gap,
    why_no_search,
)
from marc_env.theory.long_run.dual import proposition_1
from marc_env.theory.long_run.multiplier import dual_options, priced_scale, reward_dual
from marc_env.theory.optimum.programme import (
    COARSE_GRID,
    Unknown,
    is_solvable,
    method_for,
    optimum,
    solve_programme,
)
from marc_env.theory.parallel import Task, run_tasks
from marc_env.theory.posterior import BIAS, expected_options
from marc_env.theory.priced_options import priced_shortlist
from marc_env.theory.sampling import PARTS, margin_of, standard_error

# The hindsight bound solves a programme for each episode, so only the first few are solved.
HINDSIGHT_SLOTS = 20_000  # the most slots of all solved episodes together
_USUAL_TERMS = 1_000_000  # the usual size of all programmes together, which takes some seconds
_FEWEST_EPISODES = 5  # fewer solved episodes say too little about their own spread
_WIDEST_MARGIN = 0.01  # more episodes are solved while the margin is above this share of the bound
_EPISODE_TERMS = 3_000_000  # the largest programme of one episode
_MOST_TERMS = 10_000_000  # the largest size of all programmes together, which takes about a minute
_SECONDS_AN_EPISODE = 300  # the solver's time limit: ten times what the largest usually takes

# Each baseline's throughput in each scored episode, (episodes,), by the baseline's name.
Throughputs = dict[str, Array]


@dataclass(frozen=True)
class Bound:
    """An upper bound on the expected throughput on the scored channels, in bits per slot.

    Attributes:
        kind: a key of `KINDS`.
        each: the bound in each scored episode, to pair an agent's episodes with. A bound that is
            slow to compute is estimated as a gap above a baseline that was evaluated on them all.
        error: the standard error of the bound's mean on these channels, or None if it is unknown.
            For an optimum, it is the solver's numerical error.
        episodes: how many episodes the bound was computed on.
        shortfall: for an optimum that was solved on a coarse grid, how far its policy may fall
            short of the true optimum. None for any other bound.
        search: for a bound estimated by beam search, its "gap" above the fitted-value baseline, the
            gap's "margin", and its last "growth" as the search's beam was widened to "width" paths.
    """

    kind: str
    each: list[float]
    error: float | None
    episodes: int
    shortfall: float | None = None
    search: dict[str, float] | None = None

    @property
    def value(self) -> float:
        """The bound's mean over the scored episodes, in bits per slot."""
        return float(np.mean(self.each))

    @property
    def margin(self) -> float | None:
        """Half the width of the 95% interval of `value`, or None if the error is unknown.

        If the bound is the optimum, this is its coarse grid's error (`shortfall`), or else 0.
        """
        if self.kind == "optimum":
            # The optimal policy was evaluated on these very episodes, so only its grid can err.
            return self.shortfall or 0.0
        if self.search:
            return self.search["margin"]
        if self.error is None:
            return None
        return margin_of(self.error, self.episodes)


def tightest(bounds: list[Bound]) -> Bound:
    """Return the optimum if it is among the bounds, or else that with the lowest upper 95% limit.

    The bound with the lowest value would often be one whose estimate erred downward.
    """

    def upper_end(bound: Bound) -> float:
        """Return the top of a bound's interval, which is infinite if its margin is unknown."""
        return math.inf if bound.margin is None else bound.value + bound.margin

    optima = [bound for bound in bounds if bound.kind == "optimum"]
    return min(optima or bounds, key=upper_end)


def best_of(throughputs: Throughputs) -> str:
    """Return the name of the best baseline: "optimal" if it is there, or the highest scorer."""
    if "optimal" in throughputs:
        return "optimal"
    return max(throughputs, key=lambda name: throughputs[name].mean())


class Pending(NamedTuple):
    """An upper bound whose computation has started, and needs the baselines' scores to finish.

    Attributes:
        tasks: its slow parts, which need no scores, and so can run beside the baselines.
        finish: returns the bound, from the baselines' scores.
    """

    tasks: list[Task[Any]]
    finish: Callable[[Throughputs], Bound]


def _optimum(setting: Setting) -> Pending:
    """Set up the exact bound, the optimal policy's score per episode, to be computed later."""

    def finish(throughputs: Throughputs) -> Bound:
        """Return the optimum as a `Bound`: the optimal policy's scores, with the solver's error."""
        programme = solve_programme(setting.scenario, setting.slots)
        is_coarse = method_for(setting.scenario, setting.slots) is COARSE_GRID
        shortfall = programme.grid_error if is_coarse else None
        by_episode = throughputs["optimal"].tolist()
        return Bound("optimum", by_episode, programme.error, setting.episodes, shortfall)

    return Pending([], finish)


def _penalised(setting: Setting) -> Pending:
    """Set up the information-relaxation (penalised hindsight) bound, to be computed later.

    It is the score of the fitted-value baseline plus a bound on that baseline's optimality gap.
    """
    gap = Task(penalised_gap, setting.scenario, setting.slots)

    def finish(throughputs: Throughputs) -> Bound:
        """Return the upper bound: the fitted-value baseline's scores plus its optimality gap."""
        found = gap.result()
        by_episode = throughputs["fitted"] + found.gap
        return Bound("penalised", by_episode.tolist(), found.error, found.episodes)

    return Pending([gap], finish)


class NoBound(Exception):
    """Raised when an upper bound on throughput is too costly or unreliable, with the reason.

    The message is worded to follow "because".
    """


def searched_gap(setting: Setting) -> PenalisedGap:
    """Estimate by beam search how far the fitted-value baseline is below the optimum.

    Raise `NoBound` if the search would be too costly.
    """
    obstacle = why_no_search(setting.scenario, setting.slots)
    if obstacle:
        raise NoBound(obstacle)
    return gap_without_warning(setting.scenario, setting.slots)


def estimated_bound(found: PenalisedGap, throughputs: Throughputs) -> Bound:
    """Estimate an upper bound: the fitted-value baseline's scores plus its optimality gap.

    `found` is that gap, from a beam search. Raise `NoBound` if it is unreliable, or if a baseline
    scores above the bound.
    """
    if found.doubt:
        raise NoBound(found.doubt)
    by_episode = throughputs["fitted"] + found.gap
    rival = best_of(throughputs)
    if throughputs[rival].mean() > by_episode.mean() + ROUNDING * found.reward:
        raise NoBound(f"{rival} lies above it on the scored episodes")
    search = {"gap": found.gap, "margin": found.margin, "growth": found.growth}
    search["width"] = max(found.by_width)
    return Bound("estimated", by_episode.tolist(), found.error, found.episodes, search=search)


def _estimated(setting: Setting) -> Pending:
    """Set up a beam-search estimate of the information-relaxation bound, to be computed later.

    Finishing it may raise `NoBound`.
    """
    gap = Task(searched_gap, setting)
    tasks = [] if why_no_search(setting.scenario, setting.slots) else [gap]
    return Pending(tasks, lambda throughputs: estimated_bound(gap.result(), throughputs))


def _hindsight(setting: Setting, most: int | None = None) -> Pending:
    """Set up the hindsight bound, the best throughput with future channels known, for later.

    Up to `most` episodes are solved, and by default as many as the size limits allow.
    """
    scenario = setting.scenario
    episode_terms = setting.slots * hindsight_size(scenario)
    if most is None:
        affordable = min(HINDSIGHT_SLOTS // setting.slots, _MOST_TERMS // episode_terms)
        most = max(affordable, 2)
    most = min(most, setting.episodes)
    usual = max(_USUAL_TERMS // episode_terms, _FEWEST_EPISODES)
    inputs = Task(setting.inputs, most)

    def solve(episode: int) -> float:
        """Return one episode's hindsight bound, in bits per slot."""
        snr, arrivals = inputs.result()
        bits = arrivals[episode] if scenario.traffic else None
        return hindsight_bound(scenario, snr[episode], bits, time_limit=_SECONDS_AN_EPISODE)

    solves = [Task(solve, episode) for episode in range(most)]

    def finish(throughputs: Throughputs) -> Bound:
        """Solve the hindsight bound on enough episodes, and extrapolate it to the others."""
        count = _FEWEST_EPISODES if "optimal" in throughputs else usual  # no score rests on it
        run_tasks(solves[:count], fork=scenario.channel is None)
        best = throughputs[best_of(throughputs)]
        return sampled_hindsight(lambda episode: solves[episode].result(), best, count, most)

    return Pending(solves[:_FEWEST_EPISODES], finish)


def sampled_hindsight(solve: Callable[[int], float], best: Array, usual: int, most: int) -> Bound:
    """Estimate the hindsight bound from the first episodes, solving more while its margin is wide.

    Args:
        solve: returns the hindsight bound of the episode with a given number.
        best: the best baseline's throughput in every scored episode.
        usual: how many episodes to solve at first.
        most: how many episodes may be solved in all.
    """
    solved = [solve(episode) for episode in range(min(usual, most))]
    while True:
        bound = hindsight_from(solved, best)
        is_precise = (bound.margin or 0) <= _WIDEST_MARGIN * abs(bound.value)
        if is_precise or len(solved) == most:
            return bound
        solved.append(solve(len(solved)))


def hindsight_from(first: list[float], best: Array) -> Bound:
    """Extend the hindsight bound of the `first` few episodes to all the scored episodes.

    An unsolved episode gets the `best` baseline's throughput in it, plus the mean gap between the
    bound and that baseline in the solved episodes.
    """
    solved = len(first)
    gaps = first - best[:solved]
    estimated = best[solved:] + gaps.mean()
    error: float | None = None
    if solved == len(best):
        error = 0.0
    elif 1 < solved < len(best):
        finite_population_correction = math.sqrt(1 - solved / len(best))
        error = standard_error(gaps) * finite_population_correction
    return Bound("hindsight", first + estimated.tolist(), error, solved)


def _dual(setting: Setting) -> Pending:
    """Set up the Lagrangian dual bound on throughput, to be computed later."""
    bound = Task(_dual_bound, setting)
    return Pending([bound], lambda _: bound.result())


def _dual_bound(setting: Setting) -> Bound:
    """Return the Lagrangian dual bound on the throughput of each evaluation episode.

    It is the mean over slots of the best action's Lagrangian, in which a buffered bit has the
    constant value that the optimal multiplier λ* gives it (Proposition 1 of the paper).

    On the true channels it bounds the episode itself, whatever the channel model and the queues.
    With i.i.d. fading and imperfect CSI, the rates' conditional means give a tighter bound, which
    holds on average. Were slots correlated, earlier estimates would tell more than those means
    know. With traffic, the bound is also capped by the bits that arrive.
    """
    scenario = setting.scenario
    relay_of = scenario.actions.relays
    lam = reward_dual(scenario).lam
    uses_estimates = scenario.noisy and scenario.independent
    bits = np.zeros(setting.episodes)
    arrived = np.zeros(setting.episodes)
    for block in setting.blocks():
        if uses_estimates:
            options = expected_options(scenario, block.seen.reshape(-1, scenario.links), PARTS)
        else:
            options = priced_shortlist(scenario, block.snr.reshape(-1, scenario.links))
        best_scores = proposition_1(dual_options(scenario, options), lam, relay_of).score
        bits += best_scores.reshape(-1, setting.episodes).sum(axis=0)
        arrived += block.arrivals.sum(axis=(0, 2))
    if scenario.traffic:
        least_energy = setting.slots * scenario.objective.action_cost(scenario.actions).min()
        bits = np.minimum(bits, arrived - least_energy)
    by_episode = bits / setting.slots
    error = (
        BIAS * max(abs(float(by_episode.mean())), priced_scale(scenario, 0))
        if uses_estimates
        else 0.0
    )
    return Bound("dual", by_episode.tolist(), error, setting.episodes)


class Kind(NamedTuple):
    """One kind of upper bound on the throughput: when it applies, and how to compute it.

    Attributes:
        title: the bound's name in tables of results.
        holds_for: a phrase that names the schedulers that cannot pass the bound.
        applies: tells whether the bound holds and is affordable, for a scenario and an episode's
            length.
        start: begins to compute the bound, for episodes that all have the same mean link gains.
        needs_solutions: whether its tasks use what is solved for the baselines.
    """

    title: str
    holds_for: str
    applies: Callable[[Scenario, int], bool]
    start: Callable[[Setting], Pending]
    needs_solutions: bool = True


def _has_fitted(scenario: Scenario, slots: int) -> bool:
    """Tell whether a scenario has the fitted-value baseline, with a computable optimality gap."""
    return slots <= MAX_PENALISED_SLOTS and "fitted" in standard_agents(scenario, slots)


def _penalised_applies(scenario: Scenario, slots: int) -> bool:
    """Tell whether backward induction can compute a scenario's information-relaxation bound."""
    return _has_fitted(scenario, slots) and not needs_network(scenario)


def estimate_applies(scenario: Scenario, slots: int) -> bool:
    """Tell whether a scenario's information-relaxation bound must be estimated by beam search."""
    return _has_fitted(scenario, slots) and needs_network(scenario)


def _hindsight_applies(scenario: Scenario, slots: int) -> bool:
    """Tell whether optimising one episode with future channels known is small enough to solve."""
    return slots <= min(HINDSIGHT_SLOTS, _EPISODE_TERMS // hindsight_size(scenario.placed()))


_CAUSAL = "on average for any scheduler of this scenario that does not know the future"
_IF_FOUND = f"{_CAUSAL}, unless its search has missed a better schedule. It is not proven"
_NONCAUSAL = "for any scheduler of this scenario, even one that knows the future"

KINDS = {
    "optimum": Kind("episode optimum", _CAUSAL, is_solvable, _optimum),
    "penalised": Kind("penalised hindsight bound", _CAUSAL, _penalised_applies, _penalised),
    "estimated": Kind("estimated bound", _IF_FOUND, estimate_applies, _estimated),
    "hindsight": Kind("hindsight bound", _NONCAUSAL, _hindsight_applies, _hindsight, False),
    "dual": Kind("dual bound", _CAUSAL, lambda scenario, slots: True, _dual),
}


def cells_of(setting: Setting) -> list[Scenario]:
    """Return a fixed-gain scenario for each set of user positions in evaluation and validation.

    If the positions do not vary between episodes, that is the setting's one scenario.
    """
    if not setting.placements:
        return setting.cells()
    return [*setting.cells(), *setting.for_validation().cells()]


def why_no_optimum(setting: Setting) -> Unknown | None:
    """Return why the optimal policy is unknown for these evaluation episodes, or None if known.

    To find out, it runs the solver, once for each set of user positions.
    """
    cells = cells_of(setting)
    for cell in [setting.scenario, *cells]:  # the states are counted before any cell is solved
        method = method_for(cell, setting.slots)
        if isinstance(method, Unknown):
            return method
    for cell in cells:
        found = optimum(cell, setting.slots)
        if isinstance(found, Unknown):
            return found
    return None


def kinds_for(scenario: Scenario, slots: int, with_optimum: bool = True) -> list[Kind]:
    """Return the kinds of upper bound on throughput to compute for a scenario's episodes.

    Nothing is tighter than the finite-horizon optimum, so where it applies it is the only one. If
    it is solved on a coarse grid, the hindsight bounds are computed too, for comparison.
    """
    kinds = [kind for kind in KINDS.values() if kind.applies(scenario, slots)]
    if not with_optimum or KINDS["optimum"] not in kinds:
        return [kind for kind in kinds if kind is not KINDS["optimum"]]
    if method_for(scenario, slots) is not COARSE_GRID:
        return [KINDS["optimum"]]
    return [kind for kind in kinds if kind is not KINDS["dual"]]


def start(kind: Kind, setting: Setting) -> Pending:
    """Begin to compute one kind of upper bound on the throughput of the evaluation episodes.

    If user positions vary, each set of positions gets its own bound, and these are joined.
    """
    if not setting.placements:
        return kind.start(setting)
    start_one = kind.start
    if kind is KINDS["hindsight"]:  # the placements share the episodes that can be solved
        most = max(HINDSIGHT_SLOTS // setting.slots // len(setting.placements), 1)
        start_one = functools.partial(_hindsight, most=most)
    by_placement = [start_one(each) for each in setting.by_placement()]

    def finish(throughputs: Throughputs) -> Bound:
        """Finish the upper bound for each set of user positions, and merge those bounds."""
        grouped = {name: each.reshape(-1, setting.group) for name, each in throughputs.items()}
        bounds = [
            pending.finish({name: each[number] for name, each in grouped.items()})
            for number, pending in enumerate(by_placement)
        ]
        return _joined(kind, bounds)

    return Pending([task for pending in by_placement for task in pending.tasks], finish)


def _joined(kind: Kind, bounds: list[Bound]) -> Bound:
    """Merge upper bounds, one for each set of user positions, into one on all their episodes."""
    if len(bounds) == 1:
        return bounds[0]
    by_episode = [value for bound in bounds for value in bound.each]
    if kind is KINDS["hindsight"]:
        # Its errors are independent, so an interval over the placements counts them already.
        return Bound("hindsight", by_episode, 0.0, sum(bound.episodes for bound in bounds))
    # The solvers use common random numbers, so their errors do not average out.
    error = float(np.mean([bound.error or 0.0 for bound in bounds]))
    episodes = bounds[0].episodes if kind is KINDS["penalised"] else len(by_episode)
    shortfalls = [bound.shortfall for bound in bounds if bound.shortfall is not None]
    shortfall = float(np.mean(shortfalls)) if shortfalls else None
    return Bound(bounds[0].kind, by_episode, error, episodes, shortfall)
