"""The λ-policy: the paper's Proposition 1 as an agent.

λ, in [−1, 0], is a relay's Lagrange multiplier, and λ* is its optimal value: see
`marc_env.theory.long_run.dual`. A stored bit earns its marginal value −λ, and a forwarded bit
earns 1 + λ. The policy takes the action with the most direct bits plus those earnings. The backlogs
only break ties.
"""

import functools
from typing import Any, ClassVar

import numpy as np

from agents.analytic.shortlisted import best_option, direct_scores
from agents.analytic.solved import Solved
from agents.analytic.ties import BreaksTies, snrs_can_be_equal
from agents.base import Array
from marc_env import InputError, Scenario
from marc_env.cell.layout import Observation
from marc_env.envs.observation import read
from marc_env.errors import real
from marc_env.scenario.keywords import as_list
from marc_env.theory.long_run.dual import EDGE, scores_at, worth_of
from marc_env.theory.long_run.multiplier import LambdaSolution, sample_size, solve_lambda
from marc_env.theory.options import Options
from marc_env.theory.posterior import options_to_act_on

# How far a backlog can shift a bit's marginal value.
# That is far above the error of λ*, and too little to decide anything but a tie or a near one.
_TIE_BREAKING_SHIFT = 0.005
_SAME_MULTIPLIER = 1e-5  # equal multipliers come out of their solver about this far apart
_NEAR_TIE = 2e-4  # of a score: the error of λ* can decide between actions that are this close
_RESERVE_PACKETS = 4.5  # a relay then seldom runs dry, and no whole number of packets ties again


def lambda_scores(
    scenario: Scenario, options: Options, backlog: Array, lam: Any, reserve: float
) -> Array:
    """Score candidate actions by the Lagrangian: direct − λ·stored + (1+λ)·relay capacity.

    The result is (batch, options). Fixed-rate packets are not covered. Quantised SNRs often tie two
    actions at λ*. The `backlog` (batch, relays) breaks those ties, by steering it toward `reserve`.
    """
    relay_of = scenario.actions.relays
    marginal_value = _marginal_values(lam, backlog, reserve)
    scores = scores_at(options, marginal_value, relay_of)
    if not snrs_can_be_equal(scenario):
        return scores
    is_near_best = scores >= scores.max(axis=1, keepdims=True) * (1 - _NEAR_TIE)
    nudged = _tie_breaking_values(scenario, np.round(lam, 4), backlog, reserve)
    marginal_value = np.where(np.isin(lam, (0, -1)), marginal_value, nudged)
    return np.where(is_near_best, scores_at(options, marginal_value, relay_of), -np.inf)


def _marginal_values(lam: Any, backlog: Array, reserve: float) -> Array:
    """Return the marginal value −λ of a bit in each relay, (1, relays) or (batch, relays).

    The backlogs (batch, relays) only break the ties at the bounds of the Lagrange multiplier λ. At
    λ = 0 storing is free: it goes to the relay furthest below the target backlog `reserve`, and
    stops there. At λ = −1 forwarding wins nothing: it goes to the fuller relay.
    """
    marginal_value, at_an_end = _base_values(lam)
    if at_an_end:
        lam = np.array(lam)
        held = backlog.astype(np.float64)
        marginal_value = np.where(
            lam == 0, EDGE * (reserve - held) / (reserve or 1), marginal_value
        )
        fullness = (1 + held) / (1 + held.max(axis=1, keepdims=True))
        marginal_value = np.where(lam == -1, 1 - EDGE * fullness, marginal_value)
    return marginal_value


@functools.lru_cache(maxsize=64)
def _base_values(lam: Any) -> tuple[Array, bool]:
    """Return −λ as an array (1, relays), and whether any multiplier is exactly 0 or −1."""
    at_an_end = any(multiplier in (0, -1) for multiplier in as_list(lam))
    return worth_of(lam).reshape(1, -1), at_an_end


