"""Estimators for a numeric response."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.model_selection import check_cv

from jaxprox import losses, penalties
from jaxprox._jax.types import ArrayLike, MatrixLike, PenaltyTree
from jaxprox.cross_validation import validate_on
from jaxprox.estimators.base import ONE_THREAD, Data, LinearEstimator, check_number, solving


class _Regressor(RegressorMixin, LinearEstimator):
    def predict(self, X: MatrixLike) -> np.ndarray:
        """X·coef_ + intercept_."""
        return self._linear(X)


class _MultiOutput(_Regressor):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _data(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike) -> Data:
        return self._read(X, y, sample_weight, multi_output=True, y_numeric=True)


class ElasticNet(_MultiOutput):
    """Minimises ‖y − Xw − b‖²/(2n) + alpha·(l1_ratio·‖w‖₁ + ½(1 − l1_ratio)‖w‖²)."""

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.alpha, self.l1_ratio, self.positive = alpha, l1_ratio, positive
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike = None) -> Self:
        """Set `coef_`, `intercept_` and `n_iter_`."""
        check_number("alpha", self.alpha)
        h = penalties.ElasticNet(self.alpha, self.l1_ratio, positive=self.positive)
        self._solve(losses.LeastSquares, self._data(X, y, sample_weight), h)
        return self


class Lasso(ElasticNet):
    """Minimises ‖y − Xw − b‖²/(2n) + alpha·‖w‖₁.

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
    ) -> None:
        self.alpha, self.positive = alpha, positive
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter


class GroupLasso(_MultiOutput):
    """Minimises ‖y − Xw − b‖²/(2n) + alpha·Σ weightsⱼ‖wⱼ‖.

    `groups` is a label for each feature, and by default each has its own. With several outputs a
    group spans all of them, as in scikit-learn's `MultiTaskLasso`.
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
    ) -> None:
        self.alpha, self.groups, self.weights = alpha, groups, weights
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


class GeneralizedLinearEstimator(_MultiOutput):
    """Any linear model with any penalty.

    Args:
        loss: A class such as `losses.Poisson`, or a function with its signature, such as
            `functools.partial(losses.Huber, delta=1.0)`. By default `losses.LeastSquares`.
        penalty: A penalty, by default none.
        solver: As in `minimize`.
    """

    def __init__(
        self,
        loss: Callable[..., Any] | None = None,
        penalty: PenaltyTree = None,
        *,
        solver: Any = None,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.loss, self.penalty, self.solver = loss, penalty, solver
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike = None) -> Self:
        """Set `coef_`, `intercept_` and `n_iter_`."""
        data = self._data(X, y, sample_weight)
        self._solve(self.loss or losses.LeastSquares, data, self.penalty, self.solver)
        return self

    def predict(self, X: MatrixLike) -> np.ndarray:
        """The mean response: exp(z) for `Poisson` and `Gamma`, and probabilities for labels."""
        z = self._linear(X)
        with solving():
            return np.array(self._kind().inverse_link(z))

    def _kind(self) -> Any:
        """The class of the loss."""
        loss = self.loss or losses.LeastSquares
        while isinstance(loss, functools.partial):
            loss = loss.func
        return loss if isinstance(loss, type) else getattr(self, "_fitted_kind", losses.LinearModel)

    def _takes_labels(self) -> bool:
        return self._kind().classifies

    def _loss(self, loss: Callable[..., Any], data: Data) -> Any:
        g = super()._loss(loss, data)
        self._fitted_kind = type(g)
        return g


class LassoCV(_Regressor):
    """`Lasso` with `alpha_` chosen by cross-validation.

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
    ) -> None:
        self.eps, self.alphas, self.cv, self.positive = eps, alphas, cv, positive
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike = None) -> Self:
        """Choose `alpha_`, and fit all rows with it."""
        data = self._read(X, y, sample_weight, y_numeric=True)
        with ONE_THREAD:
            splits = list(check_cv(self.cv).split(data.X, data.y))
        rows = np.arange(len(data.y))
        train, test = (
            np.array([np.bincount(rows[split[k]], minlength=rows.size) for split in splits])
            for k in (0, 1)
        )
        count = isinstance(self.alphas, numbers.Integral)
        grid = (
            {"num": self.alphas, "ratio": self.eps}
            if count
            else {"lambdas": np.sort(self.alphas)[::-1]}
        )

        def penalty(alpha: Any) -> Any:
            return penalties.ElasticNet(alpha, 1.0, positive=self.positive)

        with solving():
            g = self._loss(losses.LeastSquares, data)
            result = validate_on(
                g, penalty, train, test, tol=self.tol, max_iter=self.max_iter, **grid
            )
            self.alphas_, self.mse_path_ = np.array(result.lambdas), 2 * np.array(result.losses).T
        # Folds count alike, as in scikit-learn.
        self.alpha_ = float(self.alphas_[np.nanargmin(self.mse_path_.mean(axis=1))])
        self._solve(losses.LeastSquares, data, penalty(self.alpha_))
        return self
