"""g's own Hessian, as it is or with negative curvature removed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Scaling
from jaxprox._input.arrays import as_scalar
from jaxprox._input.rules import above
from jaxprox._jax.control import when
from jaxprox._jax.module import Rule
from jaxprox._jax.numerics import diagonal_of
from jaxprox._jax.types import ArrayLike, PyTree
from jaxprox._linalg.probing import matrix_of
from jaxprox.hessians.base import Curvature, Feedback, Hessian, linearised
from jaxprox.hessians.subsampled import rows_of
from jaxprox.losses.smooth import (
    Coordinatewise,
    PlusSeparable,
    Point,
    coordinates_of,
    finite_sum_of,
)


class Formed(NamedTuple):
    """The loss's Hessian as a matrix."""

    matrix: jax.Array
    changed: jax.Array


class Exact(Hessian):
    """∇²g(x) by autodiff: as a matrix when that is small, otherwise by its products."""

    exact = True

    def start(self, problem: Problem, point: Point) -> PyTree:
        if problem.matrix_free or not problem.loss.forms_matrix(point.x.size):
            return None
        return Formed(jnp.zeros(point.x.shape * 2, point.x.dtype), jnp.asarray(True))

    def refresh(
        self, problem: Problem, point: Point, memory: PyTree, feedback: Feedback, kept: jax.Array
    ) -> PyTree:
        if memory is None:
            return None
        if not problem.loss.quadratic:
            return Formed(problem.loss.matrix(point), jnp.asarray(True))
        changed = kept < point.x.size
        return Formed(
            when(changed, lambda _, g: g.matrix(point), memory.matrix, problem.loss), changed
        )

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
            coordinates = coordinates_of(loss, point)
            return Curvature(loss.hessian(point), None, rows, coordinates, shift), None
        direct = problem.predictor and problem.predictor.model.has_gram
        probed = not (direct or isinstance(loss, Coordinatewise))
        products = jnp.where(memory.changed, point.x.size, 0) if probed else 0
        others = {"rows": rows, "shift": shift, "products": products, "changed": memory.changed}
        return Curvature.of_matrix(memory.matrix, **others), memory


class Clipped(Hessian):
    """Xᵀ·diag(max(f″, floor))·X for a linear model, so that the subproblem is convex.

    This is GPN+ of Kanzow and Lechner (2021, section 5.2.1). To be free of units, `floor` is
    relative to the mean of |f″| over the rows.
    """

    def __init__(self, floor: ArrayLike = 1e-6) -> None:
        self.floor = as_scalar("floor", floor)

    def rules(self) -> list[Rule]:
        return [above("floor", self.floor)]

    def check(self, problem: Problem, point: Point) -> None:
        if finite_sum_of(problem.g, point) is None:
            raise ValueError(
                "hessians.Clipped needs a linear model such as losses.StudentT or losses.GLM; "
                "for this g use hessians.Exact() or hessians.LBFGS()."
            )

    def model(
        self, problem: Problem, point: Point, scaling: Scaling, memory: PyTree
    ) -> tuple[Curvature, PyTree]:
        rows = rows_of(problem, point)
        if not rows.elementwise:
            raise ValueError(
                "hessians.Clipped needs one curvature for each row, and this loss couples rows "
                "or outputs; use hessians.Exact()."
            )
        floor = self.floor * jnp.mean(jnp.abs(rows.curvatures))
        clipped = rows._replace(
            curvatures=jnp.maximum(rows.curvatures, floor), shift=jnp.maximum(rows.shift, 0)
        )
        return Curvature.of_rows(linearised(clipped), point.x.size), memory
