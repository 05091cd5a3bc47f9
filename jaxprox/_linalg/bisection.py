"""Where an increasing function changes sign, even if it jumps there."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.control import repeat
from jaxprox._jax.types import Product, PyTree

# Each widening is by a factor of 16, so these reach beyond any ratio of scales that float32 holds.
_MAX_WIDENINGS = 32


def bracket_of_root(
    function: Product, centre: jax.Array, radius: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """For an elementwise function, points just below and just above each root, or NaN.

    The search starts within `radius` of `centre`, and ends within a rounding of those two.
    """

    def holds_root(radius: jax.Array) -> jax.Array:
        return (function(centre - radius) <= 0) & (function(centre + radius) >= 0)

    def widen(carry: tuple[jax.Array, ...]) -> tuple[PyTree, jax.Array]:
        radius, _, count = carry
        found = holds_root(radius)
        going = ~jnp.all(found | jnp.isnan(centre)) & (count < _MAX_WIDENINGS)
        return (jnp.where(found, radius, 16 * radius), found, count + 1), going

    def halve(_: jax.Array, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (ends[0] + ends[1]) / 2
        above = function(middle) > 0
        return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

    first = jnp.broadcast_to(radius, centre.shape), jnp.zeros(centre.shape, bool), jnp.int32(0)
    radius, found, count = repeat(widen, first)
    radius = jnp.where(found, radius, jnp.nan)
    halvings = jnp.finfo(centre.dtype).nmant + 4 * count
    return lax.fori_loop(jnp.int32(0), halvings, halve, (centre - radius, centre + radius))
