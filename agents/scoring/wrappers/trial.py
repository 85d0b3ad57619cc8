"""The one trial of a user's wrapper, with random actions on channels that are never scored.

It finds what the wrapper changes, and whether it remembers earlier episodes. A score plays its
episodes side by side, each in wrappers of its own. That gives what a plain loop gives only if the
wrappers forget an episode when they are reset, and share no state, such as a module's variable. So
the trial plays the same episode again and again, at first beside a neighbour, and compares what the
wrappers return and the numbers that they hold.
"""

import contextlib
import copy
import functools
import pickle
import random
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from agents.base import Array
from agents.scoring.wrappers.stack import NORMALISING, chain_of, role_of
from agents.scoring.wrappers.wrapped import GENERATORS, EndedEarly, Wrapped, WrapperError
from agents.scoring.wrappers.wrapper import Wrapper
from agents.support.seeds import stream
from agents.support.turns import global_generators
from marc_env import MarcVectorEnv, Scenario
from marc_env.rules import user_shares

_INSTANCES = 4
# The episode is played twice for up to so many slots. Its start is then repeated, once for each
# further episode of the score, within these limits. All that takes about half a second.
LONGEST_EPISODE = 1000
_MOST_REPEATS = 200
_SLOTS_OF_ALL_REPEATS = 2000
_SLOTS_OF_THE_NEIGHBOUR = 50


class Effect(NamedTuple):
    """What a user's wrapper changes, as found by trying it out with random actions.

    Attributes:
        name: the wrapper's name.
        changes_observations: whether its observations differed from the plain ones.
        changes_reward: whether its reward differed from the delivered bits.
        space: the space of one of its observations.
        kinds: the classes of its layers.
        has_masks: whether it has an `action_masks` method.
        training_aids: the names of its layers that only rescale the reward. A score skips them.
        remembers: whether an episode depended on those before it, or beside it.
        instances: how many instances one wrapper serves: 1, unless it is a vector wrapper.
    """

    name: str
    changes_observations: bool
    changes_reward: bool
    space: Any
    kinds: set[type]
    has_masks: bool
    training_aids: list[str]
    remembers: bool
    instances: int


