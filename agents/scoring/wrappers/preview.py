"""A preview of a user's wrapper: one episode with random actions, on channels that are not scored.

It shows a mistake before anything is solved, and tells which observations an agent should get. A
wrapper may change more than a preview shows, so no score rests on it: see `replay`.
"""

import functools
import pickle
from typing import Any, NamedTuple

import numpy as np

from agents.scoring.wrappers.stack import chain_of
from agents.scoring.wrappers.wrapped import Changes, EndedEarly, Wrapped, WrapperError
from agents.scoring.wrappers.wrapper import Wrapper
from agents.support.rng_lock import global_draws_undone
from agents.support.seeds import stream
from marc_env import MarcVectorEnv, Scenario
from marc_env.rules import user_shares

LONGEST_EPISODE = 1000  # a preview stops after so many slots
_SAMPLE_SLOTS = 30


class Effect(NamedTuple):
    """A user's wrapper's structure, and what it changed in a trial episode (its preview).

    Attributes:
        name: the wrapper's name.
        changes: what it was seen to change. It may change more in other episodes.
        space: the space of one of its observations.
        kinds: the classes of its layers.
        training_aids: the names of its layers that only rescale the reward. A score skips them.
        instances: how many sub-environments it wraps: 1 for a non-vector wrapper, and None for a
            vector wrapper that takes any number.
    """

    name: str
    changes: Changes
    space: Any
    kinds: set[type]
    training_aids: tuple[str, ...]
    instances: int | None


class Preview:
    """A trial episode with random actions under a user's wrapper, which runs when first needed."""

    def __init__(self, wrapper: Wrapper, scenario: Scenario, slots: int) -> None:
        self.wrapper = wrapper
        self._scenario = scenario
        self._slots = slots
        self._slot = 0  # of the episode that is being played

    @functools.cached_property
    def effect(self) -> Effect:
        """The wrapper's structure, and which outputs it changes in one trial episode."""
        env, _ = self._play(min(self._slots, LONGEST_EPISODE))
        takes_any_number = env.is_vector and self.wrapper.size is None
        return Effect(
            name=self.wrapper.name,
            changes=env.changes,
            space=env.single_observation_space,
            kinds={type(layer) for layer in chain_of(env.parts[0])},
            training_aids=env.training_aids,
            instances=None if takes_any_number else env.instances_in_a_part,
        )

    def episode_length(self) -> int:
        """Return an episode's length in slots, which is shorter if the wrapper ends it early."""
        try:
            _ = self.effect
        except WrapperError as error:
            if not isinstance(error.__cause__, EndedEarly):
                raise
            return self._slot
        return self._slots

    def plays_a_whole_episode(self) -> bool:
        """Tell whether a full-length episode runs under the wrapper without a `WrapperError`."""
        try:
            self._play(self._slots)
        except WrapperError:
            return False
        return True

    def sample(self) -> list[bytes]:
        """Return the pickled observations and rewards of a short seeded run under a new wrapper.

        Comparing two calls detects a wrapper with global state or an unseeded generator.
        """
        _, outputs = self._play(min(self._slots, _SAMPLE_SLOTS))
        return outputs

    def _play(self, slots: int) -> tuple[Wrapped, list[bytes]]:
        """Take `slots` random steps under a new wrapper copy. Return the env and its outputs."""
        per_user = user_shares.are_known(self._scenario)
        size = self.wrapper.size or 1
        native = MarcVectorEnv(size, self._scenario, self._slots, per_user=per_user)
        rng = np.random.default_rng(0)
        outputs = []
        with global_draws_undone(seed=0):
            env = self.wrapper.around(native)
            env.leave_out_training_aids()
            env.reset(seed=stream("search", 0))
            for self._slot in range(1, slots + 1):
                priorities = rng.random((size, len(native.actions)))
                if env.has_own_masks:
                    priorities[~env.action_masks()] = -1
                obs, reward, *_ = env.step(priorities.argmax(axis=1))
                outputs.append(pickle.dumps((obs, reward)))
        return env, outputs
