"""The default for penalties whose prox jumps."""

import numpy as np
import pytest

import jaxprox as jp
from jaxprox import losses, penalties
from tests.support import N, P, close


@pytest.mark.slow
@pytest.mark.parametrize("h", [penalties.L0(0.01), penalties.Cardinality(3)])
def test_counting_penalties_find_a_planted_support(h):
    truth = np.array([1.0, -1, 0, 0, 0, 0, 0, 1])
    design = np.random.default_rng(1).standard_normal((N, P)) * np.geomspace(1, 30, P)
    close(jp.minimize(losses.LeastSquares(design, design @ truth), h).x, truth, atol=1e-6)
