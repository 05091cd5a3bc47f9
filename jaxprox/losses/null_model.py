"""The model with an intercept alone, against which explained deviance is measured."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxprox._jax.control import repeat
from jaxprox._jax.numerics import eps
from jaxprox._jax.types import PyTree
from jaxprox.losses.predictor import OfPredictions

# Newton's method in the intercept alone needs a few steps, or one for each factor e in a mean.
_NULL_STEPS = 100


def least_loss(g: Any) -> jax.Array:
    """The loss with the best intercept, if there is one, and no other coefficient."""
    shape, dtype = g.y.shape[:1] + g.outputs, g.y.dtype
    if not g.intercept:
        return g.total(jnp.zeros(shape, dtype))

    def improve(carry: tuple[jax.Array, ...]) -> tuple[PyTree, jax.Array]:
        best, least, move, turns = carry
        point = OfPredictions(g).evaluate(jnp.broadcast_to(best + move, shape))
        slope, curvature = (jnp.sum(a, axis=0) for a in (point.gradient, jnp.abs(point.cache)))
        # With several outputs the diagonal is at least half of the curvature.
        newton = -slope / jnp.where(curvature > 0, curvature, 1) / (1 if g.elementwise else 2)
        lower = point.value < least
        best, least = jnp.where(lower, best + move, best), jnp.fmin(point.value, least)
        gains = jnp.abs(jnp.sum(slope * newton)) > eps(least) * jnp.abs(least)
        carry = best, least, jnp.where(lower, newton, move / 2), turns + 1
        return carry, gains & (turns < _NULL_STEPS)

    start = g.weights @ g.y if g.of_residuals else jnp.zeros(g.outputs, dtype)
    return repeat(improve, (start, jnp.asarray(jnp.inf, dtype), 0 * start, jnp.int32(0)))[1]
