"""Solving with a symmetric map by its products."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.control import repeat, when
from jaxprox._jax.numerics import eps, largest, quotient, sum_of
from jaxprox._jax.types import Product, PyTree, Scalar


class _Krylov(NamedTuple):
    z: jax.Array
    residual: jax.Array
    direction: jax.Array
    square: jax.Array
    products: jax.Array


def conjugate_gradients(
    M: Product,
    rhs: jax.Array,
    accuracy: Scalar,
    limit: int,
    truncate: bool = False,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """z with ‖Mz − rhs‖ ≤ accuracy·‖rhs‖, whether that was reached, and the products used.

    With `truncate` it stops at a direction of negative curvature, as a search for a minimum must.
    """
    size = largest(rhs)  # Normalised, so that squares neither overflow nor vanish.
    b = quotient(rhs, size)
    start = sum_of(b * b)
    goal = accuracy**2 * start

    def going(k: _Krylov) -> jax.Array:
        # A residual this far above its start means that the system has no solution.
        return (k.square > goal) & (k.square * eps(b) < start) & (k.products < limit)

    def step(k: _Krylov) -> _Krylov:
        image = M(k.direction)
        length = k.square / sum_of(k.direction * image)
        residual = k.residual - length * image
        square = sum_of(residual * residual)
        direction = residual + square / k.square * k.direction
        if truncate:
            length, square = jnp.maximum(length, 0), jnp.where(length > 0, square, jnp.inf)
        return _Krylov(k.z + length * k.direction, residual, direction, square, k.products + 1)

    end = lax.while_loop(going, step, _Krylov(jnp.zeros_like(b), b, b, start, jnp.int32(0)))
    return size * end.z, end.square <= goal, end.products


def solve_iteratively(M: Product, rhs: jax.Array) -> jax.Array:
    """M⁺·rhs by products alone, or NaN if that fails.

    Where M is singular, rhs may lie outside its range and conjugate gradients diverge. Then
    M⁺·M·rhs, which they do find, is the part of rhs to keep.
    """
    tight, loose = eps(rhs) ** 0.8, eps(rhs) ** 0.5
    # Exact arithmetic needs as many products as unknowns; rounding delays that severalfold.
    limit = min(10 * rhs.size + 50, 20_000)

    def attempt(carry: PyTree) -> tuple[PyTree, jax.Array]:
        stage, previous, _ = carry
        projecting = stage == 1
        target = when(projecting, M, jnp.where(stage == 2, previous, rhs))
        # The projected right side is in the range of M only as far as it was solved for.
        z, reached, _ = conjugate_gradients(
            M, target, jnp.where(stage == 2, loose, tight).astype(rhs.dtype), limit
        )
        # A huge z can pass the recurrence's test by rounding alone.
        reached &= largest(z) * eps(z) <= loose * largest(target) * 1e3
        return (stage + 1, z, reached), jnp.where(stage == 0, ~reached, projecting & reached)

    _, z, reached = repeat(attempt, (jnp.int32(0), rhs, jnp.asarray(False)))
    return jnp.where(reached, z, jnp.nan)


def differentiable_solve(M: Product, solve: Callable[[jax.Array], jax.Array]) -> Product:
    """`solve`, for the symmetric M, made transposable and differentiable in all that M holds."""
    return lambda rhs: lax.custom_linear_solve(M, rhs, lambda _, b: solve(b), symmetric=True)
