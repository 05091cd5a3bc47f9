"""The proximal gradient method."""

import jax.numpy as jnp

from jaxprox._core.problem import Problem
from jaxprox._core.state import State
from jaxprox._jax.types import PyTree
from jaxprox.solvers.backtracking import backtrack, relaxed
from jaxprox.solvers.base import Solver


class ProxGradient(Solver):
    """x ← prox(x − T∇g(x)/L), with L by backtracking.

    T is the inverse of the Hessian's diagonal, or its least entry if h's prox needs one step.
    """

    def start(self, problem: Problem, state: State) -> PyTree:
        return jnp.ones_like(state.tol)

    def advance(self, problem: Problem, state: State) -> State:
        trial = backtrack(problem, state, state.point, state.memory)
        L = trial.lipschitz
        return state.moved(
            trial.point, trial.cost, dual=trial.extra, memory=relaxed(L), step_size=1 / L
        )
