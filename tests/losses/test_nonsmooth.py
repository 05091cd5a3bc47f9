"""Losses with a kink, beyond the catalogue's checks."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import QuantileRegressor

import jaxprox as jp
from jaxprox import losses, penalties
from tests.support import WEIGHTS, N, P, X, Y, check_derivative, close, cvx_minimum


@pytest.mark.slow
def test_quantile_regression_on_a_sparse_design_and_its_path():
    design = scipy.sparse.random_array((300, 400), density=0.02, rng=0, format="csc")
    y, weights = (
        design @ (5.0 * (np.arange(400) < 10)) + np.sin(np.arange(300)),
        1 + np.arange(300) % 3,
    )
    g = losses.Quantile(design, y, 0.3, intercept=True, sample_weight=weights)
    path = jp.path(g, penalties.L1, num=3, ratio=0.3)
    theirs = QuantileRegressor(quantile=0.3, alpha=float(path.lambdas[2])).fit(design, y, weights)
    close(
        path.value[2],
        g((theirs.coef_, theirs.intercept_)) + theirs.alpha * np.abs(theirs.coef_).sum(),
    )
    above, below = jp.path(g, penalties.L1, path.lambdas[0] * np.array([1.001, 0.99, 0.9])).x.coef[
        :2
    ]
    assert not above.any() and below.any()


@pytest.mark.grid
@pytest.mark.parametrize("rows", [N, 5], ids=["tall", "with no residual"])
def test_the_square_root_lasso(rows):
    def solve(parameters):
        g = losses.SquareRoot(X[:rows], parameters[0], sample_weight=WEIGHTS[:rows])
        return jp.minimize(g, penalties.L1(parameters[1]), tol=1e-12)

    fit, x = check_derivative(solve, (Y[:rows], 0.02)), cp.Variable(P)
    roots = np.sqrt(WEIGHTS[:rows] / WEIGHTS[:rows].sum())
    close(
        fit.value,
        cvx_minimum(cp.norm(cp.multiply(roots, X[:rows] @ x - Y[:rows])) + 0.02 * cp.norm1(x)),
    )
    assert (np.abs(X[:rows] @ fit.x - Y[:rows]).max() < 1e-9) == (rows < P)


GROUPS = np.arange(P) // 2

BESIDE_A_KINK = {
    "groups": (
        lambda lam: penalties.GroupLasso(lam, GROUPS),
        lambda x: sum(cp.norm(x[k == GROUPS]) for k in set(GROUPS)),
    ),
    "fused": (
        lambda lam: penalties.L1(lam / 2) + penalties.TotalVariation(lam / 3),
        lambda x: cp.norm1(x) / 2 + cp.tv(x) / 3,
    ),
}


@pytest.mark.grid
@pytest.mark.parametrize("name", BESIDE_A_KINK)
def test_a_kink_beside_a_penalty_with_no_pieces_takes_few_steps_and_keeps_zeros(name):
    penalty, formula = BESIDE_A_KINK[name]

    def solve(parameters):
        g = losses.Quantile(X, parameters[0], 0.31, intercept=True)
        return jp.minimize(g, penalty(parameters[1]), tol=1e-12)

    fit, x, b = check_derivative(solve, (Y, 0.15)), cp.Variable(P), cp.Variable()
    r = Y - X @ x - b
    close(fit.value, cvx_minimum(cp.mean(cp.maximum(0.31 * r, -0.69 * r)) + 0.15 * formula(x)))
    assert np.array_equal(fit.x.coef == 0, np.abs(x.value) < 1e-6) and not fit.x.coef.all()
    assert fit.stats.inner_iterations < 500
    path = jp.path(losses.Quantile(X, Y, 0.31, intercept=True), penalty, num=2, ratio=0.5)
    assert path.converged.all() and path.x.coef[1].any()
