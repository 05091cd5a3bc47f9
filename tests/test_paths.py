"""Paths, and λmax."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.linear_model import lasso_path

import jaxprox as jp
from jaxprox import losses, penalties, plot
from tests.support import LABELS, N, P, X, Y, close

LAMBDAS = np.array([0.05, 0.4, 0.01, 0.1])

EXPECTED = lasso_path(X, Y, alphas=LAMBDAS, tol=1e-14, max_iter=10**5)[1].T[[2, 0, 3, 1]]


def slope_of_sum(x):
    active = X[:, x != 0]
    return -np.linalg.solve(active.T @ active / N, np.sign(x[x != 0])).sum()


def test_a_path_keeps_its_order_compiles_once_and_can_be_drawn(compiles):
    g = losses.LeastSquares(X, Y)
    path = jp.path(g, penalties.L1, LAMBDAS)
    close((path.lambdas, path.x), (LAMBDAS, EXPECTED))
    assert path.converged.all() and "4 CONVERGED" in repr(path)
    other = 2 * LAMBDAS
    assert compiles(jp.path, g, lambda lam: penalties.L1(lam), other)[0] == 0
    close(path.nearest(0.09).x, EXPECTED[3])
    assert path.nearest(0).converged and path.nearest(9.0).value == path.value[1]
    with pytest.raises(ValueError, match="lam must be finite"):
        path.nearest(np.nan)
    batch = jax.jit(jax.vmap(path.nearest))(np.array([0.4, np.nan]))
    assert batch.status.tolist() == [jp.Status.CONVERGED, jp.Status.INVALID_INPUT]
    close(batch.x[0], EXPECTED[1])
    assert np.isnan(batch.x[1]).all()
    axis = plot.coefficient_path(path, names=list("abcdefgh"))
    assert len(axis.lines) == np.count_nonzero(EXPECTED.any(axis=0))
    plt.close()


def test_a_path_is_differentiable_and_shows_progress(capfd):
    def total(lambdas):
        return jp.path(losses.LeastSquares(X, Y), penalties.L1, lambdas, progress=True).x.sum()

    close(jax.grad(total)(LAMBDAS), [slope_of_sum(each) for each in EXPECTED])
    jax.effects_barrier()
    assert "4/4" in capfd.readouterr().err


def test_lambda_max_with_weights_and_an_intercept():
    g = losses.Poisson([[0.0], [1.0]], [1, 3], sample_weight=[1, 3], intercept=True)
    close(jp.lambda_max(g, penalties.L1), 0.375)


@pytest.mark.slow
def test_lambda_max_with_free_features_and_groups():
    g, weights = losses.LeastSquares(X, Y), np.arange(P) / 2
    residual = Y - X[:, 0] * (X[:, 0] @ Y) / (X[:, 0] @ X[:, 0])
    wanted = np.max(np.abs(residual @ X)[1:] / weights[1:]) / N
    close(jp.lambda_max(g, lambda lam: penalties.L1(lam * weights)), wanted)
    wanted = np.linalg.norm((Y @ X).reshape(4, 2), axis=1).max() / N

    def grouped(scale):
        g = losses.LeastSquares(X, scale * Y)
        return jp.lambda_max(g, lambda lam: penalties.GroupLasso(lam, np.arange(P) // 2))

    close(jax.value_and_grad(grouped)(1.0), (wanted, wanted))


def test_lambda_max_leaves_a_fixed_penalty_alone():
    def g(x):
        return ((x[0] - 3) ** 2 + (x[1] - 5) ** 2) / 2

    close(jp.lambda_max(g, lambda lam: (penalties.L1(lam), penalties.L1(2.0)), x0=(0.0, 0.0)), 3)


def test_the_default_grid_starts_where_all_is_zero():
    path = jp.path(losses.LeastSquares(X, Y), penalties.L1, num=4)
    close(path.lambdas, np.abs(Y @ X).max() / N * np.geomspace(1, 1e-3, 4))
    assert not path.x[0].any() and path.x[1].any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda g: jp.path(g, penalties.L1, []), "lambdas is empty"),
        (lambda g: jp.path(g, penalties.L1, [0.1, -1]), "lambdas must be"),
        (lambda g: jp.path(g, penalties.L1(0.1)), "function from λ"),
        (lambda g: jp.lambda_max(g, penalties.Ridge), "pass lambdas"),
        (lambda g: jp.cross_validate(g, penalties.L1, folds=N + 1), "fewer folds"),
        (lambda g: jp.cross_validate(g, penalties.L1, folds=LABELS), "only one class"),
        (lambda g: jp.cross_validate(jnp.sum, penalties.L1), "linear model"),
        (lambda g: jp.tune(g, penalties.L1, g, 0.0), "lam0"),
    ],
)
def test_bad_input_says_what_to_do(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(losses.Logistic(X, LABELS))


@pytest.mark.slow
def test_lambda_max_under_constraints_and_for_a_count():
    g, weights = losses.LeastSquares(np.eye(3), [9.0, 9, 3]), np.array([0, 0, 1.0])

    def summing_to(total, weights):
        constraint = penalties.LinearConstraint(np.ones(3), total, total)
        return lambda lam: penalties.L1(lam * weights) + constraint

    close(jp.lambda_max(g, summing_to(0.0, weights)), 2)
    with pytest.raises(ValueError, match="no λmax"):
        jp.lambda_max(g, summing_to(1.0, 1.0))
    assert np.isnan(jax.jit(lambda total: jp.lambda_max(g, summing_to(total, 1.0)))(1.0))
    close(jp.lambda_max(losses.LeastSquares(np.eye(2), [9.0, 3]), penalties.L0), 20.25)


@pytest.mark.grid()
@pytest.mark.parametrize(
    "ridge",
    [
        lambda lam: penalties.ElasticNet(lam, 0),
        penalties.Ridge,
        lambda lam: lam * penalties.Ridge(1.0) + penalties.Box(-9, 9),
    ],
)
def test_a_ridge_has_glmnets_grid(ridge):
    fits = jp.path(losses.LeastSquares(X, Y, intercept=True), ridge, num=3)
    pull, centred = (Y - Y.mean()) @ X / len(X), X - X.mean(axis=0)
    close(fits.lambdas, np.abs(pull).max() / 1e-3 * np.geomspace(1, 1e-3, 3), rtol=1e-9)
    for lam, coef in zip(fits.lambdas, fits.x.coef, strict=True):
        close(coef, np.linalg.solve(centred.T @ centred / len(X) + lam * np.eye(8), pull), 1e-9)


@pytest.mark.slow
def test_a_column_that_is_constant_but_for_rounding_gets_no_coefficient():
    design = np.c_[X[:, :7], np.where(X[:, 7] > 0, 0.3, 0.1 + 0.2)]
    g = losses.LeastSquares(design, Y, intercept=True)
    assert not jp.path(g, penalties.L1, [0.1, 0.01, 0], standardize=True).x.coef[:, 7].any()
    close(jp.minimize(g).x.coef[7], 0)
    close(jp.minimize(losses.Cox(design, np.exp(Y), Y < 1)).x[7], 0)
