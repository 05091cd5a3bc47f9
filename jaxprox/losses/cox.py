"""The Cox proportional hazards model."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._input.arrays import as_parameter, as_real, pad_to
from jaxprox._input.frames import row_labels, warn_if_reordered
from jaxprox._input.labels import Names, numbered, numbered_as
from jaxprox._input.rules import finite
from jaxprox._jax.entry import entry_point
from jaxprox._jax.module import Rule, enforce, is_traced
from jaxprox._jax.numerics import eps, plus_diagonal, quotient, sum_of
from jaxprox._jax.sharding import may_be_sharded
from jaxprox._jax.types import ArrayLike, MatrixLike, PyTree, Rows
from jaxprox._linalg.gram import gram_of
from jaxprox.losses.base import Parametrization
from jaxprox.losses.event_times import in_ranks, reached
from jaxprox.losses.linear import LinearModel
from jaxprox.losses.prediction import on_rows
from jaxprox.losses.predictor import LinearPredictor
from jaxprox.losses.risk_sets import RiskSets
from jaxprox.operators.base import HasGram
from jaxprox.operators.intercept import centred

RULES = "breslow", "efron"
_OF_TIME = "time", "time_rank", "start", "start_rank", "entry", "strata"


class Cox(LinearModel):
    """Cox's proportional hazards model: the mean of eventᵢ·(log Σ exp(zⱼ) − zᵢ).

    That is the negative log partial likelihood, divided by the number of rows n.
    The inner sum runs over the rows still at risk, startⱼ < timeᵢ ≤ timeⱼ, in the same stratum.
    The rows are sorted when the loss is built, and each evaluation then costs O(n), or O(n log n)
    with `start`.

    Args:
        X: As in `LinearModel`.
        time: When each row had its event or was censored. Times that differ only
            by float64's rounding are tied.
        event: 1 for an event, 0 for censoring.
        ties: `"breslow"`, or `"efron"`, which takes the events that share a time out of the risk
            set by equal fractions.
        start: When each row came under observation, for late entry or covariates that change.
        strata: A label for each row. Each stratum has its own baseline hazard.
        intercept: Must be false: the likelihood does not depend on a constant.
        sample_weight: Weights on both the rows and the risk sets, scaled to have mean 1 over
            those that are positive. With Breslow's rule, whole numbers give the solution for
            repeated rows.
        offset: As in `LinearModel`.

    >>> g = losses.Cox([[0.0], [1.0]], time=[1.0, 2.0], event=[1, 0])
    >>> print(f"{g(jnp.zeros(1)):.3f}")  # log(2) / 2
    0.347
    """

    static = ("ties", "stratum_names")
    elementwise = row_separable = False
    convex = classifies = known_scale = shares_terms = True
    inverse_link = staticmethod(jnp.exp)
    response = "event"
    _risk_sets: RiskSets | None = None
    order: ArrayLike
    tie: ArrayLike
    time_rank: ArrayLike
    start: ArrayLike = None
    strata: ArrayLike = None
    stratum_names: tuple[Any, ...] | None = None
    start_rank: ArrayLike = None
    """The number of times that are not after each start, less one."""
    entry: ArrayLike = None
    """For each row, the `tie` of the first row in `order` whose time it was not yet at risk at."""

    def __init__(
        self,
        X: MatrixLike,
        time: ArrayLike,
        event: ArrayLike,
        *,
        ties: str = "breslow",
        start: ArrayLike = None,
        strata: ArrayLike = None,
        **options: Any,
    ) -> None:
        if type(self).row_loss is not LinearModel.row_loss:
            raise TypeError(
                f"{type(self).__name__} defines row_loss, but Cox's loss is not a sum of such "
                "terms; derive from losses.LinearModel, or pass a function as g."
            )
        if ties not in RULES:
            raise ValueError(f"ties must be 'breslow' or 'efron', but is {ties!r}.")
        if options.get("intercept"):
            raise ValueError("intercept must be False: Cox's likelihood ignores a constant.")
        first = {"event": event} if row_labels(X) is None else {"X": X}
        rows = first | {"time": time, "start": start, "strata": strata}
        warn_if_reordered({name: row_labels(each) for name, each in rows.items()})
        time = as_real("time", time)
        enforce([finite("time", time)] if time.size else [])
        super().__init__(X, event, **options)
        self.ties = ties
        self.per_row("time", time, self.y.dtype)
        # Not in X's dtype, and kept on the host, where float64 stays so.
        self.time = as_parameter("time", time).ravel()
        if start is not None:
            self.per_row("start", start := as_real("start", start), self.y.dtype)
            self.start = as_parameter("start", start := start.ravel())
        if strata is not None:
            self.strata, self.stratum_names = numbered("strata", strata, len(self.y))
        vars(self).update(in_ranks(time.ravel(), start, self.strata))

    @entry_point
    def survival(
        self,
        x: PyTree,
        X: MatrixLike,
        times: ArrayLike,
        *,
        offset: ArrayLike = None,
        strata: ArrayLike = None,
        baseline: str = "breslow",
    ) -> jax.Array:
        """The probability of surviving beyond each time, for each row of X.

        It is exp(−H(t)·exp(z)), where H is the estimate of the cumulative baseline hazard.

        Args:
            x: A solution's x, or a stack of them, whose axes then come first.
            X: New rows, or `None` for the model's own.
            times: A vector, in any order.
            offset: For the new rows, if the model has one.
            strata: For the new rows, if the model has them.
            baseline: The rule for tied events in H: `"breslow"`, or `"efron"`, which is R's
                default. It need not be the model's `ties`.

        >>> g = losses.Cox([[0.0], [0.0]], time=[1.0, 2.0], event=[1, 0])
        >>> -jnp.log(g.survival(jnp.zeros(1), [[0.0]], [1.5, 2.5])).round(3)  # H
        Array([[0.5, 0.5]], dtype=float32)
        """
        new, times = on_rows(self, X, offset), as_parameter("times", times).ravel()
        enforce([Rule("times has NaN entries.", lambda t: t == t, (times,))])
        if not times.size:
            raise ValueError("times is empty.")
        check_baseline(baseline)
        if X is not None or strata is not None:
            names = None if self.strata is None else self.stratum_names or ()
            new = new.replace(strata=strata_of_new_rows(strata, new.X.shape[0], names))
        model = self.replace(ties=baseline)
        return self._for_each(x, _survival, model, new, reached(self.time, times))

    def rules(self) -> list[Rule]:
        message = "event must hold 1 for an event and 0 for censoring."
        events = Rule(message, lambda event: (event == 0) | (event == 1), (self.y,))
        message = "event holds no event, so there is nothing to fit; 1 marks one, and 0 censoring."
        weights = 1 if self.sample_weight is None else self.sample_weight
        some = Rule(message, lambda event, w: (event * w).max() > 0, (self.y, weights))
        rules = [events, finite("time", self.time), *super().rules(), some]
        if self.start is not None:
            message = "start must be before time in every row, and not NaN."
            arrays = self.start, self.start_rank, self.time_rank
            rules.append(Rule(message, lambda s, a, b: (s == s) & (a < b), arrays))
        return rules

    def padded(self, n: int, p: int) -> Self:
        order = np.append(self.order, np.arange(len(self.y), n, dtype=np.int32))
        # The new rows are copies of the last in order, as far as time goes.
        source = np.minimum(np.arange(n), len(self.y))
        source[len(self.y) :] = np.asarray(self.order)[-1]
        copied = {name: getattr(self, name) for name in _OF_TIME if getattr(self, name) is not None}
        copied = {name: np.asarray(rows)[source] for name, rows in copied.items()}
        return (
            super().padded(n, p).replace(order=order, tie=pad_to(self.tie, (n,), "edge"), **copied)
        )

    def parametrize(self, free: tuple[bool, ...]) -> Parametrization:
        # A constant in z changes nothing but the rounding.
        X = centred(self.X, centre := self.centres())[0]
        # A Hessian matrix takes all of X in the order of time, and a product only one vector.
        g = LinearPredictor(self.prepared().replace(X=X))
        return Parametrization(g.replace(matrix_free=may_be_sharded(X)), centre=centre)

    def prepared(self) -> Self:
        return self.replace(_risk_sets=self.risk_sets)

    def reweighted(self, factors: jax.Array) -> Self:
        return super().reweighted(factors).replace(_risk_sets=None)

    @property
    def risk_sets(self) -> RiskSets:
        if self._risk_sets is not None:
            return self._risk_sets
        return RiskSets.of(
            self.order,
            self.tie,
            self.y,
            self.weights,
            self.ties == "efron",
            self.strata,
            self.entry,
        )

    def total(self, predictions: jax.Array, rows: Rows = slice(None)) -> jax.Array:
        return self.risk_sets.loss(self.with_offset(predictions))

    def curvatures(self, predictions: jax.Array, slopes: jax.Array) -> jax.Array:
        # The expected number of events of each row, which bounds the diagonal from above.
        return jnp.abs(slopes + self.sample_size)

    @property
    def has_gram(self) -> bool:
        return isinstance(self.X, HasGram) and self.start is None

    def gram(self, predictions: jax.Array, curvatures: jax.Array) -> jax.Array:
        X = self.X.to_matrix(predictions.dtype)
        parts = self.risk_sets.spreads(self.with_offset(predictions), curvatures, X)
        # The gradient is observed less expected, known to ε of those. A curvature below that, as
        # where a group has no events, would turn its rounding into steps of any length.
        floor = eps(X) * self.X.column_squares(curvatures).ravel()
        return plus_diagonal(sum(gram_of(*each) for each in parts), floor)  # type: ignore[arg-type]

    def curvature_terms(
        self, predictions: jax.Array, curvatures: jax.Array, v: jax.Array
    ) -> jax.Array:
        if self.start is not None:
            return super().curvature_terms(predictions, curvatures, v)
        parts = self.risk_sets.spreads(self.with_offset(predictions), curvatures, v)
        return sum(weights * spread**2 for spread, weights in parts)  # type: ignore[return-value]

    def identifiable(self, z: jax.Array) -> jax.Array:
        if self.strata is None:
            return z - sum_of(self.weights * z)
        sums = (
            jax.ops.segment_sum(a, self.strata, z.size) for a in (self.weights * z, self.weights)
        )
        return z - quotient(*sums)[self.strata]

    @property
    def observed(self) -> ArrayLike:
        if is_traced(self.time, self.y):
            return jnp.column_stack([jnp.asarray(a, float) for a in (self.time, self.y)])
        return np.column_stack([self.time, self.y])

    def saturated(self) -> jax.Array:
        return self.risk_sets.saturated()

    @property
    def sample_size(self) -> jax.Array:
        return self.weights * self.y


def check_baseline(baseline: str) -> None:
    if baseline not in RULES:
        raise ValueError(f"baseline must be 'breslow' or 'efron', but is {baseline!r}.")


def strata_of_new_rows(strata: ArrayLike, n: int, names: Names | None) -> ArrayLike:
    """Their numbers in a model whose strata have these names, or `None` if it has no strata."""
    if (names is None) != (strata is None):
        raise ValueError("strata must be given for the new rows just if the model has strata.")
    return None if names is None else numbered_as("strata", strata, n, names)


def _survival(x: PyTree, g: Cox, new: Cox, counts: jax.Array) -> jax.Array:
    """At the times which so many of the model's own have reached. All is done in logarithms."""
    z, order = g.with_offset(g.linear_part(x)), jnp.argsort(counts)
    centre = g.weights @ z  # It cancels, and would only take digits.
    # A finite stand-in for the logarithm of zero keeps the derivatives finite.
    largest, sets = jnp.finfo(z.dtype).max, g.risk_sets
    jumps = jnp.maximum(sets.log_hazards(z - centre), -largest / 4)
    first = jnp.searchsorted(counts[order], g.time_rank[sets.order], "right")
    stratum = jnp.zeros_like(first) if g.strata is None else g.strata[sets.order]
    shape = 1 if g.strata is None else len(g.stratum_names or z), counts.size + 1
    peaks = jnp.full(shape, -largest / 4).at[stratum, first].max(lax.stop_gradient(jumps))
    sums = jnp.zeros_like(peaks).at[stratum, first].add(jnp.exp(jumps - peaks[stratum, first]))
    logs = lax.cumlogsumexp(peaks + jnp.log(jnp.where(sums > 0, sums, 1)), axis=1)
    logs = logs[:, jnp.argsort(order)]
    risks = (new.with_offset(new.linear_part(x)) - centre).astype(z.dtype)[:, None]
    logs = risks + (logs if g.strata is None else logs[new.strata])
    return jnp.exp(-jnp.exp(jnp.minimum(logs, jnp.log(largest) / 2)))