class LambdaPolicy(Solved, BreaksTies):
    """The paper's Lagrangian scheduler (Proposition 1): long-run optimal with unlimited buffers.

    It takes the action with the highest direct rate − λ·bits stored + (1 + λ)·relay capacity,
    where −λ is the marginal value of a buffered bit.

    With imperfect CSI it acts on the rates' conditional means. It ignores deadlines and the users'
    queues, and takes its multipliers from `scenario.relaxed()`.

    Args:
        scenario: the scenario to solve and act in.
        lam: a multiplier in [−1, 0] to use in place of λ*, or one for each relay.
        as_printed: at λ = −1, only transmit directly, as the paper's Case II says, not the limit λ
            → −1.
        seed: the seed of the sample that λ* is solved on.
        samples: a limit on that sample's slots. If the mean gains are redrawn in each episode, the
            default is 32,768.
    """

    for_each: ClassVar[dict[str, Any]] = {"samples": 2**15}

    def __init__(
        self,
        scenario: Scenario,
        lam: Any = None,
        *,
        as_printed: bool = False,
        seed: int = 0,
        samples: int | None = None,
    ) -> None:
        super().__init__(scenario)
        relaxed = scenario.relaxed()
        if samples is not None:
            samples = min(samples, sample_size(relaxed))
        self.solution: LambdaSolution = solve_lambda(relaxed, samples=samples, seed=seed)
        self.lam = self.solution.lam if lam is None else _checked(lam, scenario.relays)
        self.as_printed = as_printed

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        """Return the actions with the highest direct − λ·stored + (1+λ)·relay capacity."""
        scenario = self.scenario
        seen = read(scenario, obs)
        options = self._options(seen)
        tolerance = 0.0
        if self.as_printed and np.all(np.equal(self.lam, -1)):
            scores = direct_scores(scenario, options)
        elif scenario.rates is None:
            scores = lambda_scores(scenario, options, seen.backlog, self.lam, self.solution.reserve)
        else:
            reserve = _RESERVE_PACKETS * scenario.rates[-1]
            marginal_value = _tie_breaking_values(scenario, self.lam, seen.backlog, reserve)
            scores = scores_at(options, marginal_value, scenario.actions.relays)
            tolerance = _SAME_MULTIPLIER * scenario.rates[-1]
        return best_option(
            scenario,
            seen,
            slot,
            options,
            scores,
            find_twins=not scenario.noisy,
            tolerance=tolerance,
        )

    def _options(self, seen: Observation) -> Options:
        """Return the candidate actions of each observation, at their expected rates."""
        return options_to_act_on(self.scenario, seen.snr)


def _tie_breaking_values(scenario: Scenario, lam: Any, backlog: Array, reserve: float) -> Array:
    """Return each relay's marginal value −λ, nudged to steer its backlog toward `reserve`.

    With fixed-rate packets most slots are ties, and one fixed way to break them would starve some
    relay. The backlogs and the result are (batch, relays).
    """
    reserve = min(reserve, scenario.buffer_limit / 2) or 1.0
    return _TIE_BREAKING_SHIFT * (reserve - backlog) / (reserve + backlog) - np.asarray(
        lam, np.float64
    )


def _checked(lam: Any, relays: int) -> Any:
    """Validate Lagrange multipliers in [−1, 0]; return a float for one relay, or else a tuple."""
    values = tuple(real("lam", multiplier, -1, 0) for multiplier in as_list(lam))
    if len(values) not in (1, relays):
        raise InputError(f"lam has {len(values)} values: give one, or one for each of the relays")
    if relays == 1:
        return values[0]
    if len(values) == 1:
        return values * relays
    return values


class TrustingPolicy(LambdaPolicy):
    """The paper's Lagrangian scheduler, treating an imperfect channel estimate as the truth.

    Args:
        scenario: the scenario to act in. The policy is solved as if its CSI were perfect.
    """

    for_each: ClassVar[dict[str, Any]] = {}

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario.replace(csi_accuracy=1.0) if scenario.noisy else scenario)
