"""Auslender and Teboulle's accelerated method."""

import jax
import jax.numpy as jnp

from jaxprox._core.iteration import State, work
from jaxprox._core.problem import Problem
from jaxprox._jax.control import select
from jaxprox._jax.types import PyTree
from jaxprox.solvers.backtracking import backtrack
from jaxprox.solvers.fista import Accelerated, next_t, overshot


class AuslenderTeboulle(Accelerated):
    """An accelerated method whose points are all averages of feasible ones (2006).

    With y = (1 − θ)x + θz, it takes z ← prox(z − T∇g(y)/(θL)) with that long step, and then
    x ← (1 − θ)x + θz. Backtracking, restarts and scaling are `FISTA`'s. An average has no exact
    zeros, so it ends with a restart, whose step is a plain prox.

    As published there are no restarts, so what should be zero only tends to it, and a tight
    tolerance may be out of reach.

    Args:
        decrease: As in `FISTA`.
    """

    def start(self, problem: Problem, state: State) -> PyTree:
        one = jnp.ones_like(state.tol)
        return state.point.x, one, one

    def advance(self, problem: Problem, state: State) -> State:
        z, t, lipschitz = state.memory
        x = state.point.x
        if not self.published:
            t = jnp.where(state.residual <= state.tol, 1, t)
        z = jnp.where(t == 1, x, z)
        middle = problem.g.evaluate(x + (z - x) / t)
        outside = ~middle.finite
        middle, z, t = select(outside, (state.point, x, jnp.ones_like(t)), (middle, z, t))

        def propose(L: jax.Array) -> tuple[jax.Array, PyTree]:
            step = t * state.scaling.step / L
            new_z, dual = problem.forward_backward(middle._replace(x=z), step, state.dual)
            return jnp.where(t == 1, new_z, x + (new_z - x) / t), (new_z, dual)

        trial = backtrack(problem, state, middle, lipschitz, propose, doubling=self.published)
        (z, dual), L = trial.extra, trial.lipschitz
        restart = not self.published and overshot(state, middle.x, trial.point.x)
        memory = z, jnp.where(restart, 1, next_t(t)), self._next_to_try(L)
        return state.moved(
            trial.point,
            trial.cost + work(evaluations=1),
            dual=dual,
            memory=memory,
            step_size=1 / L,
            exact_zeros=state.exact_zeros if self.published else t == 1,
        )
