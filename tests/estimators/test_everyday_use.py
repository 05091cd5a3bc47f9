"""Searches, selection, data frames and extreme data, as scikit-learn's users meet them."""

import functools

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import sklearn
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel

import jaxprox as jp
from jaxprox import estimators, losses, penalties
from tests.support import COUNTS, LABELS, WEIGHTS, X, Y, close

NAMES = [*"abcdefg", "intercept"]


@pytest.mark.parametrize("loss", [losses.Logistic, losses.Hinge, losses.Multinomial])
@pytest.mark.slow_for("Hinge", "Multinomial")
def test_the_score_for_labels_is_accuracy(loss):
    y = COUNTS % 3 if loss is losses.Multinomial else 2 * LABELS - 1
    model = estimators.GeneralizedLinearEstimator(functools.partial(loss), penalties.L1(0.02))
    z = X @ model.fit(X, y).coef_.T + model.intercept_
    right = (z.argmax(axis=1) if z.ndim == 2 else np.sign(z)) == y
    close(model.score(X, y, WEIGHTS), np.average(right, weights=WEIGHTS), 1e-12)


def test_selection_keeps_every_nonzero_coefficient():
    selector = SelectFromModel(estimators.SparseLogisticRegression(0.02)).fit(X, LABELS)
    sizes = np.abs(selector.estimator_.coef_[0])
    assert ((sizes > 0) & (sizes < sizes.mean())).any()
    assert (selector.get_support() == (sizes > 0)).all()


def test_the_columns_of_a_polars_frame_are_known_by_name():
    frame = pl.DataFrame(X, schema=NAMES)
    g = losses.LeastSquares(frame, Y)
    close(g.predict(X[0], frame), X @ X[0])
    for other in frame.select(NAMES[::-1]), pd.DataFrame(X, columns=NAMES[::-1]):
        with pytest.raises(ValueError, match="has the column 'intercept' where the model has 'a'"):
            g.predict(X[0], other)
    with pytest.raises(ValueError, match="in the column 'a'"):
        losses.LeastSquares(frame.with_columns(a=pl.lit(None, float)), Y)
    with pytest.warns(UserWarning, match="another order"):
        jp.minimize(g, penalties.L1(pd.Series(0.1, NAMES[::-1])))


def test_a_series_may_have_the_label_intercept():
    close(losses.LeastSquares(X, Y).predict(pd.Series(X[0], NAMES)), X @ X[0])


def test_data_that_overflow_leave_zeros_and_a_warning():
    with pytest.warns(ConvergenceWarning, match="NONFINITE"):
        assert not estimators.Lasso(0.1).fit(1e200 * X, Y).coef_.any()


@pytest.mark.grid()
@pytest.mark.parametrize("store", [np.array, scipy.sparse.csr_array])
def test_a_constraint_that_was_built_without_x64_keeps_its_digits(store):
    with jax.enable_x64(False):
        h = penalties.LinearConstraint(store(X[:2]), 0.1, 0.1)
        model = estimators.GeneralizedLinearEstimator(penalty=h).fit(X, Y)
        assert h.prox(np.float32(X[0])).dtype == np.float32
    close(X[:2] @ model.coef_, 0.1, 1e-12)


@pytest.mark.slow
def test_attributes_have_scikit_learns_shapes_and_types():
    assert estimators.LassoCV(alphas=[0.1], cv=3).fit(X, Y).mse_path_.shape == (3,)
    model = estimators.Lasso(0.1).fit(X, Y)
    for interface, kind in ("sparray", "csr_array"), ("spmatrix", "csr_matrix"):
        with sklearn.config_context(sparse_interface=interface):
            assert type(model.sparse_coef_).__name__ == kind
