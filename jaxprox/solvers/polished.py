"""The default inner solver for a Hessian matrix, where the active-set method does not apply."""

from collections.abc import Callable
from typing import cast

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
from jaxprox.operators.tiles import GRAM_LIMIT
from jaxprox.penalties.terms import Terms
from jaxprox.solvers.fista import FISTA
from jaxprox.solvers.inner import QuadraticModel
from jaxprox.solvers.on_support import on_support


class PolishedFISTA(FISTA):
    """FISTA on a quadratic, with direct solves on the support that it finds.

    Small eigenvalues leave FISTA with the support but √κ steps from each further digit. The direct
    solves come as often as makes their cost equal to FISTA's, so neither can waste more than half
    the time.
    """

    def run_while(self, problem: Problem, state: State, going: Callable[[State], Scalar]) -> State:
        # Cholesky's p³/3 at matrix speed is about p/4 products at vector speed. For a small
        # matrix the search that follows costs as much again.
        size = min(state.point.x.size, GRAM_LIMIT + 1)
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
    """The state after a step on the support, if that is better."""
    start, scaling, h, local = state.point, state.scaling, problem.h, _at_rounding(state)
    # The ridge keeps a singular support solvable, and fades with the residual down to where
    # rounding would push x along a null direction.
    ridge = jnp.maximum(1e-4 * jnp.minimum(state.residual, 1), eps(start.x) ** (2 / 3))
    vectors = [start.gradient, scaling.step, *(jnp.full(start.x.shape, a) for a in (ridge, local))]
    support = (start.x != 0) | (problem.forward_backward(start, scaling.step, None)[0] != 0)
    model = cast(QuadraticModel, problem.g)
    x, _, _ = on_support(_along_envelope, model, h, support, start.x, vectors)
    cost = work(evaluations=3, prox_evals=jnp.finfo(x.dtype).nmant + 3)
    new = state.moved(model.evaluate_from(start, x), cost).with_violation(problem)
    change = problem.change(start, new.point, scaling.magnitude)
    better = (change <= state.slack) & (~local | (new.residual < state.residual))
    restarted = new._replace(memory=new.memory._replace(t=jnp.ones_like(new.tol)))
    return select(better, restarted, state._replace(counts=new.counts))


def _along_envelope(
    H: jax.Array, h: Terms, x: jax.Array, vectors: list[jax.Array]
) -> tuple[jax.Array, None]:
    """A semismooth Newton step, with an exact search on the forward-backward envelope.

    The envelope (Patrinos, Stella and Bemporad 2014) is a smooth function with the minimisers of
    g + h. It is convex if they are, so the search never fails, however wrong the support is.
    """
    gradient, longest, ridge, local = vectors
    root = jnp.sqrt(longest)
    # Gershgorin's bound: the envelope needs a step below 1/L, not just an estimate of it.
    step = longest / jnp.maximum(1.05 * jnp.max(root * (jnp.abs(H) @ root)), 1)
    # At rounding level the support is known, and only a long step still shows the residual.
    step = jnp.where(local, longest, step)

    def prox(u: jax.Array) -> jax.Array:
        return h.prox(u, step, None)[0]

    argument = x - step * gradient
    system = FixedPointSystem.at(prox, argument, lambda v: H @ v, step)
    M, _ = system.dense(H, h.separable)
    factor = cholesky(plus_diagonal(M, ridge * step / longest + 4 * eps(H) * (not h.separable)))
    move = prox(argument) - x
    correction = system.correction(move, cholesky_solve(factor, system.right_side(move)))
    direction = move + correction
    drift = direction - step * (H @ direction)

    def narrow(_: jax.Array, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bracket
        t = jnp.sqrt(low * high)
        slope = (drift / step) @ (x + t * direction - prox(argument + t * drift))
        return jnp.where(slope > 0, low, t), jnp.where(slope > 0, t, high)

    # Bisecting log t as often as the dtype has bits settles t to rounding.
    bracket = jnp.asarray(eps(H), H.dtype), jnp.ones((), H.dtype)
    _, t = lax.fori_loop(0, jnp.finfo(H.dtype).nmant, narrow, bracket)
    return jnp.where(local, prox(argument) + correction, prox(argument + t * drift)), None
