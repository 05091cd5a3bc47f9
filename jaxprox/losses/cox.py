"""The Cox proportional hazards model."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._input.arrays import as_real, pad_to
from jaxprox._input.frames import row_labels, warn_if_reordered
from jaxprox._input.rules import finite
from jaxprox._jax.module import Rule, enforce, is_traced
from jaxprox._jax.numerics import eps, plus_diagonal, sum_of
from jaxprox._jax.sharding import is_sharded
from jaxprox._jax.types import ArrayLike, MatrixLike
from jaxprox.losses.base import Parametrization
from jaxprox.losses.linear import LinearModel
from jaxprox.losses.predictor import LinearPredictor
from jaxprox.losses.risk_sets import RiskSets
from jaxprox.operators.base import HasGram
from jaxprox.operators.dense import gram_of
from jaxprox.operators.intercept import centred


class Cox(LinearModel):
    """The negative log partial likelihood over n: the mean of eventᵢ·(log Σ exp(zⱼ) − zᵢ).

    The inner sum runs over the rows still at risk, timeⱼ ≥ timeᵢ. One sort is made when the loss
    is built, and each evaluation then costs O(n).

    Args:
        X: As in `LinearModel`.
        time: When each row had its event or was censored.
        event: 1 for an event, 0 for censoring.
        ties: `"breslow"`, or `"efron"`, which takes the events that share a time out of the risk
            set by equal fractions.
        intercept: Must be false: the likelihood does not depend on a constant.
        sample_weight: Weights on both the rows and the risk sets, scaled to have mean 1 over
            those that are positive. With Breslow's rule, whole numbers give the solution for
            repeated rows.
        offset: As in `LinearModel`.
    """

    static = ("ties",)
    elementwise = row_separable = False
    convex = classifies = True
    inverse_link = staticmethod(jnp.exp)
    response = "event"
    _risk_sets: RiskSets | None = None

    def __init__(
        self,
        X: MatrixLike,
        time: ArrayLike,
        event: ArrayLike,
        *,
        ties: str = "breslow",
        **options: Any,
    ) -> None:
        if ties not in ("breslow", "efron"):
            raise ValueError(f"ties must be 'breslow' or 'efron', but is {ties!r}.")
        if options.get("intercept"):
            raise ValueError("intercept must be False: Cox's likelihood ignores a constant.")
        warn_if_reordered({"X": row_labels(X), "time": row_labels(time)})
        if row_labels(X) is None:
            warn_if_reordered({"event": row_labels(event), "time": row_labels(time)})
        time = as_real("time", time)
        enforce([finite("time", time)] if time.size else [])
        super().__init__(X, event, **options)
        self.ties = ties
        self.time = self.per_row("time", time, self.y.dtype)
        # Sorted as given, since rounding to X's dtype could tie times that differ.
        xp: Any = jnp if is_traced(time) else np
        time = xp.asarray(time).ravel()
        self.order = xp.argsort(time)[::-1].astype("int32")
        latest_first = time[self.order]
        changes = latest_first[1:] != latest_first[:-1]
        self.tie = xp.concatenate([xp.zeros(1, "int32"), xp.cumsum(changes, dtype="int32")])

    def rules(self) -> list[Rule]:
        message = "event must hold 1 for an event and 0 for censoring."
        events = Rule(message, lambda event: (event == 0) | (event == 1), (self.y,))
        message = "event holds no event, so there is nothing to fit; 1 marks one, and 0 censoring."
        weights = 1 if self.sample_weight is None else self.sample_weight
        some = Rule(message, lambda event, w: (event * w).max() > 0, (self.y, weights))
        return [events, finite("time", self.time), *super().rules(), some]

    def padded(self, n: int, p: int) -> Self:
        order = np.append(self.order, np.arange(len(self.y), n, dtype=np.int32))
        time, tie = (pad_to(each, (n,), "edge") for each in (self.time, self.tie))
        return super().padded(n, p).replace(time=time, order=order, tie=tie)

    def parametrize(self, free: tuple[bool, ...]) -> Parametrization:
        # A constant in z changes nothing but the rounding.
        X = centred(self.X, self.centres())[0]
        return Parametrization(LinearPredictor(self.prepared().replace(X=X)))

    def prepared(self) -> Self:
        return self.replace(_risk_sets=self.risk_sets)

    def reweighted(self, factors: jax.Array) -> Self:
        return super().reweighted(factors).replace(_risk_sets=None)

    @property
    def risk_sets(self) -> RiskSets:
        if self._risk_sets is not None:
            return self._risk_sets
        return RiskSets.of(self.order, self.tie, self.y, self.weights, self.ties == "efron")

    def total(self, predictions: jax.Array, rows: Any = None) -> jax.Array:
        return self.risk_sets.loss(self.with_offset(predictions))

    def curvatures(self, predictions: jax.Array, slopes: jax.Array) -> jax.Array:
        # The expected number of events of each row, which bounds the diagonal from above.
        return jnp.abs(slopes + self.sample_size)

    @property
    def has_gram(self) -> bool:
        return isinstance(self.X, HasGram) and not is_sharded(self.X)

    def gram(self, predictions: jax.Array, curvatures: jax.Array) -> jax.Array:
        X = self.X.to_matrix(predictions.dtype)
        parts = self.risk_sets.spreads(self.with_offset(predictions), curvatures, X)
        # The gradient is observed less expected, known to ε of those. A curvature below that, as
        # where a group has no events, would turn its rounding into steps of any length.
        floor = eps(X) * self.X.column_squares(curvatures).ravel()
        return plus_diagonal(sum(gram_of(*each) for each in parts), floor)  # type: ignore[arg-type]

    def bend(self, predictions: jax.Array, curvatures: jax.Array, v: jax.Array) -> jax.Array:
        parts = self.risk_sets.spreads(self.with_offset(predictions), curvatures, v)
        return sum(weights * spread**2 for spread, weights in parts)  # type: ignore[return-value]

    def identifiable(self, z: jax.Array) -> jax.Array:
        return z - sum_of(self.weights * z)

    def saturated(self) -> jax.Array:
        return self.risk_sets.saturated()

    @property
    def sample_size(self) -> jax.Array:
        return self.weights * self.y
