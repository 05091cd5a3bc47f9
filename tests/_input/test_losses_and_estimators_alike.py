"""The losses and the estimators accept, refuse and warn alike."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxprox as jp
from jaxprox import estimators, losses, operators, penalties
from tests.support import LABELS, A, N, P, X, Y, close, shrink

FRAME = pd.DataFrame(X, columns=list("abcdefgh"))


def by_loss(X, y, sample_weight=None, h=None):
    g = losses.LeastSquares(X, y, intercept=True, sample_weight=sample_weight)
    return jp.minimize(g, h or penalties.L1(0.1)).x.coef


def by_estimator(X, y, sample_weight=None, h=None):
    model = estimators.GeneralizedLinearEstimator(penalty=h or penalties.L1(0.1))
    return model.fit(X, y, sample_weight).coef_


both = pytest.mark.parametrize("fit", [by_loss, by_estimator])
DAYS = pd.date_range("2020-01-01", periods=N)


@both
@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((X, np.ma.masked_greater(Y, 1)), "y has masked"),
        ((np.ma.masked_greater(X, 1), Y), "X has masked"),
        ((X, Y, np.ma.masked_greater(np.abs(Y), 1)), "sample_weight has masked"),
        ((FRAME.assign(c=pd.Categorical(np.arange(N) % 3)), Y), "column 'c'.*get_dummies"),
        ((FRAME.assign(c="02139"), Y), "column 'c'.*text"),
        ((FRAME.assign(c=pd.Series(["02139"] * N, dtype=object)), Y), "column 'c'.*text"),
        ((X.astype(str).astype(object), Y), "X has dtype object.*text"),
        ((X.astype(str).tolist(), Y), "X has dtype.*text"),
        ((FRAME.assign(c=DAYS), Y), "column 'c'.*dates"),
        ((FRAME.assign(c=DAYS - DAYS[0]), Y), "column 'c'.*dates"),
        ((FRAME.assign(c=DAYS.date), Y), "column 'c'.*dates"),
        ((X, pd.Series(np.arange(N) % 3, dtype="category")), "y has dtype category"),
    ],
)
def test_what_only_looks_like_numbers_is_refused_by_name(fit, data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(*data)


def test_predictions_are_read_like_fits_and_labels_may_be_categories():
    labels = pd.Series(1 * LABELS, dtype="category")
    close(losses.Logistic(X, labels).y, LABELS)
    model = estimators.SparseLogisticRegression().fit(FRAME, labels)
    with pytest.raises(TypeError, match="column 'c'"):
        model.predict(FRAME.assign(c="02139"))


@both
def test_labels_in_another_order_are_taken_by_position_with_a_warning(fit):
    y, lam = pd.Series(Y), pd.Series(np.linspace(0.01, 0.2, P), FRAME.columns)
    with pytest.warns(UserWarning, match="index of y"):
        close(fit(FRAME, y[::-1]), fit(X, Y[::-1]))
    with pytest.warns(UserWarning, match="index of sample_weight"):
        fit(FRAME, y, y[::-1] ** 2)
    with pytest.warns(UserWarning, match="index of the penalty"):
        coef = fit(FRAME, y, h=penalties.L1(lam[::-1]))
    close(coef, fit(FRAME, y.set_axis(np.arange(N) + N), h=penalties.L1(lam[::-1].to_numpy())))
    fit(FRAME, y, h=penalties.L1(lam))


def test_a_sparse_frame_stays_sparse(monkeypatch):
    matrix = scipy.sparse.random_array((600, 200), density=0.005, rng=0).toarray()
    frame = pd.DataFrame(matrix).astype(pd.SparseDtype(float, 0))
    frame[200] = matrix[:, 0] + 1
    g, w = losses.LeastSquares(frame, np.ones(600)), np.cos(np.arange(201))
    assert isinstance(g.X, operators.Sparse)
    close(g.X @ w, np.c_[matrix, matrix[:, 0] + 1] @ w)
    small = FRAME.astype(pd.SparseDtype(float, 0)).assign(c=FRAME.c)
    monkeypatch.setattr(pd.DataFrame, "__array__", None)
    model = estimators.Lasso(0.1).fit(small, Y)
    assert list(model.feature_names_in_) == list("abcdefgh")
    close(model.predict(small), X @ by_loss(X, Y) + model.intercept_)


@pytest.mark.parametrize("offset", range(8))
def test_objects_do_not_change_with_the_callers_arrays(offset):
    def aligned(values):  # At each alignment, of which one lets JAX adopt the buffer.
        array = np.empty(np.size(values) + 8)[offset:][: np.size(values)].reshape(np.shape(values))
        array[...] = values
        return array

    arrays = design, y, lam, factor = [aligned(a) for a in (np.eye(2), [3, -2], [0, 0], [1, 1])]
    g, h = losses.LeastSquares(design, y), penalties.L1(lam)
    times = operators.Function(lambda x: factor * x, 2)
    for array in arrays:
        array += 1
    close(times @ jp.minimize(g, h).x, [3, -2])


@pytest.mark.parametrize(
    ("penalty", "x", "slope"),
    [
        (penalties.L1, 2, -1),
        (lambda lam: penalties.ElasticNet(lam, 1.0), 2, -1),
        (lambda lam: penalties.GroupLasso(1.0, np.arange(3), lam), 2, -1),
        (lambda lam: penalties.MCP(lam, 4.0), 8 / 3, -4 / 3),
    ],
)
@pytest.mark.exhaustive_for("<lambda>-2--1_0", "<lambda>-2--1_1")
def test_an_infinite_weight_holds_its_coordinate_at_zero(penalty, x, slope):
    def solve(lam):
        fit = jp.minimize(lambda x: jnp.sum((x - A) ** 2) / 2, penalty(lam), np.ones(3))
        return fit.x.sum(), fit

    slopes, fit = jax.jit(jax.grad(solve, has_aux=True))(np.array([1, np.inf, 1]))
    assert fit.converged and np.isfinite(fit.value)
    close((fit.x, slopes), ([x, 0, 0], [slope, 0, 0]))


@pytest.mark.slow
def test_an_infinite_weight_need_not_be_traced():
    close(shrink(np.array([1, np.inf, 1])).x, [2, 0, 0])
    assert jp.graphical_lasso([[1, 0.6], [0.6, 1]], [[0, np.inf], [np.inf, 0]]).x[0, 1] == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: losses.Multinomial(X[:6], [1, 2, 1, 2, 3, 3]), "class 0 never"),
        (lambda: losses.Multinomial(X[:3], [0, 4e8, 8e8]), "class 1 never"),
        (lambda: losses.Cox(X, Y, np.zeros(N)), "no event"),
        (lambda: losses.Cox(X, Y, LABELS, sample_weight=~LABELS), "no event"),
        (lambda: operators.Function(lambda x: jnp.abs(x).at[0].set(0), 3), "must be linear"),
    ],
)
def test_data_that_mean_nothing_are_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_a_class_may_be_absent_if_the_classes_are_counted():
    assert losses.Multinomial(X[:6], [1, 2, 1, 2, 3, 3], n_classes=4).x0.shape == (P, 4)


def test_half_precision_sparse_matrices_are_widened():
    g = losses.LeastSquares(BCOO.fromdense(jnp.eye(2, dtype=jnp.bfloat16)), [3, -2])
    assert g.X.dtype == np.float32
    close(g.X @ np.ones(2), [1, 1])


def test_a_linear_map_may_set_an_entry_to_zero():
    operator = operators.Function(lambda x: jnp.cumsum(x).at[1].set(0), 3)
    close(operator.adjoint(np.array([1.0, 2, 4])), [5, 4, 4])
    close(jp.minimize(losses.LeastSquares(operator, [1, 5, 3]), penalties.Ridge(1e-9)).x, 1, 1e-6)
