"""Ordinary columns that are ill conditioned as they stand, and changes that must not matter."""

import warnings

import jax
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm

import jaxprox as jp
from jaxprox import losses, operators, penalties
from jaxprox.penalties import L1
from tests.support import COUNTS, LABELS, N, P, X, Y, check_derivative, close

K, ONES = np.arange(100), np.ones(100)
DIGIT, LATE = K % 10, K // 10 < K % 10
SLOPE = sm.Logit(LATE, np.c_[DIGIT, ONES]).fit(disp=False).params[0]
TIMES = 1 + 37 * K % 100 + 8 * DIGIT


@pytest.mark.slow_for("float32-1000000.0-h1")
@pytest.mark.parametrize("h", [None, L1([1e-9, 0])])
@pytest.mark.parametrize(("dtype", "far"), [(np.float32, 1e6), (np.float64, 1e12)])
@pytest.mark.exhaustive_for("float64-1000000000000.0-None", "float64-1000000000000.0-h1")
def test_an_identifier_beside_the_users_own_ones(h, dtype, far):
    fit = jp.minimize(losses.Logistic(np.c_[far + DIGIT, ONES].astype(dtype), LATE), h)
    close(fit.x[0], SLOPE, atol=1e-4)


@pytest.mark.parametrize("far", [2e3, 2e4, 1e5, 1e6])
def test_a_valley_between_penalised_columns_is_solved_or_said_not_to_be(far):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = jp.minimize(losses.Logistic(np.float32(np.c_[far + DIGIT, ONES]), LATE), L1(1e-12))
    if fit.converged or far < 3e3:
        close(fit.x[0], SLOPE, atol=5e-3)
    else:
        assert "float64" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")
@pytest.mark.parametrize("far", [5e3, 1e4, 2e4])
@pytest.mark.as_user
def test_no_step_along_a_valley_passes_by_chance(far):
    for seed in range(20):
        y = np.random.default_rng(seed).random(100) < 1 / (1 + np.exp(2.2 - DIGIT / 2))
        fit = jp.minimize(losses.Logistic(np.float32(np.c_[far + DIGIT, ONES]), y), L1(1e-12))
        slope = sm.Logit(y, np.c_[DIGIT, ONES]).fit(disp=False).params[0]
        assert not fit.converged or abs(fit.x[0] - slope) < 3e-3


@pytest.mark.grid
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_what_the_loss_ignores_does_not_keep_a_solve_from_ending(dtype):
    classes, groups = np.digitize(np.sin(K * K) + DIGIT / 9, [0, 1]), np.eye(3)[K % 3]
    design = np.c_[DIGIT, groups].astype(dtype)
    coef = jp.minimize(losses.Multinomial(design, classes)).x
    close(coef[0, 1:] - coef[0, 0], sm.MNLogit(classes, design).fit(disp=False).params[0], 1e-4)
    coef = jp.minimize(losses.Cox(design, TIMES, ONES)).x
    close(coef[1:3] - coef[3], sm.PHReg(TIMES, np.c_[DIGIT, groups[:, :2]]).fit().params[1:], 1e-4)


def test_cox_does_not_see_a_constant():
    wanted = sm.PHReg(TIMES, 1.0 * DIGIT[:, None]).fit().params
    g = losses.Cox(np.float32(1e6 + DIGIT[:, None]), TIMES, ONES)
    close(jp.minimize(g, L1(1e-7)).x, wanted, atol=1e-4)


@pytest.mark.parametrize(("x", "degree"), [(20 + K * 0.5, 5), (2000 + K % 20, 2)])
def test_raw_polynomials_in_float32(x, degree):
    design, y = np.float32(x[:, None] ** np.arange(1, degree + 1)), np.cos(x / 8) + np.sin(K)
    exact = np.c_[design - design.mean(axis=0, dtype=float), ONES]
    wanted = np.linalg.lstsq(exact / np.abs(exact).max(axis=0), y)[0] / np.abs(exact).max(axis=0)
    fit = jp.minimize(losses.LeastSquares(design, y, intercept=True))
    close(fit.x.coef, wanted[:-1], atol=0, rtol=5e-3)


def test_coefficients_that_float32_cannot_hold_are_not_converged():
    design = np.float32((2000 + K[:, None] % 20) ** np.arange(4))
    with pytest.warns(jp.ConvergenceWarning, match="float64"):
        assert not jp.minimize(losses.LeastSquares(design, np.cos(K % 20))).converged


def test_a_column_that_repeats_another_up_to_rounding_is_a_repeated_one():
    celsius = 15 + 8 * np.sin(K)
    design, y = np.float32(np.c_[celsius, 1.8 * celsius + 32]), celsius + np.cos(K * K)
    coef = jp.minimize(losses.LeastSquares(design, y, intercept=True)).x.coef
    close(coef @ np.array([1, 1.8]), np.polyfit(celsius, y, 1)[0], atol=1e-4)
    assert np.abs(coef).max() < 2


