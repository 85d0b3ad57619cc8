"""Fits the neural value function of the queues by temporal differences, on simulated episodes.

Copies of an episode share their channels and arrivals, and differ only in how they explore. Each
error is taken relative to the mean of its copies. That cancels most of the slot's sampling
variance, and with it the terms of the value that no action affects.
"""

import math

import numpy as np
from threadpoolctl import threadpool_limits

from marc_env.cell.layout import capacity
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.theory.bounds.neural.effort import Plan
from marc_env.theory.bounds.neural.mlp import MLP, Adam
from marc_env.theory.bounds.neural.queue_value import (
    Lookahead,
    QueueValue,
    buckets_left,
    input_count,
    observed,
)
from marc_env.theory.bounds.next_slot import random_slots
from marc_env.theory.cache import cached

_STREAM = 0x5444  # keeps these channels apart from any environment's
# Each copy explores by a softmax at its own temperature, in units of a typical backlog. The hot
# ones reach the queues that the search for the bound will try.
_TEMPERATURES = np.array([0.012, 0.028, 0.065, 0.15])
_COPIES = len(_TEMPERATURES)
_SHORTEST_EPISODE = 16


@cached(QueueValue, MLP, in_memory=16)
def fit_queue_value(scenario: Scenario, plan: Plan, seed: int) -> QueueValue:
    """Train the queues' value network by TD learning on `plan.samples` slots, and cache it."""
    # More threads gain nothing on such small matrices, and their sums would depend on the machine.
    with threadpool_limits(1):
        return _fit(scenario, plan, np.random.default_rng([_STREAM, seed]))


def _fit(scenario: Scenario, plan: Plan, rng: np.random.Generator) -> QueueValue:
    """Train the value network by TD(0), on parallel episodes with softmax exploration.

    Copies of an episode share their channels and arrivals, and their mean TD error is subtracted.
    """
    rows = plan.batch * _COPIES
    updates = plan.samples // rows
    optimiser = Adam(_first_network(scenario, plan.width, rng))
    fitted = QueueValue(optimiser.network, _typical_backlog(scenario), plan.slots)
    temperatures = fitted.unit * np.tile(_TEMPERATURES, plan.batch)

    queues = np.zeros((rows, scenario.layout.places, buckets_left(scenario)), np.float32)
    slots_left = np.zeros(plan.batch, np.int64)
    slot = random_slots(scenario, rng, plan.batch)
    for update in range(updates):
        has_ended = slots_left == 0
        slots_left[has_ended] = _episode_lengths(plan.slots, has_ended.sum(), rng)
        queues[_for_copies(has_ended)] = 0
        inputs = fitted.inputs(queues, _for_copies(fitted.context(scenario, slot.snr, slots_left)))

        slot = random_slots(scenario, rng, plan.batch, slot.fading)
        slots_left -= 1
        seen = observed(scenario, queues, _for_copies(slot.snr), _for_copies(slot.arrivals))
        choices = Lookahead(scenario, fitted, seen, _for_copies(slots_left)).candidates()

        errors = fitted.network(inputs) - choices.value.max(axis=0) / fitted.unit
        errors -= _for_copies(errors.reshape(plan.batch, _COPIES).mean(axis=1))
        gradient = fitted.network.weight_gradient(inputs, errors / rows)
        optimiser.step(gradient, plan.learning_rate * (1 - update / updates))

        noise = temperatures * rng.gumbel(size=choices.value.shape)
        queues = choices.queues[(choices.value + noise).argmax(axis=0), np.arange(rows)]
    return fitted


def _for_copies(values: Array) -> Array:
    """Repeat each episode's row once for each copy that shares its random numbers."""
    return values.repeat(_COPIES, axis=0)


def _episode_lengths(longest: int, count: int, rng: np.random.Generator) -> Array:
    """Draw log-uniform episode lengths, so that the fit often sees an episode end."""
    shortest = min(_SHORTEST_EPISODE, longest)
    logarithms = rng.uniform(math.log(shortest + 0.01), math.log(longest + 0.99), count)
    return np.exp(logarithms).astype(np.int64)


def _first_network(scenario: Scenario, width: int, rng: np.random.Generator) -> MLP:
    """Return a random network that values a queued bit at about half of a delivered one."""
    network = MLP.random(input_count(scenario), width, rng)
    buckets = buckets_left(scenario)
    network.linear[buckets - 1 : scenario.layout.places * buckets : buckets] = 0.5
    return network


def _typical_backlog(scenario: Scenario) -> float:
    """Return a backlog scale: the best link's capacity, capped by buffer, rates and traffic."""
    limits = [float(capacity(scenario.mean_snr).max()), scenario.buffer_limit]
    if scenario.rates:
        limits.append(2 * max(scenario.rates))
    if scenario.traffic:
        limits.append(2 * max(scenario.packet_size, *scenario.arrival_rate))
    return min((limit for limit in limits if limit > 0), default=1.0)
