"""What a solver can do."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.arguments import Arguments, default_tol, read_arguments
from jaxprox._core.implicit import Factorisation
from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Scaling
from jaxprox._core.state import State, work
from jaxprox._input.arrays import cast
from jaxprox._jax.control import has_doubled, select, when
from jaxprox._jax.layout import Layout, ravel
from jaxprox._jax.module import Module, all_hold
from jaxprox._jax.program import program
from jaxprox._jax.types import DType, PenaltyTree, PyTree, Scalar
from jaxprox._jax.xla import without_constant_folding
from jaxprox.losses.base import Objective
from jaxprox.losses.smooth import Point
from jaxprox.solution import Stats


class SolverState(Module):
    """The state of a solver that the caller steps: a pytree with `x`, `residual` and `stats`.

    `x` is the current iterate, shaped like `x0`.
    """

    def __init__(self, state: State, x: PyTree) -> None:
        self._state, self.x = state, x

    @property
    def residual(self) -> jax.Array:
        """The measure that `minimize` compares with `tol`."""
        return self._state.residual

    @property
    def stats(self) -> Stats:
        """The work so far."""
        return self._state.stats


class Method(Module):
    """How the package runs a solver. The defaults suit any that has only `advance`."""

    static: ClassVar[tuple[str, ...]] = ("published",)
    published: bool = False
    """Whether it takes the steps of its paper, inside `AsPublished`."""
    max_iter: int = 100_000
    """The default bound on its steps."""
    max_inner: int = 2000
    """The default bound on its steps as an inner solver."""
    patience: int = 500
    """Steps without progress before it has stalled."""
    needs_user_variables: bool = False
    """Whether x must be neither recoded nor restricted."""
    keeps_hessian: bool = False
    """Whether its memory outlives a change of h or of the working set, going by `State.kept`."""

    def advance(self, problem: Problem, state: State) -> State:
        """One step."""
        raise NotImplementedError

    def start(self, problem: Problem, state: State) -> PyTree:
        """The memory to begin with. The state's scaling is not yet known."""
        return None

    def check(self, problem: Problem, point: Point) -> None:
        """Raise, naming a method that would work, if this one can't solve the problem."""

    def bind(self, layout: Layout, dtype: DType) -> Self:
        """The solver with its numbers in `dtype` and its functions traced."""
        parts = {name: part for name, part in self._fields().items() if hasattr(part, "bind")}
        numbers = cast(self.replace(**dict.fromkeys(parts)), dtype)
        return numbers.replace(**{name: part.bind(layout, dtype) for name, part in parts.items()})

    def reformulate(self, problem: Problem, dtype: DType) -> Problem:
        """The problem as this method needs it."""
        return problem

    def finish(self, problem: Problem, state: State) -> tuple[Problem, State, PyTree, Scalar]:
        """The problem that x solves, the state, any multipliers, and whether no x is feasible."""
        return problem, state, None, False

    def scaling_at(self, problem: Problem, state: State, point: Point) -> Scaling:
        return Scaling.at(problem, point, problem.loss.diagonal(point))

    def suited_to(self, problem: Problem) -> "Method":
        """What to run on this problem."""
        return self

    def begin(self, problem: Problem, state: State) -> State:
        self.check(problem, state.point)
        return state._replace(memory=self.start(problem, state))

    def resume(self, problem: Problem, state: State) -> PyTree:
        """The memory to begin with, given that of a solve with the same g."""
        return self.start(problem, state)

    def factorisation(self, problem: Problem, state: State) -> Factorisation | None:
        """What the derivative can use of the last state."""
        return None

    def with_violation(self, problem: Problem, state: State) -> State:
        return state.with_violation(problem)

    def turn(self, problem: Problem, state: State, may_step: Scalar, thorough: Scalar) -> State:
        """Test x, and unless it passes take a step. The residual is that before the step."""
        # Momentum needs the scaling to hold still in between.
        scaling = when(
            thorough,
            lambda _, point: self.scaling_at(problem, state, point),
            state.scaling,
            state.point,
        )
        tested = self.with_violation(problem, state._replace(scaling=scaling, verified=thorough))
        tested = tested.with_valley_test(problem, problem.g.hessian)
        return when(may_step & tested.unfinished, lambda s: self.advance(problem, s), tested)

    def iterate(self, problem: Problem, state: State, going: Callable[[State], Scalar]) -> State:
        """Run as an inner solver: step while `going`, with nothing recorded."""
        return lax.while_loop(
            going, lambda s: self.with_violation(problem, self.advance(problem, s)), state
        )


