"""What the estimators share: reading data, precision, and warnings."""

import contextlib
import numbers
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import sklearn.exceptions
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data

from jaxprox._input.frames import (
    column_labels,
    require_numbers,
    require_unmasked,
    row_labels,
    sparse_if_stored_so,
    warn_if_reordered,
    without_categories,
)
from jaxprox._jax.entry import unguarded
from jaxprox._jax.layout import structure_of
from jaxprox._jax.platform import has_float64
from jaxprox._jax.types import ArrayLike, MatrixLike, PenaltyTree
from jaxprox.losses.linear import LinearModel
from jaxprox.solution import ConvergenceWarning, Solution, Status
from jaxprox.solve import WARNING_CATEGORY, minimize
from jaxprox.solvers.base import Solver

_SPARSE = "csr", "csc"
FLOATS = np.float64, np.float32
# scikit-learn's checks swap the process's warning filters, and threads would leave them swapped.
ONE_THREAD = threading.Lock()


class _Warning(ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """Caught by a filter for either library's warning."""


@contextlib.contextmanager
def solving() -> Iterator[None]:
    """For this thread only, allow float64 if the device has it, and warn as scikit-learn does."""
    token = WARNING_CATEGORY.set(_Warning)
    try:
        with jax.enable_x64(has_float64()), unguarded():
            yield
    finally:
        WARNING_CATEGORY.reset(token)


def read_table(estimator: BaseEstimator, X: MatrixLike, *y: ArrayLike, **options: Any) -> Any:
    """scikit-learn's `validate_data`, after the checks that the losses make."""
    require_numbers("X", X)
    require_numbers("X", np.asarray(X) if isinstance(X, list | tuple) else None)
    with ONE_THREAD:
        if (matrix := sparse_if_stored_so("X", X)) is X:
            return validate_data(estimator, X, *y, dtype=FLOATS, **options)
        # The frame's names are all that is taken from it.
        validate_data(estimator, X, skip_check_array=True, reset=options.pop("reset", True))
        return (check_X_y if y else check_array)(matrix, *y, dtype=FLOATS, **options)


def check_number(name: str, value: ArrayLike) -> None:
    if not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise ValueError(f"{name} must be a non-negative number, but is {value!r}.")


def check_choice(name: str, value: object, *choices: str) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, but is {value!r}.")


def checked_weights(sample_weight: ArrayLike, X: MatrixLike) -> np.ndarray | None:
    if sample_weight is None:
        return None
    require_numbers("sample_weight", sample_weight)
    n = X.shape[0]
    given = np.full(n, sample_weight) if np.isscalar(sample_weight) else sample_weight
    with ONE_THREAD:
        weights = check_array(given, ensure_2d=False, dtype=X.dtype, input_name="sample_weight")
    if weights.shape != (n,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {n} rows.")
    return weights


class Data(NamedTuple):
    X: MatrixLike
    y: np.ndarray
    weights: np.ndarray | None
    columns: Any
    """Their labels, if X was a data frame."""


class LinearEstimator(BaseEstimator):
    fit_intercept: bool
    tol: float | None
    max_iter: int | None
    warm_start = False
    _keeps_columns = False
    """Whether a y with one column still means several outputs."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _read(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike, **options: Any) -> Data:
        rows = {"X": X, "y": y, "sample_weight": sample_weight}
        warn_if_reordered({name: row_labels(each) for name, each in rows.items()})
        if options.get("y_numeric"):
            require_numbers("y", without_categories(y) if self._takes_labels() else y)
        else:
            require_unmasked("y", y)
        matrix, y = read_table(self, X, y, accept_sparse=_SPARSE, **options)
        y = y.toarray() if hasattr(y, "toarray") else y
        y = y[:, 0] if y.shape[1:] == (1,) and not self._keeps_columns else y
        return Data(matrix, y, checked_weights(sample_weight, matrix), column_labels(X))

    def _takes_labels(self) -> bool:
        return False

    def _loss(self, loss: Callable[..., LinearModel], data: Data) -> LinearModel:
        g = loss(data.X, data.y, intercept=self.fit_intercept, sample_weight=data.weights)
        return g.replace(_frame_labels=data.columns)

    def _solve(
        self,
        loss: Callable[..., LinearModel],
        data: Data,
        h: PenaltyTree,
        solver: Solver | None = None,
    ) -> None:
        """Set `coef_`, `intercept_` and `n_iter_`, in scikit-learn's shapes for a regression."""
        with solving():
            g = self._loss(loss, data)
            x0 = self._last_solution(g.template) if self.warm_start else None
            self._keep(minimize(g, h, x0, solver=solver, tol=self.tol, max_iter=self.max_iter))

    def _keep(self, solution: Solution) -> None:
        x = jax.tree.map(np.array, solution.x)
        if int(solution.status) == Status.NONFINITE:  # It has warned. scikit-learn too gives 0.
            x = jax.tree.map(np.zeros_like, x)
        coef, intercept = x if self.fit_intercept else (x, np.zeros(x.shape[1:], x.dtype))
        self.coef_, self.intercept_ = coef.T, intercept[()]
        self.n_iter_ = max(int(solution.stats.iterations), 1)

    def _last_solution(self, template: Any) -> Any:
        """The last fit as a start, if there is one and it has the right size."""
        last = getattr(self, "coef_", np.empty(0)).T, getattr(self, "intercept_", np.empty(0))
        pairs = list(zip(last, jax.tree.leaves(template), strict=False))
        if any(np.size(old) != like.size or not np.isfinite(old).all() for old, like in pairs):
            return None
        return structure_of(template).unflatten(np.reshape(old, like.shape) for old, like in pairs)

    def _linear(self, X: MatrixLike) -> np.ndarray:
        check_is_fitted(self)
        X = read_table(self, X, accept_sparse=_SPARSE, reset=False)
        return X @ self.coef_.T + self.intercept_


class ElasticNetPenalty:
    l1_ratio: Any

    @property
    def penalty(self) -> str:
        """`"l1"`, `"l2"` or `"elasticnet"`. `SelectFromModel` goes by it."""
        return "l1" if self.l1_ratio == 1 else "l2" if self.l1_ratio == 0 else "elasticnet"


class Regressor(RegressorMixin, LinearEstimator):
    def predict(self, X: MatrixLike) -> np.ndarray:
        """X·coef_ + intercept_."""
        return self._linear(X)


class MultiOutput(Regressor):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _data(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike) -> Data:
        return self._read(X, y, sample_weight, multi_output=True, y_numeric=True)
