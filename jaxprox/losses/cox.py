"""The Cox proportional hazards model."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._input.arrays import as_real, pad_to
from jaxprox._input.frames import row_labels, warn_if_reordered
from jaxprox._input.rules import finite
from jaxprox._jax.module import Rule, enforce, is_traced
from jaxprox._jax.numerics import quotient
from jaxprox._jax.types import ArrayLike, MatrixLike
from jaxprox.losses.base import Parametrization
from jaxprox.losses.linear import LinearModel
from jaxprox.losses.predictor import LinearPredictor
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
        centre = self.centres()
        return Parametrization(LinearPredictor(self.replace(X=centred(self.X, centre)[0])))

    def total(self, predictions: jax.Array, rows: Any = None) -> jax.Array:
        z, weights = self.with_offset(predictions)[self.order], self.weights[self.order]
        event = jnp.asarray(self.y)[self.order] > 0
        counts = jnp.where(event, weights, 0)
        # Rows at risk come first, so a running maximum keeps every risk set's sum in range.
        last = self._last_of_tie()
        present = jnp.where(weights > 0, z, jnp.min(z))
        peak = lax.cummax(lax.stop_gradient(present))[last]
        # Only a row of weight zero can be above the peak; the cap keeps its term finite.
        hazard = jnp.sum(weights > 0, dtype=z.dtype) * weights * jnp.exp(jnp.minimum(z - peak, 30))
        at_risk = _rescaled_cumsum(hazard, peak)[last]
        return self._log_risks(at_risk, hazard, counts, last) + jnp.sum(counts * (peak - z))

    def identifiable(self, z: jax.Array) -> jax.Array:
        return z - self.weights @ z

    def saturated(self) -> jax.Array:
        # Each event's risk set is as good as empty but for the events at its own time.
        counts = self.sample_size[self.order]
        hazard = jnp.sum(self.weights > 0, dtype=counts.dtype) * counts
        return self._log_risks(self._tie_sum(hazard), hazard, counts, self._last_of_tie())

    @property
    def sample_size(self) -> jax.Array:
        return self.weights * self.y

    def _log_risks(
        self, at_risk: jax.Array, hazard: jax.Array, counts: jax.Array, last: jax.Array
    ) -> jax.Array:
        shares = counts
        if self.ties == "efron":
            tied = (counts > 0).astype(counts.dtype)
            number, rank = self._tie_sum(tied), jnp.cumsum(tied)[last] - jnp.cumsum(tied)
            at_risk -= tied * quotient(rank, number) * self._tie_sum(tied * hazard)
            shares = tied * quotient(self._tie_sum(counts), number)
        logs = jnp.log(jnp.where(at_risk > 0, at_risk, 1))
        return jnp.sum(shares * logs)

    def curvatures(self, predictions: jax.Array) -> jax.Array:
        # The expected number of events of each row, which bounds the diagonal from above.
        expected = jax.grad(self.total)(predictions) + self.sample_size
        return jnp.abs(expected)

    def _last_of_tie(self) -> jax.Array:
        return jax.ops.segment_max(jnp.arange(self.tie.size), self.tie, self.tie.size)[self.tie]

    def _tie_sum(self, values: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(values, self.tie, values.size)[self.tie]


def _rescaled_cumsum(terms: jax.Array, peak: jax.Array) -> jax.Array:
    """Σⱼ≤ᵢ termsⱼ·exp(peakⱼ − peakᵢ), for a peak that never falls."""

    def add(total: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        total = row[0] * total + row[1]
        return total, total

    def join(a: tuple[jax.Array, ...], b: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        return a[0] * b[0], b[0] * a[1] + b[1]

    rows = jnp.exp(-jnp.diff(peak, prepend=peak[:1])), terms
    return lax.platform_dependent(
        cpu=lambda: lax.scan(add, jnp.zeros((), terms.dtype), rows)[1],
        default=lambda: lax.associative_scan(join, rows)[1],
    )
