"""A rollout buffer for common random numbers.

Copies are environments that get the same channels and arrivals at the same slot, and differ only
in the actions that they try. Taking their mean off each one's return therefore removes the noise of
the channel, and leaves what the actions did. The critic, too, has only to tell copies apart: it
learns the marginal value of queued bits, and no error in the far larger value of the slots to come
can leak into that.
"""

import math
from collections.abc import Generator
from typing import Any

import numpy as np
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.type_aliases import RolloutBufferSamples


class CopiesBuffer(RolloutBuffer):
    """A PPO rollout buffer that reduces variance with common random numbers.

    Each group of `copies` environments gets the same channels and arrivals, and returns and
    advantages are relative to the group's mean. Batches hold whole groups, with observations of
    shape (groups, copies, width). It is for a `PricePolicy`.
    """

    def __init__(self, *arguments: Any, copies: int, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.copies = copies

    def get(self, batch_size: int | None = None) -> Generator[RolloutBufferSamples, None, None]:
        """Yield shuffled minibatches, with returns, values and advantages centred per group.

        A group is the environments that share random numbers, at one step. It is never split.
        """
        size = self.buffer_size * self.n_envs
        samples_per_batch = batch_size or size
        # A saved model may be trained on with any number of environments.
        copies = math.gcd(self.copies, self.n_envs, samples_per_batch)
        if copies == 1:
            yield from super().get(batch_size)
            return
        for name in ("observations", "actions", "values", "log_probs", "advantages", "returns"):
            setattr(self, name, getattr(self, name).reshape(size, -1))
        for estimates in (self.values, self.returns, self.advantages):
            groups = estimates.reshape(-1, copies)
            groups -= groups.mean(axis=1, keepdims=True)
        rows_by_group = np.arange(size).reshape(-1, copies)
        order = rows_by_group[np.random.permutation(size // copies)].ravel()
        for start in range(0, size, samples_per_batch):
            batch = self._get_samples(order[start : start + samples_per_batch])
            yield batch._replace(observations=batch.observations.unflatten(0, (-1, copies)))
