"""The choice of the placements to score on. Each gets a few episodes, as a fixed scenario."""

from typing import Any, NamedTuple

import numpy as np

from agents.analytic.solved import rounded
from agents.base import Array
from agents.support.seeds import Purpose, stream
from marc_env import Scenario

# An interval rests on the number of placements, but the baselines must be solved for each one.
FEWEST_PLACEMENTS = 20
_FEWEST_FOR_A_CURVE = 8
MAX_PLACEMENTS = 1000
_EPISODES_EACH = 10  # of each placement, before more placements are taken


class Placement(NamedTuple):
    """One set of user positions to evaluate on, as mean link gains, with its episodes' seed.

    Attributes:
        gains_db: each link's mean gain.
        episodes: how many episodes it gets.
        seed: picks those episodes' channels.
        row: its row in the scenario's list of positions, from 0. None if it was drawn at random.
    """

    gains_db: Array
    episodes: int
    seed: int
    row: Any = None


def placements_for(
    scenario: Scenario,
    episodes: int,
    seed: int,
    purpose: Purpose = "evaluation",
    rows: list[int] | None = None,
) -> tuple[Placement, ...]:
    """Choose the sets of user positions to evaluate on, and divide `episodes` equally among them.

    Random positions come from a stream that no training uses. If the scenario lists its positions,
    the sample is spread over all the list's rows, unless the `rows` are given.
    """
    fewest = _FEWEST_FOR_A_CURVE if purpose == "validation" else FEWEST_PLACEMENTS
    count = min(max(episodes // _EPISODES_EACH, fewest), MAX_PLACEMENTS)
    table = scenario.placement_table
    chosen_rows: list[Any]
    if table is None:
        # Always as many are drawn, so that more episodes only add placements.
        gains = scenario.draw_placements(_generator(purpose, seed), MAX_PLACEMENTS)[:count]
        chosen_rows = [None] * count
    else:
        chosen_rows = rows or _rows_to_play(len(table), count, seed, purpose).tolist()
        gains = table[chosen_rows]
    episodes_each = max(episodes // len(chosen_rows), 1)
    return tuple(
        Placement(gains_db, episodes_each, seed * MAX_PLACEMENTS + number, chosen_rows[number])
        for number, gains_db in enumerate(rounded(scenario, gains))
    )


def _generator(purpose: Purpose, seed: int) -> np.random.Generator:
    """Return the random generator that picks user positions for evaluation or validation."""
    return np.random.default_rng([stream(purpose, seed), 1])


def _rows_to_play(rows: int, count: int, seed: int, purpose: Purpose) -> Array:
    """Return a stratified sample of `count` indices into a list of `rows` sets of user positions.

    Validation avoids the rows of a default evaluation, if there are enough others.
    """
    candidates = np.arange(rows)
    if purpose == "validation" and rows >= FEWEST_PLACEMENTS + count:
        scored = _rows_to_play(rows, FEWEST_PLACEMENTS, seed, "evaluation")
        candidates = np.setdiff1d(candidates, scored)
    if len(candidates) <= count:
        return candidates
    # A table often follows a route or a grid. One random row from each of equally long stretches
    # covers a route, and cannot fall in step with a grid, as evenly spaced rows could.
    edges = np.arange(count + 1) * len(candidates) // count
    return candidates[_generator(purpose, seed).integers(edges[:-1], edges[1:])]
