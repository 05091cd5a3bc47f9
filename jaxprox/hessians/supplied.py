"""The user's own Hessian."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Scaling
from jaxprox._jax.layout import Layout, ravel
from jaxprox._jax.tracing import Traced
from jaxprox._jax.types import DType, PyTree
from jaxprox.hessians.base import Curvature, Hessian, refuse_if_large
from jaxprox.losses.smooth import Point


class Supplied(Hessian):
    """An approximation from the user, such as Gauss-Newton's. Derivatives still use ∇²g.

    Args:
        matrix: `matrix(x)` gives a symmetric p × p array over the flattened leaves of x.
        product: Or `product(x, v)` gives Hv, with v and the result shaped like x.

    >>> model = jp.hessians.Supplied(product=lambda x, v: 2 * v)
    >>> g, solver = lambda x: jnp.sum((x - 1) ** 2), solvers.ProxNewton(model)
    >>> jp.minimize(g, None, jnp.zeros(2), solver=solver).x.round(3)
    Array([1., 1.], dtype=float32)
    """

    static = ("function", "is_matrix")
    needs_user_variables = True

    def __init__(
        self,
        matrix: Callable[[Any], jax.Array] | None = None,
        *,
        product: Callable[[Any, Any], Any] | None = None,
    ) -> None:
        given = [function for function in (matrix, product) if function is not None]
        if len(given) != 1 or not callable(given[0]):
            raise TypeError("Pass one function: matrix(x), or product(x, v) by keyword.")
        self.function: Any = given[0]
        self.is_matrix = matrix is not None
        self.traced: Any = None

    def forms_matrix(self, problem: Problem) -> bool:
        return self.is_matrix

    def bind(self, layout: Layout, dtype: DType) -> Hessian:
        flat, size = jax.ShapeDtypeStruct((layout.size,), dtype), layout.size
        if self.is_matrix:
            refuse_if_large("hessians.Supplied(matrix)", size)

        def on_flat(*vectors: jax.Array) -> jax.Array:
            result = self.function(*map(layout.unravel, vectors))
            return (jnp.asarray(result) if self.is_matrix else ravel(result)).astype(dtype)

        traced = Traced(on_flat, *[flat] * (1 if self.is_matrix else 2))
        name, wanted = ("matrix", (size, size)) if self.is_matrix else ("product", (size,))
        if traced.result.shape != wanted:
            raise ValueError(f"{name} gives shape {traced.result.shape}, but x needs {wanted}.")
        return self.replace(function=None, traced=traced)

    def model(
        self, problem: Problem, point: Point, scaling: Scaling, memory: PyTree
    ) -> tuple[Curvature, PyTree]:
        if self.is_matrix:
            return Curvature.of_matrix(self.traced(point.x)), memory
        return Curvature(lambda v: self.traced(point.x, v)), memory
