"""Running one solver inside another's step."""

import jax
import jax.numpy as jnp

from jaxprox._core.problem import Problem, Subproblem
from jaxprox._core.state import State, work
from jaxprox._jax.numerics import eps, plus_diagonal, quotient, sum_of
from jaxprox._jax.types import Product, PyTree, Scalar
from jaxprox.hessians.base import Curvature
from jaxprox.losses.smooth import Coordinates, Coordinatewise, FiniteSum, Point, Smooth, SumOverRows
from jaxprox.solvers.base import Solver

# A subproblem's solution this many times as long as x is no guide, or does not exist.
_RADIUS = 1e3


class QuadraticModel(SumOverRows, Coordinatewise):
    """∇g(x)ᵀd + ½dᵀ(H + diag(damping))d, with d measured from a point of g."""

    quadratic = True

    def __init__(self, centre: Point, curvature: Curvature, damping: jax.Array) -> None:
        self.centre, self.curvature, self.shift = centre, curvature, damping + curvature.shift
        self.origin = Point(centre.x, jnp.zeros_like(centre.value), centre.gradient)

    def value(self, x: jax.Array) -> jax.Array:
        return self.evaluate(x).value

    def evaluate(self, x: jax.Array) -> Point:
        return self.evaluate_from(self.origin, x)

    def evaluate_from(self, near: Point, x: jax.Array) -> Point:
        # The product's rounding is then relative to this move, not to the whole Newton step.
        return self.point_at(x, near.gradient + self.hessian(near)(x - near.x))

    def point_at(self, x: jax.Array, gradient: jax.Array) -> Point:
        return Point(
            x, sum_of((self.centre.gradient + gradient) * (x - self.centre.x)) / 2, gradient
        )

    def hessian(self, point: Point) -> Product:
        return lambda v: self.curvature.product(v) + self.shift * v

    def forms_matrix(self, size: int) -> bool:
        return self.curvature.matrix is not None

    def matrix(self, point: Point) -> jax.Array:
        if self.curvature.matrix is None:
            return super().matrix(point)
        return plus_diagonal(self.curvature.matrix, self.shift)

    def coordinates(self, point: Point) -> Coordinates | None:
        matrix = self.curvature.matrix
        own = self.curvature.coordinates if matrix is None else Coordinates.of_matrix(matrix)
        return own and own._replace(shift=self.shift)

    def finite_sum(self, point: Point) -> FiniteSum | None:
        if (rows := self.curvature.rows) is None:
            return None
        moved = rows.predict(point.x - self.centre.x)
        return rows._replace(predictions=moved, shift=rows.shift + self.shift)


def descend(
    solver: Solver,
    g: Smooth,
    start: Point,
    problem: Problem,
    outer: State,
    reduction: Scalar,
    limit: Scalar,
    memory: PyTree = None,
) -> tuple[State, jax.Array]:
    """Run `solver` on g + h from `start` until its residual has fallen by `reduction`.

    Returns its last state, with counts of the inner work alone, and whether it ran away.
    """
    scaling = outer.scaling
    gradient_point, dual = problem.forward_backward(start, scaling.step, outer.dual)
    first, size = scaling.length(gradient_point - start.x), scaling.size
    # In this unit the inner residual starts at the outer violation, so their tolerances compare.
    unit = jnp.where(first > 0, first / outer.violation, 1)
    # Only a narrow valley is worth the many steps that the last bit of the residual takes.
    rounding = jnp.where(outer.violation <= outer.tol, 0.25, 2) * quotient(eps(size) * size, unit)
    subproblem = Subproblem(g, problem.h, unit)
    # Counting on from the outer total gives a stochastic solver new draws at each step.
    state = outer._replace(
        point=start,
        conditioning=jnp.zeros_like(unit),
        tol=jnp.maximum(reduction * outer.violation, rounding),
        exact_zeros=jnp.asarray(True),
        verified=jnp.asarray(False),
        kept=jnp.int32(0),
        trend=None,
        dual=dual,
        counts=work(iterations=outer.stats.inner_iterations),
    )
    before = state.counts
    state = solver.begin(subproblem, state)
    state = state if memory is None else state._replace(memory=memory)

    def escaped(state: State) -> jax.Array:
        if solver.published:  # Unscaled, a good step can be any multiple of the first residual.
            return jnp.asarray(False)
        return scaling.length(state.point.x - start.x) > _RADIUS * jnp.maximum(size, first)

    def going(state: State) -> jax.Array:
        steps = state.iterations - before[0]
        return (steps < limit) & ((steps == 0) | (state.unfinished & ~escaped(state)))

    state = solver.iterate(subproblem, state, going)
    return state._replace(counts=state.counts - before + work(prox_evals=1)), escaped(state)
