"""The linear system of a quadratic with equality constraints, some of them relaxed."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax

from jaxprox._jax.numerics import eps, plus_diagonal
from jaxprox._jax.types import Rows

Solve = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]

# At most as many rows as unknowns can be independent, and near a solution a few more have weight.
_SPARE_ROWS = 32


def factorise(
    H: jax.Array, diagonal: jax.Array, A: jax.Array, weights: jax.Array, unit: jax.Array
) -> Solve:
    """A function from r and s to the x and v of (H + diagonal)·x + Aᵀv = r, Ax − v/weights = s.

    A weight of 0 gives v = 0, and a diagonal entry of ∞ gives x = 0. A's entries should be near 1,
    and v about `unit` times x.

    Eliminating v would leave Cholesky's method a matrix with the square of this one's condition
    number, which float32 can't hold. So rows are eliminated only if there are many more than
    unknowns, and then the lightest. The rest is factorised by LU.
    """
    rows, size = A.shape
    H, diagonal, weights = H / unit, diagonal / unit, weights / unit
    kept: Rows = slice(None)
    light, heavy = None, A
    if rows > size + size // 2 + _SPARE_ROWS:
        ranks = jnp.log(weights).astype(jnp.float32)
        kept = lax.top_k(ranks, size + size // 2 + _SPARE_ROWS)[1]
        # A greater weight would drown H in rounding. Refinement makes up for the cut.
        light = jnp.minimum(weights, eps(A) ** -0.5).at[kept].set(0)
        H += lax.dot_general(A * light[:, None], A, (((0,), (0,)), ((), ())))
        heavy, weights = A[kept], weights[kept]
    # These bring each diagonal entry to at most about 1.
    scale = jnp.concatenate(
        [lax.rsqrt(jnp.maximum(diagonal, 1)), jnp.sqrt(jnp.minimum(weights, 1))]
    )
    matrix = jnp.block([[H, heavy.T], [heavy, jnp.zeros((len(heavy),) * 2, A.dtype)]])
    own = jnp.concatenate([jnp.minimum(diagonal, 1), -1 / jnp.maximum(weights, 1)])
    lu, _, order = lax.linalg.lu(plus_diagonal(scale[:, None] * matrix * scale[None, :], own).T)

    def solve(r: jax.Array, s: jax.Array) -> tuple[jax.Array, jax.Array]:
        r = r / unit if light is None else r / unit + (light * s) @ A
        both = (scale * jnp.concatenate([r, s[kept]]))[order]
        both = jax.scipy.linalg.solve_triangular(lu, both, lower=True, unit_diagonal=True)
        x, v = jnp.split(scale * jax.scipy.linalg.solve_triangular(lu, both), [size])
        return x, unit * (v if light is None else (light * (A @ x - s)).at[kept].set(v))

    return solve
