"""What estimators choose and predict, and how they warn."""

import concurrent.futures
import functools
import warnings

import numpy as np
import pytest
import sklearn.exceptions
from sklearn import linear_model

from jaxprox import estimators, losses, penalties
from tests.glmnet_data import FOLDS, SIGNAL, K, X
from tests.support import close


def test_a_row_that_a_split_repeats_counts_each_time():
    splits = [([0, 0, 0, 1], [2]), ([1, 1, 1, 2], [0])]
    model = estimators.LassoCV(alphas=[1e-3], fit_intercept=False, cv=splits)
    close(model.fit(np.ones((3, 1)), [0, 4, 0]).mse_path_, [0.999**2, 2.999**2])


def test_lasso_cv_chooses_as_scikit_learn_does_on_uneven_folds():
    cv = [(K[k != FOLDS], K[k == FOLDS]) for k in range(1, 6)]
    theirs = linear_model.LassoCV(cv=cv, tol=1e-13).fit(X, SIGNAL)
    close(estimators.LassoCV(cv=cv).fit(X, SIGNAL).alpha_, theirs.alpha_)


@pytest.mark.parametrize(
    "loss", [losses.Gamma, functools.partial(losses.Gamma), lambda *a, **k: losses.Gamma(*a, **k)]
)
def test_the_general_estimator_predicts_means(loss):
    model = estimators.GeneralizedLinearEstimator(loss, penalties.L1(1e-9))
    close(model.fit([[0], [0], [1], [1]], [9, 11, 90, 110]).predict([[0], [1]]), [10, 100], 1e-5)


@pytest.mark.slow
def test_separable_classes_give_a_warning_and_coefficients_that_separate():
    labels = X[:, 0] > 0.2
    with pytest.warns(sklearn.exceptions.ConvergenceWarning, match="No minimiser"):
        model = estimators.SparseLogisticRegression(alpha=0).fit(X, labels)
    assert np.isfinite(model.coef_).all() and model.score(X, labels) == 1


def test_fitting_in_threads_leaves_warnings_alone():
    before = list(warnings.filters), warnings.showwarning, warnings._showwarnmsg_impl
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(lambda _: estimators.Lasso(0.1).fit(X, SIGNAL).coef_, range(24)))
    assert (warnings.filters, warnings.showwarning, warnings._showwarnmsg_impl) == before
    close(fits, 24 * [linear_model.Lasso(0.1, tol=1e-13).fit(X, SIGNAL).coef_])
