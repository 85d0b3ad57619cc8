"""The arrivals' sampler must give NumPy's own numbers, or seeded episodes would change."""

import numpy as np
import pytest

from marc_env.envs.poisson import poisson


@pytest.mark.parametrize("shape", [(1, 1), (8, 1024), (3, 5001)])
@pytest.mark.parametrize(
    "means",
    [[0.25], [0.25] * 3, [1e-9] * 2, [2.0] * 2, [2.1] * 2, [0.0] * 2, [40.0] * 2, [0.0, 0.3, 2.0]],
    ids=str,
)
@pytest.mark.parametrize("bits", [np.random.SFC64, np.random.PCG64])
def test_the_numbers_and_the_generator_after_them_are_numpys(bits, means, shape):
    ours, numpys = (np.random.Generator(bits(7)) for _ in range(2))
    shape = (*shape, len(means))
    for _ in range(3):
        np.testing.assert_array_equal(poisson(ours, means, shape), numpys.poisson(means, shape))
        assert ours.random(dtype=np.float32) == numpys.random(dtype=np.float32)  # half a word
    assert ours.random() == numpys.random()
