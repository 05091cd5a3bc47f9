"""The rows of x that are nonzero or about to be, and the problem on them."""

from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._core.problem import Problem
from jaxprox._jax.control import when
from jaxprox._jax.numerics import last, maxima, quotient, reduce_together
from jaxprox._jax.types import DType, Scalar
from jaxprox.losses.smooth import Point, Restrictable, Smooth
from jaxprox.operators.base import Reuse
from jaxprox.operators.tiles import TILE
from jaxprox.penalties.terms import Terms


class Subspace(NamedTuple):
    """The problem on some entries of x, of which only some may move."""

    problem: Problem
    at: jax.Array
    moving: jax.Array

    def take(self, v: jax.Array) -> jax.Array:
        return jnp.where(self.moving, v[self.at], jnp.zeros((), v.dtype))

    def put(self, v: jax.Array, others: jax.Array) -> jax.Array:
        at = jnp.where(self.moving, self.at, np.array(others.size, self.at.dtype))
        return others.at[at].set(v, mode="drop")

    def point(self, point: Point) -> Point:
        return point._replace(x=self.take(point.x), gradient=self.take(point.gradient))


class Selection(NamedTuple):
    """A working set: the last `used` of `rows`, which index x's first leaf, and any other leaf.

    New rows join in front of the old, so that what was computed from those stays right.
    """

    rows: jax.Array
    used: jax.Array
    members: jax.Array
    """Whether each row of x is in the set."""
    loss: Smooth
    fits: jax.Array
    """Whether the set can hold the support. If not, the next update chooses it anew."""
    kept: jax.Array
    """The rows that the last update left in place."""
    violators: jax.Array
    """The rows outside the set that violated the KKT conditions before the last update."""
    excess: jax.Array
    """A relative size for the violations that it left outside, or 0 if there are none."""

    @classmethod
    def empty(cls, problem: Problem, dtype: DType) -> Self:
        rows, none = jnp.arange(problem.working_set_size(), dtype=jnp.int32), jnp.int32(0)
        loss = jax.eval_shape(lambda g: g.restrict(rows, none), problem.loss)
        members = jnp.zeros(problem.h.layout.shapes[0][0], bool)
        blank = jax.tree.map(jnp.zeros_like, loss)
        return cls(rows, none, members, blank, none > 0, none, none, jnp.zeros((), dtype))

    @classmethod
    def shape_of_subproblem(cls, problem: Problem) -> Problem:
        """The problem on a working set, with shapes for arrays."""
        return jax.eval_shape(lambda p: cls.empty(p, np.float32).subspace(p).problem, problem)

    @classmethod
    def of(cls, problem: Problem, rows: jax.Array) -> Self:
        """The set of all these rows, which is not to be updated."""
        count, unknown = jnp.int32(rows.size), dict.fromkeys(cls._fields)
        loss = cast(Restrictable, problem.loss).restrict(rows, count)
        return cls(**unknown | {"rows": rows, "used": count, "loss": loss})  # type: ignore[arg-type]

    def updated(self, problem: Problem, point: Point, step: jax.Array, least: int = 0) -> Self:
        """The set with the worst KKT violators added. If it is full, its zero rows leave.

        As many may join as there are nonzero rows, or `least`: by default a quarter of the set.
        """
        x, size, h = point.x, self.rows.size, problem.h
        anew = ~self.fits
        nonzero, violation, members = (
            h.by_row(jnp.abs(x)) > 0,
            moves_by_row(h, x, point.gradient, step),
            self.members & ~anew,
        )
        violating = ~nonzero & (violation > 0)
        masks = nonzero, violating, (nonzero | violating) & ~members, nonzero & ~members
        support, violators, outside, missing = reduce_together(
            sums=[a.astype(jnp.int32) for a in masks]
        )
        fits = support + jnp.minimum(violators, size // 8) <= size

        def choose(old: Self, problem: Problem, gradient: jax.Array) -> Self:
            # The support at most doubles, since most early violators turn out not to matter.
            room = jnp.maximum(support, least or size // 4)
            append = ~anew & (missing == 0) & (old.used + jnp.minimum(outside, TILE) <= size)
            kept = jnp.where(append, old.used, 0)
            held, joining = jnp.where(append, kept, support), jnp.where(append, outside, violators)
            # Tiles are filled up with the rows that are nearest to a violation.
            count = held + jnp.minimum(joining, room)
            count = jnp.minimum(count + -(count + len(h.penalties) - 1) % TILE, size)
            nearness = moves_by_row(h, x, jnp.where(x == 0, 3 * gradient, gradient), step)
            most, nearest = maxima(
                jnp.where(nonzero, 0, violation), jnp.where(nonzero, 0, nearness)
            )
            priority = jnp.where(violating, 2 + violation / most, quotient(nearness, nearest))
            priority = jnp.where(members & append, -1, jnp.where(nonzero, 4, priority))
            new = top_rows(priority, size)[jnp.arange(size, dtype=jnp.int32)[::-1] - kept]
            excess = jnp.where(held + joining > count, jnp.fmin(2 * most / nearest, 1), 0)
            rows = jnp.where(last(kept, size), old.rows, new)
            return old.holding(problem, rows, count, kept)._replace(excess=excess)

        unchanged = self._replace(kept=self.used, excess=jnp.zeros_like(self.excess))
        new = when(fits & (anew | (outside > 0)), choose, unchanged, problem, point.gradient)
        return new._replace(fits=fits, violators=outside)

    def unchanged(self, problem: Problem) -> jax.Array:
        """The entries at the end of the restricted x that the last update left as they were."""
        others, size = len(problem.h.penalties) - 1, problem.h.positions(self.rows).size
        kept = jnp.where(self.kept < self.used, self.kept + others, size)
        return jnp.where(self.kept > 0, kept, 0)

    def holding(self, problem: Problem, rows: jax.Array, count: jax.Array, kept: Scalar) -> Self:
        """The set of the last `used` rows, of which the last `kept` are as before."""
        loss = cast(Restrictable, problem.loss).restrict(rows, count, Reuse(self.loss, kept))
        members = jnp.zeros_like(self.members).at[rows].set(last(count, rows.size))
        return self._replace(
            rows=rows, used=count, members=members, loss=loss, kept=jnp.int32(kept)
        )

    def subspace(self, problem: Problem) -> Subspace:
        h, remainder = problem.h, problem.remainder
        part = problem.replace(
            loss=self.loss,
            h=h.restrict(self.rows, self.used),
            remainder=remainder and remainder.restrict(self.rows, self.used),
        )
        used = part.h.per_entry(last(self.used, self.rows.size))
        return Subspace(part, h.positions(self.rows.astype(jnp.uint32)), used)


def moves_by_row(h: Terms, x: jax.Array, gradient: jax.Array, step: jax.Array) -> jax.Array:
    """With one step for all, a zero row moves by the amount that its gradient exceeds λ."""
    return h.by_row(jnp.abs(h.prox(x - step * gradient, jnp.full_like(x, step), None)[0]))


def top_rows(priority: jax.Array, count: int) -> jax.Array:
    # In float32, where `top_k` is twenty times as fast on a CPU.
    return lax.top_k(priority.astype(jnp.float32), count)[1]
