"""Solving with a symmetric matrix by factorising it."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg

from jaxprox._jax.control import when
from jaxprox._jax.numerics import diagonal_of, eps, largest

# OpenBLAS wakes its threads for a triangular solve with this many entries on the right, and they
# then spin against XLA's own. A small matrix is inverted sooner in narrower panels.
_THREADED, _SMALL = 1024, 129
# What rounding leaves of an eigenvalue of zero, as a power of ε: 10 ε in float32, 200 ε in float64.
NULL = 0.85


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower factor of a symmetric matrix, or NaN unless it is positive definite."""
    # LAPACK reads columns, so the transpose is the one that needs no copy.
    return jnp.linalg.cholesky(matrix.T, symmetrize_input=False)


def cholesky_solve(factor: jax.Array, rhs: jax.Array) -> jax.Array:
    return jax.scipy.linalg.cho_solve((factor, True), rhs)


def root_of_inverse(factor: jax.Array) -> jax.Array:
    """R = L⁻ᵀ, for (LLᵀ)⁻¹ = RRᵀ. That product is faster than a second triangular solve."""
    size = len(factor)
    width = min(size if size > _SMALL else (_THREADED - 1) // size, size)
    panels = -(-size // width)
    identity = jnp.eye(panels * width, size, dtype=factor.dtype).reshape(panels, width, size)
    each = jnp.broadcast_to(factor, (panels, size, size))
    solved = jax.scipy.linalg.solve_triangular(each, identity.mT, lower=True)
    return solved.mT.reshape(-1, size)[:size]


def cholesky_inverse(factor: jax.Array) -> jax.Array:
    """(LLᵀ)⁻¹. By blocks, half of the product's terms are known to be zero or to repeat."""
    root, half = root_of_inverse(factor), len(factor) // 2
    if len(factor) <= _SMALL:
        return root @ root.T
    top, right = root[:half], root[:, half:] @ root[half:, half:].T
    return jnp.hstack([jnp.vstack([top @ top.T, right[:half].T]), right])


def solve_dense(
    M: jax.Array, P: jax.Array, root: jax.Array, rhs: jax.Array, many: bool = False
) -> jax.Array:
    """A z with Mz = rhs. If there are many or none, root·Pz is the least-squares one of least norm.

    Cholesky's factorisation is tried first; an eigendecomposition takes over where M is singular
    or indefinite. `many` says that this is mapped over as many right sides as unknowns.
    """
    identity = jnp.eye(len(M), dtype=M.dtype)
    diagonal = jnp.abs(diagonal_of(M))
    unit = 1 / jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    pinned = (P if P.ndim == 1 else diagonal_of(P)) == 0
    balanced = jnp.where(pinned[:, None], identity, unit[:, None] * M * unit[None, :])
    factor = cholesky(balanced)
    # Generous, since a pivot that is small but real only costs the slower route.
    regular = jnp.all(diagonal_of(factor.T) ** 2 > eps(M) ** (2 / 3))

    def pseudo_inverse(_: jax.Array, M: jax.Array) -> jax.Array:
        values, vectors = jnp.linalg.eigh(jnp.where(pinned[:, None], identity, M))
        null = jnp.abs(values) <= eps(M) ** NULL * largest(values)
        # Scaling changes which solution is shortest, so project in the original variables.
        free = P[:, None] * vectors if P.ndim == 1 else P @ vectors
        flat = null & (jnp.sum(vectors * free, axis=0) > 0.5)
        basis = orthonormal_span(root[:, None] * vectors, flat)
        shorten = (identity - basis @ basis.T) * (root[None, :] / root[:, None])
        kept = shorten @ vectors
        inverse = jnp.where(null, 0, 1 / jnp.where(null, 1, values))
        return kept @ (inverse * (rhs @ kept))

    z = cholesky_inverse(factor) @ (unit * rhs) if many else cholesky_solve(factor, unit * rhs)
    return when(~regular, pseudo_inverse, unit * z, M)


def orthonormal_span(vectors: jax.Array, chosen: jax.Array) -> jax.Array:
    """An orthonormal basis of the chosen columns, padded with zero columns."""
    order = jnp.argsort(~chosen)
    return jnp.where(chosen[order][None, :], jnp.linalg.qr(vectors[:, order])[0], 0)
