"""Sums of penalties, linear constraints and losses with a kink, beyond the catalogues' checks."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from sklearn.isotonic import isotonic_regression
from sklearn.linear_model import QuantileRegressor

import jaxprox as jp
from benchmarks.stress import combined
from jaxprox import estimators, losses, penalties, solvers
from jaxprox._jax.platform import as_accelerator
from jaxprox._linalg.ordering import by_falling_size
from jaxprox._linalg.taut_string import taut_string
from tests.support import COUNTS, LABELS, WEIGHTS, N, P, X, Y, check_derivative, close, cvx_minimum

ZERO_SUM = penalties.LinearConstraint(np.ones(P), 0, 0)


def zero_sum_lasso(lam, X=X, y=Y):
    x, b = cp.Variable(X.shape[1]), cp.Variable()
    cvx_minimum(cp.mean((X @ x + b - y) ** 2) / 2 + lam * cp.norm1(x), [cp.sum(x) == 0])
    return x.value


def test_an_empty_set_has_its_own_status_and_spoils_no_other_solve():
    def solve(total):
        h = penalties.Box(0, 1) + penalties.LinearConstraint(np.ones(P), total, total)
        return jp.minimize(losses.LeastSquares(X, Y), h)

    fits = jax.jit(jax.vmap(solve))(np.array([2.0, P + 0.1, -1.0]))
    assert fits.status.tolist() == [jp.Status.CONVERGED] + 2 * [jp.Status.INFEASIBLE]
    assert np.isnan(fits.x[1:]).all() and np.all(fits.stats.iterations < 20)
    close(fits.x[0].sum(), 2, atol=1e-8)


@pytest.mark.exhaustive
def test_a_constraint_in_a_path_in_tuning_and_in_an_estimator():
    g = losses.LeastSquares(X, Y, intercept=True)
    path = jp.path(g, lambda lam: lam * penalties.L1(1.0) + ZERO_SUM, num=4, ratio=0.01)
    pull = X.T @ (Y - Y.mean()) / N
    close(path.lambdas[0], np.ptp(pull) / 2)
    close(path.x.coef, [zero_sum_lasso(lam) for lam in np.asarray(path.lambdas)], atol=2e-5)
    tuned = jp.tune(g, lambda lam: penalties.L1(lam) + ZERO_SUM, g, 0.1, steps=4)
    assert tuned.lam < 0.1
    close(tuned.solution.x.coef, zero_sum_lasso(float(tuned.lam)), atol=1e-6)
    model = estimators.GeneralizedLinearEstimator(penalty=penalties.L1(0.05) + ZERO_SUM).fit(X, Y)
    close(model.coef_, zero_sum_lasso(0.05), atol=1e-6)
    h = penalties.L1(0.05) + ZERO_SUM
    close(
        jp.degrees_of_freedom(g, h, (model.coef_, model.intercept_)),
        np.count_nonzero(model.coef_),
        atol=1e-5,
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "solver", [None, solvers.FISTA(), solvers.AugmentedLagrangian(solvers.FISTA())]
)
def test_a_wide_constrained_lasso_has_exact_zeros_with_any_solver(solver):
    design = np.random.default_rng(0).standard_normal((N, 600))
    y, h = (
        design[:, :3].sum(axis=1) + Y,
        penalties.L1(0.3) + penalties.LinearConstraint(np.ones(600), 0, 0),
    )
    fit = jp.minimize(losses.LeastSquares(design, y, intercept=True), h, solver=solver)
    close(fit.x.coef, zero_sum_lasso(0.3, design, y), atol=1e-5)
    assert np.count_nonzero(fit.x.coef) < N


@pytest.mark.exhaustive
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


@pytest.mark.exhaustive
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


@pytest.mark.exhaustive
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


FAMILIES = {
    "probit": (losses.Probit, 1.0 * LABELS, sm.families.Binomial(sm.families.links.Probit())),
    "negative binomial": (losses.NegativeBinomial, COUNTS, sm.families.NegativeBinomial(alpha=1.0)),
    "tweedie": (losses.Tweedie, COUNTS, sm.families.Tweedie(var_power=1.5)),
    "proportions": (losses.Logistic, np.minimum(COUNTS, 3) / 3, sm.families.Binomial()),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", FAMILIES)
def test_fits_and_deviances_are_statsmodels(name):
    loss, y, family = FAMILIES[name]
    g, theirs = loss(X, y, intercept=True), sm.GLM(y, np.c_[X, np.ones(N)], family).fit(tol=1e-14)
    x = jp.minimize(g).x
    close(
        (np.append(*x), g.predict(x), N * g.deviance(x)),
        (theirs.params, theirs.mu, theirs.deviance),
        atol=1e-5,
    )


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


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_order_by_size_tells_neighbouring_floats_apart(dtype):
    rng = np.random.default_rng(0)
    x = rng.choice(np.array([-3, 0, 1e-20, 3, np.inf], dtype), 3000)
    x *= 1 + np.finfo(dtype).eps * rng.integers(9, size=3000).astype(dtype)
    assert np.array_equal(by_falling_size(x), np.argsort(-np.abs(x), kind="stable"))


@pytest.mark.parametrize("rows", [[19, 3, 0, 4, 9, 20], [7, 8, 20, 20, 1, 18]])
def test_total_variation_on_a_working_set_holds_the_other_rows_at_zero(rows):
    rows, u, x = np.array(rows), np.array([2.0, 3, -1, 2.5, 0.6, 4]), cp.Variable(20)
    used, h = rows < 20, penalties.L1(0.1) + penalties.TotalVariation(0.3)
    others = np.setdiff1d(np.arange(20), rows)
    misfit = cp.sum_squares(x[rows[used]] - u[used]) / 2
    cvx_minimum(misfit + 0.1 * cp.norm1(x) + 0.3 * cp.tv(x), [x[others] == 0])
    prox = jax.jit(lambda rows: h.bind((20,), u.dtype).restrict(rows, (20,)).leaf_prox(u, 1.0))
    close(prox(rows), np.append(x.value, 0)[rows], atol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("rows", "width"), [(N, 4), (10, 200)], ids=["fits", "outgrows the set"])
def test_a_wide_fused_lasso_and_its_derivative(rows, width):
    design = np.random.default_rng(0).standard_normal((rows, 600))
    y = design[:, :width].sum(axis=1) - design[:, -width:].sum(axis=1) + Y[:rows]
    g = losses.LeastSquares(design, y, intercept=True)

    def solve(lam):
        return jp.minimize(g, penalties.L1(lam[0]) + penalties.TotalVariation(lam[1]), tol=1e-12)

    lam, x, b = np.array([0.4, 2.0]) / width, cp.Variable(600), cp.Variable()
    fit = check_derivative(solve, lam)
    cvx_minimum(cp.mean((design @ x + b - y) ** 2) / 2 + lam[0] * cp.norm1(x) + lam[1] * cp.tv(x))
    close(fit.x.coef, x.value, atol=1e-5)
    assert (penalties.L1(1.0) + penalties.TotalVariation(1.0)).bind((600,), float).restrictable


@pytest.mark.parametrize(
    ("h", "exact"),
    [
        (penalties.L1(1.0) + penalties.Box(-1, 2) + 2 * penalties.Ridge(1.0), True),
        (sum([penalties.L1(1.0), penalties.GroupLasso(1.0, np.arange(P) // 2)]), True),
        (np.float64(2) * (penalties.L1(1.0) + penalties.TotalVariation(1.0)), True),
        (penalties.Shifted(penalties.L1(1.0), 1.0) + penalties.NonNegative(), True),
        (penalties.L1(np.arange(P)) + penalties.TotalVariation(1.0), False),
        (penalties.Box(-1, 2) + penalties.GroupLasso(1.0, np.arange(P) // 2), False),
    ],
)
def test_a_sum_uses_an_exact_prox_just_where_there_is_one(h, exact):
    assert h.bind((P,), np.float64).iterative != exact


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: -1 * penalties.L1(1.0), "factor"),
        (lambda: penalties.L1(1.0) * penalties.L1(1.0), "only by a number"),
        (lambda: penalties.L1(1.0) + 1, "must be a penalty"),
        (lambda: (penalties.Box(0, 1) + penalties.Box(2, 3))(X[0]), "no feasible x"),
        (lambda: (penalties.L0(1.0) + ZERO_SUM)(X[0]), "can't be added"),
        (lambda: penalties.LinearConstraint(X, 1, 0), "at most upper"),
        (lambda: penalties.LinearConstraint(X, X[0]), "lower has shape"),
        (lambda: penalties.SLOPE([1.0, 2.0]), "decreasing"),
        (lambda: penalties.SLOPE([2.0, 1.0])(X[0]), "2 entries"),
        (lambda: penalties.Cardinality(1.5), "whole number"),
        (lambda: penalties.Rank(1)(X[0]), "needs a matrix"),
        (lambda: penalties.Semidefinite()(X), "square"),
        (lambda: penalties.LogSum(1.0, 0.0), "eps"),
        (lambda: penalties.GroupSCAD(1.0, [0, 1], 0.5), "gamma"),
        (lambda: losses.Quantile(X, Y, 1.0), "q must"),
        (lambda: losses.Tweedie(X, COUNTS, 2.0), "positive"),
        (lambda: losses.NegativeBinomial(X, COUNTS, 0.0), "alpha"),
        (lambda: jp.leave_one_out(losses.Quantile(X, Y), None, X[0]), "no Hessian"),
    ],
)
def test_bad_parameters_are_refused_by_name(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.exhaustive
def test_a_slice_of_the_stress_run():
    program = combined.Program("quantile", "inequalities", (60, 12), np.float64)
    assert {outcome for _, outcome in combined.outcomes(program, range(20))[0]} == {
        "converged",
        "said so",
    }


@pytest.mark.exhaustive
@pytest.mark.parametrize("h", [penalties.L0(0.01), penalties.Cardinality(3)])
def test_counting_penalties_find_a_planted_support(h):
    truth = np.array([1.0, -1, 0, 0, 0, 0, 0, 1])
    design = np.random.default_rng(1).standard_normal((N, P)) * np.geomspace(1, 30, P)
    close(jp.minimize(losses.LeastSquares(design, design @ truth), h).x, truth, atol=1e-6)


@pytest.mark.exhaustive
def test_parallel_constraints_that_overlap_are_not_taken_for_an_empty_set():
    # In these two a multiplier passes slowly from one constraint to a parallel, tighter one.
    program = combined.Program("quantile", "inequalities", (60, 12), np.float64)
    assert combined.outcomes(program, [30, 32])[0] == {("combined, float64", "converged"): 2}
