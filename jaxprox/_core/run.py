"""Solving a sequence of problems that differ only in h. A single solve is a sequence of one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core import recession
from jaxprox._core.driver import Options, drive
from jaxprox._core.implicit import FixedPoint
from jaxprox._core.problem import Problem
from jaxprox._core.state import State, work
from jaxprox._jax.control import when
from jaxprox._jax.module import Rule, rules_within
from jaxprox._jax.numerics import eps, largest, some
from jaxprox._jax.types import ArrayLike, PyTree, Scalar
from jaxprox.losses.smooth import Point
from jaxprox.solution import History, Status


class Settings(NamedTuple):
    """What may be traced about a run."""

    solver: Any
    tol: ArrayLike
    max_iter: ArrayLike

    def rules(self) -> list[Rule]:
        tol = Rule("tol must be non-negative.", lambda tol: tol >= 0, (self.tol,))
        return [tol, *rules_within(self.solver)]


class Instance(NamedTuple):
    """One of many problems."""

    problem: Problem
    settings: Settings
    valid: jax.Array

    @classmethod
    def of(cls, problem: Problem, settings: Settings, valid: jax.Array) -> "Instance":
        return cls(settings.solver.reformulate(problem, settings.tol.dtype), settings, valid)

    @property
    def solver(self) -> Any:
        return self.settings.solver.suited_to(self.problem)


class Outcome(NamedTuple):
    """A solve in the solver's variables, with no derivatives."""

    found: FixedPoint
    residual: jax.Array
    status: jax.Array
    counts: jax.Array
    history: History | None


def solve_one(instance: Instance, x0: jax.Array | None, options: Options) -> tuple[Outcome, PyTree]:
    """The outcome, and any factorisation that the derivative can use. `None` starts at zero."""
    outcome, state = _solve(instance, _first_state(instance, x0), options)
    return outcome, instance.solver.factorisation(instance.problem, state)


def solve_in_order(
    instance: Callable[[jax.Array], Instance],
    order: jax.Array,
    count: Scalar,
    x0: jax.Array | None,
    options: Options,
    warm_start: Scalar = True,
) -> Outcome:
    """The outcomes of instances 0, 1, …, of which the first `count` in `order` are solved.

    Each starts from the last solution, with the last working set, Hessian and factorisation.
    """

    @jax.jit
    def solve(last: State, trend: Point | None, k: jax.Array) -> tuple[State, Outcome]:
        problem, settings, _ = own = instance(k)
        x = problem.feasible(last.point.x)
        # The last gradient serves again, unless λ is part of g or has moved the constraints.
        changed = (last.kept == 0) | some(x != last.point.x) | (problem.remainder is not None)
        point = when(changed, lambda _, x: _evaluate(problem, x), last.point, x)
        state = State.at(problem, point, settings.tol, work(evaluations=1))
        memory = own.solver.resume(problem, state._replace(memory=last.memory, kept=last.kept))
        outcome, state = _solve(
            own, state._replace(memory=memory, kept=last.kept, trend=trend), options
        )
        if options.bar is not None:
            options.bar.tick(outcome.status)
        sound = outcome.found.trusted & warm_start
        point = state.point._replace(x=jnp.where(sound, state.point.x, last.point.x))
        kept = jnp.where(sound, state.kept, 0)
        return state._replace(point=point, kept=kept, trend=None), outcome

    def record(turn: jax.Array, both: tuple[State, Outcome]) -> tuple[State, Outcome]:
        trend = _trend(both[1].found, order, turn) if curved else None
        state, outcome = solve(both[0], trend, k := order[turn])
        return state, jax.tree.map(lambda every, own: every.at[k].set(own), both[1], outcome)

    problem, settings, _ = instance(order[0])
    x0 = jnp.zeros(problem.h.layout.size, settings.tol.dtype) if x0 is None else x0
    curved = not problem.g.quadratic and problem.remainder is None
    first = _first_state(instance(order[0]), x0)
    # Its point is evaluated in the loop, where that is compiled anyway.
    first = first._replace(point=jax.tree.map(jnp.zeros_like, first.point)._replace(x=x0))
    shapes = jax.eval_shape(solve, first, Point(x0, x0[0], x0) if curved else None, order[0])[1]
    blank = jax.tree.map(lambda a: jnp.zeros((order.size, *a.shape), a.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), record, (first, blank))[1]


