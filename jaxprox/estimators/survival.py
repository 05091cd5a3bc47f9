"""An estimator for times to an event."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from sklearn.utils.validation import column_or_1d

from jaxprox import losses, penalties
from jaxprox._core.measures import HeldOut, score
from jaxprox._jax.program import program
from jaxprox._jax.types import ArrayLike, MatrixLike
from jaxprox.estimators.base import ONE_THREAD, Data, Regressor, check_number, solving


class CoxRegressor(Regressor):
    """Minimises `losses.Cox` + alpha·(l1_ratio·‖w‖₁ + ½(1 − l1_ratio)‖w‖²).

    y has the columns (time, event) or (start, time, event). It may also be a structured array of
    a boolean event and a time, as in scikit-survival, or just the times if none is censored.

    Attributes:
        event_times_: The distinct times of events.
    """

    fit_intercept = False

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        l1_ratio: float = 1.0,
        ties: str = "breslow",
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
    ) -> None:
        self.alpha, self.l1_ratio, self.ties = alpha, l1_ratio, ties
        self.tol, self.max_iter, self.warm_start = tol, max_iter, warm_start

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # It predicts a risk, which is no estimate of y.
        return tags

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike = None) -> Self:
        """Set `coef_`, `n_iter_` and `event_times_`."""
        check_number("alpha", self.alpha)
        data = self._read(X, _as_columns(y), sample_weight, multi_output=True, y_numeric=True)
        self._solve(losses.Cox, data, penalties.ElasticNet(self.alpha, self.l1_ratio))
        z = data.X @ self.coef_
        self._centre = np.average(z, weights=data.weights)
        with solving():
            g = self._loss(losses.Cox, data._replace(X=(z - self._centre)[:, None]))
            self.event_times_ = np.unique(np.asarray(g.time)[np.asarray(g.y) > 0])
            # Padded, so that data with other ties compile nothing.
            times = np.resize(self.event_times_, len(z))
            curve = np.array(g.survival(np.ones(1), np.zeros((1, 1)), times))
        self._baseline = np.append(1, curve[0, : self.event_times_.size])
        return self

    def predict(self, X: MatrixLike) -> np.ndarray:
        """The relative risk exp(X·coef_)."""
        return np.exp(self._linear(X))

    def predict_survival(self, X: MatrixLike, times: ArrayLike) -> np.ndarray:
        """The chance of no event by each time, of shape (rows, times), from Breslow's baseline."""
        risks = np.exp(self._linear(X) - self._centre)
        return self._baseline[np.searchsorted(self.event_times_, times, "right")] ** risks[:, None]

    def score(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike = None) -> float:
        """Harrell's concordance between the risks and the order of events."""
        z = self._linear(X)
        data = Data(z[:, None], np.asarray(_as_columns(y), float), sample_weight, None)
        with solving():
            return float(_concordance(self._loss(losses.Cox, data), z))

    def _loss(self, loss: Callable[..., losses.Cox], data: Data) -> losses.Cox:  # type: ignore[override]
        y = np.column_stack([data.y, np.ones(len(data.y))]) if data.y.ndim == 1 else data.y
        if y.shape[1] not in (2, 3):
            raise ValueError(
                f"y has shape {y.shape}; pass the columns (time, event) or (start, time, event)."
            )
        start = y[:, 0] if y.shape[1] == 3 else None
        return loss(data.X, *y.T[-2:], ties=self.ties, start=start, sample_weight=data.weights)


def _as_columns(y: ArrayLike) -> ArrayLike:
    if names := getattr(getattr(y, "dtype", None), "names", None):
        return np.column_stack(
            [y[name] for name in sorted(names, key=lambda n: y[n].dtype == bool)]
        )
    if y is not None and np.asarray(y).shape[1:] == (1,):
        with ONE_THREAD:
            return column_or_1d(y, warn=True)
    return y


@program
def _concordance(g: losses.Cox, z: ArrayLike) -> Any:
    return score("concordance", HeldOut(g, jnp.arange(z.size), g.weights), z)
