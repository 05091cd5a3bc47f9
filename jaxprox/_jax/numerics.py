"""Small array functions that are safe at zero, or that avoid a trap in XLA."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._jax.tangents import instantiated, with_tangent
from jaxprox._jax.types import ArrayLike, PyTree, Scalar

# One kernel for several reductions is not vectorised, which beyond this length is what counts.
_SHORT = 8192


def eps(like: ArrayLike) -> float:
    """The machine epsilon of an array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def quotient(top: ArrayLike, bottom: ArrayLike) -> jax.Array:
    """top / bottom, and 0 with a zero derivative where bottom is 0."""
    empty = bottom == 0
    return jnp.where(empty, 0, top / jnp.where(empty, 1, bottom))


def safe_sqrt(square: jax.Array) -> jax.Array:
    """The square root, with derivative 0 rather than ∞ at 0."""
    empty = square == 0
    return jnp.where(empty, 0, jnp.sqrt(jnp.where(empty, 1, square)))


def clamp(x: jax.Array, lower: ArrayLike, upper: ArrayLike) -> jax.Array:
    """`jnp.clip`, whose derivative at a bound is that of the bound and not the mean of two."""
    return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))


def along_rows(vector: jax.Array, like: jax.Array) -> jax.Array:
    """Add trailing axes, so that one number a row broadcasts against `like`."""
    return vector.reshape(vector.shape + (1,) * (like.ndim - vector.ndim))


def diagonal_of(matrix: jax.Array) -> jax.Array:
    """`jnp.diag` of a square matrix, for which XLA would first transpose all of it on a CPU."""
    return matrix.ravel()[:: len(matrix) + 1]


def plus_diagonal(matrix: jax.Array, diagonal: jax.Array) -> jax.Array:
    """matrix + diag(diagonal), in one pass."""
    return matrix + jnp.where(jnp.eye(len(matrix), dtype=bool), diagonal[None, :], 0)


@jax.jit(inline=True)
def reduce_together(
    maxima: Sequence[jax.Array] = (), sums: Sequence[jax.Array] = ()
) -> list[jax.Array]:
    """The maxima of some arrays, ∞ for one with a NaN, and then the sums of others of that shape.

    XLA compiles one kernel for all of this, against two or three for each reduction alone.
    """
    # Its vectorised maximum on the CPU can drop a NaN, which therefore travels as infinity.
    count = len(maxima)
    arrays = [*(jnp.where(jnp.isnan(a), jnp.inf, a) for a in maxima), *sums]
    if arrays[0].size > _SHORT:
        return [
            jnp.max(a) if k < count else jnp.sum(a, dtype=a.dtype) for k, a in enumerate(arrays)
        ]
    starts = [np.array(-np.inf if k < count else 0, a.dtype) for k, a in enumerate(arrays)]

    def combine(left: list[jax.Array], right: list[jax.Array]) -> list[jax.Array]:
        pairs = enumerate(zip(left, right, strict=True))
        return [lax.select(a > b, a, b) if k < count else a + b for k, (a, b) in pairs]

    return lax.reduce(arrays, starts, combine, range(arrays[0].ndim))


def maxima(*arrays: jax.Array) -> list[jax.Array]:
    return reduce_together(arrays)


def sum_of(array: jax.Array) -> jax.Array:
    """`jnp.sum`, in one kernel if the array is short: XLA splits only a reduction that is alone."""
    if array.size > _SHORT:
        return jnp.sum(array, dtype=array.dtype)
    total = jnp.add(*reduce_together(sums=[lax.stop_gradient(array), jnp.zeros_like(array)]))
    return _as_sum(total, array)


def sum_of_costly(array: jax.Array) -> jax.Array:
    """`sum_of` for terms with an exp or a log, which are worth vectorising in a shorter array."""
    return jnp.sum(array) if array.size > _SHORT // 8 else sum_of(array)


@with_tangent
def _as_sum(primals: PyTree, tangents: PyTree) -> jax.Array:
    return jnp.sum(instantiated(primals[1], tangents[1]))


def largest(array: jax.Array) -> jax.Array:
    """max |array|, and ∞ if any entry is NaN. It only sets scales, so it has no derivative."""
    sizes = jnp.abs(lax.stop_gradient(array))
    if array.size > _SHORT:
        return maxima(sizes)[0]
    return jnp.maximum(*maxima(sizes, jnp.zeros_like(sizes)))


def some(mask: jax.Array) -> jax.Array:
    """`jnp.any`, in one kernel if the mask is short."""
    return sum_of(mask.astype(jnp.float32)) > 0


def null_curvature(like: jax.Array) -> float:
    """A curvature, relative to the diagonal, that is just safely above rounding."""
    return max(8 * eps(like), eps(like) ** 0.75 * (like.dtype == np.float64))


def last(count: Scalar, size: int) -> jax.Array:
    """A mask of the last `count` among `size` entries."""
    return jnp.arange(size, dtype=jnp.int32) >= size - count
