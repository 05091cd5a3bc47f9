"""The proximal gradient method."""

import jax
import jax.numpy as jnp

from jaxprox._core.iteration import State, work
from jaxprox._core.problem import Problem
from jaxprox._input.arrays import cast
from jaxprox._jax.control import select
from jaxprox._jax.numerics import some
from jaxprox._jax.types import PyTree
from jaxprox.losses.smooth import Point
from jaxprox.solvers.backtracking import backtrack, relaxed
from jaxprox.solvers.base import Solver
from jaxprox.steps import Armijo


class ProxGradient(Solver):
    """x ← prox(x − T∇g(x)/L), with L by backtracking.

    T is the inverse of the Hessian's diagonal, or its least entry if h's prox needs one step.

    As published it is Algorithm 2.2 of Kanzow and Lechner (2021): Armijo's search, by factors of
    0.1, toward prox(x − ∇g(x)/c). They adapt c to the Lipschitz constant without saying how. Here
    it starts at 1, and is then ‖∇g(x) − ∇g(x′)‖/‖x − x′‖ for the previous iterate x′.
    """

    def _published_form(self) -> Solver:
        return self.replace(published=True)

    def start(self, problem: Problem, state: State) -> PyTree:
        return jnp.ones_like(state.tol)

    def advance(self, problem: Problem, state: State) -> State:
        if self.published:
            new = armijo_gradient_step(problem, state, state.memory)
            return new._replace(memory=secant_curvature(state.point, new.point, state.memory))
        trial = backtrack(problem, state, state.point, state.memory)
        L = trial.lipschitz
        return state.moved(
            trial.point, trial.cost, dual=trial.extra, memory=relaxed(L), step_size=1 / L
        )


def armijo_gradient_step(problem: Problem, state: State, c: jax.Array) -> State:
    """One step of Kanzow and Lechner's Algorithm 2.2, with H = cI."""
    target, dual = problem.forward_backward(state.point, state.scaling.step / c, state.dual)
    rule = Armijo(shrink=0.1)._published_form()
    new = step_toward(cast(rule, c.dtype), problem, state._replace(dual=dual), target, c)
    return new._replace(counts=new.counts + work(prox_evals=1))


def step_toward(
    rule: Armijo, problem: Problem, state: State, target: jax.Array, decrement: jax.Array
) -> State:
    """The state at x + t·(target − x), with no more to the search than the papers have."""
    start = state.point
    decrease = jnp.minimum(problem.predicted_change(start, target), 0)

    def attempt(t: jax.Array) -> tuple[Point, jax.Array, jax.Array]:
        point = problem.g.evaluate(jnp.where(t == 1, target, start.x + t * (target - start.x)))
        change = problem.change(start, point, state.scaling.magnitude)
        return point, change - state.slack, t * decrease

    point, t, trials = rule.search(attempt, start, decrement)
    point = select(t > 0, point, start)
    exact_zeros = (t == 0) | ~some((target == 0) & (point.x != 0))
    return state.moved(point, work(evaluations=trials), step_size=t, exact_zeros=exact_zeros)


def secant_curvature(start: Point, end: Point, last: jax.Array) -> jax.Array:
    """The gradient's Lipschitz constant along a step, or `last` if the step shows none."""
    c = jnp.linalg.norm(end.gradient - start.gradient) / jnp.linalg.norm(end.x - start.x)
    return jnp.where((c > 0) & (c < jnp.inf), c, last)
