"""The exact proxes of total variation and of the isotonic constraint, on long vectors."""

import jax
import numpy as np
import pytest
import scipy.optimize
from sklearn.isotonic import isotonic_regression

from jaxprox import penalties
from jaxprox._jax.control import repeat
from jaxprox._jax.platform import as_accelerator
from jaxprox._linalg import taut_string as string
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


@pytest.mark.parametrize("tube", [(0.1, 0.1), (2.0, 2.0), (0.0, np.inf)])
def test_an_oscillating_signal_is_split_in_few_rounds(tube, monkeypatch):
    k, rounds = np.arange(4000), []

    def counting(body, value, at_all=True):
        def counted(both):
            value, going = body(both[0])
            return (value, both[1] + 1), going

        value, count = repeat(counted, (value, 0), at_all)
        rounds.append(count)
        return value

    @jax.jit
    def at_once(u):
        with monkeypatch.context() as patch:
            patch.setattr(string, "repeat", counting)
            jumps = string._at_once(u, 1 + 0 * u, *np.array(tube), np.uint32(u.size))
        return string._fitted(u, 1 + 0 * u, *np.array(tube), jumps), rounds.pop()

    for u in 1.0 * (k % 2), (-1.0) ** k * (1 + k / 200), (-0.998) ** k, -(k % 7) / 7:
        x, count = at_once(u)
        assert count <= 25
        close(taut_string(u, np.ones(4000), *np.array(tube)), x, 1e-10)
        dual = np.cumsum(x - u)
        assert -tube[1] - 1e-9 < dual.min() and dual.max() < tube[0] + 1e-9


@pytest.mark.parametrize(
    ("h", "u", "jacobian"),
    [
        (penalties.SLOPE([1.0, 1.0]), [3.0, 3.0], np.eye(2)),
        (penalties.SLOPE([2.0, 1.0]), [3.0, -3.0], [[0.5, -0.5], [-0.5, 0.5]]),
        (penalties.SLOPE([1.0, 0.0]), [3.0, 0.0], np.eye(2)),
        (penalties.SLOPE([1.0, 0.0]), [0.5, 0.0], np.zeros((2, 2))),
        (penalties.TotalVariation(0.0), [3.0, 3.0], np.eye(2)),
        (penalties.LInf(0.0), [3.0, 3.0], np.eye(2)),
        (penalties.MCP(0.0), [3.0, 0.0], np.eye(2)),
    ],
)
def test_a_tie_that_is_no_kink_has_the_true_jacobian(h, u, jacobian):
    close(_jacobian(h, np.array(u)), np.array(jacobian))


_jacobian = jax.jit(lambda h, u: jax.jacobian(h.prox)(u))


@pytest.mark.parametrize("accelerator", [False, True])
def test_an_isotonic_fit_of_the_first_entries_leaves_a_level_rest(accelerator):
    head = np.random.default_rng(0).standard_normal(12)
    fit = jax.jit(lambda u, count: taut_string(u, 1 + 0 * u, 0.0, np.inf, count=count))
    for count in (0, 1, 7, 12):
        # The rest is below the first entries, so a fit of all would pool them.
        u = np.where(np.arange(12) < count, head, -9.0)
        with as_accelerator(accelerator):
            x = fit(u, count)
        close(x, np.append(scipy.optimize.isotonic_regression(head[:count]).x, u[count:]))
