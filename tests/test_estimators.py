import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn.covariance
import sklearn.exceptions
from sklearn import linear_model
from sklearn.utils.estimator_checks import check_estimator

from jaxprox import estimators, losses, penalties
from tests.support import COUNTS, LABELS, WEIGHTS, N, X, Y, close

TIGHT = {"tol": 1e-13, "max_iter": 10**5}
QUICK = ("Lasso", "ElasticNet")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in QUICK else pytest.mark.exhaustive)
        for name in estimators.__all__
    ],
)
def test_scikit_learns_own_checks(name):
    with jax.enable_x64(False):
        results = check_estimator(getattr(estimators, name)())
    assert sum(result["status"] == "passed" for result in results) > 30


@pytest.mark.parametrize("convert", [pd.DataFrame, scipy.sparse.csr_array])
def test_elastic_net_has_float64_accuracy_with_x64_off(convert):
    with jax.enable_x64(False):
        ours = estimators.ElasticNet(0.05, l1_ratio=0.7).fit(convert(X), Y, WEIGHTS)
        assert not jax.enable_x64.value
    theirs = linear_model.ElasticNet(0.05, l1_ratio=0.7, **TIGHT).fit(X, Y, WEIGHTS)
    close((ours.coef_, ours.intercept_), (theirs.coef_, theirs.intercept_), atol=1e-8)


def test_an_unfinished_fit_warns_as_scikit_learn_does():
    with pytest.warns(sklearn.exceptions.ConvergenceWarning):
        estimators.Lasso(0.05, tol=0.0).fit(X, Y)


@pytest.mark.filterwarnings("ignore:'C' was deprecated")  # Its successor is not in 1.9.
@pytest.mark.parametrize("y", [np.where(LABELS, "yes", "no"), np.digitize(Y, [-0.4, 0.4]) * 5])
def test_logistic_regression_takes_any_labels(y):
    ours = estimators.SparseLogisticRegression(0.02).fit(X, y)
    theirs = linear_model.LogisticRegression(
        C=1 / (N * 0.02), l1_ratio=1, solver="saga", **TIGHT
    ).fit(X, y)
    close((ours.coef_, ours.predict_proba(X)), (theirs.coef_, theirs.predict_proba(X)), atol=1e-6)
    assert np.array_equal(ours.predict(X), theirs.predict(X))


@pytest.mark.exhaustive
def test_group_lasso_on_several_outputs_is_the_multitask_lasso():
    tasks = np.column_stack([Y, COUNTS])
    theirs = linear_model.MultiTaskLasso(0.1, **TIGHT).fit(X, tasks)
    close(estimators.GroupLasso(0.1).fit(X, tasks).coef_, theirs.coef_)


def test_the_general_estimator_takes_a_loss_and_a_penalty():
    ours = estimators.GeneralizedLinearEstimator(losses.Poisson, penalties.Ridge(0.1)).fit(
        X, COUNTS
    )
    theirs = linear_model.PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12).fit(
        X, COUNTS
    )
    close(ours.predict(X), theirs.predict(X))


def test_lasso_cv_and_graphical_lasso_agree_with_scikit_learn():
    ours, theirs = estimators.LassoCV().fit(X, Y), linear_model.LassoCV(**TIGHT).fit(X, Y)
    for name in ("alphas_", "mse_path_", "alpha_", "coef_"):
        close(getattr(ours, name), getattr(theirs, name))
    theirs = sklearn.covariance.GraphicalLasso(0.2, tol=1e-10, enet_tol=1e-12).fit(X)
    close(estimators.GraphicalLasso(0.2).fit(X).precision_, theirs.precision_)
