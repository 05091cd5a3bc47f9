"""Any solver on the few rows of x that matter."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.driver import Options
from jaxprox._core.problem import Problem
from jaxprox._core.state import State
from jaxprox._core.working_set import Selection
from jaxprox._jax.types import PyTree, Scalar
from jaxprox.losses.smooth import Point
from jaxprox.solution import History
from jaxprox.solvers.base import Solver, require_solver
from jaxprox.solvers.prox_newton import ProxNewton

# Rounds that have not found the support by now are not going to.
_MAX_ROUNDS = 20


class WorkingSet(Solver):
    """Run `solver` on the rows of x that are nonzero or about to be, and test all rows after.

    It needs a loss on a stored matrix and a penalty that makes rows zero; otherwise it is `solver`.
    So it is for `ProxNewton()`, the default, which chooses a working set inside each step.
    """

    def __init__(self, solver: Solver | None = None) -> None:
        self.solver = ProxNewton() if solver is None else require_solver("solver", solver)

    @property
    def max_iter(self) -> int:  # type: ignore[override]
        return self.solver.max_iter

    @property
    def needs_user_variables(self) -> bool:  # type: ignore[override]
        return self.solver.needs_user_variables

    def outermost(self) -> Solver:
        solver = self.solver.outermost()
        own = isinstance(solver, ProxNewton) and solver.screens
        return solver if own or solver.needs_user_variables else self.replace(solver=solver)

    def check(self, problem: Problem, point: Point) -> None:
        self.solver.check(problem, point)

    def start(self, problem: Problem, state: State) -> PyTree:
        return self.solver.start(problem, state)

    def advance(self, problem: Problem, state: State) -> State:
        return self.solver.advance(problem, state)

    def turn(self, problem: Problem, state: State, may_step: Scalar, thorough: Scalar) -> State:
        return self.solver.turn(problem, state, may_step, thorough)

    def run(
        self,
        problem: Problem,
        state: State,
        max_iter: jax.Array,
        options: Options,
        history: History | None,
    ) -> tuple[State, History | None]:
        def going(carry: PyTree) -> jax.Array:
            state, _, selection, rounds = carry
            changed = selection.fits & (selection.kept < selection.count)
            return changed & (rounds < _MAX_ROUNDS) & (state.iterations < max_iter)

        def solve(carry: PyTree) -> PyTree:
            state, history, selection, rounds = carry
            part = selection.subspace(problem)
            own = part.problem
            inner = State.at(own, part.point(state.point), state.tol, state.counts)
            inner = self.solver.begin(own, inner)
            inner, history = self.solver.run(own, inner, max_iter, options, history)
            point = problem.g.evaluate(part.put(inner.point.x, state.point.x))
            state = state._replace(point=point, counts=inner.counts, stale=jnp.asarray(False))
            return state, history, selection.updated(problem, state), rounds + 1

        if problem.working_set_size():
            state = state._replace(stale=jnp.asarray(True))
            first = state, history, Selection.empty(problem).updated(problem, state), 0
            state, history, *_ = lax.while_loop(going, solve, first)
            state = self.begin(problem, state._replace(stale=jnp.asarray(True)))
        return self.solver.run(problem, state, max_iter, options, history)
