"""`Protocol`: the number, length and seed of the episodes to score on, and the user's wrapper."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from agents.scoring.episodes.held_out import split_trace, trace_rows
from agents.scoring.episodes.setting import MAX_EPISODES, MAX_SLOTS, Rows, Setting
from agents.scoring.rollout.evaluation import Evaluation
from agents.scoring.rollout.loop import play
from agents.scoring.wrappers.wrapper import Wrapper
from agents.support.seeds import Purpose
from marc_env import Scenario
from marc_env.errors import whole

__all__ = ["Protocol", "split_trace", "trace_rows"]


@dataclass(frozen=True)
class Protocol:
    """The evaluation protocol: how many episodes to score on, how long, and on which channels.

    Agents that are scored with the same protocol on the same scenario get the same channels.

    Args:
        episodes: how many episodes each agent is evaluated on. A short measured SNR trace allows
            fewer.
        slots: the length of each episode, or None for the scenario's own.
        seed: picks the channels.
        wrapper: "module:factory", or a `factory(env)` that returns an environment wrapped. Its
            observations, reward and action masks are then those that are trained on and scored.

    Examples:
        >>> from agents import MyopicPolicy, Protocol
        >>> from marc_env import make_scenario
        >>> scenario = make_scenario("MaxLink-v0")
        >>> protocol = Protocol(episodes=4, slots=25, seed=1)
        >>> evaluation = protocol.play(MyopicPolicy(scenario), scenario)
        >>> len(evaluation.episode_throughput), evaluation.slots
        (4, 25)
        >>> protocol.play(MyopicPolicy(scenario), scenario) == evaluation
        True
    """

    episodes: int = 200
    slots: int | None = None
    seed: int = 0
    wrapper: Any = None

    def __post_init__(self) -> None:
        """Check that the numbers are whole and in range, and import a named wrapper."""
        object.__setattr__(self, "episodes", whole("episodes", self.episodes, 1, MAX_EPISODES))
        object.__setattr__(self, "seed", whole("the evaluation seed", self.seed, 0))
        if self.slots is not None:
            object.__setattr__(self, "slots", whole("slots", self.slots, 1, MAX_SLOTS))
        if self.wrapper is not None:
            object.__setattr__(self, "wrapper", Wrapper.of(self.wrapper))

    def recorded(self) -> dict[str, Any]:
        """Return the protocol as plain data, as a run's or a benchmark's settings store it.

        Returns:
            The "episodes", "slots" and "seed", and with a wrapper also its name and code hashes.
        """
        channels = {"episodes": self.episodes, "slots": self.slots, "seed": self.seed}
        return channels if self.wrapper is None else channels | self.wrapper.recorded()

    @classmethod
    def from_record(cls, stored: dict[str, Any], **changes: Any) -> "Protocol":
        """Rebuild a protocol from stored data. That imports its wrapper, unless it is replaced.

        Args:
            stored: the dictionary that `recorded` returned.
            **changes: fields to replace, such as `episodes=50`.

        Returns:
            The stored protocol, with the changes.
        """
        fields = {key: value for key, value in stored.items() if not key.startswith("wrapper_")}
        return cls(**fields | changes)

    def setting(
        self, scenario: Scenario, purpose: Purpose = "evaluation", rows: Rows | None = None
    ) -> Setting:
        """Fix the evaluation episodes (channels and user positions) of this protocol on a scenario.

        Args:
            scenario: the scenario to score on.
            purpose: "evaluation" for a score, or "validation" for other channels of the same seed.
            rows: which of the scenario's listed user positions to use, to match stored scores.

        Returns:
            The episodes, and the wrapper around them.
        """
        return Setting.of(
            scenario, self.episodes, self.slots, self.seed, self.wrapper, purpose, rows
        )

    def fitted(self, scenario: Scenario) -> "Protocol":
        """Return a copy with the number and length of episodes that a scenario actually gets.

        Args:
            scenario: the scenario to score on. A measured SNR trace, or user positions that vary
                between episodes, may change the number.

        Returns:
            The protocol with those `episodes` and `slots`.
        """
        setting = self.setting(scenario)
        return dataclasses.replace(self, episodes=setting.episodes, slots=setting.slots)

    def play(self, agent: Any, scenario: Scenario) -> Evaluation:
        """Evaluate an agent on this protocol's episodes of a scenario.

        Args:
            agent: anything whose `predict` takes a batch of observations.
            scenario: the scenario to evaluate on.

        Returns:
            The agent's throughput and other metrics.
        """
        return play(agent, self.setting(scenario))

    def validate(self, agent: Any, scenario: Scenario) -> Evaluation:
        """Evaluate an agent on a few validation episodes, as for a point of a learning curve.

        Their channels differ from the scored ones, except that a measured SNR trace has no others.

        Args:
            agent: anything whose `predict` takes a batch of observations.
            scenario: the scenario to evaluate on.

        Returns:
            The agent's throughput and other metrics.
        """
        return play(agent, self.setting(scenario).for_validation())
