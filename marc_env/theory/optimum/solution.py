"""The results of the dynamic programme's solvers: `Programme`, and `Optimum` for action values.

V is the return of the later slots if this slot leaves the queues in some state. The action value Q
is an action's reward plus V of the queues that it leaves.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from marc_env.cell.layout import Observation
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.theory.options import Options


@dataclass(frozen=True, eq=False)
class Programme:
    """A solved dynamic programme: the optimal reward, its errors and the value function.

    V(Q) is the value of ending a slot with the backlog Q, less that of ending it empty. On a
    grid, it includes that slot's cost of delay.

    Attributes:
        value: the reward per slot, of an episode from an empty buffer or in the long run. It is the
            throughput in bits per slot, less any delay and energy costs.
        grid_error: the error of `value` from discretising the backlog, and from reusing one greedy
            policy for several slots. With several relays, a deadline or a nearly constant channel,
            `value` is estimated by simulating the policy, and this is its estimated gap to the
            optimum. With fixed-rate packets, it is 0 for an episode, and value iteration's residual
            in the long run.
        sample_error: the standard error of `value` that comes from the channel sample.
        grid: the queue states, in the solver's own format. With one relay and no deadline, they are
            the backlogs, shape (points,).
        tables: V on the grid, for several numbers of slots left; shape (tables, points).
        slots_left: `tables[i]` applies from this many slots left after the current one; ascending.
        interpolation_error: the error of V, in bits per slot. If `value` is simulated, it is the
            distance from V's prediction. Otherwise it comes from using one V for several slots. It
            is 0 with fixed-rate packets.
        play_error: if `value` is simulated, how much higher V's prediction is, plus the error of
            extrapolating to the full episode. Otherwise it is 0.
        totals: an episode's optimal return from empty queues (row 1), for several numbers of
            slots (row 0). It is None in the long run.
        scale: the unit of relative errors when delay or energy costs may bring `value` near 0: a
            rough estimate of the highest throughput. Without such costs it is 0.
    """

    value: float
    grid_error: float
    sample_error: float
    grid: Array
    tables: Array
    slots_left: Array
    interpolation_error: float = 0.0
    play_error: float = 0.0
    totals: Array | None = None
    scale: float = 0.0

    @property
    def error(self) -> float:
        """The numerical error of `value` in bits per slot, from the grid, sample and rollouts."""
        return self.grid_error + self.sample_error + self.play_error

    @property
    def magnitude(self) -> float:
        """The scale for relative errors: the size of `value`, or `scale` if that is larger."""
        return max(abs(self.value), self.scale)


class Optimum(ABC):
    """A solved scenario: its optimal value, and the action values of any observation.

    Each solver has a subclass, and the function `programme.optimum` builds the right one.

    Args:
        scenario: what was solved.
        horizon: the slots of an episode, or None for the long run.
        programme: the solver's result.
        seed: the seed of its channel sample.
    """

    def __init__(
        self, scenario: Scenario, horizon: int | None, programme: Programme, seed: int = 0
    ) -> None:
        self.scenario = scenario
        self.horizon = horizon
        self.programme = programme

    @property
    def value(self) -> float:
        """The optimal reward per slot."""
        return self.programme.value

    @property
    def error(self) -> float:
        """The numerical error of `value`."""
        return self.programme.error

    @property
    def omits_twins(self) -> bool:
        """Whether `candidates` has only the first of several actions with the same rates."""
        return False

    @property
    def tie_tolerance(self) -> float:
        """The largest difference between two actions' scores that still counts as a tie."""
        return 0.0

    @abstractmethod
    def candidates(self, seen: Observation) -> Options:
        """Return candidate actions that include an optimal one, for each observation."""

    @abstractmethod
    def action_values(self, seen: Observation, options: Options, slots_left: Array) -> Array:
        """Return the candidate actions' Q-values less the value of empty queues, (batch, options).

        Unused columns get −inf. `slots_left` counts the slots after this one, (batch,).
        """

    def ranks(self, options: Options, values: Array) -> Array:
        """Return the scores by which the policy picks a candidate: by default the action values."""
        return values

    def _table_of(self, slots_left: Array) -> Array:
        """Return the index of the stored value function for each number of slots left."""
        return np.searchsorted(self.programme.slots_left, slots_left, "right") - 1
