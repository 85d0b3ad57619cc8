"""The numbers behind the figures of "On Buffer-Aided Multiple-Access Relay Channel"."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.analytic.expert import LambdaPolicy
from agents.analytic.optimal import OptimalPolicy
from agents.analytic.round_robin import BAPolicy, MMLPolicy, single_user_form
from agents.scoring.episodes.setting import Setting
from agents.scoring.rollout.loop import play
from marc_env import Scenario, fixed_schedule_rates, make_scenario, solve_lambda

ACCESS_LIMITS = ((1, 1), (2, 2), (3, 3), (3, 4))  # the pairs (K_R, K_B)
RULES = ("every_user", "sum")  # the values of the keyword `eligibility`
BUFFER_SIZES = (0, 0.5, 1, 2, 3, 5, 10, 20, 50, 100)

_EPISODES = 8

CsvRow = dict[str, Any]  # one row of a figure's CSV file, by column


@dataclass(frozen=True)
class Sweep:
    """One of the paper's experiments: a registered scenario with one link's gain varied."""

    env_id: str
    link: str
    link_name: str  # as a subscript in the axis label


SWEEPS = {
    "direct_link": Sweep("marc/Paper-v0", "U1B", "U_1B"),
    "relay_link": Sweep("marc/StrongRelay-v0", "U1R", "U_1R"),
}


def scheme_name(k_relay: int, k_base: int) -> str:
    """Return a CSV label such as "K = 2, 2", from the sender limits at relay and base station."""
    return f"K = {k_relay}, {k_base}"


def _simulate(agent: Any, scenario: Scenario, slots: int, seed: int) -> CsvRow:
    """Roll out an agent, and return its throughput, that mean's 95% interval, and its delay."""
    score = play(agent, Setting.of(scenario, _EPISODES, slots, seed))
    low, high = score.interval or (None, None)
    return {"simulated": score.throughput, "low": low, "high": high, "delay": score.delay}


@functools.lru_cache(maxsize=64)
def _protocol(scenario: Scenario, slots: int, seed: int) -> CsvRow:
    """Return the paper's scheduler's analytic throughput, and a simulated one if `slots` > 0."""
    expert = LambdaPolicy(scenario)
    solution = expert.solution
    row = {
        "analytic": solution.throughput,
        "error": solution.error,
        "lambda": solution.lam,
        "direct_share": solution.mode_shares[0],
    }
    if slots:
        row |= _simulate(expert, scenario, slots, seed)
    return row


def sweep_rows(
    sweep: Sweep, points: int, slots: int, seed: int, tick: Callable[[], None]
) -> Iterator[CsvRow]:
    """Yield each scheme's throughput as one link's gain goes from −20 to 0 dB in `points` values.

    Every other point is simulated as well as solved. `tick` is called after each point.
    """
    base = make_scenario(sweep.env_id)
    link_index = base.layout.link_names.index(sweep.link)
    for index, gain_db in enumerate(np.linspace(-20, 0, points).tolist()):
        gains_db = list(base.gains_db)
        gains_db[link_index] = gain_db
        cell = base.replace(gains_db=gains_db)
        is_simulated = index % 2 == 0
        for row in _protocol_rows(cell, slots, seed, is_simulated):
            yield {"gain_db": gain_db} | row
        for row in _baseline_rows(cell, slots, seed, is_simulated):
            yield {"gain_db": gain_db} | row
        tick()


def _protocol_rows(cell: Scenario, slots: int, seed: int, is_simulated: bool) -> Iterator[CsvRow]:
    """Yield CSV rows of the paper's scheduler's throughput, for each variant of the protocol.

    Variants differ in who may send to the relay, in the limits K on simultaneous senders, and in
    whether exactly K or up to K send. Only "exactly K" is ever simulated.
    """
    variants = itertools.product(RULES, ("exact", "up_to"), ACCESS_LIMITS)
    for eligibility, subsets, (k_relay, k_base) in variants:
        rules = {"eligibility": eligibility, "subsets": subsets}
        if (k_relay, k_base) == (1, 1):  # with one sender at a time, the rules make no difference
            scenario = cell.replace(k_relay=k_relay, k_base=k_base)
        else:
            scenario = cell.replace(k_relay=k_relay, k_base=k_base, **rules)
        simulated_slots = slots if is_simulated and subsets == "exact" else 0
        results = _protocol(scenario, simulated_slots, seed)
        yield {"scheme": scheme_name(k_relay, k_base)} | rules | results


def _baseline_rows(cell: Scenario, slots: int, seed: int, is_simulated: bool) -> Iterator[CsvRow]:
    """Yield CSV rows of the throughputs of the paper's round-robin and fixed-schedule baselines.

    The round-robin ones are BA and MML. MML has no analytic value, so it is always simulated.
    """
    single_user = single_user_form(cell)
    ba_policy = BAPolicy(single_user)
    fixed_rates = fixed_schedule_rates(cell)
    ba_row = {"scheme": "BA", "analytic": ba_policy.solution.throughput}
    if is_simulated:
        ba_row |= _simulate(ba_policy, single_user, slots, seed)
    yield ba_row
    yield {"scheme": "MML"} | _simulate(MMLPolicy(single_user), single_user, slots, seed)
    yield {"scheme": "fixed PDF", "analytic": fixed_rates.partial_decode_forward}
    yield {"scheme": "fixed cut-set", "analytic": fixed_rates.cut_set}


def convergence_rows() -> Iterator[CsvRow]:
    """Yield the gradient search's iterates of the Lagrange multiplier λ, beside the optimal λ*.

    Of the four scenarios, two have λ* inside [−1, 0], and one has it at each end.
    """
    cases = {
        "Paper": make_scenario("Paper-v0"),
        "StrongRelay": make_scenario("StrongRelay-v0"),
        "StrongRelay, K = 3, 4": make_scenario("StrongRelay-v0", k_relay=3, k_base=4),
        "Weak relay link": Scenario(gains_db=[-5, -5, -5, -12, -13, -15, -30]),
    }
    for name, scenario in cases.items():
        target = solve_lambda(scenario)
        for step, point in enumerate(solve_lambda(scenario, method="gradient").history):
            yield {
                "case": name,
                "iteration": step,
                "lambda": point.lam,
                "dual": point.dual,
                "imbalance": point.imbalance,
                "bracketed_lambda": target.lam,
                "bracketed_dual": target.throughput,
            }


def buffer_rows(slots: int, seed: int, tick: Callable[[], None]) -> Iterator[CsvRow]:
    """Yield long-run throughput and delay by buffer size, of the optimal and the paper's policy.

    The scenario is `StrongRelay-v0`. `tick` is called after each size.
    """
    base = make_scenario("StrongRelay-v0")
    expert = LambdaPolicy(base)  # it ignores the buffer, so one serves all sizes
    for size in BUFFER_SIZES:
        scenario = base.replace(buffer_size=size)
        optimal = OptimalPolicy(scenario)
        row = {"buffer_size": size, "dual_bound": expert.solution.throughput}
        optimum_row = row | {"policy": "optimum", "analytic": optimal.value}
        yield optimum_row | _simulate(optimal, scenario, slots, seed)
        yield row | {"policy": "lambda"} | _simulate(expert, scenario, slots, seed)
        tick()
