"""The distribution of the built-in fading, and the checks on a user's own channel model."""

import numpy as np
import pytest
from scipy import stats

from marc_env import InputError, MarcEnv, MarcVectorEnv, Scenario, solve_lambda
from marc_env.cell.links import per_link
from marc_env.envs.feed import Feed
from marc_env.envs.observation import masks_from
from marc_env.rules.action_rates import action_rates
from marc_env.theory.optimum.programme import is_exact
from marc_env.theory.posterior import expected_rates

CASES = [
    {},
    {"rician_k": (0, 2, 10)},
    {"correlation": (0.95, 0.5, 0)},
    {"csi_accuracy": (0.9, 0.6, 1)},
    {"rician_k": 3, "correlation": 0.8, "csi_accuracy": (0.9, 0.8, 0.99)},
]


def two_slots(cell, envs=40_000):
    """Return unit-mean (true, seen) powers of two consecutive slots in different blocks."""
    feed = Feed(cell, np.random.default_rng(0), envs)
    first = np.array([feed.snr[-1], feed.seen[-1]]) / cell.mean_snr
    feed.refill()
    return first, np.array([feed.snr[0], feed.seen[0]]) / cell.mean_snr


def power_correlation(rho, k):
    """Return the correlation of |h|² for Rician h whose scattered parts correlate by `rho`."""
    return (rho**2 + 2 * k * rho) / (1 + 2 * k)


@pytest.fixture(scope="module", params=CASES)
def sample(request):
    """A scenario, and its (true, seen) powers in a first and in a second slot."""
    cell = Scenario(**request.param)
    return cell, *two_slots(cell)


def test_powers_are_rician_with_unit_mean(sample):
    cell, (first, _), (second, seen) = sample
    for link, k in enumerate(per_link(cell.rician_k, 3)):
        distribution = stats.ncx2(2, 2 * k + 1e-12, scale=0.5 / (k + 1))
        for powers in (first[:, link], second[:, link], seen[:, link]):
            assert powers.mean() == pytest.approx(1, abs=0.02)
            assert stats.kstest(powers, distribution.cdf).pvalue > 1e-4


def test_consecutive_slots_have_the_stated_correlation(sample):
    cell, (first, _), (second, _) = sample
    expected = power_correlation(per_link(cell.correlation, 3), per_link(cell.rician_k, 3))
    measured = [np.corrcoef(first[:, link], second[:, link])[0, 1] for link in range(7)]
    assert measured == pytest.approx(expected, abs=0.02)


def test_estimates_have_the_stated_accuracy(sample):
    cell, _, (true, seen) = sample
    expected = power_correlation(per_link(cell.csi_accuracy, 3), per_link(cell.rician_k, 3))
    measured = [np.corrcoef(true[:, link], seen[:, link])[0, 1] for link in range(7)]
    assert measured == pytest.approx(expected, abs=0.02)


def test_links_are_uncorrelated(sample):
    _, _, (true, _) = sample
    assert np.corrcoef(true.T) == pytest.approx(np.eye(7), abs=0.025)


def test_correlation_decays_geometrically_in_the_single_environment():
    env = MarcEnv(correlation=0.9)
    env.reset(seed=0)
    snr = 2.0 ** np.array([env.step(0)[0][:-1] for _ in range(40_000)]) - 1
    for lag in (1, 5):
        measured = np.mean([np.corrcoef(link[lag:], link[:-lag])[0, 1] for link in snr.T])
        assert measured == pytest.approx(0.9 ** (2 * lag), abs=0.015)


def test_nothing_seen_before_acting_leaks_the_true_channel():
    cell = Scenario(csi_accuracy=0.0)
    env = MarcVectorEnv(20_000, cell)
    obs, _ = env.reset(seed=0)
    mask = env.action_masks()
    assert np.array_equal(mask, masks_from(cell, obs))
    _, reward, _, _, info = env.step(np.full(20_000, 3))
    for seen in (*obs.T[:-1], mask[:, 3]):
        assert abs(np.corrcoef(seen, reward)[0, 1]) < 0.03
        assert abs(np.corrcoef(seen, info["eligible"])[0, 1]) < 0.03


@pytest.mark.parametrize(
    "keywords", [{"csi_accuracy": 0.8}, {"csi_accuracy": 0.5, "rician_k": 2, "eligibility": "sum"}]
)
def test_conditional_means_match_the_realised_rates(keywords):
    cell = Scenario(**keywords)
    (true, seen), _ = two_slots(cell, 60_000)
    realised = np.array(action_rates(cell, (true * cell.mean_snr).T)[:2])
    parts = np.array_split(seen * cell.mean_snr, 30)
    expected = np.concatenate([expected_rates(cell, x, i) for i, x in enumerate(parts)], axis=2)
    for rate, action in ((0, 0), (0, 3), (1, 3), (1, 7)):
        for tercile in np.array_split(np.argsort(expected[rate, action]), 3):
            gap = (realised - expected)[rate, action, tercile]
            assert abs(gap.mean()) < 4 * stats.sem(gap) + 0.003