class Solver(Method):
    """A method for g + h. Pass one to `minimize`, or step it yourself.

    >>> g, h, solver = lambda x: jnp.sum((x - 3) ** 2) / 2, penalties.L1(1.0), solvers.FISTA()
    >>> state = solver.init(g, h, jnp.zeros(2))
    >>> while state.residual > 1e-5:
    ...     state = solver.step(g, h, state)
    >>> state.x.round(3)
    Array([2., 2.], dtype=float32)

    A method defines `advance`, and `start` if it has a memory.
    """

    def _published_form(self) -> "Solver":
        """The form of this solver that `AsPublished` runs."""
        raise ValueError(
            f"solvers.{type(self).__name__} has no published form for solvers.AsPublished to run; "
            "use solvers.FISTA() or solvers.ProxNewton(), say, or leave AsPublished out."
        )

    def init(self, g: Objective, h: PenaltyTree = None, x0: PyTree = None) -> SolverState:
        """The state at `x0`, with g and h as `minimize` takes them."""
        arguments = read_arguments(g, h, x0)
        return _init(self.bind(arguments.terms.layout, arguments.dtype), arguments)

    def step(self, g: Objective, h: PenaltyTree, state: SolverState) -> SolverState:
        """The state after one step. g and h may differ from those of the last step."""
        arguments = read_arguments(g, h, state.x)
        solver = self.bind(arguments.terms.layout, arguments.dtype)
        if state._state.scaling is None:  # From a pickle of version 1.
            state = state.replace(_state=_completed(state._state, _init(solver, arguments)._state))
        return _step(solver, arguments._replace(x0=None), state)


def _completed(stored: State, fresh: State) -> State:
    """A new state with the stored one's counts, and with its memory wherever that fits."""

    def fits(part: PyTree) -> bool:
        shapes = [jax.tree.map(jnp.shape, each) for each in (part, stored.memory)]
        return type(part) is type(stored.memory) and shapes[0] == shapes[1] != ()

    memory = jax.tree.map(lambda a: stored.memory if fits(a) else a, fresh.memory, is_leaf=fits)
    return fresh._replace(counts=stored.counts, memory=memory)


def require_solver(name: str, solver: object, outermost: bool = False) -> Solver:
    if not isinstance(solver, Solver):
        raise TypeError(f"{name} must be a solver such as solvers.FISTA(), but is {solver!r}.")
    if solver.published and not outermost:
        raise ValueError(
            "solvers.AsPublished can't be inside another solver; put it around the outermost one, "
            "where it applies to all."
        )
    return solver


class _Unscreened(Problem):
    """A problem whose g may change at each step, so that a working set would never be reused."""

    def __init__(self, arguments: Arguments) -> None:
        loss = without_constant_folding(arguments.loss)
        if getattr(loss, "has_kink", False):
            raise ValueError(f"{type(loss).__name__} can't be stepped by hand; use jp.minimize.")
        super().__init__(loss.parametrize(tuple(False for _ in arguments.free)).g, arguments.terms)

    def working_set_size(self) -> int:
        return 0


def _point_at(x: jax.Array, problem: Problem, arguments: Arguments) -> Point:
    """g at x. Input that is out of range makes its value NaN, and so the residual infinite."""
    point = problem.g.evaluate(problem.feasible(x))
    return point._replace(value=jnp.where(all_hold(arguments.rules()), point.value, jnp.nan))


@program
def _init(solver: Method, arguments: Arguments) -> SolverState:
    problem, yes = _Unscreened(arguments), jnp.asarray(True)
    solver = solver.suited_to(problem)
    point = _point_at(ravel(arguments.start), problem, arguments)
    tol = jnp.asarray(default_tol(arguments.dtype), arguments.dtype)
    state = solver.begin(problem, State.at(problem, point, tol, work(evaluations=1)))
    state = solver.turn(problem, state, ~yes, yes)
    return SolverState(state, arguments.terms.layout.unravel(state.point.x))


@program
def _step(solver: Method, arguments: Arguments, old: SolverState) -> SolverState:
    problem, state = _Unscreened(arguments), old._state
    solver = solver.suited_to(problem)
    point = _point_at(state.point.x, problem, arguments)
    state = state._replace(point=point, counts=state.counts + work(evaluations=1))
    state = state.with_violation(problem)

    def turn(k: jax.Array, new: State) -> State:
        # No goal of its own, so that the caller may go on past the default tolerance.
        tol = jnp.where(k == 0, jnp.minimum(state.tol, state.residual / 100), state.tol)
        passes = new.with_violation(problem).violation <= state.tol
        thorough = (k == 1) & (has_doubled(new.iterations, 1) | passes)
        return solver.turn(
            problem,
            new._replace(tol=tol, kept=jnp.where(k == 0, 0, new.point.x.size).astype(jnp.int32)),
            k == 0,
            thorough,
        )

    new = lax.fori_loop(0, 2, turn, state)  # The first turn steps, and the second tests.
    worse = (state.residual <= state.tol) & (new.residual > state.tol)
    harmful = ~jnp.isfinite(new.residual) | worse
    new = select(harmful, state._replace(counts=new.counts), new)
    return SolverState(new, arguments.terms.layout.unravel(new.point.x))
