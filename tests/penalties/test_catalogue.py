import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxprox as jp
from tests.penalties.catalogue import CATALOGUE, CONVEX, in_cvxpy
from tests.support import N, X, Y, check_derivative, close, cvx_minimum


@functools.cache
def compiled(name):
    """(x, step) ↦ the prox and the penalty there."""
    case = CATALOGUE[name]
    h = case.build(*case.parameters)
    return jax.jit(lambda x, step: (y := h.prox(x[: size(case)].reshape(case.shape), step), h(y)))


def size(case):
    return np.prod(case.shape)


def fit(case, parameters, dtype=float, **options):
    design, y = X[:, : size(case)].astype(dtype), Y.astype(dtype)

    def g(w):
        return jnp.mean((design @ w.ravel() - y) ** 2) / 2

    return jp.minimize(g, case.build(*parameters), np.zeros(case.shape, dtype), **options)


def reference_fit(case):
    x, penalty, constraints = in_cvxpy(case)
    value = cvx_minimum(
        cp.sum_squares(X[:, : x.size] @ cp.vec(x, "C") - Y) / (2 * N) + penalty, constraints
    )
    return x.value, value


@pytest.mark.parametrize("name", CONVEX)
def test_prox_and_value_match_cvxpy(name):
    case = CATALOGUE[name]
    u = np.random.default_rng(3).standard_normal(size(case))
    x, penalty, constraints = in_cvxpy(case)
    value = cvx_minimum(cp.sum_squares(cp.vec(x, "C") - u) / 6 + penalty, constraints)
    y, h = compiled(name)(u, 3.0)
    close(y, x.value, atol=2e-5)
    close(h + np.sum((y.ravel() - u) ** 2) / 6, value)


points = arrays(float, 8, elements=st.sampled_from([0.0, 1.0]) | st.floats(-5, 5, width=16))


@pytest.mark.parametrize("name", CATALOGUE)
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(u=points, v=points, step=st.floats(0.125, 16, width=16))
def test_prox_is_optimal_and_firmly_nonexpansive(name, u, v, step):
    (a, h_a), (b, h_b) = jax.device_get([compiled(name)(u, step), compiled(name)(v, step)])
    a, b, u, v = a.ravel(), b.ravel(), u[: a.size], v[: a.size]
    assert h_a + np.sum((a - u) ** 2) / (2 * step) <= h_b + np.sum((b - u) ** 2) / (2 * step) + 1e-9
    if name in CONVEX:
        assert h_b >= h_a + (u - a) @ (b - a) / step - 1e-9
        assert (a - b) @ (u - v) >= np.sum((a - b) ** 2) - 1e-9


@pytest.mark.parametrize("name", CATALOGUE)
@pytest.mark.slow_for(*(CATALOGUE.keys() - {"l1", "box", "mcp", "zero_sum"}))
def test_solution_matches_cvxpy_and_its_derivative_finite_differences(name):
    case = CATALOGUE[name]
    solution = check_derivative(
        lambda parameters: fit(case, parameters, tol=1e-12), case.parameters
    )
    if case.reference:
        x, value = reference_fit(case)
        close(solution.value, value, atol=1e-9)
        close(solution.x, x, atol=2e-5)
    else:  # A stationary point is a fixed point of the true prox, for a short step.
        x = np.ravel(solution.x)
        close(compiled(name)(x - 0.05 * X.T @ (X @ x - Y) / N, 0.05)[0], solution.x, atol=1e-10)


@pytest.mark.grid
@pytest.mark.parametrize("name", [name for name in CONVEX if CATALOGUE[name].parameters])
def test_float32_batch_matches_float64(name):
    case = CATALOGUE[name]

    def summary(factor, dtype):
        solution = fit(case, (factor * case.parameters[0], *case.parameters[1:]), dtype)
        return jnp.sum(solution.x**2) + solution.value, solution

    factors = np.array([1.0, 0.6])
    run = jax.jit(jax.vmap(jax.grad(summary, has_aux=True), (0, None)), static_argnums=1)
    (slopes, single), (wanted, double) = run(factors, np.float32), run(factors, np.float64)
    assert single.x.dtype == np.float32 and single.converged.all()
    close(single.x, double.x, atol=2e-4)
    close(slopes, wanted, atol=2e-3)


@pytest.mark.grid
@pytest.mark.parametrize("name", CATALOGUE)
def test_second_derivatives_in_both_modes_match_differences(name):
    case = CATALOGUE[name]
    design = X[:, : size(case)]

    def summary(t):
        def g(w):
            return jnp.mean(jnp.cosh(design @ w.ravel() / 2 - t * Y / 2)) * 4

        h = case.build(*(t * np.asarray(each) for each in case.parameters))
        return jnp.sum(jnp.sin(jp.minimize(g, h, np.zeros(case.shape), tol=1e-12).x))

    forward = jax.jit(lambda t: jax.jvp(jax.grad(summary), (t,), (1.0,)))
    difference = (forward(1 + 1e-5)[0] - forward(1 - 1e-5)[0]) / 2e-5
    reverse = jax.jit(jax.grad(jax.grad(summary)))
    close((forward(1.0)[1], reverse(1.0)), (difference, difference), atol=1e-4, rtol=1e-4)
