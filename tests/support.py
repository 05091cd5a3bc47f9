"""Data and references that the tests share. Shared shapes let compiled programs be reused."""

import os
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from jaxprox import penalties

USERS_ENVIRONMENT = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
"""For a process with one device and XLA's optimisations on."""

N, P = 48, 8
_rng = np.random.default_rng(0)
X = _rng.standard_normal((N, P)) @ (np.eye(P) + 0.3)
SIGNAL = X @ np.array([1.0, -1.0, 0.5, 0, 0, 0, 0, -0.5]) / 2
Y = SIGNAL + 0.5 * _rng.standard_normal(N)
LABELS = SIGNAL + 0.5 * _rng.logistic(size=N) > 0
COUNTS = _rng.poisson(np.exp(SIGNAL))
WEIGHTS = _rng.uniform(0.5, 2, N)
OFFSET = 0.2 * _rng.standard_normal(N)

# The smallest problem: ½‖x − A‖² + ‖x‖₁ is least at (2, −1, 0).
A = np.array([3.0, -2.0, 0.5])


def distance(x, a=A):
    return jnp.sum((x - a) ** 2) / 2


def shrink(lam=1.0, a=A, **options):
    return jp.minimize(distance, penalties.L1(lam), np.zeros(3, a.dtype), args=(a,), **options)


def close(actual, desired, atol=1e-7, rtol=0.0):
    for a, d in zip(jax.tree.leaves(actual), _leaves_like(actual, desired), strict=True):
        np.testing.assert_allclose(a, d, atol=atol, rtol=rtol, equal_nan=False)


def _leaves_like(actual, desired):
    return jax.tree.structure(actual).flatten_up_to(desired)


def cvx_minimum(objective, constraints=()):
    """Solve tightly with cvxpy, leaving the answer in its variables."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It warns whenever it stops just short of 1e-11.
        tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
        return cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL, **tight)


def cvx_logistic(z, labels=LABELS):
    return cp.sum(cp.logistic(-cp.multiply(2.0 * labels - 1, z))) / len(labels)


def l1_violation(gradient, x, lam):
    """The worst violation of the lasso's optimality conditions."""
    gradient, x = np.asarray(gradient), np.asarray(x)
    return np.max(np.where(x == 0, np.abs(gradient) - lam, np.abs(gradient + lam * np.sign(x))))


def check_derivative(solve, parameters, atol=2e-5):
    """Compare the gradient of x and value in all parameters with central differences.

    Returns the solution at the parameters.
    """
    rng = np.random.default_rng(1)

    def summary(parameters):
        solution = solve(parameters)
        x = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(solution.x)])
        return x @ jnp.cos(jnp.arange(x.size)) + solution.value, solution

    parameters = jax.tree.map(lambda leaf: np.asarray(leaf, float), parameters)
    run = jax.jit(jax.value_and_grad(summary, has_aux=True))
    (_, solution), gradient = run(parameters)
    assert solution.converged
    leaves, structure = jax.tree.flatten(parameters)
    for k, slope in enumerate(jax.tree.leaves(gradient)):
        direction = rng.standard_normal(leaves[k].shape) * (leaves[k] != 0)
        ends = [
            run(
                structure.unflatten(
                    [*leaves[:k], np.asarray(leaves[k] + h * direction), *leaves[k + 1 :]]
                )
            )
            for h in (1e-5, -1e-5)
        ]
        difference = (ends[0][0][0] - ends[1][0][0]) / 2e-5
        close(np.sum(slope * direction), difference, atol=atol, rtol=atol)
    return solution
