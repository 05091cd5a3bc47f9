"""The Hessian's diagonal blocks."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Scaling
from jaxprox._input.arrays import as_count
from jaxprox._jax.types import PyTree
from jaxprox.hessians.base import Curvature, Hessian, refuse_if_large
from jaxprox.losses.smooth import Point, finite_sum_of
from jaxprox.operators.base import HasGram, Stored


class BlockDiagonal(Hessian):
    """The blocks of ∇²g(x) among each `block_size` consecutive entries of the flattened x.

    A product costs p·block_size, and the rate is linear (Tseng and Yun 2009). A dense linear
    model forms only the blocks; any other g takes one Hessian product for each unknown.
    """

    static = ("block_size",)

    def __init__(self, block_size: int = 16) -> None:
        self.block_size = as_count("block_size", block_size)

    def check(self, problem: Problem, point: Point) -> None:
        size = problem.h.layout.size
        refuse_if_large("hessians.BlockDiagonal", int((size * min(self.block_size, size)) ** 0.5))

    def model(
        self, problem: Problem, point: Point, scaling: Scaling, memory: PyTree
    ) -> tuple[Curvature, PyTree]:
        g, size = problem.g, point.x.size
        width = min(self.block_size, size)
        padding = -size % width
        members = jnp.minimum(jnp.arange(size + padding), size - 1).reshape(-1, width)
        rows = finite_sum_of(g, point)
        direct = rows is not None and rows.has_gram and isinstance(rows.design, Stored)

        def block(index: jax.Array) -> jax.Array:
            if rows is not None and direct:
                shift = (rows.shift + jnp.zeros_like(point.x))[index]
                columns = cast(HasGram, rows.stored.columns(index, width))
                return columns.gram(rows.curvatures) + jnp.diag(shift)
            units = jax.nn.one_hot(index, size, dtype=point.x.dtype)
            return jax.vmap(g.hessian(point))(units)[:, index]

        blocks = lax.map(block, members)

        def product(v: jax.Array) -> jax.Array:
            pieces = jnp.pad(v, (0, padding)).reshape(-1, width)
            return jnp.einsum("bij,bj->bi", blocks, pieces).ravel()[:size]

        return Curvature(product, products=0 if direct else members.size), memory
