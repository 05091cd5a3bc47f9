"""Acceleration of any solver by inexact proximal point steps."""

import jax
import jax.numpy as jnp

from jaxprox._core.iteration import State, work
from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Scaling
from jaxprox._input.arrays import as_scalar
from jaxprox._input.rules import above
from jaxprox._jax.module import Rule
from jaxprox._jax.types import ArrayLike, PyTree, Scalar
from jaxprox.hessians.subsampled import row_smoothness
from jaxprox.losses.plus_separable import PlusSeparable
from jaxprox.losses.smooth import Point, finite_sum_of
from jaxprox.solvers.base import Solver, require_solver
from jaxprox.solvers.fista import FISTA, next_t, overshot
from jaxprox.solvers.inner import Goal, descend

# Each proximal problem's residual is cut by this much, in at most this many steps. One pass of a
# stochastic solver usually does it, as Catalyst's authors found.
_REDUCTION, _MAX_STEPS = 0.3, 20


class Catalyst(Solver):
    """x ← argmin f(x) + ½κ‖x − y‖² by `solver`, with y extrapolated.

    This is the method of Lin, Mairal and Harchaoui (2015). f's strong convexity is unknown, so it
    uses their schedule for none, with `FISTA`'s restarts.

    As published (Liu, Hsieh, Lee and Sun 2017, Algorithm 2, with μ = 0), there are no restarts,
    κ is not relative to anything, and its default is L/n with `SVRG`'s L.

    Args:
        solver: The solver to speed up, usually `SVRG` or `SAGA`. By default `FISTA()`.
        kappa: κ, relative to the Hessian's diagonal. By default the paper's L/n, which is then
            p/n, for a sum over n rows, and 0.1 for other g.
    """

    max_iter, max_inner, patience = 10_000, 200, 200

    def __init__(self, solver: Solver | None = None, kappa: ArrayLike = None) -> None:
        self.solver = FISTA() if solver is None else require_solver("solver", solver)
        self.kappa = None if kappa is None else as_scalar("kappa", kappa)

    @property
    def needs_user_variables(self) -> bool:  # type: ignore[override]
        return self.solver.needs_user_variables

    def rules(self) -> list[Rule]:
        return [] if self.kappa is None else [above("kappa", self.kappa)]

    def check(self, problem: Problem, point: Point) -> None:
        self.solver.check(proximal_problem(problem), point)

    def _published_form(self) -> Solver:
        return self.replace(published=True, solver=self.solver._published_form())

    def start(self, problem: Problem, state: State) -> PyTree:
        t = jnp.full_like(state.tol, 0 if self.published else 1)  # As in `FISTA`.
        return state.point.x, t, self.solver.start(proximal_problem(problem), state)

    def advance(self, problem: Problem, state: State) -> State:
        previous, t, memory = state.memory
        x, following = state.point.x, next_t(t)
        centre = x + (t - 1) / following * (x - previous)
        kappa = self._kappa(problem, state)

        term = jax.tree_util.Partial(_proximal_term, kappa, state.scaling, centre)
        g = PlusSeparable(problem.g, term)
        start = g.added_to(state.point)
        inner, _ = descend(
            self.solver, g, start, problem, state, Goal(_REDUCTION, _MAX_STEPS), memory
        )
        point = g.added_to(inner.point, sign=-1)
        if not self.published:
            following = jnp.where(overshot(state, centre, point.x), 1, following)
        cost = inner.counts.at[:3].set(0) + work(inner_iterations=inner.iterations)
        return state.moved(
            point,
            cost,
            dual=inner.dual,
            memory=(x, following, inner.memory),
            step_size=jnp.ones_like(t),
            exact_zeros=inner.exact_zeros,
        )

    def _kappa(self, problem: Problem, state: State) -> Scalar:
        if self.kappa is not None:
            return self.kappa
        rows = finite_sum_of(problem.g, state.point)
        if self.published and rows and rows.separable:
            return jnp.max(row_smoothness(rows, state.scaling))
        return (
            min(state.point.x.size / len(rows.predictions), 1.0) if rows and rows.separable else 0.1
        )


def _proximal_term(kappa: Scalar, scaling: Scaling, centre: jax.Array, x: jax.Array) -> jax.Array:
    return kappa * scaling.square(x - centre) / 2


def proximal_problem(problem: Problem) -> Problem:
    """A problem of the kind that the inner solver will meet."""
    return problem.replace(
        loss=PlusSeparable(problem.g, jax.tree_util.Partial(jnp.sum)), remainder=None
    )
