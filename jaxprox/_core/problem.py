"""g + h on flat vectors."""

from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp

from jaxprox._core.basis import InUserBasis
from jaxprox._jax.module import Module
from jaxprox._jax.numerics import reduce_together, sum_of
from jaxprox._jax.types import PyTree
from jaxprox.losses.plus_separable import PlusSeparable, WithRemainder
from jaxprox.losses.predictor import LinearPredictor
from jaxprox.losses.smooth import Point, Restrictable, Smooth, linearization_error
from jaxprox.penalties.terms import Dual, Terms


class Multipliers(NamedTuple):
    """v and σ in flat vectors: those of the terms φ(Bx), and then those of the loss's rows."""

    values: jax.Array
    sigma: jax.Array


class WarmStart(NamedTuple):
    """What an earlier solution gives besides its x."""

    multipliers: tuple[jax.Array, ...]
    """One array for each `LinearConstraint`, or none."""
    sound: jax.Array
    """False if that solve failed."""


class Problem(Module):
    """A loss and a convex h. A smooth remainder of the user's penalty counts as part of g."""

    stiffness: jax.Array | None = None
    """The factor by which smoothed kinks raise g's curvature, but not the rounding in its value."""
    basis: jax.Array | None = None
    """A change of basis among the unpenalised rows of x, in which `loss` is written."""
    warm_start: WarmStart | None = None
    least_diagonal: jax.Array | None = None
    """For the scaling, if g is only a sample that may show too little curvature."""
    has_multipliers: bool = False
    """Whether they stand for a part of h or of the loss, which `h` and `g` then leave out."""

    def __init__(self, loss: Smooth, h: Terms) -> None:
        if isinstance(loss, WithRemainder):
            h, loss = h.with_remainders(cast(Terms, loss.term)), loss.loss
        self.loss = loss
        self.h, self.remainder = h.split()

    @property
    def g(self) -> Smooth:
        return self.loss if self.remainder is None else PlusSeparable(self.loss, self.remainder)

    @property
    def matrix_free(self) -> bool:
        return self.loss.matrix_free

    @property
    def needs_multipliers(self) -> bool:
        """Whether g has a kink, or h has no exact prox."""
        return self.h.iterative or (self.predictor is not None and self.predictor.model.has_kink)

    @property
    def may_recede(self) -> bool:
        """Whether the types of g and h allow a direction of recession, for positive scalars."""
        if self.h.iterative or not self.loss.may_recede:
            return False
        # A lone intercept is the loss's own concern.
        penalties = self.h.penalties[:1] if self.predictor else self.h.penalties
        weights = (a for a in jax.tree.leaves(penalties) if jnp.result_type(a).kind == "f")
        open_ended = any(h.is_zero or (h.constrains and h.exact.separable) for h in penalties)
        return open_ended or self.remainder is not None or any(map(jnp.ndim, weights))

    @property
    def predictor(self) -> LinearPredictor | None:
        """The loss, if it is a function of linear predictions."""
        return self.loss if isinstance(self.loss, LinearPredictor) else None

    def without_matrices(self) -> Self:
        return self.replace(loss=self.loss.replace(matrix_free=True))

    def for_derivatives(self) -> Self:
        """The same problem, in which a weight that is zero may still have a derivative."""
        exact = self.replace(loss=self.loss.replace(exact_curvature=True))
        if self.basis is None:
            return exact
        return exact.replace(remainder=InUserBasis(self.h, self.basis), basis=None)

    def extend(self, x: jax.Array, cache: PyTree) -> Point:
        """g at x, from the cache of a point with the same nonzero entries."""
        g, point = self.g, self.loss.extend(x, cache)
        return g.added_to(point) if isinstance(g, PlusSeparable) else point

    def objective(self, point: Point) -> jax.Array:
        return point.value + sum_of(self.h.summands(point.x))

    def forward_backward(
        self, point: Point, step: jax.Array, dual: Dual | None
    ) -> tuple[jax.Array, Dual | None]:
        """prox(x − step·∇g(x))."""
        return self.h.prox(point.x - step * point.gradient, step, dual)

    def feasible(self, x: jax.Array) -> jax.Array:
        """x if it is in the domain of h, else a nearby point that is."""
        if self.h.piecewise_quadratic:
            return self.h.pieces(x.dtype).clip(x)
        # A vanishing step changes nothing but what a constraint's test forgave.
        step = jnp.where(jnp.isfinite(self.h(x)), jnp.finfo(x.dtype).tiny ** 0.5, 1).astype(x.dtype)
        moved = self.h.prox(x, jnp.full_like(x, step), None)[0]
        return jnp.where(jnp.all(jnp.isfinite(moved)), moved, x)

    def predicted_change(self, start: Point, target: jax.Array) -> jax.Array:
        """Δ, the change in g + h from `start` to `target` if g were linear."""
        linear, penalty = reduce_together(sums=self.predicted_terms(start, target))
        return linear + penalty

    def predicted_terms(self, start: Point, target: jax.Array) -> list[jax.Array]:
        """Two vectors whose entries add up to Δ."""
        penalty = self.h.summands(target) - self.h.summands(start.x)
        return [start.gradient * (target - start.x), penalty]

    def change(self, start: Point, end: Point, magnitude: jax.Array) -> jax.Array:
        """(g + h)(end) − (g + h)(start), free of the rounding in g's value."""
        error = linearization_error(self.g, start, end, magnitude)
        return self.predicted_change(start, end.x) + error

    def working_set_size(self) -> int:
        """The most rows in a working set, or 0 if g or h can't use one."""
        first = self.h.penalties[0]
        sparse = first.exact.restrictable and not first.coupled and self.h.layout.shapes[0]
        if not sparse or self.matrix_free or not isinstance(self.loss, Restrictable):
            return 0
        return self.loss.working_set_size()


class Subproblem(Problem):
    """A problem inside one outer step. Its residual is the length of a move, in a fixed unit."""

    def __init__(self, loss: Smooth, h: Terms, unit: jax.Array) -> None:
        self.loss, self.h, self.remainder, self.unit = loss, h, None, unit
