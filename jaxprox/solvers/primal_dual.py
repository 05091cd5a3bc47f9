"""A primal-dual method for g(x) + φ(Bx)."""

from typing import Any

import jax.numpy as jnp

from jaxprox._core.problem import Problem
from jaxprox._core.state import State
from jaxprox._jax.control import has_doubled
from jaxprox._jax.types import PyTree
from jaxprox.solvers.backtracking import backtrack
from jaxprox.solvers.base import Solver


class PrimalDual(Solver):
    """PDFP²O of Chen, Huang and Zhang (2013), for `Composed`, `TotalVariation` and overlaps.

    Each step takes u = x − T∇g(x)/L, updates the dual v once by φ's prox, and sets
    x = u − TBᵀv/L, so there is no inner loop. Unlike the paper's, L is found by backtracking, from
    half its value after 16, 32, 64, … steps, and T scales as in `ProxGradient`. A penalty with no
    operator is the case B = I.
    """

    max_iter = 200_000
    patience = 5000

    def start(self, problem: Problem, state: State) -> PyTree:
        return jnp.ones_like(state.tol)

    def advance(self, problem: Problem, state: State) -> State:
        once = state._replace(dual=state.dual and state.dual._replace(max_steps=jnp.int32(1)))
        # The method needs a steady L, but the first steps' can be far too high for the later ones.
        first = jnp.where(has_doubled(state.iterations, 16), state.memory / 2, state.memory)
        trial = backtrack(problem, once, state.point, first)
        dual = state.dual and trial.extra._replace(max_steps=state.dual.max_steps)
        L = trial.lipschitz
        return state.moved(trial.point, trial.cost, dual=dual, memory=L, step_size=1 / L)

    def with_violation(self, problem: Problem, state: State) -> State:
        if state.dual is None:
            return state.with_violation(problem)
        # Between thorough tests, one turn on the dual shows how far it still has to go.
        steps = jnp.where(state.verified, state.dual.max_steps, 1)
        tested: Any = state._replace(dual=state.dual._replace(max_steps=steps)).with_violation(
            problem
        )
        return tested._replace(dual=state.dual._replace(accuracy=tested.dual.accuracy))
