"""The Gaussian likelihood of a precision matrix."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._input.arrays import as_data
from jaxprox._input.rules import finite
from jaxprox._jax.entry import entry_point
from jaxprox._jax.module import Rule
from jaxprox._jax.numerics import diagonal_of, last, quotient
from jaxprox._jax.types import ArrayLike, Product, PyTree, Scalar
from jaxprox._jax.xla import in_one_kernel
from jaxprox._linalg.direct import cholesky, cholesky_inverse
from jaxprox.losses.base import Loss, Parametrization
from jaxprox.losses.coordinates import Coordinates
from jaxprox.losses.smooth import Coordinatewise, Point, Restrictable, Smooth
from jaxprox.operators.base import Reuse
from jaxprox.operators.tiles import GRAM_LIMIT

# Gathering rows of W for one entry costs what about this many entries of a dense product do.
_GATHER_COST = 100
# Parts of an inner product that are summed side by side, which halves its time on a CPU.
_LANES = 8


class LogDet(Loss):
    """tr(SΘ) − log det Θ for a symmetric Θ, and ∞ unless Θ is positive definite.

    `jp.graphical_lasso` is the fast way to add an ℓ1 penalty to it.

    >>> jp.minimize(losses.LogDet([[2.0, 0.0], [0.0, 4.0]])).x
    Array([[0.5 , 0.  ],
           [0.  , 0.25]], dtype=float32)
    """

    def __init__(self, S: ArrayLike) -> None:
        self.S = as_data("S", S)
        if self.S.ndim != 2 or self.S.shape[0] != self.S.shape[1]:
            raise ValueError(f"S must be a square matrix, but has shape {self.S.shape}.")

    def rules(self) -> list[Rule]:
        message = "S has a negative diagonal entry, so it is not a covariance matrix."
        return [finite("S", self.S), Rule(message, lambda S: S.diagonal() >= 0, (self.S,))]

    @property
    def template(self) -> PyTree:
        return jax.ShapeDtypeStruct(self.S.shape, self.S.dtype)

    @property
    @entry_point
    def x0(self) -> jax.Array:
        return jnp.diag(1 / _variances(self.S))

    @entry_point
    def __call__(self, x: PyTree) -> jax.Array:
        x = self.conform("x", x)
        return _likelihood(self.S, _symmetric(x))[0]

    def parametrize(self, free: tuple[bool, ...]) -> Parametrization:
        return Parametrization(_OnMatrix(_symmetric(self.S)))


def _symmetric(matrix: jax.Array) -> jax.Array:
    return (matrix + matrix.T) / 2


def _variances(S: jax.Array) -> jax.Array:
    return lax.stop_gradient(jnp.where(jnp.diag(S) > 0, jnp.diag(S), 1))


def _likelihood(S: jax.Array, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The loss and W = Θ⁻¹. Cholesky's factorisation is the test of positive definiteness."""
    factor = cholesky(theta)
    value = jnp.sum(S * theta) - 2 * jnp.sum(jnp.log(diagonal_of(factor.T)))

    inverse = lax.cond(
        jnp.isnan(value),
        lambda: jnp.full_like(S, jnp.nan),
        lambda: _symmetric(cholesky_inverse(factor)),
    )
    return jnp.where(jnp.isnan(value), jnp.inf, value), inverse


class _OnMatrix(Smooth):
    """The loss on all p² entries. A term that is zero for symmetric Θ pins down the rest."""

    def __init__(self, S: jax.Array) -> None:
        self.S = S

    def _asymmetry(self, v: jax.Array) -> jax.Array:
        variances, matrix = _variances(self.S), v.reshape(self.S.shape)
        return (variances[:, None] * variances[None, :] * (matrix - matrix.T) / 2).ravel()

    def value(self, x: jax.Array) -> jax.Array:
        return self.evaluate(x).value

    def evaluate(self, x: jax.Array) -> Point:
        value, W = _likelihood(self.S, _symmetric(x.reshape(self.S.shape)))
        restoring = self._asymmetry(x)
        return Point(x, value + restoring @ x / 2, (self.S - W).ravel() + restoring, W)

    def hessian(self, point: Point) -> Product:
        W = point.cache
        return lambda v: _symmetric(W @ v.reshape(W.shape) @ W).ravel() + self._asymmetry(v)

    def diagonal(self, point: Point) -> jax.Array:
        return jnp.outer(jnp.diag(point.cache), jnp.diag(point.cache)).ravel()


