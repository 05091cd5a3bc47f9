"""Errors that no single coordinate shows."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxprox as jp
from jaxprox import losses, solvers
from jaxprox.penalties import L1
from tests.support import close

K = np.arange(100)
YEARS, LATE = np.c_[2010 + K % 10, np.ones(100)], K // 10 < K % 10
SLOPE = sm.Logit(LATE, YEARS).fit(disp=False).params[0]


@pytest.mark.as_user
def test_a_narrow_valley_is_followed_to_its_end_in_float32():
    close(jp.minimize(losses.Logistic(YEARS.astype(np.float32), LATE)).x[0], SLOPE, atol=1e-3)


@pytest.mark.parametrize("solver", [None, solvers.FISTA()])
@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.exhaustive_for("False-solver1", "True-None")
def test_no_solver_stops_in_a_narrow_valley_and_calls_it_converged(solver, plain):
    design = YEARS.astype(np.float32)

    def g(w):
        return jnp.mean(jnp.logaddexp(0, jnp.where(LATE, -1, 1) * (design @ w)))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.ConvergenceWarning)
        loss = g if plain else losses.Logistic(design, LATE)
        fit = jp.minimize(loss, x0=np.zeros(2, np.float32), solver=solver, max_iter=3000)
    assert not fit.converged or abs(fit.x[0] - SLOPE) < 5e-3


@pytest.mark.as_user
def test_a_large_term_does_not_hide_the_small_ones_in_float32():
    g = losses.Poisson(np.float32([[0, 0], [1, 0], [0, 1]]), [1, 3, 2e5], intercept=True)
    close(jp.minimize(g).x.coef, np.log([3, 2e5]), atol=2e-3)


@pytest.mark.grid
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_cox_coefficient_that_runs_off_is_named(dtype):
    event = np.array([1, 0, 1, 0, 1, 1])
    design = np.c_[[0.5, 1, -1, 0, 2, 0.3], 1 - event].astype(dtype)
    with pytest.warns(jp.ConvergenceWarning, match=r"coefficient x\[1\] runs"):
        assert not jp.minimize(losses.Cox(design, [6, 4, 5, 3, 1, 2], event)).converged


@pytest.mark.grid
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_does_not_carry_a_cox_coefficient_away_or_hide_that_it_runs_off(dtype):
    for seed in range(40):
        rng, spared = np.random.default_rng(seed), K[:30] < 2 + seed % 12
        design = np.c_[rng.normal(size=30), spared ^ (seed % 2 == 0)].astype(dtype)
        g = losses.Cox(design, np.r_[30, rng.integers(1, 30, 29)], ~spared)
        with pytest.warns(jp.ConvergenceWarning, match=r"coefficient x\[1\] runs"):
            fit = jp.minimize(g)
        assert not fit.converged and abs(fit.x[1]) < 1e4


RARE = np.c_[K % 10 == 0, np.sin(K), np.cos(K / 3)]


@pytest.mark.slow_for("Poisson-y1-float64")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("loss", "y"),
    [(losses.Logistic, (K % 3 == 0) | (K % 10 == 0)), (losses.Poisson, K % 10 * (K % 3))],
)
@pytest.mark.exhaustive_for("Logistic-y0-float64", "Poisson-y1-float32")
def test_a_coefficient_that_runs_off_beside_penalised_ones_is_named(loss, y, dtype):
    g = loss(pd.DataFrame(RARE.astype(dtype), columns=["rare", "u", "v"]), y, intercept=True)
    with pytest.warns(jp.ConvergenceWarning, match=r"x.coef\[0\] \(column 'rare'\) runs"):
        fit = jp.minimize(g, L1([0, 0.01, 0.01]))
    assert not fit.converged and np.isfinite(fit.x.coef).all()
    assert jp.minimize(g, L1([1e-3, 0.01, 0.01])).converged


@pytest.mark.slow
def test_a_plain_function_that_runs_off_is_not_converged_but_one_that_is_flat_is():
    def solve(tail):
        return jp.minimize(lambda x: (x[0] - x[1] - 3) ** 2 + tail(x[0]), x0=np.zeros(2))

    with pytest.warns(jp.ConvergenceWarning, match="No minimiser"):
        assert not solve(lambda x: jnp.exp(-x)).converged
    assert solve(lambda x: jnp.maximum(20 - x, 0) ** 2).value < 1e-15


def test_an_outlier_is_not_taken_for_separation():
    design = np.c_[np.where(K == 9, 1e5, np.sin(K)), np.ones(100)]
    fit = jp.minimize(losses.Logistic(design.astype(np.float32), LATE))
    assert fit.converged
    close(fit.value, -sm.Logit(LATE, design).fit(disp=False, maxiter=99).llf / 100, atol=1e-5)


@pytest.mark.parametrize("solver", [None, solvers.FISTA()])
def test_a_start_far_out_in_a_null_space_is_not_converged(solver):
    g, x0 = losses.LeastSquares(np.float32([[1, 1]]), [3.0]), np.float32([1e6 + 3, -1e6])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.ConvergenceWarning)
        fit = jp.minimize(g, L1(1.0), x0, solver=solver)
    assert not fit.converged or abs(fit.value - 2.5) < 1e-4
