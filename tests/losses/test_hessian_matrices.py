"""The Hessians that are put together from Gram matrices, against autodiff and statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.test_util import check_grads

from jaxprox import losses
from jaxprox._linalg.recurrence import running_sum
from tests.support import LABELS, OFFSET, SIGNAL, WEIGHTS, N, P, X, Y, close

TIME, SOME = np.ceil(3 * np.exp(-Y)), WEIGHTS * (np.arange(N) % 5 > 0)
OPTIONS = {"sample_weight": SOME, "offset": OFFSET}


@jax.jit
def formed(g, x):
    flat = g.parametrize((False,)).g
    point = flat.evaluate(x.ravel())
    return flat.matrix(point), jnp.sum(g.bend(point.cache.x, point.cache.cache, point.cache.x))


@pytest.mark.parametrize(
    "build",
    [
        lambda: losses.Multinomial(X, np.digitize(Y, [-0.4, 0.4]), **OPTIONS),
        lambda: losses.Huber(X, np.stack([Y, SIGNAL], axis=1), **OPTIONS),
        lambda: losses.Cox(X, TIME, LABELS, ties="efron", **OPTIONS),
    ],
    ids=["multinomial", "multitask", "cox"],
)
def test_they_match_autodiff(build):
    g = build()
    x = np.cos(np.arange(g.x0.size)).reshape(g.x0.shape) / 2
    expected = np.reshape(jax.jit(jax.hessian(g))(x), (x.size, x.size))
    close(formed(g, x), (expected, x.ravel() @ expected @ x.ravel()), atol=1e-12)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_cox_matches_statsmodels(ties):
    x, reference = np.linspace(-1, 1, P), sm.PHReg(TIME, X, status=LABELS, ties=ties)
    matrix = formed(losses.Cox(X, TIME, LABELS, ties=ties), x)[0]
    close(matrix, -reference.hessian(x) / N, atol=1e-12)


def test_a_running_sum_and_its_derivatives():
    decay, expected = WEIGHTS / 2, Y.copy()
    for i in range(1, N):
        expected[i] += decay[i] * expected[i - 1]
    close(jax.jit(running_sum)(decay, Y), expected, atol=1e-13)
    check_grads(jax.jit(running_sum), (jnp.asarray(decay), jnp.asarray(Y)), order=1)
