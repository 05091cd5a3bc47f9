"""The inexact proximal Newton method, globalised."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.implicit import Factorisation
from jaxprox._core.optimality import change_in_predictions, relative_decrement, visible_violation
from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Scaling
from jaxprox._core.state import State, work
from jaxprox._core.working_set import Selection, Subspace, on_working_set
from jaxprox._jax.control import when
from jaxprox._jax.numerics import maxima, quotient
from jaxprox._jax.types import PyTree, Scalar
from jaxprox._linalg.factor import Factor
from jaxprox._linalg.probing import matrix_of
from jaxprox.forcing import Adaptive, Forcing
from jaxprox.hessians.base import Curvature, Feedback, Hessian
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
from jaxprox.solvers.with_hessian import WithHessian, require_kind
from jaxprox.steps import Armijo

# Kanzow and Lechner's test Δ ≤ −ρ‖d‖^p. Lengths are relative here, and their ρ = 1e-8 would
# refuse honest Newton steps from a condition number of 1e8 on.
_RHO, _POWER = 1e-14, 2.1
# While more rows than this join the working set at once, a step only has to show which matter.
_MANY_VIOLATORS, _ROUGH_MISS = 32, 0.1
# After this many steps without progress the working set is the suspect, and is given up.
_IDLE_ON_SET = 3
# With fewer unknowns, a new factorisation costs the derivative less than reusing this one.
_WORTH_KEEPING = 128


class _Step(NamedTuple):
    """Where the model leads, on all of x."""

    target: jax.Array
    bend: jax.Array
    """The model's change of gradient on the way there."""
    predictions: jax.Array | None
    """A linear model's, there."""
    newton: jax.Array
    """Whether it is a Newton step. If not, it is a proximal gradient step."""
    length: jax.Array
    """Relative, as in the stopping test."""
    curvature: jax.Array
    """Of the model along its minimiser's direction, relative to the diagonal."""
    counts: jax.Array


class _Carried(NamedTuple):
    selection: Selection | None
    complete: jax.Array
    """Whether the gradient is known off the working set too."""
    hessian: PyTree
    inner: Kept | None
    feedback: Feedback
    damping: jax.Array


