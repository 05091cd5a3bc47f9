"""The inexact proximal Newton method, globalised."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.implicit import Factorisation
from jaxprox._core.optimality import (
    change_in_predictions,
    relative_decrement,
    shortfall,
    visible_violation,
)
from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Scaling
from jaxprox._core.state import State, work
from jaxprox._jax.control import when
from jaxprox._jax.numerics import maxima, null_curvature, quotient, reduce_together, some
from jaxprox._jax.types import PyTree, Scalar
from jaxprox._linalg.factor import Factor
from jaxprox.forcing import Adaptive, Forcing
from jaxprox.hessians.base import Curvature, Feedback, Hessian
from jaxprox.hessians.exact import Exact
from jaxprox.hessians.lazy import Lazy
from jaxprox.losses.smooth import Point
from jaxprox.operators.tiles import GRAM_LIMIT
from jaxprox.solution import Stats
from jaxprox.solvers.active_set import ActiveSet, Kept
from jaxprox.solvers.base import Solver, require_solver
from jaxprox.solvers.coordinate import SweptFISTA
from jaxprox.solvers.fista import FISTA
from jaxprox.solvers.inner import QuadraticModel, descend
from jaxprox.solvers.line_search import search_toward
from jaxprox.solvers.polished import PolishedFISTA
from jaxprox.solvers.published_newton import PublishedNewton
from jaxprox.solvers.with_hessian import WithHessian, require_kind
from jaxprox.steps import Armijo

# Kanzow and Lechner's test Δ ≤ −ρ‖d‖^p. Lengths are relative here, and their ρ = 1e-8 would
# refuse honest Newton steps from a condition number of 1e8 on.
_RHO, _POWER = 1e-14, 2.1
# With fewer unknowns, a new factorisation costs the derivative less than reusing this one.
_WORTH_KEEPING = 128
# The test allows an error of tol^½ and rounding about tol. A step longer than this power is taken.
_WORTH_A_STEP = 0.75
# A valley that the dtype's Hessian can't hold is given up if it would take this many steps. In
# float32 rounding hides most of each step along a flatter one, and one would pass by chance.
_OUT_OF_REACH = {"float32": 20, "float64": 300}
# A step that falls short by this factor shows that the Hessian is out of date.
_SHORT_STEP = 1.25


class _Carried(NamedTuple):
    hessian: PyTree
    inner: Kept | None
    feedback: Feedback
    damping: jax.Array


class _Direction(NamedTuple):
    """Where the model leads."""

    target: jax.Array
    newton: jax.Array
    """Whether that is the model's minimiser. If not, it is a proximal gradient step away."""
    gradient_point: jax.Array
    bend: jax.Array
    """The model's change of gradient on the way to its minimiser."""
    decrease: jax.Array
    """Δ on that way."""
    square: jax.Array
    """Of its length."""
    curvature: jax.Array
    """Of the model along it, relative to the diagonal."""


