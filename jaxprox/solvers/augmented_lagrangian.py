"""The method of multipliers, with Newton's method inside."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._core.driver import Options, drive
from jaxprox._core.iteration import State, work
from jaxprox._core.lagrangian import Lagrangian, nearest
from jaxprox._core.method import Ending, Method, Request
from jaxprox._core.problem import Multipliers, Problem
from jaxprox._core.scaling import Scaling
from jaxprox._jax.control import when
from jaxprox._jax.numerics import eps, largest
from jaxprox._jax.types import PyTree, Scalar
from jaxprox._linalg.probing import mean_square
from jaxprox.hessians.exact import Exact
from jaxprox.losses.smooth import Point
from jaxprox.solvers import feasibility
from jaxprox.solvers.base import Solver, require_solver
from jaxprox.solvers.feasibility import Scales
from jaxprox.solvers.prox_newton import ProxNewton
from jaxprox.solvers.working_set import WorkingSet

# σ starts at this multiple of its natural unit, and grows by the factor whenever a step fails to
# cut the infeasibility by the other. Newton's method needs few steps after so small a change.
_FIRST, _GROWTH, _WANTED = 3.0, 5.0, 0.1
# σ multiplies the rounding in Bx, so it stays below this power of 1/ε.
_MOST = 0.55
# The derivative holds for any σ. At this multiple its system needs few steps and keeps its digits.
_FOR_DERIVATIVE = 100.0
# The first subproblems are solved only this far, since their multipliers are still wrong.
_ROUGH = 1e-4
# A KKT violation within this many roundings is zero.
_ROUNDINGS = 4


class _Memory(NamedTuple):
    values: jax.Array
    scales: Scales
    factor: jax.Array
    """σ over its unit."""
    infeasibility: jax.Array
    residual: jax.Array
    empty: jax.Array


class AugmentedLagrangian(Solver):
    """Minimise the augmented Lagrangian by `solver`, update the multipliers, and repeat.

    It serves linear constraints, `Composed`, sums with no exact prox, and nonsmooth losses. It is
    the default for them where h is not polyhedral or the problem is large. Each such term is
    replaced by its Moreau envelope, on which Newton's method is the semismooth one, as in Li, Sun
    and Toh (2018). The part of h that has an exact prox stays as it is, and keeps its zeros and its
    working sets. A step is one update of the multipliers. On any other problem this is just
    `solver`.

    Args:
        solver: For the subproblems. By default proximal Newton on working sets.

    >>> h = penalties.L1(0.25) + penalties.LinearConstraint([1.0, 1.0], 0, 0)
    >>> jp.minimize(losses.LeastSquares(jnp.eye(2), [3.0, 1.0]), h).x.round(3)
    Array([ 0.5, -0.5], dtype=float32)
    """

    max_iter = 500

    def __init__(self, solver: Solver | None = None) -> None:
        default = WorkingSet(ProxNewton(Exact()))
        self.solver = default if solver is None else require_solver("solver", solver)

    @property
    def needs_user_variables(self) -> bool:  # type: ignore[override]
        return self.solver.needs_user_variables

    def check(self, problem: Problem, point: Point) -> None:
        raise ValueError("solvers.AugmentedLagrangian can't be an inner solver; put it outermost.")


class MethodOfMultipliers(Method):
    """What the plan makes of `AugmentedLagrangian`. Its problem is always a `Lagrangian`."""

    patience = 12

    def __init__(self, inner: Method) -> None:
        self.inner = inner

    def start(self, problem: Problem, state: State) -> PyTree:
        assert isinstance(problem, Lagrangian)
        x, (terms, rows), model = state.point.x, problem.sizes, problem.model
        one = jnp.ones_like(state.tol)
        unit = jnp.full(terms + rows, 1 / model.typical_residual() if model else one)
        g = problem.smoothed(Multipliers(0 * unit, unit))
        point = g.evaluate(x)
        # A smoothed loss curves only on the rows near their kink.
        diagonal = model.X.column_squares(model.weights * unit[-1]) if model else g.diagonal(point)
        scale = Scaling.at(Problem(g, problem.h), point, diagonal).scale
        blank = jnp.zeros(terms, bool)
        if coupled := problem.coupled:
            squares = mean_square(lambda e: coupled.forward(e / scale), x.shape, x.dtype, 16)
            blank = feasibility.blank_rows(coupled, x.dtype)
            squares = jnp.where(
                squares > 0, squares, jnp.where(largest(squares) > 0, largest(squares), 1)
            )
            unit = unit.at[:terms].set(1 / coupled.tied_steps(squares))
        values = 0 * unit
        if coupled and problem.warm_start and problem.warm_start.multipliers:
            given = coupled.from_constraints(problem.warm_start.multipliers, x.dtype)
            values = values.at[:terms].set(jnp.where(problem.warm_start.sound, given, 0))
        scales = Scales(unit, 1 / scale**2, blank)
        return _Memory(values, scales, _FIRST * one, one, one, jnp.asarray(False))

    def invalidated(self, memory: PyTree, unchanged: Scalar) -> PyTree:
        return memory._replace(values=jnp.where(unchanged > 0, memory.values, 0))

    def resume(self, problem: Problem, state: State) -> PyTree:
        memory, one = state.memory, jnp.ones_like(state.tol)
        return memory._replace(
            factor=_FIRST * one,
            infeasibility=one,
            residual=one,
            empty=jnp.asarray(False),
        )

    def iterate(self, problem: Problem, state: State, request: Request) -> State:
        before = jnp.where(jnp.isfinite(state.point.value), state.memory.residual, jnp.inf)
        going = request.may_step & (before > state.tol) & (before < jnp.inf)
        going &= ~state.memory.empty
        state = when(going, lambda state, problem: self.advance(problem, state), state, problem)
        return state._replace(violation=before, verified=jnp.asarray(True))

    def advance(self, problem: Problem, state: State) -> State:
        assert isinstance(problem, Lagrangian)
        memory, tol = state.memory, state.tol
        at = Multipliers(memory.values, memory.factor * memory.scales.sigma)
        smooth = problem.at(at).replace(stiffness=memory.factor)
        # The inner test is relative to the curvature, which σ inflates.
        final = jnp.maximum(tol / jnp.sqrt(memory.factor), jnp.minimum(tol, 8 * eps(tol)))
        goal = jnp.maximum(final, jnp.minimum(memory.infeasibility**2, _ROUGH) / memory.factor)
        inner = State.at(smooth, smooth.g.evaluate(state.point.x), goal, work(evaluations=1))
        limit = jnp.int32(self.inner.max_iter)
        inner = drive(self.inner, smooth, self.inner.begin(smooth, inner), limit, Options())[0]

        x, error = inner.point.x, inner.residual
        if problem.model:
            # Such a loss is often flat along a set of minimisers, where the inner test is 0/0.
            violation = feasibility.dual_violation(problem, memory.scales, inner.point)
            vanishes = violation <= jnp.maximum(tol / 100, _ROUNDINGS * eps(tol))
            error = jnp.where(vanishes, jnp.minimum(error, final), jnp.maximum(error, violation**2))
        values = problem.updated(x, at)
        infeasibility, empty = feasibility.infeasibility(
            problem, memory.scales, x, (values - at.values) / at.sigma, at
        )
        residual = jnp.maximum(infeasibility, error * jnp.maximum(tol / final, 1))
        slow = (infeasibility > jnp.maximum(_WANTED * memory.infeasibility, tol)) & (error <= goal)
        factor = jnp.minimum(jnp.where(slow, _GROWTH, 1) * memory.factor, eps(tol) ** -_MOST)
        cost = inner.counts.at[0].set(0)
        return state.moved(
            inner.point,
            cost,
            scaling=inner.scaling,
            step_size=memory.factor,
            memory=memory._replace(
                values=values,
                factor=factor,
                infeasibility=infeasibility,
                residual=jnp.where(jnp.isfinite(inner.residual), jnp.minimum(residual, 1), jnp.inf),
                empty=empty & (infeasibility > tol),
            ),
        )

    def finish(self, problem: Problem, state: State) -> Ending:
        assert isinstance(problem, Lagrangian)
        memory = state.memory
        at = Multipliers(memory.values, _FOR_DERIVATIVE * memory.scales.sigma)
        x, value = state.point.x, jnp.zeros_like(state.tol)
        if coupled := problem.coupled:
            own = problem.parts(at)[0]
            x = coupled.exact_zeros(x, nearest(coupled, coupled.forward(x), own))
            value = coupled.value(nearest(coupled, coupled.forward(x), own))
        value += problem.plain.value(x) + (problem.remainder(x) if problem.remainder else 0)
        value = jnp.where(jnp.isnan(state.point.value), jnp.nan, value)
        state = state._replace(point=state.point._replace(x=x, value=value))
        scaling = state.scaling._replace(step=problem.h.tied_steps(memory.scales.step))
        return Ending(problem.at(at), state._replace(scaling=scaling), None, at, memory.empty)