class ProxNewton(WithHessian):
    """Minimise a quadratic model of g plus h, then search along the way to that minimiser.

    This is Algorithm 3.1 of Kanzow and Lechner (2021): if the model has no minimiser, or its
    direction does not descend enough, a proximal gradient step is taken instead. So g may be
    nonconvex.

    Args:
        hessian: The model, from `jaxprox.hessians`. By default `Exact()`. If `inner` is left to its
            default too, or is `ActiveSet()`, a costly matrix is kept while it predicts well.
        inner: The solver for the model. By default `ActiveSet()` where that applies, and else
            `FISTA()`. With this default or `ActiveSet()`, and the exact Hessian, steps are taken on
            a working set.
        forcing: How exactly to solve it, from `jaxprox.forcing`. By default `Adaptive()`.
        step: The line search, from `jaxprox.steps`. By default `Armijo()`.
        regularize: Whether a step that had to be cut, or a fallback, adds a multiple of the
            diagonal to the next models, as in Levenberg and Marquardt's method. It fades with
            each full step. The papers' methods have none, nor do the quasi-Newton models here.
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
    def screens(self) -> bool:
        """Whether it chooses working sets by itself."""
        return self.hessian.exact and (self.inner is None or isinstance(self.inner, ActiveSet))

    def start(self, problem: Problem, state: State) -> PyTree:
        selection = (
            Selection.empty(problem) if self.screens and problem.working_set_size() else None
        )
        part = Subspace(problem) if selection is None else selection.subspace(problem)
        point, one, yes = part.point(state.point), jnp.ones_like(state.tol), jnp.asarray(True)
        hessian = self.hessian.start(part.problem, point)
        curvature = self.hessian.model(part.problem, point, part.state(state).scaling, hessian)[0]
        exact = isinstance(self._inner_for(part, curvature), ActiveSet)
        inner = Kept(Factor.empty(point.x), jnp.int32(0)) if exact else None
        # The exact model of a quadratic has no error, so one step solves it.
        miss = one * (not (problem.g.quadratic and self.hessian.exact))
        feedback = Feedback(miss, one, one, ~yes, yes, jnp.int32(0))
        return _Carried(selection, yes, hessian, inner, feedback, 0 * one)

    def resume(self, problem: Problem, state: State) -> PyTree:
        if not self.hessian.exact:
            return self.start(problem, state)
        memory, zero = state.memory, jnp.zeros_like(state.tol)
        feedback = memory.feedback._replace(converging=jnp.asarray(False), curvature=zero + 1)
        return memory._replace(complete=jnp.asarray(True), feedback=feedback, damping=zero)

    def factorisation(self, problem: Problem, state: State) -> Factorisation | None:
        selection, inner = state.memory.selection, state.memory.inner
        if inner is None or inner.factor.shift.size < _WORTH_KEEPING:
            return None
        if selection is None:
            return Factorisation(inner.factor)
        return Factorisation(inner.factor.cleared(~selection.fits), selection.rows, selection.count)

    def turn(self, problem: Problem, state: State, may_step: Scalar, thorough: Scalar) -> State:
        state, diagonal = self._prepare(problem, state, thorough)
        scaling = Scaling.at(state.point, diagonal, problem.h)
        return self._step(
            problem, state._replace(scaling=scaling).with_violation(problem), may_step
        )

    def advance(self, problem: Problem, state: State) -> State:
        return self._step(problem, self._prepare(problem, state, False)[0], None)

    def _prepare(self, problem: Problem, state: State, thorough: Scalar) -> tuple[State, jax.Array]:
        """Update the working set and the Hessian on it, and give that Hessian's diagonal."""
        memory, point = state.memory, state.point
        selection, feedback = memory.selection, memory.feedback._replace(changed=state.stale)
        if selection is not None:
            selection = selection.updated(problem, state, state.idle >= _IDLE_ON_SET)
            kept = jnp.where(selection.kept > 0, selection.kept + len(problem.h.penalties) - 1, 0)
            changed = (selection.kept < selection.count) | (kept == 0) | ~selection.fits
            feedback = feedback._replace(changed=changed, kept=kept)
        thorough |= feedback.converging

        def refresh(part: Subspace, old: tuple[PyTree, jax.Array, jax.Array]) -> Any:
            there, hessian = part.point(point), None if part.outgrown else old[0]
            hessian = self.hessian.refresh(part.problem, there, hessian, feedback)
            if (diagonal := self.hessian.diagonal(hessian)) is not None:
                return hessian, part.put(diagonal, point.x), jnp.asarray(True)
            due = thorough | (feedback.changed & (selection is not None))
            new = when(due, lambda _: part.put(part.problem.loss.diagonal(there), point.x), old[1])
            return old[0] if part.outgrown else hessian, new, due

        old = memory.hessian, state.scaling.diagonal, state.verified
        hessian, diagonal, current = on_working_set(selection, problem, refresh, old)
        memory = memory._replace(selection=selection, hessian=hessian, feedback=feedback)
        return state._replace(memory=memory, verified=current & memory.complete), diagonal

    def _step(self, problem: Problem, state: State, may_step: Scalar | None) -> State:
        """Finish the stopping test and step unless it passes. With `None`, just step."""
        x, one, selection = state.point.x, jnp.ones_like(state.tol), state.memory.selection
        predictions = problem.predictor and state.point.cache.x
        blank = _Step(x, x, predictions, one > 0, one, one, state.counts)

        def solve(part: Subspace, both: tuple[State, _Step]) -> tuple[State, _Step]:
            return self._solve_model(part, both[0], may_step)

        state, step = on_working_set(selection, problem, solve, (state, blank))
        stepping = jnp.asarray(True) if may_step is None else may_step & state.unfinished
        start, memory = state.point, state.memory
        decrease = problem.predicted_change(start, step.target)
        decrement = jnp.sqrt(jnp.maximum(step.newton * (step.bend @ (step.target - x)), 0))

        def search(_: PyTree) -> tuple[Point, jax.Array, jax.Array]:
            given = step.target, step.predictions, decrease, decrement
            return search_toward(self.step_rule, problem, state, *given)

        point, t, trials = when(stepping, search, (start, 0 * one, jnp.int32(0)))
        point, complete = _with_gradient(problem, state, point, stepping)

        miss, progress = _model_error(problem, state, point, t * step.bend)
        feedback = memory.feedback._replace(
            miss=jnp.where(stepping, jnp.where(step.newton, miss, 1), memory.feedback.miss),
            step=jnp.where(stepping, step.length, 0),
            curvature=jnp.where(step.newton, step.curvature, 1),
            converging=~stepping | (progress * state.residual <= state.tol),
        )
        damping = memory.damping
        if self.regularize:
            damping = jnp.where(stepping, _next_damping(state, step, decrease, t, trials), damping)
        hessian = self.learn(memory.hessian, state, point)
        cost = step.counts + work(iterations=1, newton_steps=step.newton, evaluations=trials)
        return state._replace(
            point=point,
            counts=state.counts + stepping * cost,
            memory=_Carried(selection, complete, hessian, memory.inner, feedback, damping),
            step_size=jnp.where(stepping, t, state.step_size),
            exact_zeros=(t == 0) | ~jnp.any((step.target == 0) & (point.x != 0)),
            stale=jnp.asarray(False),
        )

    def _solve_model(
        self, part: Subspace, whole: State, may_step: Scalar | None
    ) -> tuple[State, _Step]:
        problem, state, memory = part.problem, part.state(whole), whole.memory
        start, scaling = state.point, state.scaling
        hessian = None if part.outgrown else memory.hessian
        curvature, hessian = self.hessian.model(problem, start, scaling, hessian)
        inner = self._inner_for(part, curvature)
        exact = isinstance(inner, ActiveSet)
        if exact and curvature.matrix is None:
            matrix = matrix_of(curvature.product, start.x.size, start.x.dtype)
            curvature = curvature._replace(matrix=matrix, products=start.x.size)
        model = QuadraticModel(start, curvature, memory.damping / scaling.step)

        # With the exact Hessian and an exact inner solver, the step itself is that of the test.
        tests = exact and self.hessian.exact and may_step is not None
        state = state._replace(verified=state.verified & ~jnp.asarray(curvature.rough))
        if may_step is not None and not tests:
            own = QuadraticModel(start, curvature, 0 * start.x) if self.hessian.exact else problem.g
            state = state.with_valley_test(problem, lambda: own.hessian(start))
        passing = tests & (state.violation <= state.tol)
        wanted = True if may_step is None else (may_step & state.unfinished) | passing
        limit = jnp.where(wanted, self.forcing.max_inner or inner.max_inner, 0).astype(jnp.int32)
        reduction = jnp.where(
            passing, visible_violation(state.tol) / state.violation, self._reduction(state)
        )

        kept, dual, escaped = memory.inner, state.dual, jnp.asarray(not problem.g.convex)
        if isinstance(inner, ActiveSet):
            minimiser, counts, kept = inner.solve(model, problem, state, reduction, limit, kept)
        else:
            end, escaped = descend(inner, model, model.origin, problem, state, reduction, limit)
            minimiser, counts, dual = end.point, end.counts, end.dual

        move, bend = minimiser.x - start.x, minimiser.gradient - start.gradient
        decrease, square = problem.predicted_change(start, minimiser.x), scaling.square(move)
        unit = jnp.maximum(jnp.sqrt(square), scaling.size)
        needed = _RHO * unit**2 * quotient(jnp.sqrt(square), unit) ** _POWER
        along = quotient(bend @ move, square)
        unbounded = escaped & (along < 0)
        newton = (decrease <= state.slack - needed) & ~unbounded & (square > 0)
        fallback = problem.forward_backward(start, scaling.step, dual)[0]
        target = jnp.where(newton, minimiser.x, fallback)

        if g := problem.predictor:
            predictions = g.predict(target)
            length = change_in_predictions(g, start, predictions)
        else:
            predictions = None
            length = relative_decrement(start, scaling, model.hessian(start), move, decrease)
        if tests:
            state = state.with_newton_step(jnp.where(wanted, length, 0))
        stats = Stats(*counts)
        products = stats.gradient_evals + stats.hessian_products + curvature.products
        counts = work(
            inner_iterations=stats.iterations,
            hessian_products=products,
            prox_evals=stats.prox_evals + 3,
        )
        target, bend = (part.put(each, whole.point.x) for each in (target, bend))
        step = _Step(target, bend, predictions, newton, length, along, counts)
        memory = memory._replace(hessian=memory.hessian if part.outgrown else hessian, inner=kept)
        changes = {"conditioning": state.conditioning, "verified": state.verified, "dual": dual}
        return whole._replace(memory=memory, **changes), step

    def _reduction(self, state: State) -> jax.Array:
        """The forcing term η, or what brings the residual to a tenth of the tolerance."""
        selection, miss = state.memory.selection, state.memory.feedback.miss
        if selection is not None:
            miss = jnp.maximum(miss, _ROUGH_MISS * (selection.violators > _MANY_VIOLATORS))
        term = self.forcing.term(state.iterations, miss.astype(state.tol.dtype))
        return jnp.maximum(term, jnp.minimum(state.tol / state.residual, 1) / 10)

    def _inner_for(self, part: Subspace, curvature: Curvature) -> Solver:
        h, size = part.problem.h, part.problem.h.layout.size
        if isinstance(self.inner, ActiveSet) and curvature.matrix is None and size > GRAM_LIMIT:
            return FISTA()
        if self.inner is not None:
            return FISTA() if part.outgrown else self.inner
        if curvature.matrix is None:
            return SweptFISTA() if curvature.coordinates and h.separable else FISTA()
        if h.piecewise_quadratic and size <= GRAM_LIMIT + 1:
            return ActiveSet()
        return FISTA() if h.iterative else PolishedFISTA()


