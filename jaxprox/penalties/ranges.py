"""A polyhedral h in one form: ranges on the rows of a matrix and on the coordinates of x."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxprox._jax.numerics import eps, sum_of
from jaxprox._jax.types import ArrayLike

# A given x is taken to be at a kink that lies within this power of ε of its terms.
_AT_KINK = 0.75


class Ranges(NamedTuple):
    """The sum of a `Range` for each entry of z = (matrix·x, x, x, …).

    Each has a multiplier v between `least` and `most`. Where v is strictly between two of `least`,
    0 and `most`, z is at a kink, and the range is called active.
    """

    matrix: jax.Array
    lower: jax.Array
    upper: jax.Array
    least: jax.Array
    most: jax.Array
    barrier: jax.Array | None = None
    """A μ for which −μ·log(slack) takes the place of each inequality."""

    def split(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The entries for the matrix's rows, and those for the coordinates, a copy of x a row."""
        rows, size = self.matrix.shape
        return z[:rows], z[rows:].reshape((z.size - rows) // size, size)

    def joined(self, rows: jax.Array, coordinates: jax.Array) -> jax.Array:
        """The inverse of `split`. One vector of coordinates serves all copies."""
        shape = self.split(self.lower)[1].shape
        coordinates = jnp.broadcast_to(coordinates, shape)
        return jnp.concatenate([rows, coordinates.ravel()]) if shape[0] else rows

    def image(self, x: jax.Array) -> jax.Array:
        return self.joined(self.matrix @ x, x)

    def adjoint(self, v: jax.Array) -> jax.Array:
        rows, coordinates = self.split(v)
        return sum(coordinates, rows @ self.matrix)

    def magnitudes(self) -> Self:
        """With |matrix|, whose products give the sizes of the terms that add up to this one's."""
        return self._replace(matrix=jnp.abs(self.matrix))

    def all_rows(self) -> jax.Array:
        """The matrix of `image`."""
        identity = jnp.eye(self.matrix.shape[1], dtype=self.matrix.dtype)
        return jnp.vstack([self.matrix, *[identity] * len(self.split(self.lower)[1])])

    def scaled(self, columns: jax.Array, rows: jax.Array, objective: ArrayLike) -> Self:
        """For x in units of `columns`, z in units of `rows`, and the value in `objective`'s."""
        matrix = self.matrix * columns[None, :] / self.split(rows)[0][:, None]
        slopes = self.least * (rows / objective), self.most * (rows / objective)
        barrier = None if self.barrier is None else self.barrier / objective
        return type(self)(matrix, self.lower / rows, self.upper / rows, *slopes, barrier)

    def costs(self, z: jax.Array) -> jax.Array:
        """The value of each range, with the constraints taken as met."""
        slope = self.slope(z)
        costs = slope * jnp.where(slope == 0, 0, z - jnp.clip(z, self.lower, self.upper))
        if self.barrier is None:
            return costs
        slacks = jnp.maximum(jnp.stack([z - self.lower, self.upper - z]), jnp.finfo(z.dtype).tiny)
        logs = jnp.log(jnp.where(self.smoothed()[None, :] & (slacks < jnp.inf), slacks, 1))
        return costs - self.barrier * (logs[0] + logs[1])

    def value(self, x: jax.Array) -> jax.Array:
        return sum_of(self.costs(self.image(x)))

    def slope(self, z: jax.Array) -> jax.Array:
        """That of `costs`."""
        slope = jnp.where(z > self.upper, self.most, jnp.where(z < self.lower, self.least, 0))
        return jnp.where(jnp.isfinite(slope), slope, 0)

    def domain(self) -> tuple[jax.Array, jax.Array]:
        """The bounds on z that are constraints."""
        lower = jnp.where(self.least == -jnp.inf, self.lower, -jnp.inf)
        return lower, jnp.where(self.most == jnp.inf, self.upper, jnp.inf)

    def within_bounds(self, x: jax.Array) -> jax.Array:
        for lower, upper in zip(*(self.split(bound)[1] for bound in self.domain()), strict=True):
            x = jnp.clip(x, lower, upper)
        return x

    def at_kinks(self, x: jax.Array, active: jax.Array, position: jax.Array) -> jax.Array:
        """x with each coordinate that has an active range exactly at its position."""
        for held, at in zip(self.split(active)[1], self.split(position)[1], strict=True):
            x = jnp.where(held, at, x)
        return x

    def active(self, v: jax.Array) -> jax.Array:
        between = (self.least < v) & (v < self.most) & ((v != 0) | (self.lower == self.upper))
        return between if self.barrier is None else between | self.smoothed()

    def kink(self, at_upper: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The position of one of the two kinks, and the slopes on its left and on its right."""
        single = self.lower == self.upper
        left = jnp.where(at_upper & ~single, 0, self.least)
        right = jnp.where(at_upper | single, self.most, 0)
        return jnp.where(at_upper, self.upper, self.lower), left, right

    def nearest(self, z: jax.Array, v: jax.Array) -> jax.Array:
        """The point nearest to z at which v is a subgradient."""
        low = jnp.where(v <= self.least, -jnp.inf, jnp.where(v > 0, self.upper, self.lower))
        high = jnp.where(v >= self.most, jnp.inf, jnp.where(v < 0, self.lower, self.upper))
        z = jnp.clip(z, low, high)
        return z if self.barrier is None else self.on_central_path(v, z)

    def outside(self, x: jax.Array) -> jax.Array:
        """How far each z is from meeting its constraint."""
        z = self.image(x)
        return jnp.abs(z - jnp.clip(z, *self.domain()))

    def multipliers_at(self, x: jax.Array, gradient: jax.Array, given: jax.Array) -> jax.Array:
        """A guess at v for a warm start, from those of the matrix's rows that are not NaN."""
        z, near = self.image(x), eps(x) ** _AT_KINK * self.magnitudes().image(jnp.abs(x))
        low = jnp.where(z > self.upper + near, self.most, 0)
        high = jnp.where(z < self.lower - near, self.least, 0)
        low = jnp.where(z <= self.lower + near, self.least, jnp.where(low < jnp.inf, low, 0))
        high = jnp.where(z >= self.upper - near, self.most, jnp.where(high > -jnp.inf, high, 0))
        (row_low, lows), (row_high, highs) = self.split(low), self.split(high)
        middle = jnp.nan_to_num((row_low + row_high) / 2, posinf=0, neginf=0)
        # A bound that has since been lifted has no multiplier.
        least = self.split(jnp.where(self.lower > -jnp.inf, self.least, 0))[0]
        most = self.split(jnp.where(self.upper < jnp.inf, self.most, 0))[0]
        parts = [jnp.clip(jnp.where(jnp.isnan(given), middle, given), least, most)]
        rest = -(gradient + parts[0] @ self.matrix)
        for low, high in zip(lows, highs, strict=True):
            parts.append(jnp.clip(rest, low, high))
            rest -= parts[-1]
        return jnp.concatenate(parts)

    def with_barrier(self, weight: jax.Array) -> Self:
        """Bounds on x become rows like any other, since no coordinate will be held at one."""
        return self._replace(matrix=self.all_rows(), barrier=weight)

    def smoothed(self) -> jax.Array:
        """The ranges that a barrier replaces."""
        hard = (self.least == -jnp.inf) & (self.most == jnp.inf)
        bounded = jnp.isfinite(self.lower) | jnp.isfinite(self.upper)
        return hard & bounded & (self.lower < self.upper)

    def on_central_path(self, v: jax.Array, others: jax.Array) -> jax.Array:
        """The z at which the barrier's slope is v, and `others` for the ranges that have none."""
        if self.barrier is None:
            return others
        smoothed, mu = self.smoothed(), self.barrier
        both = smoothed & jnp.isfinite(self.lower) & jnp.isfinite(self.upper)
        at_upper = jnp.where(both, v > 0, jnp.isfinite(self.upper))
        # The root of v = μ/(upper − z) − μ/(z − lower), in a form that does not cancel.
        k = jnp.where(both, 2 * mu, 0) / jnp.where(both, self.upper - self.lower, 1)
        force = jnp.where(smoothed, jnp.where(at_upper, v, -v), 1)
        root = jnp.hypot(k, force)
        slack = mu * (1 + k / (root + force)) / (k + root)
        central = jnp.where(at_upper, self.upper - slack, self.lower + slack)
        return jnp.where(smoothed, central, others)

    def compliance(self, v: jax.Array) -> jax.Array:
        """How far each active z moves for a unit of its v: not at all, but for a barrier."""
        zeros = jnp.zeros_like(v)
        return jax.jvp(lambda v: self.on_central_path(v, zeros), (v,), (zeros + 1,))[1]
