"""A proximal interior point method for a convex quadratic program.

Each kink of a range has a multiplier v between its two slopes. For each slope that is finite there
is a pair: a distance from v to it, and a slack, which is how far z lies on that side of the kink.
Mehrotra's predictor and corrector drive each pair's product to zero. Proximal terms in x and v, as
in PIQP (Schwan, Jiang, Kuhn and Jones 2023), allow a singular Hessian and dependent rows.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._core.quadratic_program import QuadraticProgram
from jaxprox._jax.control import repeat, select
from jaxprox._jax.lanes import vectorised_once
from jaxprox._jax.numerics import diagonal_of, eps, largest, quotient, reduce_together, sum_of
from jaxprox._jax.types import Scalar
from jaxprox._linalg.saddle_point import factorise
from jaxprox.penalties.ranges import Ranges
from jaxprox.solvers.polishing import Candidate, Guess, polish

# Five times what the hardest real programs take.
_MAX_STEPS = 150
# The proximal terms' weight, as a power of ε. The factorisation needs no more.
_REGULARISATION = 0.9
# The share of the way to the boundary that a step may go.
_TO_BOUNDARY = 0.99
# A predictor that gets this share of the way says enough about the second-order term.
_TRUSTED = 0.5
# The active set is first guessed at this relative error, and again after each such factor.
_FIRST_GUESS, _NEXT_GUESS = 1e-4, 1e-2
# Or after this many steps, since rounding may keep the error from falling.
_MAX_BETWEEN = 8
# A slope this many times the typical force starts as a constraint does.
_STEEP = 1e3
# A start that is too short costs many more steps than one too long, so this share counts as zero.
_NEGLIGIBLE = 1e-3
# The sizes of x and v that errors are relative to fall no faster, or they'd follow them to zero.
_SHRINK = 0.1
# The share of length times force that stands for the objective where its terms vanish.
_LEAST_MAGNITUDE = 1e-3


class Result(NamedTuple):
    best: Candidate
    infeasible: jax.Array
    unbounded: jax.Array
    """Whether there is a ray along which the objective falls. No point need be feasible."""
    steps: jax.Array


class _Kinks(NamedTuple):
    """The upper and the lower kink of each range. One with no room between its slopes is absent."""

    position: jax.Array
    slopes: jax.Array
    """The left ones and the right ones."""
    present: jax.Array
    paired: jax.Array
    goal: Scalar
    """For the products: zero, or a barrier's μ."""

    @classmethod
    def of(cls, ranges: Ranges) -> Self:
        upper, lower = (ranges.kink(jnp.asarray(side)) for side in (True, False))
        position, left, right = map(jnp.stack, zip(upper, lower, strict=True))
        distinct = jnp.stack([jnp.ones(ranges.lower.shape, bool), ranges.lower < ranges.upper])
        present = jnp.isfinite(position) & (left < right) & distinct
        slopes = jnp.where(present[None], jnp.stack([left, right]), 0)
        goal = 0.0 if ranges.barrier is None else (ranges.barrier * ranges.smoothed())[None, None]
        paired = present[None] & jnp.isfinite(slopes)
        return cls(jnp.where(present, position, 0), slopes, present, paired, goal)

    def excess(self, point: "_Point") -> jax.Array:
        """Of each pair's product over its goal."""
        return jnp.where(self.paired, point.distances * point.slacks - self.goal, 0)


class _Point(NamedTuple):
    x: jax.Array
    v: jax.Array
    distances: jax.Array
    """Kept apart from v, in whose rounding they would be lost."""
    slacks: jax.Array


class _Iterate(NamedTuple):
    point: _Point
    trend: jax.Array
    """Negative where a slack has lately fallen faster than its distance (Tapia's indicator)."""
    length: jax.Array
    force: jax.Array
    error: jax.Array
    infeasible: jax.Array
    unbounded: jax.Array
    steps: jax.Array

    @property
    def may_go_on(self) -> jax.Array:
        return (
            ~self.infeasible & ~self.unbounded & (self.steps < _MAX_STEPS) & (self.error < jnp.inf)
        )


