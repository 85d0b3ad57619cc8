"""The paper's Proposition 1 as an agent."""

import numpy as np

from agents.base import Agent, Array
from marc_env import Scenario
from marc_env.errors import real
from marc_env.observation import decode
from marc_env.theory.dual import proposition_1
from marc_env.theory.multiplier import LambdaSolution, solve_lambda
from marc_env.theory.options import Options
from marc_env.theory.posterior import expected_options


def follow_lambda(options: Options, backlog: Array, lam: float, reserve: float) -> Array:
    """Proposition 1's actions. At λ = 0, where storing is free, it stops at the reserve."""
    picks = proposition_1(options, lam)
    if lam < 0:
        return picks.action
    return np.where((picks.flow > 0) & (backlog >= reserve), options.action[:, 0], picks.action)


class LambdaPolicy(Agent):
    """The expert: optimal for an endless run with an endless buffer.

    With imperfect CSI it acts on the rates' conditional means.

    Args:
        scenario: the cell.
        lam: a multiplier in [−1, 0] to use in place of λ*.
        as_printed: at λ = −1, use A1 alone as the paper's Case II says, not the limit λ → −1.
        seed: of the sample that λ* is solved on.
    """

    def __init__(
        self,
        scenario: Scenario,
        lam: float | None = None,
        *,
        as_printed: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__(scenario)
        self.solution: LambdaSolution = solve_lambda(scenario, seed=seed)
        self.lam = self.solution.lam if lam is None else real("lam", lam, -1, 0)
        self.as_printed = as_printed

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        seen, backlog = decode(self.scenario, obs)
        options = expected_options(self.scenario, seen)
        if self.as_printed and self.lam == -1:
            return options.action[:, 0].astype(np.int64)
        return follow_lambda(options, backlog, self.lam, self.solution.reserve)


class TrustingPolicy(LambdaPolicy):
    """The λ-policy of a scheduler that takes the channel estimate for the truth."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario.replace(csi_accuracy=1.0) if scenario.noisy else scenario)
