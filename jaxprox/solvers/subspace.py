"""A quadratic plus pieces by few large operations: blocks of FISTA, and Newton steps on a face."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._core.iteration import State, work
from jaxprox._core.problem import Problem
from jaxprox._jax.control import repeat, when
from jaxprox._jax.numerics import eps, maxima, plus_diagonal, quotient
from jaxprox._jax.types import PyTree
from jaxprox._linalg.direct import cholesky, cholesky_solve
from jaxprox.losses.smooth import Point
from jaxprox.penalties.base import Pieces
from jaxprox.penalties.terms import Terms
from jaxprox.solvers.fista import Momentum, block_of_steps
from jaxprox.solvers.inner import RADIUS, Goal, InnerSolution, InnerSolver, QuadraticModel
from jaxprox.solvers.on_support import on_support
from jaxprox.solvers.pivoting import least_ridge

# FISTA's steps before each Newton step. That costs more if it must first form its matrix.
_STEPS_ON_A_MATRIX, _STEPS_BY_PRODUCTS = 6, 32
# The step sizes that are compared in one product, from 1 down to the first kink.
_TRIALS = 8
# A step shorter than the first raises the damping by this factor, and a longer one than the second
# lowers it.
_SHORT, _LONG, _DAMPING_FACTOR = 0.1, 0.5, 10
# Less damping than this, relative to the diagonal, would not shorten a step that went astray.
_LEAST_DAMPING = 1e-6


class _Iterate(NamedTuple):
    point: Point
    lipschitz: jax.Array
    damping: jax.Array
    floor: jax.Array
    """The damping that Cholesky's method needs in order not to fail."""
    blocked: jax.Array
    """Whether the last Newton step met a kink, so that the face must shrink before it may grow."""
    steps: jax.Array


class SubspaceNewton(InnerSolver):
    """FISTA finds a face, and a projected Newton step minimises on it, as in Moré and Toraldo 1991.

    Many coordinates join or leave at once, and the host is asked once a round whether to go on. It
    is what `ActiveSet` does on an accelerator, and the inner solver of a batch that shares its X.
    """

    solves_exactly, max_inner = True, 10_000

    def minimize_model(
        self, model: QuadraticModel, problem: Problem, outer: State, goal: Goal, memory: PyTree
    ) -> InnerSolution:
        start, scaling, h = model.origin, outer.scaling, problem.h
        pieces, product, step = h.pieces(start.x.dtype), model.hessian(start), scaling.step
        length = _STEPS_BY_PRODUCTS if model.curvature.matrix is None else _STEPS_ON_A_MATRIX
        ridge = sum(least_ridge(scaling.diagonal, pieces, outer))

        def moves(point: Point) -> jax.Array:
            target = pieces.prox(point.x - step * point.gradient, step)
            return jnp.abs(target - point.x) * scaling.scale

        (first,) = maxima(moves(start))
        enough = jnp.maximum(goal.reduction * first, 2 * eps(first) * scaling.size)
        measuring = outer.violation <= outer.tol

        def find_face(old: _Iterate) -> _Iterate:
            held = old.blocked & ~_is_free(pieces, old.point.x)
            point, momentum = block_of_steps(
                product,
                lambda u, t: jnp.where(held, old.point.x, pieces.prox(u, t)),
                step,
                old.point,
                Momentum(old.point, jnp.ones_like(first), old.lipschitz),
                length,
            )
            return old._replace(point=point, lipschitz=momentum.lipschitz, steps=old.steps + length)

        def improve(old: _Iterate) -> tuple[_Iterate, jax.Array]:
            # A point that is only being tested is on its face already.
            point, *_ = old = when(~measuring | (old.steps > 0), find_face, old)
            free, shift = _is_free(pieces, point.x), ridge + (old.damping + old.floor) / step
            x, (t, whole), fits = on_support(
                _projected_newton_step, model, h, free, point.x, [point.gradient, shift]
            )
            point = point._replace(x=x, gradient=point.gradient + product(x - point.x))

            left = moves(point)
            inside, outside, moved = maxima(
                jnp.where(free, left, 0), jnp.where(free, 0, left), jnp.abs(x - start.x) / step**0.5
            )
            solved = jnp.maximum(inside, outside) <= enough
            # After an exact step, what is left on the face is rounding, and so is as much off it.
            exact = fits & whole & (old.damping == 0) & (outside <= jnp.maximum(enough, 2 * inside))
            done = exact | (solved & ~(measuring & fits))
            done |= ~(moved <= RADIUS * jnp.maximum(scaling.size, first)) & (not problem.g.convex)
            damping, floor = _next_damping(old, t, solved)
            blocked = fits & ~whole & (t > 0)
            new = _Iterate(point, old.lipschitz, damping, floor, blocked, old.steps + 1)
            return new, ~done & (new.steps < goal.limit) & (inside < jnp.inf)

        zero = jnp.zeros_like(first)
        begun = _Iterate(start, zero + 1, zero, zero, jnp.asarray(False), jnp.int32(0))
        point, *_, steps = repeat(improve, begun, goal.limit > 0)
        counts = work(iterations=steps, hessian_products=steps, prox_evals=steps)
        end = model.point_at(point.x, point.gradient)
        return InnerSolution(end, counts, outer.dual, not problem.g.convex, memory)


