"""The product of a large matrix's transpose with a vector, on all the cores of a CPU."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.platform import by_platform
from jaxprox._jax.precision import matmul, precise, transposed_product
from jaxprox._jax.sharding import may_be_sharded

# Entries in a matrix that the first levels of a CPU's cache hold.
_TINY = 2**16
# More slabs read memory in more streams than a CPU can follow; fewer leave a larger temporary.
_SLABS = 16


def by_slabs(matrix: jax.Array, r: jax.Array, entry: Callable[..., Any] = lambda a: a) -> Any:
    """entry(matrix)ᵀ·r. On a CPU, slabs of rows are first weighted and added in one pass.

    That pass uses every core, where XLA's transposed product uses one, and `entry` costs it no
    temporary as large as the matrix.
    """
    height = len(matrix) // _SLABS

    def whole(first: int = 0) -> jax.Array:
        return transposed_product(entry(matrix[first:]), r[first:])

    def stacked(r: jax.Array) -> jax.Array:
        slabs = (slice(k * height, (k + 1) * height) for k in range(_SLABS))
        total: Any = sum(entry(matrix[s]) * r[s, None] for s in slabs)
        return matmul(jnp.ones(height, r.dtype), total)

    if not height or matrix.size < _TINY or may_be_sharded(matrix):
        return whole()
    return by_platform(
        cpu=lambda: (
            (stacked(r) if r.ndim == 1 else lax.map(stacked, r.T).T) + whole(_SLABS * height)
        ),
        accelerator=whole,
    )


@jax.custom_batching.custom_vmap
def by_slabs_unless_batched(matrix: jax.Array, r: jax.Array) -> jax.Array:
    return by_slabs(matrix, r)


@by_slabs_unless_batched.def_vmap
@precise
def _as_matrix_product(size: int, batched: Any, *args: jax.Array) -> tuple[jax.Array, bool]:
    return jax.vmap(transposed_product, [0 if flag else None for flag in batched])(*args), True
