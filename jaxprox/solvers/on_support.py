"""Giving a direct solve the matrix of a quadratic model, which a batch may not hold whole."""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp

from jaxprox._core.problem import Problem
from jaxprox._core.shared_data import in_chunks
from jaxprox._core.working_set import Selection, top_rows
from jaxprox._jax.numerics import largest, plus_diagonal, quotient, sum_of
from jaxprox._jax.types import PyTree, Scalar
from jaxprox.losses.smooth import Point, Smooth
from jaxprox.penalties.terms import Terms
from jaxprox.solvers.inner import QuadraticModel

T = TypeVar("T")
Step = Callable[[jax.Array, Terms, jax.Array, list[jax.Array]], tuple[jax.Array, T]]


def on_support(
    step: Step[T],
    model: QuadraticModel,
    h: Terms,
    support: jax.Array,
    x: jax.Array,
    vectors: list[jax.Array],
) -> tuple[jax.Array, T, Scalar]:
    """The new x and the rest of `step(H, h, x, vectors)`, and whether H held all of the support.

    If the model has no matrix, one is formed on a working set, and `step` sees only those entries.
    """
    if model.curvature.matrix is not None:
        return *step(model.matrix(model.origin), h, x, vectors), True
    problem = Problem(cast(Smooth, model.curvature.source), h)
    return _gathering(step)(problem, model.centre, model.shift, support, x, vectors)


@functools.cache
def _gathering(step: Step[T]) -> Callable[..., tuple[jax.Array, T, Scalar]]:
    def gathered(
        problem: Problem,
        centre: Point,
        shift: jax.Array,
        support: jax.Array,
        x: jax.Array,
        vectors: list[jax.Array],
    ) -> tuple[jax.Array, PyTree, Scalar]:
        if not (room := problem.working_set_size()):
            H = plus_diagonal(problem.loss.matrix(centre), shift)
            return *step(H, problem.h, x, vectors), True
        priority = problem.h.by_row(jnp.where(support, 1 + quotient(jnp.abs(x), largest(x)), 0))
        part = Selection.of(problem, top_rows(priority, room)).subspace(problem)
        H = plus_diagonal(part.problem.loss.matrix(part.point(centre)), part.take(shift))
        new, others = step(H, part.problem.h, part.take(x), list(map(part.take, vectors)))
        return part.put(new, x), others, sum_of(jnp.sign(priority)) <= room

    return in_chunks(gathered)
