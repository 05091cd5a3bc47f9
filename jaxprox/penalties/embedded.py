"""A penalty on a working set, for a class that has no `restrict` of its own."""

import jax
import jax.numpy as jnp

from jaxprox._jax.types import Shape
from jaxprox.penalties.base import Penalty


class Embedded(Penalty):
    """Any separable penalty on some rows, at the cost of evaluating it on all of them."""

    static = ("shape",)
    separable = takes_diagonal_steps = True

    def __init__(self, penalty: Penalty, rows: jax.Array, shape: Shape) -> None:
        self.penalty, self.rows, self.shape = penalty, rows, shape

    def _embed(self, x: jax.Array, fill: float = 0) -> jax.Array:
        return jnp.full(self.shape, fill, x.dtype).at[self.rows].set(x)

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return self.penalty.leaf_value(self._embed(x))

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return self.penalty.leaf_prox(self._embed(x), self._embed(step, 1))[self.rows]
