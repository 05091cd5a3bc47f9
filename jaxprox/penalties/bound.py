"""The one form that a penalty takes once it is bound to a shape and a dtype."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._input.arrays import extreme
from jaxprox._jax.numerics import eps, largest
from jaxprox._jax.types import DType, Shape
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.coupled import Coupled
from jaxprox.penalties.dual_prox import accurate_prox
from jaxprox.penalties.proximable import Proximable, Summand
from jaxprox.penalties.separable import Zero


class Bound(NamedTuple):
    """exact(x) + Σ φ(Bx) + Σ remainder(x), on one leaf of x."""

    exact: Proximable
    """The part with an exact prox."""
    coupled: tuple[Coupled, ...] = ()
    """The terms φ(Bx), which take multipliers."""
    remainder: tuple[Summand, ...] = ()
    """Smooth terms, which solvers add to g."""

    @staticmethod
    def of(penalty: Penalty, shape: Shape, dtype: DType) -> "Bound":
        if penalty.is_composite:
            return penalty.parts(shape, dtype)
        return Bound(Proximable([Summand(penalty.bind(shape, dtype))]))

    @staticmethod
    def zero(coupled: tuple[Coupled, ...] = (), remainder: tuple[Summand, ...] = ()) -> "Bound":
        """One with no exact part."""
        return Bound(Proximable([Summand(Zero())]), coupled, remainder)

    def convexified(self) -> "Bound":
        """The same function, with what is not convex in its exact part moved to the remainder."""
        first, *others = self.exact.summands
        if (parts := first.penalty.split()) is None:
            return self
        convex, smooth = (first._replace(penalty=part) for part in parts)
        exact = self.exact.replace(summands=[convex, *others])
        return self._replace(exact=exact, remainder=(*self.remainder, smooth))

    @property
    def is_zero(self) -> bool:
        only = len(self.exact.summands) == 1 and isinstance(self.exact.first, Zero)
        return only and not (self.coupled or self.remainder)

    @property
    def constrains(self) -> bool:
        return self.exact.constrains or any(term.penalty.constrains for term in self.coupled)

    @property
    def takes_diagonal_steps(self) -> bool:
        dual_does = len(self.coupled) < 2 and all(t.takes_diagonal_steps for t in self.coupled)
        return dual_does and self.exact.takes_diagonal_steps

    def restrict(self, rows: jax.Array, shape: Shape) -> "Bound":
        remainder = tuple(each.restrict(rows, shape) for each in self.remainder)
        return self._replace(exact=self.exact.restrict(rows, shape), remainder=remainder)

    def finite_value(self, x: jax.Array) -> jax.Array:
        """The value, with a weight of ∞ taken as a large number."""
        values = [self.exact.value(x), *(term.value(x) for term in self.coupled)]
        values += [each.value(x) for each in self.remainder]
        if any(map(jnp.ndim, values)):
            raise ValueError("A penalty's leaf_value must return a scalar; sum over the entries.")
        return sum(values[1:], values[0])

    def value(self, x: jax.Array) -> jax.Array:
        return self.finite_value(x) + jnp.where(self.meets_infinite_weight(x), jnp.inf, 0)

    def meets_infinite_weight(self, x: jax.Array) -> jax.Array:
        """Whether x is not zero where a weight of ∞ should hold it there."""
        x, met = self.exact.rotated(x), jnp.asarray(False)
        # A ridge leaves a trace, and so does a rotation.
        least = extreme(x.dtype) ** -0.5 + bool(self.exact.rotations) * eps(x) ** 0.5 * largest(x)
        for each in self.exact.summands:
            pinned = each.penalty.held_at_zero(x) & (each.scaled(1) > 0)
            met |= jnp.any(pinned & (jnp.abs(each.from_centre(x)) > least))
        return met

    def prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        if self.remainder:
            raise ValueError("A sum with a nonconvex term has no prox of its own; use jp.minimize.")
        return accurate_prox(self, x, step) if self.coupled else self.exact.prox(x, step)
