"""BFGS from the last few steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Scaling
from jaxprox._input.arrays import as_count
from jaxprox._jax.control import select
from jaxprox._jax.types import PyTree
from jaxprox._linalg.direct import cholesky, root_of_inverse
from jaxprox.hessians.base import Curvature, Hessian
from jaxprox.hessians.quasi_newton import curves_upward
from jaxprox.losses.smooth import Point


class _Pairs(NamedTuple):
    """Steps and gradient changes as rows, oldest first; rows not yet filled are zero."""

    S: jax.Array
    Y: jax.Array
    base: jax.Array


class LBFGS(Hessian):
    """The BFGS matrix of the last `memory` steps, in compact form: O(memory·p) a product.

    With D = diag(sᵢᵀyᵢ) and L the strict lower triangle of SYᵀ (Byrd, Nocedal and Schnabel 1994),
    B = B₀ + YᵀD⁻¹Y − Vᵀ(SB₀Sᵀ + LD⁻¹Lᵀ)⁻¹V, where V = SB₀ + LD⁻¹Y.

    Args:
        memory: The number of steps kept. A step is skipped unless yᵀs > 0.
        rescale: Whether B₀, the diagonal of g's Hessian, is scaled to the newest step. Without it
            B₀ stays as at the start, and the matrix is `BFGS`'s until the memory is full.
            In `solvers.AsPublished`, B₀ is I at first and then (yᵀy/sᵀy)·I.

    >>> solver = solvers.ProxNewton(jp.hessians.LBFGS(memory=50))
    """

    static = ("memory", "rescale")
    learns = True

    def __init__(self, memory: int = 10, *, rescale: bool = True) -> None:
        self.memory = as_count("memory", memory)
        self.rescale = bool(rescale)

    def start(self, problem: Problem, point: Point) -> PyTree:
        empty = jnp.zeros((self.memory, point.x.size), point.x.dtype)
        return _Pairs(empty, empty, jnp.zeros_like(point.x))

    def model(
        self, problem: Problem, point: Point, scaling: Scaling, memory: PyTree
    ) -> tuple[Curvature, PyTree]:
        S, Y, base = memory
        base = jnp.where(base > 0, base, 1 / scaling.step)
        products = S @ Y.T
        filled = jnp.diag(products) > 0
        root = jnp.sqrt(jnp.where(filled, jnp.diag(products), 1))
        L = jnp.tril(products, -1) / root[None, :]
        middle = (S * base[None, :]) @ S.T + L @ L.T + jnp.diag(~filled).astype(S.dtype)
        half = root_of_inverse(cholesky(middle))
        # Rounding can break the factorisation. Without its term the matrix is only more cautious.
        half = jnp.where(jnp.all(jnp.isfinite(half)), half, 0)

        def product(v: jax.Array) -> jax.Array:
            added = Y @ v / root
            removed = half @ ((S @ (base * v) + L @ added) @ half)
            return base * (v - removed @ S) + ((added - removed @ L) / root) @ Y

        return Curvature(product), _Pairs(S, Y, base)

    def update(self, memory: PyTree, s: jax.Array, y: jax.Array, scaling: Scaling) -> PyTree:
        length = jnp.sqrt(scaling.square(s))
        s, y = s / length, y / length
        # A diagonal learnt from all the steps would never forget a start where g was flat.
        base = ((scaling.step * y) @ y) / (s @ y) / scaling.step if self.rescale else memory.base
        S, Y = jnp.vstack([memory.S[1:], s]), jnp.vstack([memory.Y[1:], y])
        return select(curves_upward(s, y, scaling), _Pairs(S, Y, base), memory)
