"""Estimators for least squares."""

from typing import Any, Self

import jax
import numpy as np
import scipy.sparse
import sklearn
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from jaxprox import losses, penalties
from jaxprox._core.arguments import default_tol
from jaxprox._jax.types import ArrayLike, MatrixLike
from jaxprox.estimators.base import (
    Data,
    LinearEstimator,
    MultiOutput,
    Regressor,
    check_choice,
    check_number,
    solving,
)
from jaxprox.estimators.cross_validated import CrossValidated


class _CoordinateDescentKeywords:
    """scikit-learn's keywords for its own method. An older pickle lacks them."""

    precompute: Any = False
    copy_X = True
    random_state: Any = None
    selection = "cyclic"


class _SparseCoefficients:
    coef_: np.ndarray

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a sparse matrix or array, as scikit-learn's `sparse_interface` says."""
        check_is_fitted(self)
        as_array = sklearn.get_config()["sparse_interface"] == "sparray"
        kind = scipy.sparse.csr_array if as_array else scipy.sparse.csr_matrix
        return kind(np.atleast_2d(self.coef_))


def _duality_gap(
    model: LinearEstimator, data: Data, alpha: float, l1_ratio: float, by_rows: bool = False
) -> Any:
    """A bound on how far the objective is above its minimum: for each output, unless `by_rows`."""
    y, coef = data.y.reshape(len(data.y), -1).astype(float), np.atleast_2d(model.coef_).T
    weights = np.ones(len(y)) if data.weights is None else data.weights
    weights, l1, l2 = weights / weights.sum(), alpha * l1_ratio, alpha * (1 - l1_ratio)
    y = y - weights @ y * model.fit_intercept
    residuals = y - data.X @ coef
    residuals -= weights @ residuals * model.fit_intercept
    pull = data.X.T @ (weights[:, None] * residuals)
    squares, along = weights @ residuals**2, weights @ (residuals * y)
    if by_rows:
        pull, coef = (np.linalg.norm(a, axis=1, keepdims=True) for a in (pull, coef))
        squares, along = squares.sum(), along.sum()
    pull = np.maximum(pull, 0) if getattr(model, "positive", False) else np.abs(pull)
    primal = squares / 2 + np.sum(l1 * np.abs(coef) + l2 / 2 * coef**2, axis=0)
    if l2:
        dual = along - squares / 2 - np.sum(np.maximum(pull - l1, 0) ** 2, axis=0) / (2 * l2)
    else:  # The residuals are scaled until they are feasible, which without a penalty they are.
        scale = l1 / np.maximum(pull.max(axis=0), l1) if l1 else 1
        dual = scale * along - scale**2 * squares / 2
    return np.maximum(primal - dual, 0).squeeze()[()]


class ElasticNet(_CoordinateDescentKeywords, _SparseCoefficients, MultiOutput):
    """Minimises ‖y − Xw − b‖²/(2n) + alpha·(l1_ratio·‖w‖₁ + ½(1 − l1_ratio)‖w‖²).

    `precompute`, `copy_X`, `random_state`, `selection` and `check_input` have no effect.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        precompute: Any = False,
        copy_X: bool = True,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.alpha, self.l1_ratio, self.positive = alpha, l1_ratio, positive
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter
        self.warm_start, self.precompute, self.copy_X = warm_start, precompute, copy_X
        self.random_state, self.selection = random_state, selection

    def fit(
        self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike = None, check_input: bool = True
    ) -> Self:
        """Set `coef_`, `intercept_`, `n_iter_` and `dual_gap_`."""
        check_number("alpha", self.alpha)
        check_choice("selection", self.selection, "cyclic", "random")
        h = penalties.ElasticNet(self.alpha, self.l1_ratio, positive=self.positive)
        data = self._data(X, y, sample_weight)
        self._solve(losses.LeastSquares, data, h)
        self.dual_gap_ = _duality_gap(self, data, self.alpha, self.l1_ratio)
        return self

    __metadata_request__fit = {"check_input": UNUSED}  # noqa: RUF012


class Lasso(ElasticNet):
    """Minimises ‖y − Xw − b‖²/(2n) + alpha·‖w‖₁. The keywords are those of `ElasticNet`.

    >>> from jaxprox.estimators import Lasso
    >>> Lasso(alpha=0.25, fit_intercept=False).fit([[1, 0], [0, 1]], [3, -2]).coef_.round(6)
    array([ 2.5, -1.5])
    """

    l1_ratio = 1.0

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        precompute: Any = False,
        copy_X: bool = True,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.alpha, self.positive = alpha, positive
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter
        self.warm_start, self.precompute, self.copy_X = warm_start, precompute, copy_X
        self.random_state, self.selection = random_state, selection


class MultiTaskLasso(_SparseCoefficients, MultiOutput):
    """Minimises ‖Y − XW − b‖²/(2n) + alpha·Σⱼ‖Wⱼ‖, so that all outputs use the same features.

    `copy_X`, `random_state` and `selection` have no effect.
    """

    _keeps_columns = True

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        copy_X: bool = True,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.alpha, self.warm_start, self.copy_X = alpha, warm_start, copy_X
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter
        self.random_state, self.selection = random_state, selection

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.single_output = False
        return tags

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike = None) -> Self:
        """Set `coef_`, `intercept_`, `n_iter_`, `dual_gap_` and `eps_`, which is tol·‖Y‖²."""
        check_number("alpha", self.alpha)
        check_choice("selection", self.selection, "cyclic", "random")
        data = self._data(X, y, sample_weight)
        if data.y.ndim == 1:
            raise ValueError("y has one dimension; for a single task use Lasso or ElasticNet.")
        self._solve(losses.LeastSquares, data, penalties.GroupLasso(self.alpha))
        self.dual_gap_ = _duality_gap(self, data, self.alpha, 1.0, by_rows=True)
        spread = data.y - data.y.mean(axis=0) * self.fit_intercept
        self.eps_ = (default_tol(data.X.dtype) if self.tol is None else self.tol) * np.sum(
            spread**2
        )
        return self


class GroupLasso(MultiOutput):
    """Minimises ‖y − Xw − b‖²/(2n) + alpha·Σ weightsⱼ‖wⱼ‖.

    `groups` is a label for each feature, and by default each has its own. With several outputs a
    group spans all of them, as in `MultiTaskLasso`.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        groups: ArrayLike = None,
        weights: ArrayLike = None,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
    ) -> None:
        self.alpha, self.groups, self.weights, self.warm_start = alpha, groups, weights, warm_start
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike = None) -> Self:
        """Set `coef_`, `intercept_` and `n_iter_`."""
        check_number("alpha", self.alpha)
        data, p = self._data(X, y, sample_weight), self.n_features_in_
        groups = np.arange(p) if self.groups is None else self.groups
        self._solve(
            losses.LeastSquares, data, penalties.GroupLasso(self.alpha, groups, self.weights)
        )
        return self


