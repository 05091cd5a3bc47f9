"""A `Solution` as x0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from benchmarks import programs
from jaxprox import losses, penalties, solvers
from tests.support import P, X, Y, close


@pytest.mark.slow
def test_a_solution_carries_its_active_set_through_a_loop_and_survives_a_failure():
    qp = programs.layer(P, 2, 10, 1)

    def solve(earlier, least):
        h = penalties.LinearConstraint(qp.A, qp.lower, qp.upper) + penalties.Box(least, 99.0)
        return (jp.minimize(losses.Quadratic(qp.Q, qp.c[0]), h, earlier),) * 2

    cold = solve(None, -1.9)[0]
    fits = jax.lax.scan(solve, cold, np.array([-1.9, 98, -1.9, -1.9]))[1]
    assert fits.status.tolist() == [0, jp.Status.INFEASIBLE, 0, 0]
    close(fits.x[::2], np.stack([cold.x] * 2), atol=1e-12)
    pivots = fits.stats.inner_iterations
    assert pivots[0] == pivots[3] <= 1 and pivots[2] == cold.stats.inner_iterations > 4


@pytest.mark.slow
def test_a_function_goes_back_to_its_first_start_after_a_failure():
    def solve(x0, total):
        h = penalties.NonNegative() + penalties.LinearConstraint(np.ones(3), total, total)
        return jp.minimize(lambda x: -jnp.log(x["w"]) @ np.arange(1.0, 4), h, x0)

    with pytest.warns(jp.ConvergenceWarning, match="INFEASIBLE"):
        failed = solve(solve({"w": np.ones(3)}, 1.0), -1.0)
    for run in solve, jax.jit(solve):
        close(run(failed, 6.0).x["w"], [1, 2, 3])
    with pytest.raises(ValueError, match="batch of solutions"):
        solve(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), failed), 1.0)


@pytest.mark.slow
def test_a_solution_starts_other_methods_and_other_problems():
    g, h = losses.LeastSquares(X, Y, intercept=True), penalties.L1(0.05)
    free = jp.minimize(g, h)
    assert jp.minimize(g, h, free).stats.iterations == 0
    h, solver = h + penalties.LinearConstraint(np.ones(P), 1, 1), solvers.AugmentedLagrangian()
    first = jp.minimize(g, h, free, solver=solver)
    again = jp.minimize(g, h, first, solver=solver)
    assert again.stats.iterations <= 2 < first.stats.iterations
    close(again.x, jp.minimize(g, h).x)
    kinked = losses.Quantile(X, Y)
    fit = jp.minimize(kinked)
    again = jax.lax.fori_loop(0, 1, lambda _, fit: jp.minimize(kinked, None, fit), fit)
    assert again.stats.inner_iterations <= 1 < fit.stats.inner_iterations
