"""The search along a Newton direction."""

import jax
import jax.numpy as jnp

from jaxprox._core.problem import Problem
from jaxprox._core.state import State
from jaxprox._jax.numerics import eps
from jaxprox.losses.smooth import Point, linearization_error
from jaxprox.steps import Armijo


def search_toward(
    rule: Armijo,
    problem: Problem,
    state: State,
    target: jax.Array,
    predictions: jax.Array | None,
    decrease: jax.Array,
    decrement: jax.Array,
) -> tuple[Point, jax.Array, jax.Array]:
    """The point reached, the step size and the number of trials.

    A linear model moves its predictions, so no trial takes a pass over the data. The point
    returned for one then still has the old gradient.
    """
    start, scaling, g = state.point, state.scaling, problem.predictor
    # Short steps only shrink what should vanish, so it is cut off far below any tolerance.
    negligible = eps(target) ** (2 / 3) / 16 * scaling.size
    vanishing = (target == 0) & (scaling.scale * jnp.abs(start.x) <= negligible)

    def position(t: jax.Array) -> jax.Array:
        x = jnp.where((t == 1) | vanishing, target, start.x + t * (target - start.x))
        return jnp.where(t > 0, x, start.x)

    def attempt(t: jax.Array) -> tuple[Point, jax.Array, jax.Array]:
        x = position(t)
        if g is None:
            point = problem.g.evaluate(x)
            change = problem.change(start, point, scaling)
        else:
            point = g.outer.evaluate((1 - t) * start.cache.x + t * predictions)
            error = linearization_error(g.outer, start.cache, point, scaling.magnitude)
            change = problem.predicted_change(start, x) + error
            if problem.remainder is not None:
                value, slope = jax.jvp(problem.remainder, (start.x,), (x - start.x,))
                change += problem.remainder(x) - value - slope
        return point, change - state.slack, t * jnp.minimum(decrease, 0)

    point, t, trials = rule.search(attempt, start if g is None else start.cache, decrement)
    return point if g is None else start._replace(x=position(t), cache=point), t, trials