@vectorised_once
def minimize(qp: QuadraticProgram, guess: Guess, warm: Scalar, goal: jax.Array) -> Result:
    """Follow the central path, and solve on the active set that it shows, until that passes.

    The program must be equilibrated. If `warm`, the guess is tried first.
    """
    kinks = _Kinks.of(qp.ranges)

    def stage(carry: tuple) -> tuple[tuple, jax.Array]:
        state, best, threshold, rounds = carry
        last = jnp.where(threshold < _FIRST_GUESS, state.steps + _MAX_BETWEEN, _MAX_STEPS)

        def step(state: _Iterate) -> tuple[_Iterate, jax.Array]:
            new = _step(qp, kinks, state)
            return new, new.may_go_on & (new.error > threshold) & (new.steps < last)

        state = repeat(step, state, threshold < jnp.inf)
        tried = select(threshold < jnp.inf, _guess(qp.ranges, kinks, state), guess)
        best, ray, more = polish(qp, tried, best, goal, ~state.infeasible & ~state.unbounded)
        state = state._replace(unbounded=state.unbounded | qp.falls_without_bound(ray))
        threshold = jnp.minimum(_NEXT_GUESS * jnp.minimum(threshold, state.error), _FIRST_GUESS)
        going = (best.violation > goal) & state.may_go_on & (threshold > eps(goal) ** 2)
        return (state, best, threshold, rounds + more), going

    unknown = Candidate.untested(guess.x, guess.v)
    threshold = jnp.where(warm, jnp.inf, _FIRST_GUESS).astype(goal.dtype)
    state, best, _, rounds = repeat(stage, (_start(qp, kinks), unknown, threshold, jnp.int32(0)))
    return Result(best, state.infeasible, state.unbounded, state.steps + rounds)


def _sides(like: jax.Array) -> jax.Array:
    return jnp.asarray(np.array([1, -1]).reshape(2, 1, 1), like.dtype)


def _typical(sizes: jax.Array, counted: jax.Array) -> jax.Array:
    """The geometric mean of those that are counted, or 0 if there are none.

    A second pass leaves out the far smaller ones, which are zeros that rounding has spoilt.
    """
    logs, mean = jnp.log(jnp.abs(sizes)), jnp.full((), -jnp.inf, sizes.dtype)
    for _ in range(2):
        counted &= logs > mean + math.log(_NEGLIGIBLE)
        total, count = reduce_together(
            sums=[jnp.where(counted, logs, 0), counted.astype(logs.dtype)]
        )
        mean = quotient(total, count)
    return jnp.where(count > 0, jnp.exp(mean), 0)


def _start(qp: QuadraticProgram, kinks: _Kinks) -> _Iterate:
    """A point with equal products, whose slacks and distances are larger than the solution's."""
    ranges, sides = qp.ranges, _sides(qp.slope)
    x = ranges.within_bounds(jnp.zeros_like(qp.slope))
    z, gradient = ranges.image(x), largest(qp.gradient(x))
    forced = largest(z - jnp.clip(z, *ranges.domain()))
    offsets = z[None, :] - kinks.position
    length = jnp.maximum(forced, _typical(offsets, kinks.present))
    length = jnp.where(length > 0, length, quotient(gradient, largest(qp.H)))
    length = jnp.where(length > 0, length, 1)
    room = kinks.slopes[1] - kinks.slopes[0]
    force = jnp.maximum(gradient + largest(qp.H) * length, _typical(room, room < jnp.inf))
    force = jnp.where(force > 0, force, 1)
    if ranges.barrier is not None:  # The products must start above their goal.
        growth = jnp.sqrt(jnp.maximum(ranges.barrier / (force * length), 1))
        force, length = growth * force, growth * length

    margins = jnp.minimum(
        force * length / (jnp.maximum(-sides * offsets[None], 0) + length), room[None] / 2
    )
    # A kink starts at the slope on z's side, so that a far row has no large residual.
    slope = jnp.where(offsets > 0, kinks.slopes[1], kinks.slopes[0])
    slope = jnp.where((offsets != 0) & (room < _STEEP * force), slope, 0)
    distances = jnp.clip(sides * (slope[None] - kinks.slopes), margins, room[None] - margins[::-1])
    ends = kinks.slopes + sides * distances
    v = jnp.where(distances[0] < distances[1], ends[0], ends[1])
    v = jnp.where(kinks.paired[0] | kinks.paired[1], v, 0)
    distances = jnp.where(kinks.paired, distances, 1)
    point = _Point(x, v, distances, jnp.where(kinks.paired, force * length / distances, 0))
    no, one = jnp.asarray(False), jnp.ones_like(force)
    return _Iterate(point, 0 * distances, length, force, one, no, no, jnp.int32(0))


def _residuals(qp: QuadraticProgram, kinks: _Kinks, point: _Point) -> tuple[jax.Array, jax.Array]:
    x, v, _, slacks = point
    primal = qp.ranges.image(x)[None, :] - kinks.position + (slacks[0] - slacks[1])
    return qp.gradient(x) + qp.ranges.adjoint(v[0] + v[1]), jnp.where(kinks.present, primal, 0)


