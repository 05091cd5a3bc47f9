"""The part of a penalty that has an exact prox."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._input.rules import finite, nonnegative
from jaxprox._jax.module import Module, Rule
from jaxprox._jax.numerics import eps, largest
from jaxprox._jax.tangents import straight_through
from jaxprox._jax.types import ArrayLike, Product, Shape
from jaxprox.operators.base import Operator
from jaxprox.penalties.base import Penalty, Pieces, Range


class Summand(NamedTuple):
    """factor·penalty(x − centre). Each factor is kept, so that no two wrong signs cancel."""

    penalty: Penalty
    factors: tuple[ArrayLike, ...] = ()
    centre: ArrayLike = None

    def scaled(self, number: ArrayLike) -> ArrayLike:
        return functools.reduce(operator.mul, self.factors, number)

    def from_centre(self, x: jax.Array) -> jax.Array:
        return x if self.centre is None else x - self.centre

    def to_centre(self, x: ArrayLike) -> ArrayLike:
        return x if self.centre is None else x + self.centre

    @property
    def has_pieces(self) -> bool:
        return type(self.penalty).pieces is not Penalty.pieces

    def pieces(self) -> Pieces:
        """About the centre. What the penalty's type lacks stays a Python float."""
        own = cast(Pieces, self.penalty.pieces())
        left, right, ridge = (a if is_constant(a, 0) else self.scaled(a) for a in own[:3])
        return own._replace(left=left, right=right, ridge=ridge)

    @property
    def has_ranges(self) -> bool:
        return self.has_pieces or type(self.penalty).ranges is not Penalty.ranges

    def ranges(self, shape: Shape) -> list[Range]:
        """All of it but any ridge, for an argument of this shape."""
        if (ranges := self.penalty.ranges()) is None:
            left, right, _, lower, upper = cast(Pieces, self.penalty.pieces())
            ranges = [Range(0.0, 0.0, left, right)] * (not is_constant(right, 0))
            unbounded = is_constant(lower, -jnp.inf) and is_constant(upper, jnp.inf)
            ranges += [Range(lower, upper)] * (not unbounded)

        def placed(own: Range) -> Range:
            centre = self.to_centre(0.0)
            centre = jnp.sum(jnp.broadcast_to(centre, shape)) if own.summed else centre
            lower, upper = own.lower + centre, own.upper + centre
            return Range(lower, upper, steep(own.least), steep(own.most), own.summed)

        def steep(slope: ArrayLike) -> ArrayLike:
            infinite = jnp.isinf(slope)  # A constraint stays one at a factor of zero.
            return jnp.where(infinite, slope, self.scaled(jnp.where(infinite, 0, slope)))

        return list(map(placed, ranges))

    def restrict(self, rows: jax.Array, shape: Shape) -> Self:
        centre = None if self.centre is None else jnp.broadcast_to(self.centre, shape)[rows]
        return self._replace(penalty=self.penalty.restrict(rows, shape), centre=centre)

    def value(self, x: jax.Array) -> jax.Array:
        h, u = self.penalty, self.from_centre(x)
        rounded = h.constrains and self.centre is not None
        value = (
            value_near(h.leaf_value, self._prox_about_zero, u, x) if rounded else h.leaf_value(u)
        )
        if not self.factors:
            return value
        infinite = jnp.isinf(value)  # A constraint stays one at a factor of zero.
        return jnp.where(infinite, value, self.scaled(jnp.where(infinite, 0, value)))

    def prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        if self.factors:
            # Some proxes divide by the step, so a factor of zero becomes a negligible one.
            factor, least = self.scaled(1), jnp.finfo(x.dtype).tiny ** 0.25
            step = jnp.where(factor > 0, factor, factor + least) * step
        return self.to_centre(self._prox_about_zero(self.from_centre(x), step))

    def _prox_about_zero(self, x: jax.Array, step: jax.Array) -> jax.Array:
        # A subclass's formula gets the shape of step that its parent's did.
        each = self.penalty.takes_diagonal_steps or self.penalty._took_diagonal_steps
        return self.penalty.leaf_prox(x, jnp.broadcast_to(step, x.shape) if each else step)


