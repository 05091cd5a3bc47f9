"""One iteration of the proximal Newton method: model, subproblem, test and line search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.iteration import State, work
from jaxprox._core.method import Ending, Request
from jaxprox._core.optimality import (
    GAINS_DIGITS,
    OUT_OF_REACH,
    change_in_predictions,
    needs_no_step,
    relative_decrement,
    shortfall,
    visible_violation,
)
from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Scaling
from jaxprox._core.valley import with_valley_test
from jaxprox._jax.control import when, when_or_select
from jaxprox._jax.numerics import maxima, null_curvature, quotient, reduce_together, some
from jaxprox._jax.types import PyTree, Scalar
from jaxprox.hessians.base import Curvature, Feedback
from jaxprox.losses.predictor import RowTerms
from jaxprox.losses.smooth import Point
from jaxprox.solution import Stats
from jaxprox.solvers.inner import Goal, InnerSolver, QuadraticModel
from jaxprox.solvers.line_search import search_toward
from jaxprox.solvers.prox_newton import ProxNewton

# Kanzow and Lechner's test Δ ≤ −ρ‖d‖^p. Lengths are relative here, and their ρ = 1e-8 would
# refuse honest Newton steps from a condition number of 1e8 on.
_RHO, _POWER = 1e-14, 2.1
# A step that falls short by this factor shows that the Hessian is out of date.
_SHORT_STEP = 1.25
# Beyond any tolerance, and finite, so that a user's `jit` can return the state under `debug_infs`.
_UNKNOWN = 1e30


class NewtonMemory(NamedTuple):
    hessian: PyTree
    inner: PyTree
    feedback: Feedback
    damping: jax.Array
    expected: jax.Array
    """The residual that the last step should have reached, if that is known."""


class _Direction(NamedTuple):
    """The result of the subproblem."""

    target: jax.Array
    newton: jax.Array
    """Whether that is the model's minimiser. If not, it is `gradient_point`."""
    gradient_point: jax.Array
    """Where a proximal gradient step leads."""
    gradient_change: jax.Array
    """The model's, from x to its minimiser."""
    decrease: jax.Array
    """Δ along the Newton direction."""
    square: jax.Array
    """Of its length."""
    curvature: jax.Array
    """Of the model along it, relative to the diagonal."""
    counts: jax.Array

    @property
    def decrement(self) -> jax.Array:
        return jnp.sqrt(jnp.where(self.newton, jnp.abs(self.curvature * self.square), 0))


class _Length(NamedTuple):
    """The result of the test."""

    relative: jax.Array
    """Of the Newton step."""
    shortfall: jax.Array
    """The factor by which it stops short of the minimum along its line."""
    predictions: jax.Array | None
    """A linear model's, at the target."""


