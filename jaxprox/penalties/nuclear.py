"""Penalties on the spectrum of a matrix, with derivatives that survive repeated and zero values.

The derivative of an SVD divides by differences of singular values. The prox and the norm are
smooth there all the same, so their derivatives are taken from formulas in the matrix
R = max(XᵀX, floor²)^½, whose own derivative only divides by sums.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._input.arrays import as_scalar
from jaxprox._input.rules import nonnegative
from jaxprox._jax.module import Rule
from jaxprox._jax.numerics import eps, largest, quotient
from jaxprox._jax.precision import precise
from jaxprox._jax.tangents import instantiated, straight_through, with_tangent
from jaxprox._jax.types import ArrayLike, DType, PyTree, Scalar, Shape
from jaxprox._linalg.krylov import differentiable_solve
from jaxprox.penalties.base import Penalty, indicator
from jaxprox.penalties.counting import AtMost


class NuclearNorm(Penalty):
    """lam times the sum of the singular values of a matrix, which favours low rank.

    >>> penalties.NuclearNorm(1.0).prox(jnp.diag(jnp.array([3.0, 0.5])), 1.0)
    Array([[2., 0.],
           [0., 0.]], dtype=float32)
    """

    def __init__(self, lam: ArrayLike) -> None:
        self.lam = as_scalar("lam", lam)

    def rules(self) -> list[Rule]:
        return [nonnegative("lam", self.lam)]

    def bind(self, shape: Shape, dtype: DType) -> Self:
        _require_matrix(self, shape)
        return super().bind(shape, dtype)

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return self.lam * _norm(x if _is_tall(x) else x.T)

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return _shrink(x, step * self.lam) if _is_tall(x) else _shrink(x.T, step * self.lam).T


class NuclearBall(Penalty):
    """The constraint that the singular values of a matrix add up to at most `radius`.

    >>> penalties.NuclearBall(2.0).prox(jnp.diag(jnp.array([3.0, 2.0]))).round(4)
    Array([[1.5, 0. ],
           [0. , 0.5]], dtype=float32)
    """

    constrains = True

    def __init__(self, radius: ArrayLike = 1.0) -> None:
        self.radius = as_scalar("radius", radius)

    def rules(self) -> list[Rule]:
        return [nonnegative("radius", self.radius)]

    def bind(self, shape: Shape, dtype: DType) -> Self:
        _require_matrix(self, shape)
        return super().bind(shape, dtype)

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return indicator(jnp.sum(_singular_values(x)) <= self.radius * (1 + eps(x) ** (2 / 3)), x)

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        if not _is_tall(x):
            return self.leaf_prox(x.T, step).T
        sigma = _singular_values(x)
        levels = (jnp.cumsum(sigma) - self.radius) / jnp.arange(1, sigma.size + 1, dtype=x.dtype)
        level = lax.stop_gradient(jnp.max(levels))
        return jnp.where(level <= 0, x, _shrink(x, _as_level(jnp.abs(level), x, self.radius)))


class Rank(AtMost):
    """The constraint that a matrix has rank at most k. A solve finds a stationary point.

    >>> penalties.Rank(1).prox(jnp.diag(jnp.array([3.0, 2.0]))).round(4)
    Array([[3., 0.],
           [0., 0.]], dtype=float32)
    """

    def bind(self, shape: Shape, dtype: DType) -> Self:
        _require_matrix(self, shape)
        return super().bind(shape, dtype)

    def leaf_value(self, x: jax.Array) -> jax.Array:
        sigma = _singular_values(x)
        return indicator(jnp.sum(sigma > eps(x) ** (2 / 3) * sigma[0]) <= self.count, x)

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        if not _is_tall(x):
            return self.leaf_prox(x.T, step).T
        left, sigma, right = jnp.linalg.svd(lax.stop_gradient(x), full_matrices=False)
        kept = jnp.arange(sigma.size, dtype=x.dtype) < self.k
        return _as_truncated((left * jnp.where(kept, sigma, 0)[None, :]) @ right, x, kept)


class Semidefinite(Penalty):
    """The constraint that a square matrix is symmetric and has no negative eigenvalue.

    >>> penalties.Semidefinite().prox(jnp.array([[1.0, 3.0], [3.0, 1.0]])).round(4)
    Array([[2., 2.],
           [2., 2.]], dtype=float32)
    """

    constrains = True

    def bind(self, shape: Shape, dtype: DType) -> Self:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"Semidefinite needs a square matrix, but x has shape {shape}.")
        return self

    def leaf_value(self, x: jax.Array) -> jax.Array:
        x = lax.stop_gradient(x)
        error = jnp.maximum(largest(x - x.T), -jnp.linalg.eigvalsh(x)[0])
        return indicator(error <= eps(x) ** (2 / 3) * len(x) * largest(x), x)

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        x = (x + x.T) / 2
        values, vectors = jnp.linalg.eigh(lax.stop_gradient(x))
        part = (vectors * jnp.maximum(values, 0)[None, :]) @ vectors.T
        return _as_positive_part((part + part.T) / 2, x)


def _require_matrix(h: Penalty, shape: Shape) -> None:
    if len(shape) != 2:
        raise ValueError(f"{type(h).__name__} needs a matrix, but x has shape {shape}.")


def _singular_values(x: jax.Array) -> jax.Array:
    return jnp.linalg.svd(lax.stop_gradient(x), compute_uv=False)


def _is_tall(x: jax.Array) -> bool:
    return x.shape[0] >= x.shape[1]


def _norm(x: jax.Array) -> jax.Array:
    return _as_norm(jnp.sum(_singular_values(x)), x)


@with_tangent
@precise
def _as_norm(primals: PyTree, tangents: PyTree) -> jax.Array:
    primals, tangents = primals[1:], instantiated(primals[1:], tangents[1:])
    sigma, basis, unit = _spectrum(*primals)

    def formula(x: jax.Array) -> jax.Array:
        # Singular values below √ε of the largest count as zeros, and stay so.
        return unit * jnp.trace(_floored_root(x @ basis / unit, sigma, eps(x) ** 0.5))

    return jax.jvp(formula, primals, tangents)[1]


def _shrink(x: jax.Array, threshold: jax.Array) -> jax.Array:
    left, sigma, right = jnp.linalg.svd(lax.stop_gradient(x), full_matrices=False)
    kept = jnp.maximum(sigma - lax.stop_gradient(threshold), 0)
    return _as_shrunk((left * kept[None, :]) @ right, x, threshold)


@with_tangent
@precise
def _as_shrunk(primals: PyTree, tangents: PyTree) -> jax.Array:
    primals, tangents = primals[1:], instantiated(primals[1:], tangents[1:])
    sigma, basis, unit = _spectrum(*primals)

    def formula(x: jax.Array, threshold: jax.Array) -> jax.Array:
        rotated, floor = x @ basis, threshold / unit
        root = _floored_root(rotated / unit, sigma, floor)
        root += jnp.diag(jnp.diag(root) == 0).astype(x.dtype)  # Only at a zero threshold.
        kept = root - floor * jnp.eye(len(root), dtype=x.dtype)
        return rotated @ jnp.linalg.solve(root, kept) @ basis.T

    return jax.jvp(formula, primals, tangents)[1]


@with_tangent
@precise
def _as_level(primals: PyTree, tangents: PyTree) -> jax.Array:
    """The threshold at which what is left of the singular values adds up to a radius."""
    level, primals, tangents = (
        lax.stop_gradient(primals[0]),
        primals[1:],
        instantiated(primals[1:], tangents[1:]),
    )
    sigma, basis, unit = _spectrum(primals[0], level)
    above = jnp.sum(sigma > level / unit, dtype=sigma.dtype)

    def formula(x: jax.Array, radius: jax.Array) -> jax.Array:
        total = unit * jnp.trace(_floored_root(x @ basis / unit, sigma, level / unit))
        return (total - radius) / jnp.maximum(above, 1)

    return jax.jvp(formula, primals, tangents)[1]


@with_tangent
@precise
def _as_truncated(primals: PyTree, tangents: PyTree) -> jax.Array:
    _, x, kept = primals
    sigma, basis, unit = _spectrum(x)
    # Any level between the last square that is kept and the first that is not.
    level = (jnp.min(jnp.where(kept, sigma**2, 2)) + jnp.max(jnp.where(kept, -1, sigma**2))) / 2

    def formula(x: jax.Array) -> jax.Array:
        rotated, identity = x @ basis, jnp.eye(sigma.size, dtype=x.dtype)
        excess = straight_through(jnp.diag(sigma**2), rotated.T @ rotated / unit**2)
        excess -= level * identity
        size = _root(excess @ excess)
        signs = jnp.linalg.solve(size + jnp.diag(jnp.diag(size) == 0).astype(x.dtype), excess)
        return rotated @ (identity + signs) / 2 @ basis.T

    return jax.jvp(formula, (x,), (instantiated(x, tangents[1]),))[1]


@with_tangent
@precise
def _as_positive_part(primals: PyTree, tangents: PyTree) -> jax.Array:
    x = primals[1]
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(x))
    unit = jnp.where(largest(values) > 0, largest(values), 1)

    def formula(x: jax.Array) -> jax.Array:
        rotated = straight_through(jnp.diag(values), vectors.T @ x @ vectors) / unit
        return unit * vectors @ (rotated + _root(rotated @ rotated)) / 2 @ vectors.T

    return jax.jvp(formula, (x,), (instantiated(x, tangents[1]),))[1]


def _spectrum(x: jax.Array, least: Scalar = 0) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Singular values in a unit that keeps their powers in range, right vectors, and the unit."""
    _, sigma, right = jnp.linalg.svd(lax.stop_gradient(x), full_matrices=False)
    unit = jnp.maximum(sigma[0], lax.stop_gradient(least))
    unit = jnp.where(unit > 0, unit, 1)
    return sigma / unit, right.T, unit


def _floored_root(rotated: jax.Array, sigma: jax.Array, floor: ArrayLike) -> jax.Array:
    """max(YᵀY, floor²)^½ for a Y whose columns are orthogonal with norms `sigma`."""
    lowest = floor**2 * jnp.eye(sigma.size, dtype=sigma.dtype)
    excess = straight_through(jnp.diag(sigma**2), rotated.T @ rotated) - lowest
    return _root(lowest + (excess + _root(excess @ excess)) / 2)


def _root(matrix: jax.Array) -> jax.Array:
    """The square root of a matrix that is diagonal, though its tangents are not."""
    return _as_root(jnp.diag(jnp.sqrt(jnp.diag(lax.stop_gradient(matrix)))), matrix)


@with_tangent
@precise
def _as_root(primals: PyTree, tangents: PyTree) -> jax.Array:
    root = _as_root(*primals)
    sums = lax.stop_gradient(jnp.diag(root)[:, None] + jnp.diag(root)[None, :])
    sylvester = differentiable_solve(lambda d: root @ d + d @ root, lambda b: quotient(b, sums))
    return sylvester(instantiated(primals[1], tangents[1]))
