"""Proximal Newton for a polyhedral h, whose subproblem is a quadratic program."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from jaxprox._core.driver import Options
from jaxprox._core.fixed_point import FixedPoint
from jaxprox._core.iteration import State, work
from jaxprox._core.method import Ending, Method, Request
from jaxprox._core.polyhedral import Curvature, Polyhedral
from jaxprox._core.problem import Problem
from jaxprox._core.quadratic_program import QuadraticProgram
from jaxprox._core.run import Instance, Outcome, solve_one
from jaxprox._input.arrays import extreme
from jaxprox._jax.control import repeat, select, when
from jaxprox._jax.numerics import diagonal_of, eps, largest, plus_diagonal, quotient, sum_of
from jaxprox._jax.platform import by_platform
from jaxprox._jax.types import Scalar
from jaxprox._linalg.direct import cholesky
from jaxprox._linalg.range_space import RangeSpace
from jaxprox.losses.smooth import Point, linearization_error
from jaxprox.penalties.ranges import Ranges
from jaxprox.solution import Status
from jaxprox.solvers import dual_active_set, interior_point
from jaxprox.solvers.polishing import Candidate, Guess

# The share of the predicted decrease that a step must bring (Armijo), and the halvings to try.
_SUFFICIENT, _MAX_HALVINGS = 1e-4, 100
# After a whole damped step, the next may be this many times as long.
_GROWTH = 10.0
# A slope must be this many roundings to be still seen after such a step.
_MARGIN = 10 * _GROWTH
# An indefinite Hessian first gets this multiple of its norm along the active rows, which leaves the
# step on their face as it is. Then its diagonal is raised by ever greater multiples of rounding.
_ON_ACTIVE, _RAISE = 10.0, 4.0


class _Memory(NamedTuple):
    v: jax.Array
    warm: jax.Array
    """Whether v's active set is worth a try."""
    error: jax.Array
    """What the last step says of x: its relative length squared, or its subproblem's violation."""
    radius: jax.Array
    """The length that damping aims for, or 0 for none."""
    first_hessian: jax.Array | None
    """In the user's units. Steps are also measured by it, in case g flattens as x runs off."""
    gained: jax.Array
    """Whether the last step lowered the objective plus a price on the constraints."""
    stuck: jax.Array
    infeasible: jax.Array
    unbounded: jax.Array


