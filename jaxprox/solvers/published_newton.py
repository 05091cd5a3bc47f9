"""Algorithm 3.1 of Kanzow and Lechner (2021), step by step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._core.iteration import State, work
from jaxprox._core.problem import Problem
from jaxprox._jax.numerics import quotient
from jaxprox._jax.types import PyTree, Scalar
from jaxprox.forcing import Forcing
from jaxprox.hessians.base import Feedback, Hessian
from jaxprox.losses.smooth import Point
from jaxprox.solution import Stats
from jaxprox.solvers.base import Solver
from jaxprox.solvers.inner import Goal, QuadraticModel
from jaxprox.solvers.prox_gradient import secant_curvature, step_toward
from jaxprox.solvers.with_hessian import WithHessian
from jaxprox.steps import Armijo

# The paper's constants in the descent test Δ ≤ −ρ‖d‖^p.
_RHO, _POWER = 1e-8, 2.1


class _Memory(NamedTuple):
    hessian: PyTree
    model_error: jax.Array
    """The last model's error in the prox residual, over the residual before that step."""
    c: jax.Array
    """The inverse length of a gradient step."""


class PublishedNewton(WithHessian):
    """What `AsPublished` runs for `ProxNewton`.

    For a convex g the descent test passes, and this is also Algorithm 1 of Lee, Sun and Saunders
    (2014) and of Liu, Hsieh, Lee and Sun (2017).
    """

    published = True
    max_inner = 50

    def __init__(self, hessian: Hessian, inner: Solver, forcing: Forcing, step: Armijo) -> None:
        super().__init__(hessian, step._published_form())
        self.inner, self.forcing = inner._published_form(), forcing

    def start(self, problem: Problem, state: State) -> PyTree:
        one = jnp.ones_like(state.tol)
        return _Memory(self.hessian.start(problem, state.point), one, one)

    def resume(self, problem: Problem, state: State) -> PyTree:
        fresh = self.start(problem, state)
        # A quadratic's matrix is formed only once for a whole path.
        return fresh._replace(hessian=state.memory.hessian) if self.hessian.exact else fresh

    def invalidated(self, memory: PyTree, unchanged: Scalar) -> PyTree:
        return memory._replace(hessian=self.hessian.invalidated(memory.hessian, unchanged))

    def advance(self, problem: Problem, state: State) -> State:
        start, memory = state.point, state.memory
        hessian = self.hessian.refresh(problem, start, memory.hessian, Feedback())
        curvature, hessian = self.hessian.model(problem, start, state.scaling, hessian)
        model = QuadraticModel(start, curvature, jnp.zeros_like(start.x))
        eta = self.forcing.term(state.iterations, memory.model_error)
        limit = self.forcing.max_inner or self.inner.max_inner
        inner = self.inner.minimize_model(model, problem, state, Goal(eta, limit), None)

        move, gradient_change = inner.point.x - start.x, inner.point.gradient - start.gradient
        length, decrease = jnp.linalg.norm(move), problem.predicted_change(start, inner.point.x)
        newton = (decrease <= state.slack - _RHO * length**_POWER) & (length > 0)
        fallback = problem.forward_backward(start, state.scaling.step / memory.c, state.dual)[0]
        target = jnp.where(newton, inner.point.x, fallback)
        decrement = jnp.sqrt(jnp.where(newton, jnp.abs(gradient_change @ move), 0))
        new = step_toward(self.step_rule, problem, state, target, decrement)

        predicted = new.point._replace(gradient=start.gradient + new.step_size * gradient_change)
        error = jnp.where(newton, _model_error(problem, state, new.point, predicted), 1)
        c = secant_curvature(start, new.point, memory.c)
        own = Stats(*inner.counts)
        cost = work(
            newton_steps=newton,
            inner_iterations=own.iterations,
            hessian_products=own.gradient_evals + own.hessian_products + curvature.products,
            prox_evals=own.prox_evals + 4,
        )
        return new._replace(
            counts=new.counts + cost,
            memory=_Memory(self.learn(hessian, state, new.point), error, c),
        )


def _model_error(problem: Problem, state: State, actual: Point, predicted: Point) -> jax.Array:
    before, here, modelled = (
        problem.forward_backward(point, state.scaling.step, state.dual)[0]
        for point in (state.point, actual, predicted)
    )
    return quotient(jnp.linalg.norm(here - modelled), jnp.linalg.norm(before - state.point.x))
