"""Penalties on the order of the coordinates, or on their sorted sizes."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._input.arrays import as_parameter, cast
from jaxprox._input.rules import nonnegative
from jaxprox._jax.module import Rule
from jaxprox._jax.numerics import eps, largest, some
from jaxprox._jax.tangents import straight_through
from jaxprox._jax.types import ArrayLike, DType, Shape
from jaxprox._linalg.ordering import by_falling_size
from jaxprox._linalg.taut_string import taut_string
from jaxprox.penalties.base import Penalty, indicator
from jaxprox.penalties.differences import OfDifferences
from jaxprox.penalties.separable import magnitude


def _increasing(u: jax.Array, weights: jax.Array) -> jax.Array:
    x = taut_string(u, weights, 0.0, np.inf)
    return straight_through(lax.cummax(lax.stop_gradient(x)), x)  # Rounding may leave a fall.


class Isotonic(OfDifferences):
    """The constraint x₀ ≤ x₁ ≤ …, or the reverse if not `increasing`, on a vector.

    >>> penalties.Isotonic().prox(jnp.array([1.0, 4.0, 2.0]))
    Array([1., 3., 3.], dtype=float32)
    """

    static = ("increasing",)
    constrains = True

    def __init__(self, increasing: bool = True) -> None:
        if not isinstance(increasing, bool | np.bool_):
            raise TypeError(f"increasing must be True or False, but is {increasing!r}.")
        self.increasing = bool(increasing)

    def bind(self, shape: Shape, dtype: DType) -> Self:
        if len(shape) != 1:
            raise ValueError(f"Isotonic needs a vector, but x has shape {shape}.")
        return self

    def leaf_value(self, x: jax.Array) -> jax.Array:
        rises = jnp.diff(x if self.increasing else -x)
        return indicator(rises >= -8 * eps(x) * largest(x), x)

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        sign, step = 1 if self.increasing else -1, jnp.broadcast_to(step, x.shape)
        return sign * _increasing(sign * x, lax.stop_gradient(jnp.min(step)) / step)


class SLOPE(Penalty):
    """Σ lamᵢ·|x|₍ᵢ₎, with `lam` and the sizes of x's entries both in decreasing order.

    >>> penalties.SLOPE([2.0, 1.0, 0.5]).prox(jnp.array([-3.0, 3.5, 0.2]))
    Array([-1.75,  1.75,  0.  ], dtype=float32)
    """

    restrictable = True

    def __init__(self, lam: ArrayLike) -> None:
        self.lam = as_parameter("lam", lam)
        if self.lam.ndim > 1:
            raise ValueError(f"lam must be a vector, but has shape {self.lam.shape}.")

    def rules(self) -> list[Rule]:
        def decreasing(lam: ArrayLike) -> ArrayLike:
            return lam.reshape(-1)[1:] <= lam.reshape(-1)[:-1]

        ordered = Rule("lam must be in decreasing order.", decreasing, (self.lam,))
        return [nonnegative("lam", self.lam)] + [ordered] * (self.lam.size > 1)

    def bind(self, shape: Shape, dtype: DType) -> Self:
        if self.lam.shape not in ((), (np.prod(shape),)):
            raise ValueError(f"lam has {self.lam.size} entries, but x has shape {shape}.")
        return cast(self, dtype)

    def restrict(self, rows: jax.Array, shape: Shape) -> Self:
        count = rows.size * int(np.prod(shape[1:]))
        return self.replace(lam=self.lam[:count]) if self.lam.ndim else self

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self.lam * magnitude(x).ravel()[by_falling_size(x.ravel())])

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        # A zero counts as positive, so that it has a derivative where nothing holds it.
        signs = jnp.where(x < 0, -1, 1).astype(x.dtype)
        sizes = (signs * x).ravel()
        order = by_falling_size(sizes)
        excess = sizes[order] - step * self.lam
        # Past the last positive excess all is zero, and a level tail takes no work to pool.
        index = jnp.arange(sizes.size)
        count = jnp.max(jnp.where(excess <= 0, 0, index + 1))
        excess = jnp.where(index >= count, -lax.stop_gradient(sizes[order[0]]), excess)
        # Equal sizes with equal weights are a tie but no kink.
        pooled = -taut_string(-excess, jnp.ones_like(sizes), 0.0, np.inf, loose=True, count=count)
        pooled = jnp.where(pooled <= 0, 0, pooled)
        # Nor is a zero with no weight, unless it may trade places with another that has one.
        free = (pooled == 0) & ~some((pooled == 0) & (self.lam > 0))
        pooled = straight_through(pooled, jnp.where(free, sizes[order], pooled))
        sizes = jnp.zeros_like(sizes).at[order].set(pooled, unique_indices=True).reshape(x.shape)
        return straight_through(jnp.where(sizes == 0, 0, signs * sizes), signs * sizes)
