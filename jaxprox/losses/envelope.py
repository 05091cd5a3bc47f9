"""The Moreau envelope of any elementwise `row_loss`, which may have kinks."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.numerics import eps
from jaxprox._jax.types import Product
from jaxprox._linalg.bisection import bracket_of_root
from jaxprox.losses.linear import LinearModel

# Points this many roundings apart lie on the two sides of a kink however a formula tests for it.
_ROUNDINGS = 8


@jax.jit  # A solve asks for it in a dozen places.
def moreau_envelope(
    g: LinearModel, z: jax.Array, y: jax.Array, multipliers: jax.Array, sigma: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The least ℓ(u) + v·(z − u) + ½σ(z − u)² over u for each row, and its slope in z.

    The best u is found by bisection. On a smooth piece it then follows the data as a root of the
    slope does, and at a kink as the point where the two pieces meet.
    """
    centre = z + multipliers / sigma
    fixed, fixed_y, fixed_centre, fixed_sigma = lax.stop_gradient((g, y, centre, sigma))
    fixed_slope = _slope(fixed, fixed_y)
    low, high = bracket_of_root(
        lambda u: fixed_slope(u) + fixed_sigma * (u - fixed_centre), fixed_centre, 1 / fixed_sigma
    )
    best = (low + high) / 2
    gap = _ROUNDINGS * eps(z) * (jnp.abs(best) + jnp.abs(fixed_y) + 1 / fixed_sigma)
    (left, left_curvature), (right, right_curvature) = (
        jax.jvp(fixed_slope, (u,), (jnp.ones_like(u),)) for u in (best - gap, best + gap)
    )
    smooth_rise = (jnp.abs(left_curvature) + jnp.abs(right_curvature) + fixed_sigma) * 2 * gap
    at_kink = right - left > smooth_rise + _ROUNDINGS * eps(z) * jnp.abs(right)

    def condition(u: jax.Array) -> jax.Array:
        between_pieces = g.row_loss(u + gap, y) - g.row_loss(u - gap, y)
        return jnp.where(at_kink, between_pieces, _slope(g, y)(u) + sigma * (u - centre))

    u = lax.custom_root(
        condition, best, lambda _, u: u, lambda linear, b: b / linear(jnp.ones_like(b))
    )
    slope = jnp.where(at_kink, sigma * (centre - u), _slope(g, y)(u))
    # At a kink the loss has the derivative of either piece, as long as u moves with the kink.
    loss = g.row_loss(u + jnp.where(at_kink, gap, 0), y) - jnp.where(at_kink, right * gap, 0)
    return loss + (multipliers + sigma / 2 * (z - u)) * (z - u), slope


def _slope(g: LinearModel, y: jax.Array) -> Product:
    return jax.grad(lambda z: jnp.sum(g.row_loss(z, y)))
