"""A linear model's Hessian with its negative curvature removed."""

import jax.numpy as jnp

from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Scaling
from jaxprox._input.arrays import as_scalar
from jaxprox._input.rules import above
from jaxprox._jax.module import Rule
from jaxprox._jax.types import ArrayLike, PyTree
from jaxprox.hessians.base import Curvature, Hessian, has_small_gram, linearised, rows_of
from jaxprox.losses.smooth import (
    Point,
    finite_sum_of,
)


class Clipped(Hessian):
    """Xᵀ·diag(max(f″, floor))·X for a linear model, so that the subproblem is convex.

    This is GPN+ of Kanzow and Lechner (2021, section 5.2.1). To be free of units, `floor` is
    relative to the mean of |f″| over the rows.
    """

    def __init__(self, floor: ArrayLike = 1e-6) -> None:
        self.floor = as_scalar("floor", floor)

    def rules(self) -> list[Rule]:
        return [above("floor", self.floor)]

    def forms_matrix(self, problem: Problem) -> bool:
        return has_small_gram(problem)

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
