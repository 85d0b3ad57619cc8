"""What a user asks of a score: how many episodes, on which channels, and under which wrapper."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from agents.scoring.held_out import split_trace, trace_rows
from agents.scoring.outcome import Evaluation
from agents.scoring.playing import play
from agents.scoring.setting import MAX_EPISODES, MAX_SLOTS, Rows, Setting
from agents.scoring.wrappers.wrapper import Wrapper
from agents.support.seeds import Purpose
from marc_env import Scenario
from marc_env.errors import whole

__all__ = ["Protocol", "split_trace", "trace_rows"]


@dataclass(frozen=True)
class Protocol:
    """The episodes that a score is asked to be taken on.

    Attributes:
        episodes: how many each agent plays. A short trace allows fewer.
        slots: the length of each, or None for the scenario's own.
        seed: picks the channels.
        wrapper: "module:factory", or a `factory(env)` that returns an environment wrapped. Its
            observations, reward and action masks are then those that are trained on and scored.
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
        """Return the protocol as plain data, as a run's or a benchmark's settings store it."""
        channels = {"episodes": self.episodes, "slots": self.slots, "seed": self.seed}
        return channels if self.wrapper is None else channels | self.wrapper.recorded()

    @classmethod
    def from_record(cls, stored: dict[str, Any], **changes: Any) -> "Protocol":
        """Return the protocol that `recorded` gave, with some fields changed.

        That imports its wrapper, unless the `changes` replace it.
        """
        fields = {key: value for key, value in stored.items() if not key.startswith("wrapper_")}
        return cls(**fields | changes)

    def setting(
        self, scenario: Scenario, purpose: Purpose = "evaluation", rows: Rows | None = None
    ) -> Setting:
        """Return the complete setting of a score on `scenario`. See `Setting.of`."""
        return Setting.of(
            scenario, self.episodes, self.slots, self.seed, self.wrapper, purpose, rows
        )

    def fitted(self, scenario: Scenario) -> "Protocol":
        """Return the protocol with the number and length of the episodes that `scenario` gets."""
        setting = self.setting(scenario)
        return dataclasses.replace(self, episodes=setting.episodes, slots=setting.slots)

    def play(self, agent: Any, scenario: Scenario) -> Evaluation:
        """Return an agent's score on `scenario`."""
        return play(agent, self.setting(scenario))

    def validate(self, agent: Any, scenario: Scenario) -> Evaluation:
        """Return a quick score for a learning curve: on other channels, or a trace's same rows."""
        return play(agent, self.setting(scenario).for_validation())
