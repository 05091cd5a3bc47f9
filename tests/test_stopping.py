"""Errors that no single coordinate shows."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import jaxprox as jp
from jaxprox import losses, solvers
from tests.support import close

K = np.arange(100)
YEARS, LATE = np.c_[2010 + K % 10, np.ones(100)], K // 10 < K % 10
SLOPE = sm.Logit(LATE, YEARS).fit(disp=False).params[0]


def test_a_narrow_valley_is_followed_to_its_end_in_float32():
    close(jp.minimize(losses.Logistic(YEARS.astype(np.float32), LATE)).x[0], SLOPE, atol=1e-3)


@pytest.mark.parametrize("solver", [None, solvers.FISTA()])
@pytest.mark.parametrize("plain", [False, True])
def test_no_solver_stops_in_a_narrow_valley_and_calls_it_converged(solver, plain):
    design = YEARS.astype(np.float32)

    def g(w):
        return jnp.mean(jnp.logaddexp(0, jnp.where(LATE, -1, 1) * (design @ w)))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.ConvergenceWarning)
        loss = g if plain else losses.Logistic(design, LATE)
        fit = jp.minimize(loss, x0=np.zeros(2, np.float32), solver=solver, max_iter=3000)
    assert not fit.converged or abs(fit.x[0] - SLOPE) < 5e-3


def test_a_large_term_does_not_hide_the_small_ones_in_float32():
    g = losses.Poisson(np.float32([[0, 0], [1, 0], [0, 1]]), [1, 3, 2e5], intercept=True)
    close(jp.minimize(g).x.coef, np.log([3, 2e5]), atol=2e-3)


def test_a_coefficient_that_runs_off_is_not_converged():
    event = np.array([1, 0, 1, 0, 1, 1])
    g = losses.Cox(np.c_[1 - event, [0.5, 1, -1, 0, 2, 0.3]], [6, 4, 5, 3, 1, 2], event)
    with pytest.warns(jp.ConvergenceWarning):
        assert not jp.minimize(g).converged


@pytest.mark.parametrize("solver", [None, solvers.FISTA()])
def test_a_start_far_out_in_a_null_space_is_not_converged(solver):
    g, x0 = losses.LeastSquares(np.float32([[1, 1]]), [3.0]), np.float32([1e6 + 3, -1e6])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.ConvergenceWarning)
        fit = jp.minimize(g, jp.penalties.L1(1.0), x0, solver=solver)
    assert not fit.converged or abs(fit.value - 2.5) < 1e-4
