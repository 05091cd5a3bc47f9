"""Sums over risk sets that rows may enter late, which are then no prefixes of any order.

Adding rows and taking them out again would cancel. So each row's run of times is cut into aligned
blocks, as in a segment tree, and a time's sum is that of the blocks which hold it.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax


class Blocks(NamedTuple):
    """Nodes of a binary tree whose leaves are the times. Node 0 stands for none."""

    of_row: jax.Array
    """Those that make up each row's time at risk."""
    of_time: jax.Array
    """Those that hold each row's own time."""

    @classmethod
    def of(cls, first: jax.Array, end: jax.Array) -> Self:
        """For rows at risk at the times numbered from `first` up to but not including `end`."""
        size = first.size
        levels = jnp.arange((2 * size).bit_length(), dtype=jnp.int32)[None, :]
        # At each level the run is rounded inward, and an odd end of it is a block of its own.
        low, high = -(-(first[:, None] + size) >> levels), (end[:, None] + size) >> levels
        ends = [
            jnp.where((low < high) & (a % 2 == 1), b, 0) for a, b in [(low, low), (high, high - 1)]
        ]
        return cls(jnp.hstack(ends), (first[:, None] + size) >> levels)

    def log_sums(self, z: jax.Array, weights: jax.Array) -> jax.Array:
        """log Σ wⱼ·exp(zⱼ) over the rows at risk at each row's time, or 0 if there are none."""
        count, counted = 2 * z.size, (self.of_row > 0) & (weights > 0)[:, None]
        values = jnp.where(counted, z[:, None], lax.stop_gradient(jnp.min(z)))
        floor = jnp.full(count, jnp.min(z))
        peaks = lax.stop_gradient(floor.at[self.of_row].max(values))
        terms = jnp.where(counted, weights[:, None] * jnp.exp(values - peaks[self.of_row]), 0)
        sums = jnp.zeros(count, z.dtype).at[self.of_row].add(terms)
        peak = jnp.max(peaks[self.of_time], axis=1)
        totals = jnp.sum(sums[self.of_time] * jnp.exp(peaks[self.of_time] - peak[:, None]), axis=1)
        return jnp.where(totals > 0, jnp.log(jnp.where(totals > 0, totals, 1)) + peak, 0)
