"""The rows of x that are nonzero or about to be, and the problem on them."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.problem import Problem
from jaxprox._core.state import State
from jaxprox._jax.control import when
from jaxprox._jax.numerics import last, maxima, quotient, sums
from jaxprox._jax.types import Scalar
from jaxprox.losses.smooth import Point, Smooth
from jaxprox.operators.base import Reuse
from jaxprox.operators.tiles import TILE

T = TypeVar("T")


class Subspace(NamedTuple):
    """The problem on some entries of x, or on all of them."""

    problem: Problem
    at: jax.Array | None = None
    used: jax.Array | None = None
    outgrown: bool = False
    """Whether this is all of x because the working set is too small."""

    def take(self, v: jax.Array) -> jax.Array:
        return v if self.at is None else v[self.at]

    def put(self, v: jax.Array, like: jax.Array) -> jax.Array:
        """v among zeros."""
        if self.at is None or self.used is None:
            return v
        return jnp.zeros_like(like).at[self.at].set(jnp.where(self.used, v, 0), unique_indices=True)

    def point(self, point: Point) -> Point:
        if self.used is None:
            return point
        gradient = jnp.where(self.used, self.take(point.gradient), 0)
        return point._replace(x=self.take(point.x), gradient=gradient)

    def state(self, state: State) -> State:
        scaling = jax.tree.map(lambda a: self.take(a) if a.ndim else a, state.scaling)
        return state._replace(point=self.point(state.point), scaling=scaling)


class Selection(NamedTuple):
    """A working set: the last `count` of `rows`, which index x's first leaf, and any other leaf.

    New rows join in front of the old, so that what was computed from those stays right.
    """

    rows: jax.Array
    count: jax.Array
    members: jax.Array
    """Whether each row of x is in the set."""
    loss: Smooth
    fits: jax.Array
    """Whether the set can hold the support."""
    kept: jax.Array
    """The rows that the last update left in place."""
    violators: jax.Array
    """The rows outside the set that violated the KKT conditions before the last update."""

    @classmethod
    def empty(cls, problem: Problem) -> Self:
        rows, none = jnp.arange(problem.working_set_size(), dtype=jnp.int32), jnp.int32(0)
        loss = jax.eval_shape(lambda g: g.restrict(rows, none), problem.loss)
        members = jnp.zeros(problem.h.layout.shapes[0][0], bool)
        return cls(rows, none, members, jax.tree.map(jnp.zeros_like, loss), none == 0, none, none)

    def updated(self, problem: Problem, state: State, give_up: Scalar = False) -> Self:
        """The set with the worst KKT violators added. If it is full, its zero rows leave."""
        x, gradient, size, h = state.point.x, state.point.gradient, self.rows.size, problem.h
        # With one step for all, a zero row moves by the amount that its gradient exceeds λ.
        step = jnp.min(state.scaling.step)
        step = jnp.full_like(x, jnp.where(step > 0, step, 1))

        def moves(boost: int) -> jax.Array:
            u = x - step * jnp.where(x == 0, boost, 1) * gradient
            return h.by_row(jnp.abs(h.prox(u, step, None)[0]))

        nonzero, violation = h.by_row(jnp.abs(x)) > 0, moves(1)
        violating, members = ~nonzero & (violation > 0), self.members & ~state.stale
        masks = nonzero, violating, nonzero & ~members, violating & ~members
        support, violators, missing, outside = sums(*(each.astype(jnp.int32) for each in masks))
        fits = (support + jnp.minimum(violators, size // 8) <= size) & ~jnp.asarray(give_up)

        def choose(old: Self) -> Self:
            # The support at most doubles, since most early violators turn out not to matter.
            room = jnp.maximum(support, size // 4)
            wanted = old.count + missing + jnp.minimum(outside, room)
            anew = state.stale | ~old.fits | (wanted > size)
            kept = jnp.where(anew, 0, old.count)
            wanted = jnp.where(anew, support + jnp.minimum(violators, room), wanted)
            # Tiles are filled up with the rows that are nearest to a violation.
            count = jnp.minimum(wanted + -(wanted + len(h.penalties) - 1) % TILE, size)
            nearness = moves(3)
            most, nearest = maxima(violation, nearness)
            priority = jnp.select(
                [members & ~anew, nonzero, violating],
                [-1.0, 4.0, 2 + quotient(violation, most)],
                quotient(nearness, nearest),
            )
            new = jnp.roll(top_rows(priority, size), kept)[::-1]
            return old.holding(problem, jnp.where(last(kept, size), old.rows, new), count, kept)

        wanted = fits & (state.stale | ~self.fits | (missing + outside > 0))
        new = when(wanted, choose, self._replace(kept=self.count))
        return new._replace(fits=fits, violators=outside)

    def holding(self, problem: Problem, rows: jax.Array, count: jax.Array, kept: Scalar) -> Self:
        """The set of the last `count` rows, of which the last `kept` are as before."""
        loss = problem.loss.restrict(rows, count, Reuse(self.loss, kept))  # type: ignore[attr-defined]
        members = jnp.zeros_like(self.members).at[rows].set(last(count, rows.size))
        return self._replace(
            rows=rows, count=count, members=members, loss=loss, kept=jnp.int32(kept)
        )

    def subspace(self, problem: Problem) -> Subspace:
        h, remainder = problem.h, problem.remainder
        part = problem.replace(
            loss=self.loss,
            h=h.restrict(self.rows),
            remainder=remainder and remainder.restrict(self.rows),
        )
        used = part.h.per_entry(last(self.count, self.rows.size))
        return Subspace(part, h.positions(self.rows), used)


def top_rows(priority: jax.Array, count: int) -> jax.Array:
    # In float32, where `top_k` is twenty times as fast on a CPU.
    return lax.top_k(priority.astype(jnp.float32), count)[1]


def on_working_set(
    selection: Selection | None,
    problem: Problem,
    function: Callable[[Subspace, T], T],
    value: T,
) -> T:
    """`function` on the working set, or on all of x if there is none or it is outgrown."""
    if selection is None:
        return function(Subspace(problem), value)
    value = when(selection.fits, functools.partial(function, selection.subspace(problem)), value)
    if selection.rows.size == selection.members.size:
        return value
    everything = Subspace(problem, outgrown=True)
    return when(~selection.fits, functools.partial(function, everything), value)