class NewtonMethod(InnerSolver):
    """What the plan makes of `ProxNewton`: its parts, with an inner solver chosen."""

    static = ("max_iter", "patience", "keeps_hessian", "regularize", "has_matrix")
    max_inner, outlives_g = 50, True

    def __init__(
        self, parts: ProxNewton, inner: InnerSolver, has_matrix: bool, globalised: bool
    ) -> None:
        self.parts, self.inner = parts, inner
        self.hessian, self.forcing = parts.hessian, parts.forcing
        self.step_rule = parts.step_rule if globalised else None
        self.regularize, self.keeps_hessian = parts.regularize and globalised, parts.hessian.exact
        self.max_iter, self.patience, self.has_matrix = parts.max_iter, parts.patience, has_matrix

    def check(self, problem: Problem, point: Point) -> None:
        self.parts.check(problem, point)

    def start(self, problem: Problem, state: State) -> NewtonMemory:
        hessian, one = self.hessian.start(problem, state.point), jnp.ones_like(state.tol)
        inner, feedback = self.inner.inner_memory(state.point.x), Feedback(one, one, one)
        return self._restarted(problem, NewtonMemory(hessian, inner, feedback, one, one))

    def resume(self, problem: Problem, state: State) -> NewtonMemory:
        if not self.keeps_hessian:
            return self.start(problem, state)
        return self._restarted(problem, state.memory)

    def _restarted(self, problem: Problem, memory: NewtonMemory) -> NewtonMemory:
        zero = jnp.zeros_like(memory.damping)
        # The exact model of a quadratic has no error, so one step solves it.
        error = zero if problem.g.quadratic and self.hessian.exact else zero + 1
        feedback = memory.feedback._replace(model_error=error)
        return memory._replace(feedback=feedback, damping=zero, expected=zero + _UNKNOWN)

    def invalidated(self, memory: NewtonMemory, unchanged: Scalar) -> NewtonMemory:
        return memory._replace(hessian=self.hessian.invalidated(memory.hessian, unchanged))

    def expected_residual(self, memory: NewtonMemory) -> Scalar:
        return memory.expected

    def finish(self, problem: Problem, state: State) -> Ending:
        return Ending(problem, state, self.inner.factorisation(state.memory.inner))

    def iterate(self, problem: Problem, state: State, request: Request) -> State:
        state = self._with_hessian(problem, state)
        state = self._with_scaling(problem, state, request.thorough).with_violation(problem)
        state, model = self._model(problem, state, request.trend)
        # With the exact Hessian and an exact inner solver, the subproblem gives the Newton step
        # that the stopping test needs. Otherwise the test finds its own.
        if self.hessian.exact and self.inner.solves_exactly:
            measuring = _only_the_step_is_untested(problem, state)
        else:
            g = QuadraticModel(state.point, model.curvature, 0 * state.point.x)
            state = with_valley_test(
                state, problem, (g if self.hessian.exact else problem.g).hessian
            )
            measuring = None
        wanted = request.may_step & state.unfinished
        wanted = wanted if measuring is None else wanted | measuring
        state, direction = self._subproblem(problem, state, model, wanted, request.idle)
        state, length = _test(problem, state, model, direction, wanted, measuring)
        stepping = request.may_step & _is_worth_a_step(state, direction, length, measuring, request)
        return self._line_search(problem, state, direction, length, stepping)

    def advance(self, problem: Problem, state: State) -> State:
        state, model = self._model(problem, self._with_hessian(problem, state), None)
        state, direction = self._subproblem(problem, state, model, True, 0)
        state, length = _test(problem, state, model, direction, True, None)
        return self._line_search(problem, state, direction, length, True)

    def _with_hessian(self, problem: Problem, state: State) -> State:
        memory = state.memory
        # The old matrix serves a point that is expected to pass, and the first step for a new h.
        excused = (memory.expected <= state.tol) | (state.iterations == 0)
        error = jnp.where(excused, 0, memory.feedback.model_error)
        feedback = memory.feedback._replace(model_error=error)
        hessian = self.hessian.refresh(problem, state.point, memory.hessian, feedback)
        return state._replace(memory=memory._replace(hessian=hessian))

    def _with_scaling(self, problem: Problem, state: State, thorough: Scalar) -> State:
        point, old = state.point, state.scaling.diagonal
        if (diagonal := self.hessian.diagonal(state.memory.hessian)) is None:
            diagonal = when(thorough, lambda _, g, at: g.diagonal(at), old, problem.loss, point)
        else:
            thorough = True
        scaling = Scaling.at(problem, point, diagonal)
        return state._replace(scaling=scaling, verified=jnp.asarray(thorough))

    def _model(
        self, problem: Problem, state: State, trend: Point | None
    ) -> tuple[State, QuadraticModel]:
        """∇g(x)ᵀd + ½dᵀHd. One that is damped or rough can't verify x."""
        start, scaling, memory = state.point, state.scaling, state.memory
        curvature, hessian = self.hessian.model(problem, start, scaling, memory.hessian)
        centre = _with_trend(problem, state, curvature, trend)
        model = QuadraticModel(centre, curvature, memory.damping / scaling.step)
        true_model = (memory.damping <= null_curvature(start.x)) & ~jnp.asarray(curvature.rough)
        memory = memory._replace(hessian=hessian)
        return state._replace(verified=state.verified & true_model, memory=memory), model

    def _subproblem(
        self, problem: Problem, state: State, model: QuadraticModel, wanted: Scalar, idle: Scalar
    ) -> tuple[State, _Direction]:
        """Minimise model + h, and fall back on a gradient step unless that descends enough."""
        start, scaling, memory = state.point, state.scaling, state.memory
        limit = jnp.where(wanted, self.forcing.max_inner or self.inner.max_inner, 0)
        goal = Goal(self._forcing_term(state), limit.astype(jnp.int32), idle)
        end, counts, dual, unbounded, inner = self.inner.minimize_model(
            model, problem, state, goal, memory.inner
        )
        move, change = end.x - start.x, end.gradient - start.gradient
        terms = [*problem.predicted_terms(start, end.x), move * move / scaling.step, change * move]
        linear, penalty, square, rise = reduce_together(sums=terms)
        decrease, unit = linear + penalty, jnp.maximum(jnp.sqrt(square), scaling.size)
        needed = _RHO * unit**2 * quotient(jnp.sqrt(square), unit) ** _POWER
        state = state._replace(dual=dual, memory=memory._replace(inner=inner))
        newton = (decrease <= state.slack - needed) & ~(unbounded & (rise < 0)) & (square > 0)
        fallback = problem.forward_backward(start, scaling.step, dual)[0]

        own = Stats(*counts)
        counts = work(
            inner_iterations=own.iterations,
            hessian_products=own.gradient_evals + own.hessian_products + model.curvature.products,
            prox_evals=own.prox_evals + 3,
        )
        target, curvature = jnp.where(newton, end.x, fallback), quotient(rise, square)
        return state, _Direction(
            target, newton, fallback, change, decrease, square, curvature, counts
        )

    def _forcing_term(self, state: State) -> jax.Array:
        term = self.forcing.term(state.iterations, state.memory.feedback.model_error)
        # No more is asked than brings the residual to a tenth of the tolerance.
        term = jnp.maximum(term, jnp.minimum(state.tol / state.residual, 1) / 10)
        # In a valley the residual says little, so the model is solved as far as the test can see.
        in_valley = state.violation <= state.tol
        return jnp.where(in_valley, visible_violation(state.tol) / state.violation, term)

    def _line_search(
        self, problem: Problem, state: State, direction: _Direction, length: _Length, wanted: Scalar
    ) -> State:
        """Search along the direction, and note how well the model predicted the new point."""
        target, newton, memory = direction.target, direction.newton, state.memory
        point, t, trials = search_toward(
            self.step_rule, problem, state, target, length.predictions, direction.decrement, wanted
        )
        error, progress = _model_error(problem, state, point, direction, t)
        error = jnp.maximum(error, 1 - 1 / length.shortfall)  # No residual shows that in a valley.
        feedback = Feedback(
            model_error=jnp.where(wanted, jnp.where(newton, error, 1), memory.feedback.model_error),
            step=jnp.where(wanted, length.relative, 0),
            curvature=jnp.where(newton & wanted, direction.curvature, 1),
        )
        s, y = point.x - state.point.x, point.gradient - state.point.gradient
        memory = memory._replace(
            hessian=self.hessian.update(memory.hessian, s, y, state.scaling),
            feedback=feedback,
            damping=_next_damping(state, direction, t, trials)
            if self.regularize
            else memory.damping,
            expected=jnp.where(length.shortfall > _SHORT_STEP, _UNKNOWN, progress * state.residual),
        )
        counts = direction.counts + work(iterations=1, newton_steps=newton, evaluations=trials)
        return state._replace(
            point=point,
            counts=state.counts + jnp.where(wanted, counts, 0),
            memory=memory,
            step_size=t,
            exact_zeros=(t == 0) | ~some((target == 0) & (point.x != 0)),
        )


