"""Any solver's steps, on the few rows of x that matter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._core.implicit import Factorisation
from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Scaling
from jaxprox._core.state import State
from jaxprox._core.working_set import Selection
from jaxprox._jax.control import when
from jaxprox._jax.numerics import largest, quotient
from jaxprox._jax.types import PyTree, Scalar
from jaxprox.losses.smooth import Point
from jaxprox.solvers.base import Method, Solver, require_solver
from jaxprox.solvers.prox_newton import ProxNewton

# While more rows than this join the set at once, a step only has to show which of them matter.
_MANY_VIOLATORS, _ROUGH_TOL = 32, 2e-2

GAVE_UP = 2.0
"""The residual of a solve that needed steps on all of x and had none. Any other is at most 1."""


class _Screening(NamedTuple):
    selection: Selection
    complete: jax.Array
    """Whether the gradient is known off the set too."""
    scaling: Scaling
    on_set: PyTree
    on_all: PyTree
    """The solver's scaling and memory on the set, and its memory on all of x."""


class WorkingSet(Solver):
    """Run `solver` on only the coefficients that are nonzero or about to be.

    The set is updated before each step. The other rows are tested while it grows, and at the end.
    If the support outgrows it, steps are taken on all of x. It needs a loss on a stored matrix and
    a penalty that gives zeros; otherwise it simply runs `solver`. The default of `minimize` is
    `WorkingSet(ProxNewton())`.
    """

    static = ("may_outgrow",)
    may_outgrow = True
    """If not, no step on all of x is compiled, and a solve that needs one stalls."""

    def __init__(self, solver: Solver | None = None) -> None:
        self.solver = ProxNewton() if solver is None else require_solver("solver", solver)

    @property
    def max_iter(self) -> int:  # type: ignore[override]
        return self.solver.max_iter

    @property
    def needs_user_variables(self) -> bool:  # type: ignore[override]
        return self.solver.needs_user_variables

    def check(self, problem: Problem, point: Point) -> None:
        self.solver.check(problem, point)

    def start(self, problem: Problem, state: State) -> PyTree:
        return self.solver.start(problem, state)

    def advance(self, problem: Problem, state: State) -> State:
        return self.solver.advance(problem, state)

    def suited_to(self, problem: Problem) -> Method:
        if self.needs_user_variables or not problem.working_set_size():
            return self.solver.suited_to(problem)
        solver = self.solver.solver if isinstance(self.solver, WorkingSet) else self.solver
        may_outgrow = (
            self.may_outgrow and problem.working_set_size() < problem.h.layout.shapes[0][0]
        )
        return _Screened(solver, may_outgrow)


