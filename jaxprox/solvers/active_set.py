"""The exact minimiser of a quadratic plus a piecewise linear or quadratic penalty."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from jaxprox._core.fixed_point import Factorisation
from jaxprox._core.iteration import State, work
from jaxprox._core.problem import Problem
from jaxprox._jax.numerics import diagonal_of, some, sum_of
from jaxprox._jax.platform import by_platform
from jaxprox._jax.xla import in_one_kernel
from jaxprox._linalg.factor import Factor
from jaxprox._linalg.probing import matrix_of
from jaxprox.losses.smooth import Point
from jaxprox.solvers.base import Solver
from jaxprox.solvers.inner import Goal, InnerSolution, QuadraticModel, descend
from jaxprox.solvers.pivoting import PiecewiseQuadratic, least_ridge
from jaxprox.solvers.subspace import SubspaceNewton
from jaxprox.solvers.sweeps import SWEEPS_AT_ONCE, Shuffled

# Up to this many unknowns, building the factorisation takes less than a millisecond.
_SWEEP_FROM = 128
# What it costs, in sweeps of coordinate descent, to add a nonzero coordinate to the factorisation,
# and to add a violator and step. Fewer sweeps than the last number are not worth starting.
_SWEEPS_TO_JOIN, _SWEEPS_TO_PIVOT, _FEW_SWEEPS = 0.35, 1.5, 32
# A factorisation serves a diagonal that has changed by this share. Refinement makes up the rest.
_SHIFT_DRIFT = 0.25
# Updates lose accuracy, slowly. After more idle iterations than this, that is the suspect.
_WORN = 1
# With fewer unknowns, a new factorisation costs the derivative less than reusing this one.
_WORTH_KEEPING = 128


class PivotMemory(NamedTuple):
    """What the method keeps from one subproblem to the next."""

    factor: Factor
    sweeps: jax.Array
    """Of coordinate descent, since the factorisation was last cleared."""


class ActiveSet(Solver):
    """The primal active-set method, for ℓ1 terms, ridges, bounds, `MCP`, `SCAD` and `LogSum`.

    On a support with fixed signs, Newton's subproblem is a linear system. The method steps toward
    its solution, drops the first coordinate to reach zero or a bound, and at the solution adds the
    worst KKT violator. It ends exactly, whatever the conditioning. Its Cholesky factorisation is
    updated as coordinates come and go, and is kept for as long as the Hessian is.

    A ridge near rounding, which iterative refinement then removes, makes repeated columns share
    their coefficient. If a large support is far from right, coordinate descent goes first.

    An accelerator would wait for the host at each pivot. There, blocks of FISTA's steps find the
    support, and Newton steps solve on it with a new factorisation each.

    It is the default inner solver where it applies. Alone, it is `ProxNewton(inner=ActiveSet())`.

    >>> g = losses.LeastSquares([[1.0, 1.0, 0.0], [0.0, 0.0, 1.0]], [3.0, -2.0])
    >>> solver = solvers.ProxNewton(inner=solvers.ActiveSet())
    >>> fit = jp.minimize(g, penalties.L1(0.5), solver=solver)
    >>> print(f"{fit.x[0] + fit.x[1]:.3f} {fit.x[2]:.3f}")
    2.000 -1.000
    """

    solves_exactly, max_inner = True, 10_000

    def check(self, problem: Problem, point: Point) -> None:
        raise ValueError(
            "solvers.ActiveSet solves Newton's subproblem; use solvers.ProxNewton(inner=solvers."
            "ActiveSet()), or use solvers.FISTA()."
        )

    def inner_memory(self, x: jax.Array) -> PivotMemory:
        return PivotMemory(Factor.empty(x), jnp.int32(0))

    def factorisation(self, memory: PivotMemory) -> Factorisation | None:
        return Factorisation(memory.factor) if memory.factor.shift.size >= _WORTH_KEEPING else None

    def minimize_model(
        self, model: QuadraticModel, problem: Problem, outer: State, goal: Goal, memory: PivotMemory
    ) -> InnerSolution:
        if not problem.h.piecewise_quadratic:
            raise ValueError(
                "solvers.ActiveSet needs L1, ElasticNet, Ridge, Box, NonNegative, MCP or SCAD; "
                "for this penalty use solvers.FISTA()."
            )
        if model.curvature.matrix is None:
            H = matrix_of(model.curvature.product, outer.point.x.size, outer.tol.dtype)
            model = model.replace(curvature=model.curvature._replace(matrix=H))
        given = model, problem, outer, goal, memory

        def by(minimize: Callable[..., InnerSolution]) -> Callable[[], InnerSolution]:
            return lambda: minimize(*given)._replace(unbounded=False)

        found = by_platform(cpu=by(self._pivot), accelerator=by(SubspaceNewton().minimize_model))
        return found._replace(unbounded=not problem.g.convex)

    def _pivot(
        self, model: QuadraticModel, problem: Problem, outer: State, goal: Goal, memory: PivotMemory
    ) -> InnerSolution:
        start, scaling, H = model.origin, outer.scaling, cast(jax.Array, model.curvature.matrix)
        pieces = problem.h.pieces(H.dtype)
        ridge, flat = least_ridge(jnp.abs(diagonal_of(H)), pieces, outer)
        ridge += flat
        shift = model.shift + pieces.ridge + ridge
        drifted = jnp.abs(shift - memory.factor.shift) > _SHIFT_DRIFT * jnp.abs(shift)
        clear = model.curvature.changed | some(drifted & memory.factor.support)
        clear |= goal.idle > _WORN
        factor, sweeps = memory.factor.cleared(clear), jnp.where(clear, 0, memory.sweeps)
        qp = PiecewiseQuadratic(
            H, model.shift + flat, shift, ridge, pieces, scaling.scale, scaling.size
        )

        point, counts, pending = start, work(), goal.limit > 0
        if start.x.size > _SWEEP_FROM:
            # As many sweeps as the updates would cost, so that at most half the time is wasted.
            claims = qp.entering(start.x, start.gradient + pieces.ridge * start.x)
            costs = jnp.where(claims == jnp.inf, _SWEEPS_TO_JOIN, _SWEEPS_TO_PIVOT)
            cost = sum_of(jnp.where((claims > 0) & ~factor.support, costs, 0)).astype(jnp.int32)
            budget = jnp.minimum((cost - _FEW_SWEEPS - sweeps) // SWEEPS_AT_ONCE, goal.limit)
            swept, _ = descend(
                Shuffled(), model, start, problem, outer, goal._replace(limit=budget)
            )
            point, counts = swept.point, swept.counts
            pending &= (budget <= 0) | swept.unfinished
            sweeps += SWEEPS_AT_ONCE * counts[0]

        accuracy = jnp.minimum(goal.reduction, outer.tol) ** 2
        x, gradient, factor, steps, rounds = in_one_kernel(
            lambda: qp.minimize(point, factor, accuracy, jnp.where(pending, goal.limit, 0))
        )
        counts += work(iterations=steps, hessian_products=rounds)
        end, memory = model.point_at(x, gradient), PivotMemory(factor, sweeps)
        return InnerSolution(end, counts, outer.dual, not problem.g.convex, memory)