def _trend(found: FixedPoint, order: jax.Array, turn: jax.Array) -> Point:
    """The next change in x and the gradient, by a parabola through the last three solutions."""
    recent = order[jnp.maximum(turn - 1 - jnp.arange(3, dtype=turn.dtype), 0)]
    weights = jnp.array([2, -3, 1], found.x.dtype) * (turn >= 3)
    return Point(weights @ found.x[recent], weights[0], weights @ found.gradient[recent])


def _first_state(instance: Instance, x0: jax.Array | None) -> State:
    problem, settings, _ = instance
    x = jnp.zeros(problem.h.layout.size, settings.tol.dtype) if x0 is None else x0
    at_zero = x0 is None and not any(each.constrains for each in problem.h.penalties)
    at_zero &= problem.h.piecewise_quadratic
    point = _evaluate(problem, x if at_zero else problem.feasible(x), at_zero)
    state = State.at(problem, point, settings.tol, work(evaluations=1))
    return instance.solver.begin(problem, state)


def _evaluate(problem: Problem, x: jax.Array, at_zero: bool = False) -> Point:
    if (g := problem.predictor) is None:
        return problem.g.evaluate(x)
    z = jnp.zeros_like(jax.eval_shape(g.predict, x)) if at_zero else g.predict(x)
    return problem.extend(x, g.outer.evaluate(z))


def _solve(instance: Instance, state: State, options: Options) -> tuple[Outcome, State]:
    problem, (_, tol, max_iter), valid = instance
    # A NaN ends every loop at once, so a bad instance holds up no other in a batch.
    point = state.point._replace(value=jnp.where(valid, state.point.value, jnp.nan))
    history = options.blank_history(point.x.dtype)
    state, history = drive(
        instance.solver, problem, state._replace(point=point), max_iter, options, history
    )

    problem, state, multipliers, infeasible = instance.solver.finish(problem, state)
    end, residual = state.point, state.residual
    value = problem.objective(end)
    # A gradient that underflows, as with separable classes, leaves x and f as good as ever.
    endless = (
        (residual == jnp.inf) & (largest(end.gradient) < 1) & (state.scaling.magnitude < jnp.inf)
    )
    if recession.is_possible(problem):
        endless |= some(recession.direction(problem, end, point.x, tol, residual <= tol) != 0)
    residual = jnp.where(endless, 1, residual)
    broken = ~(valid & jnp.isfinite(residual) & jnp.isfinite(end.value))
    status: Any = jnp.where(state.iterations >= max_iter, Status.MAX_ITER, Status.STALLED)
    status = jnp.where((residual <= tol) & jnp.isfinite(value), Status.CONVERGED, status)
    status = jnp.where(valid, jnp.where(broken, Status.NONFINITE, status), Status.INVALID_INPUT)
    if multipliers is not None:
        status, broken = (
            jnp.where(infeasible & valid, Status.INFEASIBLE, status),
            broken | infeasible,
        )
    # A stall at the floor that rounding sets is a solution; one far above it is not.
    trusted = ~broken & ((status != Status.STALLED) | (residual <= eps(value) ** (1 / 3)))
    dual = state.dual and state.dual._replace(accuracy=jnp.zeros_like(value))
    found = FixedPoint(end.x, value, end.gradient, state.scaling.step, dual, trusted, multipliers)
    residual = jnp.where(broken, state.residual, residual)
    return Outcome(found, residual, status.astype(jnp.int32), state.counts, history), state
