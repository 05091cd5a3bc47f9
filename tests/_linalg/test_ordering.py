"""Sorting by size."""

import numpy as np
import pytest

from jaxprox._linalg.ordering import by_falling_size


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_order_by_size_tells_neighbouring_floats_apart(dtype):
    rng = np.random.default_rng(0)
    x = rng.choice(np.array([-3, 0, 1e-20, 3, np.inf], dtype), 3000)
    x *= 1 + np.finfo(dtype).eps * rng.integers(9, size=3000).astype(dtype)
    assert np.array_equal(by_falling_size(x), np.argsort(-np.abs(x), kind="stable"))
