"""What the estimators share: checking and padding data, precision, and warnings."""

import contextlib
import numbers
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import sklearn.exceptions
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from jaxprox._jax.types import ArrayLike, MatrixLike, PenaltyTree
from jaxprox.solution import ConvergenceWarning
from jaxprox.solve import minimize

FLOATS = np.float64, np.float32


class _Warning(ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """Caught by a filter for either library's warning."""


@contextlib.contextmanager
def solving() -> Iterator[None]:
    """Allow float64 for this thread only, and warn as scikit-learn does."""
    with jax.enable_x64(True), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        yield
    for warning in caught:
        ours = issubclass(warning.category, ConvergenceWarning)
        warnings.warn(str(warning.message), _Warning if ours else warning.category, stacklevel=4)


def check_number(name: str, value: ArrayLike) -> None:
    if not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise ValueError(f"{name} must be a non-negative number, but is {value!r}.")


def checked_weights(sample_weight: ArrayLike, X: MatrixLike) -> np.ndarray | None:
    if sample_weight is None:
        return None
    n = X.shape[0]
    given = np.full(n, sample_weight) if np.isscalar(sample_weight) else sample_weight
    weights = check_array(given, ensure_2d=False, dtype=X.dtype, input_name="sample_weight")
    if weights.shape != (n,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {n} rows.")
    return weights


class Data(NamedTuple):
    X: MatrixLike
    y: np.ndarray
    weights: np.ndarray | None


class LinearEstimator(BaseEstimator):
    fit_intercept: bool
    tol: float | None
    max_iter: int | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(self, X: MatrixLike, y: ArrayLike, **options: Any) -> tuple[Any, np.ndarray]:
        return validate_data(self, X, y, accept_sparse=("csr", "csc"), dtype=FLOATS, **options)

    def _loss(self, loss: Callable[..., Any], data: Data) -> Any:
        return loss(data.X, data.y, intercept=self.fit_intercept, sample_weight=data.weights)

    def _solve(
        self, loss: Callable[..., Any], data: Data, h: PenaltyTree, solver: Any = None
    ) -> None:
        """Set `coef_`, `intercept_` and `n_iter_`, in scikit-learn's shapes for a regression."""
        with solving():
            g = self._loss(loss, data)
            solution = minimize(g, h, solver=solver, tol=self.tol, max_iter=self.max_iter)
            x = jax.tree.map(np.array, solution.x)
        coef, intercept = x if self.fit_intercept else (x, np.zeros(x.shape[1:], x.dtype))
        self.coef_, self.intercept_ = coef.T, intercept[()]
        self.n_iter_ = max(int(solution.stats.iterations), 1)

    def _linear(self, X: MatrixLike) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=("csr", "csc"), dtype=FLOATS, reset=False)
        return X @ self.coef_.T + self.intercept_
