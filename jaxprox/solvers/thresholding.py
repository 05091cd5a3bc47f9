"""The default for a penalty whose prox jumps."""

import jax.numpy as jnp

from jaxprox._core.iteration import State
from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Scaling
from jaxprox._jax.types import PyTree
from jaxprox.losses.smooth import Point
from jaxprox.solvers.sparsa import SpaRSA
from jaxprox.solvers.stochastic import largest_curvature


class Thresholding(SpaRSA):
    """Iterative hard thresholding with `SpaRSA`'s step lengths.

    Which points are fixed depends on the step, so the test takes one that the line search is sure
    to reach: under half the inverse of g's largest curvature. Many poor points pass that, so one
    is left only after a search from a far longer step has found nothing better.
    """

    def scaling_at(self, problem: Problem, state: State, point: Point) -> Scaling:
        scaling = super().scaling_at(problem, state, point)
        curvature = largest_curvature(problem, state._replace(point=point, scaling=scaling))
        return scaling._replace(step=scaling.step / (3 * curvature))

    def start(self, problem: Problem, state: State) -> PyTree:
        return super().start(problem, state), jnp.asarray(False)

    def with_violation(self, problem: Problem, state: State) -> State:
        return state.with_violation(problem)._replace(exact_zeros=state.memory[1])

    def advance(self, problem: Problem, state: State) -> State:
        (length, heights), passes = state.memory[0], state.residual <= state.tol
        # The step that would be best for one coordinate alone.
        longest = jnp.min(1 / (state.scaling.scale**2 * state.scaling.step))
        memory = jnp.where(passes, longest, length), jnp.where(passes, 0, heights)
        new = super().advance(problem, state._replace(memory=memory))
        gain = -problem.change(state.point, new.point, state.scaling.magnitude)
        settled = passes & (gain <= state.slack + state.tol * state.scaling.magnitude)
        return new._replace(memory=(new.memory, settled))
