"""A quadratic with equality constraints, by eliminating x. What rows are active may vary."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.numerics import diagonal_of, eps, largest, plus_diagonal
from jaxprox._linalg.direct import cholesky, cholesky_solve, root_of_inverse
from jaxprox._linalg.saddle_point import Solve

# A pivot must keep this power of ε of its diagonal entry. One refinement then restores the digits
# that are lost.
_LEAST_PIVOT = 0.5


class RangeSpace(NamedTuple):
    """With H⁻¹ = RRᵀ and W = AR, the multipliers meet the matrix WWᵀ."""

    root: jax.Array
    """R."""
    rows: jax.Array
    """W."""
    gram: jax.Array
    regular: jax.Array
    """Whether H is safely positive definite. If not, the rest is of no use."""

    @classmethod
    def of(cls, H: jax.Array, A: jax.Array) -> Self:
        factor, regular = _regular_cholesky(H)
        root = root_of_inverse(factor)
        rows = A @ root
        return cls(root, rows, lax.dot_general(rows, rows, (((1,), (1,)), ((), ()))), regular)

    def on(self, active: jax.Array) -> tuple[Solve, jax.Array]:
        """The solver of Hx + Aᵀv = r, Ax = s on the active rows, and whether that is regular."""
        gram = jnp.where(active[:, None] & active[None, :], self.gram, 0)
        factor, regular = _regular_cholesky(plus_diagonal(gram, (~active).astype(gram.dtype)))

        def solve(r: jax.Array, s: jax.Array) -> tuple[jax.Array, jax.Array]:
            free = r @ self.root
            v = cholesky_solve(factor, jnp.where(active, self.rows @ free - s, 0))
            return self.root @ (free - v @ self.rows), v

        return solve, regular & self.regular


def _regular_cholesky(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    factor = cholesky(matrix)
    loss = largest(diagonal_of(matrix) / diagonal_of(factor.T) ** 2)
    return factor, loss < eps(matrix) ** -_LEAST_PIVOT
