"""The piecewise constant fit that isotonic regression, SLOPE and total variation all are."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.control import repeat
from jaxprox._jax.numerics import eps
from jaxprox._jax.platform import by_platform
from jaxprox._jax.types import ArrayLike
from jaxprox._jax.xla import in_one_kernel
from jaxprox._linalg.recurrence import previous, running_sum


@jax.jit  # A solve asks for it in a dozen places.
def taut_string(u: jax.Array, weights: jax.Array, rise: ArrayLike, fall: ArrayLike) -> jax.Array:
    """argmin ½ Σ wᵢ(xᵢ − uᵢ)² + `rise` for each unit that x rises + `fall` for each that it falls.

    The running sum of w·x is the shortest path within a tube around that of w·u. A straight
    piece that leaves the tube is split where it is farthest out, since the shortest path touches
    there too. As in quicksort, each entry is then visited about log n times, and at most n.
    """
    given = u, weights, jnp.asarray(rise, u.dtype), jnp.asarray(fall, u.dtype)
    jumps = by_platform(*lax.stop_gradient(given), cpu=_sequentially, accelerator=_at_once)
    return _fitted(*given, jumps)


def _touching(jumps: jax.Array, rise: jax.Array, fall: jax.Array) -> jax.Array:
    """The running sum of w·(x − u) at a jump of that sign, or at an end."""
    return jnp.where(jumps > 0, rise, jnp.where(jumps < 0, -fall, 0))


def _numbered(jumps: jax.Array) -> jax.Array:
    """The number of each entry's piece."""
    return jnp.cumsum(jumps != 0, dtype=jnp.int32) - (jumps != 0)


def _fitted(
    u: jax.Array, weights: jax.Array, rise: jax.Array, fall: jax.Array, jumps: jax.Array
) -> jax.Array:
    """x, given the sign of the jump after each entry."""
    pieces = _numbered(jumps)
    shifted = weights * u + jnp.diff(_touching(jumps, rise, fall), prepend=0)
    sums = jax.ops.segment_sum(jnp.stack([shifted, weights], axis=1), pieces, u.size)[pieces]
    return sums[:, 0] / sums[:, 1]


def _outside(sums: jax.Array, sizes: jax.Array, rise: jax.Array, fall: jax.Array) -> jax.Array:
    """How far the sums are out of the tube, beyond the rounding in terms of these sizes."""
    return jnp.maximum(sums - rise, -fall - sums) - 4 * eps(sums) * sizes


def _at_once(u: jax.Array, w: jax.Array, rise: jax.Array, fall: jax.Array) -> jax.Array:
    """The jumps, from rounds that each split all pieces.

    Every sum starts anew in each piece, so that its rounding is relative to that piece alone.
    """

    def split(jumps: jax.Array) -> tuple[jax.Array, jax.Array]:
        pieces, touching = _numbered(jumps), _touching(jumps, rise, fall)

        def over_piece(reduce: Callable[..., jax.Array], values: jax.Array) -> jax.Array:
            return reduce(values, pieces, u.size)[pieces]

        # Measured from the heaviest entry, a level piece has no rounding to split it.
        heaviest = w == over_piece(jax.ops.segment_max, w)
        offsets = u - over_piece(jax.ops.segment_max, jnp.where(heaviest, u, -jnp.inf))
        terms = w * (_fitted(offsets, w, rise, fall, jumps) - offsets)
        entry, same_piece = previous(touching), previous(jumps == 0).astype(u.dtype)
        both = jnp.stack([terms + entry, jnp.abs(terms) + jnp.abs(entry)], axis=1)
        heights, sizes = running_sum(same_piece, both).T
        outside = _outside(heights, sizes * u.size**-0.5, rise, fall)
        outside = jnp.where(jumps == 0, outside, 0).at[-1].set(0)
        new = (outside > 0) & (outside == over_piece(jax.ops.segment_max, outside))
        signs = jnp.where(heights > rise, 1, -1).astype(jumps.dtype)
        return jnp.where(new, signs, jumps), jnp.any(new)

    return repeat(split, jnp.zeros(u.size, jnp.int8))


@jax.custom_batching.sequential_vmap
def _sequentially(u: jax.Array, w: jax.Array, rise: jax.Array, fall: jax.Array) -> jax.Array:
    """The same jumps, a piece at a time, which on a CPU is several times as fast."""
    final, zero = jnp.uint32(u.size - 1), jnp.zeros((), u.dtype)

    def split(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        jumps, first, entry = carry

        def add(c: tuple[Any, ...]) -> tuple[Any, ...]:
            # Measured from the heaviest entry, a level piece has no rounding to split it.
            i, (old, total, weight) = c[0] + 1, c[1:]
            origin = jnp.where(w[i] > weight, u[i], old)
            total += weight * (old - origin) + w[i] * (u[i] - origin)
            return i, origin, total, weight + w[i]

        end, origin, total, weight = lax.while_loop(
            lambda c: (c[0] < final) & (jumps[c[0]] == 0), add, (first, u[first], zero, w[first])
        )
        leaving = _touching(jumps[end], rise, fall)
        level = (total + (leaving - entry)) / weight

        def walk(c: tuple[Any, ...]) -> tuple[Any, ...]:
            i, height, size, worst, at, above = c
            term = w[i] * (level - (u[i] - origin))
            height, size = height + term, size + jnp.abs(term)
            outside = _outside(height, size * u.size**-0.5, rise, fall)
            pairs = (outside, worst), (i, at), (height > rise, above)
            return i + 1, height, size, *(lax.select(outside > worst, *pair) for pair in pairs)

        start = first, entry, jnp.abs(entry), zero, end, jnp.asarray(False)
        at, above = lax.while_loop(lambda c: c[0] < end, walk, start)[4:]
        straight = at == end
        sign = jnp.where(straight, jumps[end], jnp.where(above, 1, -1).astype(jumps.dtype))
        jumps = lax.dynamic_update_index_in_dim(jumps, sign, at, 0)
        return jumps, jnp.where(straight, end + 1, first), jnp.where(straight, leaving, entry)

    def loop() -> Any:
        start = jnp.zeros(u.size, jnp.int8), jnp.uint32(0), zero
        return lax.while_loop(lambda c: c[1] <= final, split, start)[0]

    return in_one_kernel(loop)
