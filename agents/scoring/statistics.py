"""95% confidence intervals of means, shares and interquartile means.

An interval is None where there is too little data for one. A margin is half an interval's width.

A benchmark's figure is uncertain through its training seeds and through its episodes. Each part
gets Student's margin for its own count, and the two add in squares (Banerjee's rule). Welch's
pooled degrees of freedom would give too narrow intervals when two or three seeds happen to agree.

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
# An agent's scores (seeds, episodes), and a baseline's or bound's (episodes,) beside them.
Paired = tuple[Array, Array]

# A share may pass 1 by this much through rounding alone: observations are float32.
ROUNDING = 1e-5
_CLEARLY = 0.9999  # the confidence of `is_clearly_positive`
# Only the middle half of the values tells an interquartile mean's spread. In simulation, five
# seeds of one scenario cover 89% with the usual degrees of freedom, and barely 93% with 0.5 each.
_FREEDOM_PER_SEED = 0.45
# See `clustered_margin`. With smaller numbers, its interval covered under 90% in simulations of
# max-link's outage on 20 to 50 random placements at a high SNR.
_FEWEST_CLUSTERS = 3
_UNSEEN_CLUSTERS = 3


def mean_interval(values: ArrayLike) -> Interval:
    """Return Student's 95% interval for the mean of independent values, or None for only one."""
    sample = np.asarray(values, np.float64)
    if len(sample) < 2:
        return None
    return _around(sample.mean(), _student_factor(len(sample)) * _standard_error(sample))


def is_clearly_positive(values: Array, least_spread: float) -> bool:
    """Tell whether the mean of independent values is above 0, far beyond what chance explains.

    Their standard deviation counts as at least `least_spread`, since a few may be equal by chance.
    """
    if len(values) < 2:
        return False
    error = max(_standard_error(values), least_spread / np.sqrt(len(values)))
    return bool(values.mean() > stdtrit(len(values) - 1, _CLEARLY) * error)


def group_means(values: ArrayLike, group: int) -> Array:
    """Return the mean of each run of `group` consecutive values, along the last axis."""
    sample = np.asarray(values, np.float64)
    return sample.reshape(*sample.shape[:-1], -1, group).mean(axis=-1)


def ratio(top: float, bottom: float) -> float | None:
    """Return `top / bottom`, or None unless `bottom` is positive, as when nothing is delivered."""
    return float(top / bottom) if bottom > 0 else None


def ratio_margin(top: Array, bottom: Array) -> float | None:
    """Return half the 95% interval of sum(top) / sum(bottom), by the delta method.

    Each array has one value for each independent episode. With too little data it returns None.
    """
    if not _is_sample(bottom):
        return None
    _, margin = estimate_share(top[None], bottom)
    return float(margin)