def _with_gradient(
    problem: Problem, state: State, point: Point, stepped: jax.Array
) -> tuple[Point, jax.Array]:
    """A linear model's new point with its gradient, and whether that is known on all of x.

    It is taken on the working set alone while that is settled and more steps are expected on it.
    """
    memory, selection = state.memory, state.memory.selection
    if problem.predictor is None:
        return point, memory.complete
    partial = jnp.asarray(False)
    if selection is not None and not problem.g.quadratic:
        part = selection.subspace(problem)

        def on_set(point: Point) -> Point:
            there = part.problem.pull_back(part.take(point.x), point.cache)
            return point._replace(value=there.value, gradient=part.put(there.gradient, point.x))

        settled = selection.fits & (selection.violators <= _MANY_VIOLATORS)
        partial = stepped & settled & (memory.feedback.miss * state.residual > state.tol)
        point = when(partial, on_set, point)
    wanted = ~partial & (stepped | ~memory.complete)
    return when(wanted, lambda p: problem.pull_back(p.x, p.cache), point), ~partial


def _model_error(
    problem: Problem, state: State, point: Point, bend: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The model's miss in the new prox residual, and that residual, over the old one."""
    start, step, selection = state.point, state.scaling.step, state.memory.selection
    inside: Any = True
    if selection is not None:
        inside = problem.h.per_entry(selection.members | ~selection.fits)
    old, actual, expected = (
        problem.h.prox(x - step * jnp.where(inside, gradient, 0), step, state.dual)[0]
        for x, gradient in (
            (start.x, start.gradient),
            (point.x, point.gradient),
            (point.x, start.gradient + bend),
        )
    )
    moves = old - start.x, actual - expected, actual - point.x
    before, miss, after = maxima(*(jnp.abs(move) * lax.rsqrt(step) for move in moves))
    return quotient(miss, before), quotient(after, before)


def _next_damping(
    state: State, step: _Step, decrease: jax.Array, t: jax.Array, trials: jax.Array
) -> jax.Array:
    """The multiple of the diagonal that would have made this step a full one."""
    damping, square = state.memory.damping, state.scaling.square(step.target - state.point.x)
    shortfall = jnp.where(t > 0, quotient(-decrease, t * square) - step.curvature, 1)
    # Twice the negative curvature leaves as much positive curvature as there was negative.
    raised = damping + jnp.maximum(jnp.where(step.newton, shortfall, -2 * step.curvature), 0)
    # Faster as the residual falls, which keeps the quadratic rate.
    faded = damping * jnp.clip(10 * state.violation, 0, 0.2)
    return jnp.where(step.newton & (trials == 1), faded, jnp.where(raised < jnp.inf, raised, 1))
