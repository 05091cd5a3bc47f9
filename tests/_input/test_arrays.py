"""Data as people have it. Cases share one shape, and so one compiled solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import Lasso, LinearRegression

import jaxprox as jp
from jaxprox import losses, penalties
from tests.support import LABELS, N, P, X, Y, close

ONES = np.ones(N)


def lasso(X, y=Y, lam=0.05, weights=ONES, **options):
    g = losses.LeastSquares(X, y, intercept=True, sample_weight=weights)
    solution = jp.minimize(g, penalties.L1(lam * np.ones(P)), **options)
    assert solution.converged
    return solution


def reference(X, y=Y, lam=0.05):
    model = Lasso(lam, tol=1e-13, max_iter=10**6).fit(X, y)
    return model.coef_, model.intercept_


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


WHOLE = np.round(X)
MIXED = pd.DataFrame(WHOLE).astype({0: "Int64", 1: "Float32", 2: int})


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        read_only,
        pd.DataFrame,
        lambda a: a.astype(np.int8),
        lambda _: MIXED,
        scipy.sparse.coo_array,
    ],
)
def test_containers_give_the_same_answer(convert):
    close(tuple(lasso(convert(WHOLE), pd.Series(Y)).x), reference(WHOLE))


def test_booleans_are_converted():
    close(tuple(lasso(X > 0, LABELS).x), reference(1.0 * (X > 0), 1.0 * LABELS))


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_is_solved_in_float32(dtype):
    solution = lasso(jnp.asarray(WHOLE, dtype))
    assert solution.x.coef.dtype == np.float32
    close(tuple(solution.x), reference(WHOLE), atol=1e-4)


@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-7), (np.float32, 2e-4)])
def test_units_and_means_of_columns_do_not_matter(dtype, atol):
    units, means = 2.0 ** np.linspace(-28, 28, P), np.array([2000.0, 0, 0, 0, 0, 0, 0, -512])
    solution = lasso(((WHOLE + means) * units).astype(dtype), lam=0.05 * units)
    close(solution.x.coef * units, reference(WHOLE)[0], atol=atol)


@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-7), (np.float32, 1e-4)])
@pytest.mark.parametrize("lam", [0.05, 0.0])
def test_constant_zero_repeated_and_collinear_columns(dtype, atol, lam):
    design = np.column_stack(
        [0.1 * ONES, 0 * ONES, X[:, 0], X[:, 0], np.eye(3)[np.arange(N) % 3], X[:, 1]]
    )
    coef, intercept = lasso(design.astype(dtype), lam=lam).x
    ordinary = LinearRegression().fit(design, Y)
    wanted = reference(design) if lam else (ordinary.coef_, ordinary.intercept_)
    close(design @ coef + intercept, design @ wanted[0] + wanted[1], atol=atol)
    assert coef[0] == coef[1] == 0


def test_a_perfect_fit_a_zero_response_and_one_row():
    truth = np.arange(P) - 3.0
    close(tuple(lasso(X, X @ truth + 2, lam=0.0).x), (truth, 2))
    close(tuple(lasso(X, 0 * Y).x), (0, 0), atol=0)
    close(tuple(lasso(X, weights=1.0 * (np.arange(N) == 5)).x), (0, Y[5]))


def test_a_warm_start_at_the_answer_stops_at_once():
    assert lasso(X, x0=lasso(X).x).stats.iterations == 0


quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)


@quick
@given(st.permutations(range(N)), st.permutations(range(P)), st.integers(-40, 40))
def test_permuting_and_rescaling_change_the_answer_as_they_should(rows, columns, exponent):
    scale = 1.7**exponent
    solution = lasso(X[rows][:, columns], scale * Y[rows], lam=0.05 * scale)
    close(solution.x.coef / scale, reference(X)[0][columns])


@quick
@given(
    st.lists(st.integers(0, N - 1), min_size=N, max_size=N, unique=False).filter(
        lambda r: len(set(r)) > 2 * P
    )
)
def test_integer_weights_equal_repeated_rows(rows):
    weighted = lasso(X, weights=1.0 * np.bincount(rows, minlength=N))
    close(weighted.x, lasso(X[rows], Y[rows]).x, atol=1e-6)


def with_nan(array):
    array = array.astype(float)
    array.flat[3] = np.nan
    return array


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: losses.LeastSquares(with_nan(X), Y), "X has NaN"),
        (lambda: losses.LeastSquares(scipy.sparse.csr_array(with_nan(X)), Y), "X has NaN"),
        (lambda: losses.LeastSquares(pd.DataFrame(with_nan(X)).convert_dtypes(), Y), "X has NaN"),
        (
            lambda: losses.LeastSquares(pd.DataFrame(with_nan(X), columns=[*"abcdefgh"]), Y),
            "X has NaN or missing entries in the column 'd';",
        ),
        (lambda: losses.LeastSquares(pd.DataFrame(X * np.nan), Y), "columns 0, 1, 2, 3, 4, …;"),
        (lambda: losses.LeastSquares(pd.DataFrame(X + np.inf), Y), "infinite entries"),
        (lambda: losses.LeastSquares(X, with_nan(Y)), "y has NaN"),
        (lambda: losses.LeastSquares(X[:0], Y[:0]), "X is empty"),
        (lambda: losses.Huber(X + 1j, Y), "X is complex"),
        (lambda: losses.LeastSquares(X.astype(str), Y), "X has dtype"),
        (lambda: losses.LeastSquares(X[:, 0], Y), "X must have shape"),
        (lambda: losses.LeastSquares(X, Y[1:]), r"y has shape \(47,\).*\(48, 8\)"),
        (lambda: losses.LeastSquares(X, Y, sample_weight=-ONES), "sample_weight"),
        (lambda: losses.LeastSquares(X, Y, sample_weight=0 * ONES), "sample_weight is all zero"),
        (lambda: losses.LeastSquares(X, Y, sample_weight=ONES[1:]), "sample_weight has shape"),
        (lambda: losses.LeastSquares(X, Y, offset=np.ones((N, 2))), "offset has shape"),
        (lambda: losses.LeastSquares(X, Y)(np.ones(3)), r"x has shape \(3,\).*\(8,\)"),
        (lambda: losses.Logistic(X, LABELS + 1), "y must hold the labels"),
        (lambda: losses.Poisson(X, Y), "y must be finite and non-negative"),
        (lambda: losses.Gamma(X, 0 * Y), "y must be finite and greater"),
        (lambda: losses.Huber(X, Y, 0.0), "delta"),
        (lambda: losses.Multinomial(X, np.abs(Y)), "whole-number labels"),
        (lambda: jax.jit(lambda y: losses.Multinomial(X, y).y)(ONES), "n_classes"),
        (lambda: losses.Cox(X, Y, 2 * ONES), "event must hold"),
        (lambda: losses.Cox(X, Y, ONES, ties="exact"), "ties"),
        (lambda: losses.Quadratic(X, Y), "Q has shape"),
        (lambda: jp.minimize(losses.Logistic(X, ONES, intercept=True)), "only one class"),
        (lambda: jp.minimize(losses.Poisson(X, 0 * ONES, intercept=True)), "all zero"),
        (lambda: jp.minimize(losses.Multinomial(X, 2 * LABELS, intercept=True)), "lacks a class"),
    ],
)
def test_bad_data_is_refused_by_name(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_a_column_of_labels_is_read_as_a_vector():
    w = np.ones(P)
    close(
        jax.jit(losses.Logistic(X, LABELS[:, None]))(w),
        np.logaddexp(0, (1 - 2 * LABELS) * (X @ w)).mean(),
    )
