"""The default inner solver for a Hessian matrix, where the active-set method does not apply."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.iteration import State, work
from jaxprox._core.problem import Problem
from jaxprox._jax.control import repeat, select, when
from jaxprox._jax.numerics import eps, plus_diagonal
from jaxprox._jax.types import Scalar
from jaxprox._linalg.direct import cholesky, cholesky_solve
from jaxprox._linalg.fixed_point import FixedPointSystem
from jaxprox.solvers.fista import FISTA


class PolishedFISTA(FISTA):
    """FISTA on a quadratic, with direct solves on the support that it finds.

    Small eigenvalues leave FISTA with the support but √κ steps from each further digit. The direct
    solves come as often as makes their cost equal to FISTA's, so neither can waste more than half
    the time.
    """

    def run_while(self, problem: Problem, state: State, going: Callable[[State], Scalar]) -> State:
        # Cholesky's p³/3 at matrix speed is about p/4 products at vector speed. For a small
        # matrix the search that follows costs as much again.
        size = state.point.x.size
        burst = max(16, min(size // 2, 64), size // 4)

        def burst_and_solve(old: State) -> tuple[State, jax.Array]:
            until = old.iterations + burst
            state = FISTA.run_while(self, problem, old, lambda s: going(s) & (s.iterations < until))
            state = when(going(state), lambda s: _newton_step(problem, s), state)
            return state, going(state)

        return repeat(burst_and_solve, state)


def _at_rounding(state: State) -> jax.Array:
    """Whether steps of 1/L, with L up to the number of columns, are lost in the rounding of x."""
    return state.residual < 1e3 * eps(state.residual)


def _newton_step(problem: Problem, state: State) -> State:
    """A semismooth Newton step, with an exact search on the forward-backward envelope.

    The envelope (Patrinos, Stella and Bemporad 2014) is a smooth function with the minimisers of
    g + h. It is convex if they are, so the search never fails, however wrong the support is.
    """
    start, scaling, h = state.point, state.scaling, problem.h
    H, root = problem.g.matrix(start), jnp.sqrt(scaling.step)
    # Gershgorin's bound: the envelope needs a step below 1/L, not just an estimate of it.
    step = scaling.step / jnp.maximum(1.05 * jnp.max(root * (jnp.abs(H) @ root)), 1)
    # At rounding level the support is known, and only a long step still shows the residual.
    local = _at_rounding(state)
    step = jnp.where(local, scaling.step, step)

    def prox(u: jax.Array) -> jax.Array:
        return h.prox(u, step, None)[0]

    # The ridge keeps a singular support solvable, and fades with the residual down to where
    # rounding would push x along a null direction.
    ridge = jnp.maximum(1e-4 * jnp.minimum(state.residual, 1), eps(H) ** (2 / 3))
    argument = start.x - step * start.gradient
    system = FixedPointSystem.at(prox, argument, lambda v: H @ v, step)
    M, _ = system.dense(H, h.separable)
    factor = cholesky(
        plus_diagonal(M, ridge * step / scaling.step + 4 * eps(H) * (not h.separable))
    )
    move = prox(argument) - start.x
    correction = system.correction(move, cholesky_solve(factor, system.right_side(move)))
    direction = move + correction
    drift = direction - step * (H @ direction)

    def narrow(_: jax.Array, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bracket
        t = jnp.sqrt(low * high)
        slope = (drift / step) @ (start.x + t * direction - prox(argument + t * drift))
        return jnp.where(slope > 0, low, t), jnp.where(slope > 0, t, high)

    # Bisecting log t as often as the dtype has bits settles t to rounding.
    bracket = jnp.asarray(eps(H), H.dtype), jnp.ones((), H.dtype)
    trials = jnp.finfo(H.dtype).nmant
    _, t = lax.fori_loop(0, trials, narrow, bracket)
    x = jnp.where(local, prox(argument) + correction, prox(argument + t * drift))
    cost = work(evaluations=3, prox_evals=trials + 2)
    new = state.moved(problem.g.evaluate_from(start, x), cost).with_violation(problem)
    change = problem.change(start, new.point, scaling.magnitude)
    better = (change <= state.slack) & (~local | (new.residual < state.residual))
    restarted = new._replace(memory=new.memory._replace(t=jnp.ones_like(new.tol)))
    return select(better, restarted, state._replace(counts=new.counts))
