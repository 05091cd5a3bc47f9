"""Plain functions that give more than a value, or less than a Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import hessians, penalties, solvers
from tests.support import LABELS, A, P, X, close, distance, l1_violation


def with_residuals(x, a):
    return distance(x, a), {"residuals": a - x}


def test_aux_is_that_at_the_solution_with_its_derivative():
    def residuals(lam):
        fit = jp.minimize(with_residuals, penalties.L1(lam), np.zeros(3), args=(A,), has_aux=True)
        return fit.aux["residuals"]

    close(jax.jvp(residuals, (1.0,), (1.0,)), (np.array([1, -1, 0.5]), np.array([1, -1, 0])))


@pytest.mark.slow
def test_a_path_has_an_aux_for_each_lambda():
    path = jp.path(with_residuals, penalties.L1, [1, 2.5], x0=0 * A, args=(A,), has_aux=True)
    close(path.aux["residuals"], [[1, -1, 0.5], [2.5, -2, 0.5]])


def test_has_aux_must_match_the_function():
    with pytest.raises(TypeError, match="has_aux=True"):
        jp.minimize(with_residuals, x0=A, args=(A,))
    with pytest.raises(TypeError, match=r"\(value, aux\)"):
        jp.minimize(distance, x0=A, has_aux=True)


DESIGN = X * np.geomspace(1, 100, P)


def value_on_host(x):
    return np.mean(np.logaddexp(0, DESIGN @ x) - LABELS * (DESIGN @ x))


def gradient_on_host(x):
    return (np.exp(-np.logaddexp(0, -DESIGN @ x)) - LABELS) @ DESIGN / len(X)


def on_host(function, like, x):
    return jax.pure_callback(lambda x: function(np.asarray(x)).astype(x.dtype), like, x)


@jax.custom_vjp
def external(x):
    return on_host(value_on_host, x[0], x)


external.defvjp(lambda x: (external(x), x), lambda x, c: (c * on_host(gradient_on_host, x, x),))


@pytest.mark.parametrize(
    "solver",
    [solvers.FISTA(), solvers.ProxNewton(hessians.LBFGS()), solvers.SpaRSA(), None],
    ids=["fista", "lbfgs", "sparsa", "default"],
)
@pytest.mark.exhaustive_for("lbfgs", "sparsa", "default")
def test_a_function_with_a_gradient_and_no_hessian_is_solved(solver):
    # In float32, since a callback's thread does not share this one's switch for float64.
    fit = jp.minimize(external, penalties.L1(0.05), np.zeros(P, np.float32), solver=solver)
    x = np.asarray(fit.x)
    assert fit.converged and l1_violation(gradient_on_host(x), x, 0.05) < 1e-3


def test_the_solution_of_such_a_function_has_no_derivative():
    def total(lam):
        return jnp.sum(
            jp.minimize(external, penalties.L1(lam), np.zeros(P), solver=solvers.FISTA()).x
        )

    with pytest.raises(TypeError, match="second derivative"):
        jax.eval_shape(jax.grad(total), 0.05)