def clustered_margin(events: Array, slots: Array) -> float | None:
    """Return the 95% half-width for the per-slot probability of an event that comes in clusters.

    With random user positions or slow fading, most outages fall in a few bad episodes. A sample
    tends to miss the worst of them, and then shows both a low mean and a small spread. So the
    margin also allows for a few more like the worst that was seen. Use it with `on_log_scale`.

    Args:
        events: how many each episode, or set of user positions, had.
        slots: how many each played.

    Returns:
        The margin, or None if nearly all the events are in one or two of those.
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
    """Return the 95% interval of the mean of one value for each training seed.

    `margins` has each value's own margin over the episodes, which all seeds share. If any of them
    is None, so is the interval.
    """
    if None in margins:
        return None
    sample = np.array(values)
    over_seeds = _student_factor(len(sample)) * _standard_error(sample) if len(sample) > 1 else 0
    return _around(sample.mean(), np.hypot(over_seeds, np.array(margins).mean()))


def share_interval(scores: Array, yardstick: Array) -> Interval:
    """Return the 95% interval of an agent's mean score divided by a baseline's or a bound's.

    Args:
        scores: the agent's scores, (seeds, episodes). A single row counts as a fixed agent: its
            interval is over episodes, and says nothing of training.
        yardstick: the baseline's or the bound's scores on the same channels, (episodes,).

    Returns:
        The interval over seeds and paired episodes, or None for a single episode or a zero mean.
    """
    if not _is_sample(yardstick):
        return None
    share, margin = estimate_share(scores, yardstick)
    return _around(share, margin)


def difference_interval(scores: Array, others: Array) -> Interval:
    """Return the 95% interval of mean(scores) − mean(others), for two agents on the same channels.

    Each array is (seeds, episodes). The episodes are paired. The seeds of two learners are not, so
    each learner's spread over its seeds counts separately.
    """
    interval = share_interval(scores - others.mean(axis=0), np.ones(scores.shape[1]))
    if interval is None or len(others) == 1:
        return interval
    over_their_seeds = _student_factor(len(others)) * _standard_error(others.mean(axis=1))
    _, high = interval
    centre: Any = np.mean(interval)
    return _around(centre, np.hypot(high - centre, over_their_seeds))


def interquartile_mean(
    groups: Sequence[Array], episodes: Sequence[Paired] = ()
) -> tuple[float, Interval]:
    """Return the interquartile mean of normalised scores, and its 95% interval or None.

    Args:
        groups: for each scenario, each seed's normalised score, in one order of seeds.
        episodes: for each scenario, the agent's and the reference's scores per episode. Without
            them the interval is over seeds alone. With them, groups that all hold one value count
            as a fixed agent.
    """
    sizes = [len(group) for group in groups]
    is_fixed_agent = max(sizes) == 1 and len(episodes) > 0
    has_enough_seeds = is_fixed_agent or min(sizes) > 1
    if has_enough_seeds and all(_is_sample(reference) for _, reference in episodes):
        value, margin = estimate_interquartile_mean(groups, episodes)
        return float(value), _around(value, margin)
    ordered = np.sort(np.concatenate(groups))
    return float(ordered @ _middle_weights(np.ones_like(ordered))), None


def estimate_share(scores: Array, yardstick: Array) -> tuple[Array, Array]:
    """Return an agent's mean score divided by a baseline's or a bound's, and the 95% half-width.

    Args:
        scores: the agent's scores, (..., seeds, episodes).
        yardstick: the baseline's or the bound's scores on the same channels, (..., episodes).
    """
    shares = scores.mean(axis=-1) / yardstick.mean(axis=-1, keepdims=True)
    seeds = shares.shape[-1]
    over_seeds = _student_factor(seeds) * _standard_error(shares) if seeds > 1 else 0
    over_episodes = _episode_margin([(scores, yardstick)], [np.ones(())])
    return shares.mean(axis=-1), np.hypot(over_seeds, over_episodes)


def estimate_interquartile_mean(
    groups: Sequence[Array], episodes: Sequence[Paired] = ()
) -> tuple[Array, Array]:
    """Return the interquartile mean of normalised scores, and its 95% margin (half-width).

    The margin has a part over seeds, from a jackknife, and a part over episodes.

    Args:
        groups: for each scenario, each seed's normalised score, (..., seeds).
        episodes: for each scenario, the agent's and the reference's scores per episode, if the
            margin is to cover the episodes.
    """
    values = np.concatenate(groups, axis=-1)
    sizes = np.array([np.shape(group)[-1] for group in groups])
    order = values.argsort(axis=-1)
    ordered = np.take_along_axis(values, order, axis=-1)
    scenario = np.repeat(np.arange(len(groups)), sizes)[order]
    seed = np.concatenate([np.arange(size) for size in sizes])[order]
    weights = _middle_weights(np.ones_like(ordered))

    def mean_without(left_out: int) -> Array:
        """Return the interquartile mean without the seed `left_out`.

        The seed leaves all scenarios at once, and each scenario keeps its weight.
        """
        remaining = np.where(left_out < sizes, sizes - 1, sizes)
        mass = np.where(seed == left_out, 0.0, (sizes / remaining)[scenario])
        return (ordered * _middle_weights(mass)).sum(axis=-1)

    over_seeds = np.zeros(())
    if sizes.min() > 1:
        jackknife = np.std([mean_without(number) for number in range(sizes.max())], axis=0)
        freedom = max(1, _FREEDOM_PER_SEED * sizes.min())
        over_seeds = stdtrit(freedom, 0.975) * jackknife * np.sqrt(sizes.max() - 1)
    by_scenario = [(weights * (scenario == index)).sum(axis=-1) for index in range(len(groups))]
    over_episodes = _episode_margin(episodes, by_scenario) if episodes else 0
    return (ordered * weights).sum(axis=-1), np.hypot(over_seeds, over_episodes)


def _episode_margin(episodes: Sequence[Paired], weights: Sequence[Array]) -> Array:
    """Return the 95% half-width, due to episode sampling, of a weighted sum of normalised scores.

    It uses the delta method, on each scenario's (agent's, reference's) scores. Scenarios draw their
    channels from the same random numbers, so their errors are added episode by episode before they
    are squared.
    """
    longest = max(reference.shape[-1] for _, reference in episodes)
    _, first_reference = episodes[0]
    batch_shape = first_reference.shape[:-1]
    errors = np.zeros((*batch_shape, longest))
    counted_twice = np.zeros(batch_shape)
    for (scores, reference), weight in zip(episodes, weights, strict=True):
        seeds, count = scores.shape[-2:]
        reference_mean = reference.mean(axis=-1)
        relative = (reference / reference_mean[..., None])[..., None, :]
        residuals = scores - scores.mean(axis=-1, keepdims=True) * relative
        scale = weight * _student_factor(count) / (reference_mean * np.sqrt(count * (count - 1)))
        errors[..., :count] += scale[..., None] * residuals.mean(axis=-2)
        if seeds > 1:  # the seed-by-episode variance is in the seeds' part already
            counted_twice += scale**2 * residuals.var(axis=-2, ddof=1).sum(axis=-1) / seeds
    return np.sqrt(np.maximum((errors**2).sum(axis=-1) - counted_twice, 0))


def _middle_weights(mass: Array) -> Array:
    """Return the weight of each sorted value in an interquartile mean, given each value's `mass`.

    A value counts by how much of its mass lies between the quartiles.
    """
    quantiles = mass.cumsum(axis=-1) / mass.sum(axis=-1, keepdims=True)
    return 2 * np.diff(quantiles.clip(0.25, 0.75), axis=-1, prepend=0.25)


def _is_sample(denominators: Array) -> bool:
    """Tell whether a ratio's denominators allow an interval: several, with a positive mean."""
    return len(denominators) > 1 and denominators.mean() > 0


def _standard_error(sample: Array) -> Array:
    """Return the standard error of the mean along the last axis."""
    return sample.std(axis=-1, ddof=1) / np.sqrt(sample.shape[-1])


def _student_factor(count: int) -> float:
    """Return the factor from a standard error to a 95% margin: Student's t for `count` values."""
    return margin_of(1.0, count)


def _around(value: Array, margin: Array) -> Interval:
    """Return the interval from `value - margin` to `value + margin`."""
    return float(value - margin), float(value + margin)


def widened(interval: Interval, margin: float | None) -> Interval:
    """Widen a ratio's confidence interval to allow for the uncertainty of its denominator.

    `margin` is the denominator's relative margin. If that is unknown, the interval is None.
    """
    if interval is None or margin is None:
        return None
    if not margin:
        return interval
    centre = sum(interval) / 2
    _, high = interval
    half = float(np.hypot(high - centre, centre * margin))
    return centre - half, centre + half
