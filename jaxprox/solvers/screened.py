"""Any solver's steps, on the few rows of x that matter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._core.fixed_point import Factorisation
from jaxprox._core.iteration import State
from jaxprox._core.method import Ending, Method, Request
from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Scaling
from jaxprox._core.working_set import Selection
from jaxprox._jax.control import when, when_or_select
from jaxprox._jax.types import PyTree, Scalar

# While more rows than this join the set at once, a step only has to show which of them matter.
_MANY_VIOLATORS, ROUGH_TOL = 32, 2e-2


class _Screening(NamedTuple):
    selection: Selection
    complete: jax.Array
    """Whether the gradient is known off the set too."""
    scaling: Scaling
    on_set: PyTree
    on_all: PyTree
    """The solver's scaling and memory on the set, and its memory on all of x."""


class Screened(Method):
    """What the plan makes of `WorkingSet`: a method for the set, and perhaps one for all of x."""

    static = ("max_iter", "patience")

    def __init__(self, on_set: Method, on_all: Method | None) -> None:
        self.on_set, self.on_all = on_set, on_all
        self.max_iter, self.patience = on_set.max_iter, on_set.patience

    def start(self, problem: Problem, state: State) -> _Screening:
        selection = Selection.empty(problem, state.tol.dtype)
        part = selection.subspace(problem)
        scaling = Scaling.blank(part.take(state.point.x))
        there = state._replace(point=part.point(state.point), scaling=scaling)
        on_set = self.on_set.begin(part.problem, there).memory
        on_all = self.on_all and self.on_all.begin(problem.without_matrices(), state).memory
        return _Screening(selection, jnp.asarray(True), scaling, on_set, on_all)

    def resume(self, problem: Problem, state: State) -> _Screening:
        selection, _, scaling, on_set, on_all = state.memory
        part = selection.subspace(problem)
        there = state._replace(point=part.point(state.point), scaling=scaling, memory=on_set)
        if self.on_all:
            on_all = self.on_all.resume(problem.without_matrices(), state._replace(memory=on_all))
        on_set = self.on_set.resume(part.problem, there)
        return _Screening(selection, jnp.asarray(True), scaling, on_set, on_all)

    def invalidated(self, memory: _Screening, unchanged: Scalar) -> _Screening:
        fits = memory.selection.fits & (unchanged > 0)
        return memory._replace(selection=memory.selection._replace(fits=fits))

    def expected_residual(self, memory: _Screening) -> Scalar:
        on_set = self.on_set.expected_residual(memory.on_set)
        if self.on_all is None:
            return on_set
        return jnp.where(
            memory.selection.fits, on_set, self.on_all.expected_residual(memory.on_all)
        )

    def finish(self, problem: Problem, state: State) -> Ending:
        selection = state.memory.selection
        kept = self.on_set.finish(problem, state._replace(memory=state.memory.on_set)).factorisation
        if kept:
            kept = Factorisation(kept.factor.cleared(~selection.fits), *selection[:2])
        return Ending(problem, state, kept, outgrown=None if self.on_all else ~selection.fits)

    def iterate(self, problem: Problem, state: State, request: Request) -> State:
        old = state.memory.selection
        step = state.memory.scaling.shortest_step
        new = old.updated(problem, state.point, jnp.where(step > 0, step, 1))
        if new.rows.size < new.members.size:  # Without progress, the set is the suspect.
            stuck = (new.violators > 0) & (request.idle >= self.patience // 2)
            new = new._replace(fits=new.fits & ~stuck)
        state = state._replace(memory=state.memory._replace(selection=new))

        if (method := self.on_all) is None:
            state = self._on_set(
                problem, state, request._replace(may_step=request.may_step & new.fits)
            )
            violation = jnp.where(new.fits, state.violation, 1)
            return state._replace(violation=violation, verified=state.verified | ~new.fits)

        def on_all(state: State, problem: Problem) -> State:
            whole, own = problem.without_matrices(), state._replace(memory=state.memory.on_all)
            own = _renewed(method, whole, own, jnp.where(old.fits, 0, jnp.int32(own.point.x.size)))
            own = method.iterate(whole, own, request._replace(thorough=request.thorough | old.fits))
            return own._replace(memory=state.memory._replace(on_all=own.memory))

        state = when(new.fits, lambda s, p: self._on_set(p, s, request), state, problem)
        return when(~new.fits, on_all, state, problem)

    def _on_set(self, problem: Problem, state: State, request: Request) -> State:
        (selection, complete, scaling, memory, on_all), tol = state.memory, state.tol
        part, unchanged = selection.subspace(problem), selection.unchanged(problem)
        growing = (selection.violators > _MANY_VIOLATORS) & (request.idle == 0)
        own = state._replace(
            point=part.point(state.point),
            scaling=scaling,
            tol=jnp.where(growing, jnp.maximum(tol, ROUGH_TOL), tol),
            memory=memory,
        )
        own = _renewed(self.on_set, part.problem, own, unchanged)
        trend, changed = request.trend and part.point(request.trend), unchanged < part.at.size
        on_set = request._replace(thorough=request.thorough | changed, trend=trend)
        own = self.on_set.iterate(part.problem, own, on_set)

        stepped, zeros = own.iterations > state.iterations, jnp.zeros_like(state.point.x)
        # The other rows' gradient takes a pass over the data, so it waits while the set is settled.
        partial = stepped & ~growing & (self.on_set.expected_residual(own.memory) > tol)
        partial &= request.idle + 1 < self.patience // 2
        gradient = part.put(own.point.gradient, jnp.where(stepped, 0, state.point.gradient))
        point = own.point._replace(x=part.put(own.point.x, zeros), gradient=gradient)
        point = when_or_select(
            ~partial & (stepped | ~complete), lambda p: problem.extend(p.x, p.cache), point
        )
        settled = ~growing & (selection.excess <= tol) & complete
        step = part.put(own.scaling.step, zeros + own.scaling.shortest_step)
        return own._replace(
            point=point,
            scaling=own.scaling._replace(diagonal=zeros, scale=zeros, step=step),
            violation=jnp.maximum(own.violation, selection.excess),
            verified=own.verified & (settled | (complete & ~request.may_step)),
            tol=tol,
            memory=_Screening(selection, ~partial, own.scaling, own.memory, on_all),
        )


def _renewed(method: Method, problem: Problem, state: State, unchanged: jax.Array) -> State:
    """The state for an x of which only the last `unchanged` entries mean what they did."""
    if method.keeps_hessian:
        return state._replace(memory=method.invalidated(state.memory, unchanged))
    return when(unchanged < state.point.x.size, lambda state: method.begin(problem, state), state)
