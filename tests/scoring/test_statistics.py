import numpy as np
import pytest
from scipy import stats

from agents.scoring.statistics import (
    estimate_interquartile_mean,
    estimate_share,
    interquartile_mean,
    mean_interval,
    share_interval,
)

TRIALS, EPISODES = 2000, 16
# The standard errors that a share gets from its seeds, its episodes, and each seed's own luck.
NOISES = {
    "seeds": (1, 0.1, 0),
    "episodes": (0.1, 1, 0),
    "equal": (1, 1, 0),
    "luck": (0.1, 0.1, 1),
    "all": (1, 1, 1),
}
# The scenarios' true shares. Their middle is 0.8, and so is the true interquartile mean.
LAYOUTS = {
    "1": [0.8],
    "2 alike": [0.8] * 2,
    "2 apart": [0.7, 0.9],
    "6 alike": [0.8] * 6,
    "6 apart": np.linspace(0.55, 1.05, 6),
}


def simulate(means, seeds, noise, trials=TRIALS, together=0.5):
    """Each scenario's (scores, yardstick). `together` correlates the scenarios' episodes."""
    rng = np.random.default_rng(0)
    by_seed, by_episode, luck = (
        0.002 * np.array(noise) * np.sqrt([seeds, EPISODES, seeds * EPISODES])
    )
    common, paired = rng.normal(size=(trials, 1, EPISODES)), []
    for mean in means:
        yardstick = rng.uniform(1, 3, (trials, EPISODES))
        channels = together**0.5 * common + (1 - together) ** 0.5 * rng.normal(size=common.shape)
        shares = mean + by_seed * rng.normal(size=(trials, seeds, 1)) + by_episode * channels
        if luck:
            shares += luck * rng.standard_normal(shares.shape, np.float32)
        paired.append((shares * yardstick[:, None], yardstick))
    return paired


def shares_of(paired):
    return [scores.mean(axis=-1) / best.mean(axis=-1, keepdims=True) for scores, best in paired]


def coverage(value, margin):
    return np.mean(np.abs(value - 0.8) <= margin)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("seeds", [2, 3, 5, 10])
def test_intervals_cover_the_truth_and_little_more(seeds, noise):
    covered = {
        "share": coverage(*estimate_share(*simulate([0.8], seeds, NOISES[noise], 10_000)[0]))
    }
    for layout, means in LAYOUTS.items():
        paired = simulate(means, seeds, NOISES[noise])
        covered[layout] = coverage(*estimate_interquartile_mean(shares_of(paired), paired))
    print(seeds, noise, {name: round(100 * float(share), 1) for name, share in covered.items()})
    assert min(covered.values()) >= 0.93, covered
    assert seeds < 10 or max(covered.values()) <= 0.985, covered


@pytest.mark.parametrize("together", [0, 1])
@pytest.mark.parametrize("seeds", [1, 10])
def test_scenarios_may_share_all_of_their_channels_or_none(seeds, together):
    for layout, means in LAYOUTS.items():
        paired = simulate(means, seeds, (0.1 * (seeds > 1), 1, 0), together=together)
        covered = coverage(*estimate_interquartile_mean(shares_of(paired), paired))
        print(seeds, together, layout, covered)
        assert 0.93 <= covered <= 0.985, layout


def test_the_intervals_are_the_simulated_ones():
    batch = simulate(LAYOUTS["6 alike"], 5, NOISES["all"], trials=3)
    paired = [(scores[1], yardstick[1]) for scores, yardstick in batch]
    value, margin = (part[1] for part in estimate_share(*batch[0]))
    assert share_interval(*paired[0]) == pytest.approx((value - margin, value + margin))
    value, margin = (part[1] for part in estimate_interquartile_mean(shares_of(batch), batch))
    mean, interval = interquartile_mean(shares_of(paired), paired)
    assert (mean, *interval) == pytest.approx((value, value - margin, value + margin))


def test_with_one_source_of_error_an_interval_is_students():
    rng = np.random.default_rng(0)
    shares, yardstick = rng.normal(0.9, 0.01, 6), rng.uniform(1, 3, 50)
    expected = pytest.approx(tuple(stats.ttest_1samp(shares, 0).confidence_interval()))
    assert mean_interval(shares) == expected
    assert share_interval(np.outer(shares, yardstick), yardstick) == expected  # channels cancel
    for seeds in (1, 3):
        paired = np.tile(2 * shares, (seeds, 1)), np.full(6, 2.0)
        assert share_interval(*paired) == expected
        assert interquartile_mean(shares_of([paired]), [paired])[1] == expected
    # A seed that is good everywhere is one piece of evidence, however many scenarios there are.
    assert interquartile_mean([shares] * 4)[1] == pytest.approx(interquartile_mean([shares])[1])


def test_interquartile_mean():
    values = np.random.default_rng(0).normal(size=(4, 5))
    mean, (low, high) = interquartile_mean(list(values))
    assert mean == pytest.approx(stats.trim_mean(values.ravel(), 0.25))
    others = [stats.trim_mean(np.delete(values, seed, 1).ravel(), 0.25) for seed in range(5)]
    margin = stats.t.ppf(0.975, 0.45 * 5) * np.sqrt(4 * np.var(others))
    assert (low, high) == pytest.approx((mean - margin, mean + margin))
    # A missing seed does not turn the gap between two scenarios into doubt.
    mean, interval = interquartile_mean([np.full(5, 0.5), np.full(3, 0.9)])
    assert (mean, *interval) == pytest.approx((0.6, 0.6, 0.6))


def test_too_little_data_gives_no_interval():
    assert mean_interval([1.0]) is None
    assert share_interval(np.ones((3, 1)), np.ones(1)) is None
    assert share_interval(np.zeros((3, 4)), np.zeros(4)) is None
    assert interquartile_mean([np.array([1.0]), np.array([3.0])]) == (2, None)
    for shapes in ([(1, 4), (3, 4)], [(3, 4), (3, 1)]):
        paired = [(np.ones(shape), np.ones(shape[1])) for shape in shapes]
        assert interquartile_mean(shares_of(paired), paired) == (pytest.approx(1), None)
