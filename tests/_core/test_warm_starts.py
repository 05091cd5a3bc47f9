"""Paths and batches of λ, which carry the working set and the factorisation along."""

import jax
import numpy as np
import pytest
from sklearn.linear_model import enet_path

import jaxprox as jp
from jaxprox import losses, penalties
from tests.support import close, l1_violation

rng = np.random.default_rng(0)
X = rng.standard_normal((128, 1100))
Y = X[:, :10].sum(axis=1) + rng.standard_normal(128) + 5
LAMBDAS = np.geomspace(1, 0.1, 20)


def violation(design, fits, k, lam, ratio):
    coef, intercept = fits.x.coef[k], fits.x.intercept[k]
    gradient = design.T @ (design @ coef + intercept - Y) / 128 + lam * (1 - ratio) * coef
    return l1_violation(gradient, coef, lam * ratio)


@jax.jit
def batch(design, lambdas, ratio):
    g = losses.LeastSquares(design, Y, intercept=True)
    return jax.vmap(lambda lam: jp.minimize(g, penalties.ElasticNet(lam, ratio)))(lambdas)


@pytest.mark.slow
def test_lambdas_in_any_order_match_scikit_learn_and_take_about_one_pass_each():
    order = rng.permutation(20)
    fits = jax.device_get(batch(X, LAMBDAS[order], 1.0))
    centred = X - X.mean(axis=0), Y - Y.mean()
    expected = enet_path(*centred, l1_ratio=1, alphas=LAMBDAS, tol=1e-14, max_iter=10**5)[1].T
    close(fits.x.coef, expected[order])
    assert fits.converged.all() and fits.stats.gradient_evals.sum() <= 2 * 20
    # Each λ takes one exact step, whose pivots are about the coordinates that came and went.
    assert fits.stats.iterations.max() == 1
    assert fits.stats.inner_iterations.sum() <= 4 * np.count_nonzero(expected[-1]) + 2 * 20


@pytest.mark.slow
def test_bad_lambdas_spoil_no_other():
    lambdas = np.r_[np.nan, LAMBDAS[:9], -1, LAMBDAS[9:18]]
    fits = jax.device_get(batch(X, lambdas, 1.0))
    assert np.array_equal(fits.status == jp.Status.INVALID_INPUT, ~(lambdas > 0))
    for k in np.flatnonzero(lambdas > 0):
        assert fits.converged[k] and violation(X, fits, k, lambdas[k], 1) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(("likeness", "ratio"), [(0, 0.05), (5, 1.0)], ids=["dense", "collinear"])
def test_supports_that_outgrow_the_set_or_are_collinear(likeness, ratio):
    design = X + likeness * X[:, -1:]
    fits = jax.device_get(batch(design, LAMBDAS, ratio))
    assert fits.converged.all() and fits.stats.iterations.max() <= 12
    assert max(violation(design, fits, k, lam, ratio) for k, lam in enumerate(LAMBDAS)) < 1e-6


@pytest.mark.as_user
def test_a_tall_path_in_float32_has_the_right_derivative():
    tall = X.T.astype(np.float32)
    y = tall[:, :4].sum(axis=1) + tall[::-1, 0]

    def total(lambdas):
        path = jp.path(losses.LeastSquares(tall, y), penalties.L1, lambdas)
        return path.x.sum(), path

    slopes, path = jax.jit(jax.grad(total, has_aux=True))(np.float32([0.5, 0.1, 0.02]))
    assert path.converged.all() and path.stats.iterations.max() == 1
    for slope, x in zip(slopes, np.asarray(path.x), strict=True):
        active = X.T[:, x != 0]
        wanted = -np.linalg.solve(active.T @ active / 1100, np.sign(x[x != 0])).sum()
        close(slope, wanted, atol=1e-3)


@pytest.mark.slow
def test_a_poisson_path_follows_its_trend_and_a_coefficient_with_no_counts():
    own = np.random.default_rng(1)
    design = np.c_[own.standard_normal((4000, 69)), np.arange(4000) < 30]
    offset = own.uniform(-4, -2, 4000)
    counts = own.poisson(np.exp(offset + design[:, :4].sum(axis=1) / 3)) * (design[:, -1] == 0)
    g = losses.Poisson(design, counts, intercept=True, offset=offset)

    def steps(lambdas):
        path = jax.device_get(jp.path(g, penalties.L1, lambdas, tol=1e-4))
        for lam, coef, intercept in zip(lambdas, *path.x, strict=True):
            means = np.exp(design @ coef + intercept + offset)
            assert l1_violation((means - counts) @ design / 4000, coef, lam) < 1e-5
        # The last coefficient is in a valley, where the KKT violation alone says little.
        assert path.converged.all() and np.isclose(means[:30].sum() / 4000, lam, rtol=0.02)
        return path.stats.iterations

    even = steps(np.geomspace(0.02, 2e-5, 60))
    assert even.mean() < 2.1 and even.max() <= 4  # Without the trend the mean is 2.4.
    assert steps(np.sort(2e-5 * 1000 ** own.random(60))[::-1]).mean() < 2.5
