"""The compiled log2(1 + x), its inverse and tanh, on any processor."""

import numpy as np
import pytest

from agents import evaluate
from marc_env import MarcVectorEnv, make_scenario
from marc_env.cell.layout import LN2, encode
from marc_env.support import elementwise

SIZES = np.exp(np.random.default_rng(0).uniform(-80, 88, 50_000))
BESIDE = 1 + np.arange(-99, 99) * 1e-7
# Each with its float64 version, and the values at which it takes another power of two.
FUNCTIONS = pytest.mark.parametrize(
    ("ours", "exact", "seams"),
    [
        (elementwise.log2_1p, lambda x: np.log1p(x) / LN2, 2 ** np.arange(-9.5, 60) - 1),
        (elementwise.exp2_m1, lambda x: np.expm1(x * LN2), np.arange(-9.5, 60)),
    ],
    ids=["log2_1p", "exp2_m1"],
)


@FUNCTIONS
def test_it_is_the_rounded_float64_result_and_never_falls(ours, exact, seams):
    odd = [0, 1, 3, -1, np.inf, -np.inf, np.nan]
    values = np.sort(np.r_[SIZES, -SIZES, np.outer(seams, BESIDE).ravel(), odd]).astype(np.float32)
    with np.errstate(all="ignore"):
        expected = exact(values.astype(float))
        found = ours(values)
        finite = np.isfinite(rounded := expected.astype(np.float32))
    np.testing.assert_array_equal(found[~finite], rounded[~finite])
    expected, found = expected[finite], found[finite]
    assert (np.abs(found - expected) / np.spacing(np.abs(found))).max() <= 0.501
    assert (np.diff(found) >= 0).all()


@FUNCTIONS
def test_any_array_is_taken_and_left_as_it_is(ours, exact, seams):
    whole = np.arange(24, dtype=np.float32).reshape(2, 3, 4)
    views = whole.transpose(1, 2, 0), whole[::-1, :, ::2], np.broadcast_to(whole[0, 0], (5, 4))
    for view in (*views, whole[:0], whole[1, 1, 1, ...]):
        np.testing.assert_allclose(ours(view), exact(view.astype(float)), rtol=1e-7)
    assert whole.ravel().tolist() == list(range(24))


def test_tanh_is_close_to_the_float64_result_and_never_beyond_one():
    values = np.r_[SIZES, -SIZES, np.linspace(-10, 10, 200_001), np.inf, -np.inf, np.nan]
    values = values.astype(np.float32)
    found = elementwise.tanh(values)
    np.testing.assert_allclose(found, np.tanh(values.astype(float)), rtol=4e-7)
    assert found.dtype == np.float32
    assert np.nanmax(np.abs(found)) == 1


@pytest.mark.parametrize("name", ["Traffic", "PacketDeadline", "RandomCell"])
def test_a_large_vector_shows_and_scores_the_same_either_way(name, monkeypatch):
    cell = make_scenario(f"marc/{name}-v0")
    seen = []
    scores = []
    for vectorises in (False, True):
        monkeypatch.setattr(elementwise, "_numpy_vectorises", lambda answer=vectorises: answer)
        env = MarcVectorEnv(1024, cell)
        env.reset(seed=0)
        env.action_space.seed(0)
        seen.append([env.step(env.action_space.sample())[0] for _ in range(3)])
        scores.append(evaluate("myopic", cell, 20, 20).throughput)
        assert encode([1.0] * 20_000) == pytest.approx(1)
    np.testing.assert_allclose(*seen, rtol=5e-7)
    assert scores[0] == pytest.approx(scores[1], rel=1e-5)
