"""The derivative of a solution, from the fixed point x = prox(x − T∇g(x))."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxprox._core.problem import Problem
from jaxprox._core.working_set import Selection, top_rows
from jaxprox._jax.batching import serial_vmap
from jaxprox._jax.control import precise, select, when
from jaxprox._jax.layout import structure_of
from jaxprox._jax.numerics import eps, largest, quotient, straight_through
from jaxprox._jax.types import PyTree, Scalar
from jaxprox._linalg.direct import solve_dense
from jaxprox._linalg.factor import Factor
from jaxprox._linalg.fixed_point import FixedPointSystem
from jaxprox._linalg.krylov import conjugate_gradients, differentiable_solve, solve_iteratively
from jaxprox._linalg.probing import random_signs
from jaxprox.losses.smooth import Point, Smooth
from jaxprox.penalties.terms import Dual

# Each column of an iterative prox's Jacobian is a linear solve, so few are formed.
_ITERATIVE_DENSE_LIMIT = 128
# A kept factorisation is within a tenth or so of the Hessian, so each product gains a digit.
_PRECONDITIONED_LIMIT = 30
# With a scaled entry this large in its inverse factor, the support may be singular.
_NEARLY_SINGULAR = 300


class FixedPoint(NamedTuple):
    """What a solve leaves for its derivative."""

    x: jax.Array
    value: jax.Array
    gradient: jax.Array
    step: jax.Array
    dual: Dual | None
    trusted: jax.Array
    """Whether the point is near enough to a solution for a derivative to mean something."""


class Factorisation(NamedTuple):
    """The solver's last factorisation of the Hessian on the support, and its working set."""

    factor: Factor
    rows: jax.Array | None = None
    used: jax.Array | None = None


@jax.custom_jvp
def attach(
    problem: Problem, found: FixedPoint, kept: Factorisation | None
) -> tuple[jax.Array, jax.Array]:
    """x and g(x) + h(x), as functions of the problem's arrays."""
    return found.x, found.value


@precise
def _attach_jvp(primals: PyTree, tangents: PyTree) -> Any:
    problem, found, kept = primals
    x, value = attach(*primals)  # Through `attach` again, for the next order.
    leaves, structure = jax.tree.leaves(problem), structure_of(problem)
    dots = jax.tree.leaves(tangents[0])
    # Only what is perturbed is differentiated: a tangent of zeros for X would be as large as X.
    moving = [k for k, dot in enumerate(dots) if _perturbs(dot)]
    values, pushes = [leaves[k] for k in moving], [dots[k] for k in moving]

    def perturbed(values: list[jax.Array]) -> Problem:
        changed = dict(zip(moving, values, strict=True))
        return structure.unflatten(changed.get(k, leaf) for k, leaf in enumerate(leaves))

    def point_of(problem: Problem) -> Point:
        point = problem.g.evaluate(x)
        return point._replace(gradient=straight_through(found.gradient, point.gradient))

    def forward_backward(values: list[jax.Array]) -> jax.Array:
        problem = perturbed(values)
        return problem.forward_backward(point_of(problem), found.step, found.dual)[0]

    def objective(values: list[jax.Array], x: jax.Array) -> jax.Array:
        problem = perturbed(values)
        return problem.g.value(x) + problem.h(x)

    _, push = jax.jvp(forward_backward, (values,), (pushes,))
    system = _system(problem, point_of(problem), found.step, found.dual)
    fixed = jax.lax.stop_gradient((problem, found, kept))
    solve = differentiable_solve(system.M, lambda rhs: _solve_on_support(*fixed, rhs)[0])
    kinks_move = any(
        not penalty.fixed_kinks and any(map(_perturbs, jax.tree.leaves(dot)))
        for penalty, dot in zip(problem.h.penalties, tangents[0].h.penalties, strict=True)
    )
    if kinks_move:
        x_dot = system.solve(push, solve)
    else:  # The push lies on the support, and nothing off it has to be touched.
        x_dot = system.root * system.P(solve(push / system.root))
    x_dot *= jnp.where(found.trusted, 1, jnp.nan).astype(x.dtype)
    _, value_dot = jax.jvp(objective, (values, x), (pushes, x_dot))
    return (x, value), (x_dot, value_dot)


attach.defjvp(_attach_jvp, symbolic_zeros=True)


def _perturbs(tangent: PyTree) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _system(problem: Problem, point: Point, step: jax.Array, dual: Dual | None) -> FixedPointSystem:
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
    system = _system(problem, point, found.step, found.dual)
    if not problem.g.forms_matrix(rhs.size) or (h.iterative and rhs.size > _ITERATIVE_DENSE_LIMIT):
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
    if kept and kept.rows is None and problem.working_set_size():
        kept = None  # It is of all of x, and the system here is on a working set.
    size = largest(rhs)  # Scaled to 1, so that a tiny or huge cotangent loses nothing.
    rhs, z, factor = quotient(rhs, size), jnp.zeros_like(rhs), kept.factor if kept else None
    pending = found.trusted & (size > 0)
    if problem.working_set_size():
        rows, count, fits = _rows_of_support(problem, found, kept)

        def on_rows(z: jax.Array, problem: Problem, factor: Factor | None = factor) -> jax.Array:
            part = (
                Selection.empty(problem, z.dtype).holding(problem, rows, count, 0).subspace(problem)
            )
            x, gradient = part.take(found.x), part.take(found.gradient)
            there = found._replace(x=x, gradient=gradient, step=found.step[part.at])
            return part.put(_solve_on(part.problem, there, factor, part.take(rhs), part.moving), z)

        z, pending, factor = when(pending & fits, on_rows, z, problem), pending & ~fits, None
    return size * when(pending, lambda _, p: _solve_on(p, found, factor, rhs), z, problem)


def _rows_of_support(
    problem: Problem, found: FixedPoint, kept: Factorisation | None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A working set and its size: the solver's, if it has a factorisation. And whether it fits."""
    x, size = found.x, problem.working_set_size()
    probe = found.step * (2 + random_signs(0, x.shape, x.dtype) / 3)
    argument = x - found.step * found.gradient
    free = jax.jvp(lambda u: problem.h.prox(u, found.step, found.dual)[0], (argument,), (probe,))[1]
    support = problem.h.by_row(((free != 0) | (x != 0)).astype(jnp.float32))
    rows, count = top_rows(support, size)[::-1], jnp.sum(support > 0, dtype=jnp.int32)
    if kept is not None:
        rows, count = select(kept.factor.used > 0, (kept.rows, kept.used), (rows, count))  # type: ignore[assignment]
    return rows, jnp.minimum(count, size), count <= size


def _only_right_sides(*batched: PyTree) -> bool:
    return not any(jax.tree.leaves(batched[:-1]))


# The columns of a Jacobian share one factorisation, so they are vectorised everywhere.
_solve_on_support = serial_vmap(lambda *args: (_solve_one(*args), None), together=_only_right_sides)
