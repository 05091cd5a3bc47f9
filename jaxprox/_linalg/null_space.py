"""A quadratic with equality constraints that may be dependent, and may not fix one solution."""

import jax
import jax.numpy as jnp

from jaxprox._jax.control import repeat
from jaxprox._jax.numerics import eps, largest, quotient, sum_of
from jaxprox._linalg.direct import NULL, orthonormal_span

# A row whose leverage is this power of ε short of 1 depends on the others.
_DEPENDENT = 0.5


def least_norm(
    H: jax.Array, A: jax.Array, unit: jax.Array, r: jax.Array, s: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The least-squares x and v of Hx + Aᵀv = r, Ax = s for which unit·x and v are shortest."""
    U, inverse, V = _decomposed(A)
    free = jnp.where(inverse[None, :] == 0, V, 0)
    values, vectors = jnp.linalg.eigh(free.T @ H @ free + jnp.diag(jnp.sign(inverse)))
    flat, free = (
        jnp.abs(values) <= eps(H) ** NULL * jnp.maximum(largest(values), 1),
        free @ vectors,
    )
    # Scaling changes which solution is shortest, so project in the original variables.
    basis = orthonormal_span(unit[:, None] * free, flat)
    r -= unit * (basis @ ((r / unit) @ basis))
    x = V @ (inverse * (s @ U))
    x += free @ quotient((r - H @ x) @ free, jnp.where(flat, 0, values))
    return x - basis @ ((unit * x) @ basis) / unit, U @ (inverse * ((r - H @ x) @ V))


def basic_solution(
    A: jax.Array, v: jax.Array, lower: jax.Array, upper: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Another v within the bounds with the same Aᵀv, and which of its entries went to a bound.

    The rows of the others are then independent, unless their entries have no bounds.
    """
    U, inverse, _ = _decomposed(A)
    small, index = eps(v) ** _DEPENDENT, jnp.arange(v.size)
    movable = jnp.any(A != 0, axis=1) & (jnp.isfinite(lower) | jnp.isfinite(upper))

    def dependence(U: jax.Array, dropped: jax.Array) -> jax.Array:
        return jnp.where(movable & ~dropped, 1 - jnp.sum(U * U, axis=1), 0)

    def drop(carry: tuple) -> tuple[tuple, jax.Array]:
        U, v, dropped = carry
        k = jnp.argmax(dependence(U, dropped))
        direction = (index == k).astype(v.dtype) - U @ U[k]
        direction *= jnp.where(upper[k] - v[k] < v[k] - lower[k], 1, -1)
        bound = jnp.where(direction > 0, upper, lower)
        moving = movable & ~dropped & (jnp.abs(direction) > small)
        room = jnp.where(moving, (bound - v) / direction, jnp.inf)
        j = jnp.argmin(room)
        v = jnp.where(index == j, bound, jnp.clip(v + room[j] * direction, lower, upper))
        # Without row j, this makes the columns orthonormal again.
        row, U = U[j], jnp.where((index == j)[:, None], 0, U)
        rest = jnp.sqrt(sum_of((U @ row) ** 2) / sum_of(row * row))
        U += jnp.outer(U @ row, row / (rest * (1 + rest)))
        dropped |= index == j
        return (U, v, dropped), (jnp.max(dependence(U, dropped)) > small) & (room[j] < jnp.inf)

    U, dropped = jnp.where(inverse[None, :] > 0, U, 0), jnp.zeros(v.shape, bool)
    return repeat(drop, (U, v, dropped), jnp.max(dependence(U, dropped)) > small)[1:]


def _decomposed(A: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """U, the inverses of the singular values or 0, and a square V."""
    rows, size = A.shape
    tall = jnp.pad(A, ((0, max(size - rows, 0)), (0, 0)))
    U, values, Vt = jnp.linalg.svd(tall, full_matrices=False)
    return U[:rows], quotient(1, jnp.where(values > eps(A) ** NULL * values[0], values, 0)), Vt.T
