"""Solving problems that differ only in h one after another, with warm starts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.driver import Options
from jaxprox._core.fixed_point import FixedPoint
from jaxprox._core.iteration import State, work
from jaxprox._core.run import Instance, Outcome, evaluate, first_state, solve_from
from jaxprox._jax.control import when
from jaxprox._jax.numerics import some
from jaxprox._jax.types import PyTree, Scalar
from jaxprox.losses.smooth import Point


class _WarmStart(NamedTuple):
    point: Point
    memory: PyTree
    sound: jax.Array
    """Whether the last solve can be built on. If not, only the point's x is of use."""


def solve_in_order(
    instance: Callable[[jax.Array], Instance],
    order: jax.Array,
    count: Scalar,
    x0: jax.Array | None,
    options: Options,
    warm_start: Scalar = True,
) -> Outcome:
    """The outcomes of instances 0, 1, …, of which the first `count` in `order` are solved.

    Each starts from the last solution, with the last working set, Hessian and factorisation.
    """

    @jax.jit
    def solve(last: _WarmStart, trend: Point | None, k: jax.Array) -> tuple[_WarmStart, Outcome]:
        problem, method, tol, *_ = own = instance(k)
        x = problem.feasible(last.point.x)
        # The last gradient serves again, unless λ is part of g or has moved the constraints.
        changed = ~last.sound | some(x != last.point.x) | (problem.remainder is not None)
        point = when(changed, lambda _, x: evaluate(problem, x), last.point, x)
        memory = method.invalidated(last.memory, jnp.int32(x.size) * last.sound.astype(jnp.int32))
        state = State.at(problem, point, tol, work(evaluations=1))._replace(memory=memory)
        state = state._replace(memory=method.resume(problem, state))
        outcome, ending = solve_from(own, state, options, trend)
        if options.bar is not None:
            options.bar.tick(outcome.status)
        sound, point = outcome.found.trusted & warm_start, ending.state.point
        point = point._replace(x=jnp.where(sound, point.x, last.point.x))
        return _WarmStart(point, ending.state.memory, sound), outcome

    def record(place: jax.Array, both: tuple[_WarmStart, Outcome]) -> tuple[_WarmStart, Outcome]:
        trend = _trend(both[1].found, order, place) if curved else None
        start, outcome = solve(both[0], trend, k := order[place])
        return start, jax.tree.map(lambda every, own: every.at[k].set(own), both[1], outcome)

    problem, _, tol, *_ = leader = instance(order[0])
    x0 = jnp.zeros(problem.h.layout.size, tol.dtype) if x0 is None else x0
    curved = not problem.g.quadratic and problem.remainder is None
    state = first_state(leader, x0)
    # Its point is evaluated in the loop, where that is compiled anyway.
    point = jax.tree.map(jnp.zeros_like, state.point)._replace(x=x0)
    first = _WarmStart(point, state.memory, jnp.asarray(False))
    shapes = jax.eval_shape(solve, first, Point(x0, x0[0], x0) if curved else None, order[0])[1]
    blank = jax.tree.map(lambda a: jnp.zeros((order.size, *a.shape), a.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), record, (first, blank))[1]


def _trend(found: FixedPoint, order: jax.Array, place: jax.Array) -> Point:
    """The next change in x and the gradient, by a parabola through the last three solutions."""
    recent = order[jnp.maximum(place - 1 - jnp.arange(3, dtype=place.dtype), 0)]
    weights = jnp.array([2, -3, 1], found.x.dtype) * (place >= 3)
    return Point(weights @ found.x[recent], weights[0], weights @ found.gradient[recent])