class ProxNewton(WithHessian):
    """Minimise a quadratic model of g plus h, then search along the way to that minimiser.

    This is Algorithm 3.1 of Kanzow and Lechner (2021): if the model has no minimiser, or its
    direction does not descend enough, a proximal gradient step is taken instead. So g may be
    nonconvex.

    The model is ∇g(x)ᵀd + ½dᵀHd + h(x + d). As published, H is formed anew at every step, the
    inner solver is by default `FISTA()`, and nothing is regularised.

    Args:
        hessian: The model, from `jaxprox.hessians`. By default `Exact()`. If `inner` is left to its
            default too, or is `ActiveSet()`, a costly matrix is kept while it predicts well.
        inner: The solver for the model. By default `ActiveSet()` where that applies, and else
            `FISTA()`. `ActiveSet()` given here with the exact Hessian brings `WorkingSet` with it,
            and leaves more than 1,024 unknowns to `FISTA()`.
        forcing: How exactly to solve it, from `jaxprox.forcing`. By default `Adaptive()`.
        step: The line search, from `jaxprox.steps`. By default `Armijo()`.
        regularize: Whether a step that had to be cut, or a fallback, adds a multiple of the
            diagonal to the next models, as in Levenberg and Marquardt's method. It fades with
            each full step. The papers' methods have none, nor do the quasi-Newton models here.

    >>> g = losses.Logistic([[1.0, 0.0], [1.0, 1.0], [0.0, 1.0]], [1, 0, 0])
    >>> quasi_newton = solvers.ProxNewton(jp.hessians.LBFGS(), solvers.SpaRSA())
    >>> bool(jp.minimize(g, penalties.L1(0.1), solver=quasi_newton).converged)
    True
    """

    static = ("regularize",)
    max_inner = 50

    def __init__(
        self,
        hessian: Hessian | None = None,
        inner: Solver | None = None,
        forcing: Forcing | None = None,
        step: Armijo | None = None,
        *,
        regularize: bool = True,
    ) -> None:
        lazy = hessian is None and (inner is None or isinstance(inner, ActiveSet))
        super().__init__(Lazy() if lazy else hessian, step)
        self.inner = None if inner is None else require_solver("inner", inner)
        self.forcing = Adaptive() if forcing is None else forcing
        require_kind("forcing", self.forcing, Forcing, "forcing.Adaptive()")
        self.regularize = bool(regularize) and not self.hessian.learns

    @property
    def keeps_hessian(self) -> bool:  # type: ignore[override]
        return self.hessian.exact

    def _published_form(self) -> Solver:
        hessian = Exact() if isinstance(self.hessian, Lazy) else self.hessian
        return PublishedNewton(hessian, self.inner or FISTA(), self.forcing, self.step_rule)

    def start(self, problem: Problem, state: State) -> PyTree:
        hessian, one = self.hessian.start(problem, state.point), jnp.ones_like(state.tol)
        curvature = self.hessian.model(problem, state.point, state.scaling, hessian)[0]
        exact = isinstance(self._inner_for(problem, curvature), ActiveSet)
        inner = Kept(Factor.empty(state.point.x), jnp.int32(0)) if exact else None
        return self._restarted(problem, _Carried(hessian, inner, Feedback(one, one, one), one))

    def resume(self, problem: Problem, state: State) -> PyTree:
        if not self.keeps_hessian:
            return self.start(problem, state)
        return self._restarted(problem, state.memory)

    def _restarted(self, problem: Problem, memory: _Carried) -> _Carried:
        zero = jnp.zeros_like(memory.damping)
        # The exact model of a quadratic has no error, so one step solves it.
        miss = zero if problem.g.quadratic and self.hessian.exact else zero + 1
        return memory._replace(feedback=memory.feedback._replace(miss=miss), damping=zero)

    def factorisation(self, problem: Problem, state: State) -> Factorisation | None:
        kept = state.memory.inner
        large = kept and kept.factor.shift.size >= _WORTH_KEEPING
        return Factorisation(kept.factor) if large else None

    def turn(self, problem: Problem, state: State, may_step: Scalar, thorough: Scalar) -> State:
        state, point = self._with_hessian(problem, state), state.point
        if (diagonal := self.hessian.diagonal(state.memory.hessian)) is None:
            old = state.scaling.diagonal
            diagonal = when(thorough, lambda _, g: g.diagonal(point), old, problem.loss)
        else:
            thorough = True
        scaling = Scaling.at(problem, point, diagonal)
        state = state._replace(scaling=scaling, verified=jnp.asarray(thorough))
        return self._step(problem, state.with_violation(problem), may_step)

    def advance(self, problem: Problem, state: State) -> State:
        return self._step(problem, self._with_hessian(problem, state), None)

    def _with_hessian(self, problem: Problem, state: State) -> State:
        memory = state.memory
        # The old matrix serves a point that is expected to pass, and the first step for a new h.
        excused = (state.expected <= state.tol) | (state.iterations == 0)
        miss = jnp.where(excused, 0, memory.feedback.miss)
        feedback = memory.feedback._replace(miss=miss)
        hessian = self.hessian.refresh(problem, state.point, memory.hessian, feedback, state.kept)
        return state._replace(memory=memory._replace(hessian=hessian))

    def _step(self, problem: Problem, state: State, may_step: Scalar | None) -> State:
        """Finish the stopping test and step unless it passes. With `None`, just step."""
        start, scaling, memory = state.point, state.scaling, state.memory
        curvature, hessian = self.hessian.model(problem, start, scaling, memory.hessian)
        centre = _with_trend(problem, state, curvature)
        model = QuadraticModel(centre, curvature, memory.damping / scaling.step)
        inner = self._inner_for(problem, curvature)
        true_model = (memory.damping <= null_curvature(start.x)) & ~jnp.asarray(curvature.rough)
        state = state._replace(verified=state.verified & true_model)

        # With the exact Hessian and an exact inner solver, this is the step that the test needs.
        tests = may_step is not None and isinstance(inner, ActiveSet) and self.hessian.exact
        if may_step is not None and not tests:
            exact = (
                QuadraticModel(start, curvature, 0 * start.x) if self.hessian.exact else problem.g
            )
            state = state.with_valley_test(problem, exact.hessian)
        # A quadratic has no coefficient running off, so a violation too small to see ends its test.
        least = state.tol**1.5 if problem.g.quadratic and problem.predictor else 0
        testing = tests & (state.violation <= state.tol) & (state.violation > least)
        wanted = True if may_step is None else (may_step & state.unfinished) | testing
        state, way, counts = self._minimize_model(problem, state, model, inner, wanted)

        predictions, along, move = None, None, way.target - start.x
        if g := problem.predictor:
            # A short move's own product keeps digits that the difference of two would lose.
            vector = jnp.where(testing, move, way.target)
            along = when(wanted, lambda _, x: g.predict(x), start.cache.x, vector)
            predictions = jnp.where(testing, start.cache.x + along, along)
        decrement = jnp.sqrt(jnp.where(way.newton, jnp.abs(way.curvature * way.square), 0))

        def measure(_: PyTree, start: Point, move: jax.Array, along: jax.Array) -> PyTree:
            factor = shortfall(problem, start, scaling, move, along)
            if problem.predictor:
                return change_in_predictions(problem, start, scaling, move, along, factor), factor
            product, decrease = model.hessian(start), factor * way.decrease
            return relative_decrement(start, scaling, product, way.gradient_point, decrease), factor

        # Until the test needs it, the step's length is only a guide for the Hessian model.
        length = jnp.fmin(decrement / jnp.sqrt(scaling.row_squares + decrement**2), 1)
        factor = jnp.ones_like(length)
        if tests:
            length, factor = when(testing, measure, (length, factor), start, move, along)
            state = state._replace(conditioning=jnp.where(testing, length, 0) / state.violation)

        # A step at hand is taken even from a point that passes, while it still gains digits.
        gains = testing & (length > state.tol**_WORTH_A_STEP) & (state.idle == 0)
        lost = way.curvature < 10 * null_curvature(move)
        lost &= factor > _OUT_OF_REACH[move.dtype.name]
        stepping = True if may_step is None else may_step & (state.unfinished | gains) & ~lost
        point, t, trials = search_toward(
            self.step_rule, problem, state, way.target, predictions, decrement, stepping
        )

        miss, progress = _model_error(problem, state, point, way, t)
        miss = jnp.maximum(miss, 1 - 1 / factor)  # No residual shows the error along a valley.
        feedback = Feedback(
            miss=jnp.where(stepping, jnp.where(way.newton, miss, 1), memory.feedback.miss),
            step=jnp.where(stepping, length, 0),
            curvature=jnp.where(way.newton & stepping, way.curvature, 1),
        )
        damping = _next_damping(state, way, t, trials) if self.regularize else memory.damping
        counts += work(iterations=1, newton_steps=way.newton, evaluations=trials)
        return state._replace(
            point=point,
            counts=state.counts + jnp.where(stepping, counts, 0),
            memory=_Carried(
                self.learn(hessian, state, point), state.memory.inner, feedback, damping
            ),
            step_size=t,
            exact_zeros=(t == 0) | ~some((way.target == 0) & (point.x != 0)),
            kept=jnp.int32(start.x.size),
            expected=jnp.where(factor > _SHORT_STEP, jnp.inf, progress * state.residual),
        )

    def _minimize_model(
        self,
        problem: Problem,
        state: State,
        model: QuadraticModel,
        inner: Solver,
        wanted: Scalar,
    ) -> tuple[State, _Direction, jax.Array]:
        start, scaling, memory = state.point, state.scaling, state.memory
        limit = jnp.where(wanted, self.forcing.max_inner or inner.max_inner, 0).astype(jnp.int32)
        # The forcing term, unless less brings the residual to a tenth of the tolerance.
        enough = jnp.minimum(state.tol / state.residual, 1) / 10
        reduction = jnp.maximum(self.forcing.term(state.iterations, memory.feedback.miss), enough)
        # In a valley the residual says little, so the model is solved as far as the test can see.
        in_valley = state.violation <= state.tol
        reduction = jnp.where(in_valley, visible_violation(state.tol) / state.violation, reduction)
        if isinstance(inner, ActiveSet):
            end, counts, kept = inner.solve(model, problem, state, reduction, limit, memory.inner)
            state = state._replace(memory=memory._replace(inner=kept))
            escaped: Scalar = not problem.g.convex
        else:
            final, escaped = descend(inner, model, model.origin, problem, state, reduction, limit)
            end, counts, state = final.point, final.counts, state._replace(dual=final.dual)

        move, bend = end.x - start.x, end.gradient - start.gradient
        terms = [*problem.predicted_terms(start, end.x), move * move / scaling.step, bend * move]
        linear, penalty, square, rise = reduce_together(sums=terms)
        decrease, unit = linear + penalty, jnp.maximum(jnp.sqrt(square), scaling.size)
        needed = _RHO * unit**2 * quotient(jnp.sqrt(square), unit) ** _POWER
        newton = (decrease <= state.slack - needed) & ~(escaped & (rise < 0)) & (square > 0)
        gradient_point = problem.forward_backward(start, scaling.step, state.dual)[0]
        target = jnp.where(newton, end.x, gradient_point)
        way = _Direction(
            target, newton, gradient_point, bend, decrease, square, quotient(rise, square)
        )

        own = Stats(*counts)
        products = own.gradient_evals + own.hessian_products + model.curvature.products
        counts = work(
            inner_iterations=own.iterations,
            hessian_products=products,
            prox_evals=own.prox_evals + 3,
        )
        return state, way, counts

    def _inner_for(self, problem: Problem, curvature: Curvature) -> Solver:
        h = problem.h
        small = h.layout.size <= GRAM_LIMIT + 1 and not problem.matrix_free
        if self.inner is not None:
            return FISTA() if isinstance(self.inner, ActiveSet) and not small else self.inner
        if curvature.matrix is None:
            return SweptFISTA() if curvature.coordinates and h.separable else FISTA()
        if h.piecewise_quadratic and small:
            return ActiveSet()
        return FISTA() if h.iterative else PolishedFISTA()


