"""Solving problems that differ only in h one after another, with warm starts."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.driver import Options
from jaxprox._core.fixed_point import FixedPoint
from jaxprox._core.iteration import State, work
from jaxprox._core.method import Ending
from jaxprox._core.run import Elements, Instance, Outcome, evaluate, first_state, solve_from
from jaxprox._jax.control import when
from jaxprox._jax.layout import put_row
from jaxprox._jax.numerics import some
from jaxprox._jax.types import PyTree, Scalar
from jaxprox.losses.smooth import Point


class LastSolve(NamedTuple):
    point: Point
    memory: PyTree
    sound: jax.Array
    """Whether it can be built on. If not, only the point's x is of use."""

    @classmethod
    def before(cls, instance: Instance, x0: jax.Array | None) -> Self:
        """For a first solve. Its point is evaluated in the loop, where that is compiled anyway."""
        state = first_state(instance, x0)
        point = jax.tree.map(jnp.zeros_like, state.point)
        return cls(point if x0 is None else point._replace(x=x0), state.memory, jnp.asarray(False))


def solve_in_order(
    element: Elements, order: jax.Array, count: Scalar, options: Options, warm_start: Scalar
) -> Outcome:
    """The outcomes of elements 0, 1, …, of which the first `count` in `order` are solved.

    If `warm_start`, each starts from the last solution, with its working set, Hessian and
    factorisation.
    """

    @jax.jit
    def solve(last: LastSolve, trend: Point | None, k: jax.Array) -> tuple[LastSolve, Outcome]:
        unchanged = jnp.where(last.sound, jnp.int32(last.point.x.size), 0)
        new, outcome, _ = solve_after(element(k)[0], last, unchanged, options, trend)
        if options.bar is not None:
            options.bar.tick(outcome.status)
        sound = new.sound & warm_start
        point = new.point._replace(x=jnp.where(sound, new.point.x, last.point.x))
        return LastSolve(point, new.memory, sound), outcome

    def record(place: jax.Array, both: tuple[LastSolve, Outcome]) -> tuple[LastSolve, Outcome]:
        trend = trend_of(both[1].found, order, place) if curved else None
        last, outcome = solve(both[0], trend, k := order[place])
        return last, put_row(both[1], k, outcome)

    leader, x0 = element(order[0])
    problem, _, tol, *_ = leader
    x0 = jnp.zeros(problem.h.layout.size, tol.dtype) if x0 is None else x0
    curved = not problem.g.quadratic and problem.remainder is None
    first = LastSolve.before(leader, x0)
    shapes = jax.eval_shape(solve, first, Point(x0, x0[0], x0) if curved else None, order[0])[1]
    blank = jax.tree.map(lambda a: jnp.zeros((order.size, *a.shape), a.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), record, (first, blank))[1]


def solve_after(
    instance: Instance, last: LastSolve, unchanged: Scalar, options: Options, trend: Point | None
) -> tuple[LastSolve, Outcome, Ending]:
    """From the last solve, whose memory holds for so many entries at the end of x."""
    problem, method, tol, *_ = instance
    x = problem.feasible(last.point.x)
    # The last gradient serves again, unless λ is part of g or has moved the constraints.
    changed = ~last.sound | some(x != last.point.x) | (problem.remainder is not None)
    point = when(changed, lambda _, x: evaluate(problem, x), last.point, x)
    memory = method.invalidated(last.memory, unchanged)
    state = State.at(problem, point, tol, work(evaluations=1))._replace(memory=memory)
    state = state._replace(memory=method.resume(problem, state))
    outcome, ending = solve_from(instance, state, options, trend)
    point, memory = ending.state.point, ending.state.memory
    return LastSolve(point, memory, outcome.found.trusted), outcome, ending


def trend_of(found: FixedPoint, order: jax.Array, place: jax.Array) -> Point:
    """The next change in x and the gradient, by a parabola through the last three solutions."""
    recent = order[jnp.maximum(place - 1 - jnp.arange(3, dtype=place.dtype), 0)]
    weights = jnp.where(place >= 3, jnp.array([2, -3, 1], found.x.dtype), 0)
    return Point(weights @ found.x[recent], weights[0], weights @ found.gradient[recent])
