"""λ* and the long-run optimum of a scenario with an endless buffer."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from marc_env.cell.actions import STORE
from marc_env.errors import InputError, choice, whole
from marc_env.scenario import Scenario
from marc_env.theory import coverage, several
from marc_env.theory.cache import cached
from marc_env.theory.dual import Iterate, bracket_search, gradient_search, proposition_1
from marc_env.theory.options import Options
from marc_env.theory.posterior import DRAWS, expected_options
from marc_env.theory.sampling import PARTS, observed_slots, standard_error

MAX_SAMPLE_VALUES = 2**26

# At λ* = 0 the expert keeps this many typical flows in the buffer: enough that it seldom runs dry.
_RESERVE_FLOWS = 20


@dataclass(frozen=True)
class LambdaSolution:
    """The minimum of the dual. Rates are in bits per slot.

    With several relays, `lam`, `arrivals`, `departures` and `imbalance` are tuples, by relay.

    Attributes:
        lam: λ*, in [−1, 0]; −λ* is the worth of one buffered bit.
        throughput: g(λ*): the long-run optimum with an endless buffer, and so a bound for any.
        error: the Monte Carlo standard error of `throughput`; 0 on a trace, which is no sample.
        mode_shares: the long-run shares of A1, A2 and A3.
        arrivals: bits stored. At λ* = 0, ties are split so that they equal the departures.
        departures: bits forwarded. At λ* = −1 the relay could send more than arrives.
        imbalance: the paper's Δλ at λ*: 0 between the ends, ≥ 0 at 0 and ≤ 0 at −1.
        reserve: at λ* = 0, the backlog below which a tie between A1 and A2 goes to A2.
        samples: how many slots the solution rests on.
        history: the iterates of Algorithm 1; empty for the bracketing search.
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
    """Minimise the dual over λ. Results are cached.

    With imperfect CSI the rates are their conditional means. On a trace, λ is fitted to its rows.

    Args:
        scenario: its buffer size plays no part.
        method: "bracket" for a search that closes in on the minimum from both sides, or
            "gradient" for the paper's Algorithm 1.
        samples: slots to average over, rounded up to a power of two. By default 262,144, or
            fewer where slots are costly.
        seed: of the sample.
    """
    instead = "solve scenario.relaxed(), whose optimum is an upper bound here"
    coverage.require(scenario, coverage.RELAYS, "solve_lambda", instead)
    choice("method", method, ("bracket", "gradient"))
    if method == "gradient" and scenario.rates is not None:
        raise InputError("with rates the dual is all creases, and Algorithm 1 may stop on one")
    return _solve(endless(scenario), method, sample_size(scenario, samples), whole("seed", seed, 0))


def endless(scenario: Scenario) -> Scenario:
    """The scenario without its buffer's limit, so that all sizes share one sample and solution."""
    return scenario if scenario.buffer_size is None else scenario.replace(buffer_size=None)


def dual_is_bound(scenario: Scenario) -> bool:
    """Whether no policy can beat the dual's minimum in the long run, or over a whole trace.

    It can where past slots tell something of the present one that its estimate does not. With
    a deadline, the dual is that of `scenario.relaxed()`.
    """
    known = scenario.independent or (scenario.channel is None and not scenario.noisy)
    return known and not coverage.beyond(scenario, coverage.NETWORK)


def sample_size(scenario: Scenario, requested: int | None = None) -> int:
    """A power of two: at least `requested`, or as many slots as take a few seconds at most."""
    if requested is not None:
        most = MAX_SAMPLE_VALUES // scenario.links
        return 1 << (whole("samples", requested, 64, most) - 1).bit_length()
    store = scenario.actions.span[STORE]
    cost = len(scenario.actions) * DRAWS if scenario.noisy else store.stop - store.start
    affordable = min(2**28 // cost, 2**23 // scenario.links)
    return 1 << (min(max(affordable, 2**12), 2**18).bit_length() - 1)


@functools.lru_cache(maxsize=1)
def sampled_options(scenario: Scenario, samples: int, seed: int) -> Options:
    """The options of a scenario's sample, which the dynamic programme uses again."""
    return expected_options(scenario, observed_slots(scenario, samples, seed), 8 * PARTS)


@cached(LambdaSolution, Iterate)
def _solve(scenario: Scenario, method: str, samples: int, seed: int) -> LambdaSolution:
    options, sampled = sampled_options(scenario, samples, seed), scenario.trace is None
    if scenario.relays == 1 and scenario.rates is None:  # with rates, ties need a mix of policies
        return solve_options(options, method, sampled)
    dual = several.Dual(options, scenario.actions.relays)
    history = tuple(several.gradient_steps(dual)) if method == "gradient" else ()
    lam = np.array(history[-1].lam) if history else several.cutting_planes(dual)
    score = proposition_1(options, lam, scenario.actions.relays).score
    return _solution(lam, score, dual.best_mix()[2], sampled, history)


def solve_options(options: Options, method: str, sampled: bool) -> LambdaSolution:
    """The solution for given options; `sampled` says that they stand for a distribution."""
    history = tuple(gradient_search(options)) if method == "gradient" else ()
    lam = history[-1].lam if history else bracket_search(options)
    _, score, flow = proposition_1(options, lam)
    means = (flow.clip(min=0), -flow.clip(max=0), flow > 0, flow < 0)
    flows = several.Flows(np.nan, *(each.mean(keepdims=True) for each in means))
    return _solution(np.array([lam]), score, flows, sampled, history)


def _solution(
    lam: Any, score: Any, flows: several.Flows, sampled: bool, history: tuple[Iterate, ...]
) -> LambdaSolution:
    def by_relay(values: Any) -> Any:
        return float(values[0]) + 0.0 if len(lam) == 1 else tuple((values + 0.0).tolist())

    _, stored, offered, storing, forwarding = flows
    typical = stored.sum() / (storing.sum() or 1) + offered.sum() / (forwarding.sum() or 1)
    passed, at_an_end = np.minimum(stored, offered), (lam == 0) | (lam == -1)
    # Where storing is free, only as many ties go to A2 as the relay can pass on.
    storing = storing * np.divide(
        passed, stored, np.ones(len(lam)), where=(lam == 0) & (stored > 0)
    )
    shares = float(storing.sum()), float(forwarding.sum())
    return LambdaSolution(
        lam=by_relay(lam),
        throughput=float(score.mean()),
        error=standard_error(score.reshape(-1, PARTS).mean(axis=0)) if sampled else 0.0,
        mode_shares=(1 - shares[0] - shares[1], *shares),
        arrivals=by_relay(np.where(at_an_end, passed, stored)),
        departures=by_relay(np.where(at_an_end, passed, offered)),
        imbalance=by_relay(stored - offered),
        reserve=_RESERVE_FLOWS * float(typical),
        samples=len(score),
        history=history,
    )
