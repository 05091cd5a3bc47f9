"""A primal-dual method for g(x) + φ(Bx)."""

from typing import Any

import jax.numpy as jnp

from jaxprox._core.iteration import State, work
from jaxprox._core.problem import Problem
from jaxprox._jax.control import has_doubled, when
from jaxprox._jax.numerics import eps
from jaxprox._jax.types import PyTree
from jaxprox.solvers.backtracking import backtrack
from jaxprox.solvers.base import Solver
from jaxprox.solvers.stochastic import POWER_STEPS, largest_curvature


class PrimalDual(Solver):
    """PDFP²O of Chen, Huang and Zhang (2013), for `Composed`, `TotalVariation` and overlaps.

    Each step takes u = x − T∇g(x)/L, updates the dual v once by φ's prox, and sets
    x = u − TBᵀv/L, so there is no inner loop. Unlike the paper's, L is found by backtracking, from
    half its value after 16, 32, 64, … steps, and T scales as in `ProxGradient`. A penalty with no
    operator is the case B = I.

    As published, T = I and L is the largest eigenvalue of the Hessian at the start, doubled if a
    step shows that it is too low.
    """

    max_iter = 200_000
    patience = 5000

    def _published_form(self) -> Solver:
        return self.replace(published=True)

    def start(self, problem: Problem, state: State) -> PyTree:
        # As published it keeps its own dual, since the stopping test improves the state's. That
        # starts warm: a few inner steps from a dual of zero would lead away from the solution.
        if self.published:
            return jnp.zeros_like(state.tol), state.dual
        return jnp.ones_like(state.tol)

    def advance(self, problem: Problem, state: State) -> State:
        if self.published:
            L, dual = state.memory
            first = when(L == 0, lambda _, s: largest_curvature(problem, s, least=eps(L)), L, state)
            products = work(hessian_products=POWER_STEPS * (L == 0))
            state = state._replace(counts=state.counts + products)
        else:
            # The method needs a steady L, but the first steps' can be far too high for later ones.
            first = jnp.where(has_doubled(state.iterations, 16), state.memory / 2, state.memory)
            dual = state.dual
        once = state._replace(dual=dual and dual._replace(max_steps=jnp.int32(1)))
        trial = backtrack(problem, once, state.point, first, doubling=self.published)
        dual = state.dual and trial.extra._replace(max_steps=state.dual.max_steps)
        L = trial.lipschitz
        memory = (L, dual) if self.published else L
        return state.moved(trial.point, trial.cost, dual=dual, memory=memory, step_size=1 / L)

    def with_violation(self, problem: Problem, state: State) -> State:
        if state.dual is None:
            return state.with_violation(problem)
        # Between thorough tests, one step on the dual shows how far it still has to go.
        steps = jnp.where(state.verified, state.dual.max_steps, 1)
        tested: Any = state._replace(dual=state.dual._replace(max_steps=steps)).with_violation(
            problem
        )
        return tested._replace(dual=state.dual._replace(accuracy=tested.dual.accuracy))
