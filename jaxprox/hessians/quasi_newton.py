"""Dense matrices learnt from the change in the gradient."""

import jax
import jax.numpy as jnp

from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Scaling
from jaxprox._jax.types import PyTree
from jaxprox.hessians.base import Curvature, Hessian, refuse_if_large
from jaxprox.losses.smooth import Point

# A quasi-Newton model's products cost no evaluation of g. Solving it this well saves a fifth.
MODEL_ACCURACY = 1e-4


def curves_upward(s: jax.Array, y: jax.Array, scaling: Scaling) -> jax.Array:
    """Whether sᵀy is safely positive. Other pairs are skipped, which keeps H positive definite."""
    lengths = jnp.sqrt(scaling.square(s)) * jnp.sqrt((scaling.step * y) @ y)
    return s @ y > jnp.finfo(s.dtype).eps ** 0.5 * lengths


class _DenseUpdate(Hessian):
    """Starts from the diagonal of g's Hessian at x0, which takes the units of x out.

    In `solvers.AsPublished` it starts from the identity.
    """

    learns = True

    def formula(self, B: jax.Array, s: jax.Array, y: jax.Array) -> jax.Array:
        raise NotImplementedError

    def forms_matrix(self, problem: Problem) -> bool:
        return True

    def check(self, problem: Problem, point: Point) -> None:
        refuse_if_large(f"hessians.{type(self).__name__}", problem.h.layout.size)

    def start(self, problem: Problem, point: Point) -> PyTree:
        return jnp.zeros(point.x.shape * 2, point.x.dtype)

    def model(
        self, problem: Problem, point: Point, scaling: Scaling, memory: PyTree
    ) -> tuple[Curvature, PyTree]:
        # Not yet begun, or spoilt by rounding.
        B = jnp.where(jnp.all(jnp.diag(memory) > 0), memory, jnp.diag(1 / scaling.step))
        return Curvature.of_matrix(B), B

    def update(self, memory: PyTree, s: jax.Array, y: jax.Array, scaling: Scaling) -> PyTree:
        length = jnp.sqrt(scaling.square(s))  # The formulas ignore it, but their squares underflow.
        s, y = s / length, y / length
        return jnp.where(curves_upward(s, y, scaling), self.formula(memory, s, y), memory)


class BFGS(_DenseUpdate):
    """A dense model learnt from each step s and the change y that it made in the gradient.

    B ← B − BssᵀB/(sᵀBs) + yyᵀ/(yᵀs), skipped unless yᵀs > 0. B starts as the diagonal of g's
    Hessian, or in `solvers.AsPublished` as the identity.
    """

    def formula(self, B: jax.Array, s: jax.Array, y: jax.Array) -> jax.Array:
        Bs = B @ s
        return B - jnp.outer(Bs, Bs) / (s @ Bs) + jnp.outer(y, y) / (y @ s)


class DFP(_DenseUpdate):
    """Like `BFGS`, with the update B ← (I − ysᵀ/yᵀs)·B·(I − syᵀ/yᵀs) + yyᵀ/(yᵀs)."""

    def formula(self, B: jax.Array, s: jax.Array, y: jax.Array) -> jax.Array:
        Bs, u = B @ s, y / (y @ s)
        cross = jnp.outer(u, Bs)
        return B - (cross + cross.T) + (s @ Bs + y @ s) * jnp.outer(u, u)


class SR1(BFGS):
    """Like `BFGS`, with the rank-one update B ← B + rrᵀ/(rᵀs), where r = y − Bs.

    Where that would not be positive definite, or rᵀs is nearly 0, the step's update is BFGS's.
    """

    def formula(self, B: jax.Array, s: jax.Array, y: jax.Array) -> jax.Array:
        r = y - B @ s
        updated = B + jnp.outer(r, r) / (r @ s)
        stable = jnp.abs(r @ s) > jnp.finfo(s.dtype).eps ** 0.5 * (jnp.abs(r) @ jnp.abs(s))
        definite = jnp.all(jnp.diag(jnp.linalg.cholesky(updated)) > 0)
        return jnp.where(stable & definite, updated, super().formula(B, s, y))
