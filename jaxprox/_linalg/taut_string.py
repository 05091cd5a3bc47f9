"""The piecewise constant fit that isotonic regression, SLOPE and total variation all are."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.control import repeat
from jaxprox._jax.numerics import eps
from jaxprox._jax.types import ArrayLike


def taut_string(u: jax.Array, weights: jax.Array, rise: ArrayLike, fall: ArrayLike) -> jax.Array:
    """argmin ½ Σ wᵢ(xᵢ − uᵢ)² + `rise` for each unit that x rises + `fall` for each that it falls.

    The running sum of w·x is the shortest path within a tube around that of w·u. A straight
    piece that leaves the tube is bent where it is farthest out, since the shortest path touches
    there too. All pieces are bent at once, so about log n rounds end it, and never more than n.
    """
    size = u.size

    def fitted(
        u: jax.Array, weights: jax.Array, rise: ArrayLike, fall: ArrayLike, jumps: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """x, given the sign of the jump after each entry; the running sums there; the runs."""
        held = jnp.where(jumps > 0, rise, jnp.where(jumps < 0, -fall, 0)).astype(u.dtype)
        runs = jnp.cumsum(jumps != 0, dtype=jnp.int32) - (jumps != 0)
        shifted = weights * u + jnp.diff(held, prepend=0)
        sums = jax.ops.segment_sum(jnp.stack([shifted, weights], axis=1), runs, size)[runs]
        return sums[:, 0] / sums[:, 1], held, runs

    fixed = u0, w0, rise0, fall0 = lax.stop_gradient((u, weights, rise, fall))

    def bend(jumps: jax.Array) -> tuple[jax.Array, jax.Array]:
        x, _, runs = fitted(*fixed, jumps)
        sums = jnp.cumsum(w0 * (x - u0))
        noise = 4 * eps(u) * jnp.cumsum(w0 * jnp.abs(u0)) / size**0.5
        outside = jnp.maximum(sums - rise0, -fall0 - sums) - noise
        outside = jnp.where(jumps == 0, outside, 0).at[-1].set(0)
        new = (outside > 0) & (outside == jax.ops.segment_max(outside, runs, size)[runs])
        return jnp.where(new, jnp.where(sums > rise0, 1, -1), jumps).astype(jnp.int8), jnp.any(new)

    return fitted(u, weights, rise, fall, repeat(bend, jnp.zeros(size, jnp.int8)))[0]