class Exponential:
    """A user's model of i.i.d. Rayleigh fading, whose SNRs pass through `spoil`."""

    independent = True

    def __init__(self, spoil=lambda snr: snr):
        self.spoil = spoil

    def draw(self, rng, mean_snr, slots, envs, state):
        return self.spoil(rng.exponential(size=(slots, envs, len(mean_snr))) * mean_snr), None, None


def test_a_users_independent_channel_gets_the_exact_optimum():
    cell = Scenario(channel=Exponential())
    solution = solve_lambda(cell)
    assert is_exact(cell)
    assert solution.throughput == pytest.approx(1.426, abs=0.004)


def test_a_users_channel_serves_both_environments_alike():
    cell = Scenario(channel=Exponential())
    assert MarcEnv(cell).reset(seed=1)[0] == pytest.approx(
        MarcVectorEnv(1, cell).reset(seed=1)[0][0]
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [(np.negative, "gave the SNR -"), (lambda x: x[0], "shape"), (lambda x: x * np.nan, "nan")],
)
def test_a_users_channel_is_checked(spoil, message):
    with pytest.raises(InputError, match=f"Exponential.draw.*{message}"):
        MarcEnv(channel=Exponential(spoil)).reset()


class Claimed:
    """Rayleigh fading times `gain(rng, shape, state)`, which also gives the next state."""

    independent = True

    def __init__(self, gain):
        self.gain = gain

    def draw(self, rng, mean_snr, slots, envs, state):
        shape = (slots, envs, len(mean_snr))
        gain, state = self.gain(rng, shape, state)
        return mean_snr * gain * rng.exponential(size=shape), None, state


def for_an_episode(draw, used=True):
    """Return a gain for `Claimed` that is drawn once an episode, and applied if `used`."""

    def gain(rng, shape, state):
        state = draw(rng, shape[1:]) if state is None else state
        return state if used else 1, state

    return gain


def by_time(level):
    """Return a gain for `Claimed` that is `level` of the slot's number."""

    def gain(rng, shape, state):
        now = (state or 0) + np.arange(shape[0])
        return level(now)[:, None, None], now[-1] + 1

    return gain


def shadow(rng, shape):
    """Draw log-normal shadowing of 2 dB, as linear gains."""
    return 10 ** (rng.normal(0, 2, shape) / 10)


dependent_gains = pytest.mark.parametrize(
    ("gain", "cause"),
    [
        (for_an_episode(shadow), "its state carries"),
        (for_an_episode(lambda rng, shape: rng.random(shape) > 0.002), "its state carries"),
        (by_time(lambda now: np.where(now < 900, 1, 0.5)), "its state carries"),
        (lambda rng, shape, state: (1 if state else 2, True), "its state carries"),
        (lambda rng, shape, state: (shadow(rng, shape[1:]), None), "one call are correlated"),
        (lambda rng, shape, state: (shadow(rng, ()), None), "one call are correlated"),
    ],
)


@dependent_gains
def test_a_false_claim_of_independence_is_refused(gain, cause):
    with pytest.raises(InputError, match=f"Claimed says independent = True, but .*{cause}"):
        Scenario(channel=Claimed(gain))


@dependent_gains
def test_a_false_claim_that_is_made_later_is_refused_by_the_solver(gain, cause):
    honest = Claimed(gain)
    honest.independent = False
    cell = Scenario(channel=honest)
    honest.independent = True
    with pytest.raises(InputError, match=cause):
        solve_lambda(cell)


@pytest.mark.parametrize(
    "gain",
    [
        lambda rng, shape, state: (1, "constant"),
        by_time(np.ones_like),
        for_an_episode(shadow, used=False),
        lambda rng, shape, state: (0, state),
        lambda rng, shape, state: (rng.random(shape) < 0.001, state),
        lambda rng, shape, state: (rng.random(shape) < 0.05, state),
        lambda rng, shape, state: (shadow(rng, (shape[0], 1, 1)), state),
        lambda rng, shape, state: (np.exp(rng.normal(0, 2, shape)), state),
    ],
)
def test_independent_slots_pass_whatever_their_distribution_and_state(gain):
    assert Scenario(channel=Claimed(gain), gains_db=[-10] * 41).independent
