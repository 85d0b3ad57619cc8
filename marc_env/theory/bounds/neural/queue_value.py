"""A neural value function of the queues, for state spaces too large for a grid.

W(y, γ, k) is the reward of the k later slots, up to a term that y does not affect, if a slot of
SNRs γ leaves the queues y: after ageing, and before the next arrivals. An action's value is its
reward plus W of what it leaves. In the kernels' loops, k counts deadline buckets, and n slots.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from marc_env.cell.layout import Observation, capacity
from marc_env.rules.action_outcomes import action_rewards, batch_limit, outcomes
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.support.jit import kernel
from marc_env.theory.bounds.neural.mlp import MLP

CANDIDATES = 6  # the actions of a slot whose value the network works out
_MOST_ROWS = 600
# The network reads these powers of the slots left. The first is its constant input.
_POWERS_OF_TIME = np.array([0, -0.5, -1, -2], np.float32)


def buckets_left(scenario: Scenario) -> int:
    """Return how many of a queue's deadline buckets (bits grouped by age) outlive a slot."""
    return scenario.deadline - 1 if scenario.deadline else 1


def rows_at_once(scenario: Scenario) -> int:
    """Return how many observations to evaluate at once, so that arrays stay in the CPU cache."""
    return min(batch_limit(scenario), _MOST_ROWS)


def input_count(scenario: Scenario) -> int:
    """Return the input size of the scenario's value network."""
    links = 0 if scenario.independent else scenario.links
    return scenario.layout.places * buckets_left(scenario) + links + len(_POWERS_OF_TIME)


@dataclass(frozen=True, eq=False)
class QueueValue:
    """A neural value function W of the queues at the end of a slot.

    The network reads each queue's cumulative bits by time to deadline, the slots left, and under
    correlated fading the links' capacities.

    Attributes:
        network: gives W in units of `unit`.
        unit: a typical backlog in bits, which scales the queues and W.
        most_slots: the most slots left that it was fitted for. That serves all larger numbers.
    """

    network: MLP
    unit: float
    most_slots: int

    def context(self, scenario: Scenario, snr: Array, slots_left: Array) -> Array:
        """Return the network's channel and time features, (slots, inputs)."""
        left = slots_left.clip(1, self.most_slots).astype(np.float32)
        time = left[:, None] ** _POWERS_OF_TIME
        if scenario.independent:
            return time
        typical = capacity(scenario.mean_snr).astype(np.float32)
        channel = (capacity(snr) - typical) / (typical.max() / 2 or 1)
        return np.concatenate([channel, time], axis=1, dtype=np.float32)

    def inputs(self, queues: Array, context: Array) -> Array:
        """Return the network's inputs for the `queues` (…, slots, queues, buckets) left."""
        rows = queues.reshape(-1, *queues.shape[-3:])
        size = rows.shape[2] * rows.shape[3] + context.shape[1]
        inputs = np.empty((len(rows) * len(context), size), np.float32)
        _write_inputs(np.ascontiguousarray(rows), context, np.float32(1 / self.unit), inputs)
        return inputs

    def worth(self, queues: Array, context: Array) -> Array:
        """Return the fitted value, in bits, of the `queues` (…, slots, queues, buckets) left."""
        return self.unit * self.network(self.inputs(queues, context)).reshape(queues.shape[:-2])

    def prices(self, queues: Array, context: Array) -> Array:
        """Return queued bits' marginal values: the gradient at `queues` (slots, queues, ages)."""
        by_input = self.network.input_gradient(self.inputs(queues, context))
        by_cumulative = by_input[:, : queues[0].size].reshape(queues.shape)
        return by_cumulative @ np.tri(queues.shape[2], dtype=np.float32)


class Choices(NamedTuple):
    """Selected actions of each slot and their Q-values, in arrays that begin (choices, slots).

    Attributes:
        action: the actions' numbers.
        reward: their rewards in the slot.
        value: the reward, plus the fitted value of the queues that they leave.
        queues: what they leave, (choices, slots, queues, buckets).
    """

    action: Array
    reward: Array
    value: Array
    queues: Array


