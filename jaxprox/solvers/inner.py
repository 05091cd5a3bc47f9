"""Running one solver inside another's step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.fixed_point import Factorisation
from jaxprox._core.iteration import State, work
from jaxprox._core.method import Method
from jaxprox._core.problem import Problem, Subproblem
from jaxprox._jax.numerics import eps, plus_diagonal, quotient, sum_of
from jaxprox._jax.types import Product, PyTree, Scalar
from jaxprox.hessians.base import Curvature
from jaxprox.losses.coordinates import Coordinates
from jaxprox.losses.smooth import Coordinatewise, FiniteSum, Point, Smooth, SumOverRows
from jaxprox.penalties.terms import Dual

# A subproblem's solution this many times as long as x is no guide, or does not exist.
RADIUS = 1e3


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


class Goal(NamedTuple):
    """How far a subproblem is to be solved."""

    reduction: Scalar
    """Of the residual."""
    limit: Scalar
    """On the steps."""
    idle: Scalar = 0
    """Outer iterations since the last progress."""


class InnerSolution(NamedTuple):
    point: Point
    counts: jax.Array
    dual: Dual | None
    unbounded: Scalar
    """Whether the model may have no minimiser."""
    memory: PyTree = None


class InnerSolver(Method):
    """What Newton's method asks of the solver for its subproblems. Any method can be one."""

    solves_exactly: bool = False
    """Whether it ends at the model's minimiser, whatever the conditioning."""
    max_inner: int = 2000
    """The default bound on its steps."""

    def inner_memory(self, x: jax.Array) -> PyTree:
        """What it keeps from one subproblem to the next, before the first."""
        return None

    def minimize_model(
        self, model: QuadraticModel, problem: Problem, outer: State, goal: Goal, memory: PyTree
    ) -> InnerSolution:
        """Minimise model + h, from the outer iterate."""
        end, escaped = descend(self, model, model.origin, problem, outer, goal)
        return InnerSolution(end.point, end.counts, end.dual, escaped)

    def factorisation(self, memory: PyTree) -> Factorisation | None:
        """What the derivative can use of that memory."""
        return None

    def run_while(self, problem: Problem, state: State, going: Callable[[State], Scalar]) -> State:
        """Step while `going`, with nothing recorded."""
        return lax.while_loop(
            going, lambda s: self.with_violation(problem, self.advance(problem, s)), state
        )


def descend(
    solver: InnerSolver,
    g: Smooth,
    start: Point,
    problem: Problem,
    outer: State,
    goal: Goal,
    memory: PyTree = None,
) -> tuple[State, jax.Array]:
    """Run `solver` on g + h from `start` until it meets the goal.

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
        tol=jnp.maximum(goal.reduction * outer.violation, rounding),
        exact_zeros=jnp.asarray(True),
        verified=jnp.asarray(False),
        dual=dual,
        counts=work(iterations=outer.stats.inner_iterations),
    )
    before = state.counts
    state = solver.begin(subproblem, state)
    state = state if memory is None else state._replace(memory=solver.invalidated(memory, 0))

    def escaped(state: State) -> jax.Array:
        if solver.published:  # Unscaled, a good step can be any multiple of the first residual.
            return jnp.asarray(False)
        return scaling.length(state.point.x - start.x) > RADIUS * jnp.maximum(size, first)

    def going(state: State) -> jax.Array:
        steps = state.iterations - before[0]
        return (steps < goal.limit) & ((steps == 0) | (state.unfinished & ~escaped(state)))

    state = solver.run_while(subproblem, state, going)
    return state._replace(counts=state.counts - before + work(prox_evals=1)), escaped(state)
