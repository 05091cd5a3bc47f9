import jax
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import hessians, losses, penalties, solvers
from tests.support import close, l1_violation

rng = np.random.default_rng(0)
X = rng.standard_normal((120, 1024)) + 3
Y = X[:, :10].sum(axis=1) + rng.standard_normal(120)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lam", "ratio", "nonzeros"),
    [(9.0, 1, (0, 0)), (0.3, 1, (5, 60)), (0.002, 1, (100, 120)), (0.2, 0.02, (200, 1024))],
)
def test_solutions_of_any_density_pass_the_test_on_all_coordinates(lam, ratio, nonzeros):
    g, h = losses.LeastSquares(X, Y, intercept=True), penalties.ElasticNet(lam, ratio)
    solution = jp.minimize(g, h, g.x0, history=True)
    coef, intercept = jax.device_get(solution.x)
    gradient = X.T @ (X @ coef + intercept - Y) / 120 + lam * (1 - ratio) * coef
    assert l1_violation(gradient, coef, lam * ratio) < 1e-7
    assert nonzeros[0] <= np.count_nonzero(coef) <= nonzeros[1]
    assert solution.stats.iterations <= 25
    assert solution.history.residual[solution.stats.iterations] == solution.residual
    assert jp.minimize(g, h, solution.x, history=True).stats.iterations == 0


@pytest.mark.slow
def test_groups_in_any_order():
    labels = rng.integers(0, 300, 1024)
    g, h = losses.LeastSquares(X - 3, Y - 30), penalties.GroupLasso(0.5, labels)
    x = np.asarray(jp.minimize(g, h).x)
    gradient = (X - 3).T @ ((X - 3) @ x - Y + 30) / 120
    norms = np.sqrt(np.bincount(labels, x**2))[labels]
    close(gradient[norms > 0], -0.5 * x[norms > 0] / norms[norms > 0])
    assert 0 < np.count_nonzero(x) < 200 and np.bincount(labels, gradient**2).max() <= 0.25 + 1e-7


@pytest.mark.slow
def test_a_custom_separable_penalty_gets_working_sets():
    lam = np.linspace(0.2, 0.4, 1024)
    h = penalties.Custom(
        lambda x: lam @ abs(x), lambda x, t: x - x.clip(-t * lam, t * lam), separable=True
    )
    solve = jax.jit(lambda g: jp.minimize(g, h).x)
    g = losses.LeastSquares(X - 3, Y - 30)
    assert "top_k" in str(solve.trace(g).jaxpr)
    x = np.asarray(solve(g))
    assert l1_violation((X - 3).T @ ((X - 3) @ x - Y + 30) / 120, x, lam) < 1e-7


@pytest.mark.slow
def test_a_batch_of_lambdas_reuses_the_last_solution_and_survives_a_bad_element():
    g, lambdas = losses.LeastSquares(X - 3, Y - 30), np.array([0.3, -1, 0.2, 0.2])
    fits = jax.device_get(jax.vmap(lambda lam: jp.minimize(g, penalties.L1(lam)))(lambdas))
    assert fits.converged.tolist() == [True, False, True, True] and fits.stats.iterations[3] == 0
    for lam, x in zip(lambdas[::2], fits.x[::2], strict=True):
        assert l1_violation((X - 3).T @ ((X - 3) @ x - Y + 30) / 120, x, lam) < 1e-7


@pytest.mark.parametrize(
    "solver",
    [
        solvers.FISTA(),
        *(
            pytest.param(each, marks=pytest.mark.exhaustive)
            for each in (
                solvers.CoordinateDescent(),
                solvers.SemismoothNewton(),
                solvers.SAGA(jax.random.key(0)),
                solvers.Catalyst(),
                solvers.ProxNewton(hessians.LBFGS()),
                solvers.ProxNewton(hessians.BlockDiagonal()),
                solvers.ProxNewton(hessians.Subsampled(jax.random.key(0))),
                solvers.ProxNewton(inner=solvers.SpaRSA()),
            )
        ),
    ],
)
def test_any_solver_runs_on_a_working_set(solver):
    g = losses.LeastSquares(X - 3, Y - 30)
    x = np.asarray(jp.minimize(g, penalties.L1(0.3), solver=solvers.WorkingSet(solver)).x)
    assert l1_violation((X - 3).T @ ((X - 3) @ x - Y + 30) / 120, x, 0.3) < 1e-7


@pytest.mark.grid
@pytest.mark.parametrize(
    "solver", [solvers.ProxNewton(), solvers.WorkingSet(solvers.ProxNewton(hessians.LBFGS()))]
)
def test_other_solvers_give_the_default_path_and_derivative_on_wide_data(solver):
    g = losses.LeastSquares(X[:50, :300] - 3, Y[:50] - 30)

    def both(solver):
        slope = jax.grad(lambda lam: jp.minimize(g, penalties.L1(lam), solver=solver).x.sum())(0.3)
        return slope, jp.path(g, penalties.L1, [0.6, 0.3], solver=solver).x

    close(both(solver), both(None), atol=1e-6)
