"""Bertsekas's two-metric projection method."""

import jax
import jax.numpy as jnp

from jaxprox._core.iteration import State, work
from jaxprox._core.problem import Problem
from jaxprox._jax.control import select
from jaxprox._jax.types import PyTree, Scalar
from jaxprox._linalg.krylov import conjugate_gradients
from jaxprox.hessians.base import Feedback, Hessian
from jaxprox.hessians.quasi_newton import MODEL_ACCURACY
from jaxprox.losses.smooth import Point
from jaxprox.penalties.proximable import is_constant
from jaxprox.solvers.base import Solver
from jaxprox.solvers.with_hessian import WithHessian


class ProjectedNewton(WithHessian):
    """For bounds: a Newton step in the free variables, a gradient step in the binding ones.

    A variable binds if it is near a bound that the gradient pushes it against. The step is cut
    along the projection arc until Armijo's test passes (Bertsekas 1982). The Newton system is
    solved by conjugate gradients; if its solution does not descend, the gradient is used. As
    published, nothing is scaled and the system has no ridge.

    Args:
        hessian: The model, from `jaxprox.hessians`: `Exact()` by default, or `LBFGS()`.
    """

    max_inner = 50

    def __init__(self, hessian: Hessian | None = None) -> None:
        super().__init__(hessian, None)

    def check(self, problem: Problem, point: Point) -> None:
        super().check(problem, point)
        parts = [each.penalty.pieces() for h in problem.h.penalties for each in h.exact.summands]
        bounds = all(own and all(is_constant(a, 0) for a in own[:3]) for own in parts)
        if not (bounds and problem.h.piecewise_quadratic):
            raise ValueError(
                "solvers.ProjectedNewton needs h to be Box, NonNegative or None; for other "
                "penalties use solvers.ProxNewton()."
            )

    def _published_form(self) -> Solver:
        return self.replace(published=True, step_rule=self.step_rule._published_form())

    def start(self, problem: Problem, state: State) -> PyTree:
        return self.hessian.start(problem, state.point)

    def resume(self, problem: Problem, state: State) -> PyTree:
        # A quadratic's matrix is formed only once for a whole path.
        return state.memory if self.hessian.exact else self.start(problem, state)

    def invalidated(self, memory: PyTree, unchanged: Scalar) -> PyTree:
        return self.hessian.invalidated(memory, unchanged)

    def advance(self, problem: Problem, state: State) -> State:
        start, scaling = state.point, state.scaling
        memory = self.hessian.refresh(problem, start, state.memory, Feedback())
        curvature, memory = self.hessian.model(problem, start, scaling, memory)
        root, x, gradient = jnp.sqrt(scaling.step), start.x, start.gradient

        def project(u: jax.Array) -> jax.Array:
            return problem.h.prox(u, scaling.step, None)[0]

        # Bertsekas's margin, which shrinks with the residual so that the right bounds are found.
        residual = scaling.length(project(x - scaling.step * gradient) - x)
        margin = jnp.minimum(residual, 1e-3 * jnp.maximum(scaling.size, residual))
        nudged = x - margin * root * jnp.sign(gradient)
        binding = project(nudged) != nudged
        stuck = (project(x - root * residual * jnp.sign(gradient)) == x) & (gradient != 0)
        free = jnp.where(binding | stuck, 0, root)

        relative = jnp.minimum(state.residual, 1)
        # The small ridge keeps a singular system solvable, and fades with the residual.
        ridge = 0 if self.published else 1e-3 * relative
        learnt = self.hessian.learns and not self.published
        z, _, products = conjugate_gradients(
            lambda v: free * (curvature.product(free * v) + curvature.shift * free * v) + ridge * v,
            -free * gradient,
            jnp.minimum(MODEL_ACCURACY if learnt else 0.1, jnp.sqrt(relative)),
            limit=min(5 * x.size + 10, 2000),
        )
        newton = gradient @ (free * z) < 0
        direction = jnp.where(newton & (free > 0), free * z, -scaling.step * gradient)
        slack = state.slack

        def attempt(t: jax.Array) -> tuple[Point, jax.Array, jax.Array]:
            point = problem.g.evaluate(project(x + t * direction))
            predicted = gradient @ jnp.where(newton & (free > 0), t * direction, point.x - x)
            return point, problem.change(start, point, scaling.magnitude) - slack, predicted

        point, t, trials = self.step_rule.search(attempt, start, residual)
        point = select(t > 0, point, start)
        cost = work(
            newton_steps=newton,
            inner_iterations=products,
            hessian_products=products + curvature.products,
            evaluations=trials,
            prox_evals=trials + 3,
        )
        return state.moved(point, cost, memory=self.learn(memory, state, point), step_size=t)
