"""The compute budget of the neural fit and the beam search, in operation counts and not time."""

import math
from typing import NamedTuple

from marc_env.rules.action_outcomes import table_size
from marc_env.scenario import Scenario
from marc_env.theory.bounds.neural.queue_value import CANDIDATES, input_count
from marc_env.theory.bounds.next_slot import independent_channels

MAX_EFFORT = 1000
LONGEST_EPISODE = 1000  # slots. The queues of a longer episode behave as those of this one do.
BEAMS = (4, 16, 64, 256, 1024, 4096)
FEWEST_BEAMS = 3  # the first ones, which every search tries

# Work is counted in multiplications. At an effort of 1, the fit and the search may each take this
# many, which is ten to twenty seconds.
_WORK = 3e11
_PER_OUTCOME = 100  # the work for each value in a slot's action outcomes
_PER_SLOT = 30_000  # the rest, beside the network
_MOST_SAMPLES = 800_000  # of a fit at an effort of 1
_FEWEST_SAMPLES = 150_000  # with fewer, the fitted policy is no better than `tuned`
# The gap's standard error needs this many slots, and this many channels that are independent.
_SLOTS = 1000
_CHANNELS = 100


class Plan(NamedTuple):
    """The hyperparameters of the neural value fit and of the beam search.

    Attributes:
        width: the units in each of the network's hidden layers.
        samples: the slots that it is fitted on.
        batch: the episodes that the fit plays side by side.
        learning_rate: the fit's first learning rate, which falls linearly to 0.
        slots: the length of the episodes that are fitted on and searched.
        episodes: how many are searched.
        draws: the redraws of each slot that estimate the expectation in the search's penalty.
        beams: the widths of beam that the search may try.
    """

    width: int
    samples: int
    batch: int
    learning_rate: float
    slots: int
    episodes: int
    draws: int
    beams: tuple[int, ...]

    @property
    def can_fit(self) -> bool:
        """Whether the budget has enough samples for a useful fit of the value network."""
        return self.samples >= _FEWEST_SAMPLES

    @property
    def can_search(self) -> bool:
        """Whether the budget allows a fit and enough beam widths to check convergence."""
        return self.can_fit and len(self.beams) >= FEWEST_BEAMS


def plan_for(scenario: Scenario, horizon: int, effort: int) -> Plan:
    """Choose the value network's and beam search's sizes, for `effort` × the default compute."""
    is_thorough = effort >= 10
    width = 96 if is_thorough else 48
    batch = 128 if is_thorough else 64
    learning_rate = 0.005 if is_thorough else 0.01
    draws = 64 if is_thorough else 32
    weights = (input_count(scenario) + width) * width
    per_slot = _PER_SLOT + _PER_OUTCOME * table_size(scenario) + (CANDIDATES + 2) * weights
    affordable = int(effort * _WORK / per_slot)

    slots = min(horizon, LONGEST_EPISODE)
    channels = independent_channels(scenario, slots)
    episodes = max(math.ceil(_SLOTS / slots), math.ceil(_CHANNELS / channels))
    per_path = episodes * slots * (1 + draws)
    beams = tuple(
        beam for i, beam in enumerate(BEAMS) if sum(BEAMS[: i + 1]) * per_path <= affordable
    )
    samples = min(affordable, effort * _MOST_SAMPLES)
    return Plan(width, samples, batch, learning_rate, slots, episodes, draws, beams)