@pytest.mark.slow
@pytest.mark.parametrize("h", [None, L1(1e-7)])
@pytest.mark.parametrize("rates", [[1, 3, 2e5], [1, 3, 2e8], [1e-4, 3, 1e4]])
def test_rates_many_decades_apart(rates, h):
    g = losses.Poisson(np.float32([[0, 0], [1, 0], [0, 1]]), rates, intercept=True)
    close(jp.minimize(g, h).x.coef, np.log(rates[1:]) - np.log(rates[0]), atol=1e-2)


@pytest.mark.slow
def test_derivatives_are_right_in_the_changed_basis():
    design = np.c_[1e4 + X[:, 0], X[:, 1], np.ones(N)]

    def solve(lam):
        return jp.minimize(losses.LeastSquares(design, Y), penalties.Ridge(lam))

    def exact(lam):
        root = jax.numpy.diag(lam) * N
        return jax.numpy.linalg.solve(design.T @ design + root, design.T @ Y)

    lam = np.array([0.1, 0.2, 0.0])  # Also in the weight that is zero.
    close(jax.jit(jax.jacobian(lambda t: solve(t).x))(lam), jax.jacobian(exact)(lam), rtol=1e-5)
    assert check_derivative(
        lambda a: jp.minimize(losses.Logistic(a + np.array([1e3, 0, 0]), LABELS)),
        design - np.array([1e4, 0, 0]),
        atol=1e-3,
    ).converged


def test_a_copied_variable_in_the_graphical_lasso():
    theta = jp.graphical_lasso([[1, 1, 0.2], [1, 1, 0.2], [0.2, 0.2, 1]], 1e-6).x
    close(theta[0, 0], 5e5, rtol=1e-3)


def test_lambda_max_does_not_see_a_constant():
    g = losses.Logistic(np.float32(1e6 + DIGIT[:, None]), LATE, intercept=True)
    close(jp.lambda_max(g, L1), np.mean(DIGIT * (LATE - LATE.mean())), rtol=1e-4)


MODELS = {
    "squares": (lambda X, y, w: losses.LeastSquares(X, y, intercept=True, sample_weight=w), Y),
    "huber": (lambda X, y, w: losses.Huber(X, y, 0.5, intercept=True, sample_weight=w), Y),
    "poisson": (lambda X, y, w: losses.Poisson(X, y, intercept=True, sample_weight=w), COUNTS),
    "cox": (lambda X, y, w: losses.Cox(X, y, y % 4 != 3, sample_weight=w), COUNTS),
}


@pytest.mark.slow_for("cox-float32-0.001", "poisson-float32-0.001", "squares-float64-1e-06")
@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-6), (np.float32, 1e-3)])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.exhaustive_for(
    "cox-float64-1e-06",
    "poisson-float64-1e-06",
    "huber-float32-0.001",
    "huber-float64-1e-06",
    "squares-float32-0.001",
)
def test_changes_that_leave_the_fit_as_it_is(name, dtype, atol):
    build, y = MODELS[name]
    design, y = np.round(4 * X) / 4, np.round(16 * y) / 16  # So that shifts are exact.

    def coef(design=design, y=y, weights=1.0, lam=0.05):
        fit = jp.minimize(build(design.astype(dtype), y, weights), L1(lam * np.ones(P)))
        return jax.tree.leaves(fit.x)[0]

    wanted = coef()
    for rng in map(np.random.default_rng, range(5)):
        shifts, units = np.round(10 ** rng.uniform(0, 6, P)), 10 ** rng.uniform(-6, 6, P)
        order, rows = rng.permutation(N), rng.integers(N, size=N)
        close(coef(design + shifts), wanted, atol)
        close(coef(design * units, lam=0.05 * units) * units, wanted, atol)
        close(coef(design[order], y[order]), wanted, atol)
        close(coef(design[rows], y[rows]), coef(weights=np.bincount(rows, minlength=N)), atol)
    if name in ("squares", "huber"):
        close(coef(y=y + (1e13 if dtype == np.float64 else 1e5)), wanted, atol)


@pytest.mark.grid
@pytest.mark.parametrize("name", ["poisson", "cox"])
def test_a_sparse_design_with_a_column_far_from_zero_fits_as_a_dense_one(name):
    (build, y), design = MODELS[name], np.where(np.abs(X) > 1, np.round(4 * X) / 4, 0)
    wanted = jax.tree.leaves(jp.minimize(build(design, y, 1.0), L1(0.05 * np.ones(P))).x)[0]
    design[:, 0] += 1e6
    sparse = operators.Sparse(scipy.sparse.csr_array(np.float32(design)))
    close(jax.tree.leaves(jp.minimize(build(sparse, y, 1.0), L1(0.05)).x)[0], wanted, atol=1e-3)