class ConstrainedNewton(Method):
    """The plan's method for a `Polyhedral` problem.

    On a CPU, if `pivots`, a subproblem goes to the dual active-set method. What that can't solve
    goes to the interior point method.
    """

    static = ("pivots",)
    patience = 8

    def __init__(self, pivots: bool) -> None:
        self.pivots = pivots

    def start(self, problem: Problem, state: State) -> _Memory:
        problem, x = cast(Polyhedral, problem), state.point.x
        v, warm = _first_multipliers(problem, state.point)
        one, no = jnp.ones_like(state.tol), jnp.asarray(False)
        first = None if problem.quadratic else jnp.zeros(x.shape * 2, x.dtype)
        return _Memory(v, warm, one, 0 * one, first, no, no, no, no)

    def invalidated(self, memory: _Memory, unchanged: Scalar) -> _Memory:
        return memory._replace(warm=jnp.asarray(unchanged > 0))

    def resume(self, problem: Problem, state: State) -> _Memory:
        ranges, (old, warm) = cast(Polyhedral, problem).ranges, state.memory[:2]
        # The multiplier of a soft range must follow its slopes, which λ may have changed.
        kept = ranges.split(jnp.where(ranges.most - ranges.least == jnp.inf, old, jnp.nan))[0]
        v = ranges.multipliers_at(state.point.x, state.point.gradient, kept)
        return self.start(problem, state)._replace(v=jnp.where(warm, v, 0), warm=warm)

    def has_progressed(self, memory: _Memory) -> Scalar:
        return memory.gained

    def iterate(self, problem: Problem, state: State, request: Request) -> State:
        problem, point, memory = cast(Polyhedral, problem), state.point, state.memory
        curvature = problem.curvature(point)
        qp, units = problem.model(point, curvature), curvature.units
        violation = qp.violation(qp.centre, memory.v / units.v, strict=problem.is_its_model)
        terms = jnp.abs(qp.slope * qp.centre) + jnp.abs(diagonal_of(qp.H)) * qp.centre**2
        magnitude = units.objective * sum_of(terms) + jnp.abs(point.value)
        if memory.first_hessian is not None:
            magnitude += jnp.abs(diagonal_of(memory.first_hessian)) @ point.x**2
        violation = jnp.minimum(jnp.maximum(violation, memory.error), 1)
        state = state._replace(
            violation=jnp.where(magnitude < jnp.inf, violation, jnp.inf),
            verified=jnp.asarray(True),
            scaling=state.scaling._replace(magnitude=magnitude),
        )
        ended = memory.stuck | memory.infeasible | memory.unbounded
        going = request.may_step & state.unfinished & ~ended
        return when(going, self._step, state, problem, qp, curvature)

    def finish(self, problem: Problem, state: State) -> Ending:
        memory = state.memory
        ending = Ending(problem, state, multipliers=memory.v, infeasible=memory.infeasible)
        return ending._replace(unbounded=memory.unbounded)

    def _step(
        self, state: State, problem: Polyhedral, qp: QuadraticProgram, curvature: Curvature
    ) -> State:
        memory, tol, units = state.memory, state.tol, curvature.units
        v, damped = memory.v / units.v, memory.radius > 0
        H = qp.H if problem.convex else _convexified(qp, v)
        damping = quotient(largest(qp.slope), memory.radius)
        model = qp._replace(H=plus_diagonal(H, jnp.full_like(qp.slope, damping)))
        if problem.is_its_model:  # About the origin, its slope has lost nothing to a large x.
            slope = problem.g.evaluate(0 * qp.centre).gradient / units.gradient
            model = model._replace(centre=0 * slope, slope=slope - (model.H - qp.H) @ qp.centre)
        (x, v, violation), infeasible, has_ray, steps = self._solved(
            model, curvature, Guess.of(qp.ranges, qp.centre, v), memory.warm, ~damped, tol
        )
        d, solved = x - qp.centre, violation <= tol

        gain = qp.ranges.value(qp.centre) - qp.ranges.value(x) - qp.slope @ d
        # Twice its multiplier is a price at which it pays to meet a constraint.
        gain += 2 * jnp.abs(v) @ qp.ranges.outside(qp.centre)
        gain = units.objective * jnp.maximum(gain, d @ (model.H @ d))
        if problem.quadratic:  # The model is g or lies above it, so any better point will do.
            to_beat = jnp.where(state.iterations == 0, jnp.inf, state.violation / 2)
            t = (solved | (violation < to_beat)).astype(tol.dtype)
            point = select(t > 0, problem.g.evaluate(x * units.x), state.point)
            evaluations: Scalar = 1
        else:
            t, point, evaluations = _line_search(problem, state, x * units.x, gain, violation < 1)

        first, error = memory.first_hessian, jnp.where(solved, 0, violation)
        if not problem.is_its_model:
            metric, ratio = model.H, units.x[:, None] / units.gradient[None, :]
            if first is not None:
                first = jnp.where(state.iterations == 0, H / ratio, first)
                metric += first * ratio
            value = jnp.abs(state.point.value) / units.objective
            length = _relative_square(qp, metric, d, value)
            # A long step that gains nothing is one toward infinity, as with separable classes.
            far = damped | (t < 1) | ((length > tol) & (gain <= state.slack))
            error = jnp.where(far, 1, jnp.maximum(length, violation))
            damped &= length > tol
        radius = jnp.where(t < 1, t * largest(d), _GROWTH * memory.radius) * damped
        radius = jnp.where(has_ray, jnp.maximum(largest(qp.centre), 1), radius)
        # Any further along a flat direction, and rounding would hide the slope that drives x.
        rounding = _MARGIN * eps(tol) * largest(jnp.abs(qp.H) @ jnp.abs(x))
        runs_off = damped & (largest(d) > largest(qp.centre)) & (damping * largest(d) < rounding)
        unbounded = jnp.asarray(False)
        if problem.is_its_model:  # It was damped only because a ray had been found.
            unbounded = solved & (damped | qp.falls_without_bound(d))
        return state.moved(
            point,
            work(evaluations=evaluations, newton_steps=1, inner_iterations=steps),
            step_size=t,
            memory=_Memory(
                jnp.where(t > 0, v * units.v, memory.v),
                memory.warm | (t > 0),
                error,
                radius,
                first,
                t * gain > state.slack,
                ((t == 0) & ~has_ray) | runs_off | (radius > eps(tol) ** -2),
                infeasible & ~solved,
                unbounded,
            ),
        )

    def _solved(
        self,
        model: QuadraticProgram,
        curvature: Curvature,
        guess: Guess,
        warm: jax.Array,
        undamped: jax.Array,
        tol: jax.Array,
    ) -> interior_point.Result:
        def interior(model: QuadraticProgram) -> interior_point.Result:
            return interior_point.minimize(model, guess, warm, _goal(tol))

        if self.pivots:
            best, steps = _by_pivots(model, curvature, guess.v, tol, undamped)
            result = interior_point.Result(best, jnp.asarray(False), jnp.asarray(False), 0 * steps)
            result = when(best.violation > tol, lambda _, model: interior(model), result, model)
            result = result._replace(best=result.best.or_better(best), steps=result.steps + steps)
        else:
            result = interior(model)
        return result._replace(unbounded=result.unbounded & (result.best.violation > tol))


