"""The search along a Newton direction."""

import jax
import jax.numpy as jnp

from jaxprox._core.iteration import State
from jaxprox._core.problem import Problem
from jaxprox._jax.control import when_or_select
from jaxprox._jax.numerics import eps, quotient, reduce_together, sum_of
from jaxprox._jax.types import ArrayLike, Scalar
from jaxprox.losses.predictor import LinearPredictor, RowTerms
from jaxprox.losses.smooth import Point, linearization_error
from jaxprox.steps import Armijo

# From this many predictions, a saved Newton step is worth compiling the lengthening of steps.
_MANY_ROWS = 1024
# Nearer to the solution than this residual, Newton's step has the right length.
_FAR = 0.02


def search_toward(
    rule: Armijo | None,
    problem: Problem,
    state: State,
    target: jax.Array,
    predictions: ArrayLike,
    decrement: jax.Array,
    wanted: Scalar,
) -> tuple[Point, jax.Array, jax.Array]:
    """The point reached, the step size and the number of trials.

    A linear model moves its predictions, so no trial takes a pass over the data. With no `rule`,
    g must be a convex quadratic of those, and the step size has a closed form.
    """
    start, scaling, g = state.point, state.scaling, problem.predictor
    if g and g.model.positive and RowTerms.at(start).predictions.size > _MANY_ROWS:
        target, predictions = _lengthened(problem, g, state, target, predictions)
    # Short steps only shrink what should vanish, so it is cut off far below any tolerance.
    negligible = eps(target) ** (2 / 3) / 16 * scaling.size
    vanishing = (target == 0) & (scaling.scale * jnp.abs(start.x) <= negligible)

    def position(t: jax.Array) -> jax.Array:
        x = jnp.where((t == 1) | vanishing, target, start.x + t * (target - start.x))
        if problem.h.piecewise_quadratic:  # Rounding may cross a bound.
            x = problem.feasible(x)
        return jnp.where(t > 0, x, start.x)

    def evaluate(t: jax.Array, x: jax.Array) -> Point:
        if g is None:
            return problem.g.evaluate(x)
        z = RowTerms.at(start).predictions
        return g.outer.evaluate(jnp.where(t > 0, (1 - t) * z + t * predictions, z))

    def attempt(t: jax.Array) -> tuple[Point, jax.Array, jax.Array]:
        point = evaluate(t, x := position(t))
        smooth, origin = (g.outer, start.cache) if g else (problem.g, start)
        error = linearization_error(smooth, origin, point, scaling.magnitude)
        if g and problem.remainder is not None:
            value, slope = jax.jvp(problem.remainder, (start.x,), (x - start.x,))
            error += problem.remainder(x) - value - slope
        terms = [*problem.predicted_terms(start, x), *problem.predicted_terms(start, target)]
        linear, penalty, *full_step = reduce_together(sums=terms)
        return point, linear + penalty + error - state.slack, t * jnp.minimum(sum(full_step), 0)

    if rule is not None:
        first = start if g is None else start.cache
        point, t, trials = rule.search(attempt, first, decrement, wanted)
    else:
        t = jnp.where(wanted, _quadratic_step(problem, state, target, predictions), 0)
        point, trials = evaluate(t, position(t)), jnp.int32(1)
    if g is not None:
        point = when_or_select(
            wanted,
            lambda p: problem.extend(p.x, p.cache),
            start._replace(x=position(t), cache=point),
        )
    return point, t, trials


def _quadratic_step(
    problem: Problem, state: State, target: jax.Array, predictions: jax.Array
) -> jax.Array:
    """1 if that lowers f, and else the minimiser of the bound tΔ + ½t²dᵀHd on its change."""
    z, _, _, curvatures = RowTerms.at(state.point)
    decrease = problem.predicted_change(state.point, target)
    curvature = sum_of(curvatures * (predictions - z) ** 2)
    shorter = jnp.fmax(quotient(-decrease, curvature), 0)
    return jnp.where(decrease + curvature / 2 <= state.slack, 1, shorter)


def _lengthened(
    problem: Problem, g: LinearPredictor, state: State, x: jax.Array, z: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """c·x and its predictions, for the c ≥ 1 that one Newton step in c gives.

    The curvature of a loss that tends to zero falls as the fit improves, so the early steps have
    the right direction but stop short. Scaling x keeps its zeros.
    """

    def objective(c: jax.Array, z: jax.Array) -> jax.Array:
        remainder = 0 if problem.remainder is None else problem.remainder(c * x)
        return g.outer.value(c * z) + problem.h(c * x) + remainder

    def lengthen(one: jax.Array, z: jax.Array) -> jax.Array:
        def slope(c: jax.Array) -> jax.Array:
            return jax.jvp(lambda c: objective(c, z), (c,), (one,))[1]

        c = jnp.clip(1 - 1.5 * quotient(*jax.jvp(slope, (one,), (one,))), 1, 3)
        return jnp.where(problem.predicted_change(state.point, c * x) < 0, c, 1)

    c = when_or_select(state.violation > _FAR, lengthen, jnp.ones_like(state.tol), z)
    return c * x, c * z
