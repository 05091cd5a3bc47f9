"""The derivative's linear system, solved on the support."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxprox._core.fixed_point import Factorisation, FixedPoint
from jaxprox._core.problem import Problem
from jaxprox._core.shared_data import fits_in_chunks, in_chunks, sharing_data
from jaxprox._core.shared_hessian import hessian_of, shares_hessian, solve_on_each
from jaxprox._core.working_set import Selection, top_rows
from jaxprox._jax.batching import Shortcut, serial_vmap
from jaxprox._jax.control import select, when
from jaxprox._jax.fallback import redo
from jaxprox._jax.numerics import eps, largest, quotient
from jaxprox._jax.types import PyTree, Scalar
from jaxprox._linalg.direct import solve_dense
from jaxprox._linalg.factor import Factor
from jaxprox._linalg.fixed_point import FixedPointSystem
from jaxprox._linalg.krylov import conjugate_gradients, solve_iteratively
from jaxprox._linalg.random import random_signs
from jaxprox.losses.smooth import Point, Smooth
from jaxprox.penalties.terms import Dual

# Each column of an iterative prox's Jacobian is a linear solve, so few are formed.
_ITERATIVE_DENSE_LIMIT = 128
# A kept factorisation is within a tenth or so of the Hessian, so each product gains a digit.
_PRECONDITIONED_LIMIT = 30
# With a scaled entry this large in its inverse factor, the support may be singular.
_NEARLY_SINGULAR = 300


def system_at(
    problem: Problem, point: Point, step: jax.Array, dual: Dual | None
) -> FixedPointSystem:
    return FixedPointSystem.at(
        lambda u: problem.h.prox(u, step, dual)[0],
        point.x - step * point.gradient,
        problem.g.hessian(point),
        step,
    )


def _solve_on(
    problem: Problem, found: FixedPoint, factor: Factor | None, rhs: jax.Array, used: Scalar = True
) -> jax.Array:
    """M⁺·rhs, with the solver's factorisation if that will do, else a new one, else by products."""
    point, h = problem.g.evaluate(found.x)._replace(gradient=found.gradient), problem.h
    system = system_at(problem, point, found.step, found.dual)
    small = problem.g.forms_matrix(rhs.size) and not problem.matrix_free
    if not small or (h.iterative and rhs.size > _ITERATIVE_DENSE_LIMIT):
        return solve_iteratively(system.M, rhs)

    def anew(_: jax.Array, g: Smooth) -> jax.Array:
        return solve_dense(*system.dense(g.matrix(point), h.separable), system.root, rhs)

    if factor is None:
        return anew(rhs, problem.g)
    # M is H, plus the penalty's ridge, scaled on each side by this.
    scale = jnp.where(used, system.root * system.P(jnp.ones_like(rhs)), 0)
    in_use = jnp.arange(rhs.size, dtype=jnp.int32) < factor.used
    R = jnp.where(in_use[:, None], factor.rows * quotient(1, scale)[None, :], 0)
    suits = jnp.all(factor.support == (scale > 0)) & (largest(R) < _NEARLY_SINGULAR)
    w, reached, _ = conjugate_gradients(
        lambda v: R @ system.M(v @ R),
        jnp.where(suits, R @ rhs, 0),
        eps(rhs) ** 0.8,
        _PRECONDITIONED_LIMIT,
    )
    return when(~(suits & reached), anew, w @ R, problem.g)


def _solve_one(
    problem: Problem, found: FixedPoint, kept: Factorisation | None, rhs: jax.Array
) -> jax.Array:
    """M⁺·rhs, on a working set if one can hold the support."""
    if kept and (kept.rows is None) == bool(problem.working_set_size()):
        kept = None  # One of it and the system here is on a working set, and the other is not.
    size = largest(rhs)  # Scaled to 1, so that a tiny or huge cotangent loses nothing.
    rhs, z, factor = quotient(rhs, size), jnp.zeros_like(rhs), kept.factor if kept else None
    pending = found.trusted & (size > 0)
    if room := problem.working_set_size():
        rows, count = rows_of_support(problem, found, room)
        if kept is not None:  # The factorisation is in the order of the solver's working set.
            rows, count = select(kept.factor.used > 0, (kept.rows, kept.used), (rows, count))  # type: ignore[assignment]
        count, fits = jnp.minimum(count, room), count <= room

        def on_rows(z: jax.Array, problem: Problem, factor: Factor | None = factor) -> jax.Array:
            part = (
                Selection.empty(problem, z.dtype).holding(problem, rows, count, 0).subspace(problem)
            )
            x, gradient = part.take(found.x), part.take(found.gradient)
            there = found._replace(x=x, gradient=gradient, step=found.step[part.at])
            return part.put(_solve_on(part.problem, there, factor, part.take(rhs), part.moving), z)

        z, pending, factor = when(pending & fits, on_rows, z, problem), pending & ~fits, None
    return size * when(pending, lambda _, p: _solve_on(p, found, factor, rhs), z, problem)


def rows_of_support(problem: Problem, found: FixedPoint, size: int) -> tuple[jax.Array, jax.Array]:
    """That many rows of x, of which the last are the support's, and the support's size."""
    x = found.x
    probe = found.step * (2 + random_signs(0, x.shape, x.dtype) / 3)
    argument = x - found.step * found.gradient
    free = jax.jvp(lambda u: problem.h.prox(u, found.step, found.dual)[0], (argument,), (probe,))[1]
    support = problem.h.by_row(((free != 0) | (x != 0)).astype(jnp.float32))
    return top_rows(support, size)[::-1], jnp.sum(support > 0, dtype=jnp.int32)


_solve_in_chunks = in_chunks(_solve_one)


def _solve(
    problem: Problem, found: FixedPoint, kept: Factorisation | None, rhs: jax.Array
) -> tuple[jax.Array, None]:
    if problem.loss.shares_data and fits_in_chunks(problem):
        return _solve_in_chunks(problem, found, None, rhs), None
    return _solve_one(problem, found, kept, rhs), None


def _only_right_sides(*batched: PyTree) -> bool:
    return not any(jax.tree.leaves(batched[:-1]))


def _shortcut(size: int, batched: PyTree, args: PyTree) -> Shortcut | None:
    shared = shares_hessian(args[0], batched[0], size)
    return functools.partial(_solve_sharing_hessian, size) if shared else None


def _solve_sharing_hessian(size: int, arguments: Callable[[Scalar], PyTree]) -> jax.Array:
    def unscaled(k: jax.Array) -> tuple[jax.Array, ...]:
        """M is H, plus the penalty's ridge, scaled on each side by the first of these."""
        problem, found, _, rhs = arguments(k)
        point = problem.g.evaluate(found.x)._replace(gradient=found.gradient)
        system = system_at(problem, point, found.step, None)
        scale = jnp.where(found.trusted, system.root * system.P(jnp.ones_like(rhs)), 0)
        return scale, problem.h.pieces(rhs.dtype).ridge + jnp.zeros_like(rhs), rhs

    scales, ridges, sides = jax.vmap(unscaled)(jnp.arange(size))
    H = hessian_of(arguments(0)[0], sides.dtype)
    solutions, regular = solve_on_each(H, ridges, scales > 0, quotient(sides, scales))
    return redo(~regular, lambda k: _solve_one(*arguments(k)), quotient(solutions, scales))


# The columns of a Jacobian share one factorisation, so they are vectorised everywhere.
solve_on_support = serial_vmap(_solve, _only_right_sides, _shortcut, for_batch=sharing_data)
