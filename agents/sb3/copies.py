"""Learning from copies: environments that meet the same channels and arrivals, at the same slot.

Copies differ only in the actions that they try. Taking their mean off each one's return therefore
removes the luck of the channel, and leaves what the actions did. These are the common random
numbers of simulation. The critic, too, has only to tell copies apart: it learns what a bit in a
queue is worth, and no error in the far larger worth of the slots to come can leak into that.
"""

import math
from collections.abc import Generator
from typing import Any

import numpy as np
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.type_aliases import RolloutBufferSamples


class CopiesBuffer(RolloutBuffer):
    """For PPO with a `PricePolicy`, on a vector environment that was made with `copies`.

    Its batches hold whole groups of copies, with observations of shape (groups, copies, width).
    Returns and advantages are relative to their group's mean.
    """

    def __init__(self, *arguments: Any, copies: int, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.copies = copies

    def get(self, batch_size: int | None = None) -> Generator[RolloutBufferSamples, None, None]:
        size = self.buffer_size * self.n_envs
        # A saved model may be trained on with any number of environments.
        copies = math.gcd(self.copies, self.n_envs, batch_size or size)
        if copies == 1:
            yield from super().get(batch_size)
            return
        for name in ("observations", "actions", "values", "log_probs", "advantages", "returns"):
            setattr(self, name, getattr(self, name).reshape(size, -1))
        for metric in (self.values, self.returns, self.advantages):
            groups = metric.reshape(-1, copies)
            groups -= groups.mean(axis=1, keepdims=True)
        order = np.arange(size).reshape(-1, copies)[np.random.permutation(size // copies)].ravel()
        for start in range(0, size, batch_size or size):
            batch = self._get_samples(order[start : start + (batch_size or size)])
            yield batch._replace(observations=batch.observations.unflatten(0, (-1, copies)))
