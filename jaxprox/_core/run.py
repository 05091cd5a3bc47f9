"""One solve in the solver's variables, from its start to its status."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._core import recession
from jaxprox._core.driver import Options, drive
from jaxprox._core.fixed_point import FixedPoint
from jaxprox._core.iteration import State, work
from jaxprox._core.method import Ending, Method
from jaxprox._core.problem import Problem
from jaxprox._jax.numerics import eps, largest, some
from jaxprox._jax.types import PyTree, Scalar
from jaxprox._jax.xla import without_constant_folding
from jaxprox.losses.smooth import Point
from jaxprox.solution import History, Status


class Instance(NamedTuple):
    """A problem and how to solve it."""

    problem: Problem
    method: Method
    tol: jax.Array
    max_iter: jax.Array
    valid: jax.Array


Elements = Callable[[Scalar], tuple[Instance, jax.Array | None]]
"""A batch, as a function from an element's number to its instance and its start."""


class Outcome(NamedTuple):
    """A solve in the solver's variables, with no derivatives."""

    found: FixedPoint
    residual: jax.Array
    status: jax.Array
    counts: jax.Array
    history: History | None
    outgrown: jax.Array | None


def solve_one(instance: Instance, x0: jax.Array | None, options: Options) -> tuple[Outcome, PyTree]:
    """The outcome, and any factorisation that the derivative can use. `None` starts at zero."""
    outcome, ending = solve_from(instance, first_state(instance, x0), options)
    return outcome, ending.factorisation


def first_state(instance: Instance, x0: jax.Array | None) -> State:
    problem, method, tol, *_ = instance
    state = State.at(problem, first_point(instance, x0), tol, work(evaluations=1))
    return method.begin(problem, state)


def first_point(instance: Instance, x0: jax.Array | None) -> Point:
    problem = instance.problem
    x = jnp.zeros(problem.h.layout.size, instance.tol.dtype) if x0 is None else x0
    at_zero = x0 is None and not any(each.constrains for each in problem.h.penalties)
    at_zero &= problem.h.piecewise_quadratic
    return evaluate(problem, x if at_zero else problem.feasible(x), at_zero)


def evaluate(problem: Problem, x: jax.Array, at_zero: bool = False) -> Point:
    if (g := problem.predictor) is None:
        return problem.g.evaluate(x)
    if at_zero:
        z = without_constant_folding(jnp.zeros_like(jax.eval_shape(g.predict, x)))
    else:
        z = g.predict(x)
    return problem.extend(x, g.outer.evaluate(z))


def _is_outweighed(problem: Problem, x: jax.Array) -> jax.Array | None:
    """Whether a constraint, which outweighs any number, holds x where a weight of ∞ forbids it."""
    each = [(h, leaf) for h, leaf in problem.h.each(x) if len(h.exact.summands) > 1]
    met = [h.meets_infinite_weight(leaf) for h, leaf in each if h.exact.constrains]
    return jnp.any(jnp.stack(met)) if met else None


def solve_from(
    instance: Instance, state: State, options: Options, trend: Point | None = None
) -> tuple[Outcome, Ending]:
    problem, method, _, max_iter, valid = instance
    # A NaN ends every loop at once, so a bad instance holds up no other in a batch.
    point = state.point._replace(value=jnp.where(valid, state.point.value, jnp.nan))
    state, history = drive(method, problem, state._replace(point=point), max_iter, options, trend)

    ending = method.finish(problem, state)
    return outcome_of(instance, ending, point.x)._replace(history=history), ending


def outcome_of(instance: Instance, ending: Ending, x0: jax.Array) -> Outcome:
    """The status of a run that went from x0 to that ending."""
    _, _, tol, max_iter, valid = instance
    problem, state, _, multipliers, infeasible, outgrown, unbounded, curved = ending
    end, residual = state.point, state.residual
    value = problem.objective(end)
    # A gradient that underflows, as with separable classes, leaves x and f as good as ever.
    endless = (
        (residual == jnp.inf) & (largest(end.gradient) < 1) & (state.scaling.magnitude < jnp.inf)
    )
    if problem.may_recede:
        suspect = residual <= tol if curved is None else (residual <= tol) & ~curved
        endless |= some(recession.direction(problem, end, x0, tol, suspect) != 0)
    residual = jnp.where(endless, 1, residual)
    broken = ~(valid & jnp.isfinite(residual) & jnp.isfinite(end.value))
    status = jnp.where(state.iterations >= max_iter, Status.MAX_ITER, Status.STALLED)
    status = jnp.where((residual <= tol) & jnp.isfinite(value), Status.CONVERGED, status)
    status = jnp.where(valid, jnp.where(broken, Status.NONFINITE, status), Status.INVALID_INPUT)
    if (outweighed := _is_outweighed(problem, end.x)) is not None:
        infeasible = (outweighed & ~broken) | (False if infeasible is None else infeasible)
    for proved, verdict in (unbounded, Status.UNBOUNDED), (infeasible, Status.INFEASIBLE):
        if proved is not None:
            status, broken = jnp.where(proved & valid, verdict, status), broken | proved
    # A stall at the floor that rounding sets is a solution; one far above it is not.
    trusted = ~broken & ((status != Status.STALLED) | (residual <= eps(value) ** (1 / 3)))
    dual = state.dual and state.dual._replace(accuracy=jnp.zeros_like(value))
    found = FixedPoint(end.x, value, end.gradient, state.scaling.step, dual, trusted, multipliers)
    residual = jnp.where(broken, state.residual, residual)
    return Outcome(found, residual, status.astype(jnp.int32), state.counts, None, outgrown)
