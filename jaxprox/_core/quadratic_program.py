"""A quadratic plus ranges: its units, its stopping test, and proofs that it has no solution."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.numerics import (
    diagonal_of,
    eps,
    largest,
    maxima,
    quotient,
    reduce_together,
    sum_of,
)
from jaxprox._jax.types import Scalar
from jaxprox.penalties.ranges import Ranges

# Each round of Ruiz's iteration halves the logarithm of the imbalance: six take 1e16 below 2.
_ROUNDS = 6
# A sum within this many roundings of its terms is zero.
_ROUNDINGS = 4
# Rows that are active together share their rounding, which reaches even a row or a column whose own
# terms are zero. So this share of the largest such row counts among each one's terms. For a column
# it is a power of ε, since multipliers are less well determined than x.
_SHARED, _SHARED_FORCE = 1e-4, 0.3
# A certificate must be exact for data that differ by this power of ε, entry by entry.
_EXACT = 0.75
# H is flat along a computed direction if Hd is within this power of ε of its terms. The second is
# for refusing an answer, where a mistake does less harm.
_FLAT, _NEARLY_FLAT = 0.8, 0.7
# A slope of this power of ε times its terms is not the doing of a slightly wrong direction.
_CLEAR = 0.3


class Units(NamedTuple):
    """Those of x, of each range and of the objective. Powers of two, so that nothing is rounded."""

    x: jax.Array
    z: jax.Array
    objective: jax.Array

    @classmethod
    def equilibrating(cls, H: jax.Array, ranges: Ranges) -> Self:
        """Ruiz's scaling of [H Aᵀ; A 0], after which its rows' largest entries are near 1.

        It has many solutions. This one starts from equal curvatures and equal rows, and keeps H's
        largest entry at 1, so that the units of g, of the constraints and of x have little effect.
        """
        A, root = jnp.abs(ranges.matrix), jnp.sqrt(jnp.abs(diagonal_of(H)))

        def of_rows(x: jax.Array) -> jax.Array:
            return _or_one(jnp.max(A * x[None, :], axis=1))

        def improve(_: jax.Array, x: jax.Array) -> jax.Array:
            in_rows = x * jnp.max(A / of_rows(x)[:, None], axis=0, initial=0)
            in_hessian = quotient(root * x, largest(root * x))
            return x * lax.rsqrt(_or_one(jnp.maximum(in_rows, in_hessian)))

        mean = jnp.exp(quotient(*reduce_together(sums=[jnp.log(_or_one(root)), jnp.sign(root)])))
        first = jnp.where(root > 0, mean / _or_one(root), 1)
        x = power_of_two(lax.fori_loop(0, _ROUNDS, improve, first))
        z = ranges.joined(power_of_two(of_rows(x)), x)
        return cls(x, z, power_of_two(_or_one(largest(root * x)) ** 2))

    @property
    def v(self) -> jax.Array:
        return self.objective / self.z

    @property
    def gradient(self) -> jax.Array:
        return self.objective / self.x


class QuadraticProgram(NamedTuple):
    """slopeᵀd + ½dᵀHd + ranges(x), with d = x − centre."""

    H: jax.Array
    centre: jax.Array
    slope: jax.Array
    ranges: Ranges
    hidden: Scalar = 0.0
    """The size of any further terms that cancelled within each entry of `slope`."""

    def gradient(self, x: jax.Array) -> jax.Array:
        return self.slope + self.H @ (x - self.centre)

    def row_terms(self, x: jax.Array, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The sizes of the terms in each z: its own, and its share of the others'."""
        magnitudes = self.ranges.magnitudes()
        own = magnitudes.image(jnp.abs(x))
        if self.ranges.barrier is not None:  # Such a row's goal is a bound less a slack.
            z = self.ranges.image(x)
            slack = jnp.minimum(self.ranges.upper - z, z - self.ranges.lower)
            own += jnp.where(self.ranges.smoothed(), jnp.abs(slack), 0)
        active = jnp.where(self.ranges.split(v)[0] != 0, self.ranges.split(own)[0], 0)
        # Refinement leaves a few times ε² of the largest entry of x in one that should be zero.
        floor = largest(jnp.concatenate([_SHARED * active, _ROUNDINGS**2 * eps(x) * x]))
        return own, floor * magnitudes.image(jnp.ones_like(x))

    def column_terms(self, v: jax.Array) -> jax.Array:
        """Those of the multipliers in each entry of the Lagrangian's gradient."""
        (rows, coordinates), A = self.ranges.split(jnp.abs(v)), jnp.abs(self.ranges.matrix)
        forces = rows @ A
        neighbours, most = jnp.where(rows != 0, A @ forces, 0) @ A, largest(forces)
        shared = jnp.clip(neighbours, eps(v) ** 0.5 * most, most)
        return sum(coordinates, forces) + eps(v) ** _SHARED_FORCE * shared

    def row_violations(self, x: jax.Array, v: jax.Array) -> jax.Array:
        """How far each z is from where v is a subgradient, over the terms of its row."""
        nearest = self.ranges.nearest(z := self.ranges.image(x), v)
        return quotient(jnp.abs(z - nearest), sum(self.row_terms(x, v), jnp.abs(nearest)))

    def violation(self, x: jax.Array, v: jax.Array, strict: bool = True) -> jax.Array:
        """The largest relative KKT violation, of a row or of a coordinate. It is ∞ for a NaN.

        x and v then solve a problem whose data differ from these by that share, entry by entry.
        If `strict`, the terms that cancel in the gradient count only for their rounding. Otherwise
        x can pass by running along a flat direction, so the Newton step must be tested too.
        """
        gradient, sizes = self.gradient(x), jnp.abs(x) + jnp.abs(self.centre)
        sizes += eps(x) ** 0.5 * largest(x)  # As for the rows, with a margin.
        cancelled = jnp.abs(self.H) @ sizes + jnp.abs(self.slope) + self.hidden
        excess = jnp.abs(gradient + self.ranges.adjoint(v)) - _ROUNDINGS * eps(x) * cancelled
        terms = jnp.abs(gradient) + self.column_terms(v) + (0 if strict else cancelled)
        columns = quotient(jnp.maximum(excess, 0), terms)
        return largest(jnp.concatenate([columns, self.row_violations(x, v)]))

    def proves_infeasible(self, direction: jax.Array, x: jax.Array) -> jax.Array:
        """Whether the multipliers' direction combines the constraints into 0 < 0 (Farkas).

        The contradiction must exceed the rounding in the rows' terms at x.
        """
        lower, upper = self.ranges.domain()
        y = jnp.where(jnp.isinf(_bound(direction, lower, upper)), 0, direction)
        y = self.ranges.split(y)[0]
        y = _without_traces(y)
        (row_lower, lows), (row_upper, highs) = map(self.ranges.split, (lower, upper))
        # The bounds on x take up what is left in each column, if they can.
        left, terms = -y @ self.ranges.matrix, jnp.abs(y) @ jnp.abs(self.ranges.matrix)
        left = jnp.where(jnp.abs(left) <= eps(y) ** _EXACT * terms, 0, left)
        box = jnp.max(lows, axis=0, initial=-jnp.inf), jnp.min(highs, axis=0, initial=jnp.inf)
        at = _bound(left, *box)
        bounds = jnp.concatenate([y * _bound(y, row_lower, row_upper), left * at])
        sizes = jnp.abs(bounds).at[y.size :].set(terms * jnp.abs(at))
        total, size = reduce_together(sums=[bounds, sizes])
        size += _SHARED**0.5 * largest(jnp.append(jnp.abs(self.ranges.matrix) @ jnp.abs(x), 0))
        return (total < -(eps(y) ** _EXACT) * size) | jnp.any(box[0] > box[1])

    def falls_on_face(self, direction: jax.Array, v: jax.Array) -> jax.Array:
        """Whether H is flat that way and the Lagrangian clearly not, so that no x is stationary.

        Far along such a direction, the rounding in Hx would hide the slope.
        """
        d, H = _without_traces(direction), jnp.abs(self.H)
        noise = eps(d) ** _CLEAR * (jnp.abs(self.slope) + self.column_terms(v))
        noise += 2 * _ROUNDINGS * eps(d) * (H @ jnp.abs(self.centre) + self.hidden)
        slopes = (self.slope + self.ranges.adjoint(v)) * d
        curved = jnp.abs(self.H @ d) - eps(d) ** _NEARLY_FLAT * (H @ jnp.abs(d))
        curved, slope, noise = reduce_together([curved], [slopes, noise * jnp.abs(d)])
        return (curved <= 0) & (jnp.abs(slope) > noise)

    def falls_without_bound(self, direction: jax.Array) -> jax.Array:
        """Whether the objective falls to −∞ along the direction, and no constraint stops it."""
        d, ranges, exact = _without_traces(direction), self.ranges, eps(direction) ** _EXACT
        z = ranges.image(d)
        z = jnp.where(jnp.abs(z) <= exact * ranges.magnitudes().image(jnp.abs(d)), 0, z)
        ends = jnp.isfinite(_bound(z, ranges.lower, ranges.upper))
        rises = jnp.where(ends, z * _bound(z, ranges.least, ranges.most), 0)
        Hd, Hd_terms = self.H @ d, jnp.abs(self.H) @ jnp.abs(d)
        slope_terms = jnp.abs(self.slope * d) + jnp.abs(self.centre) * Hd_terms
        terms = [self.slope * d, slope_terms, d * Hd, jnp.abs(d) * Hd_terms]
        excess, slope, slope_size, curvature, curvature_size = reduce_together(
            [jnp.abs(Hd) - eps(d) ** _FLAT * Hd_terms], terms
        )
        rise = sum_of(rises)
        descends = (excess <= 0) & (slope + rise < -exact * slope_size)
        return (descends | (curvature < -exact * curvature_size)) & (rise < jnp.inf)


def power_of_two(size: jax.Array) -> jax.Array:
    """The greatest that is at most a positive size, and exactly such, which `exp2` is not."""
    # Rounding to the nearest. `frexp` would take a bitcast, which a TPU refuses for float64.
    return lax.reduce_precision(0.750001 * size, jnp.finfo(size.dtype).nexp, 0)


def _or_one(size: jax.Array) -> jax.Array:
    return jnp.where(size > 0, size, 1)


def _bound(direction: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """The one that each entry is heading for, or 0."""
    return jnp.where(direction > 0, upper, jnp.where(direction < 0, lower, 0))


def _without_traces(direction: jax.Array) -> jax.Array:
    """Scaled to length 1, and without what is left of the bounded part of a diverging iterate."""
    if not direction.size:
        return direction
    direction = quotient(direction, maxima(jnp.abs(direction))[0])
    return jnp.where(jnp.abs(direction) > eps(direction) ** _EXACT, direction, 0)
