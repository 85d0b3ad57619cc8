"""Which channels an agent is scored on, and under which wrapper."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.scoring.objective import Wrapper
from agents.scoring.placements import FEWEST_PLACEMENTS, placements_for
from agents.scoring.playing import (
    MAX_EPISODES,
    MAX_SLOTS,
    Evaluation,
    episode_length,
    evaluation_channels,
    play,
)
from marc_env import InputError, Scenario
from marc_env.channels import Replay
from marc_env.envs.vector import most_envs
from marc_env.errors import whole

TRAINING_SHARE = 0.7
FEWEST_ROWS = 10  # of a trace to train on, so that some can be held out

_VALIDATION_EPISODES = 32


def trace_rows(scenario: Scenario) -> dict[str, Any]:
    """For a result: the half-open ranges of a table's rows that train and that score, if any."""
    if scenario.trace is not None:
        rows = len(scenario.trace)
        if rows < FEWEST_ROWS:
            raise InputError(
                f"the trace has {rows} rows: training needs {FEWEST_ROWS}, to hold some out"
            )
        cut = int(rows * TRAINING_SHARE)
    elif scenario.placement_table is not None:
        rows = len(scenario.placement_table)
        if rows <= FEWEST_PLACEMENTS:
            raise InputError(
                f"the table of placements has too few rows ({rows}): training needs more than "
                f"{FEWEST_PLACEMENTS}, as so many are held out for the score"
            )
        cut = min(int(rows * TRAINING_SHARE), rows - FEWEST_PLACEMENTS)
    else:
        return {}
    return {"trace_rows": {"trained": [0, cut], "scored": [cut, rows]}}


def split_trace(scenario: Scenario) -> tuple[Scenario, Scenario]:
    """The scenarios to train on and to score on: a trace's first 70% of rows, and the rest.

    A table of placements is split likewise, with at least 20 rows to score on.
    """
    if scenario.table is None:
        return scenario, scenario
    cut, _ = trace_rows(scenario)["trace_rows"]["scored"]
    keyword, rows = scenario.table
    return scenario.replace(**{keyword: rows[:cut]}), scenario.replace(**{keyword: rows[cut:]})


@dataclass(frozen=True)
class Protocol:
    """The channels that scores are taken on. `slots=None` is the scenario's own episode.

    `wrapper` is "module:factory", or a `factory(env)` that returns an environment wrapped. Its
    observations and reward are then those that are trained on and scored.
    """

    episodes: int = 200
    slots: int | None = None
    seed: int = 0
    wrapper: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "episodes", whole("episodes", self.episodes, 1, MAX_EPISODES))
        object.__setattr__(self, "seed", whole("the evaluation seed", self.seed, 0))
        if self.slots is not None:
            object.__setattr__(self, "slots", whole("slots", self.slots, 1, MAX_SLOTS))
        if self.wrapper is not None:
            object.__setattr__(self, "wrapper", Wrapper.of(self.wrapper))

    def recorded(self) -> dict[str, Any]:
        """As plain data."""
        channels = {"episodes": self.episodes, "slots": self.slots, "seed": self.seed}
        return channels if self.wrapper is None else channels | self.wrapper.recorded()

    @classmethod
    def from_record(cls, stored: dict[str, Any], **changes: Any) -> "Protocol":
        """The inverse of `recorded`. That imports its wrapper, unless the `changes` replace it."""
        return cls(**{k: x for k, x in stored.items() if not k.startswith("wrapper_")} | changes)

    def fitted(self, scenario: Scenario) -> "Protocol":
        """With the length filled in. A trace gets no more episodes than it has rows for.

        With placements, each plays as many.
        """
        slots = episode_length(scenario, self.slots)
        if self.slots and slots < self.slots and slots < len(scenario.trace):
            raise InputError(f"slots={self.slots} is above the trace's window: raise trace_window")
        most = self.episodes if scenario.window is None else len(scenario.trace) // scenario.window
        episodes = min(self.episodes, most)
        if scenario.placements is not None:
            episodes = sum(each.episodes for each in placements_for(scenario, episodes, self.seed))
        whole("episodes", episodes, 1, most_envs(scenario), " (no more fit side by side here)")
        return dataclasses.replace(self, episodes=episodes, slots=slots)

    def play(self, agent: Any, scenario: Scenario) -> Evaluation:
        """An agent's score."""
        return play(agent, scenario, self.episodes, self.slots, self.seed, wrapper=self.wrapper)

    def validate(self, agent: Any, scenario: Scenario) -> Evaluation:
        """A quick score for a learning curve: on other channels, or the same rows of a table."""
        episodes = min(self.episodes, _VALIDATION_EPISODES)
        return play(
            agent, scenario, episodes, self.slots, self.seed, True, "validation", self.wrapper
        )


def rows_played(scenario: Scenario, protocol: Protocol) -> int:
    """How many of a trace's rows the episodes of a fitted protocol play. They may overlap."""
    rows, slots = len(scenario.trace), episode_length(scenario, protocol.slots)
    # A trace whose SNRs are the numbers of its rows shows where each episode starts.
    numbers = Replay(np.broadcast_to(np.arange(rows)[:, None], (rows, 3)), scenario.window or rows)
    numbered = Scenario(gains_db=[0] * 3, channel=numbers)
    starts = evaluation_channels(numbered, protocol.episodes, 1, protocol.seed)[:, 0, 0]
    return int(np.diff(np.sort(starts)).clip(max=slots).sum()) + slots
