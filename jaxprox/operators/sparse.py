"""A sparse matrix, in a layout that XLA runs well."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax

from jaxprox._input.arrays import as_real, on_device, working_dtype
from jaxprox._input.matrices import jsparse
from jaxprox._input.rules import finite
from jaxprox._jax.module import Module, enforce, is_traced
from jaxprox._jax.numerics import last
from jaxprox._jax.types import ArrayLike, DType, MatrixLike, Scalar
from jaxprox.operators.base import Operator, Reuse, Stored, by_column
from jaxprox.operators.chunks import layout_for
from jaxprox.operators.dense import Dense
from jaxprox.operators.tiles import TILE

# A stored entry costs a product about ten times what a dense one does, and only a dense block
# has a cheap Gram matrix: from this share of nonzeros, or below this size, dense is faster.
_FULL_ENOUGH = 1 / 16
_SMALL_ENOUGH = 2**16
# Entries in one stretch of a product, which then stays in the cache.
_STRETCH = 2**14
# Wider working sets than this save too little of a product with all columns.
_MAX_COLUMNS = 4096
# A product with this many entries takes under a millisecond, and needs no working set.
_QUICK = 2**18
_TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class _Lines(Module):
    """The columns of a sparse matrix, or its rows, cut into padded chunks of one width.

    Line j owns chunks `start[j]` to `start[j + 1]`. The width is at most the mean length of a
    line, so padding about doubles the memory at most, however uneven the lines are. `heaviest[k]`
    bounds the chunks in any 2^k lines, which gives a subset of lines a static shape. Such a
    subset is often far from full, so its products go `stride` chunks at a time and stop early.
    A sample of lines stores each distinct one once: its line j is the stored line `alias[j]`.
    """

    static = ("length", "heaviest", "stride")
    heaviest: tuple[int, ...]
    alias: jax.Array | None

    def __init__(
        self,
        line: ArrayLike,
        position: ArrayLike,
        values: ArrayLike,
        count: int,
        length: int,
        dtype: DType,
    ) -> None:
        """From entries sorted by line."""
        traced = is_traced(line, position, values)
        xp: Any = jnp if traced else np
        start = xp.searchsorted(line, xp.arange(count + 1))
        line = xp.minimum(line, count - 1)  # Padding comes last, and belongs to no line.
        if traced:
            index, owner, self.heaviest = (
                position[:, None],
                line,
                (min(len(line), length), len(line)),
            )
            padded = values[:, None]
        else:
            sizes = np.diff(start)
            width, total, self.heaviest = layout_for(sizes, length)
            chunks = -(-sizes // width)
            first = np.concatenate([[0], np.cumsum(chunks)])
            slot = np.arange(len(line)) + (first * width - start)[line]
            index, padded = np.zeros((total, width), np.int32), np.zeros((total, width), dtype)
            index.ravel()[slot], padded.ravel()[slot] = position, values
            owner = np.resize(np.repeat(np.arange(count), chunks), total)
            start = first
        self.index, self.owner = on_device(index, jnp.int32), on_device(owner, jnp.int32)
        self.start, self.values = on_device(start, jnp.int32), on_device(padded, dtype)
        self.length, self.stride, self.alias = length, 0, None

    def dots(self, v: jax.Array) -> jax.Array:
        """The inner product of each line with v."""

        def add(total: jax.Array, index: jax.Array, values: jax.Array, owner: Any) -> jax.Array:
            terms = (values * v.at[index].get(**_TRUSTED)).reshape(owner.size, -1)
            partial = terms @ jnp.ones(terms.shape[1], terms.dtype)  # Faster than a sum.
            return total.at[owner].add(partial, **_TRUSTED)

        return self._repeated(self._accumulate(add, jnp.zeros(self.start.size - 1, v.dtype)))

    def combine(self, w: jax.Array) -> jax.Array:
        """The sum of the lines, weighted by w."""
        if self.alias is not None:
            w = jnp.zeros_like(w).at[self.alias].add(w)

        def add(total: jax.Array, index: jax.Array, values: jax.Array, owner: Any) -> jax.Array:
            terms = values.reshape(owner.size, -1) * w.at[owner].get(**_TRUSTED)[:, None]
            return total.at[index].add(terms.ravel(), **_TRUSTED)

        return self._accumulate(add, jnp.zeros(self.length, w.dtype))

    def _accumulate(self, add: Any, total: jax.Array) -> jax.Array:
        # Flat, or XLA transposes each stretch to suit its gather.
        chunks = self.index.ravel(), self.values.ravel(), self.owner
        if not self.stride:
            return add(total, *chunks)

        def stretch(k: jax.Array, total: jax.Array) -> jax.Array:
            sizes = (self.stride * a.size // self.owner.size for a in chunks)
            parts = (
                lax.dynamic_slice_in_dim(a, k * n, n) for a, n in zip(chunks, sizes, strict=True)
            )
            return add(total, *parts)

        return lax.fori_loop(0, -(-self.start[-1] // self.stride), stretch, total)

    def _repeated(self, by_line: jax.Array) -> jax.Array:
        return by_line if self.alias is None else by_line[..., self.alias]

    def sample(self, lines: jax.Array) -> "_Lines":
        """Lines that may repeat. Copies of each would need room for all to be the longest."""
        lines = lines if self.alias is None else self.alias[lines]
        # The line past the last is empty.
        distinct, alias = jnp.unique(
            lines, return_inverse=True, size=lines.size, fill_value=self.start.size - 1
        )
        return self.take(distinct).replace(alias=alias)

    def take(self, lines: jax.Array) -> "_Lines":
        """Distinct stored lines."""
        room = self.heaviest[min((lines.size - 1).bit_length(), len(self.heaviest) - 1)]
        stride = _STRETCH // self.index.shape[1]
        stride = stride if room > 4 * stride else 0
        room += -room % (stride or 1)
        chunks = self.start.at[lines + 1].get(mode="clip") - self.start[lines]
        start = jnp.cumulative_sum(chunks, include_initial=True, dtype=jnp.int32)
        owner = jnp.repeat(
            jnp.arange(lines.size, dtype=jnp.int32), chunks, total_repeat_length=room
        )
        slot = jnp.arange(room, dtype=jnp.int32)
        used = slot < start[-1]
        source = jnp.where(used, slot + (self.start[lines] - start[:-1])[owner], 0)
        values = jnp.where(used[:, None], self.values[source], 0)
        return self.replace(
            index=self.index[source], values=values, owner=owner, start=start, stride=stride
        )

    def to_matrix(self) -> jax.Array:
        """The lines as the columns of a dense matrix."""
        zeros = jnp.zeros((self.length, self.start.size - 1), self.values.dtype)
        return self._repeated(zeros.at[self.index, self.owner[:, None]].add(self.values))


class Sparse(Stored):
    """A SciPy sparse matrix or array, or a JAX `BCOO` or `BCSR` matrix.

    Losses wrap these automatically. Duplicate entries are added. The entries are stored both by
    column and by row, in memory proportional to their number.
    """

    full_columns: jax.Array | None = None
    """A mask of the columns that have no zero, such as a year, if there are any."""

    def __init__(
        self, matrix: MatrixLike, dtype: DType | None = None, *, name: str = "matrix"
    ) -> None:
        if len(matrix.shape) != 2 or 0 in matrix.shape:
            raise ValueError(f"{name} must be a non-empty matrix, but has shape {matrix.shape}.")
        n, p = map(int, matrix.shape)
        by_column, by_row = _sorted_entries(matrix)
        values = as_real(name, by_row[2])
        dtype = working_dtype(values) if dtype is None else dtype
        self.by_column: _Lines | None = _Lines(*by_column, p, n, dtype)
        self.by_row: _Lines | None = _Lines(*by_row, n, p, dtype)
        self.input_shape, self.output_shape = (p,), (n,)
        enforce([finite(name, self.by_row.values)])
        if not is_traced(by_column):
            full = np.bincount(by_column[0], by_column[2] != 0, p) == n
            if full.any():
                self.full_columns = on_device(full, bool)

    @property
    def dtype(self) -> Any:
        return self._any_lines.values.dtype

    @property
    def _any_lines(self) -> _Lines:
        return self.by_column or self.by_row  # type: ignore[return-value]

    def matvec(self, v: jax.Array) -> jax.Array:
        return by_column(self.by_row.dots if self.by_row else self._any_lines.combine, v)

    def rmatvec(self, r: jax.Array) -> jax.Array:
        # Random access is cheapest into the shorter vector, which stays in the cache.
        if self.by_row and (not self.by_column or self.shape[0] > 16 * self.shape[1]):
            return by_column(self.by_row.combine, r)
        return by_column(self._any_lines.dots, r)

    def column_squares(self, weights: jax.Array) -> jax.Array:
        return self._squared().rmatvec(weights)

    def row_squares(self, weights: jax.Array) -> jax.Array:
        return self._squared().matvec(weights)

    def working_set_size(self) -> int:
        n, p = self.shape
        quick = self._any_lines.values.size <= _QUICK and p <= 2 * _MAX_COLUMNS
        return 0 if quick or p <= 2 * TILE else min(n + TILE, max(p // 8, TILE), _MAX_COLUMNS)

    def columns(self, index: jax.Array, count: Scalar, previous: Reuse | None = None) -> Operator:
        assert self.by_column is not None
        # The column past the last is empty.
        lines = self.by_column.take(jnp.where(last(count, index.size), index, self.shape[1]))
        return self.replace(
            by_column=lines, by_row=None, input_shape=index.shape, full_columns=None
        ).cheapest()

    def column(self, j: jax.Array) -> jax.Array:
        if self.by_column is None:
            return self.matvec(jax.nn.one_hot(j, self.shape[1], dtype=self.dtype))
        return self.block(j[None])[:, 0]

    def rows(self, index: jax.Array) -> Stored:
        assert self.by_row is not None
        lines = self.by_row.sample(index)
        return self.replace(
            by_column=None, by_row=lines, output_shape=index.shape, full_columns=None
        )

    def to_matrix(self, dtype: DType) -> jax.Array:
        matrix = self._any_lines.to_matrix()
        return matrix if self.by_column else matrix.T

    def cheapest(self) -> Stored:
        """The same matrix, dense if it is so small or so full that this is faster."""
        entries = self.shape[0] * self.shape[1]
        if entries > max(_SMALL_ENOUGH, self._any_lines.values.size / _FULL_ENOUGH):
            return self
        with contextlib.nullcontext() if is_traced(self) else jax.ensure_compile_time_eval():
            return Dense(self.to_matrix(self.dtype))

    def less(self, centre: jax.Array) -> "Sparse":
        """With `centre`, which is zero but in the full columns, subtracted from each row."""
        lowered = self._by_entry(lambda a, c: jnp.where(a == 0, 0, a - c), centre)
        return lowered.replace(full_columns=None)

    def scaled(self, factors: jax.Array) -> "Sparse":
        """With each column multiplied by its factor."""
        return self._by_entry(jnp.multiply, factors)

    def block(self, index: jax.Array) -> jax.Array:
        """A[:, index] as an array, for distinct indices."""
        assert self.by_column is not None
        return self.by_column.take(index).to_matrix()

    def _by_entry(self, change: Any, per_column: jax.Array) -> "Sparse":
        columns: Any = self.by_column
        rows: Any = self.by_row
        return self.replace(
            by_column=columns.replace(
                values=change(columns.values, per_column[columns.owner, None])
            ),
            by_row=rows.replace(values=change(rows.values, per_column[rows.index])),
        )

    def _squared(self) -> "Sparse":
        def square(lines: _Lines | None) -> _Lines | None:
            return lines and lines.replace(values=lines.values**2)

        return self.replace(by_column=square(self.by_column), by_row=square(self.by_row))


def _sorted_entries(matrix: MatrixLike) -> tuple[tuple[Any, Any, Any], tuple[Any, Any, Any]]:
    """(column, row, value) sorted by column, and (row, column, value) sorted by row."""
    if isinstance(matrix, jsparse.BCSR):
        matrix = matrix.to_bcoo()
    if isinstance(matrix, jsparse.BCOO):
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
        if is_traced(matrix):
            matrix = matrix.sum_duplicates(nse=matrix.nse, remove_zeros=False)
        xp: Any = jnp if is_traced(matrix) else np
        row, column = xp.asarray(matrix.indices).T
        # BCOO pads with indices that are out of bounds.
        real = (row < matrix.shape[0]) & (column < matrix.shape[1])
        values, (row, column) = (
            xp.where(real, matrix.data, 0),
            xp.where(real[None], xp.stack([row, column]), 0),
        )
        if xp is jnp:
            rows, columns = (
                jnp.where(real, row, matrix.shape[0]),
                jnp.where(real, column, matrix.shape[1]),
            )
            order = jnp.argsort(columns)
            return (columns[order], row[order], values[order]), (rows, column, values)
        values = values.astype(working_dtype(values)) if values.itemsize == 2 else values
        matrix = scipy.sparse.coo_array((values, (row, column)), shape=matrix.shape)
    if matrix.dtype.kind in "biu":  # Converted first, so that duplicates add without overflow.
        matrix = matrix.astype(float)
    by_row = scipy.sparse.csr_array(matrix, copy=True)
    by_row.sum_duplicates()

    def entries(compressed: Any) -> tuple[Any, Any, Any]:
        sizes = np.diff(compressed.indptr)
        return np.repeat(np.arange(len(sizes)), sizes), compressed.indices, compressed.data

    return entries(by_row.tocsc()), entries(by_row)
