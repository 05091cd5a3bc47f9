"""The active-set method."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.linear_model import lars_path

import jaxprox as jp
from jaxprox import hessians, losses, penalties, solvers
from tests.support import LABELS, N, X, Y, close, cvx_logistic, cvx_minimum, l1_violation


@pytest.mark.as_user
def test_a_path_on_nearly_equal_columns_is_exact_in_a_few_pivots_for_each_lambda():
    rng = np.random.default_rng(0)
    grid = np.linspace(0, 1, 401)
    peaks = np.exp(-(((grid - rng.random((12, 1))) / 0.1) ** 2))
    spectra = rng.random((60, 12)) @ peaks + 1e-3 * rng.standard_normal((60, 401))
    spectra -= spectra.mean(axis=0)
    y = spectra[:, 100] - spectra[:, 300] + 0.01 * rng.standard_normal(60)
    knots, _, coefs = lars_path(spectra, y, method="lasso", max_iter=60)
    path = jp.path(losses.LeastSquares(spectra, y), penalties.L1, knots[:30])
    close(path.x, coefs.T[:30], atol=1e-7)
    # A second step is needed only where the working set lacked a column.
    assert path.stats.iterations.sum() <= 35 and path.stats.inner_iterations.sum() < 300


@pytest.mark.grid
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_one_hot_columns_beside_an_intercept(dtype):
    design = np.hstack([np.eye(4)[np.arange(N) % 4], np.eye(3)[np.arange(N) % 3], X[:, :1]])
    g = losses.Logistic(design.astype(dtype), LABELS, intercept=True)
    for lam in (0.02, 1e-4, 0.0):
        coef, intercept = cp.Variable(8), cp.Variable()
        value = cvx_minimum(cvx_logistic(design @ coef + intercept) + lam * cp.norm1(coef))
        solution = jp.minimize(g, penalties.L1(lam))
        close(solution.value, value, atol=1e-6 if dtype == np.float32 else 1e-9)
        assert solution.stats.iterations <= 8


def test_repeated_columns_share_their_coefficient():
    alone = jp.minimize(losses.LeastSquares(X, Y), penalties.L1(0.05)).x
    twice = jp.minimize(losses.LeastSquares(np.hstack([X, -X]), Y), penalties.L1(0.05)).x
    close(twice[:8] - twice[8:], alone, atol=1e-12)
    close(twice[:8], -twice[8:], atol=1e-3)


@pytest.mark.parametrize(
    "solver",
    [
        solvers.ActiveSet(),
        solvers.ProxNewton(inner=solvers.ActiveSet()),
        solvers.ProxNewton(hessians.LBFGS(), solvers.ActiveSet()),
    ],
)
def test_it_can_be_asked_for_by_name(solver):
    x = jp.minimize(losses.LeastSquares(X, Y), penalties.L1(0.05), solver=solver).x
    assert l1_violation(X.T @ (X @ x - Y) / N, x, 0.05) < 1e-8


def test_a_penalty_without_pieces_is_refused():
    with pytest.raises(ValueError, match=r"use solvers\.FISTA"):
        jp.minimize(losses.LeastSquares(X, Y), penalties.Simplex(), solver=solvers.ActiveSet())


def test_a_subclass_with_another_formula_does_not_inherit_the_pieces():
    class Doubled(penalties.L1):
        def leaf_value(self, x):
            return 2 * super().leaf_value(x)

        def leaf_prox(self, x, step):
            return super().leaf_prox(x, 2 * step)

    x = jp.minimize(losses.LeastSquares(X, Y), Doubled(0.05)).x
    assert l1_violation(X.T @ (X @ x - Y) / N, x, 0.1) < 1e-8


def test_an_underdetermined_fit_is_the_one_of_least_scaled_norm():
    design, norms = X[:5], np.linalg.norm(X[:5], axis=0)
    x = jp.minimize(losses.LeastSquares(design, Y[:5])).x
    close(x, np.linalg.pinv(design / norms) @ Y[:5] / norms, atol=1e-8)
