"""The columns of a working set, whose number changes inside a compiled loop."""

from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.control import when
from jaxprox._jax.numerics import along_rows, last
from jaxprox._jax.platform import by_platform
from jaxprox._jax.precision import matmul
from jaxprox._jax.types import ArrayLike, DType, Scalar
from jaxprox.operators.base import HasGram, Operator, Reuse, Stored

T = TypeVar("T")

# Columns in a tile. With fewer, the product of two tiles runs at half the speed.
TILE = 128
# A Gram matrix this wide costs about 50 Hessian products, as much as one iterative inner solve.
GRAM_LIMIT = 8 * TILE


class Tiles(Stored, HasGram):
    """A dense matrix of which only the last `count` columns are nonzero, stored by column.

    Its shape is static, but gathering it and forming its Gram matrix go a tile of columns at a time
    and stop at `count`. So one compiled program serves working sets of every size.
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
            own = self._tile(index, k)
            # Apart from the transposition, which would make XLA walk down each column of X.
            tile = when(
                k < count, lambda _, own: block(own), jnp.zeros((height, own.size), dtype), own
            )
            tile = jnp.where(self._tile(used, k)[:, None], tile.T, 0)
            return lax.dynamic_update_slice_in_dim(columns, tile, self._start(k), 0)

        def at_once() -> jax.Array:
            return jnp.where(used[:, None], block(index).T, 0)

        return self.replace(stored=self._each_tile(gather, stored, previous, at_once))

    def matvec(self, v: jax.Array) -> jax.Array:
        return matmul(self._in_use(v).T, self.stored).T

    def rmatvec(self, r: jax.Array) -> jax.Array:
        return self._in_use(matmul(self.stored, r))

    def column_squares(self, weights: jax.Array) -> jax.Array:
        return self._in_use(matmul(self.stored**2, weights))

    def working_set_size(self) -> int:
        return 0

    def column(self, j: jax.Array) -> jax.Array:
        return jnp.where(last(self.count, self.shape[1])[j], self.stored[j], 0)

    def columns(self, index: jax.Array, count: Scalar, previous: Reuse | None = None) -> Operator:
        return Tiles(jax.vmap(self.column)(index), count)

    def rows(self, index: jax.Array) -> Stored:
        return Tiles(self.stored[:, index], self.count)

    def to_matrix(self, dtype: DType) -> jax.Array:
        return self._in_use(self.stored).T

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

        def at_once() -> jax.Array:
            left, right = (self.stored * weights[None, :]).astype(dtype), self.stored.astype(dtype)
            return (left @ right.T).astype(weights.dtype)

        blank = jnp.zeros((size, size), weights.dtype)
        known = jnp.where(previous.count > 0, previous.result, 0) if previous else blank
        return self._each_tile(add_border, known, previous, at_once)

    def _in_use(self, v: jax.Array) -> jax.Array:
        return jnp.where(along_rows(last(self.count, len(v)), v), v, 0)

    def _each_tile(
        self, body: Callable[..., T], value: T, previous: Reuse | None, at_once: Callable[[], T]
    ) -> T:
        """On a CPU, loop over the tiles in use, counted from the end, but for those known."""

        def in_turn() -> T:
            if self.shape[1] <= TILE:
                return body(jnp.int32(0), value)
            first = previous.count // TILE if previous else jnp.int32(0)
            return lax.fori_loop(first, (self.count + TILE - 1) // TILE, body, value)

        return by_platform(cpu=in_turn, accelerator=at_once)

    def _start(self, k: jax.Array) -> jax.Array:
        return jnp.maximum(self.shape[1] - (k + 1) * TILE, 0).astype(jnp.uint32)

    def _tile(self, array: ArrayLike, k: jax.Array) -> jax.Array:
        return lax.dynamic_slice_in_dim(array, self._start(k), min(TILE, self.shape[1]))
