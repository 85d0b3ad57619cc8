"""A small multilayer perceptron in NumPy, with Adam, because `marc_env` does not import torch."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from marc_env.support import Array

_MOMENTUM = 0.9
_SECOND_MOMENTUM = 0.99


class MLP(NamedTuple):
    """Two hidden layers of ReLU units and one output, plus a term that is linear in the inputs.

    Everything is float32. The first layer has no bias, so one input should be a constant.
    """

    first: Array  # (inputs, width)
    second: Array  # (width, width)
    bias: Array  # (width,)
    output: Array  # (width,)
    linear: Array  # (inputs,)

    @classmethod
    def random(cls, inputs: int, width: int, rng: np.random.Generator) -> "MLP":
        """Return a network with random weights, whose output is close to 0."""
        weights = (
            rng.uniform(-1, 1, (inputs, width)) / math.sqrt(inputs),
            rng.uniform(-1, 1, (width, width)) / math.sqrt(width),
            np.zeros(width),
            rng.uniform(-0.1, 0.1, width) / math.sqrt(width),
            np.zeros(inputs),
        )
        return cls(*(each.astype(np.float32) for each in weights))

    def hidden(self, inputs: Array) -> tuple[Array, Array]:
        """Return the activations of both hidden layers, for `inputs` (rows, inputs)."""
        lower = inputs @ self.first
        np.maximum(lower, 0, out=lower)
        upper = lower @ self.second
        upper += self.bias
        np.maximum(upper, 0, out=upper)
        return lower, upper

    def __call__(self, inputs: Array) -> Array:
        """Return the output for each row of `inputs`."""
        _, upper = self.hidden(inputs)
        return upper @ self.output + inputs @ self.linear

    def input_gradient(self, inputs: Array) -> Array:
        """Return the gradient of each row's output with respect to that row, (rows, inputs)."""
        lower, upper = self.hidden(inputs)
        by_lower = (upper > 0).astype(np.float32) @ (self.second * self.output).T
        by_lower *= lower > 0
        return by_lower @ self.first.T + self.linear

    def weight_gradient(self, inputs: Array, by_output: Array) -> "MLP":
        """Return the gradient of Σ `by_output` · output with respect to the weights."""
        lower, upper = self.hidden(inputs)
        by_upper = np.outer(by_output, self.output) * (upper > 0)
        by_lower = (by_upper @ self.second.T) * (lower > 0)
        return MLP(
            first=inputs.T @ by_lower,
            second=lower.T @ by_upper,
            bias=by_upper.sum(axis=0),
            output=by_output @ upper,
            linear=by_output @ inputs,
        )


class Adam:
    """The Adam optimiser. It trains a copy of a network, which is its attribute `network`."""

    def __init__(self, network: MLP) -> None:
        self._weights = _flat(network)
        ends = itertools.accumulate(each.size for each in network)
        views = np.split(self._weights, list(ends))
        self.network = MLP(*(views[i].reshape(each.shape) for i, each in enumerate(network)))
        self._mean = np.zeros_like(self._weights)
        self._mean_square = np.zeros_like(self._weights)
        self._steps = 0

    def step(self, gradient: MLP, learning_rate: float) -> None:
        """Move the network's weights against a gradient, in place."""
        flat = _flat(gradient)
        flat += 1e-12  # a dead unit's moments would become denormal numbers, which are slow
        self._steps += 1
        self._mean += (1 - _MOMENTUM) * (flat - self._mean)
        self._mean_square += (1 - _SECOND_MOMENTUM) * (flat * flat - self._mean_square)
        unbiasing = math.sqrt(1 - _SECOND_MOMENTUM**self._steps) / (1 - _MOMENTUM**self._steps)
        direction = self._mean / (np.sqrt(self._mean_square) + 1e-8)
        self._weights -= learning_rate * unbiasing * direction


def _flat(network: MLP) -> Array:
    """Return all weights of a network in one vector."""
    return np.concatenate([each.ravel() for each in network])
