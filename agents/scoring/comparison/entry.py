"""`Entry`: one agent's evaluations and training record, as the input of a `Result`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from agents.base import Array
from agents.scoring.rollout.evaluation import Evaluation
from agents.scoring.statistics import group_means


class Origin(NamedTuple):
    """The scenario and the wrapper that a stored run trained on.

    Attributes:
        scenario: the description of its scenario.
        protocol: its wrapper's name and code hashes, as `Protocol.recorded` has them.
    """

    scenario: dict[str, Any]
    protocol: dict[str, Any]


@dataclass(frozen=True)
class Entry:
    """One agent's evaluations, and the facts about the agent that a result must report.

    Attributes:
        name: the agent's name.
        runs: an evaluation for each training seed, or the agent's only evaluation.
        sees_clock: whether the agent is a learner with a time feature, which shows the slots left.
        bounded: whether the agent took the scenario's own actions, so that the bounds hold for it.
        seeds: the agent's training seeds, if the intervals are to cover the spread of its training.
        skips_wrapper: whether the agent read the unwrapped observations, not the wrapper's.
        origin: what the agent trained on, if it is a stored run.
        note: anything else that a table of results must say about the agent.
        trainings: the record of each run's training, as far as it is known. Its "notes" are shown,
            and its "imitation" says which baseline the agent has cloned.
    """

    name: str
    runs: list[Evaluation]
    sees_clock: bool = False
    bounded: bool = True
    seeds: list[int] = field(default_factory=list)
    skips_wrapper: bool = False
    origin: Origin | None = None
    note: str | None = None
    trainings: Sequence[dict[str, Any]] = ()

    @property
    def imitation(self) -> dict[str, Any] | None:
        """The agent's behaviour-cloning record, or None if it was not trained by imitation.

        It has the teacher's name ("expert"), and the runs' mean "samples" and "seconds".
        """
        records = [training["imitation"] for training in self.trainings if "imitation" in training]
        if not records:
            return None
        means = {key: np.mean([each[key] for each in records]) for key in ("samples", "seconds")}
        experts = ", ".join(dict.fromkeys(each["expert"] for each in records))
        return {"expert": experts, "samples": int(means["samples"]), "seconds": means["seconds"]}

    @property
    def throughputs(self) -> Array:
        """The agent's throughput per training run and episode (or set of user positions)."""
        return np.array([group_means(run.episode_throughput, run.group) for run in self.runs])

    @property
    def scores(self) -> Array:
        """The agent's `throughputs`, less the scenario's delay and energy costs."""
        return np.array([group_means(run.scores, run.group) for run in self.runs])

    @property
    def rewards(self) -> Array:
        """The agent's rewards per slot, shaped as `scores`. Only a wrapper makes the two differ."""
        return np.array([group_means(run.rewards, run.group) for run in self.runs])
