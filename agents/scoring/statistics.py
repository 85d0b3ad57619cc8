"""95% intervals. Each is None where there is too little data for one.

A benchmark's figure is uncertain through its training seeds and through its episodes. Each part
gets Student's margin for its own count, and the two add in squares (Banerjee's rule). Welch's
pooled degrees of freedom would be too bold when two or three seeds happen to agree.

The `estimate_` functions give a value and its margin, and take any leading axes as a batch.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from agents.base import Array
from marc_env.theory.sampling import margin_of

Interval = tuple[float, float] | None
# An agent's scores (seeds, episodes), and its yardstick's (episodes,) on the same channels.
Paired = tuple[Array, Array]

# Only the middle half of the values tells an interquartile mean's spread. In simulation, five
# seeds of one scenario cover 89% with the usual degrees of freedom, and barely 93% with 0.5 each.
_FREEDOM_PER_SEED = 0.45
# See `clustered_margin`. With smaller numbers, its interval covered under 90% in simulations of
# max-link's outage on 20 to 50 random placements at a high SNR.
_FEWEST_CLUSTERS = 3
_UNSEEN_CLUSTERS = 3


def mean_interval(values: ArrayLike) -> Interval:
    """Student's interval for the mean of independent values."""
    sample = np.asarray(values, np.float64)
    if len(sample) < 2:
        return None
    return _around(sample.mean(), _student(len(sample)) * _error(sample))


def group_means(values: ArrayLike, group: int) -> Array:
    """The mean of each `group` in a row, along the last axis."""
    sample = np.asarray(values, np.float64)
    return sample.reshape(*sample.shape[:-1], -1, group).mean(axis=-1)


def ratio(top: float, bottom: float) -> float | None:
    """`top / bottom`, or None on a channel so poor that the yardstick delivers nothing."""
    return float(top / bottom) if bottom > 0 else None


def ratio_margin(top: Array, bottom: Array) -> float | None:
    """The margin of sum(top) / sum(bottom) over independent episodes, by the delta method."""
    return float(estimate_share(top[None], bottom)[1]) if _is_sample(bottom) else None


def clustered_margin(events: Array, slots: Array) -> float | None:
    """Return the margin of an event's share of the slots, where the events come in clusters.

    On placements or slow fading, most outages fall in a few bad placements or episodes. A sample
    tends to miss the worst of them, and then shows both a low mean and a small spread. So the
    margin also allows for a few more like the worst that was seen. Use it with `on_log_scale`.

    Args:
        events: how many each episode or placement had.
        slots: how many each played.

    Returns:
        The margin, or None if nearly all the events are in one or two episodes or placements.
    """
    margin = ratio_margin(events, slots)
    if margin is None or not events.any():
        return None
    clusters = events.sum() ** 2 / np.square(events).sum()  # their number, if they are equal
    if clusters < _FEWEST_CLUSTERS:
        return None
    excess_of_worst = events.max() - events.mean()
    return margin + float(_UNSEEN_CLUSTERS * excess_of_worst / slots.sum())


def on_log_scale(interval: Interval) -> Interval:
    """Turn an interval of value ± margin into one from value / factor to value × factor."""
    if interval is None:
        return None
    low, high = interval
    value = (low + high) / 2
    factor = float(np.exp((high - value) / value))
    return value / factor, value * factor


def seed_interval(values: Sequence[float], margins: Sequence[float | None]) -> Interval:
    """The interval of a mean over seeds, each of which has a margin over the same episodes."""
    if None in margins:
        return None
    sample = np.array(values)
    over_seeds = _student(len(sample)) * _error(sample) if len(sample) > 1 else 0
    return _around(sample.mean(), np.hypot(over_seeds, np.array(margins).mean()))


def share_interval(scores: Array, yardstick: Array) -> Interval:
    """The interval of mean(scores) / mean(yardstick), over seeds and paired episodes.

    `scores` is (seeds, episodes) and `yardstick` is (episodes,), on the same channels. A single
    row counts as a fixed agent: its interval is over episodes, and says nothing of training.
    """
    return _around(*estimate_share(scores, yardstick)) if _is_sample(yardstick) else None


def difference_interval(scores: Array, others: Array) -> Interval:
    """The interval of mean(scores) − mean(others), each (seeds, episodes) on the same channels.

    The seeds of two learners are not paired, so each one's count for themselves.
    """
    interval = share_interval(scores - others.mean(axis=0), np.ones(scores.shape[1]))
    if interval is None or len(others) == 1:
        return interval
    over_their_seeds = _student(len(others)) * _error(others.mean(axis=1))
    centre: Any = np.mean(interval)
    return _around(centre, np.hypot(interval[1] - centre, over_their_seeds))


