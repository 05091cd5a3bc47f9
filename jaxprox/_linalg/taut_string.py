"""The piecewise constant fit that isotonic regression, SLOPE and total variation all are."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.control import repeat, select
from jaxprox._jax.numerics import eps
from jaxprox._jax.platform import by_platform
from jaxprox._jax.tangents import straight_through
from jaxprox._jax.types import ArrayLike, Scalar
from jaxprox._jax.xla import in_one_kernel
from jaxprox._linalg.recurrence import previous, running_sum


@jax.jit  # A solve asks for it in a dozen places.
def taut_string(
    u: jax.Array,
    weights: jax.Array,
    rise: ArrayLike,
    fall: ArrayLike,
    loose: Scalar = False,
    count: Scalar | None = None,
) -> jax.Array:
    """argmin ½ Σ wᵢ(xᵢ − uᵢ)² + `rise` for each unit that x rises + `fall` for each that it falls.

    The running sum of w·x is the shortest path within a tube around that of w·u. One pass over a
    piece finds which entries end above its mean and which below, as a minimum cut: a straight line
    is pushed back into the tube wherever it leaves, and x jumps at the last push from one side
    before one from the other. As in quicksort, each entry is then visited about log n times.

    If `loose`, entries that are equal in u and that nothing else pulls have the derivatives of u.
    With a `rise` of zero, only the first `count` entries need be fitted, if the rest are level.
    """
    given = u, weights, jnp.asarray(rise, u.dtype), jnp.asarray(fall, u.dtype)
    stop = jnp.asarray(u.size if count is None else count).astype(jnp.uint32)
    jumps = by_platform(*lax.stop_gradient(given), stop, cpu=_sequentially, accelerator=_at_once)
    x, pieces = _fitted(*given, jumps), _numbered(jumps)
    rough = jax.ops.segment_max((jumps == 0) & (u != jnp.append(u[1:], u[-1])), pieces, u.size)
    zero = jnp.zeros((), u.dtype)
    own = u - _fitted(u, weights, zero, zero, jumps)
    return straight_through(x, x + jnp.where(loose & ~rough[pieces], own, 0))


def _touching(jumps: jax.Array, rise: jax.Array, fall: jax.Array) -> jax.Array:
    """The running sum of w·(x − u) at a jump of that sign, or at an end."""
    return jnp.where(jumps > 0, rise, jnp.where(jumps < 0, -fall, 0))


def _jump_after(count: jax.Array, size: int) -> jax.Array:
    """Jumps with only a rise after the first `count` entries, if any follow."""
    counts = jnp.arange(1, size + 1, dtype=count.dtype)
    return ((counts == count) & (count < size)).astype(jnp.int8)


def _numbered(jumps: jax.Array) -> jax.Array:
    """The number of each entry's piece."""
    return jnp.cumsum(previous(jumps) != 0, dtype=jnp.int32)


def _fitted(
    u: jax.Array, weights: jax.Array, rise: jax.Array, fall: jax.Array, jumps: jax.Array
) -> jax.Array:
    """x, given the sign of the jump after each entry."""
    pieces = _numbered(jumps)
    shifted = weights * u + jnp.diff(_touching(jumps, rise, fall), prepend=0)
    sums = jax.ops.segment_sum(jnp.stack([shifted, weights], axis=1), pieces, u.size)[pieces]
    return sums[:, 0] / sums[:, 1]


def _rounding(sizes: jax.Array, count: int) -> jax.Array:
    """In a sum of terms whose sizes add up to these."""
    return 4 * eps(sizes) * count**-0.5 * sizes


