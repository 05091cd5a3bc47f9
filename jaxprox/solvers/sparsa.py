"""Sparse reconstruction by separable approximation."""

import jax
import jax.numpy as jnp

from jaxprox._core.iteration import State, work
from jaxprox._core.problem import Problem
from jaxprox._input.arrays import as_count
from jaxprox._jax.control import select
from jaxprox._jax.numerics import eps, quotient
from jaxprox._jax.types import PyTree
from jaxprox.losses.smooth import Point
from jaxprox.solvers.base import Solver
from jaxprox.steps import Armijo


class SpaRSA(Solver):
    """Gradient steps of Barzilai and Borwein's length sᵀs/sᵀy, scaled as `ProxGradient`'s.

    The step is x ← prox(x − (sᵀs/sᵀy)·∇g(x)), where s and y are the last changes in x and ∇g.
    It is halved until f is sufficiently below the highest of its last `memory` values
    (Wright, Nowak and Figueiredo 2009). As published there is no scaling, and the first length
    is 1. Where sᵀy ≤ 0, either form doubles the last length.
    """

    static = ("memory",)

    def __init__(self, memory: int = 10) -> None:
        self.memory = as_count("memory", memory)
        self.search = Armijo()

    def _published_form(self) -> Solver:
        return self.replace(published=True, search=self.search._published_form())

    def start(self, problem: Problem, state: State) -> PyTree:
        # Past values are kept relative to the current one, since their differences round away.
        return jnp.ones_like(state.tol), jnp.zeros(self.memory, state.tol.dtype)

    def advance(self, problem: Problem, state: State) -> State:
        length, heights = state.memory
        start, scaling = state.point, state.scaling
        allowance = jnp.max(heights) + state.slack

        def attempt(t: jax.Array) -> tuple[Point, jax.Array, jax.Array]:
            x, _ = problem.forward_backward(start, t * length * scaling.step, state.dual)
            point = problem.g.evaluate(x)
            predicted = -scaling.square(x - start.x) / (2 * t * length)
            return point, problem.change(start, point, scaling.magnitude) - allowance, predicted

        point, t, trials = self.search.search(attempt, start, length)
        point = select(t > 0, point, start)
        s, y = point.x - start.x, point.gradient - start.gradient
        spectral = jnp.where(s @ y > 0, quotient(scaling.square(s), s @ y), 2 * t * length)
        spectral = jnp.where(spectral > 0, jnp.clip(spectral, eps(s), eps(s) ** -0.5), 1)
        heights = jnp.append(heights[1:] - problem.change(start, point, scaling.magnitude), 0)
        cost = work(evaluations=trials, prox_evals=trials)
        return state.moved(point, cost, memory=(spectral, heights), step_size=t * length)
