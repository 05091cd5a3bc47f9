"""Eager calls, `jit`, `vmap`, `path` and an accelerator's branches give one answer."""

import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import losses
from jaxprox._jax.platform import as_accelerator
from tests.penalties.catalogue import CATALOGUE, CONVEX
from tests.support import N, close

# With "l1", one for each method and inner solver.
IN_CI = "mcp", "zero_sum", "nuclear", "l0"


def problem(name):
    """A loss as a function of a factor on its offset, and the penalty as one of λ, both near 1."""
    case, rng = CATALOGUE[name], np.random.default_rng(zlib.crc32(name.encode()))
    (p, *outputs), truth = case.shape, rng.standard_normal(case.shape) / 2
    X, offset = rng.standard_normal((N, p)), 0.3 * rng.standard_normal((N, *outputs))
    z = X @ truth + 0.5 * rng.standard_normal(offset.shape)
    kinds = [(losses.LeastSquares, z), (losses.Huber, z)]
    kinds += [(losses.Logistic, z > 0), (losses.Poisson, np.round(np.exp(z / 2)))] * (not outputs)
    loss, y = kinds[rng.integers(len(kinds))]
    return (
        lambda s: loss(X, y, intercept=True, offset=s * offset),
        lambda lam: case.build(*(lam * np.asarray(each) for each in case.parameters)),
    )


def numbers(fit):
    return jnp.concatenate([leaf.ravel() for leaf in (*fit.x, fit.value)])


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.as_user] * (n == "l1")) for n in CATALOGUE]
)
@pytest.mark.slow_for(*IN_CI)
@pytest.mark.exhaustive_for(*(CATALOGUE.keys() - {"l1", *IN_CI}))
def test_x_value_status_and_derivative_agree(name):
    g, h = problem(name)
    # A warm start could lead to another stationary point.
    factors = np.array([1.0, 1.25 if name in CONVEX else 1.0])

    def alone(s, lam):
        return jp.minimize(g(s), h(lam), tol=1e-12)

    def first(fits):
        return jax.tree.map(lambda leaf: leaf[0], fits)

    def batch(s, lam):
        return first(jax.vmap(alone, (None, 0))(s, lam * factors))

    def path(s, lam):
        return first(jp.path(g(s), h, lam * factors, tol=1e-12))

    def results(solve):
        def both(t):
            return numbers(fit := solve(t, t)), fit.status

        return jax.jit(lambda t: jax.jvp(both, (t,), (1.0,), has_aux=True))(1.0)

    eager, above, below = (alone(t, t) for t in (1.0, 1 + 1e-5, 1 - 1e-5))
    found = {solve.__name__: results(solve) for solve in (alone, batch, path)}
    with as_accelerator(True):
        found["accelerator"] = results(batch)
    assert eager.converged
    for values, slopes, status in found.values():
        assert status == eager.status
        close(values, numbers(eager), atol=1e-7)
        close(slopes, (numbers(above) - numbers(below)) / 2e-5, atol=1e-4)
        close(slopes, found["alone"][1], atol=1e-6)
