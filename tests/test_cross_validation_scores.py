"""Cross-validation's default score, against glmnet and by hand."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import losses, penalties
from tests.glmnet_data import COUNTS, EVENTS, FOLDS, LAMBDAS, NOISE, SIGNAL, TIMES, WEIGHTED, X
from tests.support import close

# cvm, cvsd, lambda.min and lambda.1se from glmnet 4.1-6, on the same numbers:
# cv.glmnet(X, y, family, weights = 1 + k %% 3, foldid = folds, lambda = c(0.3, 0.1, 0.03, 0.01),
#           standardize = FALSE, thresh = 1e-14)
# Cox has no weights, which glmnet would rescale differently on the two sides of its subtraction.
GLMNET = {
    "gaussian": (
        lambda: losses.LeastSquares(X, SIGNAL, **WEIGHTED),
        [0.67618878, 0.50805953, 0.50146378, 0.50880687],
        [0.075743212, 0.030555341, 0.033038992, 0.044315361],
        (0.03, 0.1),
    ),
    "binomial": (
        lambda: losses.Logistic(X, SIGNAL > 0, **WEIGHTED),
        [1.3966112, 1.1280775, 1.0619919, 1.0927527],
        [0.020778531, 0.055592264, 0.13109146, 0.20158989],
        (0.03, 0.1),
    ),
    "poisson": (
        lambda: losses.Poisson(X, COUNTS, **WEIGHTED),
        [0.25596814, 0.25723054, 0.25946445, 0.26033148],
        [0.034395339, 0.036600163, 0.038613234, 0.039247379],
        (0.3, 0.3),
    ),
    "multinomial": (
        lambda: losses.Multinomial(X, 1 * (SIGNAL > -0.5) + (X[:, 1] + NOISE > 0.5), **WEIGHTED),
        [2.1478748, 1.8381034, 1.6117059, 1.6511799],
        [0.039979196, 0.017409595, 0.046801968, 0.058172545],
        (0.03, 0.03),
    ),
    "cox": (
        lambda: losses.Cox(X, TIMES, EVENTS),
        [5.2447227, 4.8720451, 4.8097592, 4.8141122],
        [0.73013056, 0.71393493, 0.6990674, 0.68964865],
        (0.03, 0.3),
    ),
}


@pytest.mark.parametrize("family", GLMNET)
@pytest.mark.slow_for("multinomial", "binomial", "poisson", "cox")
def test_scores_and_choices_are_glmnets(family):
    build, deviance, error, choices = GLMNET[family]
    result = jp.cross_validate(build(), penalties.L1, LAMBDAS, FOLDS)
    # Its deviance is twice the loss plus a constant, and for Cox it is per event.
    unit = 2 / np.mean(EVENTS) if family == "cox" else 2
    close(unit * np.diff(result.mean), np.diff(deviance), atol=2e-6)
    close(unit * result.standard_error, error, atol=2e-6)
    assert (result.best_lambda, result.lambda_1se) == choices


@pytest.mark.slow
def test_terms_free_of_the_fit_leave_the_standard_error_of_any_loss():
    g = losses.GLM(X, COUNTS, lambda z, y: jnp.exp(z) - y * z + y**2, **WEIGHTED)
    result = jp.cross_validate(g, penalties.L1, LAMBDAS, FOLDS)
    close(2 * result.standard_error, GLMNET["poisson"][2], atol=2e-6)


@pytest.mark.slow
def test_poisson_is_not_validated_to_the_empty_model():
    g = losses.Poisson(X[:, :2], COUNTS, intercept=True)
    close(jp.cross_validate(g, penalties.L1, num=30, ratio=1e-3).lambda_1se, 0.865, atol=1e-3)


@pytest.mark.slow
def test_cox_can_leave_out_one_row():
    g = losses.Cox(np.arange(6.0)[:, None], [6, 4, 5, 3, 1, 2], np.ones(6))
    assert jp.cross_validate(g, penalties.L1, [2.0, 0.1], folds=6).best_lambda == 0.1


def test_folds_count_by_their_rows():
    g = losses.LeastSquares(np.ones((4, 1)), [0, 2, 4, 10])
    close(jp.cross_validate(g, penalties.L1, [0.0], [0, 0, 0, 1]).mean, [33])
