"""A matrix stored in full."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._input.arrays import as_data, as_numbers, on_device
from jaxprox._input.rules import finite
from jaxprox._jax.module import enforce
from jaxprox._jax.precision import matmul, transposed_product
from jaxprox._jax.tangents import straight_through
from jaxprox._jax.types import DType, MatrixLike, Scalar
from jaxprox._linalg.gram import ROW_BLOCK, gram_of
from jaxprox._linalg.slabs import by_slabs, by_slabs_unless_batched
from jaxprox.operators.base import HasGram, Operator, Reuse, Stored
from jaxprox.operators.tiles import GRAM_LIMIT, TILE, Tiles

# Entries in a matrix that a CPU's cache can't hold.
_UNCACHED = 2**21
# On longer rows than these, one core already reads as fast as memory allows.
_NARROW = 2048
# The Gram matrix of this many columns costs less than gathering some of them a few times.
_NARROW_ENOUGH = 512 + 1


class Dense(Stored, HasGram):
    """A dense matrix. Losses wrap NumPy, JAX and pandas arrays in it automatically.

    >>> operators.Dense([[1.0, 2.0], [0.0, 1.0]]) @ jnp.ones(2)
    Array([3., 1.], dtype=float32)
    """

    def __init__(
        self, matrix: MatrixLike, dtype: DType | None = None, *, name: str = "matrix"
    ) -> None:
        matrix = as_numbers(name, matrix)
        if jnp.iscomplexobj(matrix):
            self.matrix = on_device(matrix, jax.dtypes.canonicalize_dtype(matrix.dtype))
        else:
            self.matrix = as_data(name, matrix, dtype)
        if self.matrix.ndim != 2:
            raise ValueError(
                f"{name} must have shape (rows, columns), but has shape {self.matrix.shape}; "
                f"for one feature use {name}.reshape(-1, 1)."
            )
        # Not a rule: under a trace a NaN shows in the first gradient, at no extra pass.
        enforce([finite(name, self.matrix)])

    # The shapes follow the matrix, so that a stack of operators can be mapped over.
    @property
    def input_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.matrix.shape[1:]

    @property
    def output_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.matrix.shape[:1]

    @property
    def dtype(self) -> Any:
        return self.matrix.dtype

    def matvec(self, v: jax.Array) -> jax.Array:
        return matmul(self.matrix, v)

    def rmatvec(self, r: jax.Array) -> jax.Array:
        return transposed_product(self.matrix, r)

    def gradient(self, slopes: jax.Array) -> jax.Array:
        if self.matrix.size < _UNCACHED or self.shape[1] > _NARROW or slopes.ndim > 1:
            return self.rmatvec(slopes)
        fast = by_slabs_unless_batched(*lax.stop_gradient((self.matrix, slopes)))
        return straight_through(fast, self.rmatvec(slopes))

    def column_squares(self, weights: jax.Array) -> jax.Array:
        return by_slabs(self.matrix, weights, jnp.square)

    def row_squares(self, weights: jax.Array) -> jax.Array:
        return (self.matrix * self.matrix) @ weights

    def working_set_size(self) -> int:
        n, p = self.shape
        # An ℓ1 solution has at most n nonzeros, and violators need room beside them.
        needed = n + max(n // 8, 16)
        size = min(-(-needed // TILE) * TILE, GRAM_LIMIT, p)
        if p <= _NARROW_ENOUGH:
            return size if 2 * size <= p else 0
        # With very few rows the pivots take most of the time, and cost the square of the size.
        return TILE // 2 if needed <= TILE // 2 else size

    def columns(self, index: jax.Array, count: Scalar, previous: Reuse | None = None) -> Operator:
        return Tiles.gathered(self.block, self.shape[0], self.dtype, index, count, previous)

    def scaled(self, factors: jax.Array) -> "Dense":
        """With each column multiplied by its factor."""
        return self.replace(matrix=self.matrix * factors[None, :])

    def by_columns(self) -> Stored:
        """Stored by column if the rows are many and short, which halves the time of a product."""
        n, p = self.shape
        return Tiles(self.matrix.T, p) if n > ROW_BLOCK and p <= TILE else self

    def block(self, index: jax.Array) -> jax.Array:
        """A[:, index] as an array."""
        # Twice as fast on a CPU as `matrix[:, index]`, which walks down each column in turn.
        each_row = jnp.broadcast_to(index.astype(jnp.uint32)[None, :], (self.shape[0], index.size))
        return jnp.take_along_axis(self.matrix, each_row, axis=1, mode="promise_in_bounds")

    def column(self, j: jax.Array) -> jax.Array:
        return self.matrix[:, j]

    def rows(self, index: jax.Array) -> "Dense":
        return self.replace(matrix=self.matrix[index])

    def to_matrix(self, dtype: DType) -> jax.Array:
        return self.matrix

    def gram(
        self, weights: jax.Array, dtype: DType | None = None, previous: Reuse | None = None
    ) -> jax.Array:
        return gram_of(self.matrix, weights, dtype)
