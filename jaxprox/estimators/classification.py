"""Estimators for labels."""

import functools
from typing import Any, Self

import numpy as np
import scipy.special
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from jaxprox import losses, penalties
from jaxprox._jax.types import ArrayLike, MatrixLike
from jaxprox.estimators.base import (
    ONE_THREAD,
    Data,
    ElasticNetPenalty,
    LinearEstimator,
    check_number,
)
from jaxprox.estimators.cross_validated import CrossValidated
from jaxprox.solution import Solution


class _Classifier(ElasticNetPenalty, ClassifierMixin, LinearEstimator):
    class_weight: Any = None

    def _labelled(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike) -> tuple[Any, Data]:
        """The loss, and the data with classes numbered from 0 and weighted. Sets `classes_`."""
        data = self._read(X, y, sample_weight)
        with ONE_THREAD:
            check_classification_targets(data.y)
            classes, labels = np.unique(data.y, return_inverse=True)
            if self.class_weight is not None:
                with np.errstate(divide="ignore"):
                    factors = compute_class_weight(
                        self.class_weight, classes=classes, y=data.y, sample_weight=data.weights
                    )
                factors = np.nan_to_num(factors, posinf=0)[labels]
                data = data._replace(
                    weights=factors * (1 if data.weights is None else data.weights)
                )
        present = np.bincount(labels, data.weights) != 0
        if present.sum() < 2:
            found = "only one class" if present.any() else "only rows whose sample_weight is zero"
            raise ValueError(f"y has {found}; at least 2 classes are needed.")
        self.classes_ = classes[present]
        data = data._replace(y=np.maximum(np.cumsum(present) - 1, 0)[labels])
        return losses.Logistic if len(self.classes_) == 2 else losses.Multinomial, data

    def _keep(self, solution: Solution) -> None:
        super()._keep(solution)
        self.coef_, self.intercept_ = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)

    def decision_function(self, X: MatrixLike) -> np.ndarray:
        """The log odds of the second class, or a score for each of more than two."""
        scores = self._linear(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_log_proba(self, X: MatrixLike) -> np.ndarray:
        """The logarithm of each class's probability."""
        scores = self._linear(X)
        if scores.shape[1] == 1:
            scores = np.hstack([np.zeros_like(scores), scores])
        return scipy.special.log_softmax(scores, axis=1)

    def predict_proba(self, X: MatrixLike) -> np.ndarray:
        """Each class's probability."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: MatrixLike) -> np.ndarray:
        """The likeliest class."""
        likeliest = np.argmax(self.predict_log_proba(X), axis=1)
        return self.classes_[likeliest]


class SparseLogisticRegression(_Classifier):
    """Minimises the mean cross-entropy + alpha·(l1_ratio·‖w‖₁ + ½(1 − l1_ratio)‖w‖²).

    More than two classes give the multinomial model. `class_weight` is `"balanced"` or a dict, and
    multiplies the rows' weights. scikit-learn's `C` is 1/(n·alpha), with n the sum of those. A
    class whose rows all have weight zero is left out of `classes_`.
    """

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int | None = None,
        class_weight: Any = None,
        warm_start: bool = False,
    ) -> None:
        self.alpha, self.l1_ratio = alpha, l1_ratio
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter
        self.class_weight, self.warm_start = class_weight, warm_start

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike = None) -> Self:
        """Set `classes_`, `coef_`, `intercept_` and `n_iter_`."""
        check_number("alpha", self.alpha)
        loss, data = self._labelled(X, y, sample_weight)
        self._solve(loss, data, penalties.ElasticNet(self.alpha, self.l1_ratio))
        return self


class SparseLogisticRegressionCV(_Classifier, CrossValidated):
    """`SparseLogisticRegression` with `alpha_` chosen by cross-validation.

    A number of folds means stratified ones. The other arguments and the attributes are as in
    `GeneralizedLinearEstimatorCV`.
    """

    def __init__(
        self,
        *,
        l1_ratio: float = 1.0,
        alphas: ArrayLike = 100,
        eps: float = 1e-3,
        cv: Any = None,
        measure: Any = None,
        standardize: bool = False,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int | None = None,
        class_weight: Any = None,
    ) -> None:
        self.l1_ratio, self.alphas, self.eps, self.cv = l1_ratio, alphas, eps, cv
        self.measure, self.standardize, self.class_weight = measure, standardize, class_weight
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter

    def fit(
        self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike = None, **params: Any
    ) -> Self:
        """Choose `alpha_`, and fit all rows with it. `groups` goes to the splitter."""
        loss, data = self._labelled(X, y, sample_weight)
        family = functools.partial(penalties.ElasticNet, l1_ratio=self.l1_ratio)
        self._choose(loss, data, family, params, measure=self.measure, standardize=self.standardize)
        return self
