"""Penalties on the differences of a vector's neighbouring entries, and their working sets."""

import jax
import jax.numpy as jnp

from jaxprox._jax.numerics import eps, largest
from jaxprox._jax.types import Shape
from jaxprox.penalties.base import Penalty


class OfDifferences(Penalty):
    """A sum over neighbours in a vector of any length, with a prox for unequal steps."""

    takes_diagonal_steps = depends_on_differences = True

    def restrict(self, rows: jax.Array, shape: Shape) -> Penalty:
        return _BetweenZeros(self, rows, shape[0])


class _BetweenZeros(OfDifferences):
    """The penalty on some rows, laid out in a short vector with a zero for each gap between them.

    A row past the end is unused, and stays zero.
    """

    static = ("length", "constrains")

    def __init__(self, penalty: Penalty, rows: jax.Array, size: int) -> None:
        self.penalty, self.length = penalty, min(2 * rows.size + 1, size)
        self.constrains = penalty.constrains
        order = jnp.argsort(rows)
        gaps = jnp.diff(rows[order], prepend=-1) - 1
        # No more is cut than makes it fit, or a zero would follow the vector's last entry.
        cut = jnp.minimum(jnp.cumsum(jnp.maximum(gaps - 1, 0)), size - self.length)
        places = rows.at[order].add(-cut.astype(rows.dtype))
        self.places = jnp.where(rows < size, places, self.length)

    def _laid_out(self, x: jax.Array, fill: jax.Array | float = 0) -> jax.Array:
        return jnp.full(self.length, fill, x.dtype).at[self.places].set(x, mode="drop")

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return self.penalty.leaf_value(self._laid_out(x))

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        # A step this short holds a zero in place, but for a trace that its neighbours share.
        steps = self._laid_out(step, eps(x) ** 2 * largest(step))
        moved = self.penalty.leaf_prox(self._laid_out(x), steps)
        moved = moved.at[self.places].get(mode="fill", fill_value=0)
        return jnp.where(jnp.abs(moved) < eps(x) ** 1.5 * largest(x), 0, moved)
