"""Sorting by size, as fast as XLA sorts integers."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.platform import by_platform

# A CPU sorts integers alone about ten times as fast as anything else, so a few passes still gain.
_MAX_PASSES = 4


@jax.jit
def by_falling_size(x: jax.Array) -> jax.Array:
    """`argsort(-|x|)` of a vector."""
    sizes, width = jnp.abs(lax.stop_gradient(x)), jnp.finfo(x.dtype).bits

    def plain(sizes: jax.Array) -> jax.Array:
        return jnp.argsort(-sizes).astype(f"int{width}")

    if (width - 1 - (x.size - 1).bit_length()) * _MAX_PASSES < width:
        return plain(sizes)
    return by_platform(sizes, cpu=_by_radix_sort, accelerator=plain)


def _by_radix_sort(sizes: jax.Array) -> jax.Array:
    """Its keys carry the index in their low bits."""
    width, index_bits = jnp.finfo(sizes.dtype).bits, (sizes.size - 1).bit_length()
    digit_bits = width - 1 - index_bits
    # A float that is not negative has the order of its bits.
    bits = ~lax.bitcast_convert_type(sizes, jnp.dtype(f"int{width}"))
    order = index = jnp.arange(sizes.size, dtype=bits.dtype)
    for shift in range(0, width - 1, digit_bits):
        digits = (bits[order] >> shift) & (2**digit_bits - 1)
        keys = lax.sort(digits << index_bits | index, is_stable=False)
        order = order[keys & (2**index_bits - 1)]
    return order
