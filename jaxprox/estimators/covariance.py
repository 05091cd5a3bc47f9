"""An estimator for a sparse precision matrix."""

from typing import Self

import numpy as np
import scipy.linalg
from sklearn.covariance import EmpiricalCovariance

from jaxprox._jax.types import ArrayLike, MatrixLike
from jaxprox.estimators.base import check_choice, check_number, read_table, solving
from jaxprox.graphical import graphical_lasso

_EPS = float(np.finfo(float).eps)


class GraphicalLasso(EmpiricalCovariance):
    """Minimises tr(SΘ) − log det Θ + alpha·Σ|Θᵢⱼ| off the diagonal, for the sample covariance S.

    With `covariance="precomputed"`, `fit` takes S itself. `mode`, `enet_tol`, `eps` and `verbose`
    have no effect.
    """

    store_precision = True
    mode, enet_tol, eps, verbose = "cd", 1e-4, _EPS, False  # An older pickle lacks them.

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        covariance: str | None = None,
        assume_centered: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
        mode: str = "cd",
        enet_tol: float = 1e-4,
        eps: float = _EPS,
        verbose: bool = False,
    ) -> None:
        self.mode, self.enet_tol, self.eps, self.verbose = mode, enet_tol, eps, verbose
        self.alpha, self.covariance, self.assume_centered = alpha, covariance, assume_centered
        self.tol, self.max_iter = tol, max_iter

    def fit(self, X: MatrixLike, y: ArrayLike = None) -> Self:
        """Set `location_`, `covariance_`, `precision_`, `n_iter_` and `costs_`.

        That holds one pair: the last objective, with scikit-learn's constant, and its duality gap.
        """
        check_choice("mode", self.mode, "cd", "lars")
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
        edges = np.abs(self.precision_ - np.diag(np.diag(self.precision_))).sum()
        linear = np.sum(S[:p, :p] * self.precision_) + self.alpha * edges
        constant = 2 * p * np.log(2 * np.pi)
        self.costs_ = [(linear - np.linalg.slogdet(self.precision_)[1] + constant, linear - p)]
        return self
