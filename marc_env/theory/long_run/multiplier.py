"""The long-run optimum with unlimited buffers, as the minimum of the Lagrangian dual.

λ is the multiplier of the constraint that a relay forwards what it stores, and −λ is the marginal
value of a buffered bit. The dual g(λ) is the mean score of the best action at that value: see
`dual`. This file samples the slots, has `dual` or `several` search for the minimiser λ*, and
describes the policy there.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from marc_env.cell.actions import STORE
from marc_env.errors import InputError, choice, whole
from marc_env.scenario import Scenario
from marc_env.theory import coverage
from marc_env.theory.cache import cached
from marc_env.theory.long_run import several
from marc_env.theory.long_run.dual import (
    EDGE,
    TOLERANCE,
    Iterate,
    bracket_search,
    gradient_search,
    proposition_1,
)
from marc_env.theory.options import Options
from marc_env.theory.posterior import DRAWS, expected_options
from marc_env.theory.priced_options import forward_options, net_of_energy
from marc_env.theory.sampling import PARTS, observed_slots, standard_error, unseen_error

MAX_SAMPLE_VALUES = 2**26

# At λ* = 0 the expert keeps this many typical flows in the buffer: enough that it seldom runs dry.
_RESERVE_FLOWS = 20


@dataclass(frozen=True)
class LambdaSolution:
    """The multiplier λ* that minimises the Lagrangian dual g, and the long-run optimum g(λ*).

    Rates are in bits per slot. With several relays, `lam`, `arrivals`, `departures` and
    `imbalance` are tuples, by relay.

    Attributes:
        lam: λ*, in [−1, 0]; −λ* is the marginal value of one buffered bit.
        throughput: g(λ*): the long-run optimum with an unlimited buffer, so a bound for any.
        error: the Monte Carlo standard error of `throughput`, plus how far above the minimum the
            search may have stopped. It is 0 on a measured SNR trace, where g(λ) is a bound for any
            λ.
        mode_shares: the long-run fractions of direct, store and forward slots.
        arrivals: bits stored. At λ* = 0, ties are split so that they equal the departures.
        departures: bits forwarded. At λ* = −1 the relay could send more than arrives.
        imbalance: the bits stored less the relay's capacity, Δλ, at λ*: 0 between the ends, ≥ 0 at
            0 and ≤ 0 at −1.
        reserve: at λ* = 0, the backlog below which storing wins a tie with direct transmission.
        samples: how many slots the solution rests on.
        history: the iterates of the gradient search; empty for the bracketing search.
    """

    lam: Any
    throughput: float
    error: float
    mode_shares: tuple[float, float, float]
    arrivals: Any
    departures: Any
    imbalance: Any
    reserve: float
    samples: int
    history: tuple[Iterate, ...] = ()


def solve_lambda(
    scenario: Scenario, *, method: str = "bracket", samples: int | None = None, seed: int = 0
) -> LambdaSolution:
    """Compute the long-run optimum with unlimited buffers, by minimising the Lagrangian dual.

    The dual's multiplier λ lies in [−1, 0]. −λ is the marginal value of a buffered bit, by which
    `LambdaPolicy` schedules. With imperfect CSI the rates are their conditional means. On a
    measured SNR trace, λ is fitted to its slots. Results are cached.

    Args:
        scenario: one without a deadline, random arrivals, or delay or energy costs. Its buffer size
            plays no part.
        method: "bracket" for a search that closes in on the minimum from both sides, or
            "gradient" for the paper's Algorithm 1.
        samples: slots to average over, rounded up to a power of two. By default 262,144, or
            fewer where slots are costly.
        seed: the seed of the channel sample.

    Returns:
        A `LambdaSolution`, with the minimiser in `lam`, the optimum in `throughput` (bits per
            slot) and its standard error in `error`.

    Examples:
        >>> from marc_env import make_scenario, solve_lambda
        >>> solution = solve_lambda(make_scenario("Paper-v0"), samples=2**14)
        >>> round(solution.lam, 2), round(solution.throughput, 2)
        (-0.26, 1.43)
    """
    instead = "solve scenario.relaxed(), whose optimal throughput is an upper bound here"
    coverage.require(scenario, coverage.RELAYS, "solve_lambda", instead)
    choice("method", method, ("bracket", "gradient"))
    if method == "gradient" and scenario.rates is not None:
        raise InputError("with rates the dual is all creases, and Algorithm 1 may stop on one")
    return _solve(endless(scenario), method, sample_size(scenario, samples), whole("seed", seed, 0))


def reward_dual(scenario: Scenario, seed: int = 0) -> LambdaSolution:
    """Minimise the Lagrangian dual of the scenario's reward, including delay and energy costs.

    The result's `throughput` is that reward. Without such costs, it is `solve_lambda` of the
    scenario with saturated users and no deadline.
    """
    if not scenario.objective.priced:
        return solve_lambda(scenario.relaxed(), seed=seed)
    return _solve(endless(scenario), "bracket", sample_size(scenario), seed)


def dual_options(scenario: Scenario, options: Options) -> Options:
    """Return the candidate actions net of energy and delay costs, so the dual bounds the reward.

    Stored and forwarded bits pay one slot's delay cost, because a relayed bit waits for at least
    one slot.
    """
    if not scenario.objective.priced:
        return options
    flow = options.flow * max(1 - scenario.delay_price, 0.0)
    return net_of_energy(scenario, options)._replace(flow=flow)


def priced_scale(scenario: Scenario, seed: int) -> float:
    """Estimate the highest throughput, as the unit of tolerances under delay or energy costs.

    Those costs can bring the optimal reward to 0, which is no use as a unit. Without them, return
    0.
    """
    if not scenario.objective.priced:
        return 0.0
    dual = solve_lambda(scenario.relaxed(), seed=seed)
    relayed = float(np.sum(dual.departures))
    return dual.throughput - relayed + min(relayed, scenario.relays * scenario.buffer_limit / 2)


def endless(scenario: Scenario) -> Scenario:
    """Return the scenario with unlimited buffers and no deadline, to reuse a cached sample."""
    if scenario.buffer_size is None and scenario.deadline is None:
        return scenario
    return scenario.replace(buffer_size=None, deadline=None, arrival_rate=None)


def dual_is_bound(scenario: Scenario) -> bool:
    """Return whether the Lagrangian dual's minimum is an upper bound on every policy's throughput.

    That is meant in the long run, or over a measured SNR trace. A policy can beat it where past
    slots tell more about the present channel than its estimate does. The dual ignores any deadline.
    """
    past_adds_nothing = scenario.independent or (scenario.channel is None and not scenario.noisy)
    return past_adds_nothing and not coverage.beyond(scenario, coverage.NETWORK)


def sample_size(scenario: Scenario, requested: int | None = None) -> int:
    """Return how many channel samples (slots) the Lagrangian dual averages over: a power of two.

    It is `requested` rounded up, or by default as many slots as take a few seconds at most.
    """
    if requested is not None:
        most = MAX_SAMPLE_VALUES // scenario.links
        return 1 << (whole("samples", requested, 64, most) - 1).bit_length()
    store = scenario.actions.span[STORE]
    rates_per_slot = len(scenario.actions) * DRAWS if scenario.noisy else store.stop - store.start
    affordable = min(2**28 // rates_per_slot, 2**23 // scenario.links)
    slots = min(max(affordable, 2**12), 2**18)
    if scenario.objective.priced:  # every action's rates are needed, and more are kept
        affordable = min(2**25 // len(scenario.actions), 2**21 // forward_options(scenario))
        slots = min(max(affordable, 2**9), slots, 2**17)
    return 1 << (slots.bit_length() - 1)  # rounded down


@functools.lru_cache(maxsize=2)
def sampled_options(scenario: Scenario, samples: int, seed: int) -> Options:
    """Sample slots and return their candidate actions. Cached, since the solvers share them."""
    return expected_options(scenario, observed_slots(scenario, samples, seed), 8 * PARTS)


@cached(LambdaSolution, Iterate)
def _solve(scenario: Scenario, method: str, samples: int, seed: int) -> LambdaSolution:
    """Minimise the dual on a sample of slots, with the search that suits the scenario."""
    options = dual_options(scenario, sampled_options(scenario, samples, seed))
    sampled = scenario.trace is None
    if scenario.relays == 1 and scenario.rates is None:  # with rates, ties need a mix of policies
        return solve_options(options, method, sampled)
    dual = several.Dual(options, scenario.actions.relays)
    history: tuple[Iterate, ...] = ()
    if method == "gradient":
        history = tuple(several.gradient_steps(dual))
        lam = np.array(history[-1].lam)
    else:
        lam = several.cutting_planes(dual)
    score = proposition_1(options, lam, scenario.actions.relays).score
    lower_bound, _, flows = dual.best_mix()
    slope = float(np.abs(flows.stored - flows.offered).sum())
    excess = abs(float(score.mean()) - lower_bound) + EDGE * slope
    return _solution(lam, score, flows, _error(score, excess) if sampled else 0.0, history)


def solve_options(options: Options, method: str, sampled: bool) -> LambdaSolution:
    """Minimise one relay's Lagrangian dual over the slots in `options`, by the search `method`.

    `method` is "bracket" or "gradient". `sampled` says that the slots are random draws, so that the
    result has a standard error.
    """
    history: tuple[Iterate, ...] = ()
    if method == "gradient":
        history = tuple(gradient_search(options))
        lam = history[-1].lam
    else:
        lam = bracket_search(options)
    _, score, flow = proposition_1(options, lam)
    flows = several.Flows(
        direct=np.nan,  # the solution does not report it
        stored=flow.clip(min=0).mean(keepdims=True),
        offered=(-flow.clip(max=0)).mean(keepdims=True),
        storing=(flow > 0).mean(keepdims=True),
        forwarding=(flow < 0).mean(keepdims=True),
    )
    # g is convex, so its slope bounds how far it lies above its minimum.
    excess = abs(float(flow.mean())) * (EDGE if lam in (0, -1) else TOLERANCE)
    error = _error(score, excess) if sampled else 0.0
    return _solution(np.array([lam]), score, flows, error, history)


def _error(score: Any, excess: float) -> float:
    """Return the Lagrangian dual's error: the mean `score`'s sampling error, plus `excess`.

    `excess` is how far above the minimum the search may have stopped.
    """
    by_part = score.reshape(-1, PARTS).mean(axis=0)
    return standard_error(by_part) + unseen_error(float(score.mean()), len(score)) + excess


def _solution(
    lam: Any, score: Any, flows: several.Flows, error: float, history: tuple[Iterate, ...]
) -> LambdaSolution:
    """Build the `LambdaSolution` from λ* (relays,), each slot's best score and the mean flows."""

    def by_relay(values: Any) -> Any:
        """Return a float for one relay and a tuple for several. Adding 0.0 turns −0.0 into 0.0."""
        if len(lam) == 1:
            return float(values[0]) + 0.0
        return tuple((values + 0.0).tolist())

    _, stored, offered, storing, forwarding = flows
    typical_flow = stored.sum() / (storing.sum() or 1) + offered.sum() / (forwarding.sum() or 1)
    passed = np.minimum(stored, offered)
    at_an_end = (lam == 0) | (lam == -1)
    # Where storing is free, only as many ties go to A2 as the relay can pass on.
    kept = np.divide(passed, stored, np.ones(len(lam)), where=(lam == 0) & (stored > 0))
    store_share = float((storing * kept).sum())
    forward_share = float(forwarding.sum())
    direct_share = max(1 - store_share - forward_share, 0.0)  # rounding can take it below 0
    return LambdaSolution(
        lam=by_relay(lam),
        throughput=float(score.mean()),
        error=error,
        mode_shares=(direct_share, store_share, forward_share),
        arrivals=by_relay(np.where(at_an_end, passed, stored)),
        departures=by_relay(np.where(at_an_end, passed, offered)),
        imbalance=by_relay(stored - offered),
        reserve=_RESERVE_FLOWS * float(typical_flow),
        samples=len(score),
        history=history,
    )