def in_one_step(instance: Instance, x0: jax.Array | None) -> Outcome:
    """For a quadratic g, whose Newton subproblem is the problem: the dual active-set method alone.

    Unless the status is `CONVERGED`, the outcome is of no use.
    """
    problem, tol = cast(Polyhedral, instance.problem), instance.tol
    origin = problem.g.evaluate(jnp.zeros(problem.h.layout.size, tol.dtype))
    curvature = problem.curvature(origin)
    v, _ = _first_multipliers(problem, origin if x0 is None else problem.g.evaluate(x0))
    qp, units = problem.model(origin, curvature), curvature.units
    wanted = instance.valid & (instance.max_iter > 0)
    (x, v, violation), steps = _by_pivots(qp, curvature, v / units.v, tol, wanted)
    point = problem.g.evaluate(x * units.x)
    value = problem.objective(point)
    # A greater value may be that of a weight of ∞, which only stands for a constraint.
    solved = (violation <= tol) & (jnp.abs(value) < extreme(tol.dtype) ** 0.9)
    found = FixedPoint(point.x, value, point.gradient, 0 * point.x, None, solved, v * units.v)
    status = jnp.where(solved, Status.CONVERGED, Status.STALLED).astype(jnp.int32)
    counts = work(evaluations=2, iterations=1, newton_steps=1, inner_iterations=steps)
    return Outcome(found, violation, status, counts, None, None)


def without_pivots(
    problem: Problem, x0: jax.Array | None, tol: jax.Array, max_iter: jax.Array, valid: jax.Array
) -> Outcome:
    """A whole solve by interior points."""
    instance = Instance(problem, ConstrainedNewton(pivots=False), tol, max_iter, valid)
    return solve_one(instance, x0, Options())[0]


def _first_multipliers(problem: Polyhedral, point: Point) -> tuple[jax.Array, jax.Array]:
    """v, and whether it comes from a warm start."""
    if problem.warm_start is None:
        return jnp.zeros(problem.ranges.lower.shape, point.x.dtype), jnp.asarray(False)
    given, sound = problem.warm_start
    v = problem.ranges.multipliers_at(point.x, point.gradient, problem.from_constraints(given))
    return jnp.where(sound & jnp.isfinite(v), v, 0), jnp.asarray(sound)


