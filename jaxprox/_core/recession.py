"""Finding a direction along which f falls for ever, so that no minimiser exists.

Separable classes and counts that are all zero have one. Far along it the gradient and the
curvature sink below rounding, where the stopping test can no longer see them. So a solve that
passes is asked once more: has x a part on which g has lost its curvature, and does g fall along
that part as an exponential tail does?
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.problem import Problem
from jaxprox._input.arrays import extreme
from jaxprox._jax.control import repeat, when
from jaxprox._jax.numerics import eps, largest, quotient, reduce_together, some
from jaxprox._jax.types import Product, Scalar
from jaxprox._linalg.krylov import conjugate_gradients
from jaxprox.losses.predictor import RowTerms
from jaxprox.losses.smooth import Point

# Inverse iteration: its most rounds, and the accuracy and the most products of each. A round costs
# the flat part at most a thirtieth, so two thirds of it are left.
_ROUNDS, _ACCURACY, _MAX_PRODUCTS = 12, 1e-4, 200
# A third of the way back along a tail, the slope is below this share of that at its start. A square
# has a third there, and even a fifth power has more.
_TAIL = 1 / 100
# No tail is lost in rounding while the predictions are all within this of zero.
_MODERATE = 4


def direction(
    problem: Problem, point: Point, start: jax.Array, tol: jax.Array, wanted: Scalar = True
) -> jax.Array:
    """The part of x that is running to infinity, scaled by its curvature at `start`, or zeros."""
    x, free = point.x, _unresisted(problem, point.x)
    if not (predictor := problem.predictor):
        wanted &= some(free)
    else:
        features = free.reshape(predictor.model.X.shape[1], -1)
        wanted &= some(features[: len(features) - predictor.model.intercept])
        wanted &= largest(predictor.model.with_offset(RowTerms.at(point).predictions)) > _MODERATE

    def search(zeros: jax.Array, problem: Problem, point: Point, start: jax.Array) -> jax.Array:
        g = problem.loss
        origin = g.evaluate(zeros if predictor else start)
        root = jnp.where(free, jnp.sqrt(jnp.abs(g.diagonal(origin))), 0)
        product = g.hessian(point)
        flat = _flat_part(lambda v: quotient(product(quotient(v, root)), root), root * x, tol)
        return jnp.where(_is_tail(problem, point, flat, root), flat, 0)

    return when(wanted, search, jnp.zeros_like(x), problem, point, start)


def _unresisted(problem: Problem, x: jax.Array) -> jax.Array:
    """The coordinates that h would let grow without bound."""
    far = jnp.sign(x) * extreme(x.dtype) ** 0.5
    free = problem.h.prox(far, jnp.full_like(x, extreme(x.dtype)), None)[0] == far
    if problem.remainder is not None:  # A nonconvex penalty levels off.
        pull = jax.grad(problem.remainder)(x)
        free &= pull * x <= 0  # Unlike a ridge in g.
        free |= (pull != 0) & (jnp.abs(pull + jax.grad(problem.h)(x)) <= 8 * eps(x) * jnp.abs(pull))
    return free & (x != 0)


def flat_curvature(tol: jax.Array) -> jax.Array:
    """The curvature, relative to that at the start, below which the stopping test can miss one."""
    return 30 * jnp.clip(tol, eps(tol) ** 0.6, 1e-3)


def _flat_part(hessian: Product, x: jax.Array, tol: jax.Array) -> jax.Array:
    """The part of x in the Hessian's eigenvectors whose curvature the stopping test can miss."""
    ridge = flat_curvature(tol)

    def damp(carry: tuple[jax.Array, jax.Array]) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        v, rounds = carry
        curved = conjugate_gradients(
            lambda u: hessian(u) + ridge * u, hessian(v), _ACCURACY, _MAX_PRODUCTS, truncate=True
        )[0]
        v -= curved
        changing = jnp.minimum(largest(v) / 10, largest(curved)) > _ACCURACY * largest(x)
        return (v, rounds + 1), (rounds < _ROUNDS) & changing

    return repeat(damp, (x, jnp.int32(1)))[0]


def _is_tail(problem: Problem, point: Point, flat: jax.Array, root: jax.Array) -> jax.Array:
    """Whether g's slope along the move shrinks exponentially, and keeps its sign."""
    g, here, move = problem.loss, point.x, quotient(flat, root)
    if predictor := problem.predictor:
        g, here = predictor.outer, RowTerms.at(point).predictions
        move = flat = predictor.model.identifiable(predictor.predict(move))
    move = jnp.where(jnp.abs(flat) > 64 * eps(move) * largest(flat), move, 0)

    def slope(t: jax.Array) -> list[jax.Array]:
        terms = g.evaluate(here + t * move).gradient * move
        return reduce_together(sums=[terms, jnp.abs(terms)])

    (back, near, ahead), sizes = lax.map(slope, jnp.array([-1, -1 / 3, 2], move.dtype))
    rounding = 8 * eps(move) * (0 if predictor and predictor.model.elementwise else sizes[0])
    # A plain function whose slope has vanished may just be flat there, as a hinge is.
    falls = near < (rounding if predictor else 0)
    shrinks = falls & (near > _TAIL * back) & (back < -1e-3 * sizes[0])
    return shrinks & (ahead <= 1e-3 * sizes[2] + rounding)
