"""The search along a Newton direction."""

import jax
import jax.numpy as jnp

from jaxprox._core.problem import Problem
from jaxprox._core.state import State, work
from jaxprox._jax.control import select, when
from jaxprox._jax.numerics import eps, quotient, reduce_together, some
from jaxprox._jax.types import ArrayLike, Scalar
from jaxprox.losses.predictor import LinearPredictor
from jaxprox.losses.smooth import Point, linearization_error
from jaxprox.steps import Armijo

# From this many predictions, a saved Newton step is worth compiling the lengthening of steps.
_MANY_ROWS = 1024
# Nearer to the solution than this residual, Newton's step has the right length.
_FAR = 0.02


def step_toward(
    rule: Armijo, problem: Problem, state: State, target: jax.Array, decrement: jax.Array
) -> State:
    """The state at x + t·(target − x), with no more to the search than the papers have."""
    start = state.point
    decrease = jnp.minimum(problem.predicted_change(start, target), 0)

    def attempt(t: jax.Array) -> tuple[Point, jax.Array, jax.Array]:
        point = problem.g.evaluate(jnp.where(t == 1, target, start.x + t * (target - start.x)))
        change = problem.change(start, point, state.scaling.magnitude)
        return point, change - state.slack, t * decrease

    point, t, trials = rule.search(attempt, start, decrement)
    point = select(t > 0, point, start)
    exact_zeros = (t == 0) | ~some((target == 0) & (point.x != 0))
    return state.moved(point, work(evaluations=trials), step_size=t, exact_zeros=exact_zeros)


def search_toward(
    rule: Armijo,
    problem: Problem,
    state: State,
    target: jax.Array,
    predictions: ArrayLike,
    decrement: jax.Array,
    wanted: Scalar,
) -> tuple[Point, jax.Array, jax.Array]:
    """The point reached, the step size and the number of trials.

    A linear model moves its predictions, so no trial takes a pass over the data.
    """
    start, scaling, g = state.point, state.scaling, problem.predictor
    if g and g.model.positive and start.cache.x.size > _MANY_ROWS:
        target, predictions = _lengthened(problem, g, state, target, predictions)
    # Short steps only shrink what should vanish, so it is cut off far below any tolerance.
    negligible = eps(target) ** (2 / 3) / 16 * scaling.size
    vanishing = (target == 0) & (scaling.scale * jnp.abs(start.x) <= negligible)

    def position(t: jax.Array) -> jax.Array:
        x = jnp.where((t == 1) | vanishing, target, start.x + t * (target - start.x))
        x = (
            problem.feasible(x) if problem.h.piecewise_quadratic else x
        )  # Rounding may cross a bound.
        return jnp.where(t > 0, x, start.x)

    def attempt(t: jax.Array) -> tuple[Point, jax.Array, jax.Array]:
        x = position(t)
        if g is None:
            point = problem.g.evaluate(x)
            error = linearization_error(problem.g, start, point, scaling.magnitude)
        else:
            z = start.cache.x
            point = g.outer.evaluate(jnp.where(t > 0, (1 - t) * z + t * predictions, z))
            error = linearization_error(g.outer, start.cache, point, scaling.magnitude)
            if problem.remainder is not None:
                value, slope = jax.jvp(problem.remainder, (start.x,), (x - start.x,))
                error += problem.remainder(x) - value - slope
        terms = [*problem.predicted_terms(start, x), *problem.predicted_terms(start, target)]
        linear, penalty, *whole_way = reduce_together(sums=terms)
        return point, linear + penalty + error - state.slack, t * jnp.minimum(sum(whole_way), 0)

    point, t, trials = rule.search(attempt, start if g is None else start.cache, decrement, wanted)
    if g is not None:
        point = when(
            wanted,
            lambda p: problem.extend(p.x, p.cache),
            start._replace(x=position(t), cache=point),
        )
    return point, t, trials


def _lengthened(
    problem: Problem, g: LinearPredictor, state: State, x: jax.Array, z: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """c·x and its predictions, for the c ≥ 1 that one Newton step in c gives.

    The curvature of a loss that tends to zero falls as the fit improves, so the early steps point
    the right way but stop short. Scaling x keeps its zeros.
    """

    def objective(c: jax.Array, z: jax.Array) -> jax.Array:
        remainder = 0 if problem.remainder is None else problem.remainder(c * x)
        return g.outer.value(c * z) + problem.h(c * x) + remainder

    def lengthen(one: jax.Array, z: jax.Array) -> jax.Array:
        def slope(c: jax.Array) -> jax.Array:
            return jax.jvp(lambda c: objective(c, z), (c,), (one,))[1]

        c = jnp.clip(1 - 1.5 * quotient(*jax.jvp(slope, (one,), (one,))), 1, 3)
        return jnp.where(problem.predicted_change(state.point, c * x) < 0, c, 1)

    c = when(state.violation > _FAR, lengthen, jnp.ones_like(state.tol), z)
    return c * x, c * z
