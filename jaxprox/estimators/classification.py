"""An estimator for labels."""

from typing import Self

import numpy as np
import scipy.special
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from jaxprox import losses, penalties
from jaxprox._jax.types import ArrayLike, MatrixLike
from jaxprox.estimators.base import ONE_THREAD, LinearEstimator, check_number


class SparseLogisticRegression(ClassifierMixin, LinearEstimator):
    """Minimises the mean cross-entropy + alpha·(l1_ratio·‖w‖₁ + ½(1 − l1_ratio)‖w‖²).

    More than two classes give the multinomial model. scikit-learn's `C` is 1/(n·alpha), with n
    the sum of the weights. A class whose rows all have weight zero is left out of `classes_`.
    """

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.alpha, self.l1_ratio = alpha, l1_ratio
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike = None) -> Self:
        """Set `classes_`, `coef_`, `intercept_` and `n_iter_`."""
        check_number("alpha", self.alpha)
        data = self._read(X, y, sample_weight)
        with ONE_THREAD:
            check_classification_targets(data.y)
        classes, labels = np.unique(data.y, return_inverse=True)
        present = np.bincount(labels, data.weights) != 0
        if present.sum() < 2:
            found = "only one class" if present.any() else "only rows whose sample_weight is zero"
            raise ValueError(f"y has {found}; at least 2 classes are needed.")
        self.classes_ = classes[present]
        data = data._replace(y=np.maximum(np.cumsum(present) - 1, 0)[labels])
        loss = losses.Logistic if len(self.classes_) == 2 else losses.Multinomial
        self._solve(loss, data, penalties.ElasticNet(self.alpha, self.l1_ratio))
        self.coef_, self.intercept_ = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)
        return self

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
