"""The test of a channel that says `independent = True`, on which an exact optimum rests.

Its seeds are fixed, so a channel passes always or never.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from marc_env.support import Array

# A channel's `draw`, without `mean_snr`: (rng, slots, envs, state).
Drawer = Callable[[np.random.Generator, int, int, Any], tuple[Array, Any, Any]]

# Pasts that must not matter, as the slots of each call. Many environments show a rare draw, and
# one with a long past shows a slow drift.
_PASTS = {512: [(1,), (2,), (1, 2)], 1: [(1,), (7,), (100, 233), (256,) * 20]}
_CALLS, _SLOTS = 128, 64
# Independent slots pass either limit, on one link, with a chance of about 1e-12.
_MAX_SIGMAS, _MAX_VARIANCE_RATIO = 7, 2.2
# The limits need a spread. Ranks from 0 to 1 have a variance of 1/12, and far less if most tie.
_MIN_RANK_VARIANCE = 0.01


def dependence(draw: Drawer) -> str | None:
    """What makes a channel's slots depend on each other, or None if nothing shows."""
    if any(_state_matters(draw, envs, pasts) for envs, pasts in _PASTS.items()):
        return "its state carries randomness or time into later draws"
    if _correlated(draw):
        return "the slots of one call are correlated, as when something is drawn once for them all"
    return None


def _state_matters(draw: Drawer, envs: int, pasts: list[tuple[int, ...]]) -> bool:
    """Whether the same random numbers give other SNRs after another past."""

    def after(seed: int, past: tuple[int, ...]) -> tuple[Array, float]:
        rng, state = np.random.default_rng([1, seed]), None
        for slots in past:
            state = draw(rng, slots, envs, state)[2]
        rng = np.random.default_rng(0)
        return draw(rng, 4, envs, state)[0], rng.random()

    snr, next_number = after(0, pasts[0])
    if not np.array_equal(snr, after(0, pasts[0])[0]):
        return False  # it has randomness besides rng, so a difference would prove nothing
    others = [after(seed, past)[0] for seed, past in enumerate(pasts, start=1)]
    at_start, next_at_start = after(0, ())
    if next_at_start == next_number:  # a start may also draw something that it never uses
        others.append(at_start)
    return not all(np.allclose(snr, other, rtol=1e-9, atol=0) for other in others)


def _correlated(draw: Drawer) -> bool:
    """Whether a link's ranks follow those of the slot before, or differ from call to call."""
    rng = np.random.default_rng(2)
    snr = np.stack([draw(rng, _SLOTS, 1, None)[0][:, 0] for _ in range(_CALLS)])
    for link in np.moveaxis(snr, -1, 0):
        _, which, counts = np.unique(link, return_inverse=True, return_counts=True)
        ranks = ((counts.cumsum() - counts / 2) / link.size - 0.5)[which].reshape(link.shape)
        if (variance := ranks.var()) < _MIN_RANK_VARIANCE:
            continue
        products = ranks[:, 1:] * ranks[:, :-1] / variance
        sigmas = abs(products.mean()) * np.sqrt(products.size)
        variance_ratio = _SLOTS * ranks.mean(axis=1).var() / variance
        if sigmas > _MAX_SIGMAS or variance_ratio > _MAX_VARIANCE_RATIO:
            return True
    return False
