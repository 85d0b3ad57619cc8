"""The upper bounds that are proven on a protocol's channels, and the tightest of them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from agents.base import Array
from agents.scoring.evaluation import episode_length, evaluation_blocks, evaluation_inputs
from agents.scoring.protocol import Protocol
from marc_env import Scenario
from marc_env.theory.dual import proposition_1
from marc_env.theory.hindsight import hindsight_bound, hindsight_size
from marc_env.theory.multiplier import solve_lambda
from marc_env.theory.options import shortlist
from marc_env.theory.posterior import BIAS, expected_options
from marc_env.theory.sampling import PARTS, standard_error

# The hindsight bound is computed for as many episodes as fit in this many slots.
HINDSIGHT_SLOTS = 20_000
# And in this many terms of its programme, which take some seconds. The two episodes that an error
# needs may have three times that.
_HINDSIGHT_TERMS = 1_000_000

NAMES = {
    "optimum": "the episode optimum",
    "penalised": "the penalised hindsight bound",
    "dual": "the dual bound",
    "hindsight": "the hindsight bound",
}


@dataclass(frozen=True)
class Bound:
    """What no scheduler can be expected to pass on the scored channels, in bits per slot.

    Attributes:
        kind: a key of `NAMES`.
        value: the bound.
        error: an estimate of its own error; None if a single episode leaves that unknown.
        episodes: how many it was worked out on.
        best_policy: the analytic agent that comes closest.
        best_share: that agent's share of it.
    """

    kind: str
    value: float
    error: float | None
    episodes: int
    best_policy: str
    best_share: float | None

    @property
    def margin(self) -> float | None:
        """How far a share's 95% interval must allow the bound to be off, as a share of it."""
        if self.error is None or self.value <= 0:
            return None
        if self.kind == "optimum":  # it is played, and its error only says how well
            return 0.0
        return float(stats.t.ppf(0.975, max(self.episodes - 1, 1)) * self.error / self.value)

    def describe(self) -> str:
        """For a table's note."""
        error = f" ±{self.error:.4f}" if self.error else ""
        episodes = f"{self.episodes:,} episode{'s' * (self.episodes != 1)}"
        text = f"{NAMES[self.kind]}, {self.value:.4f}{error} bits/slot, from {episodes}"
        if self.kind == "optimum":
            return f"{text}. The agent '{self.best_policy}' plays it."
        if self.best_share is None:
            return f"{text}."
        return (
            f"{text}. The best analytic policy ({self.best_policy}) is "
            f"{100 * (1 - self.best_share):.2f}% below it, and the optimum lies between them."
        )


def hindsight_episodes(scenario: Scenario, protocol: Protocol) -> list[float]:
    """The hindsight bound of the first episodes; of none, if they are very long."""
    slots = episode_length(scenario, protocol.slots)
    terms = slots * hindsight_size(scenario)
    affordable = max(_HINDSIGHT_TERMS // terms, min(2, 3 * _HINDSIGHT_TERMS // terms))
    if not (first := min(HINDSIGHT_SLOTS // slots, affordable)):
        return []
    inputs = evaluation_inputs(scenario, protocol.episodes, slots, protocol.seed, first)
    return [
        hindsight_bound(scenario, snr, arrivals if scenario.traffic else None)
        for snr, arrivals in zip(*inputs, strict=True)
    ]


def dual_episodes(scenario: Scenario, protocol: Protocol) -> tuple[list[float], float]:
    """Each episode's mean of Proposition 1's best score, and the numerical error of that.

    On the true channels it bounds the episode itself, whatever the channel model and the queues.
    Where slots are independent and only estimated, the rates' conditional means give a tighter
    bound, which holds on average. With traffic, no more is delivered than arrives, either.
    """
    slots, relay_of = episode_length(scenario, protocol.slots), scenario.actions.relays
    lam, estimated = solve_lambda(scenario.relaxed()).lam, scenario.noisy and scenario.independent
    total, arrived = np.zeros((2, protocol.episodes))
    for block in evaluation_blocks(scenario, protocol.episodes, slots, protocol.seed):
        rows = (block.seen if estimated else block.snr).reshape(-1, scenario.links)
        options = (
            expected_options(scenario, rows, PARTS) if estimated else shortlist(scenario, rows)
        )
        total += proposition_1(options, lam, relay_of).score.reshape(-1, len(total)).sum(axis=0)
        arrived += block.arrivals.sum(axis=(0, 2))
    total = np.minimum(total, arrived) if scenario.traffic else total
    return (total / slots).tolist(), BIAS * float(total.mean() / slots) * estimated


def gap_from_sample(gaps: Array, episodes: int) -> dict[str, Any]:
    """The mean gap over all the `episodes`, from those of the first few."""
    error: float | None = 0.0 if len(gaps) == episodes else None
    if 1 < len(gaps) < episodes:
        error = standard_error(gaps) * math.sqrt(1 - len(gaps) / episodes)
    return {"gap": float(gaps.mean()), "error": error, "episodes": len(gaps)}
