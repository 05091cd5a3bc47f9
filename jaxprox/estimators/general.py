"""Estimators for any linear model and any penalty."""

import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from jaxprox import losses, penalties
from jaxprox._jax.types import ArrayLike, MatrixLike, PenaltyTree
from jaxprox.estimators.base import Data, MultiOutput, solving
from jaxprox.estimators.cross_validated import CrossValidated
from jaxprox.losses.linear import LinearModel
from jaxprox.solvers.base import Solver


def _parameters(part: Any) -> dict[str, Any]:
    """The nested parameters of a penalty, or of a loss given by `functools.partial`."""
    if isinstance(part, functools.partial):
        return part.keywords
    return part._arguments() if isinstance(part, penalties.Penalty) else {}


def _with_parameters(part: Any, changes: dict[str, Any]) -> Any:
    if isinstance(part, penalties.Penalty):
        if unknown := changes.keys() - _parameters(part).keys():
            raise ValueError(
                f"{type(part).__name__} has no parameter {min(unknown)!r}; it has "
                f"{sorted(_parameters(part))}."
            )
        return part._with_arguments(changes)
    if not callable(part):
        raise ValueError(f"{part!r} has no parameter {min(changes)!r}; give a penalty or a loss.")
    return functools.partial(part, **changes)


class _General(MultiOutput):
    loss: Callable[..., LinearModel] | None

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, and with `deep` those of the loss and penalty, as in `penalty__lam`."""
        params = super().get_params(deep)
        for name in ("loss", "penalty") if deep else ():
            params |= {f"{name}__{key}": value for key, value in _parameters(params[name]).items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters. A nested one builds a new penalty or loss."""
        nested: dict[str, dict[str, Any]] = {"loss": {}, "penalty": {}}
        for key in list(params):
            name, _, inner = key.partition("__")
            if inner and name in nested:
                nested[name][inner] = params.pop(key)
        super().set_params(**params)
        for name, changes in nested.items():
            if changes:
                setattr(self, name, _with_parameters(getattr(self, name), changes))
        return self

    def predict(self, X: MatrixLike) -> np.ndarray:
        """The mean response: exp(z) for `Poisson` and `Gamma`, and probabilities for labels."""
        z = self._linear(X)
        with solving():
            return np.array(self._kind().inverse_link(z))

    def score(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike = None) -> float:
        """R², or the accuracy if the loss is for labels. A proportion counts as so many labels."""
        if not self._takes_labels():
            return super().score(X, y, sample_weight)
        z, y = self._linear(X), np.asarray(y, float)
        if issubclass(self._kind(), losses.Multinomial):
            right = z.argmax(axis=1) == y.ravel()
        else:
            share = np.maximum(y, 0).reshape(z.shape)
            right = np.where(z > 0, share, 1 - share).reshape(len(z), -1).mean(axis=1)
        return float(np.average(right, weights=sample_weight))

    def _kind(self) -> Any:
        """The class of the loss."""
        loss = self.loss or losses.LeastSquares
        while isinstance(loss, functools.partial):
            loss = loss.func
        return loss if isinstance(loss, type) else getattr(self, "_fitted_kind", losses.LinearModel)

    def _takes_labels(self) -> bool:
        return self._kind().classifies

    def _loss(self, loss: Callable[..., LinearModel], data: Data) -> LinearModel:
        g = super()._loss(loss, data)
        self._fitted_kind = type(g)
        return g


class GeneralizedLinearEstimator(_General):
    """Any linear model with any penalty.

    A search may name the penalty's parameters, as in `penalty__lam`, and the loss's keywords.
    Those of a sum's first term are as in `penalty__0__lam`.

    Args:
        loss: A class such as `losses.Poisson`, or a function with its signature, such as
            `functools.partial(losses.Huber, delta=1.0)`. By default `losses.LeastSquares`.
        penalty: A penalty, by default none.
        solver: As in `minimize`.
    """

    def __init__(
        self,
        loss: Callable[..., LinearModel] | None = None,
        penalty: PenaltyTree = None,
        *,
        solver: Solver | None = None,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
    ) -> None:
        self.loss, self.penalty, self.solver, self.warm_start = loss, penalty, solver, warm_start
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike = None) -> Self:
        """Set `coef_`, `intercept_` and `n_iter_`."""
        data = self._data(X, y, sample_weight)
        self._solve(self.loss or losses.LeastSquares, data, self.penalty, self.solver)
        return self


class GeneralizedLinearEstimatorCV(_General, CrossValidated):
    """`GeneralizedLinearEstimator` with the penalty's λ chosen by cross-validation.

    Args:
        penalty: A function from λ to a penalty, by default `penalties.L1`, or a penalty whose
            `lam` is then multiplied by λ.
        alphas: The grid of λ, or its length.
        eps: The ratio of the least λ to the greatest in the default grid.
        cv: A number of folds (5 by default), a splitter, or a list of splits.
        measure: As in `cross_validate`, with `standardize`.

    Attributes:
        alpha_: The best λ, which `coef_` is for.
        alpha_1se_: The largest λ within one standard error of it.
        alphas_: The grid, from the greatest down.
        cv_path_: The held-out measure, of shape (alphas, folds).
    """

    def __init__(
        self,
        loss: Callable[..., LinearModel] | None = None,
        penalty: Any = None,
        *,
        alphas: ArrayLike = 100,
        eps: float = 1e-3,
        cv: Any = None,
        measure: Any = None,
        standardize: bool = False,
        solver: Solver | None = None,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.loss, self.penalty, self.solver = loss, penalty, solver
        self.alphas, self.eps, self.cv = alphas, eps, cv
        self.measure, self.standardize = measure, standardize
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter

    def fit(
        self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike = None, **params: Any
    ) -> Self:
        """Choose `alpha_`, and fit all rows with it. `groups` goes to the splitter."""
        data, loss = self._data(X, y, sample_weight), self.loss or losses.LeastSquares
        options = {"measure": self.measure, "standardize": self.standardize, "solver": self.solver}
        self._choose(loss, data, self._family(), params, **options)
        return self

    def _family(self) -> Any:
        h = penalties.L1 if self.penalty is None else self.penalty
        if not isinstance(h, penalties.Penalty):
            return h
        if "lam" not in _parameters(h):
            raise ValueError(f"penalty {h!r} has no lam; pass a function from λ to a penalty.")
        return lambda lam: _with_parameters(h, {"lam": lam * _parameters(h)["lam"]})