def _is_free(pieces: Pieces, x: jax.Array) -> jax.Array:
    return (pieces.lower < x) & (x < pieces.upper) & ((x != 0) | (pieces.left == pieces.right))


def _next_damping(old: _Iterate, t: jax.Array, solved: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Levenberg and Marquardt's, and its floor. A t of 0 says that the factorisation failed."""
    raised = jnp.maximum(_DAMPING_FACTOR * old.damping, _LEAST_DAMPING)
    lowered = jnp.where((old.damping < 2 * _LEAST_DAMPING) | solved, 0, old.damping)
    damping = jnp.where(t < _SHORT, raised, old.damping)
    damping = jnp.where((t > _LONG) | (t == 0), lowered / _DAMPING_FACTOR, jnp.minimum(damping, 1))
    return damping, jnp.where(t == 0, _DAMPING_FACTOR * (old.floor + 4 * eps(t)), old.floor)


def _projected_newton_step(
    H: jax.Array, h: Terms, x: jax.Array, vectors: list[jax.Array]
) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    """The best point along the step, cut off at the kinks; its t; and whether it met none."""
    (gradient, shift), pieces = vectors, h.pieces(x.dtype)
    free, kinked = _is_free(pieces, x), pieces.left < pieces.right
    slope = jnp.where(x > 0, pieces.right, pieces.left) + gradient + pieces.ridge * x
    slope, H = jnp.where(free, slope, 0), plus_diagonal(H, pieces.ridge + jnp.zeros_like(x))
    on_face = jnp.where(free[:, None] & free[None, :], H, 0)
    factor = cholesky(plus_diagonal(on_face, jnp.where(free, shift, 1)))
    direction = -cholesky_solve(factor, slope)

    lower = jnp.where(kinked & (x > 0), jnp.maximum(pieces.lower, 0), pieces.lower)
    upper = jnp.where(kinked & (x < 0), jnp.minimum(pieces.upper, 0), pieces.upper)
    bound = jnp.where(direction > 0, upper, lower)
    room = jnp.where(direction == 0, jnp.inf, (bound - x) / direction)
    (overshoot,) = maxima(jnp.maximum(quotient(1, room), 1))
    failed = overshoot == jnp.inf
    ts = overshoot ** -np.linspace(0, 1, _TRIALS, dtype=x.dtype)[:, None]
    points = jnp.clip(x[None] + ts * direction[None], lower[None], upper[None])
    points = jnp.where(room[None] <= ts * (1 + 4 * eps(x)), bound[None], points)
    moves = points - x[None]
    best = jnp.argmin(jnp.sum((slope[None] + moves @ H / 2) * moves, axis=1))
    t = jnp.where(failed, 0, ts[best, 0])
    return jnp.where(failed, x, points[best]), (t, overshoot == 1)
