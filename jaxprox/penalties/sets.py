"""Constraints, and a norm, that tie all the coordinates of an array together."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._input.arrays import as_scalar
from jaxprox._input.rules import nonnegative
from jaxprox._jax.control import repeat
from jaxprox._jax.module import Rule
from jaxprox._jax.numerics import eps, quotient, safe_sqrt
from jaxprox._jax.types import ArrayLike, DType, Shape
from jaxprox.penalties.base import Penalty, Range, indicator
from jaxprox.penalties.bound import Bound
from jaxprox.penalties.box import Box
from jaxprox.penalties.composite import Composite
from jaxprox.penalties.partition import Partition


def _leeway(x: jax.Array) -> float:
    """The relative error in a sum or norm that still counts as feasible: far above rounding."""
    return eps(x) ** (2 / 3)


def _onto_simplex(x: jax.Array, step: jax.Array, total: ArrayLike) -> jax.Array:
    """max(x − step·τ, 0) for the τ that makes it sum to `total`."""

    def lowered(y: jax.Array, support: jax.Array) -> jax.Array:
        excess = jnp.sum(jnp.where(support, y, 0)) - total
        return jnp.where(support, y - step * (excess / jnp.sum(jnp.where(support, step, 0))), 0)

    def prune(support: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Michelot's method: τ only rises, so the support only shrinks, and the loop ends.
        kept = support & ((lax.stop_gradient(lowered(x, support)) > 0) | leader)
        return kept, jnp.any(kept != support)

    leader = x / step == jnp.max(x / step)
    support = repeat(prune, jnp.ones(x.shape, bool))
    # Lowered twice, since the first subtraction cancels when x is far larger than the total.
    y = lowered(lowered(x, support), support)
    return jnp.where(y < 0, 0, y)


class _Set(Penalty):
    takes_diagonal_steps = restrictable = constrains = True

    def restrict(self, rows: jax.Array, shape: Shape) -> Self:
        return self


class Simplex(_Set):
    """The constraint x ≥ 0, Σx = total, over all entries of an array.

    >>> penalties.Simplex().prox(jnp.array([1.0, 0.5, -1.0]))
    Array([0.75, 0.25, 0.  ], dtype=float32)
    """

    restrictable = False  # From a start of zeros, the nearest feasible point has no zeros.

    def __init__(self, total: ArrayLike = 1.0) -> None:
        self.total = as_scalar("total", total)

    def rules(self) -> list[Rule]:
        return [nonnegative("total", self.total)]

    def leaf_value(self, x: jax.Array) -> jax.Array:
        adds_up = jnp.abs(jnp.sum(x) - self.total) <= _leeway(x) * self.total
        return indicator((x >= 0) & adds_up, x)

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return _onto_simplex(x, step, self.total)

    def ranges(self) -> list[Range]:
        return [Range(0.0, jnp.inf), Range(self.total, self.total, summed=True)]


class _Ball(_Set):
    def __init__(self, radius: ArrayLike = 1.0) -> None:
        self.radius = as_scalar("radius", radius)

    def rules(self) -> list[Rule]:
        return [nonnegative("radius", self.radius)]


class L1Ball(_Ball):
    """The constraint ‖x‖₁ ≤ radius.

    >>> penalties.L1Ball(2.0).prox(jnp.array([3.0, 2.0, 0.5])).round(4)
    Array([1.5, 0.5, 0. ], dtype=float32)
    """

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return indicator(jnp.sum(jnp.abs(x)) <= self.radius * (1 + _leeway(x)), x)

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        projected = jnp.sign(x) * _onto_simplex(jnp.abs(x), step, self.radius)
        return jnp.where(jnp.sum(jnp.abs(x)) < self.radius, x, projected)


class L2Ball(_Ball):
    """The constraint ‖x‖₂ ≤ radius.

    >>> penalties.L2Ball(2.5).prox(jnp.array([3.0, 4.0])).round(4)
    Array([1.5, 2. ], dtype=float32)
    """

    restrictable = False

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return indicator(jnp.linalg.norm(x.ravel()) <= self.radius * (1 + _leeway(x)), x)

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        # The answer is radius·d for the unit vector d = (x/step) / (r + radius/step).
        force, poles = (x / step).reshape(1, -1), (self.radius / step).reshape(1, -1)
        outside = jnp.sum(x * x) > self.radius**2
        r = Partition().secular_root(force, poles, outside[None])
        direction = quotient(force, r[:, None] + poles).reshape(x.shape)
        return jnp.where(outside, self.radius * direction, x)


class LInfBall(Composite):
    """The constraint max |xᵢ| ≤ radius.

    >>> penalties.LInfBall(1.0).prox(jnp.array([3.0, -0.5]))
    Array([ 1. , -0.5], dtype=float32)
    """

    def __init__(self, radius: ArrayLike = 1.0) -> None:
        self.radius = as_scalar("radius", radius)

    def rules(self) -> list[Rule]:
        return [nonnegative("radius", self.radius)]

    def parts(self, shape: Shape, dtype: DType) -> Bound:
        return Bound.of(Box(-self.radius, self.radius), shape, dtype)


class SecondOrderCone(Penalty):
    """The constraint ‖x[1:]‖ ≤ x[0], on a vector.

    >>> penalties.SecondOrderCone().prox(jnp.array([0.0, 0.0, 4.0]))
    Array([2., 0., 2.], dtype=float32)
    """

    constrains = True

    def bind(self, shape: Shape, dtype: DType) -> Self:
        if len(shape) != 1:
            raise ValueError(f"SecondOrderCone needs a vector, but x has shape {shape}.")
        return self

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return indicator(jnp.linalg.norm(x[1:]) <= x[0] * (1 + _leeway(x)), x)

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        norm = safe_sqrt(jnp.sum(x[1:] ** 2))
        edge = (x[0] + norm) / 2 * jnp.append(1, quotient(x[1:], norm)).astype(x.dtype)
        return jnp.where(norm <= -x[0], 0, jnp.where(norm <= x[0], x, edge))


class LInf(Penalty):
    """lam·max |xᵢ|.

    >>> penalties.LInf(2.0).prox(jnp.array([4.0, -3.0, 1.0]), 1.0)
    Array([ 2.5, -2.5,  1. ], dtype=float32)
    """

    takes_diagonal_steps = True

    def __init__(self, lam: ArrayLike) -> None:
        self.lam = as_scalar("lam", lam)

    def rules(self) -> list[Rule]:
        return [nonnegative("lam", self.lam)]

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return self.lam * jnp.max(jnp.sign(x) * x)

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        # What is cut off, over the step, is the nearest point of an ℓ1 ball (Moreau's identity).
        sizes = jnp.abs(x)
        cut = (_onto_simplex(sizes / step, 1 / step, self.lam) > 0) | (sizes == jnp.max(sizes))
        level = (jnp.sum(sizes / step, where=cut) - self.lam) / jnp.sum(1 / step, where=cut)
        # With a weight of zero, entries of one size are a tie but no kink.
        apart = x - jnp.sign(x) * self.lam / jnp.sum(1 / step, where=cut)
        pooled = jnp.where(level <= 0, 0, jnp.sign(x) * level)
        return jnp.where(cut, jnp.where(self.lam == 0, apart, pooled), jnp.where(level <= 0, 0, x))
