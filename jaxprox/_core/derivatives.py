"""All that is differentiable in a solution, for each kind of problem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._core import implicit, kkt
from jaxprox._core.fixed_point import Factorisation, FixedPoint
from jaxprox._core.lagrangian import Lagrangian
from jaxprox._core.polyhedral import Polyhedral
from jaxprox._core.problem import Problem
from jaxprox._jax.layout import ravel
from jaxprox.penalties.coupled import Stack


class Differentiable(NamedTuple):
    """In the solver's variables. Each must still pass through `or_nan`."""

    x: jax.Array
    value: jax.Array
    multipliers: tuple[jax.Array, ...] = ()
    subgradient: jax.Array | None = None
    """For a loss with a kink, the one that proves x optimal."""


def with_derivatives(
    problem: Problem, found: FixedPoint, kept: Factorisation | None = None
) -> Differentiable:
    if isinstance(problem, Polyhedral):
        x, value, v = jnp.split(kkt.attach(problem, found), [found.x.size, found.x.size + 1])
        rows = problem.loss_rows and slice(*problem.loss_rows)
        slopes = v[rows] @ problem.ranges.matrix[rows] if rows else None
        return Differentiable(x, value[0], problem.of_constraints(v), slopes)
    if isinstance(problem, Lagrangian):
        at, coupled = problem.following_data(found), problem.coupled
        both = implicit.attach(problem.at(at), found, kept)
        multipliers = coupled.of_constraints(problem.parts(at)[0].values) if coupled else ()
        slopes = problem.smoothed(at).evaluate(both[:-1]).gradient if problem.model else None
        return Differentiable(both[:-1], both[-1], multipliers, slopes)
    both, h = implicit.attach(problem, found, kept), problem.h
    if not h.multiplier_shapes:
        return Differentiable(both[:-1], both[-1])
    # At a fixed point, the dual of the prox is that of the problem.
    dual = problem.forward_backward(problem.g.evaluate(both[:-1]), found.step, found.dual)[1]
    coupled = Stack([each.coupled for each in h.penalties], h.layout)
    return Differentiable(both[:-1], both[-1], coupled.of_constraints(ravel(dual and dual.guesses)))
