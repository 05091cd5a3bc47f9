"""Batches inside batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import lasso_path

import jaxprox as jp
from jaxprox import penalties
from tests.support import N, P, X, Y, close

LAMBDAS = np.array([0.05, 0.4, 0.01, 0.1])

EXPECTED = lasso_path(X, Y, alphas=LAMBDAS, tol=1e-14, max_iter=10**5)[1].T[[2, 0, 3, 1]]


def slope_of_sum(x):
    active = X[:, x != 0]
    return -np.linalg.solve(active.T @ active / N, np.sign(x[x != 0])).sum()


@pytest.mark.slow
def test_nested_batches_over_data_and_lambda_equal_a_loop():
    def total(lam, sign):
        x = jp.minimize(
            lambda w: jnp.mean((X @ w - sign * Y) ** 2) / 2, penalties.L1(lam), np.zeros(P)
        ).x
        return jnp.sum(x), x

    run = jax.vmap(jax.vmap(jax.grad(total, has_aux=True), (0, None)), (None, 0))
    slopes, x = jax.jit(run)(LAMBDAS, np.array([1.0, -1.0]))
    close(x, [EXPECTED, -EXPECTED])
    close(slopes, np.outer([1, -1], [slope_of_sum(each) for each in EXPECTED]))
