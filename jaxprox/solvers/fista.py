"""The fast iterative shrinkage-thresholding algorithm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._core.iteration import State, work
from jaxprox._core.problem import Problem
from jaxprox._input.arrays import as_scalar
from jaxprox._jax.control import select
from jaxprox._jax.module import Rule
from jaxprox._jax.numerics import sum_of
from jaxprox._jax.types import ArrayLike, PyTree
from jaxprox.losses.smooth import Point, Smooth
from jaxprox.solvers.backtracking import backtrack, relaxed
from jaxprox.solvers.base import Solver


class Momentum(NamedTuple):
    previous: Point
    t: jax.Array
    lipschitz: jax.Array


def next_t(t: jax.Array) -> jax.Array:
    """Nesterov's sequence."""
    return (1 + jnp.sqrt(1 + 4 * t * t)) / 2


def overshot(state: State, ahead: jax.Array, new: jax.Array) -> jax.Array:
    """Whether the momentum opposes the step (O'Donoghue and Candès 2015), so that it restarts."""
    return sum_of((ahead - new) / state.scaling.step * (new - state.point.x)) > 0


def _extrapolated(g: Smooth, point: Point, other: Point, weight: jax.Array) -> Point:
    """g at point + weight·(point − other). Of a quadratic, only x and the gradient are kept."""
    x = point.x + weight * (point.x - other.x)
    if not g.quadratic:
        return g.evaluate(x)
    return point._replace(x=x, gradient=point.gradient + weight * (point.gradient - other.gradient))


class Accelerated(Solver):
    """A method with momentum, whose Lipschitz constant comes from backtracking."""

    decrease: jax.Array | None = None

    def __init__(self, decrease: ArrayLike = None) -> None:
        if decrease is not None:
            self.decrease = as_scalar("decrease", decrease)

    def rules(self) -> list[Rule]:
        rule = Rule("decrease must lie in (0, 1].", lambda v: (v > 0) & (v <= 1), (self.decrease,))
        return [] if self.decrease is None else [rule]

    def _published_form(self) -> Solver:
        return self.replace(published=True)

    def _next_to_try(self, lipschitz: jax.Array) -> jax.Array:
        if self.decrease is not None:
            return relaxed(lipschitz, self.decrease)
        return lipschitz if self.published else relaxed(lipschitz)


class FISTA(Accelerated):
    """x ← prox(y − T∇g(y)/L), with y extrapolated from the last two x (Beck and Teboulle 2009).

    L comes from backtracking and may fall again, the momentum restarts when it opposes the step,
    and T is `ProxGradient`'s diagonal scaling. On a quadratic g a step takes one product.

    As published, T = I, L starts at 1 and can only double, and there are no restarts.

    Args:
        decrease: The factor, in (0, 1], by which L is lowered after each step. By default 0.96,
            and 1 as published.
    """

    def start(self, problem: Problem, state: State) -> PyTree:
        one = jnp.ones_like(state.tol)
        # The paper's second step has no momentum yet, so its sequence starts one term earlier.
        return Momentum(state.point._replace(cache=None), 0 * one if self.published else one, one)

    def advance(self, problem: Problem, state: State) -> State:
        previous, t, lipschitz = state.memory
        g, following = problem.g, next_t(t)
        ahead = _extrapolated(g, state.point, previous, (t - 1) / following)
        if not g.quadratic:  # The momentum may leave g's domain.
            following = jnp.where(ahead.finite, following, 1)
            ahead = select(ahead.finite, ahead, state.point)
        trial = backtrack(problem, state, ahead, lipschitz, doubling=self.published)
        lipschitz = self._next_to_try(trial.lipschitz)
        if not self.published:
            following = jnp.where(overshot(state, ahead.x, trial.point.x), 1, following)
        return state.moved(
            trial.point,
            trial.cost + work(evaluations=0 if g.quadratic else 1),
            dual=trial.extra,
            memory=Momentum(state.point._replace(cache=None), following, lipschitz),
            step_size=1 / trial.lipschitz,
        )
