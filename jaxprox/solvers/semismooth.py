"""The semismooth Newton method with a filter."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._core.iteration import State, work
from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Scaling
from jaxprox._jax.control import select, when
from jaxprox._jax.types import PyTree
from jaxprox._linalg.fixed_point import FixedPointSystem
from jaxprox._linalg.krylov import conjugate_gradients
from jaxprox.losses.smooth import Point
from jaxprox.solvers.backtracking import backtrack, relaxed
from jaxprox.solvers.base import Solver
from jaxprox.solvers.prox_gradient import armijo_gradient_step, secant_curvature

_PARTS = 4  # The filter compares the residual's norms on this many runs of coordinates.
_ENTRIES = 32  # Older entries are merged, which only makes the filter stricter.
_MARGIN = 0.07  # By how much of its own norm a residual must beat each entry in some part.
# The longest T, in gradient steps. T decides which coordinates a step sets to zero, and at one
# gradient step too few are: the rest then cross zero, and the step is refused. A longer one than
# this costs easy problems more steps than it saves hard ones.
_REACH = 64
# The rise in f that a step may bring, in squared residuals. Good steps rarely need more.
_MOST_RISE = 10
# Kanzow and Lechner's Tables 3 and 4 show up to 13 Hessian products a step, of which 2 or 3 go to
# the right side and the trial points. With no ridge, more steps only diverge on a singular system.
_PUBLISHED_CG_STEPS = 10


class _Memory(NamedTuple):
    filter: jax.Array
    least: jax.Array
    """The least residual norm of any Newton step taken."""
    lipschitz: jax.Array
    ridge: jax.Array


class SemismoothNewton(Solver):
    """Newton's method on F(x) = x − prox(x − T∇g(x)) = 0, with Milzarek and Ulbrich's filter.

    The step solves the system of the implicit derivative by conjugate gradients. It is taken if
    the filter accepts its residual, and otherwise a proximal gradient step is. Unlike theirs, the
    filter has a fixed size, T is diagonal, the trial point is projected into the domain of h, and
    the system has a ridge that grows with each refusal, shortens T, and fades with the residual.
    A step that lowers f as much as a gradient step must is taken whatever the filter says, and
    one that raises f far more than that is not.

    As published it follows Kanzow and Lechner's account (2021, section 5): no ridge, at most ten
    steps of conjugate gradients, and no test but the filter and that for a nonconvex g. They don't
    give T. Here it is 64·I/c, the longest that the usual form takes, with the c and the gradient
    step of `ProxGradient` as published.

    Args:
        convex: Whether g is convex. If not, a Newton step must also either lower f, or cut the
            least residual so far by a tenth while raising f by at most the product of the two
            residuals.
    """

    static = ("convex",)
    max_iter, max_inner, patience = 10_000, 200, 200

    def __init__(self, convex: bool = False) -> None:
        self.convex = bool(convex)

    def check(self, problem: Problem, point: Point) -> None:
        if problem.h.iterative:
            raise ValueError(
                "solvers.SemismoothNewton needs a prox in closed form; for this penalty use "
                "solvers.PrimalDual() or solvers.FISTA()."
            )

    def _published_form(self) -> Solver:
        return self.replace(published=True)

    def start(self, problem: Problem, state: State) -> PyTree:
        one = jnp.ones_like(state.tol)
        return _Memory(
            jnp.full((_ENTRIES, _PARTS), jnp.inf, one.dtype), jnp.inf * one, one, one / 10
        )

    def advance(self, problem: Problem, state: State) -> State:
        start, scaling, memory = state.point, state.scaling, state.memory
        trial, products = _newton_point(problem, state, self.published)
        old, new = _parts(problem, start, scaling), _parts(problem, trial, scaling)
        entries = jnp.vstack([memory.filter, old])
        beats = jnp.max(entries - new[None, :], axis=1) >= _MARGIN * jnp.max(new)
        accepted, norm = jnp.all(beats), jnp.linalg.norm(new)
        change = problem.change(start, trial, scaling.magnitude)
        if not self.convex:
            rise = change - state.slack
            closer = norm <= 0.9 * jnp.minimum(memory.least, jnp.linalg.norm(old))
            accepted &= (rise <= 0) | (closer & (rise <= norm * jnp.linalg.norm(old)))
        if not self.published:
            # A gradient step is sure to gain this much, so f falls as the theory needs.
            accepted |= change + state.slack < -(old @ old) / (2 * jnp.maximum(memory.lipschitz, 1))
            # The residual stays small far out in a null space, so the filter lets x run there.
            accepted &= change <= state.slack + _MOST_RISE * (old @ old)
        accepted &= trial.finite & jnp.isfinite(norm)
        merged = jnp.vstack([jnp.minimum(entries[0], entries[1]), memory.filter[2:], new])
        # A tenth keeps the ridge steady when one step in three is taken; the cap is the diagonal.
        ridge = jnp.where(accepted, memory.ridge / 10, jnp.minimum(3 * memory.ridge + 1e-4, 1e2))
        memory = select(
            accepted, memory._replace(filter=merged, least=jnp.minimum(norm, memory.least)), memory
        )._replace(ridge=ridge)
        cost = work(
            newton_steps=accepted,
            inner_iterations=products,
            hessian_products=products + 1,
            evaluations=1,
            prox_evals=4,
        )

        def gradient_step(_: PyTree, start: Point) -> Any:
            if self.published:
                new = armijo_gradient_step(problem, state._replace(point=start), memory.lipschitz)
                spent = new.counts - state.counts - work(iterations=1)
                return new.point, cost + spent, memory.lipschitz, new.step_size
            found = backtrack(problem, state, start, memory.lipschitz)
            return found.point, cost + found.cost, relaxed(found.lipschitz), 1 / found.lipschitz

        taken = trial, cost, memory.lipschitz, jnp.ones_like(norm)
        point, cost, lipschitz, size = when(~accepted, gradient_step, taken, start)
        if self.published:
            lipschitz = secant_curvature(start, point, lipschitz)
        memory = memory._replace(lipschitz=lipschitz)
        return state.moved(point, cost, memory=memory, step_size=size)


def _newton_point(problem: Problem, state: State, published: bool) -> tuple[Point, jax.Array]:
    start, scaling = state.point, state.scaling
    product, relative = problem.g.hessian(start), jnp.minimum(state.residual, 1)
    damping = state.memory.ridge * jnp.sqrt(relative)
    # As the ridge grows T shortens with it, and the step becomes a proximal gradient one.
    step, ridge = scaling.step / (state.memory.lipschitz / _REACH + damping), damping / scaling.step
    if published:
        step, ridge = _REACH * scaling.step / state.memory.lipschitz, jnp.zeros_like(step)

    def prox(u: jax.Array) -> jax.Array:
        return problem.h.prox(u, step, None)[0]

    argument = start.x - step * start.gradient
    system = FixedPointSystem.at(prox, argument, lambda v: product(v) + ridge * v, step)
    target = prox(argument)
    z, _, products = conjugate_gradients(
        system.M,
        system.right_side(target - start.x),
        jnp.minimum(0.1, jnp.sqrt(relative)),
        limit=_PUBLISHED_CG_STEPS if published else min(2 * step.size + 10, 500),
        truncate=True,
    )
    x = target + system.correction(target - start.x, z)
    return problem.g.evaluate(problem.feasible(x)), products


def _parts(problem: Problem, point: Point, scaling: Scaling) -> jax.Array:
    """The norm of the scaled residual on each of a few runs of coordinates."""
    move = (problem.forward_backward(point, scaling.step, None)[0] - point.x) / jnp.sqrt(
        scaling.step
    )
    return jnp.linalg.norm(jnp.pad(move, (0, -move.size % _PARTS)).reshape(_PARTS, -1), axis=1)
