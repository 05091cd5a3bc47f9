"""A quasi-Newton method on a user's function, whose own Hessian is probed as seldom as can be."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from jaxprox._core.iteration import State, work
from jaxprox._core.method import Ending, Method, Request
from jaxprox._core.problem import Problem
from jaxprox._core.recession import flat_curvature
from jaxprox._jax.control import has_doubled, when
from jaxprox._jax.numerics import diagonal_of, plus_diagonal, quotient
from jaxprox._jax.types import Product, PyTree, Scalar
from jaxprox._linalg.direct import cholesky
from jaxprox._linalg.probing import EQUILIBRATION_PRODUCTS, matrix_by_differences
from jaxprox.forcing import Adaptive
from jaxprox.hessians.quasi_newton import MODEL_ACCURACY
from jaxprox.losses.smooth import Point, Smooth
from jaxprox.losses.unravelled import Unravelled
from jaxprox.solvers.newton_step import NewtonMethod

# Steps for each product that a new scaling takes, before the first is due.
_STEPS_A_PRODUCT = 8
# After this many steps without progress, the scaling is the suspect.
_IDLE = 4


class _Memory(NamedTuple):
    own: PyTree
    hessian: jax.Array
    """As a matrix, or its diagonal if that would be too large."""
    first_diagonal: jax.Array
    stepped: jax.Array


class _Known(Smooth):
    """g, with what the last probe found in place of its Hessian."""

    def __init__(self, g: Unravelled, hessian: jax.Array) -> None:
        self.g, self.known = g, hessian

    def value(self, x: jax.Array) -> jax.Array:
        return self.g.value(x)

    def hessian(self, point: Point) -> Product:
        return self.g.hessian(point) if self.known.ndim == 1 else lambda v: self.known @ v

    def accurate_hessian(self, point: Point) -> Product:
        return self.g.hessian(point)

    def diagonal(self, point: Point) -> jax.Array:
        return _diagonal(self.known)

    def evaluations_in_test(self, point: Point, products: Scalar) -> Scalar:
        return self.g.evaluations_in(point, 1 + products * (self.known.ndim == 1))


def _diagonal(hessian: jax.Array) -> jax.Array:
    return hessian if hessian.ndim == 1 else diagonal_of(hessian)


class Probed(Method):
    """It probes at the start, before it stops, and ever more rarely in between.

    One probe serves the scaling, the stopping test and the search for a direction of recession.
    """

    static = ("max_iter", "patience")

    def __init__(self, method: Method) -> None:
        default_inner = isinstance(method, NewtonMethod) and method.parts.inner is None
        if default_inner and isinstance(forcing := cast(NewtonMethod, method).forcing, Adaptive):
            limit = jnp.minimum(forcing.limit, MODEL_ACCURACY)
            method = method.replace(forcing=forcing.replace(limit=limit))
        self.method, self.max_iter, self.patience = method, method.max_iter, method.patience

    def start(self, problem: Problem, state: State) -> _Memory:
        x = state.point.x
        as_matrix = problem.loss.forms_matrix(x.size) and not problem.matrix_free
        blank, own = (
            jnp.zeros(x.shape * (1 + as_matrix), x.dtype),
            self.method.begin(problem, state),
        )
        return _Memory(own.memory, blank, jnp.zeros_like(x), jnp.asarray(False))

    def iterate(self, problem: Problem, state: State, request: Request) -> State:
        g, (own, hessian, first, stepped) = cast(Unravelled, problem.loss), state.memory
        products = len(hessian) if hessian.ndim == 2 else EQUILIBRATION_PRODUCTS
        one_sided = hessian.ndim == 2 and g.is_differenced(state.point)

        def probe(_: jax.Array, g: Unravelled, point: Point) -> jax.Array:
            if one_sided:
                return matrix_by_differences(jax.grad(g.value), point.x, point.gradient)
            return g.matrix(point) if hessian.ndim == 2 else g.diagonal(point)

        due = has_doubled(state.iterations, _STEPS_A_PRODUCT * products)
        thorough = ~stepped | due | has_doubled(jnp.asarray(request.idle), _IDLE)
        hessian = when(thorough, probe, hessian, g, state.point)
        cost = products if one_sided else g.evaluations_in(state.point, products)
        counts = state.counts + work(evaluations=jnp.where(thorough, cost, 0))
        new = self.method.iterate(
            problem.replace(loss=_Known(g, hessian)),
            state._replace(memory=own, counts=counts),
            request._replace(thorough=thorough),
        )
        first = jnp.where(state.iterations == 0, _diagonal(hessian), first)
        stepped = new.iterations > state.iterations
        return new._replace(memory=_Memory(new.memory, hessian, first, stepped))

    def finish(self, problem: Problem, state: State) -> Ending:
        _, hessian, first, _ = state.memory
        if hessian.ndim == 1 or not problem.may_recede:
            return Ending(problem, state)
        # Among the coordinates that h lets move, a direction of recession has lost its curvature.
        x, step = state.point.x, state.scaling.step
        pushed = x - step * state.point.gradient
        free = jax.jvp(lambda u: problem.h.prox(u, step, None)[0], (pushed,), (step,))[1] != 0
        unit = jnp.where(free, quotient(1, jnp.sqrt(jnp.abs(first))), 0)
        margin = jnp.where(free, -10 * flat_curvature(state.tol), 1)
        factor = cholesky(plus_diagonal(unit[:, None] * hessian * unit[None, :], margin))
        return Ending(problem, state, curved=jnp.all(jnp.isfinite(factor)))
