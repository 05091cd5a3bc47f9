"""The derivative of a solution, from the fixed point x = prox(x − T∇g(x))."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxprox._core.fixed_point import Factorisation, FixedPoint
from jaxprox._core.problem import Problem
from jaxprox._core.support_system import solve_on_support, system_at
from jaxprox._jax.layout import structure_of
from jaxprox._jax.precision import precise
from jaxprox._jax.tangents import ZERO, instantiated, straight_through, with_tangent
from jaxprox._jax.types import Product, PyTree
from jaxprox._jax.varying import manual_axes
from jaxprox._linalg.krylov import differentiable_solve
from jaxprox.losses.smooth import Point


def attach(problem: Problem, found: FixedPoint, kept: Factorisation | None) -> jax.Array:
    """x and then g(x) + h(x), as functions of the problem's arrays. Pass them through `or_nan`."""
    return _implicit(jnp.append(found.x, found.value), problem, found, kept)


class Perturbation(NamedTuple):
    """A problem as a function of those of its arrays that have a tangent.

    Only they are differentiated: a tangent of zeros for X would be as large as X.
    """

    problem: Callable[[list[jax.Array]], Any]
    values: list[jax.Array]
    pushes: list[jax.Array]
    safe: Product
    """To be applied to whatever else of a failed solve meets a tangent."""

    @classmethod
    def of(cls, problem: Problem, tangent: PyTree, trusted: jax.Array) -> Self | None:
        leaves, dots = jax.tree.leaves(problem), jax.tree.leaves(tangent)
        if not (moving := [k for k, dot in enumerate(dots) if dot is not ZERO]):
            return None
        # A failed solve sends nothing back. A design that a batch shares is not masked for each
        # solve: it is safe as long as all that it meets is finite.
        design = max(leaves, key=jnp.size)
        big = [leaf is design and jnp.ndim(leaf) > 1 for leaf in leaves]
        # Under `shard_map` a function's own gradient may be summed over devices before any mask.
        unmasked = [b or bool(manual_axes()) for b in big]
        exposed = any(unmasked[k] for k in moving)

        def safe(array: jax.Array) -> jax.Array:
            floating = jnp.issubdtype(jnp.result_type(array), jnp.floating)
            kept = not (exposed and floating)
            return array if kept else jnp.where(trusted | jnp.isfinite(array), array, 1)

        def perturbed(values: list[jax.Array]) -> Problem:
            changed = dict(zip(moving, values, strict=True))
            own = (changed.get(k, leaf) for k, leaf in enumerate(leaves))
            return structure_of(problem).unflatten(own).for_derivatives()

        leaves = [a if b else safe(a) for a, b in zip(leaves, big, strict=True)]
        pushes = [dots[k] if unmasked[k] else jnp.where(trusted, dots[k], 0) for k in moving]
        return cls(perturbed, [leaves[k] for k in moving], pushes, safe)


@with_tangent
@precise
def _implicit(primals: PyTree, tangents: PyTree) -> jax.Array:
    _, problem, found, kept = primals
    if (perturbation := Perturbation.of(problem, tangents[1], found.trusted)) is None:
        return jnp.zeros_like(primals[0])
    perturbed, values, pushes, safe = perturbation
    x, found = jax.tree.map(safe, (_implicit(*primals)[:-1], found))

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
    solve = differentiable_solve(system.M, lambda rhs: solve_on_support(*fixed, rhs)[0])
    kinks_move = any(
        (penalty.coupled or not penalty.exact.fixed_kinks)
        and any(leaf is not ZERO for leaf in jax.tree.leaves(dot))
        for penalty, dot in zip(problem.h.penalties, tangents[1].h.penalties, strict=True)
    )
    if kinks_move:
        x_dot = system.solve(push, solve)
    else:  # The push lies on the support, and nothing off it has to be touched.
        x_dot = system.root * system.P(solve(push / system.root))
    _, value_dot = jax.jvp(objective, (values, x), (pushes, x_dot))
    return jnp.append(x_dot, value_dot)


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
