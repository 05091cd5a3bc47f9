"""The exact solution of a quadratic program, from a guess at its active set."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.quadratic_program import QuadraticProgram
from jaxprox._jax.control import repeat, select
from jaxprox._jax.numerics import diagonal_of, eps, largest, quotient
from jaxprox._jax.types import Scalar
from jaxprox._linalg.saddle_point import factorise
from jaxprox.penalties.ranges import Ranges

# This power of ε is added to the diagonal. Rounding moves x or v along a direction that nothing
# fixes by ε over it, and refinement removes its effect on any other.
_REGULARISATION = 0.7
_REFINEMENTS = 5
# A guess that is nearly right is mended in this many rounds. For any other they would be wasted.
_ROUNDS = 3


class Guess(NamedTuple):
    x: jax.Array
    v: jax.Array
    """For a range that is not active, its slope."""
    active: jax.Array
    at_upper: jax.Array
    """Which of its two kinks an active range is at."""

    @classmethod
    def of(cls, ranges: Ranges, x: jax.Array, v: jax.Array) -> Self:
        return cls(x, v, ranges.active(v), v > 0)


class Candidate(NamedTuple):
    """A point, with exact zeros and bounds, and its KKT violation."""

    x: jax.Array
    v: jax.Array
    violation: jax.Array

    @classmethod
    def untested(cls, x: jax.Array, v: jax.Array) -> Self:
        return cls(x, v, jnp.full((), jnp.inf, x.dtype))

    def or_better(self, other: Self) -> Self:
        return select(other.violation < self.violation, other, self)


def polish(
    qp: QuadraticProgram, guess: Guess, best: Candidate, goal: jax.Array, wanted: Scalar
) -> tuple[Candidate, jax.Array, jax.Array]:
    """Solve with the active ranges as equalities, then change all that are wrong, and repeat.

    This is the primal-dual active-set method. Returns the best point, the direction in which the
    last face is flattest, and the rounds taken.
    """
    ranges = qp.ranges

    def improve(carry: tuple) -> tuple[tuple, jax.Array]:
        guess, best, _, rounds = carry
        x, v, ray = _on_active_set(qp, guess, goal)
        inside, slides = ranges.within_bounds(x), qp.falls_on_face(ray, v)
        best = best.or_better(Candidate(inside, v, jnp.where(slides, 1, qp.violation(inside, v))))
        active = ranges.active(v) | (qp.row_violations(x, v) > goal)
        at_upper = jnp.where(v == 0, ranges.image(x) > ranges.upper, v > 0)
        going = (best.violation > goal) & (rounds + 1 < _ROUNDS)
        return (Guess(x, v, active, at_upper), best, ray, rounds + 1), going

    return repeat(improve, (guess, best, 0 * guess.x, jnp.int32(0)), wanted)[1:]


def _on_active_set(
    qp: QuadraticProgram, guess: Guess, goal: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The solution nearest to the guess, with each multiplier then clipped to its kink's slopes.

    Also the direction of descent in which the face is flattest, by inverse iteration.
    """
    ranges, A = qp.ranges, qp.ranges.matrix
    position, left, right = ranges.kink(guess.at_upper)
    if ranges.barrier is not None:  # A smoothed range has no kink, and moves with its v.
        position, smoothed = ranges.on_central_path(guess.v, position), ranges.smoothed()
        left, right = jnp.where(smoothed, -jnp.inf, left), jnp.where(smoothed, jnp.inf, right)
    (on_rows, held), targets = ranges.split(guess.active), ranges.split(position)[0]
    x, fixed = ranges.at_kinks(guess.x, guess.active, position), jnp.any(held, axis=0)
    # Of two kinks that claim one coordinate, it is at one and beside the other.
    z = ranges.joined(targets, x)
    active = guess.active & (z == position)
    v = jnp.where(guess.active & ~active, ranges.slope(z), guess.v)
    row_v, others = ranges.split(v)
    others = jnp.sum(others, axis=0)

    length = largest(jnp.concatenate([guess.x, jnp.where(on_rows, targets, 0)]))
    force = largest(jnp.concatenate([jnp.where(active, v, 0), qp.gradient(x)]))
    unit = jnp.maximum(quotient(force, length), largest(qp.H))
    unit, small = jnp.where(unit > 0, unit, 1), eps(x) ** _REGULARISATION
    weights = jnp.where(on_rows, 1 / (small / unit + ranges.split(ranges.compliance(v))[0]), 0)
    # Each coordinate is held back in proportion to its own forces, whose rounding would move it.
    forces = qp.column_terms(v) + jnp.abs(qp.gradient(x))
    stiffness = jnp.where(diagonal_of(qp.H) > 0, quotient(forces, length) + diagonal_of(qp.H), unit)
    solve = factorise(qp.H, jnp.where(fixed, jnp.inf, small * stiffness), A, weights, unit)

    def imbalance(x: jax.Array, row_v: jax.Array) -> jax.Array:
        return -(qp.gradient(x) + row_v @ A + others)

    def refine(_: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        x, row_v, ray = carry
        gaps = ranges.on_central_path(row_v, targets) - A @ x
        # Dependent rows can't all lose their rounding, and trying to would only drive v away.
        own, shared = qp.row_terms(x, v)
        rounding = ranges.split(eps(x) * own + goal / 2 * shared)[0]
        gaps = jnp.where(on_rows & (jnp.abs(gaps) > rounding), gaps, 0)
        sides = jnp.stack([imbalance(x, row_v), ray]), jnp.stack([gaps, 0 * gaps])
        (dx, ray), (dv, _) = jax.vmap(solve)(*sides)
        return x + dx, row_v + dv, quotient(ray, largest(ray))

    start = x, row_v, imbalance(qp.centre, row_v)
    x, row_v, ray = lax.fori_loop(0, _REFINEMENTS, refine, start)
    # A solution of zero is never reached, only approached.
    x = jnp.where(largest(x) < eps(x) * length, 0, x)
    rest = imbalance(x, row_v)
    left, right = jnp.where(active, left, v), jnp.where(active, right, v)
    parts = [jnp.clip(row_v, ranges.split(left)[0], ranges.split(right)[0])]
    for old, low, high in zip(*(ranges.split(each)[1] for each in (v, left, right)), strict=True):
        parts.append(jnp.clip(old + rest, low, high))
        rest -= parts[-1] - old
    v = jnp.concatenate(parts)
    vanished = largest(jnp.where(active, v, 0)) < eps(x) * force
    return x, jnp.where(active & vanished, jnp.clip(0, left, right), v), ray
