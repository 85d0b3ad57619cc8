"""95% intervals. Each is None where there is too little data for one."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from agents.base import Array

Interval = tuple[float, float] | None

_RESAMPLES = 2000


def mean_interval(values: ArrayLike) -> Interval:
    """Student's interval for the mean of independent values."""
    sample = np.asarray(values, np.float64)
    if len(sample) < 2:
        return None
    half = stats.t.ppf(0.975, len(sample) - 1) * sample.std(ddof=1) / np.sqrt(len(sample))
    return float(sample.mean() - half), float(sample.mean() + half)


def ratio(top: float, bottom: float) -> float | None:
    """`top / bottom`, or None on a channel so poor that the yardstick delivers nothing."""
    return float(top / bottom) if bottom > 0 else None


def share_interval(scores: Array, yardstick: Array) -> Interval:
    """A percentile bootstrap of mean(scores) / mean(yardstick), over seeds and episodes.

    `scores` is (seeds, episodes) and `yardstick` is (episodes,), on the same channels. Seeds and
    episodes are resampled independently, and an episode stays paired with its yardstick.
    """
    if scores.size < 2 or not yardstick.min() > 0:
        return None
    rng = np.random.default_rng(0)
    seeds, episodes = scores.shape
    shares = np.empty(_RESAMPLES)
    for index in range(_RESAMPLES):
        rows, columns = rng.integers(seeds, size=seeds), rng.integers(episodes, size=episodes)
        shares[index] = scores[rows].mean(axis=0)[columns].mean() / yardstick[columns].mean()
    low, high = np.quantile(shares, [0.025, 0.975])
    return float(low), float(high)


def interquartile_mean(groups: Sequence[Array]) -> tuple[float, Interval]:
    """The mean of the middle half of all values, with a bootstrap stratified by group."""

    def middle(*samples: Array, axis: int = -1) -> Array:
        ordered = np.sort(np.concatenate(samples, axis=axis), axis=axis)
        # Each value covers 1/n of the quantiles, and counts by how much of that lies in the middle.
        weights = np.diff(np.linspace(0, 1, ordered.shape[axis] + 1).clip(0.25, 0.75)) * 2
        return ordered @ weights

    value = float(middle(*groups))
    if min(map(len, groups)) < 2:
        return value, None
    rng = np.random.default_rng(0)
    resampled = middle(*(rng.choice(group, (_RESAMPLES, len(group))) for group in groups))
    low, high = np.quantile(resampled, [0.025, 0.975])
    return value, (float(low), float(high))
