"""g's own Hessian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Scaling
from jaxprox._jax.control import when
from jaxprox._jax.numerics import diagonal_of
from jaxprox._jax.types import PyTree, Scalar
from jaxprox._linalg.probing import matrix_of
from jaxprox.hessians.base import Curvature, Feedback, Hessian, linearised
from jaxprox.losses.plus_separable import PlusSeparable
from jaxprox.losses.smooth import (
    Coordinatewise,
    Point,
    coordinates_of,
    finite_sum_of,
)


class FormedMatrix(NamedTuple):
    """The loss's Hessian as a matrix."""

    matrix: jax.Array
    changed: jax.Array
    valid: jax.Array
    """The entries at the end of x for which g is as it was when the matrix was formed."""


class Exact(Hessian):
    """∇²g(x) by autodiff: as a matrix when that is small, otherwise by its products."""

    exact = True

    def forms_matrix(self, problem: Problem) -> bool:
        return not problem.matrix_free and problem.loss.forms_matrix(problem.h.layout.size)

    def start(self, problem: Problem, point: Point) -> PyTree:
        if not self.forms_matrix(problem):
            return None
        return FormedMatrix(
            jnp.zeros(point.x.shape * 2, point.x.dtype), jnp.asarray(True), jnp.int32(0)
        )

    def refresh(self, problem: Problem, point: Point, memory: PyTree, feedback: Feedback) -> PyTree:
        if memory is None:
            return None
        g, size = problem.loss, jnp.int32(point.x.size)
        if not g.quadratic:
            return FormedMatrix(g.matrix(point), jnp.asarray(True), size)
        changed = memory.valid < size
        return FormedMatrix(
            when(changed, lambda _, g: g.matrix(point), memory.matrix, g), changed, size
        )

    def invalidated(self, memory: PyTree, unchanged: Scalar) -> PyTree:
        return memory and memory._replace(valid=jnp.minimum(memory.valid, unchanged))

    def diagonal(self, memory: PyTree) -> jax.Array | None:
        return memory and diagonal_of(memory.matrix)

    def model(
        self, problem: Problem, point: Point, scaling: Scaling, memory: PyTree
    ) -> tuple[Curvature, PyTree]:
        g, loss = problem.g, problem.loss
        if isinstance(g, PlusSeparable) and g is not loss and not g.separable:
            if memory is None:
                return Curvature(g.hessian(point)), None
            own = matrix_of(g.own_hessian(point), point.x.size, point.x.dtype)
            return Curvature.of_matrix(memory.matrix + own), memory
        shift = g.shift(point) if isinstance(g, PlusSeparable) and g is not loss else 0.0
        rows = finite_sum_of(loss, point)
        rows = rows and linearised(rows)
        if memory is None:
            products = Curvature(
                loss.hessian(point), None, rows, coordinates_of(loss, point), shift
            )
            return products._replace(source=loss if loss.shares_data else None), None
        direct = problem.predictor and problem.predictor.model.has_gram
        probed = not (direct or isinstance(loss, Coordinatewise))
        spent = jnp.where(memory.changed, point.x.size, 0) if probed else 0
        others = {"rows": rows, "shift": shift, "products": spent, "changed": memory.changed}
        return Curvature.of_matrix(memory.matrix, **others), memory
