"""The one loop that runs any solver."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._core.iteration import State, work
from jaxprox._core.method import Method, Request
from jaxprox._core.problem import Problem
from jaxprox._jax.control import has_doubled, repeat, select, when
from jaxprox._jax.numerics import eps, largest
from jaxprox._jax.progress import Progress
from jaxprox._jax.types import DType
from jaxprox.losses.smooth import Point
from jaxprox.solution import History


class Options(NamedTuple):
    """What is static about a run."""

    history_rows: int = 0
    verbose: bool = False
    from_user_start: bool = False
    """Whether the start may be nonzero, so that the iterates may be shrinking toward the origin."""
    checked: bool = False
    """Whether the arguments are known to be valid, so that no test of them need be compiled."""
    bar: Progress | None = None
    """Advanced after each solve of a sequence."""

    @property
    def watched(self) -> bool:
        """Whether the user sees the steps, so that each solve must take its own."""
        return bool(self.history_rows or self.verbose or self.bar)

    def blank_history(self, dtype: DType) -> History | None:
        if not self.history_rows:
            return None
        unknown = jnp.full(self.history_rows, jnp.nan, dtype)
        return History(unknown, unknown, unknown.at[0].set(0), unknown.at[0].set(0))


class _Run(NamedTuple):
    state: State
    history: History | None
    stepped: jax.Array
    idle: jax.Array
    inner_steps: jax.Array
    best_value: jax.Array
    best_residuals: jax.Array


def drive(
    method: Method,
    problem: Problem,
    state: State,
    max_iter: jax.Array,
    options: Options,
    trend: Point | None = None,
) -> tuple[State, History | None]:
    """Test and step until a verified test passes, progress stops, or `max_iter` is reached.

    A thorough test can cost as much as many steps, so one is asked for only at the start, after 8,
    16, 32, … steps, and before stopping. Each part appears once in the loop, to be compiled once.
    """
    first, start_size = state.iterations, largest(state.point.x)

    def iterate(run: _Run) -> tuple[_Run, jax.Array]:
        old, taken = run.state, run.state.iterations - first
        scheduled = ~run.stepped | has_doubled(taken, 8)
        thorough = scheduled | (method.expected_residual(old.memory) <= old.tol)
        if options.from_user_start and not problem.has_multipliers:
            shrunk = thorough & has_shrunk(old.point.x, start_size)
            old = when(shrunk, _try_origin, old, problem)
        # Slow methods wander for long between records, so patience grows with the steps taken.
        may_step = (old.iterations < max_iter) & (run.idle < method.patience + taken // 3)
        new = method.iterate(problem, old, Request(may_step, thorough, run.idle, trend))

        stepped = new.iterations > old.iterations
        value, residual = problem.objective(old.point), new.residual
        lower = value < run.best_value - 16 * eps(value) * (jnp.abs(value) + new.scaling.magnitude)
        # The residual jumps when the Newton step is first measured, but the violation falls on.
        residuals = jnp.stack([residual, new.violation])
        closer = residuals < 0.9 * run.best_residuals
        progress = lower | closer[0] | closer[1] | method.has_progressed(new.memory)
        idle = jnp.where(progress & (stepped | run.stepped), 0, run.idle + 1)
        inner_steps = new.stats.inner_iterations - old.stats.inner_iterations
        if options.verbose:
            line = "step {:4d}  value {:.10g}  residual {:.2e}  step size {:.3g}  inner steps {:d}"
            numbers = old.iterations, value, residual, old.step_size, run.inner_steps
            when(run.stepped, lambda _: jax.debug.print(line, *numbers), None)
        history = run.history
        if history is not None:
            rows = 2 * [old.iterations] + 2 * [jnp.where(stepped, new.iterations, max_iter + 1)]
            entries = value, residual, new.step_size, inner_steps.astype(value.dtype)
            columns = zip(history, rows, entries, strict=True)
            history = History(*(column.at[row].set(entry) for column, row, entry in columns))
        run = _Run(
            new,
            history,
            stepped,
            idle,
            inner_steps,
            jnp.where(lower, value, run.best_value),
            # Residuals under different scalings don't compare.
            jnp.where(closer | scheduled, residuals, run.best_residuals),
        )
        return run, stepped | (~new.verified & jnp.isfinite(value))

    unknown = jnp.full(2, jnp.inf, state.tol.dtype)
    history, none = options.blank_history(unknown.dtype), jnp.int32(0)
    run = repeat(iterate, _Run(state, history, jnp.asarray(False), none, none, unknown[0], unknown))
    return run.state, run.history


def has_shrunk(x: jax.Array, start_size: jax.Array) -> jax.Array:
    size = largest(x)
    return (size > 0) & (size < eps(size) ** 0.5 * start_size)


def _try_origin(state: State, problem: Problem) -> State:
    """Move to the origin if it is no worse: near it, no other x has a small relative error."""
    origin = problem.g.evaluate(state.point.x - state.point.x)  # A constant would leave its loop.
    point = select(
        problem.change(state.point, origin, state.scaling.magnitude) <= 0, origin, state.point
    )
    return state._replace(point=point, counts=state.counts + work(evaluations=1))
