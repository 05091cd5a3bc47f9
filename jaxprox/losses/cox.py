"""The Cox proportional hazards model."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._input.arrays import as_real, pad_to
from jaxprox._input.rules import finite
from jaxprox._jax.module import Rule, enforce, is_traced
from jaxprox._jax.numerics import quotient
from jaxprox._jax.types import ArrayLike, MatrixLike
from jaxprox.losses.linear import LinearModel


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
    convex = True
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
        return [events, finite("time", self.time), *super().rules()]

    def padded(self, n: int, p: int) -> Self:
        order = np.append(self.order, np.arange(len(self.y), n, dtype=np.int32))
        time, tie = (pad_to(each, (n,), "edge") for each in (self.time, self.tie))
        return super().padded(n, p).replace(time=time, order=order, tie=tie)

    def total(self, predictions: jax.Array, rows: Any = None) -> jax.Array:
        z, weights = self.with_offset(predictions)[self.order], self.weights[self.order]
        event = jnp.asarray(self.y)[self.order] > 0
        counts = jnp.where(event, weights, 0)
        # Rows at risk come first, so a running maximum keeps every risk set's sum in range.
        last = jax.ops.segment_max(jnp.arange(z.size), self.tie, z.size)[self.tie]
        present = jnp.where(weights > 0, z, jnp.min(z))
        peak = lax.cummax(lax.stop_gradient(present))[last]
        # Only a row of weight zero can be above the peak; the cap keeps its term finite.
        hazard = jnp.sum(weights > 0, dtype=z.dtype) * weights * jnp.exp(jnp.minimum(z - peak, 30))
        at_risk = _rescaled_cumsum(hazard, peak)[last]
        shares = counts
        if self.ties == "efron":
            tied = (counts > 0).astype(z.dtype)
            number, rank = self._tie_sum(tied), jnp.cumsum(tied)[last] - jnp.cumsum(tied)
            at_risk -= tied * quotient(rank, number) * self._tie_sum(tied * hazard)
            shares = tied * quotient(self._tie_sum(counts), number)
        logs = jnp.log(jnp.where(at_risk > 0, at_risk, 1))
        return jnp.sum(shares * logs + counts * (peak - z))

    def curvatures(self, predictions: jax.Array) -> jax.Array:
        # The expected number of events of each row, which bounds the diagonal from above.
        expected = jax.grad(self.total)(predictions) + self.weights * self.y
        return jnp.abs(expected)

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
