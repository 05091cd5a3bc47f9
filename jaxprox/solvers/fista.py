"""The fast iterative shrinkage-thresholding algorithm."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.iteration import State, work
from jaxprox._core.problem import Problem
from jaxprox._input.arrays import as_scalar
from jaxprox._jax.control import select
from jaxprox._jax.module import Rule
from jaxprox._jax.numerics import quotient, reduce_together, sum_of
from jaxprox._jax.platform import by_platform
from jaxprox._jax.types import ArrayLike, Product, PyTree, Scalar
from jaxprox.losses.smooth import Point, Smooth
from jaxprox.solvers.backtracking import backtrack, judged, relaxed
from jaxprox.solvers.base import Solver
from jaxprox.solvers.inner import QuadraticModel

# Steps on a quadratic between tests on an accelerator, where each test is a wait for the host.
_BLOCK = 16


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
    ahead = _along_line(point, other, weight)
    return ahead if g.quadratic else g.evaluate(ahead.x)


def _along_line(point: Point, other: Point, weight: jax.Array) -> Point:
    x = point.x + weight * (point.x - other.x)
    return point._replace(x=x, gradient=point.gradient + weight * (point.gradient - other.gradient))


def block_of_steps(
    product: Product,
    prox: Callable[[jax.Array, jax.Array], jax.Array],
    step: jax.Array,
    point: Point,
    momentum: Momentum,
    count: int,
) -> tuple[Point, Momentum]:
    """So many of FISTA's steps on a quadratic, with no test. Only x and the gradient are kept.

    Backtracking would be a loop, so a step that refuses its constant just leaves x where it is.
    """

    def one(_: jax.Array, carry: tuple[Point, Momentum]) -> tuple[Point, Momentum]:
        point, (previous, t, L) = carry
        ahead = _along_line(point, previous, (t - 1) / (following := next_t(t)))
        x = prox(ahead.x - step / L * ahead.gradient, step / L)
        new = point._replace(x=x, gradient=point.gradient + product(x - point.x))
        move = x - ahead.x
        factors = new.gradient - ahead.gradient, move / step, (point.x - x) / step
        rise, square, opposed = reduce_together(sums=[move * each for each in factors])
        passed, raised = judged(L, quotient(rise, square))
        moved = new, Momentum(point, jnp.where(opposed > 0, 1, following), relaxed(L))
        return select(passed, moved, (point, Momentum(previous, t, raised)))

    return lax.fori_loop(0, count, one, (point, momentum))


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

    def run_while(self, problem: Problem, state: State, going: Callable[[State], Scalar]) -> State:
        singly = functools.partial(super().run_while, problem, going=going)
        g, h, plain = problem.g, problem.h, not self.published and self.decrease is None
        if not (plain and isinstance(g, QuadraticModel)) or h.iterative:
            return singly(state)

        def block(old: State) -> State:
            point, momentum = block_of_steps(
                g.hessian(old.point),
                lambda u, step: h.prox(u, step, None)[0],
                old.scaling.step,
                old.point,
                old.memory,
                _BLOCK,
            )
            counts = old.counts + work(iterations=_BLOCK, evaluations=_BLOCK, prox_evals=_BLOCK)
            point = g.point_at(point.x, point.gradient)
            return old._replace(point=point, memory=momentum, counts=counts).with_violation(problem)

        return by_platform(state, cpu=singly, accelerator=lambda s: lax.while_loop(going, block, s))
