"""The compiled log2(1 + x), on any processor."""

import numpy as np
import pytest

from marc_env import MarcVectorEnv, make_scenario
from marc_env.cell.layout import encode
from marc_env.support import logarithm


def test_it_is_the_rounded_float64_result_and_never_falls():
    anywhere = np.exp(np.random.default_rng(0).uniform(-80, 88, 100_000))
    near_a_change_of_power = np.outer(2 ** np.arange(0.5, 60) - 1, 1 + np.arange(-99, 99) * 1e-7)
    values = np.sort(np.append(anywhere, near_a_change_of_power)).astype(np.float32)
    exact, bits = np.log1p(values.astype(float)) / np.log(2), logarithm.log2_1p(values)
    assert (np.abs(bits - exact) <= 0.501 * np.spacing(bits)).all()
    assert (np.diff(bits) >= 0).all()


def test_whole_rates_are_exact_and_what_is_no_snr_stays_so():
    values = np.array([[0, 1, 3], [2**20 - 1, -1e-20, -3], [np.inf, np.nan, 7]], np.float32)
    expected = np.array([[0, 1, 2], [20, -1e-20, -3], [np.inf, np.nan, 3]], np.float32)
    np.testing.assert_array_equal(logarithm.log2_1p(values), expected)
    np.testing.assert_array_equal(logarithm.log2_1p(values.T[::2]), expected.T[::2])


@pytest.mark.parametrize("name", ["Traffic", "PacketDeadline", "RandomCell"])
def test_a_large_vector_shows_the_same_either_way(name, monkeypatch):
    seen = []
    for vectorises in (False, True):
        monkeypatch.setattr(logarithm, "_numpy_vectorises", lambda answer=vectorises: answer)
        env = MarcVectorEnv(1024, make_scenario(f"marc/{name}-v0"))
        env.reset(seed=0)
        env.action_space.seed(0)
        seen.append([env.step(env.action_space.sample())[0] for _ in range(3)])
        assert encode([1.0] * 20_000) == pytest.approx(1)
    np.testing.assert_allclose(*seen, rtol=5e-7)