def _only_the_step_is_untested(problem: Problem, state: State) -> jax.Array:
    passes = state.violation <= state.tol
    if problem.g.quadratic and problem.predictor:  # No coefficient of it can be running off.
        return passes & ~needs_no_step(state.violation, state.scaling, state.tol)
    return passes


def _test(
    problem: Problem,
    state: State,
    model: QuadraticModel,
    direction: _Direction,
    wanted: Scalar,
    measuring: jax.Array | None,
) -> tuple[State, _Length]:
    """The length of the step. When `measuring`, it is the stopping test's second number."""
    start, scaling, g = state.point, state.scaling, problem.predictor
    move, along, predictions = direction.target - start.x, None, None
    if g:
        # A short move's own product keeps digits that the difference of two would lose.
        z, short = RowTerms.at(start).predictions, measuring is not None and measuring
        moved = jnp.where(short, move, direction.target)
        along = when_or_select(wanted, lambda _, x: g.predict(x), z, moved)
        predictions = jnp.where(short, z + along, along)

    def measure(_: PyTree, start: Point, move: jax.Array, along: jax.Array) -> PyTree:
        factor = shortfall(problem, start, scaling, move, along)
        if g:
            return change_in_predictions(problem, start, scaling, move, along, factor), factor
        product, decrease = model.hessian(start), factor * direction.decrease
        return relative_decrement(
            start, scaling, product, direction.gradient_point, decrease
        ), factor

    # Until the test needs it, the length is only a guide for the Hessian model.
    decrement = direction.decrement
    length = jnp.fmin(decrement / jnp.sqrt(scaling.row_squares + decrement**2), 1)
    factor = jnp.ones_like(length)
    if measuring is not None:
        length, factor = when(measuring, measure, (length, factor), start, move, along)
        state = state._replace(conditioning=jnp.where(measuring, length, 0) / state.violation)
    return state, _Length(length, factor, predictions)