def interquartile_mean(
    groups: Sequence[Array], episodes: Sequence[Paired] = ()
) -> tuple[float, Interval]:
    """The mean of the middle half of all values, and its interval.

    Args:
        groups: for each scenario, the share of each seed, in one order of seeds.
        episodes: for each scenario, the scores behind those shares. Without them the interval is
            over seeds alone. With them, groups that all hold one value count as a fixed agent.
    """
    sizes = [len(group) for group in groups]
    fixed = max(sizes) == 1 and len(episodes) > 0
    if (fixed or min(sizes) > 1) and all(_is_sample(yardstick) for _, yardstick in episodes):
        value, margin = estimate_interquartile_mean(groups, episodes)
        return float(value), _around(value, margin)
    ordered = np.sort(np.concatenate(groups))
    return float(ordered @ _middle_weights(np.ones_like(ordered))), None


def estimate_share(scores: Array, yardstick: Array) -> tuple[Array, Array]:
    """The share and its margin."""
    shares = scores.mean(axis=-1) / yardstick.mean(axis=-1, keepdims=True)
    seeds = shares.shape[-1]
    over_seeds = _student(seeds) * _error(shares) if seeds > 1 else 0
    over_episodes = _episode_margin([(scores, yardstick)], [np.ones(())])
    return shares.mean(axis=-1), np.hypot(over_seeds, over_episodes)


def estimate_interquartile_mean(
    groups: Sequence[Array], episodes: Sequence[Paired] = ()
) -> tuple[Array, Array]:
    """The interquartile mean and its margin."""
    values = np.concatenate(groups, axis=-1)
    sizes = np.array([np.shape(group)[-1] for group in groups])
    order = values.argsort(axis=-1)
    ordered = np.take_along_axis(values, order, axis=-1)
    scenario = np.repeat(np.arange(len(groups)), sizes)[order]
    seed = np.concatenate([np.arange(size) for size in sizes])[order]
    weights = _middle_weights(np.ones_like(ordered))

    def without(left_out: int) -> Array:
        """A seed leaves all scenarios at once, and each scenario keeps its weight."""
        mass = (sizes / (sizes - (left_out < sizes)))[scenario] * (seed != left_out)
        return (ordered * _middle_weights(mass)).sum(axis=-1)

    over_seeds = np.zeros(())
    if sizes.min() > 1:
        jackknife = np.std([without(each) for each in range(sizes.max())], axis=0)
        freedom = max(1, _FREEDOM_PER_SEED * sizes.min())
        over_seeds = stdtrit(freedom, 0.975) * jackknife * np.sqrt(sizes.max() - 1)
    by_scenario = [(weights * (scenario == each)).sum(axis=-1) for each in range(len(groups))]
    over_episodes = _episode_margin(episodes, by_scenario) if episodes else 0
    return (ordered * weights).sum(axis=-1), np.hypot(over_seeds, over_episodes)


def _episode_margin(episodes: Sequence[Paired], weights: Sequence[Array]) -> Array:
    """The episodes' part in the margin of a weighted sum of shares, by the delta method.

    Scenarios draw their channels from the same random numbers, so their errors are added episode
    by episode before they are squared.
    """
    longest = max(yardstick.shape[-1] for _, yardstick in episodes)
    errors = np.zeros((*episodes[0][1].shape[:-1], longest))
    counted = np.zeros(errors.shape[:-1])
    for (scores, yardstick), weight in zip(episodes, weights, strict=True):
        seeds, count = scores.shape[-2:]
        level = yardstick.mean(axis=-1)
        relative = (yardstick / level[..., None])[..., None, :]
        residuals = scores - scores.mean(axis=-1, keepdims=True) * relative
        scale = weight * _student(count) / (level * np.sqrt(count * (count - 1)))
        errors[..., :count] += scale[..., None] * residuals.mean(axis=-2)
        if seeds > 1:  # one seed's luck in one episode is in the seeds' part already
            counted += scale**2 * residuals.var(axis=-2, ddof=1).sum(axis=-1) / seeds
    return np.sqrt(np.maximum((errors**2).sum(axis=-1) - counted, 0))


def _middle_weights(mass: Array) -> Array:
    """Each of some sorted values counts by how much of its mass lies between the quartiles."""
    quantiles = mass.cumsum(axis=-1) / mass.sum(axis=-1, keepdims=True)
    return 2 * np.diff(quantiles.clip(0.25, 0.75), axis=-1, prepend=0.25)


def _is_sample(yardstick: Array) -> bool:
    return len(yardstick) > 1 and yardstick.mean() > 0


def _error(sample: Array) -> Array:
    return sample.std(axis=-1, ddof=1) / np.sqrt(sample.shape[-1])


def _student(count: int) -> float:
    return margin_of(1.0, count)


def _around(value: Array, margin: Array) -> Interval:
    return float(value - margin), float(value + margin)


def widened(interval: Interval, margin: float | None) -> Interval:
    """A share's interval, where what it is a share of may be off by the share `margin`."""
    if interval is None or margin is None:
        return None
    if not margin:
        return interval
    centre = sum(interval) / 2
    half = float(np.hypot(interval[1] - centre, centre * margin))
    return centre - half, centre + half
