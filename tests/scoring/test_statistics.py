"""The 95% intervals: their coverage in simulation, and their agreement with SciPy's."""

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

TRIALS = 2000
EPISODES = 16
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
    """Return each scenario's (scores, baseline's scores). `together` correlates their episodes."""
    rng = np.random.default_rng(0)
    by_seed, by_episode, luck = (
        0.002 * np.array(noise) * np.sqrt([seeds, EPISODES, seeds * EPISODES])
    )
    common = rng.normal(size=(trials, 1, EPISODES))
    paired = []
    for mean in means:
        baseline = rng.uniform(1, 3, (trials, EPISODES))
        channels = together**0.5 * common + (1 - together) ** 0.5 * rng.normal(size=common.shape)
        shares = mean + by_seed * rng.normal(size=(trials, seeds, 1)) + by_episode * channels
        if luck:
            shares += luck * rng.standard_normal(shares.shape, np.float32)
        paired.append((shares * baseline[:, None], baseline))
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


@pytest.fixture(scope="module")
def batch():
    return simulate(LAYOUTS["6 alike"], 5, NOISES["all"], trials=3)


@pytest.fixture(scope="module")
def second_trial(batch):
    return [(scores[1], baseline[1]) for scores, baseline in batch]


def test_a_shares_interval_is_the_simulated_one(batch, second_trial):
    value, margin = (part[1] for part in estimate_share(*batch[0]))
    assert share_interval(*second_trial[0]) == pytest.approx((value - margin, value + margin))


def test_an_interquartile_means_interval_is_the_simulated_one(batch, second_trial):
    value, margin = (part[1] for part in estimate_interquartile_mean(shares_of(batch), batch))
    mean, interval = interquartile_mean(shares_of(second_trial), second_trial)
    assert (mean, *interval) == pytest.approx((value, value - margin, value + margin))


SHARES = np.random.default_rng(0).normal(0.9, 0.01, 6)
STUDENTS_INTERVAL = tuple(stats.ttest_1samp(SHARES, 0).confidence_interval())


def test_the_interval_of_a_mean_is_students():
    assert mean_interval(SHARES) == pytest.approx(STUDENTS_INTERVAL)


def test_where_only_seeds_differ_the_channels_cancel():
    baseline = np.random.default_rng(1).uniform(1, 3, 50)
    interval = share_interval(np.outer(SHARES, baseline), baseline)
    assert interval == pytest.approx(STUDENTS_INTERVAL)


@pytest.mark.parametrize("seeds", [1, 3])
def test_where_only_episodes_differ_an_interval_is_students(seeds):
    paired = np.tile(2 * SHARES, (seeds, 1)), np.full(6, 2.0)
    assert share_interval(*paired) == pytest.approx(STUDENTS_INTERVAL)
    _, interval = interquartile_mean(shares_of([paired]), [paired])
    assert interval == pytest.approx(STUDENTS_INTERVAL)


def test_a_seed_that_is_good_in_every_scenario_is_one_piece_of_evidence():
    _, of_four_scenarios = interquartile_mean([SHARES] * 4)
    _, of_one_scenario = interquartile_mean([SHARES])
    assert of_four_scenarios == pytest.approx(of_one_scenario)


def test_the_interquartile_mean_is_the_trimmed_mean_with_a_jackknife_over_seeds():
    values = np.random.default_rng(0).normal(size=(4, 5))
    mean, (low, high) = interquartile_mean(list(values))
    assert mean == pytest.approx(stats.trim_mean(values.ravel(), 0.25))
    others = [stats.trim_mean(np.delete(values, seed, 1).ravel(), 0.25) for seed in range(5)]
    margin = stats.t.ppf(0.975, 0.45 * 5) * np.sqrt(4 * np.var(others))
    assert (low, high) == pytest.approx((mean - margin, mean + margin))


def test_a_missing_seed_does_not_turn_the_gap_between_two_scenarios_into_doubt():
    mean, interval = interquartile_mean([np.full(5, 0.5), np.full(3, 0.9)])
    assert (mean, *interval) == pytest.approx((0.6, 0.6, 0.6))


def test_one_episode_gives_no_interval():
    assert mean_interval([1.0]) is None
    assert share_interval(np.ones((3, 1)), np.ones(1)) is None


def test_a_share_of_nothing_has_no_interval():
    assert share_interval(np.zeros((3, 4)), np.zeros(4)) is None


def test_one_seed_without_its_episodes_gives_no_interval():
    assert interquartile_mean([np.array([1.0]), np.array([3.0])]) == (2, None)


@pytest.mark.parametrize("shapes", [[(1, 4), (3, 4)], [(3, 4), (3, 1)]])
def test_a_scenario_with_one_seed_or_one_episode_withholds_the_interval_of_all(shapes):
    paired = [(np.ones((seeds, episodes)), np.ones(episodes)) for seeds, episodes in shapes]
    assert interquartile_mean(shares_of(paired), paired) == (pytest.approx(1), None)
