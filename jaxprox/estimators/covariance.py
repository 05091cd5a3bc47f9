"""An estimator for a sparse precision matrix."""

from typing import Self

import numpy as np
import scipy.linalg
from sklearn.covariance import EmpiricalCovariance

from jaxprox._jax.types import ArrayLike, MatrixLike
from jaxprox.estimators.base import check_number, read_table, solving
from jaxprox.graphical import graphical_lasso


class GraphicalLasso(EmpiricalCovariance):
    """Minimises tr(SΘ) − log det Θ + alpha·Σ|Θᵢⱼ| off the diagonal, for the sample covariance S.

    With `covariance="precomputed"`, `fit` takes S itself.
    """

    store_precision = True

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        covariance: str | None = None,
        assume_centered: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.alpha, self.covariance, self.assume_centered = alpha, covariance, assume_centered
        self.tol, self.max_iter = tol, max_iter

    def fit(self, X: MatrixLike, y: ArrayLike = None) -> Self:
        """Set `location_`, `covariance_`, `precision_` and `n_iter_`."""
        check_number("alpha", self.alpha)
        if self.covariance not in (None, "precomputed"):
            raise ValueError(f"covariance must be None or 'precomputed', not {self.covariance!r}.")
        X = read_table(self, X, ensure_min_samples=2)
        p = X.shape[1]
        centred = self.assume_centered or self.covariance is not None
        self.location_ = np.zeros(p, X.dtype) if centred else X.mean(axis=0)
        S = X if self.covariance else (X - self.location_).T @ (X - self.location_) / len(X)
        # Independent variables pad a small S to a shape that is already compiled.
        S = scipy.linalg.block_diag(S, np.eye(-p % 10 if p < 20 else 0, dtype=S.dtype))
        with solving():
            solution = graphical_lasso(S, self.alpha, tol=self.tol, max_iter=self.max_iter)
        self.precision_ = np.array(solution.x)[:p, :p]
        self.covariance_ = np.linalg.inv(self.precision_)
        self.n_iter_ = max(int(solution.stats.iterations), 1)
        return self
