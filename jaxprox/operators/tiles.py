"""The columns of a working set, whose number changes inside a compiled loop."""

from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._jax.numerics import along_rows, last
from jaxprox._jax.types import ArrayLike, DType, Product, Scalar
from jaxprox.operators.base import HasGram, Operator, Reuse, Stored

T = TypeVar("T")

# Columns in a tile. With fewer, the product of two tiles runs at half the speed.
TILE = 128
# A Gram matrix this wide costs about 50 Hessian products, as much as one iterative inner solve.
GRAM_LIMIT = 8 * TILE


class Tiles(Stored, HasGram):
    """A dense matrix of which only the last `count` columns are nonzero, stored by column.

    Its shape is static, but its work goes a tile of columns at a time and stops at `count`. So one
    compiled program serves working sets of every size, at a cost that follows the size.
    """

    def __init__(self, columns: jax.Array, count: Scalar) -> None:
        self.stored, self.count = columns, jnp.asarray(count, jnp.int32)
        self.input_shape, self.output_shape = columns.shape[:1], columns.shape[1:]

    @classmethod
    def gathered(
        cls,
        block: Callable[[jax.Array], jax.Array],
        height: int,
        dtype: DType,
        index: jax.Array,
        count: Scalar,
        previous: Reuse | None,
    ) -> Self:
        """The columns that `block` gives for the last `count` indices."""
        stored = previous.result.stored if previous else jnp.zeros((index.size, height), dtype)
        self, used = cls(stored, count), last(count, index.size)

        def gather(k: jax.Array, columns: jax.Array) -> jax.Array:
            tile = jnp.where(self._tile(used, k)[:, None], block(self._tile(index, k)).T, 0)
            return lax.dynamic_update_slice_in_dim(columns, tile, self._start(k), 0)

        return self.replace(stored=self._each_tile(gather, stored, previous))

    def matvec(self, v: jax.Array) -> jax.Array:
        # The last tile is moved to fit, and must not count again the columns that it repeats.
        owner = np.arange(len(v), dtype=np.int32)[::-1] // TILE

        def add(k: jax.Array, total: jax.Array) -> jax.Array:
            part = jnp.where(along_rows(self._tile(owner, k) == k, v), self._tile(v, k), 0)
            return total + (part.T @ self._tile(self.stored, k)).T

        return self._each_tile(add, jnp.zeros(self.output_shape + v.shape[1:], v.dtype))

    def rmatvec(self, r: jax.Array) -> jax.Array:
        return self._by_tile(lambda tile: tile @ r, r)

    def column_squares(self, weights: jax.Array) -> jax.Array:
        return self._by_tile(lambda tile: tile**2 @ weights, weights)

    def working_set_size(self) -> int:
        return 0

    def column(self, j: jax.Array) -> jax.Array:
        return jnp.where(last(self.count, self.shape[1])[j], self.stored[j], 0)

    def columns(self, index: jax.Array, count: Scalar, previous: Reuse | None = None) -> Operator:
        return Tiles(jax.vmap(self.column)(index), count)

    def rows(self, index: jax.Array) -> Stored:
        return Tiles(self.stored[:, index], self.count)

    def row_squares(self, weights: jax.Array) -> jax.Array:
        return self.replace(stored=self.stored**2).matvec(weights)

    def gram(
        self, weights: jax.Array, dtype: DType | None = None, previous: Reuse | None = None
    ) -> jax.Array:
        dtype, size = dtype or weights.dtype, self.shape[1]

        def add_border(k: jax.Array, gram: jax.Array) -> jax.Array:
            left = (self._tile(self.stored, k) * weights[None, :]).astype(dtype)

            def add_block(j: jax.Array, gram: jax.Array) -> jax.Array:
                block = (left @ self._tile(self.stored, j).astype(dtype).T).astype(gram.dtype)
                gram = lax.dynamic_update_slice(gram, block.T, (self._start(j), self._start(k)))
                return lax.dynamic_update_slice(gram, block, (self._start(k), self._start(j)))

            return lax.fori_loop(jnp.int32(0), k + 1, add_block, gram)

        blank = jnp.zeros((size, size), weights.dtype)
        known = jnp.where(previous.count > 0, previous.result, 0) if previous else blank
        return self._each_tile(add_border, known, previous)

    def _by_tile(self, function: Product, like: jax.Array) -> jax.Array:
        def fill(k: jax.Array, result: jax.Array) -> jax.Array:
            part = function(self._tile(self.stored, k))
            return lax.dynamic_update_slice_in_dim(result, part, self._start(k), 0)

        return self._each_tile(fill, jnp.zeros(self.input_shape + like.shape[1:], like.dtype))

    def _each_tile(self, body: Callable[..., T], value: T, previous: Reuse | None = None) -> T:
        """Loop over the tiles in use, counted from the end, but for those known already."""
        if self.shape[1] <= TILE:
            return body(jnp.int32(0), value)
        first = previous.count // TILE if previous else jnp.int32(0)
        return lax.fori_loop(first, (self.count + TILE - 1) // TILE, body, value)

    def _start(self, k: jax.Array) -> jax.Array:
        return jnp.maximum(self.shape[1] - (k + 1) * TILE, 0).astype(jnp.uint32)

    def _tile(self, array: ArrayLike, k: jax.Array) -> jax.Array:
        return lax.dynamic_slice_in_dim(array, self._start(k), min(TILE, self.shape[1]))
