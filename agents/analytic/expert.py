"""The paper's Proposition 1 as an agent."""

import functools
from typing import Any

import numpy as np

from agents.analytic.shortlisted import best_option, direct_scores
from agents.analytic.solved import Solved
from agents.analytic.ties import BreaksTies, snrs_can_be_equal
from agents.base import Array
from marc_env import InputError, Scenario
from marc_env.envs.observation import read
from marc_env.errors import real
from marc_env.scenario.keywords import as_list
from marc_env.theory.dual import EDGE, scores_at, worth_of
from marc_env.theory.multiplier import LambdaSolution, solve_lambda
from marc_env.theory.options import Options
from marc_env.theory.posterior import options_to_act_on

# Far above the error of λ*, and too little to decide anything but a tie or a near one.
_LEAN = 0.005
_SAME_WORTH = 1e-5  # multipliers that are equal come out of their solver about this far apart
_NEAR_TIE = 2e-4  # of a score: the error of λ* can decide between options that are this close
_RESERVE_PACKETS = 4.5  # a relay then seldom runs dry, and no whole number of packets ties again


def lambda_scores(
    scenario: Scenario, options: Options, backlog: Array, lam: Any, reserve: float
) -> Array:
    """Score the options by Proposition 1, in a scenario without `rates`.

    Where SNRs are rounded, λ* lies just where two options tie, and its last digits would decide
    between them in every such slot. So the backlogs (batch, relays) decide, as with `rates`.
    """
    relay_of, worth = scenario.actions.relays, _bit_worth(lam, backlog, reserve)
    scores = scores_at(options, worth, relay_of)
    if not snrs_can_be_equal(scenario):
        return scores
    is_near_best = scores >= scores.max(axis=1, keepdims=True) * (1 - _NEAR_TIE)
    leaning = _leaning_worth(scenario, np.round(lam, 4), backlog, reserve)
    worth = np.where(np.isin(lam, (0, -1)), worth, leaning)
    return np.where(is_near_best, scores_at(options, worth, relay_of), -np.inf)


def _bit_worth(lam: Any, backlog: Array, reserve: float) -> Array:
    """Return the worth of a bit in each relay: −λ. Backlogs (batch, relays) only break its ties.

    At λ = 0 storing is free: it goes to the relay furthest below the reserve, and stops there. At
    λ = −1 forwarding wins nothing: it goes to the fuller relay.
    """
    worth, at_an_end = _worth(lam)
    if at_an_end:
        lam = np.array(lam)
        held = backlog.astype(np.float64)
        worth = np.where(lam == 0, EDGE * (reserve - held) / (reserve or 1), worth)
        fullness = (1 + held) / (1 + held.max(axis=1, keepdims=True))
        worth = np.where(lam == -1, 1 - EDGE * fullness, worth)
    return worth


@functools.lru_cache(maxsize=64)
def _worth(lam: Any) -> tuple[Array, bool]:
    return worth_of(lam).reshape(1, -1), not {0, -1}.isdisjoint(as_list(lam))


class LambdaPolicy(Solved, BreaksTies):
    """The expert: optimal for an endless run with an endless buffer.

    With imperfect CSI it acts on the rates' conditional means. It ignores deadlines and the users'
    queues, and takes its multipliers from `scenario.relaxed()`.

    Args:
        scenario: the cell.
        lam: a multiplier in [−1, 0] to use in place of λ*, or one for each relay.
        as_printed: at λ = −1, use A1 alone as the paper's Case II says, not the limit λ → −1.
        seed: of the sample that λ* is solved on.
    """

    def __init__(
        self,
        scenario: Scenario,
        lam: Any = None,
        *,
        as_printed: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__(scenario)
        self.solution: LambdaSolution = solve_lambda(scenario.relaxed(), seed=seed)
        self.lam = self.solution.lam if lam is None else _checked(lam, scenario.relays)
        self.as_printed = as_printed

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        scenario = self.scenario
        seen = read(scenario, obs)
        options = options_to_act_on(scenario, seen.snr)
        tolerance = 0.0
        if self.as_printed and np.all(np.equal(self.lam, -1)):
            scores = direct_scores(scenario, options)
        elif scenario.rates is None:
            scores = lambda_scores(scenario, options, seen.backlog, self.lam, self.solution.reserve)
        else:
            reserve = _RESERVE_PACKETS * scenario.rates[-1]
            worth = _leaning_worth(scenario, self.lam, seen.backlog, reserve)
            scores = scores_at(options, worth, scenario.actions.relays)
            tolerance = _SAME_WORTH * scenario.rates[-1]
        return best_option(
            scenario,
            seen,
            slot,
            options,
            scores,
            find_twins=not scenario.noisy,
            tolerance=tolerance,
        )


def _leaning_worth(scenario: Scenario, lam: Any, backlog: Array, reserve: float) -> Array:
    """With `rates`, most slots are ties, and one fixed way to break them starves some relay.

    So a bit is worth slightly more in a relay below a reserve, and slightly less in one above it.
    """
    reserve = min(reserve, scenario.buffer_limit / 2) or 1.0
    return _LEAN * (reserve - backlog) / (reserve + backlog) - np.asarray(lam, np.float64)


def _checked(lam: Any, relays: int) -> Any:
    values = tuple(real("lam", each, -1, 0) for each in as_list(lam))
    if len(values) not in (1, relays):
        raise InputError(f"lam has {len(values)} values: give one, or one for each of the relays")
    return values[0] if relays == 1 else values * (relays // len(values))


class TrustingPolicy(LambdaPolicy):
    """The λ-policy of a scheduler that takes the channel estimate for the truth."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario.replace(csi_accuracy=1.0) if scenario.noisy else scenario)
