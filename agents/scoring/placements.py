"""Which placements a score is taken on. Each plays a few episodes, as a fixed scenario would."""

from typing import Any, NamedTuple

import numpy as np

from agents.analytic.solved import rounded
from agents.base import Array
from agents.support.seeds import Purpose, stream
from marc_env import Scenario

# An interval rests on their number, and each one has to be solved. A curve makes do with fewer.
FEWEST_PLACEMENTS, _FEWEST_FOR_A_CURVE, MAX_PLACEMENTS = 20, 8, 1000
_EPISODES_EACH = 10  # of each placement, before more placements are taken


class Placement(NamedTuple):
    """One placement of a score. It is played as `scenario.placed(gains_db)` is with `seed`.

    Attributes:
        gains_db: each link's mean gain.
        episodes: how many it plays.
        seed: picks their channels.
        row: its row in the table of placements, from 0. None for a random placement.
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
    """Choose the placements to score on, and share `episodes` equally among them.

    Random placements come from a stream that no training uses. Those of a table are spread over
    all its rows, unless the `rows` are given.
    """
    fewest = _FEWEST_FOR_A_CURVE if purpose == "validation" else FEWEST_PLACEMENTS
    count = min(max(episodes // _EPISODES_EACH, fewest), MAX_PLACEMENTS)
    table = scenario.placement_table
    chosen: list[Any]
    if table is None:
        # Always as many are drawn, so that more episodes only add placements.
        gains = scenario.draw_placements(_generator(purpose, seed), MAX_PLACEMENTS)[:count]
        chosen = [None] * count
    else:
        chosen = rows or _rows_to_play(len(table), count, seed, purpose).tolist()
        gains = table[chosen]
    episodes_each = max(episodes // len(chosen), 1)
    return tuple(
        Placement(own, episodes_each, seed * MAX_PLACEMENTS + number, chosen[number])
        for number, own in enumerate(rounded(scenario, gains))
    )


def _generator(purpose: Purpose, seed: int) -> np.random.Generator:
    return np.random.default_rng([stream(purpose, seed), 1])


def _rows_to_play(rows: int, count: int, seed: int, purpose: Purpose) -> Array:
    """Choose `count` of a table's rows. Validation avoids those of a usual score, if it can."""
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
