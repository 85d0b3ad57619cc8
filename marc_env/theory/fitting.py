"""Under correlated fading: W(Q, γ), the worth of ending a slot of channel γ with the backlog Q.

Fitted backward induction. On a grid of backlogs, W is a polynomial in a few of the slot's rates.
Each step fits it, by least squares, to the best scores of sampled next slots.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from marc_env.cell.layout import capacity
from marc_env.errors import InputError, whole
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.theory import coverage
from marc_env.theory.bellman import backup
from marc_env.theory.cache import cached
from marc_env.theory.induction import backlog_grid
from marc_env.theory.options import Options, shortlist
from marc_env.theory.programme import MAX_HORIZON

_STREAM = 0x464954  # keeps these channels apart from any environment's
_DEGREE = 3
# Steps take turns on the blocks, so that no block's chance errors build up.
_BLOCKS, _BLOCK_VALUES = 12, 200_000
_MAX_STEPS = 1000
# W is averaged over the steps whose slots left differ by up to this share, which quiets its noise.
_SMOOTHING = 0.1


@dataclass(frozen=True, eq=False)
class FittedValue:
    """W, less its value at an empty buffer.

    Attributes:
        grid: the backlogs, (points,).
        weights: by the slots left, of which the last serves all more; (steps, terms, points).
        centre: the means of the rates that the polynomial reads.
        spread: their standard deviations.
    """

    grid: Array
    weights: Array
    centre: Array
    spread: Array

    def terms(self, scenario: Scenario, snr: Array, options: Options) -> Array:
        """The polynomial's terms for some slots, (slots, terms)."""
        # Bounded, so that a rare channel does not send the polynomial off.
        inputs = np.tanh((_rates(scenario, snr, options) - self.centre) / (2 * self.spread)).T
        columns = {(): np.ones(len(snr))}
        for degree in range(1, _DEGREE + 1):
            for which in itertools.combinations_with_replacement(range(len(inputs)), degree):
                columns[which] = columns[which[:-1]] * inputs[which[-1]]  # type: ignore[index]
        return np.array(list(columns.values())).T

    def worth(self, terms: Array, slots_left: int) -> Array:
        """W on the grid, (slots, points)."""
        return terms @ self.weights[min(slots_left, len(self.weights) - 1)]


def is_fittable(scenario: Scenario) -> bool:
    """Whether `fit_value` covers it: the paper's model on built-in fading, known exactly."""
    known = scenario.built_in_fading and not scenario.noisy
    return known and not coverage.beyond(scenario, coverage.PAPER)


def fit_value(scenario: Scenario, horizon: int, *, seed: int = 0) -> FittedValue:
    """W for episodes of `horizon` slots. Results are cached."""
    coverage.require(scenario, coverage.PAPER, "the fitted policy", "use the agent 'tuned'")
    if not is_fittable(scenario):
        raise InputError(
            "the fitted policy and the penalised bound need built-in fading and perfect CSI, not a "
            "trace, a channel of your own or csi_accuracy: use the agent 'planner'"
        )
    return _fit(scenario, whole("horizon", horizon, 1, MAX_HORIZON), whole("seed", seed, 0))


def next_slots(scenario: Scenario, rng: np.random.Generator, count: int, state: Any) -> Any:
    """The SNRs (count, links) that follow a state of the fading, or start it; and the new state."""
    snr, _, state = scenario.channel_model.draw(rng, scenario.mean_snr, 1, count, state)
    return snr[0].astype(np.float64), state if any(scenario.correlation) else None


def _rates(scenario: Scenario, snr: Array, options: Options) -> Array:
    """What tells of the slots to come: the best direct rate, what storing adds, and 3 links."""
    to_relay, to_base, backhaul = scenario.layout.split(snr)
    direct = options.direct[:, 0]
    storing = (options.direct + options.flow.clip(min=0)).max(axis=1) - direct
    links = np.column_stack([to_relay[:, 0].sum(axis=1), to_base.max(axis=1), backhaul])
    return np.column_stack([direct, storing, capacity(links)])


def _grid(options: Options, size: float, horizon: int) -> Array:
    """The programme's grid, half as fine. It goes on to a backlog that could never be forwarded."""
    grid = backlog_grid(options, size, horizon)[::2]
    most = min(size, -options.flow.min() * horizon)
    if len(grid) > 1 and most > 1.001 * grid[-1]:
        grid = np.concatenate([grid, np.geomspace(grid[-1], most, 9)[1:]])
    return grid.copy()


def _steps_to_settle(scenario: Scenario, options: Options, grid: Array) -> int:
    """The end no longer matters once the channel has changed and the buffer could have emptied."""
    memory = 1 / max(1 - max(rho**2 for rho in scenario.correlation), 1 / _MAX_STEPS)
    flows = grid[-1] / (np.abs(options.flow).max(axis=1).mean() or 1)
    return math.ceil(min(20 + 8 * memory + 2 * flows * (flows + memory), _MAX_STEPS))


@cached(FittedValue, in_memory=16)
def _fit(scenario: Scenario, horizon: int, seed: int) -> FittedValue:
    rng = np.random.default_rng([_STREAM, seed])
    snr, _ = next_slots(scenario, rng, 4096, None)
    options = shortlist(scenario, snr)
    grid, rates = _grid(options, scenario.buffer_limit, horizon), _rates(scenario, snr, options)
    fitted = FittedValue(grid, np.empty(0), rates.mean(axis=0), rates.std(axis=0) + 1e-300)
    steps = min(horizon, _steps_to_settle(scenario, options, grid))

    blocks = []
    for _ in range(min(_BLOCKS, steps)):
        count = min(_BLOCK_VALUES // len(grid), 8192)
        snr, state = next_slots(scenario, rng, count, None)
        terms = fitted.terms(scenario, snr, shortlist(scenario, snr))
        snr, _ = next_slots(scenario, rng, count, state)
        options = shortlist(scenario, snr)
        if scenario.independent:  # this slot tells nothing of the next
            terms[:, 1:] = 0
        # A little ridge: a missing link makes terms equal, and rare channels are barely sampled.
        solver = np.linalg.solve(terms.T @ terms + 1e-3 * np.eye(terms.shape[1]), terms.T)
        blocks.append((solver, options, fitted.terms(scenario, snr, options)))

    weights = np.zeros((steps, len(solver), len(grid)))
    for left in range(1, steps):
        solver, options, terms = blocks[left % len(blocks)]
        scores = backup(options, grid, terms @ weights[left - 1])
        weights[left] = solver @ (scores - scores[:, :1])

    sums, middle = np.concatenate([weights[:1], weights.cumsum(axis=0)]), np.arange(steps)
    reach = (_SMOOTHING * middle).astype(int)
    low, high = middle - reach, np.minimum(middle + reach + 1, steps)
    smooth = (sums[high] - sums[low]) / (high - low)[:, None, None]
    return FittedValue(grid, smooth.astype(np.float32), fitted.centre, fitted.spread)
