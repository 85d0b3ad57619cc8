"""Separate random streams for separate purposes."""

from typing import Literal, get_args

import numpy as np

from marc_env.errors import whole

MAX_SEED = 2**32 - 1

# A stream depends on its position here, so a new purpose goes last.
Purpose = Literal["training", "validation", "evaluation", "agent", "search"]


def stream(purpose: Purpose, seed: int) -> int:
    """Derive a 128-bit seed from a user's `seed` and a purpose, such as "training".

    No two pairs of purpose and `seed` share channels, as they would with seed + index.
    """
    key = (get_args(Purpose).index(purpose),)
    words = np.random.SeedSequence(whole("seed", seed, 0), spawn_key=key).generate_state(4)
    return sum(int(word) << (32 * index) for index, word in enumerate(words))
