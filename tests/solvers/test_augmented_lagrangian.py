"""Linear constraints, beyond the catalogue's checks."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxprox as jp
from benchmarks.stress import combined
from jaxprox import estimators, losses, penalties, solvers
from tests.support import N, P, X, Y, close, cvx_minimum

ZERO_SUM = penalties.LinearConstraint(np.ones(P), 0, 0)


def zero_sum_lasso(lam, X=X, y=Y):
    x, b = cp.Variable(X.shape[1]), cp.Variable()
    cvx_minimum(cp.mean((X @ x + b - y) ** 2) / 2 + lam * cp.norm1(x), [cp.sum(x) == 0])
    return x.value


@pytest.mark.slow
def test_an_empty_set_has_its_own_status_and_spoils_no_other_solve():
    def solve(total):
        h = penalties.Box(0, 1) + penalties.LinearConstraint(np.ones(P), total, total)
        return jp.minimize(losses.LeastSquares(X, Y), h)

    fits = jax.jit(jax.vmap(solve))(np.array([2.0, P + 0.1, -1.0]))
    assert fits.status.tolist() == [jp.Status.CONVERGED] + 2 * [jp.Status.INFEASIBLE]
    assert np.isnan(fits.x[1:]).all() and np.all(fits.stats.iterations < 20)
    close(fits.x[0].sum(), 2, atol=1e-8)


@pytest.mark.slow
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


@pytest.mark.grid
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


@pytest.mark.slow
def test_a_slice_of_the_stress_run():
    program = combined.Program("quantile", "inequalities", (60, 12), np.float64)
    assert {outcome for _, outcome in combined.outcomes(program, range(20))[0]} == {
        "converged",
        "said so",
    }


@pytest.mark.slow
def test_parallel_constraints_that_overlap_are_not_taken_for_an_empty_set():
    # In these two a multiplier passes slowly from one constraint to a parallel, tighter one.
    program = combined.Program("quantile", "inequalities", (60, 12), np.float64)
    assert combined.outcomes(program, [30, 32])[0] == {("combined, float64", "converged"): 2}


def test_a_batch_over_the_weight_of_overlapping_groups_can_be_traced():
    def solve(lam):
        h = penalties.OverlappingGroupLasso(lam, [[0, 1, 2], [2, 3, 4]])
        return jp.minimize(losses.LeastSquares(X, Y), h).x

    assert jax.eval_shape(jax.vmap(solve), np.ones(2)).shape == (2, P)