class _Screened(Method):
    static = ("may_outgrow", "patience")

    def __init__(self, solver: Solver, may_outgrow: bool) -> None:
        self.solver, self.may_outgrow, self.patience = solver, may_outgrow, solver.patience

    def start(self, problem: Problem, state: State) -> PyTree:
        selection = Selection.empty(problem, state.tol.dtype)
        part = selection.subspace(problem)
        there = state._replace(
            point=part.point(state.point), scaling=Scaling.blank(part.take(state.point.x))
        )
        on_set = self.solver.begin(part.problem, there).memory
        on_all = (
            self.solver.begin(_matrix_free(problem), state).memory if self.may_outgrow else None
        )
        return _Screening(selection, jnp.asarray(True), there.scaling, on_set, on_all)

    def resume(self, problem: Problem, state: State) -> PyTree:
        memory = state.memory
        part = memory.selection.subspace(problem)
        there = state._replace(
            point=part.point(state.point), scaling=memory.scaling, memory=memory.on_set
        )
        memory = memory._replace(on_set=self.solver.resume(part.problem, there))
        if self.may_outgrow:
            on_all = self.solver.resume(_matrix_free(problem), state._replace(memory=memory.on_all))
            memory = memory._replace(on_all=on_all)
        return memory._replace(complete=jnp.asarray(True))

    def factorisation(self, problem: Problem, state: State) -> Factorisation | None:
        selection = state.memory.selection
        kept = self.solver.factorisation(problem, state._replace(memory=state.memory.on_set))
        return kept and Factorisation(
            kept.factor.cleared(~selection.fits), selection.rows, selection.used
        )

    def turn(self, problem: Problem, state: State, may_step: Scalar, thorough: Scalar) -> State:
        old = state.memory.selection
        step = quotient(1, largest(state.memory.scaling.scale) ** 2)
        new = old.updated(problem, state.point, jnp.where(step > 0, step, 1), state.kept == 0)
        if new.rows.size < new.members.size:  # Without progress, the set is the suspect.
            stuck = (new.violators > 0) & (state.idle >= self.patience // 2)
            new = new._replace(fits=new.fits & ~stuck)
        state = state._replace(memory=state.memory._replace(selection=new))

        def on_set(state: State, problem: Problem) -> State:
            return self._on_set(problem, state, may_step, thorough)

        def on_all(state: State, problem: Problem) -> State:
            whole, entering = _matrix_free(problem), old.fits | (state.kept == 0)
            own = state._replace(
                memory=state.memory.on_all, kept=jnp.where(entering, 0, state.kept)
            )
            own = self.solver.turn(whole, self._renewed(whole, own), may_step, thorough | entering)
            return own._replace(memory=state.memory._replace(on_all=own.memory))

        if self.may_outgrow:
            return when(~new.fits, on_all, when(new.fits, on_set, state, problem), problem)
        state = self._on_set(problem, state, may_step & new.fits, thorough)
        violation = jnp.where(new.fits, state.violation, GAVE_UP)
        return state._replace(violation=violation, verified=state.verified | ~new.fits)

    def _on_set(self, problem: Problem, state: State, may_step: Scalar, thorough: Scalar) -> State:
        selection, complete, scaling, memory, on_all = state.memory
        part, others = selection.subspace(problem), len(problem.h.penalties) - 1
        changed = (selection.kept < selection.used) | (selection.kept == 0)
        growing = (selection.violators > _MANY_VIOLATORS) & (state.idle == 0)
        kept = jnp.where(selection.kept > 0, selection.kept + others, 0)
        own = state._replace(
            point=part.point(state.point),
            scaling=scaling,
            tol=jnp.where(growing, jnp.maximum(state.tol, _ROUGH_TOL), state.tol),
            kept=jnp.where(changed, kept, part.at.size),
            memory=memory,
            trend=state.trend and part.point(state.trend),
        )
        own = self.solver.turn(
            part.problem, self._renewed(part.problem, own), may_step, thorough | changed
        )

        stepped, zeros = own.iterations > state.iterations, jnp.zeros_like(state.point.x)
        # The other rows' gradient takes a pass over the data, so it waits while the set is settled.
        partial = stepped & ~growing & (own.expected > state.tol)
        partial &= state.idle + 1 < self.patience // 2
        gradient = part.put(own.point.gradient, jnp.where(stepped, 0, state.point.gradient))
        point = own.point._replace(x=part.put(own.point.x, zeros), gradient=gradient)
        point = when(
            ~partial & (stepped | ~complete), lambda p: problem.extend(p.x, p.cache), point
        )
        settled = ~growing & (selection.excess <= state.tol) & complete
        step = part.put(own.scaling.step, zeros + quotient(1, largest(own.scaling.scale) ** 2))
        return own._replace(
            point=point,
            scaling=own.scaling._replace(diagonal=zeros, scale=zeros, step=step),
            violation=jnp.maximum(own.violation, selection.excess),
            verified=own.verified & (settled | (complete & ~may_step)),
            tol=state.tol,
            trend=state.trend,
            memory=_Screening(selection, ~partial, own.scaling, own.memory, on_all),
        )

    def _renewed(self, problem: Problem, state: State) -> State:
        """The state with a new memory, if its entries have changed and the solver can't tell."""
        if self.solver.keeps_hessian:
            return state
        changed = state.kept < state.point.x.size
        return when(changed, lambda state: self.solver.begin(problem, state), state)


def _matrix_free(problem: Problem) -> Problem:
    return problem.replace(loss=problem.loss.replace(matrix_free=True))
