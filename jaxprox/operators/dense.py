"""A matrix stored in full."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._input.arrays import as_data, as_numbers, on_device
from jaxprox._input.rules import finite
from jaxprox._jax.module import enforce
from jaxprox._jax.platform import by_platform
from jaxprox._jax.precision import matmul, precise
from jaxprox._jax.sharding import may_be_sharded
from jaxprox._jax.tangents import straight_through
from jaxprox._jax.types import DType, MatrixLike, Scalar
from jaxprox.operators.base import HasGram, Operator, Reuse, Stored
from jaxprox.operators.tiles import GRAM_LIMIT, TILE, Tiles

# Entries in a matrix that a CPU's cache can't hold, and in one that its first levels do.
_UNCACHED, _TINY = 2**21, 2**16
# On longer rows than these, one core already reads as fast as memory allows.
_NARROW = 2048
# More slabs read memory in more streams than a CPU can follow; fewer leave a larger temporary.
_SLABS = 16
# A matrix product needs a few thousand rows to reach its speed.
_BLOCK = 2048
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
        return _transposed(self.matrix, r)

    def gradient(self, slopes: jax.Array) -> jax.Array:
        if self.matrix.size < _UNCACHED or self.shape[1] > _NARROW or slopes.ndim > 1:
            return self.rmatvec(slopes)
        fast = _by_slabs_unless_batched(*lax.stop_gradient((self.matrix, slopes)))
        return straight_through(fast, self.rmatvec(slopes))

    def column_squares(self, weights: jax.Array) -> jax.Array:
        return _by_slabs(self.matrix, weights, jnp.square)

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
        return Tiles(self.matrix.T, p) if n > _BLOCK and p <= TILE else self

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


def gram_of(matrix: jax.Array, weights: jax.Array, dtype: DType | None = None) -> jax.Array:
    """matrixᵀ·diag(weights)·matrix, with the products taken in `dtype`.

    On a CPU it is taken a block of rows at a time, so that no temporary is as large as the matrix.
    """
    (n, p), dtype = matrix.shape, dtype or weights.dtype

    def product(rows: jax.Array, w: jax.Array) -> jax.Array:
        left, right = (rows * w[:, None]).astype(dtype), rows.astype(dtype)
        return lax.dot_general(left, right, (((0,), (0,)), ((), ()))).astype(w.dtype)

    blocks = -(-n // _BLOCK)
    if blocks <= 4 or may_be_sharded(matrix, least=0):
        return product(matrix, weights)
    height = -(-n // blocks)

    def add(i: jax.Array, total: jax.Array) -> jax.Array:
        # The last block is moved up to fit, and the rows that it repeats weigh nothing.
        start = jnp.minimum(i * height, n - height)
        fresh = start + jnp.arange(height, dtype=start.dtype) >= i * height
        rows, part = (lax.dynamic_slice_in_dim(a, start, height) for a in (matrix, weights))
        return total + product(rows, jnp.where(fresh, part, 0))

    def blockwise() -> jax.Array:
        return lax.fori_loop(0, -(-n // height), add, jnp.zeros((p, p), weights.dtype))

    return by_platform(cpu=blockwise, accelerator=lambda: product(matrix, weights))


def _by_slabs(matrix: jax.Array, r: jax.Array, entry: Callable[..., Any] = lambda a: a) -> Any:
    """entry(matrix)ᵀ·r. On a CPU, slabs of rows are first weighted and added in one pass.

    That pass uses every core, where XLA's transposed product uses one, and `entry` costs it no
    temporary as large as the matrix.
    """
    height = len(matrix) // _SLABS

    def whole(first: int = 0) -> jax.Array:
        return _transposed(entry(matrix[first:]), r[first:])

    def stacked(r: jax.Array) -> jax.Array:
        slabs = (slice(k * height, (k + 1) * height) for k in range(_SLABS))
        return matmul(jnp.ones(height, r.dtype), sum(entry(matrix[s]) * r[s, None] for s in slabs))

    if not height or matrix.size < _TINY or may_be_sharded(matrix):
        return whole()
    return by_platform(
        cpu=lambda: (
            (stacked(r) if r.ndim == 1 else lax.map(stacked, r.T).T) + whole(_SLABS * height)
        ),
        accelerator=whole,
    )


@jax.custom_batching.custom_vmap
def _by_slabs_unless_batched(matrix: jax.Array, r: jax.Array) -> jax.Array:
    return _by_slabs(matrix, r)


@_by_slabs_unless_batched.def_vmap
@precise
def _as_matrix_product(size: int, batched: Any, *args: jax.Array) -> tuple[jax.Array, bool]:
    return jax.vmap(_transposed, [0 if flag else None for flag in batched])(*args), True


def _transposed(matrix: jax.Array, r: jax.Array) -> jax.Array:
    # XLA copies the matrix for `matrix.T @ r`, which takes ten times as long.
    return matmul(r.T, matrix).T
