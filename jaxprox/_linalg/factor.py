"""A Cholesky factorisation that tracks a support as coordinates join it and leave it."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.control import when
from jaxprox._jax.numerics import reduce_together, sum_of
from jaxprox._jax.types import Scalar

# Up to this size a product with all rows, most of them unused, costs less than a loop over some.
_SMALL = 128
# Rows whose inner products with a vector are taken together, which is what vectorises them.
_BLOCK = 8


class Factor(NamedTuple):
    """The factorisation of A = H + diag(shift) on a support S of `used` coordinates.

    Take R with R·A[S, S]·Rᵀ = I, the inverse of a Cholesky factor. The first `used` of `rows` hold
    R in the columns of S, and R·A[S, :] in the others. So a combination of rows gives at once a
    move on S and the change that it makes to the gradient off S. Coordinates leave by a
    reflection of the rows, as in Goldfarb and Idnani's method, so R need not stay triangular.
    """

    rows: jax.Array
    used: jax.Array
    support: jax.Array
    shift: jax.Array
    """As each coordinate joined, with whatever its pivot was raised by."""

    @classmethod
    def empty(cls, like: jax.Array) -> Self:
        rows = jnp.zeros(like.shape * 2, like.dtype)
        return cls(rows, jnp.int32(0), jnp.zeros(like.shape, bool), jnp.zeros_like(like))

    def cleared(self, condition: Scalar) -> Self:
        count = jnp.where(condition, 0, self.used)
        return self._replace(used=count, support=self.support & (count > 0))

    def solve(self, v: jax.Array) -> jax.Array:
        """On S the d with A[S, S]·d = v[S], and off S the product A[:, S]·d."""
        v = jnp.where(self.support, v, 0)

        def add(k: jax.Array, total: jax.Array) -> jax.Array:
            # A block past the end is moved up to fit, and the rows that it repeats weigh nothing.
            start = jnp.minimum(k * _BLOCK, v.size - _BLOCK)
            block, index = (
                lax.dynamic_slice_in_dim(self.rows, start, _BLOCK),
                start + jnp.arange(_BLOCK, dtype=k.dtype),
            )
            counted = (index >= k * _BLOCK) & (index < self.used.astype(k.dtype))
            return total + jnp.where(counted, block @ v, 0) @ block

        return self._by_row(
            add, jnp.zeros_like(v), lambda: self._in_use(self.rows @ v) @ self.rows, _BLOCK
        )

    def solve_after(self, joined: jax.Array, j: jax.Array, v: jax.Array) -> jax.Array:
        """`solve`. If j has just `joined`, v must be zero on the rest of S, and one row will do."""
        if self.shift.size <= _SMALL:
            return self.solve(v)
        row = self.rows[jnp.maximum(self.used, 1).astype(jnp.uint32) - 1]
        return when(~joined, lambda _: self.solve(v), row * (row[j] * v[j]))

    def combine(self, weights: jax.Array) -> jax.Array:
        """The sum of the rows, with weights that are zero past `used`."""

        def add(i: jax.Array, total: jax.Array) -> jax.Array:
            return total + weights[i] * self.rows[i]

        return self._by_row(add, jnp.zeros_like(weights), lambda: weights @ self.rows)

    def added(self, H: jax.Array, j: jax.Array, shift: jax.Array, least: jax.Array) -> Self:
        """With j in the support. A pivot is taken as positive, and as at least `least`."""
        own = jnp.arange(self.shift.size, dtype=j.dtype) == j
        outside = jnp.where(self.support, 0, H[j])
        row = self._by_row(
            lambda i, row: row - self.rows[i, j] * self.rows[i],
            outside,
            lambda: outside - self._in_use(self.rows[:, j]) @ self.rows,
        )
        pivot = jnp.maximum(jnp.abs(row[j] + shift), least)
        shift += pivot - (row[j] + shift)
        row = jnp.where(own, 1, row) * lax.rsqrt(pivot)
        # On an indefinite H rows can grow without bound, and an overflow would outlive them.
        row = jnp.where(jnp.abs(row) < jnp.finfo(row.dtype).max ** 0.49, row, 0)
        # Zero in the old rows. It depends on the new one so that XLA writes it last, in place.
        column = jnp.where(jnp.arange(row.size, dtype=jnp.int32) == self.used, lax.rsqrt(pivot), 0)
        with_row, zero = self._with(row, self.rows), jnp.zeros((1, 1), row.dtype)
        rows = self._by_row(
            lambda i, rows: lax.dynamic_update_slice(rows, zero, (i, j)),
            with_row,
            lambda: self._with(row, lax.dynamic_update_index_in_dim(self.rows, column, j, 1)),
        )
        return type(self)(
            rows, self.used + 1, self.support | own, jnp.where(own, shift, self.shift)
        )

    def removed(self, H: jax.Array, j: jax.Array) -> Self:
        """Without j. A reflection gathers column j in the last row, which is then dropped."""
        index = jnp.arange(self.shift.size, dtype=jnp.int32)
        column, final = self._in_use(self.rows[:, j]), index == self.used - 1
        square, pivot = reduce_together(sums=[column * column, jnp.where(final, column, 0)])
        norm = jnp.copysign(jnp.sqrt(square), pivot)
        mirror = column + jnp.where(final, norm, 0)
        image = self.combine(mirror) / (square + norm * pivot)

        def reflect(i: jax.Array, rows: jax.Array) -> jax.Array:
            return lax.dynamic_update_index_in_dim(rows, rows[i] - mirror[i] * image, i, 0)

        rows = self._by_row(reflect, self.rows, lambda: self.rows - jnp.outer(mirror, image))
        support = self.support & (index != j.astype(jnp.int32))
        # The rows are finite. XLA keeps the loop in one kernel only if H is read after them.
        coupling = jnp.where(support & jnp.isfinite(rows[0, 0]), H[j], 0)
        rows = lax.dynamic_update_index_in_dim(rows, rows @ coupling, j, 1)
        return self._replace(rows=rows, used=self.used - 1, support=support)

    def conditioning(self, diagonal: jax.Array) -> jax.Array:
        """The trace of the inverse of A[S, S] scaled by this diagonal, which bounds its norm."""
        squares = self._by_row(
            lambda i, total: total + self.rows[i] ** 2,
            jnp.zeros_like(diagonal),
            lambda: self._in_use(jnp.ones_like(diagonal)) @ self.rows**2,
        )
        return sum_of(jnp.where(self.support, squares * (diagonal + self.shift), 0))

    def _with(self, row: jax.Array, rows: jax.Array) -> jax.Array:
        return lax.dynamic_update_index_in_dim(rows, row, self.used, 0)

    def _in_use(self, column: jax.Array) -> jax.Array:
        return jnp.where(jnp.arange(column.size, dtype=jnp.int32) < self.used, column, 0)

    def _by_row(
        self,
        body: Callable[..., jax.Array],
        start: jax.Array,
        at_once: Callable[[], jax.Array],
        block: int = 1,
    ) -> jax.Array:
        if self.shift.size <= _SMALL:
            return at_once()
        count = (self.used.astype(jnp.uint32) + (block - 1)) // block
        return lax.fori_loop(jnp.uint32(0), count, body, start)
