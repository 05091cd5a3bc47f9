"""Losses with a kink, beyond the catalogue's checks."""

import functools

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import QuantileRegressor

import jaxprox as jp
from jaxprox import losses, penalties, solvers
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


def median(y, **options):
    return losses.Quantile(np.ones((len(y), 1), y.dtype), y, **options)


@pytest.mark.parametrize("named", [False, True], ids=["default", "lagrangian"])
@pytest.mark.slow
def test_each_row_is_judged_by_its_own_terms(named):
    solve = functools.partial(jp.minimize, solver=solvers.AugmentedLagrangian() if named else None)
    close(solve(median(np.array([1, 2, 3, 10, 1e15]))).x, [3])
    close(solve(median(np.float32([*range(1, 9), 1e12]))).x, [5], atol=1e-5)
    close(solve(losses.Hinge([[2.0], [-4], [1e9]], [1, 0, 1]), penalties.Ridge(0.1)).x, [0.5])


@pytest.mark.grid
@pytest.mark.parametrize("solver", [None, solvers.AugmentedLagrangian()])
def test_a_perfect_fit_converges(solver):
    fit = jp.minimize(losses.Quantile(X, X @ np.arange(P) + 3, intercept=True), solver=solver)
    close(fit.x, losses.Coefficients(np.arange(P), 3))


@pytest.mark.slow
def test_only_rows_at_their_kink_are_active_and_a_weight_of_zero_has_a_derivative():
    y = np.float32([998, 999, 1000, 1000.01, 1002])
    close(jax.grad(lambda y: jp.minimize(median(y)).x[0])(y), [0, 0, 1, 0, 0], atol=1e-6)

    def value(weights):
        g = median(np.array([1, 2, 4, 0.84]), sample_weight=weights)
        return jp.minimize(g, penalties.Ridge(0.2)).value

    weights = np.array([1, 1, 1, 0.0])
    ahead = (value(weights + np.array([0, 0, 0, 1e-7])) - value(weights)) / 1e-7
    close(jax.grad(value)(weights)[3], ahead, atol=1e-6)
    close(ahead, -0.19556, atol=1e-5)


@pytest.mark.grid("quantile-L1", "hinge-ElasticNet")
@pytest.mark.parametrize("penalty", [penalties.L1, penalties.ElasticNet])
@pytest.mark.parametrize("loss", [losses.Quantile, losses.Hinge], ids=["quantile", "hinge"])
def test_lambda_max_with_ties_is_the_least_that_gives_zero(loss, penalty):
    y, b = np.round(Y) if loss is losses.Quantile else np.where(Y > 0.3, 1.0, -1.0), cp.Variable(N)
    g, r = loss(X, y, intercept=True), y - np.median(y)
    # The subgradient of least norm, by a linear program over the tied rows' slopes.
    left, right = (-0.5, 0.5) if loss is losses.Quantile else (-1.0 * (y > 0), 1.0 * (y < 0))
    rules = [b >= np.where(r < 0, right, left), b <= np.where(r > 0, left, right), cp.sum(b) == 0]
    least = cvx_minimum(cp.norm_inf(b @ X) / N, rules) / (1 if penalty is penalties.L1 else 0.5)
    close(lam := jp.lambda_max(g, penalty), least, atol=1e-6)
    assert not jp.minimize(g, penalty(lam)).x.coef.any()
