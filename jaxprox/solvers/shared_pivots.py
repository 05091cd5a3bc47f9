"""The active-set method on a whole batch that shares its Hessian, in one kernel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.driver import Options
from jaxprox._core.fixed_point import FixedPoint
from jaxprox._core.iteration import work
from jaxprox._core.optimality import GAINS_DIGITS, kkt_violation, step_bound
from jaxprox._core.run import Elements, Instance, Outcome, first_point, is_outweighed, solve_one
from jaxprox._core.scaling import Scaling
from jaxprox._core.shared_hessian import hessian_of, is_regular
from jaxprox._jax.fallback import redo
from jaxprox._jax.numerics import diagonal_of, largest, null_curvature, some
from jaxprox._jax.types import PyTree
from jaxprox._jax.xla import in_one_kernel
from jaxprox._linalg.factor import Factor
from jaxprox.losses.smooth import Point
from jaxprox.penalties.base import Pieces
from jaxprox.solution import Status
from jaxprox.solvers.pivoting import PiecewiseQuadratic, most_pivots
from jaxprox.solvers.plan import Plan


class _Start(NamedTuple):
    x: jax.Array
    gradient: jax.Array
    pieces: dict[str, jax.Array]
    tol: jax.Array
    limit: jax.Array


class _Pivoted(NamedTuple):
    x: jax.Array
    conditioning: jax.Array
    steps: jax.Array


def solve_sharing_hessian(plan: Plan, element: Elements, size: int, options: Options) -> Outcome:
    """The outcomes of a batch of least squares, given each element's instance and start.

    The first gradients are one product, and so are the last, which the stopping test needs. An
    answer whose Newton step can't be bounded is left to the Newton loop, which measures it.
    """
    leader, each = element(0)[0], jnp.arange(size)
    H = hessian_of(leader.problem, leader.tol.dtype)
    constants = leader.problem.h.pieces(H.dtype)

    def prepared(k: jax.Array) -> _Start:
        instance, x0 = element(k)
        x, _, gradient, _ = first_point(instance, x0)
        own = instance.problem.h.pieces(H.dtype)._asdict()
        # Those that are plain numbers, such as no bound, compile to nothing if they stay so.
        pieces = {name: piece for name, piece in own.items() if type(piece) is not float}
        wanted = instance.valid & (instance.max_iter > 0)
        return _Start(x, gradient, pieces, instance.tol, jnp.where(wanted, most_pivots(len(H)), 0))

    def pivot(factor: Factor, start: _Start) -> tuple[Factor, _Pivoted]:
        return _pivoted(H, constants._replace(**start.pieces), start, factor)

    starts = jax.vmap(prepared)(each)
    pivoted = in_one_kernel(lambda: lax.scan(pivot, Factor.empty(H[0]), starts)[1])
    outcomes = jax.vmap(lambda k, own: _tested(H, element(k)[0], own))(each, pivoted)

    def by_newton(k: jax.Array) -> Outcome:
        instance, x0 = element(k)
        return solve_one(instance._replace(method=plan.on_hessian(H)), x0, options)[0]

    return redo(~outcomes.found.trusted, by_newton, outcomes)


def _pivoted(H: jax.Array, pieces: Pieces, start: _Start, factor: Factor) -> PyTree:
    (x, gradient, _, tol, limit), diagonal = start, diagonal_of(H)
    ridge, scale = null_curvature(H) * diagonal, jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    shift, size = pieces.ridge + ridge, largest(scale * x)
    qp = PiecewiseQuadratic(H, 0 * ridge, shift, ridge, pieces, scale, size)
    # A ridge regression can keep the last one's factorisation.
    needed = (qp.entering(x, gradient) == jnp.inf) & (shift == factor.shift)
    factor = factor.cleared(some(factor.support & ~needed))
    x, _, factor, steps, _ = qp.minimize(Point(x, 0 * tol, gradient), factor, tol**2, limit)
    conditioning = jnp.where(steps < limit, factor.conditioning(diagonal), jnp.inf)
    return factor, _Pivoted(x, conditioning, steps)


def _tested(H: jax.Array, instance: Instance, pivoted: _Pivoted) -> Outcome:
    problem, _, tol, *_ = instance
    point = problem.g.evaluate(pivoted.x)
    scaling, value = Scaling.at(problem, point, diagonal_of(H)), problem.objective(point)
    violation, _ = kkt_violation(problem, point, scaling, None)
    length = step_bound(problem, point, scaling, pivoted.conditioning)
    passed = (violation <= tol) & (length <= tol**GAINS_DIGITS) & is_regular(pivoted.conditioning)
    passed &= jnp.isfinite(value)
    if (outweighed := is_outweighed(problem, point.x)) is not None:
        passed &= ~outweighed
    found = FixedPoint(point.x, value, point.gradient, scaling.step, None, passed)
    moved = jnp.minimum(pivoted.steps, 1)
    counts = work(
        evaluations=2, iterations=moved, newton_steps=moved, inner_iterations=pivoted.steps
    )
    status = jnp.int32(Status.CONVERGED)
    return Outcome(found, jnp.maximum(violation, length**2), status, counts, None, None)
