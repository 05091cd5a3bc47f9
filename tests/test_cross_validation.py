"""Cross-validation's scores and choices."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import LassoCV

import jaxprox as jp
from jaxprox import losses, penalties, plot
from jaxprox.cross_validation import CrossValidation, _Folds
from tests.support import X, Y, close


def test_cross_validation_agrees_with_scikit_learn():
    lambdas = np.geomspace(0.5, 0.002, 12)
    result = jp.cross_validate(losses.LeastSquares(X, Y, intercept=True), penalties.L1, lambdas)
    reference = LassoCV(alphas=lambdas, tol=1e-13, max_iter=10**5).fit(X, Y)
    close((2 * result.losses.T, result.best_lambda), (reference.mse_path_, reference.alpha_))
    errors, best = reference.mse_path_, np.argmin(reference.mse_path_.mean(axis=1))
    bound = errors[best].mean() + errors[best].std(ddof=1) / np.sqrt(5)
    close(result.lambda_1se, lambdas[errors.mean(axis=1) <= bound].max())
    fit = result.path.nearest(result.best_lambda)
    close((fit.x.coef, fit.x.intercept), (reference.coef_, reference.intercept_))
    head, chosen, _ = str(result).splitlines()
    assert head == "CrossValidation(5 folds, 12 lambdas: 60 CONVERGED)"
    assert chosen.startswith(f"best_lambda {reference.alpha_:.4g}, held-out loss ")
    assert len(str(result.replace(losses=np.nan * result.losses)).splitlines()) == 1
    assert plot.cross_validation(result).get_xscale() == "log"
    plt.close()


def test_a_batch_of_results_has_a_choice_for_each():
    lambdas, rng = np.array([1.0, 0.3, 0.1]), np.random.default_rng(0)
    each = [CrossValidation(lambdas, rng.random((4, 3)), np.zeros((4, 3))) for _ in range(2)]
    each = [own.replace(_folds=_Folds(*rng.random((3, 4)))) for own in each]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    for name in "mean", "standard_error", "best_lambda", "lambda_1se":
        close(getattr(batch, name), np.stack([getattr(own, name) for own in each]))
