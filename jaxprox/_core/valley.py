"""The stopping test's Newton step, for a method whose own step is not one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxprox._core.iteration import State, work
from jaxprox._core.optimality import (
    change_in_predictions,
    relative_decrement,
    shortfall,
    visible_violation,
)
from jaxprox._core.problem import Problem
from jaxprox._jax.control import when
from jaxprox._jax.numerics import (
    null_curvature,
    sum_of,
)
from jaxprox._jax.types import Product, Scalar
from jaxprox._linalg.fixed_point import FixedPointSystem
from jaxprox._linalg.krylov import conjugate_gradients
from jaxprox.losses.smooth import Point

# Conjugate gradients find a valley once they have dealt with the few steepest directions.
_MAX_PRODUCTS = 25


def with_valley_test(state: State, problem: Problem, hessian: Callable[[Point], Product]) -> State:
    """The state with its Newton step measured, if nothing else is left to verify."""

    def measure(old: tuple[jax.Array, jax.Array], point: Point) -> tuple[jax.Array, jax.Array]:
        length, products = _newton_step_length(problem, state._replace(point=point), hessian(point))
        cost = work(evaluations=problem.loss.evaluations_in_test(point, products))
        return length / state.violation, old[1] + cost

    wanted = state.verified & (state.violation <= state.tol)
    conditioning, step = state.conditioning, state.scaling.step
    if not problem.h.iterative:
        move = problem.forward_backward(state.point, step, None)[0] - state.point.x
        if (bound := problem.g.newton_step_bound(state.point, move / step)) is not None:
            suffices = wanted & (bound**2 <= state.tol)
            conditioning = jnp.where(suffices, bound / state.violation, conditioning)
            wanted &= ~suffices
    conditioning, counts = when(wanted, measure, (conditioning, state.counts), state.point)
    return state._replace(conditioning=conditioning, counts=counts)


def _newton_step_length(
    problem: Problem, state: State, hessian: Product
) -> tuple[jax.Array, Scalar]:
    """The relative Newton step, for a solver with no factorisation, and the products it took.

    It is the semismooth Newton step, from a few steps of conjugate gradients, which can only fall
    short of it. For an iterative prox it is just the proximal gradient step.
    """
    point, scaling = state.point, state.scaling
    target = problem.forward_backward(point, scaling.step, state.dual)[0]
    move, decrease = target - point.x, jnp.abs(problem.predicted_change(point, target))
    products: Scalar = 0
    if not problem.h.iterative:
        ridge = null_curvature(move) / scaling.step
        system = FixedPointSystem.at(
            lambda u: problem.h.prox(u, scaling.step, None)[0],
            point.x - scaling.step * point.gradient,
            lambda v: hessian(v) + ridge * v,
            scaling.step,
        )
        # Off the support the move is within the tolerance, so its effect on the rest is left out.
        accuracy, rhs = visible_violation(state.tol) / state.violation, system.P(move / system.root)
        z, _, products = conjugate_gradients(system.M, rhs, accuracy, _MAX_PRODUCTS, truncate=True)
        correction = jnp.where(accuracy < 1, system.correction(move, z), 0)
        move, decrease = move + correction, decrease + jnp.abs(sum_of(z * rhs))
    along = problem.predictor.predict(move) if problem.predictor else None
    factor = shortfall(problem, point, scaling, move, along)
    if along is not None:
        return change_in_predictions(problem, point, scaling, move, along, factor), products
    return relative_decrement(point, scaling, hessian, target, factor * decrease), products + 1
