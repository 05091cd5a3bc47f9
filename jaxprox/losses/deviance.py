"""The two ends of the deviance: the perfect fit, and the model with an intercept alone."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.control import repeat
from jaxprox._jax.numerics import eps, largest
from jaxprox._jax.types import PyTree
from jaxprox._linalg.bisection import bracket_of_root
from jaxprox.losses.predictor import OfPredictions

if TYPE_CHECKING:
    from jaxprox.losses.linear import LinearModel
    from jaxprox.losses.row_loss import RowLoss

# Newton's method in the intercept alone needs a few steps, or one for each factor e in a mean.
_NULL_STEPS = 100


def least_row_loss(g: "RowLoss", y: jax.Array) -> jax.Array:
    """The infimum of `row_loss` over z, by bisection on the slope."""
    if not g.elementwise:
        return jnp.zeros_like(y)

    def halve(_: jax.Array, bracket: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        low, high = bracket
        middle = (low + high) / 2
        slope = jax.grad(lambda z: jnp.sum(g.row_loss(z, y)))(jnp.sinh(middle))
        # Outside the loss's domain, which is taken to hold y, the search goes toward y.
        rising = jnp.where(jnp.isnan(slope), jnp.sinh(middle) > y, slope >= 0)
        return jnp.where(rising, low, middle), jnp.where(rising, middle, high)

    far = jnp.full_like(y, 40)  # In arcsinh z, so that one bracket holds every scale.
    z = jnp.sinh(lax.stop_gradient(lax.fori_loop(0, 60, halve, (-far, far))[1]))
    return jnp.nan_to_num(g.row_loss(z, y), posinf=0, neginf=0)


def null_loss(g: "LinearModel") -> jax.Array:
    """The loss with the best intercept, if there is one, and no other coefficient."""
    shape, dtype = g.y.shape[:1] + g.outputs, g.y.dtype
    if not g.intercept:
        return g.total(jnp.zeros(shape, dtype))
    if g.has_kink:
        in_intercept = jax.grad(lambda b: g.total(jnp.full(shape, b)))
        low, _ = bracket_of_root(in_intercept, jnp.zeros((), dtype), largest(g.y))
        return g.total(jnp.full(shape, low))

    def improve(carry: tuple[jax.Array, ...]) -> tuple[PyTree, jax.Array]:
        best, least, move, steps = carry
        point = OfPredictions(g).evaluate(jnp.broadcast_to(best + move, shape))
        slope, curvature = (jnp.sum(a, axis=0) for a in (point.gradient, jnp.abs(point.cache)))
        # With several outputs the diagonal is at least half of the curvature.
        newton = -slope / jnp.where(curvature > 0, curvature, 1) / (1 if g.elementwise else 2)
        lower = point.value < least
        best, least = jnp.where(lower, best + move, best), jnp.fmin(point.value, least)
        gains = jnp.abs(jnp.sum(slope * newton)) > eps(least) * jnp.abs(least)
        carry = best, least, jnp.where(lower, newton, move / 2), steps + 1
        return carry, gains & (steps < _NULL_STEPS)

    start = g.weights @ g.y if g.depends_on_residual else jnp.zeros(g.outputs, dtype)
    return repeat(improve, (start, jnp.asarray(jnp.inf, dtype), 0 * start, jnp.int32(0)))[1]