def _at_once(
    u: jax.Array, w: jax.Array, rise: jax.Array, fall: jax.Array, count: jax.Array
) -> jax.Array:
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
        entry, same_piece = previous(touching), previous(jumps == 0)
        ends, index = (jumps != 0).at[-1].set(True), jnp.arange(u.size)
        terms += entry
        held = _clipped_sums(terms, same_piece, -fall, rise)
        heights = terms + jnp.where(same_piece, previous(held), 0)
        sizes = running_sum(same_piece.astype(u.dtype), jnp.abs(terms) + jnp.abs(entry))
        pushes = heights - jnp.where(ends, touching, jnp.clip(heights, -fall, rise))
        noise = _rounding(sizes, u.size)
        sides = jnp.sign(jnp.where(ends & (jnp.abs(pushes) <= noise), 0, pushes))
        last_side = previous(sides[lax.cummax(jnp.where(sides != 0, index, 0))])
        runs = jnp.cumsum(~same_piece | ((sides != 0) & (sides != last_side)), dtype=jnp.int32) - 1
        final = jax.ops.segment_max(jnp.where(sides != 0, index, -1), runs, u.size)[runs]
        real = jnp.abs(jax.ops.segment_sum(pushes, runs, u.size))[runs] > noise
        new = (index == final) & real & (runs < over_piece(jax.ops.segment_max, runs))
        return jnp.where(new, sides.astype(jumps.dtype), jumps), jnp.any(new)

    return repeat(split, _jump_after(count, u.size))


def _clipped_sums(
    terms: jax.Array, follows: jax.Array, low: jax.Array, high: jax.Array
) -> jax.Array:
    """sᵢ = clip(sᵢ₋₁ + termᵢ), with 0 for sᵢ₋₁ unless i `follows`, by doubling.

    Any number of such steps is again one sum and one clip.
    """

    def double(k: jax.Array, step: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        # What comes round from the end meets a constant, since the first entry follows nothing.
        (total, *bounds), (shift, *before) = step, (jnp.roll(a, 1 << k) for a in step)
        return total + shift, *(jnp.clip(each + total, *bounds) for each in before)

    alone = jnp.clip(terms, low, high)
    first = terms, jnp.where(follows, low, alone), jnp.where(follows, high, alone)
    return lax.fori_loop(0, (terms.size - 1).bit_length(), double, first)[1]


class _Walk(NamedTuple):
    i: jax.Array
    height: jax.Array
    size: jax.Array
    """The sum of the sizes of the terms so far."""
    at: jax.Array
    """The last push of this run."""
    side: jax.Array
    crossed: jax.Array


@jax.custom_batching.sequential_vmap
def _sequentially(
    u: jax.Array, w: jax.Array, rise: jax.Array, fall: jax.Array, count: jax.Array
) -> jax.Array:
    """The same jumps, a piece at a time, which on a CPU is several times as fast."""
    final, zero, no = jnp.uint32(u.size - 1), jnp.zeros((), u.dtype), jnp.asarray(False)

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

        def term(i: jax.Array) -> jax.Array:
            return w[i] * (level - (u[i] - origin))

        def walk(c: _Walk) -> _Walk:
            height, size = c.height + term(c.i), c.size + jnp.abs(term(c.i))
            held = jnp.clip(height, -fall, rise)
            push = height - held
            again, real = push * c.side > 0, jnp.abs(push) > _rounding(size, u.size)
            crossed, pushed = real & (push * c.side < 0), again | (real & (c.side == 0))
            # A push from the other side is left to the next run.
            new = _Walk(c.i + 1, lax.select(pushed, held, height), size, c.at, c.side, no)
            new = select(pushed, new._replace(at=c.i, side=jnp.sign(push)), new)
            return select(crossed, c._replace(crossed=~no), new)

        def split_run(c: tuple[Any, ...]) -> tuple[tuple[Any, ...], jax.Array]:
            jumps, run, straight = c
            run = run._replace(at=end, side=zero, crossed=no)
            run = lax.while_loop(lambda c: (c.i < end) & ~c.crossed, walk, run)
            # The end is a push too. Were all of the run rounding, it would be from the same side.
            opposite = (run.height + term(end) - leaving) * run.side < -_rounding(run.size, u.size)
            splits = run.crossed | opposite
            sign = jnp.where(splits, run.side.astype(jumps.dtype), jumps[run.at])
            jumps = lax.dynamic_update_index_in_dim(jumps, sign, run.at, 0)
            return (jumps, run, straight & ~splits), run.crossed

        start = _Walk(first, entry, jnp.abs(entry), end, zero, no)
        jumps, _, straight = repeat(split_run, (jumps, start, ~no))
        return jumps, jnp.where(straight, end + 1, first), jnp.where(straight, leaving, entry)

    def loop() -> Any:
        start = _jump_after(count, u.size), jnp.uint32(0), zero
        return lax.while_loop(lambda c: c[1] < count, split, start)[0]

    return in_one_kernel(loop)