def _step(qp: QuadraticProgram, kinks: _Kinks, state: _Iterate) -> _Iterate:
    """One of Mehrotra's."""
    ranges, sides, point = qp.ranges, _sides(qp.slope), state.point
    _, _, distances, slacks = point
    dual, primal = _residuals(qp, kinks, point)
    unit, small = state.force / state.length, eps(dual) ** _REGULARISATION
    compliance = slacks / distances
    weights = jnp.where(kinks.present, 1 / (compliance[0] + compliance[1] + small / unit), 0)
    total = weights[0] + weights[1]
    shares, (of_rows, of_coordinates) = quotient(weights, total[None, :]), ranges.split(total)
    diagonal = jnp.sum(of_coordinates, axis=0) + small * unit
    solve = factorise(qp.H, diagonal, ranges.matrix, of_rows, unit)

    def direction(change: jax.Array) -> _Point:
        """Newton's, for this change in the products."""
        change = jnp.where(kinks.paired, change, 0)
        gaps = primal + (change[0] / distances[0] - change[1] / distances[1])
        rows, coordinates = ranges.split(shares[0] * gaps[0] + shares[1] * gaps[1])
        dx, dv = solve(-dual - jnp.sum(of_coordinates * coordinates, axis=0), -rows)
        dv = ranges.joined(dv, of_coordinates * (dx[None, :] + coordinates))
        dv = shares * dv[None, :] + weights * shares[::-1] * (gaps - gaps[::-1])
        moves = jnp.where(kinks.paired, sides * dv[None], 0)
        return _Point(dx, dv, moves, (change - slacks * moves) / distances)

    def longest(d: _Point, share: float) -> jax.Array:
        shrinking = jnp.maximum(-quotient(d.slacks, slacks), -d.distances / distances)
        return share / jnp.maximum(largest(jnp.maximum(shrinking, 0)), share)

    def moved(d: _Point, t: jax.Array) -> _Point:
        return jax.tree.map(lambda start, move: start + t * move, point, d)

    excess = kinks.excess(point)
    predictor = direction(-excess)
    ahead = kinks.excess(moved(predictor, reach := longest(predictor, 1.0)))
    now, then, count = reduce_together(
        sums=[jnp.abs(excess), jnp.abs(ahead), kinks.paired.astype(excess.dtype)]
    )
    target = jnp.minimum(quotient(then, now), 1) ** 3 * quotient(now, count)
    # After a predictor that is blocked early, the second-order term would jam the iteration.
    second = jnp.minimum(reach / _TRUSTED, 1) ** 2 * predictor.distances * predictor.slacks
    # So would one beyond this bound, which only a product far below a barrier's μ can give.
    d = direction(target - excess - jnp.minimum(second, distances * slacks / 4))
    new = moved(d, t := longest(d, _TO_BOUNDARY))

    gradient, v = qp.gradient(new.x), new.v[0] + new.v[1]
    shrink = _SHRINK if ranges.barrier is None else 1  # A barrier's slacks keep their size.
    length = jnp.maximum(largest(new.x), shrink * state.length)
    # With no constraint active, the gradient ends as the rounding in its terms.
    force = largest(jnp.concatenate([gradient, v, eps(v) ** 0.5 * length * diagonal_of(qp.H)]))
    force = jnp.maximum(force, shrink * state.force)
    sizes = [gradient * new.x, v * jnp.minimum(jnp.abs(ranges.image(new.x)), length)]
    magnitude = sum_of(jnp.abs(jnp.concatenate(sizes))) + _LEAST_MAGNITUDE * length * force
    residuals = [dual / force, (primal / (length + jnp.abs(kinks.position))).ravel()]
    gap = sum_of(jnp.abs(kinks.excess(new))) / magnitude
    error = largest(jnp.append((1 - t) * jnp.concatenate(residuals), gap))
    rates = quotient(new.slacks, slacks) / (new.distances / distances)
    trend = state.trend / 2 + jnp.log(jnp.where(kinks.paired, rates, 1))
    return _Iterate(
        *select(error < jnp.inf, (new, trend), (point, state.trend)),
        length,
        force,
        error,
        qp.proves_infeasible(d.v[0] + d.v[1], new.x),
        qp.falls_without_bound(d.x),
        state.steps + 1,
    )


def _guess(ranges: Ranges, kinks: _Kinks, state: _Iterate) -> Guess:
    """A kink is active if its slacks are vanishing. If not, v is at the slope that it nears."""
    x, v, distances, slacks = state.point
    # The distance that goes with a wild slack underflows, and then has no trend.
    beside = kinks.paired & ((state.trend > 0) | (slacks > state.length))
    active = kinks.present & ~beside[0] & ~beside[1]
    on_left = beside[0] & (~beside[1] | (distances[0] < distances[1]))
    v = jnp.where(active, v, jnp.where(on_left, kinks.slopes[0], kinks.slopes[1]))
    at_upper = active[0] & (~active[1] | (v[0] + v[1] > 0))
    # A range with no kink has one slope.
    v, active = jnp.clip(v[0] + v[1], ranges.least, ranges.most), active[0] | active[1]
    # A row of zeros at its bound could have any multiplier.
    blank = ranges.magnitudes().image(jnp.ones_like(x)) == 0
    v, active = jnp.where(blank, ranges.slope(0 * v), v), active & ~blank
    if ranges.barrier is not None:
        forces, smoothed = jnp.where(kinks.paired, distances, 0), ranges.smoothed()
        v, active = jnp.where(smoothed, forces[0, 0] - forces[1, 1], v), active | smoothed
    return Guess(x, v, active, at_upper)