class Proximable(Module):
    """A summand at Rx, for an orthogonal R that is usually the identity.

    In an `ExactSum` others follow it, which are piecewise quadratic and commute with it.
    """

    def __init__(self, summands: list[Summand], rotations: tuple[Operator, ...] = ()) -> None:
        self.summands, self.rotations = summands, rotations

    def rules(self) -> list[Rule]:
        factors = [factor for each in self.summands for factor in each.factors]
        rules = [nonnegative("The factor of a penalty", factor) for factor in factors]
        centres = [each.centre for each in self.summands if each.centre is not None]
        return rules + [finite("centre", centre) for centre in centres]

    @property
    def first(self) -> Penalty:
        return self.summands[0].penalty

    @property
    def is_plain(self) -> bool:
        """Whether nothing is shifted or rotated, so that each summand's zeros are those of x."""
        return not self.rotations and all(each.centre is None for each in self.summands)

    @property
    def separable(self) -> bool:
        return not self.rotations and all(each.penalty.separable for each in self.summands)

    @property
    def takes_diagonal_steps(self) -> bool:
        return not self.rotations and self.first.takes_diagonal_steps

    @property
    def restrictable(self) -> bool:
        return self.is_plain and self.first.restrictable

    @property
    def fixed_kinks(self) -> bool:
        return self.is_plain and all(each.penalty.fixed_kinks for each in self.summands)

    @property
    def constrains(self) -> bool:
        return any(each.penalty.constrains for each in self.summands)

    @property
    def piecewise_quadratic(self) -> bool:
        return self.is_plain and all(each.has_pieces for each in self.summands)

    def pieces(self) -> Pieces:
        """Those of the whole, which must be `piecewise_quadratic`."""
        return self.summands[0].pieces()

    def restrict(self, rows: jax.Array, shape: Shape) -> Self:
        return self.replace(summands=[each.restrict(rows, shape) for each in self.summands])

    def tied_steps(self, step: jax.Array) -> jax.Array:
        """The largest steps below these that the prox accepts."""
        return step if self.takes_diagonal_steps else jnp.full_like(step, jnp.min(step))

    def value(self, x: jax.Array) -> jax.Array:
        if not self.rotations:
            return self._value(x)
        return value_near(self._value, self._prox, self.rotated(x), x)

    def prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        """For a scalar step, or for steps that have been through `tied_steps`."""
        step = jnp.broadcast_to(step, x.shape) if self.takes_diagonal_steps else step.ravel()[0]
        x = self._prox(self.rotated(x), step)
        return functools.reduce(lambda x, R: R.adjoint(x), self.rotations[::-1], x)

    def rotated(self, x: jax.Array) -> jax.Array:
        return functools.reduce(lambda x, R: R @ x, self.rotations, x)

    def _value(self, x: jax.Array) -> jax.Array:
        return functools.reduce(operator.add, (each.value(x) for each in self.summands))

    def _prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return self.summands[0].prox(x, step)


def is_constant(piece: ArrayLike, constant: float) -> bool:
    """Whether a piece is this constant by the penalty's type, and not just by its value."""
    return type(piece) is float and piece == constant


def value_near(
    value: Product, prox: Callable[..., jax.Array], image: jax.Array, x: jax.Array
) -> jax.Array:
    """value(image), forgiving a constraint the error that a prox of x leaves in its image."""
    feasible = prox(lax.stop_gradient(image), jnp.asarray(eps(x) ** 2, x.dtype))
    close = largest(feasible - image) <= eps(x) ** 0.4 * jnp.maximum(largest(image), largest(x))
    strict = value(image)
    return jnp.where(jnp.isinf(strict) & close, value(straight_through(feasible, image)), strict)
