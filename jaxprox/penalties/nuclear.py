"""The nuclear norm, with derivatives that survive repeated and zero singular values.

The derivative of an SVD divides by differences of singular values. The prox and the norm are
smooth there all the same, so their derivatives are taken from formulas in the matrix
R = max(XᵀX, floor²)^½, whose own derivative only divides by sums.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._input.arrays import as_scalar
from jaxprox._input.rules import nonnegative
from jaxprox._jax.control import precise
from jaxprox._jax.module import Rule
from jaxprox._jax.numerics import eps, quotient
from jaxprox._jax.tangents import instantiated, straight_through, with_tangent
from jaxprox._jax.types import ArrayLike, DType, PyTree, Scalar, Shape
from jaxprox._linalg.krylov import differentiable_solve
from jaxprox.penalties.base import Penalty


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

    def bind(self, shape: Shape, dtype: DType) -> Penalty:
        if len(shape) != 2:
            raise ValueError(f"NuclearNorm needs a matrix, but x has shape {shape}.")
        return super().bind(shape, dtype)

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return self.lam * _norm(x if _is_tall(x) else x.T)

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return _shrink(x, step * self.lam) if _is_tall(x) else _shrink(x.T, step * self.lam).T


def _is_tall(x: jax.Array) -> bool:
    return x.shape[0] >= x.shape[1]


def _norm(x: jax.Array) -> jax.Array:
    return _as_norm(jnp.sum(jnp.linalg.svd(lax.stop_gradient(x), compute_uv=False)), x)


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
