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
from jaxprox._core.quadratic_program import QuadraticProgram, Units
from jaxprox._core.run import Instance, Outcome, solve_one
from jaxprox._input.arrays import extreme
from jaxprox._jax.control import select, when
from jaxprox._jax.numerics import diagonal_of, eps, largest, sum_of
from jaxprox._jax.platform import by_platform
from jaxprox._jax.types import Scalar
from jaxprox._linalg.range_space import RangeSpace
from jaxprox.losses.predictor import RowTerms
from jaxprox.losses.smooth import Point
from jaxprox.solution import Status
from jaxprox.solvers import dual_active_set, globalisation, interior_point
from jaxprox.solvers.polishing import Candidate, Guess


class _Memory(NamedTuple):
    v: jax.Array
    warm: jax.Array
    """Whether v's active set is worth a try."""
    error: jax.Array
    """What the last step says of x: its relative length squared, or its subproblem's violation."""
    radius: jax.Array
    """The length that damping aims for, or 0 if there has been none."""
    damped: jax.Array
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
        return _Memory(v, warm, one, 0 * one, no, first, no, no, no, no)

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
        magnitude = _magnitude(problem, point, qp, units, memory.first_hessian)
        run_off = globalisation.has_run_off(
            qp, jnp.abs(point.value) / units.objective, memory.radius
        )
        violation = jnp.where(run_off, 1, jnp.minimum(jnp.maximum(violation, memory.error), 1))
        state = state._replace(
            violation=jnp.where(magnitude < jnp.inf, violation, jnp.inf),
            verified=jnp.asarray(True),
            scaling=state.scaling._replace(magnitude=magnitude),
        )
        ended = run_off | memory.stuck | memory.infeasible | memory.unbounded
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
        guess, damped = Guess.of(qp.ranges, qp.centre, memory.v / units.v), memory.damped
        radius = jnp.where(damped, memory.radius, 0)
        model = globalisation.subproblem(problem, qp, units, guess.v, radius)
        result = self._solved(model, curvature, guess, memory.warm, ~damped, tol)
        x, v, violation = result.best
        d, solved = x - qp.centre, violation <= tol

        gain = units.objective * globalisation.predicted_gain(qp, model.H, x, v)
        t, point, evaluations = _accepted(problem, state, x * units.x, gain, violation)

        first, error, stays_damped = memory.first_hessian, jnp.where(solved, 0, violation), damped
        if problem.is_its_model:  # It was damped only because a ray had been found.
            unbounded = solved & (damped | qp.falls_without_bound(d))
        else:
            unbounded, (first, length) = jnp.asarray(False), _measured(state, model, units, d)
            # A long step that gains nothing is one toward infinity, as with separable classes.
            far = damped | (t < 1) | ((length > tol) & (gain <= state.slack))
            error = jnp.where(far, 1, jnp.maximum(length, violation))
            stays_damped = damped & (length > tol)
        radius = jnp.where(damped, globalisation.next_radius(radius, t), memory.radius)
        # A model that gives no step may have no minimum, whether or not a ray has proved it.
        to_damp = result.unbounded | ((t == 0) & (not problem.quadratic))
        memory = _Memory(
            v=jnp.where(t > 0, v * units.v, memory.v),
            warm=memory.warm | (t > 0),
            error=error,
            radius=jnp.where(to_damp & (radius == 0), jnp.maximum(largest(qp.centre), 1), radius),
            damped=to_damp | stays_damped,
            first_hessian=first,
            gained=t * gain > state.slack,
            stuck=(t == 0) & ~to_damp,
            infeasible=result.infeasible & ~solved,
            unbounded=unbounded,
        )
        cost = work(evaluations=evaluations, newton_steps=1, inner_iterations=result.steps)
        return state.moved(point, cost, step_size=t, memory=memory)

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


def _magnitude(
    problem: Polyhedral, point: Point, qp: QuadraticProgram, units: Units, first: jax.Array | None
) -> jax.Array:
    """The size of the terms in g, whose rounding no gain can be told from."""
    curved = units.objective * (jnp.abs(diagonal_of(qp.H)) @ qp.centre**2)
    if problem.predictor and not problem.quadratic:  # Its terms are at hand, and may be far less.
        z, _, slopes, _ = RowTerms.at(point)
        curved = eps(z) * curved + sum_of(jnp.abs(slopes * z))
    if first is not None:  # Where g vanishes as x runs off, its gains must end up negligible.
        curved += eps(first) ** 0.5 * (jnp.abs(diagonal_of(first)) @ point.x**2)
    return curved + jnp.abs(point.gradient) @ jnp.abs(point.x) + jnp.abs(point.value)


def _accepted(
    problem: Polyhedral, state: State, target: jax.Array, gain: jax.Array, violation: jax.Array
) -> tuple[jax.Array, Point, Scalar]:
    """The share of the step that is taken, where it ends, and the evaluations of g."""
    if not problem.quadratic:
        return globalisation.line_search(
            problem, state, target, gain, state.memory.damped, violation < 1
        )
    # The model is g or lies above it, so any better point will do.
    to_beat = jnp.where(state.iterations == 0, jnp.inf, state.violation / 2)
    better = (violation <= state.tol) | (violation < to_beat)
    return better.astype(gain.dtype), select(better, problem.g.evaluate(target), state.point), 1


def _measured(
    state: State, model: QuadraticProgram, units: Units, d: jax.Array
) -> tuple[jax.Array | None, jax.Array]:
    """The memory's first Hessian, and the step's relative length squared."""
    first, metric = state.memory.first_hessian, model.H
    if first is not None:
        ratio = units.x[:, None] / units.gradient[None, :]
        first = jnp.where(state.iterations == 0, model.H / ratio, first)
        metric += first * ratio
    value = jnp.abs(state.point.value) / units.objective
    return first, globalisation.relative_square(model, metric, d, value)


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
