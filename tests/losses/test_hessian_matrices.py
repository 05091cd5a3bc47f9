"""The Hessians that are put together from Gram matrices, against autodiff and statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

from jaxprox import losses
from jaxprox.losses.predictor import RowTerms
from tests.support import LABELS, OFFSET, SIGNAL, WEIGHTS, N, P, X, Y, close

TIME, SOME = np.ceil(3 * np.exp(-Y)), WEIGHTS * (np.arange(N) % 5 > 0)

OPTIONS = {"sample_weight": SOME, "offset": OFFSET}


@jax.jit
def formed(g, x):
    flat = g.parametrize((False,)).g
    point = flat.evaluate(x.ravel())
    z, _, _, curvatures = RowTerms.at(point)
    return flat.matrix(point), jnp.sum(g.curvature_terms(z, curvatures, z))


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