class Lookahead:
    """One-step lookahead for a batch: each action's reward plus the next queues' fitted value.

    Args:
        scenario: the scenario that `fitted` is for.
        fitted: the value function.
        seen: the observations, as SNRs and queues. Pass no more than `rows_at_once`.
        slots_left: how many slots follow each.

    Attributes:
        outcomes: what each action would deliver and change.
    """

    def __init__(
        self, scenario: Scenario, fitted: QueueValue, seen: Observation, slots_left: Array
    ) -> None:
        self._fitted = fitted
        self.outcomes = outcomes(scenario, seen)
        self._rewards = action_rewards(scenario, seen, self.outcomes)
        self._first = scenario.layout.depth - buckets_left(scenario)
        self._untouched = np.ascontiguousarray(seen.queues[:, :, self._first :], np.float32)
        self._goes_on = (slots_left > 0).astype(np.float32)
        self._context = fitted.context(scenario, seen.snr, slots_left)

    @functools.cached_property
    def _linear_values(self) -> Array:
        """All action values (actions, slots), with the value W linearised at the current queues.

        Actions with the same outcome get the same value.
        """
        slots, places, buckets = self._untouched.shape
        prices = np.zeros((places, self._first + buckets, slots), np.float32)
        gradient = self._fitted.prices(self._untouched, self._context)
        prices[:, self._first :] = gradient.transpose(1, 2, 0) * self._goes_on
        return self._rewards + self.outcomes.worth(prices, np.zeros((places, slots), np.float32))

    def candidates(self) -> Choices:
        """Evaluate the `CANDIDATES` distinct actions that the linearised value ranks highest.

        The best action is nearly always among them, and valuing all would take many times as long.
        """
        scores = self._linear_values
        actions = np.zeros((min(CANDIDATES, len(scores)), scores.shape[1]), np.int32)
        _highest_distinct(scores, actions, np.empty((2, scores.shape[1]), np.float32))
        return self.choices(actions)

    def best(self) -> tuple[Array, Array]:
        """Return each slot's best action value, and a mask (actions, slots) of tied actions."""
        candidates = self.candidates()
        slots = np.arange(candidates.value.shape[1])
        choice = candidates.value.argmax(axis=0)
        linear_value = self._linear_values[candidates.action[choice, slots], slots]
        return candidates.value[choice, slots], self._linear_values == linear_value

    def all_choices(self) -> Choices:
        """Return the reward, the action value and the resulting queues of every action."""
        actions, slots = self._rewards.shape
        return self.choices(np.arange(actions).repeat(slots).reshape(actions, slots))

    def choices(self, actions: Array) -> Choices:
        """Return the reward, action value and resulting queues of `actions` (choices, slots)."""
        actions = np.ascontiguousarray(actions, np.int32)
        queues = np.empty((len(actions), *self._untouched.shape), np.float32)
        queues[:] = self._untouched
        _add_changes(self.outcomes.change, self.outcomes.places, actions, queues)
        reward = self._rewards[actions, np.arange(actions.shape[1])]
        value = reward + self._goes_on * self._fitted.worth(queues, self._context)
        return Choices(actions, reward, value, queues)


def observed(scenario: Scenario, queues: Array, snr: Array, arrivals: Array) -> Observation:
    """Build the next slot's observations from the leftover `queues`, new SNRs and arrivals.

    `queues` is (slots, queues, deadline buckets).
    """
    layout = scenario.layout
    held = np.zeros((len(queues), layout.places, layout.depth), np.float32)
    held[:, :, : queues.shape[2]] = queues
    held[:, : layout.queued_users, -1] = arrivals
    values = np.concatenate([snr, held.reshape(len(held), -1)], axis=1, dtype=np.float32)
    return Observation(layout, values)


@kernel
def _write_inputs(queues: Array, context: Array, scale: Any, inputs: Array) -> None:
    """Fill the value network's `inputs`: scaled cumulative queue contents, then `context`.

    Each queue is summed over its deadline buckets. `context` holds the channel and time features.
    """
    choices, slots, places, buckets = queues.shape
    for choice in range(choices):
        for n in range(slots):
            row = inputs[choice * slots + n]
            for queue in range(places):
                total = np.float32(0)
                for k in range(buckets):
                    total += queues[choice, n, queue, k]
                    row[np.uint64(queue * buckets + k)] = total * scale
            for i in range(context.shape[1]):
                row[np.uint64(places * buckets + i)] = context[n, i]


@kernel
def _add_changes(change: Array, places: Array, actions: Array, queues: Array) -> None:
    """Update `queues` in place to what each of `actions` leaves, without the bits that expire."""
    choices, slots, _, buckets = queues.shape
    first = change.shape[2] - buckets
    for choice in range(choices):
        for n in range(slots):
            action = np.uint64(actions[choice, n])
            for touched in range(places.shape[1]):
                queue = queues[choice, n, np.uint64(places[action, touched])]
                for k in range(buckets):
                    bits = queue[k] + change[action, touched, np.uint64(first + k), n]
                    queue[k] = max(bits, np.float32(0))  # which only rounding can pass


@kernel
def _highest_distinct(scores: Array, actions: Array, work: Array) -> None:
    """Fill `actions` (ranks, slots) with each slot's top-scoring actions, one for each score.

    `actions` must be 0 at first, and stays so where a slot has fewer distinct scores than ranks.
    """
    ceiling, highest = work[0], work[1]
    ceiling.fill(np.inf)
    for rank in range(len(actions)):
        highest.fill(-np.inf)
        for action in range(len(scores)):
            for n in range(scores.shape[1]):
                score = scores[action, n]
                is_better = (score > highest[n]) & (score < ceiling[n])
                highest[n] = score if is_better else highest[n]
                actions[rank, n] = np.int32(action) if is_better else actions[rank, n]
        for n in range(len(ceiling)):
            ceiling[n] = highest[n]
