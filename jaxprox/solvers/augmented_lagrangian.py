"""The method of multipliers, with Newton's method inside."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from jaxprox._core.driver import Options, drive
from jaxprox._core.iteration import State, work
from jaxprox._core.lagrangian import Lagrangian, nearest
from jaxprox._core.method import Ending, Method, Request
from jaxprox._core.problem import Multipliers, Problem
from jaxprox._core.scaling import Scaling
from jaxprox._jax.control import when
from jaxprox._jax.numerics import eps, largest, quotient
from jaxprox._jax.types import PyTree, Scalar
from jaxprox._linalg.probing import mean_square
from jaxprox.hessians.exact import Exact
from jaxprox.losses.predictor import LinearPredictor, RowTerms
from jaxprox.losses.smooth import Point
from jaxprox.solvers.base import Solver, require_solver
from jaxprox.solvers.prox_newton import ProxNewton
from jaxprox.solvers.working_set import WorkingSet

# σ starts at this multiple of its natural unit, and grows by the factor whenever a step fails to
# cut the infeasibility by the other. Newton's method needs few steps after so small a change.
_FIRST, _GROWTH, _WANTED = 3.0, 5.0, 0.1
# σ multiplies the rounding in Bx, so it stays below this power of 1/ε.
_MOST = 0.42
# The derivative holds for any σ. At this multiple its system needs few steps and keeps its digits.
_FOR_DERIVATIVE = 100.0
# The first subproblems are solved only this far, since their multipliers are still wrong.
_ROUGH = 1e-4
# A KKT violation within this many roundings is zero.
_ROUNDINGS = 4
# The set is taken as empty once no feasible point lies within this power of 1/ε times x's length.
_HOPELESS = 0.35


class _Memory(NamedTuple):
    values: jax.Array
    unit: jax.Array
    """Of σ: that at which each envelope curves about as much as g."""
    step: jax.Array
    """The inverse of g's curvature in each coordinate."""
    factor: jax.Array
    """σ over its unit."""
    infeasibility: jax.Array
    residual: jax.Array
    empty: jax.Array


class AugmentedLagrangian(Solver):
    """Minimise the augmented Lagrangian by `solver`, update the multipliers, and repeat.

    It serves linear constraints, `Composed`, sums with no exact prox, and nonsmooth losses, and
    is the default for them. Each such term is replaced by its Moreau envelope, on which Newton's
    method is the semismooth one, as in Li, Sun and Toh (2018). The part of h that has an exact prox
    stays as it is, and keeps its zeros and its working sets. A step is one update of the
    multipliers. On any other problem this is just `solver`.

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
        if coupled := problem.coupled:
            squares = mean_square(lambda e: coupled.forward(e / scale), x.shape, x.dtype, 16)
            squares = jnp.where(
                squares > 0, squares, jnp.where(largest(squares) > 0, largest(squares), 1)
            )
            unit = unit.at[:terms].set(1 / coupled.tied_steps(squares))
        return _Memory(0 * unit, unit, 1 / scale**2, _FIRST * one, one, one, jnp.asarray(False))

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
        at = Multipliers(memory.values, memory.factor * memory.unit)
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
            violation = _dual_violation(problem, memory, inner.point)
            vanishes = violation <= jnp.maximum(tol / 100, _ROUNDINGS * eps(tol))
            error = jnp.where(vanishes, jnp.minimum(error, final), jnp.maximum(error, violation**2))
        values = problem.updated(x, at)
        infeasibility, empty = _infeasibility(
            problem, memory, x, (values - at.values) / at.sigma, at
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
        at = Multipliers(memory.values, _FOR_DERIVATIVE * memory.unit)
        x, value = state.point.x, jnp.zeros_like(state.tol)
        if coupled := problem.coupled:
            own = problem.parts(at)[0]
            x = coupled.exact_zeros(x, nearest(coupled, coupled.forward(x), own))
            value = coupled.value(nearest(coupled, coupled.forward(x), own))
        value += problem.plain.value(x) + (problem.remainder(x) if problem.remainder else 0)
        value = jnp.where(jnp.isnan(state.point.value), jnp.nan, value)
        state = state._replace(point=state.point._replace(x=x, value=value))
        scaling = state.scaling._replace(step=problem.h.tied_steps(memory.step))
        return Ending(problem.at(at), state._replace(scaling=scaling), None, at, memory.empty)


def _dual_violation(problem: Lagrangian, memory: _Memory, point: Point) -> jax.Array:
    """The KKT violation over the size of the terms in the gradient, which σ does not change."""
    step = problem.h.tied_steps(memory.step)
    violation = jnp.abs(problem.forward_backward(point, step, None)[0] - point.x) / step
    terms = jnp.sum(jnp.abs(RowTerms.at(point).slopes)) / jnp.sqrt(memory.step * memory.unit[-1])
    return largest(quotient(violation, violation + terms + jnp.abs(point.gradient)))


def _infeasibility(
    problem: Lagrangian, memory: _Memory, x: jax.Array, gaps: jax.Array, at: Multipliers
) -> tuple[jax.Array, jax.Array]:
    """The largest relative gap Bx − u, and whether x proves that no x can close them."""
    count, root = problem.sizes[0], jnp.sqrt(memory.step)
    worst, empty = jnp.zeros((), x.dtype), jnp.asarray(False)
    g = problem.smoothed(at)
    if model := problem.model:
        # Predictions may run far along a flat direction, and a few targets may be wild.
        typical, targets = 1 / memory.unit[-1], model.with_offset(-model.target)
        predictions = cast(LinearPredictor, g).predict(x)
        size = jnp.minimum(largest(predictions) + typical / 1000, largest(targets) + typical)
        worst = largest(gaps[count:]) / size
    if problem.coupled:
        unit, gaps = memory.unit[:count], gaps[:count]
        # If the constraints hold x at zero, only the gradient gives a length.
        size = largest(x / root) + 1e-3 * largest(root * g.evaluate(x).gradient)
        gap = largest(jnp.sqrt(unit) * gaps)
        worst = jnp.maximum(worst, quotient(gap, size + gap))
        # Farkas's lemma: a step down the squared distance from Bx to φ's domain, kept within h's
        # domain, goes nowhere. The gaps won't do for that distance: they also cancel while a
        # multiplier passes from a slack constraint to a parallel one.
        short, image = jnp.finfo(x.dtype).tiny ** 0.25, problem.coupled.forward(x)
        gaps = image - nearest(problem.coupled, image, Multipliers(0 * unit, unit / short))
        gap, tiny = largest(jnp.sqrt(unit) * gaps), problem.h.tied_steps(memory.step) * short
        pull = problem.h.tied_steps(memory.step) * problem.coupled.backward(unit * gaps)
        move = problem.h.prox(x - pull, tiny, None)[0] - x
        slope = largest(move * root / problem.h.tied_steps(memory.step)) + eps(x) * size
        empty = gap**2 > eps(x) ** -_HOPELESS * slope * (size + gap)
    return worst, empty
