"""The linear system of a fixed point x = prox(x − T∇g(x)).

In variables scaled by T^-½, with H the Hessian of g and P the Jacobian of the prox, the
residual F(x) = x − prox(x − T∇g(x)) has the Jacobian F′ = I − P(I − H). That is not symmetric,
but M = F′P = P − P² + PHP is, and for convex g it is semidefinite. It vanishes off the support.
The semismooth Newton step and the implicit derivative are both solves with M.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg

from jaxprox._jax.numerics import plus_diagonal
from jaxprox._jax.types import Product
from jaxprox._linalg.probing import matrix_of


class FixedPointSystem(NamedTuple):
    """P and H as products in the scaled variables, and the scale T^½ back to the original ones."""

    P: Product
    H: Product
    root: jax.Array

    @classmethod
    def at(
        cls, prox: Product, argument: jax.Array, hessian: Product, step: jax.Array
    ) -> "FixedPointSystem":
        root = jnp.sqrt(step)
        _, jacobian = jax.linearize(prox, argument)
        return cls(lambda v: jacobian(root * v) / root, lambda v: root * hessian(root * v), root)

    def M(self, z: jax.Array) -> jax.Array:
        free = self.P(z)
        # Grouped so that nothing cancels where P is the identity and H is small.
        return self.P((z - free) + self.H(free))

    def dense(self, hessian: jax.Array, diagonal_p: bool) -> tuple[jax.Array, jax.Array]:
        """M and P, given the unscaled Hessian. A diagonal P comes as a vector."""
        H = self.root[:, None] * hessian * self.root[None, :]
        if diagonal_p:
            p = self.P(jnp.ones_like(self.root))
            return plus_diagonal(p[:, None] * H * p[None, :], p * (1 - p)), p
        P = matrix_of(self.P, self.root.size, self.root.dtype)
        return P @ (jnp.eye(len(P), dtype=P.dtype) - P + H @ P), P

    def solve(self, b: jax.Array, solve_m: Product) -> jax.Array:
        """The v with F′v = b, in the original variables, given a solver for M."""
        return b + self.correction(b, solve_m(self.right_side(b)))

    def right_side(self, b: jax.Array) -> jax.Array:
        scaled = b / self.root
        held = scaled - self.P(scaled)
        return self.P(scaled + held - self.H(held))

    def correction(self, b: jax.Array, z: jax.Array) -> jax.Array:
        """v − b, given Mz = `right_side(b)`. It is exactly zero off the support."""
        return self.root * self.P(z - b / self.root)
