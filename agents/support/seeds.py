"""Separate random streams for separate purposes."""

from typing import Literal, get_args

import numpy as np

from marc_env.errors import whole

MAX_SEED = 2**32 - 1

# A stream depends on its place here, so a new purpose goes last.
Purpose = Literal["training", "validation", "evaluation", "agent", "search"]


def stream(purpose: Purpose, seed: int) -> int:
    """A 128-bit seed. No two pairs of purpose and `seed` share channels, as seed + index would."""
    key = (get_args(Purpose).index(purpose),)
    words = np.random.SeedSequence(whole("seed", seed, 0), spawn_key=key).generate_state(4)
    return sum(int(word) << (32 * place) for place, word in enumerate(words))