class Trial:
    """A lazy trial run of a user's wrapper, for a score of `episodes` episodes of `slots` slots."""

    def __init__(self, wrapper: Wrapper, scenario: Scenario, episodes: int, slots: int) -> None:
        self.wrapper = wrapper
        self._scenario = scenario
        self._episodes = episodes
        self._slots = slots
        self._slot = 0  # of the episode that is being played

    @functools.cached_property
    def effect(self) -> Effect:
        """What the wrapper changes. The trial runs when this is first read, and never again."""
        env = self._wrapped(self.wrapper.size or _INSTANCES)
        training_aids = env.leave_out_training_aids()
        with _rewinding(env) as rewind:
            first_outputs, changes_observations = self._play(env, min(self._slots, LONGEST_EPISODE))
            numbers_held = _numbers_held(env)
            remembers = False
            neighbour = self._neighbour(env.instances_in_a_part)
            for slots in self._repeats(env):
                rewind()
                outputs, _ = self._play(env, slots, neighbour)
                # A count that runs on may change the reward only long after the trial.
                counts_on = (
                    len(outputs) == len(first_outputs) and _numbers_held(env) != numbers_held
                )
                if counts_on or outputs != first_outputs[: len(outputs)]:
                    remembers = True
                    break
        return Effect(
            name=self.wrapper.name,
            changes_observations=changes_observations,
            changes_reward=env.changed_reward,
            space=env.single_observation_space,
            kinds={type(layer) for layer in chain_of(env.parts[0])},
            has_masks=env.has_own_masks,
            training_aids=training_aids,
            remembers=remembers,
            instances=env.instances_in_a_part,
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
        """Tell whether one episode, however long, runs to its end without a refusal."""
        with global_draws_undone():
            try:
                self._play(self._wrapped(self.wrapper.size or 1), self._slots)
            except WrapperError:
                return False
        return True

    def _wrapped(self, instances: int) -> Wrapped:
        """Return a new vector environment of so many `instances`, inside the wrapper."""
        per_user = user_shares.are_known(self._scenario)
        native = MarcVectorEnv(instances, self._scenario, self._slots, per_user=per_user)
        return self.wrapper.around(native)

    def _neighbour(self, instances: int) -> Iterator[None]:
        """Run the start of another episode in separate wrappers, one slot for each `next`."""
        rng = np.random.default_rng(1)
        with global_draws_undone():
            env = self._wrapped(instances)
            env.reset(seed=stream("search", 1))
        for _ in range(min(self._slots, _SLOTS_OF_THE_NEIGHBOUR)):
            with global_draws_undone():
                masks = env.action_masks() if env.has_own_masks else None
                env.step(self._random_actions(rng, instances, masks))
            yield

    def _repeats(self, env: Wrapped) -> list[int]:
        """Return the length in slots of each repeat of the trial's episode.

        There is one repeat for each further episode that a wrapper would meet in a plain loop.
        """
        if self.wrapper.size is None and len(env.parts) == 1:
            return []  # a vector wrapper that takes all the episodes at once
        count = min((self._episodes - 1) // env.instances_in_a_part, _MOST_REPEATS)
        if count == 0:
            return []
        whole = min(self._slots, LONGEST_EPISODE)
        start = min(whole, _SLOTS_OF_ALL_REPEATS // count)
        return [whole] + [start] * (count - 1)

    def _play(
        self, env: Wrapped, slots: int, neighbour: Iterator[None] | None = None
    ) -> tuple[list[bytes], bool]:
        """Play the trial's episode for so many slots, taking turns with a `neighbour` if given.

        Returns:
            What the wrapper gave in each slot, and whether it changed any observation.
        """
        rng = np.random.default_rng(0)
        obs, _ = env.reset(seed=stream("search", 0))
        changes_observations = not np.array_equal(obs, env.plain)
        outputs = [pickle.dumps(obs)]
        for slot in range(1, slots + 1):
            self._slot = slot
            if neighbour is not None:
                next(neighbour, None)
            masks = env.action_masks() if env.has_own_masks else None
            obs, reward, *_ = env.step(self._random_actions(rng, env.num_envs, masks))
            changes_observations |= not np.array_equal(obs, env.plain)
            outputs.append(pickle.dumps((masks, obs, reward)))
        return outputs, changes_observations

    def _random_actions(self, rng: np.random.Generator, count: int, masks: Array | None) -> Array:
        """Return `count` uniformly random actions, among those that the `masks` allow if given."""
        if masks is None:
            return rng.integers(len(self._scenario.actions), size=count)
        return np.where(masks, rng.random(masks.shape), -1).argmax(axis=1)


def _numbers_held(env: Wrapped) -> list[bytes]:
    """Return the numbers and arrays that are attributes of the user's own wrappers."""
    layers = [layer for layer in chain_of(env.parts[0])[:-1] if role_of(layer) is None]
    values = [value for layer in layers for value in vars(layer).values()]
    numeric = (int, float, np.number, np.ndarray)
    numbers = [value for value in values if isinstance(value, numeric)]
    return [np.asarray(number).tobytes() for number in numbers]


@contextlib.contextmanager
def global_draws_undone() -> Iterator[Callable[[], None]]:
    """Restore Python's and NumPy's global random generators when the `with` block ends.

    It yields a function that restores them at once.
    """
    with global_generators():
        python_state = random.getstate()
        numpy_state = np.random.get_state()

        def undo() -> None:
            """Set the global generators back to their saved states."""
            random.setstate(python_state)
            np.random.set_state(numpy_state)

        try:
            yield undo
        finally:
            undo()


@contextlib.contextmanager
def _rewinding(env: Wrapped) -> Iterator[Callable[[], None]]:
    """Yield a function that sets back all that may go on from one episode to the next.

    That is the wrappers' random generators, the global ones, and the running statistics of
    NormalizeObservation. The global generators are also set back at the end.
    """
    saved = []
    for part in env.parts:
        for layer in chain_of(part)[:-1]:
            state: Any = {
                name: value for name, value in vars(layer).items() if isinstance(value, GENERATORS)
            }
            if isinstance(layer, NORMALISING):
                state["obs_rms"] = layer.obs_rms
            saved.append((layer, state))
    layers = [layer for layer, _ in saved]
    attributes = copy.deepcopy([state for _, state in saved])  # together, as parts share generators

    with global_draws_undone() as undo_global_draws:

        def rewind() -> None:
            """Set the generators and the running statistics back to their saved states."""
            undo_global_draws()
            for layer, state in zip(layers, copy.deepcopy(attributes), strict=True):
                vars(layer).update(state)

        try:
            yield rewind
        finally:
            rewind()
