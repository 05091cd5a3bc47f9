"""Solving a sequence of problems that differ only in h. A single solve is a sequence of one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.driver import Options
from jaxprox._core.implicit import FixedPoint
from jaxprox._core.problem import Problem
from jaxprox._core.state import State, work
from jaxprox._jax.control import when
from jaxprox._jax.module import Rule, rules_within
from jaxprox._jax.numerics import eps
from jaxprox._jax.progress import Progress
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


class Outcome(NamedTuple):
    """A solve in the solver's variables, with no derivatives."""

    found: FixedPoint
    residual: jax.Array
    status: jax.Array
    counts: jax.Array
    history: History | None


def solve_one(instance: Instance, x0: jax.Array, options: Options) -> tuple[Outcome, PyTree]:
    """The outcome, and any factorisation that the derivative can use."""
    outcome, state = _solve(instance, _first_state(instance, x0), options)
    return outcome, instance.settings.solver.factorisation(instance.problem, state)


def solve_in_order(
    instance: Callable[[jax.Array], Instance],
    order: jax.Array,
    x0: jax.Array,
    options: Options,
    warm_start: Scalar = True,
    bar: Progress | None = None,
) -> Outcome:
    """The outcomes of instances 0, 1, …, which are solved in the given order.

    Each starts from the last solution, with the last working set, Hessian and factorisation.
    """

    def solve(last: State, k: jax.Array) -> tuple[State, Outcome]:
        problem, settings, _ = own = instance(k)
        x = problem.feasible(last.point.x)
        # The last gradient serves again, unless λ is part of g or has moved the constraints.
        changed = last.stale | jnp.any(x != last.point.x) | (problem.remainder is not None)
        point = when(changed, lambda _: _evaluate(problem, x), last.point)
        state = State.at(problem, point, settings.tol, work(evaluations=1))
        memory = settings.solver.resume(problem, state._replace(memory=last.memory))
        outcome, state = _solve(own, state._replace(memory=memory, stale=last.stale), options)
        if bar is not None:
            bar.tick(outcome.status)
        sound = outcome.found.trusted & warm_start
        point = state.point._replace(x=jnp.where(sound, state.point.x, last.point.x))
        return state._replace(point=point, stale=~sound), outcome

    first = jax.eval_shape(_first_state, instance(order[0]), x0)
    first = jax.tree.map(jnp.zeros_like, first)
    first = first._replace(point=first.point._replace(x=x0), stale=jnp.asarray(True))
    return jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], lax.scan(solve, first, order)[1])


def _first_state(instance: Instance, x0: jax.Array) -> State:
    problem, settings, _ = instance
    point = _evaluate(problem, problem.feasible(x0))
    state = State.at(problem, point, settings.tol, work(evaluations=1))
    return settings.solver.begin(problem, state)


def _evaluate(problem: Problem, x: jax.Array) -> Point:
    if (g := problem.predictor) is None:
        return problem.g.evaluate(x)
    # The usual start is zero, whose predictions take no pass over the data.
    zeros = jnp.zeros_like(jax.eval_shape(g.predict, x))
    return problem.pull_back(
        x, g.outer.evaluate(when(jnp.any(x != 0), lambda _: g.predict(x), zeros))
    )


def _solve(instance: Instance, state: State, options: Options) -> tuple[Outcome, State]:
    problem, (solver, tol, max_iter), valid = instance
    # A NaN ends every loop at once, so a bad instance holds up no other in a batch.
    point = state.point._replace(value=jnp.where(valid, state.point.value, jnp.nan))
    history = options.blank_history(point.x.dtype)
    state, history = solver.run(problem, state._replace(point=point), max_iter, options, history)

    value, residual = problem.objective(state.point), state.residual
    broken = ~(valid & jnp.isfinite(residual) & jnp.isfinite(state.point.value))
    status: Any = jnp.where(state.iterations >= max_iter, Status.MAX_ITER, Status.STALLED)
    status = jnp.where((residual <= tol) & jnp.isfinite(value), Status.CONVERGED, status)
    status = jnp.where(valid, jnp.where(broken, Status.NONFINITE, status), Status.INVALID_INPUT)
    # A stall at the floor that rounding sets is a solution; one far above it is not.
    trusted = ~broken & ((status != Status.STALLED) | (residual <= eps(value) ** (1 / 3)))
    x, value = (jnp.where(broken, jnp.nan, each) for each in (state.point.x, value))
    dual = state.dual and state.dual._replace(accuracy=jnp.zeros_like(value))
    found = FixedPoint(x, value, state.point.gradient, state.scaling.step, dual, trusted)
    return Outcome(found, residual, status.astype(jnp.int32), state.counts, history), state
