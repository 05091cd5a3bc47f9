"""What a solver can do."""

from typing import Self

import jax
import jax.numpy as jnp

from jaxprox._core.arguments import default_tol, read_arguments
from jaxprox._core.iteration import State
from jaxprox._input.arrays import cast
from jaxprox._jax.entry import entry_point
from jaxprox._jax.layout import Layout
from jaxprox._jax.module import Module
from jaxprox._jax.types import DType, PenaltyTree, PyTree
from jaxprox.losses.base import Objective
from jaxprox.solution import Stats
from jaxprox.solvers.inner import InnerSolver


class SolverState(Module):
    """The state of a solver that the caller steps, a pytree.

    Attributes:
        x: The current iterate, shaped like `x0`.
        value: g(x) + h(x), for the g and h of the last step.
        aux: The second result of that g at `x` if `has_aux=True`, else `None`.
    """

    aux: PyTree = None

    def __init__(self, state: State, x: PyTree, value: jax.Array) -> None:
        self._state, self.x, self.value = state, x, value

    @property
    @entry_point
    def converged(self) -> jax.Array:
        """Whether x passes `minimize`'s stopping test, at its default tolerance."""
        tol = default_tol(self.value.dtype)
        return self._state.verified & (self.residual <= tol) & jnp.isfinite(self.value)

    @property
    @entry_point
    def residual(self) -> jax.Array:
        """The measure that `minimize` compares with `tol`."""
        return self._state.residual

    @property
    @entry_point
    def stats(self) -> Stats:
        """The work so far."""
        return self._state.stats


class Solver(InnerSolver):
    """A method for g + h. Pass one to `minimize`, or step it yourself.

    >>> g, h, solver = lambda x: jnp.sum((x - 3) ** 2) / 2, penalties.L1(1.0), solvers.FISTA()
    >>> state = solver.init(g, h, jnp.zeros(2))
    >>> while not state.converged:
    ...     state = solver.step(g, h, state)
    >>> state.x.round(3)
    Array([2., 2.], dtype=float32)

    A method defines `advance`, and `start` if it has a memory.
    """

    needs_user_variables: bool = False
    """Whether x must be neither recoded nor restricted."""

    def bind(self, layout: Layout, dtype: DType) -> Self:
        """The solver with its numbers in `dtype` and its functions traced."""
        parts = {name: part for name, part in self._fields().items() if hasattr(part, "bind")}
        numbers = cast(self.replace(**dict.fromkeys(parts)), dtype)
        return numbers.replace(**{name: part.bind(layout, dtype) for name, part in parts.items()})

    def _published_form(self) -> "Solver":
        """The form of this solver that `AsPublished` runs."""
        raise ValueError(
            f"solvers.{type(self).__name__} has no published form for solvers.AsPublished to run; "
            "use solvers.FISTA() or solvers.ProxNewton(), say, or leave AsPublished out."
        )

    @entry_point
    def init(
        self,
        g: Objective,
        h: PenaltyTree = None,
        x0: PyTree = None,
        *,
        args: tuple[PyTree, ...] = (),
        has_aux: bool = False,
    ) -> SolverState:
        """The state at `x0`, with the arguments as `minimize` takes them."""
        from jaxprox.solvers import stepping  # It needs the plan, which knows every solver.

        state = stepping.init(self, read_arguments(g, h, x0, args, has_aux))
        return state.replace(aux=g(state.x, *args)[1]) if has_aux else state  # type: ignore[call-arg]

    @entry_point
    def step(
        self,
        g: Objective,
        h: PenaltyTree,
        state: SolverState,
        *,
        args: tuple[PyTree, ...] = (),
        has_aux: bool = False,
    ) -> SolverState:
        """The state after one step. g, h and `args` may differ from those of the last step."""
        from jaxprox.solvers import stepping

        state = stepping.step(self, read_arguments(g, h, state.x, args, has_aux), state)
        return state.replace(aux=g(state.x, *args)[1]) if has_aux else state  # type: ignore[call-arg]


def require_solver(name: str, solver: object, outermost: bool = False) -> Solver:
    if not isinstance(solver, Solver):
        raise TypeError(f"{name} must be a solver such as solvers.FISTA(), but is {solver!r}.")
    if solver.published and not outermost:
        raise ValueError(
            "solvers.AsPublished can't be inside another solver; put it around the outermost one, "
            "where it applies to all."
        )
    return solver