def _with_trend(problem: Problem, state: State, curvature: Curvature) -> Point:
    """The point, with the model's error along the trend of a path added to its gradient.

    That makes the first step for a new λ good to second order, even with an old Hessian.
    """
    start, trend = state.point, state.trend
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
    problem: Problem, state: State, point: Point, way: _Direction, t: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The model's miss in the new prox residual, and that residual, over the old one."""
    start, step = state.point, state.scaling.step
    predicted = point._replace(gradient=start.gradient + t * way.bend)
    actual, expected = (
        problem.forward_backward(p, step, state.dual)[0] for p in (point, predicted)
    )
    moves = way.gradient_point - start.x, actual - expected, actual - point.x
    before, miss, after = maxima(*(jnp.abs(move) * lax.rsqrt(step) for move in moves))
    return quotient(miss, before), quotient(after, before)


def _next_damping(state: State, way: _Direction, t: jax.Array, trials: jax.Array) -> jax.Array:
    """The multiple of the diagonal that would have made this step a full one."""
    damping = state.memory.damping
    lacking = jnp.where(t > 0, quotient(-way.decrease, t * way.square) - way.curvature, 1)
    # Twice the negative curvature leaves as much positive curvature as there was negative.
    raised = damping + jnp.maximum(jnp.where(way.newton, lacking, -2 * way.curvature), 0)
    # Faster as the residual falls, which keeps the quadratic rate.
    faded = damping * jnp.clip(10 * state.violation, 0, 0.2)
    raised = jnp.where(raised < jnp.inf, raised, 1)
    return jnp.where(trials == 0, 0, jnp.where(way.newton & (trials == 1), faded, raised))
