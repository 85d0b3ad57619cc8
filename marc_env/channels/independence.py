"""A statistical test of a custom channel model that declares `independent = True`.

The exact optimum holds only for i.i.d. slots. The test is deterministic.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from marc_env.support import Array

# A channel's `draw`, without `mean_snr`: (rng, slots, envs, state).
Drawer = Callable[[np.random.Generator, int, int, Any], tuple[Array, Any, Any]]

# Histories that must not change later draws, by the number of environments. A history lists the
# slots of each call. Many environments show a rare draw, and a long history shows a slow drift.
_HISTORIES = {512: [(1,), (2,), (1, 2)], 1: [(1,), (7,), (100, 233), (256,) * 20]}
# The sample for the tests of correlation: this many calls, each of this many slots.
_CALLS = 128
_SLOTS = 64
# Independent slots exceed either limit, on one link, with a probability of about 1e-12.
_MAX_SIGMAS = 7
_MAX_VARIANCE_RATIO = 2.2
# The limits need a spread. Ranks from 0 to 1 have a variance of 1/12, and far less if most tie.
_MIN_RANK_VARIANCE = 0.01


def dependence(draw: Drawer) -> str | None:
    """Test whether a channel model's SNRs are i.i.d. over slots. Return why not, or None."""
    if any(_state_matters(draw, envs, histories) for envs, histories in _HISTORIES.items()):
        return "its state carries randomness or time into later draws"
    if _correlated(draw):
        return "the slots of one call are correlated, as when something is drawn once for them all"
    return None


def _state_matters(draw: Drawer, envs: int, histories: list[tuple[int, ...]]) -> bool:
    """Return whether a channel's SNRs depend on its earlier calls, given equal random numbers."""

    def draw_after(seed: int, history: tuple[int, ...]) -> tuple[Array, float]:
        """Draw SNRs with a fixed seed after some earlier draws, to see if the channel has memory.

        `history` lists the slots of each earlier draw, made with `seed`. Returns the SNRs and the
        generator's next random number.
        """
        rng = np.random.default_rng([1, seed])
        state = None
        for slots in history:
            _, _, state = draw(rng, slots, envs, state)
        rng = np.random.default_rng(0)
        snr, _, _ = draw(rng, 4, envs, state)
        return snr, rng.random()

    snr, next_number = draw_after(0, histories[0])
    repeated, _ = draw_after(0, histories[0])
    if not np.array_equal(snr, repeated):
        return False  # it has randomness besides rng, so a difference would prove nothing
    others = [draw_after(seed, history)[0] for seed, history in enumerate(histories, start=1)]
    at_start, next_at_start = draw_after(0, ())
    if next_at_start == next_number:  # a start may also draw something that it never uses
        others.append(at_start)
    return not all(np.allclose(snr, other, rtol=1e-9, atol=0) for other in others)


def _correlated(draw: Drawer) -> bool:
    """Return whether any link's SNRs are correlated within one call of `draw`.

    Two tests on the SNRs' ranks look for a correlation between consecutive slots, and for means
    that vary too much from call to call.
    """
    rng = np.random.default_rng(2)
    snr = np.stack([draw(rng, _SLOTS, 1, None)[0][:, 0] for _ in range(_CALLS)])
    for link in np.moveaxis(snr, -1, 0):
        ranks = _centred_ranks(link)
        variance = ranks.var()
        if variance < _MIN_RANK_VARIANCE:
            continue
        products = ranks[:, 1:] * ranks[:, :-1] / variance
        sigmas = abs(products.mean()) * np.sqrt(products.size)
        variance_ratio = _SLOTS * ranks.mean(axis=1).var() / variance
        if sigmas > _MAX_SIGMAS or variance_ratio > _MAX_VARIANCE_RATIO:
            return True
    return False


def _centred_ranks(values: Array) -> Array:
    """Return each value's rank, scaled to lie between −0.5 and 0.5. Ties share their mean rank."""
    _, distinct_index, counts = np.unique(values, return_inverse=True, return_counts=True)
    distinct_ranks = (counts.cumsum() - counts / 2) / values.size - 0.5
    return distinct_ranks[distinct_index].reshape(values.shape)
