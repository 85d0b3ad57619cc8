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
from agents.scoring.playing import play
from agents.scoring.setting import Setting
from marc_env import Scenario, fixed_schedule_rates, make_scenario, solve_lambda

ACCESS_LIMITS = ((1, 1), (2, 2), (3, 3), (3, 4))
RULES = ("every_user", "sum")
BUFFER_SIZES = (0, 0.5, 1, 2, 3, 5, 10, 20, 50, 100)

_EPISODES = 8

Row = dict[str, Any]


@dataclass(frozen=True)
class Sweep:
    """One of the paper's experiments: a registered scenario with one link's gain varied."""

    env_id: str
    link: str
    link_name: str


SWEEPS = {
    "direct_link": Sweep("marc/Paper-v0", "U1B", "U_1B"),
    "relay_link": Sweep("marc/StrongRelay-v0", "U1R", "U_1R"),
}


def scheme_name(k_relay: int, k_base: int) -> str:
    """How the tables name the paper's protocol with these limits."""
    return f"K = {k_relay}, {k_base}"


def _simulate(agent: Any, scenario: Scenario, slots: int, seed: int) -> Row:
    score = play(agent, Setting.of(scenario, _EPISODES, slots, seed))
    low, high = score.interval or (None, None)
    return {"simulated": score.throughput, "low": low, "high": high, "delay": score.delay}


@functools.lru_cache(maxsize=64)
def _protocol(scenario: Scenario, slots: int, seed: int) -> Row:
    """The paper's protocol on a scenario: solved, and also simulated unless `slots` is 0."""
    expert = LambdaPolicy(scenario)
    solution = expert.solution
    row = {"analytic": solution.throughput, "error": solution.error, "lambda": solution.lam}
    row["direct_share"] = solution.mode_shares[0]
    return row | (_simulate(expert, scenario, slots, seed) if slots else {})


def sweep_rows(
    sweep: Sweep, points: int, slots: int, seed: int, tick: Callable[[], None]
) -> Iterator[Row]:
    """Each scheme's throughput from −20 to 0 dB. Every other point is simulated as well."""
    base = make_scenario(sweep.env_id)
    for index, level in enumerate(np.linspace(-20, 0, points).tolist()):
        gains = list(base.gains_db)
        gains[base.layout.link_names.index(sweep.link)] = level
        cell, simulated = base.replace(gains_db=gains), index % 2 == 0
        for rule, subsets, limits in itertools.product(RULES, ("exact", "up_to"), ACCESS_LIMITS):
            row = {"gain_db": level, "scheme": scheme_name(*limits)}
            rules = {"eligibility": rule, "subsets": subsets}
            # With one sender at a time, the rules make no difference.
            scenario = cell.replace(
                k_relay=limits[0], k_base=limits[1], **rules if limits != (1, 1) else {}
            )
            yield (
                row | rules | _protocol(scenario, slots * (simulated and subsets == "exact"), seed)
            )

        single = single_user_form(cell)
        balanced, rates = BAPolicy(single), fixed_schedule_rates(cell)
        row = {"gain_db": level, "scheme": "BA", "analytic": balanced.solution.throughput}
        yield row | (_simulate(balanced, single, slots, seed) if simulated else {})
        yield {"gain_db": level, "scheme": "MML"} | _simulate(
            MMLPolicy(single), single, slots, seed
        )
        yield {"gain_db": level, "scheme": "fixed PDF", "analytic": rates.partial_decode_forward}
        yield {"gain_db": level, "scheme": "fixed cut-set", "analytic": rates.cut_set}
        tick()


def convergence_rows() -> Iterator[Row]:
    """Algorithm 1's iterates on two inner cases, and on one at each end of [−1, 0]."""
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


def buffer_rows(slots: int, seed: int, tick: Callable[[], None]) -> Iterator[Row]:
    """Throughput and delay against the buffer's size on `StrongRelay`, in the long run."""
    base = make_scenario("StrongRelay-v0")
    expert = LambdaPolicy(base)  # it ignores the buffer, so one serves all sizes
    for size in BUFFER_SIZES:
        scenario = base.replace(buffer_size=size)
        optimal = OptimalPolicy(scenario)
        row = {"buffer_size": size, "dual_bound": expert.solution.throughput}
        yield (
            row
            | {"policy": "optimum", "analytic": optimal.value}
            | _simulate(optimal, scenario, slots, seed)
        )
        yield row | {"policy": "lambda"} | _simulate(expert, scenario, slots, seed)
        tick()
