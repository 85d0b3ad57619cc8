"""Which placements a score is taken on. Each plays a few episodes, as a fixed scenario would."""

from typing import Any, NamedTuple

import numpy as np

from agents.analytic.solved import rounded
from agents.base import Array
from agents.support.seeds import Purpose, stream
from marc_env import MarcVectorEnv, Scenario
from marc_env.envs.feed import Feed, SideBySide

# An interval rests on their number, and each one has to be solved. A curve makes do with fewer.
FEWEST_PLACEMENTS, _FEWEST_FOR_A_CURVE, MAX_PLACEMENTS = 20, 8, 1000
_EPISODES_EACH = 10  # of each placement, before more placements are taken


class Placement(NamedTuple):
    """Its gains, and its episodes: those of `play` on `scenario.placed(gains_db)` with `seed`."""

    gains_db: Array
    episodes: int
    seed: int


def placements_for(
    scenario: Scenario, episodes: int, seed: int, purpose: Purpose = "evaluation"
) -> list[Placement]:
    """Those that play about so many `episodes`: from a stream of their own, or a table's last."""
    fewest = _FEWEST_FOR_A_CURVE if purpose == "validation" else FEWEST_PLACEMENTS
    count = min(max(episodes // _EPISODES_EACH, fewest), MAX_PLACEMENTS)
    if (table := scenario.placement_table) is None:
        # Always as many are drawn, so that more episodes only add placements.
        rng = np.random.default_rng([stream(purpose, seed), 1])
        rows = scenario.draw_placements(rng, MAX_PLACEMENTS)[:count]
    else:
        rows = table[:count] if purpose == "validation" else table[-count:]
    rows = rounded(scenario, rows)
    each = max(episodes // len(rows), 1)
    return [Placement(row, each, seed * MAX_PLACEMENTS + n) for n, row in enumerate(rows)]


class OnPlacements(MarcVectorEnv):
    """The episodes of some placements, side by side."""

    def __init__(
        self, scenario: Scenario, placements: list[Placement], purpose: Purpose, **more: Any
    ) -> None:
        super().__init__(sum(each.episodes for each in placements), scenario, **more)
        self._scored, self._purpose = placements, purpose

    def _new_feed(self, gains_db: Array | None) -> Feed:
        return joint_feed(self.scenario, self._scored, self._purpose)


def joint_feed(scenario: Scenario, placements: list[Placement], purpose: Purpose) -> Feed:
    """The channels and arrivals of those episodes."""
    feeds = []
    for gains, episodes, seed in placements:
        rng = np.random.default_rng(stream(purpose, seed))
        feeds.append(Feed(scenario, rng, episodes, gains_db=np.tile(gains, (episodes, 1))))
    return SideBySide(feeds)
