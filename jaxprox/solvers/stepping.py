"""A solver that the caller steps, with a g and an h that may change in between."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.arguments import Arguments, default_tol
from jaxprox._core.iteration import State, work
from jaxprox._core.method import Request
from jaxprox._core.problem import Problem
from jaxprox._jax.control import has_doubled, select
from jaxprox._jax.layout import ravel
from jaxprox._jax.module import all_hold
from jaxprox._jax.numerics import eps
from jaxprox._jax.program import program
from jaxprox._jax.types import PyTree
from jaxprox._jax.xla import without_constant_folding
from jaxprox.losses.smooth import Point
from jaxprox.solvers.base import Solver, SolverState
from jaxprox.solvers.plan import Plan

# A value of g at the same x that differs by more roundings than these is that of another g.
_ROUNDINGS = 64


def init(solver: Solver, arguments: Arguments) -> SolverState:
    return _init(solver.bind(arguments.terms.layout, arguments.dtype), arguments)


def step(solver: Solver, arguments: Arguments, state: SolverState) -> SolverState:
    solver = solver.bind(arguments.terms.layout, arguments.dtype)
    if state._state.scaling is None:  # From a pickle of version 1.
        state = state.replace(_state=_completed(state._state, _init(solver, arguments)._state))
    return _step(solver, arguments._replace(x0=None), state._state)


def _completed(stored: State, fresh: State) -> State:
    """A new state with the stored one's counts, and with its memory wherever that fits."""

    def fits(part: PyTree) -> bool:
        shapes = [jax.tree.map(jnp.shape, each) for each in (part, stored.memory)]
        return type(part) is type(stored.memory) and shapes[0] == shapes[1] != ()

    memory = jax.tree.map(lambda a: stored.memory if fits(a) else a, fresh.memory, is_leaf=fits)
    return fresh._replace(counts=stored.counts, memory=memory)


class _Unscreened(Problem):
    """A problem whose g may change at each step, so that a working set would never be reused."""

    def __init__(self, arguments: Arguments) -> None:
        loss = without_constant_folding(arguments.loss)
        if loss.has_kink:
            raise ValueError(f"{type(loss).__name__} can't be stepped by hand; use jp.minimize.")
        super().__init__(loss.parametrize(tuple(False for _ in arguments.free)).g, arguments.terms)

    def working_set_size(self) -> int:
        return 0


def _point_at(x: jax.Array, problem: Problem, arguments: Arguments) -> Point:
    """g at x. Input that is out of range makes its value NaN, and so the residual infinite."""
    point = problem.g.evaluate(problem.feasible(x))
    return point._replace(value=jnp.where(all_hold(arguments.rules()), point.value, jnp.nan))


@program
def _init(solver: Solver, arguments: Arguments) -> SolverState:
    problem, yes = _Unscreened(arguments), jnp.asarray(True)
    method = Plan(solver, may_outgrow=True).by_hand(problem)
    point = _point_at(ravel(arguments.start), problem, arguments)
    tol = jnp.asarray(default_tol(arguments.dtype), arguments.dtype)
    state = method.begin(problem, State.at(problem, point, tol, work(evaluations=1)))
    state = method.iterate(problem, state, Request(~yes, yes))
    return _reported(problem, state)


@program
def _step(solver: Solver, arguments: Arguments, state: State) -> SolverState:
    problem = _Unscreened(arguments)
    method = Plan(solver, may_outgrow=True).by_hand(problem)
    point = _point_at(state.point.x, problem, arguments)
    rounding = _ROUNDINGS * eps(point.x) * (jnp.abs(point.value) + state.scaling.magnitude)
    changed = jnp.abs(point.value - state.point.value) > rounding
    # A column that one minibatch hardly sees must not get a step that is far too long for the next.
    problem = problem.replace(least_diagonal=jnp.where(changed, state.scaling.diagonal, 0))
    state = state._replace(point=point, counts=state.counts + work(evaluations=1))
    state = state.with_violation(problem)._replace(memory=method.invalidated(state.memory, 0))
    if not method.outlives_g:
        state = select(changed, method.begin(problem, state), state)

    def iterate(k: jax.Array, new: State) -> State:
        # No goal of its own, so that the caller may go on past the default tolerance.
        tol = jnp.where(k == 0, jnp.minimum(state.tol, state.residual / 100), state.tol)
        passes = new.with_violation(problem).violation <= state.tol
        thorough = (k == 1) & (has_doubled(new.iterations, 1) | passes)
        return method.iterate(problem, new._replace(tol=tol), Request(k == 0, thorough))

    new = lax.fori_loop(0, 2, iterate, state)  # The first steps, and the second tests.
    worse = (state.residual <= state.tol) & (new.residual > state.tol)
    harmful = ~jnp.isfinite(new.residual) | worse
    new = select(harmful, state._replace(counts=new.counts), new)
    return _reported(problem, new)


def _reported(problem: Problem, state: State) -> SolverState:
    x = problem.h.layout.unravel(state.point.x)
    return SolverState(state, x, problem.objective(state.point))
