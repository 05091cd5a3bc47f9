"""An estimator for times to an event."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.utils.validation import column_or_1d

from jaxprox import losses, penalties
from jaxprox._core.measures import HeldOut, ordered_pairs
from jaxprox._input.arrays import as_real
from jaxprox._input.frames import row_labels, warn_if_reordered
from jaxprox._jax.entry import warn
from jaxprox._jax.program import program
from jaxprox._jax.types import ArrayLike, MatrixLike
from jaxprox.estimators.base import (
    ONE_THREAD,
    Data,
    ElasticNetPenalty,
    Regressor,
    check_number,
    solving,
)
from jaxprox.losses.cox import RULES, check_baseline, strata_of_new_rows
from jaxprox.losses.event_times import reached


class _Baseline(NamedTuple):
    """A stratum's cumulative hazard, in logarithms, from each of its events on."""

    times: np.ndarray
    logs: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        counts = reached(self.times, times) if self.times.size else np.zeros(times.shape, int)
        return np.append(-np.inf, self.logs)[counts]


class CoxRegressor(ElasticNetPenalty, Regressor):
    """Minimises `losses.Cox` + alpha·(l1_ratio·‖w‖₁ + ½(1 − l1_ratio)‖w‖²).

    y has the columns (time, event) or (start, time, event). It may also be a structured array of
    an event and a time, as in scikit-survival, or just the times if none is censored.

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

    def fit(
        self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike = None, strata: ArrayLike = None
    ) -> Self:
        """Set `coef_`, `n_iter_` and `event_times_`. Each stratum has its own baseline hazard."""
        check_number("alpha", self.alpha)
        warn_if_reordered({"X": row_labels(X), "strata": row_labels(strata)})
        data = self._read(X, _as_columns(y), sample_weight, multi_output=True, y_numeric=True)
        loss = functools.partial(losses.Cox, strata=strata)
        self._solve(loss, data, penalties.ElasticNet(self.alpha, self.l1_ratio))
        z = data.X @ self.coef_
        self._centre, self._extremes = np.average(z, weights=data.weights), (z.min(), z.max())
        with solving():
            g = self._loss(loss, data._replace(X=(z - self._centre)[:, None].astype(float)))
            jumps = jax.device_get(_log_hazards(g))
        self.event_times_ = np.sort(g.time)[np.unique(g.time_rank[np.asarray(g.y) > 0])]
        self._strata = g.stratum_names
        self._baselines = {rule: _cumulated(g, *jumps[rule]) for rule in RULES}
        return self

    def predict(self, X: MatrixLike) -> np.ndarray:
        """The relative risk exp(X·coef_).

        If that overflows or underflows on the rows of the fit, as a calendar year can make it, the
        risk is relative to their mean instead.
        """
        z = self._linear(X)
        limits = np.log([np.finfo(z.dtype).smallest_subnormal, np.finfo(z.dtype).max])
        in_range = limits[0] < self._extremes[0] and self._extremes[1] < limits[1]
        return np.exp(z if in_range else z - self._centre)

    def predict_survival(
        self, X: MatrixLike, times: ArrayLike, strata: ArrayLike = None, baseline: str = "breslow"
    ) -> np.ndarray:
        """The chance of no event by each time, of shape (rows, times).

        `strata` and `baseline` are as in `losses.Cox.survival`.
        """
        z, times = self._linear(X) - self._centre, as_real("times", times).ravel()
        check_baseline(baseline)
        if baseline not in self._baselines:
            raise ValueError(f"This model was stored without the baseline {baseline!r}; refit it.")
        if np.isnan(times).any():
            raise ValueError("times has NaN entries.")
        strata = strata_of_new_rows(strata, len(z), self._strata)
        used, rows = np.unique(np.zeros(len(z), int) if strata is None else strata, False, True)
        logs = np.array([self._baselines[baseline][k].at(times) for k in used])[rows]
        with np.errstate(over="ignore"):
            return np.exp(-np.exp(logs + z[:, None]))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_baseline" in state:  # Versions 1 and 2 stored Breslow's curve for a risk of 1.
            state = state | {"_strata": None, "_extremes": (state["_centre"],) * 2}
            with np.errstate(divide="ignore"):
                logs = np.log(-np.log(state.pop("_baseline")[1:]))
            state["_baselines"] = {"breslow": [_Baseline(state["event_times_"], logs)]}
        super().__setstate__(state)

    def score(
        self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike = None, strata: ArrayLike = None
    ) -> float:
        """Harrell's concordance between the risks and the order of events, within any `strata`."""
        z = self._linear(X)
        data = Data(z[:, None], np.asarray(_as_columns(y), float), sample_weight, None)
        with solving():
            g = self._loss(functools.partial(losses.Cox, strata=strata), data)
            if strata is not None:  # Each stratum gets a period of its own.
                period, start = g.strata * (len(z) + 1.0), -1 if g.start is None else g.start_rank
                y = np.column_stack([period + start, period + g.time_rank, g.y])
                g = self._loss(losses.Cox, data._replace(y=y))
            right, pairs = map(float, _concordance(g, z))
        if not pairs:
            message = "No row outlives an event, so there is no concordance."
            warn(message, UndefinedMetricWarning)
        return right / pairs if pairs else np.nan

    def _loss(self, loss: Callable[..., losses.Cox], data: Data) -> losses.Cox:  # type: ignore[override]
        y = np.column_stack([data.y, np.ones(len(data.y))]) if data.y.ndim == 1 else data.y
        if y.shape[1] not in (2, 3):
            raise ValueError(
                f"y has shape {y.shape}; pass the columns (time, event) or (start, time, event)."
            )
        start = y[:, 0] if y.shape[1] == 3 else None
        return loss(data.X, *y.T[-2:], ties=self.ties, start=start, sample_weight=data.weights)


def _cumulated(g: losses.Cox, order: np.ndarray, jumps: np.ndarray) -> list[_Baseline]:
    """For each stratum, from the logarithms of the jumps at the rows in `order`."""
    times = np.sort(g.time)[g.time_rank[order]]
    ends: Any = [] if g.strata is None else np.flatnonzero(np.diff(g.strata[order])) + 1
    parts = zip(np.split(times, ends), np.split(jumps, ends), strict=True)
    return [
        _Baseline(own[logs > -np.inf][::-1], np.logaddexp.accumulate(logs[logs > -np.inf][::-1]))
        for own, logs in parts
    ]


@program
def _log_hazards(g: losses.Cox) -> dict[str, Any]:
    z = g.linear_part(jnp.ones(1, g.y.dtype))
    sets = {rule: g.replace(ties=rule).risk_sets for rule in RULES}
    return {rule: (each.order, each.log_hazards(z)) for rule, each in sets.items()}


def _as_columns(y: ArrayLike) -> ArrayLike:
    if names := getattr(getattr(y, "dtype", None), "names", None):

        def like_event(name: str) -> tuple[Any, ...]:
            return y[name].dtype == bool, np.isin(y[name], (0, 1)).all() and y[name].any()

        event = max(reversed(names), key=like_event)
        return np.column_stack([*(y[name] for name in names if name != event), y[event]])
    if y is not None and np.asarray(y).shape[1:] == (1,):
        with ONE_THREAD:
            return column_or_1d(y, warn=True)
    return y


@program
def _concordance(g: losses.Cox, z: ArrayLike) -> Any:
    return ordered_pairs("concordance", HeldOut(g, jnp.arange(z.size), g.weights), z)
