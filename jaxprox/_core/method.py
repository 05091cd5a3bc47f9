"""What the loop asks of a method."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._core.fixed_point import Factorisation
from jaxprox._core.iteration import State
from jaxprox._core.problem import Multipliers, Problem
from jaxprox._core.scaling import Scaling
from jaxprox._core.valley import with_valley_test
from jaxprox._jax.control import when
from jaxprox._jax.module import Module
from jaxprox._jax.types import PyTree, Scalar
from jaxprox.losses.smooth import Point


class Request(NamedTuple):
    """What the loop wants of one iteration, and what it knows that a method does not."""

    may_step: Scalar
    thorough: Scalar
    """Whether the test is to take a new scaling and all coordinates, so that it can end a solve."""
    idle: Scalar = 0
    """Iterations since the objective or the residual last fell."""
    trend: Point | None = None
    """On a path, the changes in x and in the gradient that the last solutions extrapolate to."""


class Ending(NamedTuple):
    """How a run ended. What a method has no means to tell is `None`."""

    problem: Problem
    """The one that x solves."""
    state: State
    factorisation: Factorisation | None = None
    multipliers: Multipliers | jax.Array | None = None
    infeasible: jax.Array | None = None
    outgrown: jax.Array | None = None
    """Whether it stopped for want of steps on all of x, which the plan had left out."""
    unbounded: jax.Array | None = None
    curved: jax.Array | None = None
    """Whether g has kept too much curvature for any coefficient to be running to infinity."""


class Method(Module):
    """An algorithm as the loop runs it. The defaults suit any that has only `advance`."""

    static: ClassVar[tuple[str, ...]] = ("published",)
    published: bool = False
    """Whether it takes the steps of its paper, inside `AsPublished`."""
    max_iter: int = 100_000
    """The default bound on its steps."""
    patience: int = 500
    """Steps without progress before it has stalled."""
    keeps_hessian: bool = False
    """Whether its memory outlives a change of h or of the working set."""
    outlives_g: bool = False
    """Whether its memory is still of use for another minibatch, as momentum is not."""

    def advance(self, problem: Problem, state: State) -> State:
        """One step."""
        raise NotImplementedError

    def check(self, problem: Problem, point: Point) -> None:
        """Raise, naming a method that would work, if this one can't solve the problem."""

    def start(self, problem: Problem, state: State) -> PyTree:
        """The memory to begin with. The state's scaling is not yet known."""
        return None

    def resume(self, problem: Problem, state: State) -> PyTree:
        """The memory to begin with, given that of a solve with the same g."""
        return self.start(problem, state)

    def invalidated(self, memory: PyTree, unchanged: Scalar) -> PyTree:
        """The memory after g has changed in all but the last `unchanged` entries of x."""
        return memory

    def expected_residual(self, memory: PyTree) -> Scalar:
        """What the last step should have brought the residual to."""
        return jnp.inf

    def has_progressed(self, memory: PyTree) -> Scalar:
        """Whether the last step gained something that the objective and residual need not show."""
        return False

    def iterate(self, problem: Problem, state: State, request: Request) -> State:
        """Test x, and unless it passes take a step. The residual is that before the step."""
        # Momentum needs the scaling to hold still in between.
        scaling = when(
            request.thorough,
            lambda _, point: self.scaling_at(problem, state, point),
            state.scaling,
            state.point,
        )
        tested = state._replace(scaling=scaling, verified=jnp.asarray(request.thorough))
        tested = with_valley_test(self.with_violation(problem, tested), problem, problem.g.hessian)
        going = request.may_step & tested.unfinished
        return when(going, lambda state: self.advance(problem, state), tested)

    def finish(self, problem: Problem, state: State) -> Ending:
        return Ending(problem, state)

    def begin(self, problem: Problem, state: State) -> State:
        self.check(problem, state.point)
        return state._replace(memory=self.start(problem, state))

    def scaling_at(self, problem: Problem, state: State, point: Point) -> Scaling:
        return Scaling.at(problem, point, problem.loss.diagonal(point))

    def with_violation(self, problem: Problem, state: State) -> State:
        return state.with_violation(problem)
