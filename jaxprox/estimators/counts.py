"""An estimator for counts."""

from typing import Any, Self

import numpy as np
from sklearn.metrics import d2_tweedie_score

from jaxprox import losses, penalties
from jaxprox._jax.types import ArrayLike, MatrixLike
from jaxprox.estimators.base import ElasticNetPenalty, Regressor, check_choice, check_number


class PoissonRegressor(ElasticNetPenalty, Regressor):
    """Minimises the mean of exp(z) − yz + alpha·(l1_ratio·‖w‖₁ + ½(1 − l1_ratio)‖w‖²).

    The default `l1_ratio` of 0 is scikit-learn's model. `solver` and `verbose` have no effect.
    """

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        solver: str = "lbfgs",
        verbose: int = 0,
    ) -> None:
        self.alpha, self.l1_ratio, self.warm_start = alpha, l1_ratio, warm_start
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter
        self.solver, self.verbose = solver, verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike = None) -> Self:
        """Set `coef_`, `intercept_`, `n_iter_` and `solver_`, which only repeats `solver`."""
        check_number("alpha", self.alpha)
        check_choice(
            "solver",
            self.solver,
            "auto",
            "lbfgs",
            "newton-cholesky",
            "newton-cg",
            "newton-cd",
            "newton-cd-gram",
        )
        data = self._read(X, y, sample_weight, y_numeric=True)
        self._solve(losses.Poisson, data, penalties.ElasticNet(self.alpha, self.l1_ratio))
        self.solver_ = self.solver
        return self

    def predict(self, X: MatrixLike) -> np.ndarray:
        """The expected counts."""
        return np.exp(self._linear(X))

    def score(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike = None) -> float:
        """The share of the Poisson deviance that is explained."""
        return d2_tweedie_score(y, self.predict(X), sample_weight=sample_weight, power=1)