class PackedLogDet(LogDet):
    """The loss as a function of (the entries above the diagonal, the diagonal)."""

    @property
    def template(self) -> PyTree:
        p = len(self.S)
        return tuple(jax.ShapeDtypeStruct((n,), self.S.dtype) for n in (p * (p - 1) // 2, p))

    def parametrize(self, free: tuple[bool, ...]) -> Parametrization:
        return Parametrization(OnEntries.all_of(_symmetric(self.S)))


class _Product(NamedTuple):
    """U = D·W for a move D, with a copy of one of its columns."""

    U: jax.Array
    j: jax.Array
    column: jax.Array


class OnEntries(Restrictable, Coordinatewise):
    """The loss on the diagonal and some entries above it, the others being zero. Caches Θ⁻¹."""

    def __init__(self, S: jax.Array, rows: jax.Array, columns: jax.Array) -> None:
        self.S, self.rows, self.columns = S, rows, columns
        self.counted = jnp.full(rows.size, 2, S.dtype)  # Each stands twice in Θ, or is left out.

    @classmethod
    def all_of(cls, S: jax.Array) -> "OnEntries":
        # The barrier stops XLA from folding what follows from the indices, which takes minutes.
        indices = tuple(index.astype(np.int32) for index in np.triu_indices(len(S), 1))
        return cls(S, *lax.optimization_barrier(indices))

    def pack(self, matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        return matrix[self.rows, self.columns], diagonal_of(matrix)

    def unpack(self, x: jax.Array) -> jax.Array:
        (i, j), matrix = self._entries(), jnp.zeros(self.S.shape, x.dtype)
        upper = x[: self.rows.size]
        return matrix.at[i, j].add(x).at[self.columns, self.rows].add(upper)

    def _pull_back(self, matrix: jax.Array) -> jax.Array:
        upper, diagonal = self.pack(matrix)
        return jnp.concatenate([self.counted * upper, diagonal])

    def value(self, x: jax.Array) -> jax.Array:
        return self.evaluate(x).value

    def evaluate(self, x: jax.Array) -> Point:
        return self.extend(x, _likelihood(self.S, self.unpack(x)))

    def extend(self, x: jax.Array, cache: tuple[jax.Array, jax.Array]) -> Point:
        return Point(x, cache[0], self._pull_back(self.S - cache[1]), cache)

    def hessian(self, point: Point) -> Product:
        return functools.partial(self._product, point.cache[1])

    def _in_single(self, point: Point) -> tuple[jax.Array, jax.Array]:
        """W with a unit diagonal, in float32, and the unit of each entry of x that makes it so."""
        W = point.cache[1]
        deviation = 1 / jnp.sqrt(diagonal_of(W))
        scale = jnp.outer(deviation, deviation)
        return (W * scale).astype(jnp.float32), jnp.concatenate(self.pack(scale))

    def coordinates(self, point: Point) -> Coordinates:
        """As in QUIC: U = D·W is kept, and an entry of W·D·W is a row of W times a column of U."""
        W, unit = self._in_single(point)
        rows, columns = (index.astype(jnp.uint32) for index in self._entries())
        copies = self._copies()
        W = jnp.pad(W, (0, -len(W) % _LANES))
        outward, inward = copies / unit, copies / unit / 2

        def visit(k: jax.Array, kept: _Product) -> _Product:
            # A column is slow to read, so one copy of it serves all the entries in that row of Θ.
            column = kept.U[:, rows[k]]
            return _Product(kept.U, rows[k], column)

        def entry(k: jax.Array, column: jax.Array) -> jax.Array:
            terms = (W[columns[k]] * column).reshape(_LANES, -1)
            return terms @ jnp.ones_like(terms[0]) @ jnp.ones(_LANES, W.dtype)

        def read(k: jax.Array, kept: _Product) -> jax.Array:
            return outward[k] * entry(k, kept.column).astype(unit.dtype)

        def add(k: jax.Array, change: jax.Array, kept: _Product) -> _Product:
            size, (U, j, column) = (inward[k] * change).astype(W.dtype), kept
            for a, b in ((rows[k], columns[k]), (columns[k], rows[k])):
                U = lax.dynamic_update_index_in_dim(U, U[a] + size * W[b], a, 0)
                column = lax.dynamic_update_index_in_dim(column, column[a] + size * W[b, j], a, 0)
            return _Product(U, j, column)

        def read_all(kept: _Product) -> jax.Array:
            if _LANES * rows.size > W.size:
                return outward * (W @ kept.U)[columns, rows].astype(unit.dtype)
            first, by_column = lax.argmax(copies > 0, 0, jnp.uint32), kept.U.T

            def put(k: jax.Array, entries: jax.Array) -> jax.Array:
                return lax.dynamic_update_index_in_dim(entries, entry(k, by_column[rows[k]]), k, 0)

            end, zeros = jnp.uint32(rows.size), jnp.zeros(rows.size, W.dtype)
            return outward * in_one_kernel(lambda: lax.fori_loop(first, end, put, zeros)).astype(
                unit.dtype
            )

        zero = _Product(jnp.zeros_like(W), jnp.uint32(0), jnp.zeros_like(W[0]))
        return Coordinates(self.diagonal(point), zero, read, add, read_all, 0.0, rows, visit)

    def _entries(self) -> tuple[jax.Array, jax.Array]:
        """The row and column of each entry of x."""
        every = jnp.arange(len(self.S), dtype=self.rows.dtype)
        return jnp.append(self.rows, every), jnp.append(self.columns, every)

    def _copies(self) -> jax.Array:
        return jnp.append(self.counted, jnp.ones_like(self.S[0]))

    def _product(self, W: jax.Array, v: jax.Array) -> jax.Array:
        """The free entries of W·D·W."""
        i, j = self.rows, self.columns
        if _GATHER_COST * i.size >= W.size:
            return self._pull_back(W @ self.unpack(v) @ W)
        # Rows of W for as many entries as it has rows, or they would be many times its size.
        shape = -(-i.size // len(W)), len(W)
        i, j, upper = (
            jnp.pad(a, (0, -a.size % len(W))).reshape(shape) for a in (i, j, v[: i.size])
        )

        def add(DW: jax.Array, some: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
            i, j, upper = some
            return DW.at[i].add(upper[:, None] * W[j]).at[j].add(upper[:, None] * W[i]), None

        def read(some: tuple[jax.Array, ...]) -> jax.Array:
            return jnp.sum(WD[some[0]] * W[some[1]], axis=1)

        WD = lax.scan(jax.checkpoint(add), v[self.rows.size :, None] * W, (i, j, upper))[0].T
        entries = lax.map(jax.checkpoint(read), (i, j)).ravel()[: self.rows.size]
        return jnp.concatenate([self.counted * entries, jnp.sum(WD * W, axis=1)])

    def newton_step_bound(self, point: Point, force: jax.Array) -> jax.Array:
        # On all entries the inverse Hessian is Θ ⊗ Θ, and the norm of x in the Hessian is √p.
        (i, j), scale = self._entries(), jnp.sqrt(diagonal_of(point.cache[1]))
        unit = scale[i] * scale[j]
        row_sums = jnp.sum(self.unpack(jnp.abs(point.x) * unit), axis=1)
        squares = quotient((force / unit) ** 2, self._copies())
        return jnp.max(row_sums) * jnp.sqrt(jnp.sum(squares) / len(scale))

    def working_set_size(self) -> int:
        # Room for a graph of mean degree 64, which the early steps pass through.
        return 32 * len(self.S) if len(self.S) >= 128 else 0

    def forms_matrix(self, size: int) -> bool:
        return size <= GRAM_LIMIT

    def matrix(self, point: Point) -> jax.Array:
        W, (i, j) = point.cache[1], self._entries()
        copies = self._copies()
        pairs = W[i][:, i] * W[j][:, j] + W[i][:, j] * W[j][:, i]
        return copies[:, None] * pairs * copies[None, :] / 2

    def diagonal(self, point: Point) -> jax.Array:
        upper, diagonal = self.pack(point.cache[1])
        return jnp.append(
            self.counted * (diagonal[self.rows] * diagonal[self.columns] + upper**2), diagonal**2
        )

    def restrict(self, rows: jax.Array, count: Scalar, previous: Reuse | None = None) -> Smooth:
        counted = jnp.where(last(count, rows.size), self.counted[rows], 0)
        return self.replace(rows=self.rows[rows], columns=self.columns[rows], counted=counted)
