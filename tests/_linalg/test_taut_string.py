"""The exact proxes of total variation and of the isotonic constraint, on long vectors."""

import jax
import numpy as np
import pytest
from sklearn.isotonic import isotonic_regression

from jaxprox import penalties
from jaxprox._jax.platform import as_accelerator
from jaxprox._linalg.taut_string import taut_string
from tests.support import close


@pytest.mark.as_user
def test_long_exact_proxes():
    rng = np.random.default_rng(0)
    u, step = np.cumsum(rng.standard_normal(3000)) + np.arange(3000) / 20, rng.uniform(0.1, 9, 3000)
    close(
        jax.jit(penalties.Isotonic().prox)(u, step),
        isotonic_regression(u, sample_weight=1 / step),
        atol=1e-9,
    )
    x = np.asarray(jax.jit(penalties.TotalVariation(2.0).prox)(u, step))
    dual, jumps = np.cumsum((x - u) / step), np.sign(np.diff(x))
    assert np.abs(dual).max() < 2 + 1e-8 and 100 < np.count_nonzero(jumps) < 2000
    close(dual[:-1][jumps != 0], 2 * jumps[jumps != 0], atol=1e-8)


def test_the_string_is_the_same_on_a_cpu_and_on_an_accelerator():
    rng = np.random.default_rng(0)
    u, w = np.repeat(rng.standard_normal(100), 3), rng.uniform(0.1, 9, 300)
    for tube in [(0.7, 0.7), (0.0, np.inf)]:
        with as_accelerator(True):
            elsewhere = taut_string(u, w, *np.array(tube))
        close(taut_string(u, w, *np.array(tube)), elsewhere, atol=1e-12)


@pytest.mark.parametrize("accelerator", [False, True])
@pytest.mark.parametrize("drift", [0, 0.01])
def test_long_ordered_proxes_far_from_zero_in_float32(accelerator, drift):
    rng = np.random.default_rng(0)
    levels = np.repeat(rng.standard_normal(1000) + drift * np.arange(1000), 100)
    u = np.float32(100 + levels + 0.3 * rng.standard_normal(10**5))
    with as_accelerator(accelerator):
        flat, rising = (h.prox(u) for h in (penalties.TotalVariation(1.0), penalties.Isotonic()))
    close(rising, isotonic_regression(u.astype(float)), atol=0.01)
    close(flat, penalties.TotalVariation(1.0).prox(u.astype(float)), atol=0.01)