def _goal(tol: jax.Array) -> jax.Array:
    """For a subproblem: with a margin, since the test that follows rounds differently."""
    return jnp.maximum(tol / 10, jnp.minimum(tol, 4 * eps(tol)))


def _by_pivots(
    qp: QuadraticProgram, curvature: Curvature, v: jax.Array, tol: jax.Array, wanted: jax.Array
) -> tuple[Candidate, jax.Array]:
    """An accelerator would wait for the host at each pivot, so it takes none."""
    dual = cast(RangeSpace, curvature.dual)
    return by_platform(
        cpu=lambda: dual_active_set.minimize(qp, dual, v, _goal(tol), wanted),
        accelerator=lambda: (Candidate.untested(qp.centre, v), jnp.int32(0)),
    )


def _convexified(qp: QuadraticProgram, v: jax.Array) -> jax.Array:
    """H if it is positive semidefinite to rounding, and else a matrix above it that is."""
    norm = largest(jnp.sum(jnp.abs(qp.H), axis=1))
    rounding = 4 * eps(v) * jnp.where(norm > 0, norm, 1)

    def fails(H: jax.Array) -> jax.Array:
        factor = cholesky(plus_diagonal(H, jnp.full_like(qp.slope, rounding)))
        return ~jnp.isfinite(factor[-1, -1])

    def raised(H: jax.Array, ranges: Ranges) -> jax.Array:
        rows = jnp.where(ranges.active(v)[:, None], ranges.all_rows(), 0)
        H += _ON_ACTIVE * norm * (rows.T @ rows)

        def shifted(shift: jax.Array) -> jax.Array:
            return plus_diagonal(H, jnp.full_like(qp.slope, shift))

        def attempt(shift: jax.Array) -> tuple[jax.Array, jax.Array]:
            return _RAISE * shift, fails(shifted(shift)) & (shift < norm)

        # It returns the next shift, half of which leaves a margin.
        return shifted(repeat(attempt, rounding) / 2)

    return when(fails(qp.H), raised, qp.H, qp.ranges)


def _line_search(
    problem: Polyhedral, state: State, target: jax.Array, gain: jax.Array, wanted: jax.Array
) -> tuple[jax.Array, Point, jax.Array]:
    """Armijo's, given the decrease that a whole step would bring if g were linear."""
    start, g, magnitude = state.point, problem.g, state.scaling.magnitude

    def attempt(carry: tuple) -> tuple[tuple, jax.Array]:
        count = carry[2]
        t = 0.5 ** count.astype(gain.dtype)
        x = jnp.where(count == 0, target, problem.feasible(start.x + t * (target - start.x)))
        point = g.evaluate(x)
        error = linearization_error(g, start, point, magnitude)
        enough = error <= (1 - _SUFFICIENT) * t * gain + state.slack
        carry = jnp.where(enough, t, 0), select(enough, point, start), count + 1
        return carry, ~enough & (count < _MAX_HALVINGS)

    return repeat(attempt, (jnp.zeros_like(gain), start, jnp.int32(0)), wanted)


def _relative_square(
    qp: QuadraticProgram, metric: jax.Array, d: jax.Array, value: jax.Array
) -> jax.Array:
    """That of a step, over the size of the terms in g.

    Rounding moves x along a direction in which g is flat, so such a move counts for little.
    """
    diagonal, x = jnp.abs(diagonal_of(metric)), qp.centre + d
    square = jnp.abs(d @ (metric @ d)) + eps(d) ** (1 / 3) * (diagonal @ (d * d))
    size = diagonal @ (x * x) + jnp.abs(qp.slope) @ jnp.abs(x) + eps(d) ** 0.5 * value
    return quotient(square, square + size)
