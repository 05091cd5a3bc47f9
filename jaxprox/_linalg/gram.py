"""The weighted Gram matrix of a dense matrix."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.platform import by_platform
from jaxprox._jax.sharding import may_be_sharded
from jaxprox._jax.types import DType

# A matrix product needs a few thousand rows to reach its speed.
ROW_BLOCK = 2048


def gram_of(matrix: jax.Array, weights: jax.Array, dtype: DType | None = None) -> jax.Array:
    """matrixᵀ·diag(weights)·matrix, with the products taken in `dtype`.

    On a CPU it is taken a block of rows at a time, so that no temporary is as large as the matrix.
    """
    (n, p), dtype = matrix.shape, dtype or weights.dtype

    def product(rows: jax.Array, w: jax.Array) -> jax.Array:
        left, right = (rows * w[:, None]).astype(dtype), rows.astype(dtype)
        return lax.dot_general(left, right, (((0,), (0,)), ((), ()))).astype(w.dtype)

    blocks = -(-n // ROW_BLOCK)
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