class _LeastSquaresCV(_CoordinateDescentKeywords, Regressor, CrossValidated):
    precompute = "auto"
    verbose: Any = False
    n_jobs: Any = None
    positive: bool

    def _fit(self, data: Data, ratios: np.ndarray, params: dict[str, Any]) -> float:
        """Fit all rows with the best alpha and l1_ratio, and return that ratio."""
        check_choice("selection", self.selection, "cyclic", "random")

        def family(ratio: float) -> Any:
            return lambda alpha: penalties.ElasticNet(alpha, ratio, positive=self.positive)

        splits = self._splits(data, params)
        with solving():
            results: Any = [
                self._validate(losses.LeastSquares, data, family(r), splits) for r in ratios
            ]
        grids = np.array([result.lambdas for result in results])
        errors = 2 * np.array([result.losses for result in results]).mT
        # Folds count alike, as in scikit-learn.
        k, best = np.unravel_index(np.nanargmin(errors.mean(axis=2)), grids.shape)
        self.alphas_ = grids if len(grids) > 1 and np.ndim(self.alphas) == 0 else grids[0]
        self.alpha_, self.mse_path_ = float(grids[k, best]), errors.squeeze()
        self._keep(jax.tree.map(lambda leaf: np.asarray(leaf)[best], results[k].path))
        self.dual_gap_ = _duality_gap(self, data, self.alpha_, ratios[k])
        return float(ratios[k])


class ElasticNetCV(_LeastSquaresCV):
    """`ElasticNet` with `alpha_` and `l1_ratio_` chosen by cross-validation.

    `l1_ratio` is a number or a list to choose from, which then gives `alphas_` and `mse_path_` a
    first axis. The rest is as in `LassoCV`.
    """

    def __init__(
        self,
        *,
        l1_ratio: ArrayLike = 0.5,
        eps: float = 1e-3,
        alphas: ArrayLike = 100,
        cv: Any = None,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
        precompute: Any = "auto",
        copy_X: bool = True,
        verbose: Any = 0,
        n_jobs: int | None = None,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.eps, self.alphas, self.cv, self.positive = eps, alphas, cv, positive
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter
        self.l1_ratio, self.precompute, self.copy_X = l1_ratio, precompute, copy_X
        self.verbose, self.n_jobs = verbose, n_jobs
        self.random_state, self.selection = random_state, selection

    def fit(
        self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike = None, **params: Any
    ) -> Self:
        """Choose `alpha_` and `l1_ratio_`, and fit all rows. `groups` goes to the splitter."""
        data = self._read(X, y, sample_weight, y_numeric=True)
        self.l1_ratio_ = self._fit(data, np.atleast_1d(self.l1_ratio), params)
        return self


class LassoCV(_LeastSquaresCV):
    """`Lasso` with `alpha_` chosen by cross-validation.

    `precompute`, `copy_X`, `verbose`, `n_jobs`, `random_state` and `selection` have no effect.

    Args:
        eps: The ratio of the least alpha to the greatest in the default grid.
        alphas: A grid, or its length.
        cv: A number of folds (5 by default), a splitter, or a list of splits.

    Attributes:
        alphas_: The grid, from the greatest down.
        mse_path_: The held-out mean squared error, of shape (alphas, folds).
    """

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: ArrayLike = 100,
        cv: Any = None,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
        precompute: Any = "auto",
        copy_X: bool = True,
        verbose: Any = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.eps, self.alphas, self.cv, self.positive = eps, alphas, cv, positive
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter
        self.precompute, self.copy_X, self.verbose, self.n_jobs = (
            precompute,
            copy_X,
            verbose,
            n_jobs,
        )
        self.random_state, self.selection = random_state, selection

    def fit(
        self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike = None, **params: Any
    ) -> Self:
        """Choose `alpha_`, and fit all rows with it. `groups` goes to the splitter."""
        self._fit(self._read(X, y, sample_weight, y_numeric=True), np.ones(1), params)
        return self
