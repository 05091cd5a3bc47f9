"""The derivative of a solution, from the fixed point x = prox(x − T∇g(x))."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._core.problem import Problem, sharing_data
from jaxprox._core.working_set import Selection, top_rows
from jaxprox._jax.batching import serial_vmap
from jaxprox._jax.control import precise, select, when
from jaxprox._jax.layout import structure_of
from jaxprox._jax.numerics import eps, largest, quotient
from jaxprox._jax.tangents import ZERO, instantiated, straight_through, with_tangent
from jaxprox._jax.types import PyTree, Scalar
from jaxprox._jax.varying import manual_axes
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
    multipliers: PyTree = None


class Factorisation(NamedTuple):
    """The solver's last factorisation of the Hessian on the support, and its working set."""

    factor: Factor
    rows: jax.Array | None = None
    used: jax.Array | None = None


def attach(problem: Problem, found: FixedPoint, kept: Factorisation | None) -> jax.Array:
    """x and then g(x) + h(x), as functions of the problem's arrays. Pass them through `or_nan`."""
    return _implicit(jnp.append(found.x, found.value), problem, found, kept)


@with_tangent
@precise
def _implicit(primals: PyTree, tangents: PyTree) -> jax.Array:
    _, problem, found, kept = primals
    x = _implicit(*primals)[:-1]
    leaves, structure = jax.tree.leaves(problem), structure_of(problem)
    dots = jax.tree.leaves(tangents[1])
    # Only what is perturbed is differentiated: a tangent of zeros for X would be as large as X.
    moving = [k for k, dot in enumerate(dots) if dot is not ZERO]
    values = [leaves[k] for k in moving]
    if not moving:
        return jnp.zeros_like(primals[0])
    # A failed solve sends nothing back. A design that a batch shares is not masked for each solve:
    # it is safe as long as all that it meets is finite.
    design = max(leaves, key=jnp.size)
    big = [leaf is design and jnp.ndim(leaf) > 1 for leaf in leaves]
    # Under `shard_map` a function's own gradient may be summed over devices before any mask.
    unmasked = [b or bool(manual_axes()) for b in big]
    if any(unmasked[k] for k in moving):
        leaves = [a if b else _finite(a, found.trusted) for a, b in zip(leaves, big, strict=True)]
        x, found = jax.tree.map(lambda a: _finite(a, found.trusted), (x, found))
        values = [leaves[k] for k in moving]
    pushes = [dots[k] if unmasked[k] else jnp.where(found.trusted, dots[k], 0) for k in moving]

    def perturbed(values: list[jax.Array]) -> Problem:
        changed = dict(zip(moving, values, strict=True))
        return structure.unflatten(
            changed.get(k, leaf) for k, leaf in enumerate(leaves)
        ).for_derivatives()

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
    own = perturbed(values)
    system = system_at(own, point_of(own), found.step, found.dual)
    fixed = jax.lax.stop_gradient((problem, found, kept))
    solve = differentiable_solve(system.M, lambda rhs: _solve_on_support(*fixed, rhs)[0])
    kinks_move = any(
        not penalty.fixed_kinks and any(leaf is not ZERO for leaf in jax.tree.leaves(dot))
        for penalty, dot in zip(problem.h.penalties, tangents[1].h.penalties, strict=True)
    )
    if kinks_move:
        x_dot = system.solve(push, solve)
    else:  # The push lies on the support, and nothing off it has to be touched.
        x_dot = system.root * system.P(solve(push / system.root))
    _, value_dot = jax.jvp(objective, (values, x), (pushes, x_dot))
    return jnp.append(x_dot, value_dot)


def _finite(array: jax.Array, trusted: jax.Array) -> jax.Array:
    floating = jnp.issubdtype(jnp.result_type(array), jnp.floating)
    return jnp.where(trusted | jnp.isfinite(array), array, 1) if floating else array


@with_tangent
def or_nan(primals: PyTree, tangents: PyTree) -> jax.Array:
    """`or_nan(results, trusted, problem)` is `results`, with NaN derivatives unless trusted.

    A cotangent of zero still gives zero, so a failed solve that the user masks does no harm.
    """
    results, trusted, _ = primals
    dots = [dot for dot in jax.tree.leaves(tangents[2]) if dot is not ZERO]
    own = jnp.where(trusted, instantiated(results, tangents[0]), 0)
    if not dots:
        return own
    # A linear solve is the one linear map whose transpose can be written by hand under `vmap`.
    spoilt = jax.lax.custom_linear_solve(
        lambda v: v,
        jnp.broadcast_to(sum(jnp.sum(dot).astype(own.dtype) for dot in dots), own.shape),
        solve=lambda _, b: jnp.where(trusted, jnp.zeros_like(b), jnp.nan),
        transpose_solve=lambda _, c: jnp.where(trusted | (c == 0), jnp.zeros_like(c), jnp.nan),
    )
    return own + spoilt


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


def _only_right_sides(*batched: PyTree) -> bool:
    return not any(jax.tree.leaves(batched[:-1]))


# The columns of a Jacobian share one factorisation, so they are vectorised everywhere.
_solve_on_support = serial_vmap(
    lambda *args: (_solve_one(*args), None), _only_right_sides, for_batch=sharing_data
)