def _is_worth_a_step(
    state: State, direction: _Direction, length: _Length, measured: Scalar | None, request: Request
) -> jax.Array:
    if measured is None:
        return state.unfinished
    # A step at hand is taken even from a point that passes, while it still gains digits.
    gains_digits = measured & (length.relative > state.tol**GAINS_DIGITS) & (request.idle == 0)
    out_of_reach = direction.curvature < 10 * null_curvature(state.tol)
    out_of_reach &= length.shortfall > OUT_OF_REACH[state.tol.dtype.name]
    return (state.unfinished | gains_digits) & ~out_of_reach


def _with_trend(problem: Problem, state: State, curvature: Curvature, trend: Point | None) -> Point:
    """The point, with the model's error along the trend of a path added to its gradient.

    That makes the first step for a new λ good to second order, even with an old Hessian.
    """
    start = state.point
    if trend is None or curvature.matrix is None:
        return start
    terms = [*problem.predicted_terms(start, start.x + trend.x), trend.gradient * trend.x]
    linear, penalty, rise = reduce_together(sums=terms)
    # On an uneven grid the minimum along the trend is elsewhere.
    fits = jnp.abs(linear + penalty + rise) < rise / 2
    used = fits & (state.iterations == 0) & (state.violation > state.tol)
    error = trend.gradient - curvature.product(trend.x) - curvature.shift * trend.x
    return start._replace(gradient=start.gradient + jnp.where(used, error, 0))


def _model_error(
    problem: Problem, state: State, point: Point, direction: _Direction, t: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The model's error in the new prox residual, and that residual, over the old one."""
    start, step = state.point, state.scaling.step
    predicted = point._replace(gradient=start.gradient + t * direction.gradient_change)
    actual, expected = (
        problem.forward_backward(p, step, state.dual)[0] for p in (point, predicted)
    )
    moves = direction.gradient_point - start.x, actual - expected, actual - point.x
    before, error, after = maxima(*(jnp.abs(move) * lax.rsqrt(step) for move in moves))
    return quotient(error, before), quotient(after, before)


def _next_damping(
    state: State, direction: _Direction, t: jax.Array, trials: jax.Array
) -> jax.Array:
    """The multiple of the diagonal that would have made this step a full one."""
    damping = state.memory.damping
    lacking = jnp.where(
        t > 0, quotient(-direction.decrease, t * direction.square) - direction.curvature, 1
    )
    # Twice the negative curvature leaves as much positive curvature as there was negative.
    raised = damping + jnp.maximum(
        jnp.where(direction.newton, lacking, -2 * direction.curvature), 0
    )
    # Faster as the residual falls, which keeps the quadratic rate.
    faded = damping * jnp.clip(10 * state.violation, 0, 0.2)
    raised = jnp.where(raised < jnp.inf, raised, 1)
    return jnp.where(trials == 0, 0, jnp.where(direction.newton & (trials == 1), faded, raised))
