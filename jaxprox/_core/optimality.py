"""The stopping test.

A solve has converged when two numbers are at most `tol`. The first is the largest KKT violation,
relative to the terms that balance in that coordinate. The second is the square of the relative
Newton step on the support, which estimates the error that is left and so sees narrow valleys.
"""

import jax
import jax.numpy as jnp

from jaxprox._core.problem import Problem, Subproblem
from jaxprox._core.scaling import Scaling
from jaxprox._jax.numerics import (
    along_rows,
    eps,
    maxima,
    quotient,
    reduce_together,
)
from jaxprox._jax.types import ArrayLike, Product
from jaxprox.losses.predictor import RowTerms
from jaxprox.losses.smooth import Point
from jaxprox.penalties.terms import PROX_ACCURACY, Dual

# A sum is known to about ε times the sum of its terms' magnitudes. With this share of that in the
# scale of the test, float32's default tolerance asks for 8 ε.
_NOISE_SHARE = 0.1
# A fit with no residual has only its predictions' range for a unit, of which this share counts.
_RANGE_SHARE = 0.01
# The test allows an error of tol^½ and rounding about tol. A step longer than this power is taken.
GAINS_DIGITS = 0.75
# A valley that the dtype's Hessian can't hold is given up if it would take this many steps. In
# float32 rounding hides most of each step along a flatter one, and one would pass by chance.
OUT_OF_REACH = {"float32": 20, "float64": 300}


def kkt_violation(
    problem: Problem, point: Point, scaling: Scaling, dual: Dual | None
) -> tuple[jax.Array, Dual | None]:
    """The first number, from the move of one proximal gradient step, and the prox's dual."""
    target, dual = problem.forward_backward(point, scaling.step, dual)
    if isinstance(problem, Subproblem):
        return _with_prox_error(scaling.length(target - point.x) / problem.unit, dual)
    x, slope, scale = jnp.abs(point.x), jnp.abs(point.gradient), scaling.scale
    # A step shorter than a coordinate's own could round its move to zero.
    hidden = eps(x) / 2 * x * jnp.maximum(1 / scaling.step - scale**2, 0)
    violation = jnp.abs(target - point.x) / scaling.step + hidden
    column_norm = jnp.sqrt(quotient(scaling.diagonal, scaling.row_curvatures))
    noise = _NOISE_SHARE * scaling.row_slopes * column_norm
    # That estimate can be far too high for a rare column, so it is capped where h takes a part.
    noise = jnp.where(violation < 0.99 * slope, jnp.minimum(noise, 100 * slope), noise)
    balance = jnp.maximum(scale * jnp.maximum(scaling.size, scale * x), slope + noise)
    terms = [(target - point.x) / scaling.step * point.x, (slope + violation + noise) * x]
    ratios = [quotient(violation, balance + violation), slope]
    worst, steepest, along, forces = reduce_together(ratios, terms)
    if problem.predictor:
        # The Newton step along x itself, which no prediction shows if x is far out in a null space.
        along = jnp.abs(along) + eps(x) / 2 * scaling.size**2
        worst = jnp.maximum(worst, _share(along, scaling.row_squares + forces) ** 2)

    # A gradient about to underflow, as with separable classes, would soon fake a zero.
    least = jnp.finfo(x.dtype).tiny / eps(x) ** 1.5
    in_range = (steepest == 0) | (steepest > least)
    if problem.predictor and problem.predictor.model.positive:
        # One long step can pass over that range. Only h can bring x back.
        in_range &= (point.value > least) | (worst > 0)
    in_range &= jnp.isfinite(steepest + scaling.magnitude + point.value)
    return _with_prox_error(jnp.where(in_range, jnp.maximum(worst, eps(x) / 2), jnp.inf), dual)


def _with_prox_error(residual: jax.Array, dual: Dual | None) -> tuple[jax.Array, Dual | None]:
    """A residual is no better than the prox that it came from, and sets the next one's accuracy."""
    if dual is None:
        return residual, None
    residual = jnp.maximum(residual, dual.error)
    return residual, dual._replace(accuracy=PROX_ACCURACY * jnp.minimum(residual, 1))


def change_in_predictions(
    problem: Problem,
    point: Point,
    scaling: Scaling,
    move: jax.Array,
    along: jax.Array,
    factor: jax.Array,
) -> jax.Array:
    """The relative length of a linear model's step, given its predictions and its shortfall.

    It is their largest change beyond rounding, over a typical working residual, so a direction
    that no row sees does not count. A row of little curvature counts for little, unless h hardly
    resists the step: such rows are all that shows a coefficient on its way to infinity.
    """
    assert problem.predictor is not None
    model, (z, _, _, curvatures) = problem.predictor.model, RowTerms.at(point)
    counted = True if model.sample_weight is None else along_rows(model.sample_weight > 0, z)
    share = quotient(z.size * jnp.abs(curvatures), scaling.row_curvatures)
    terms = [problem.h.summands(point.x + move / eps(z)), point.gradient * move]
    far, slope = reduce_together(sums=terms)
    unbounded = far * eps(z) <= jnp.abs(slope) / 10
    in_full = unbounded | model.anchored
    change = jnp.abs(model.identifiable(along)) * jnp.where(
        in_full, 1, jnp.sqrt(jnp.minimum(share, 1))
    )
    change, high, low = maxima(*(jnp.where(counted, each, -jnp.inf) for each in (change, z, -z)))
    change = jnp.maximum(factor * change - 8 * eps(z) * jnp.maximum(high, low), 0)
    residual = quotient(scaling.row_slopes, scaling.row_curvatures)
    return _share(change, residual + _RANGE_SHARE * (high + low))


def step_bound(
    problem: Problem, point: Point, scaling: Scaling, conditioning: jax.Array
) -> jax.Array:
    """A bound on that for least squares, in the root mean square, by `Factor.conditioning`."""
    move = problem.forward_backward(point, scaling.step, None)[0] - point.x
    # Rounding hides so much of each entry's move.
    length = jnp.sqrt(conditioning * scaling.square(jnp.abs(move) + eps(move) * jnp.abs(point.x)))
    residual = quotient(scaling.row_slopes, jnp.sqrt(scaling.row_curvatures))
    return _share(length, residual + _RANGE_SHARE * jnp.sqrt(scaling.row_squares))


def relative_decrement(
    point: Point, scaling: Scaling, hessian: Product, gradient_point: jax.Array, decrease: jax.Array
) -> jax.Array:
    """The relative length of any other step: the Newton decrement over x's norm in the Hessian."""
    x, move = point.x, gradient_point - point.x
    size = jnp.abs(x @ hessian(x)) + jnp.abs(point.gradient) @ (jnp.abs(x) + jnp.abs(move))
    # If x has run far along a flat direction, only the step along x itself can still be seen.
    along = jnp.abs((move / scaling.step) @ x) + eps(x) / 2 * scaling.size**2
    return jnp.maximum(jnp.sqrt(_share(jnp.abs(decrease), size)), _share(along, size))


def shortfall(
    problem: Problem, point: Point, scaling: Scaling, move: jax.Array, along: ArrayLike = None
) -> jax.Array:
    """The factor, at least 1, by which a Newton step stops short of the minimum along its line.

    A Hessian matrix loses a curvature below ε of its diagonal, and then gives a tiny step along
    such a valley. A product with g's own Hessian sees curvatures down to ε². For a linear model,
    `along` is the step's change in the predictions.
    """
    if problem.remainder is not None:
        return jnp.ones((), move.dtype)
    if g := problem.predictor:
        along, (z, _, gradient, curvatures) = g.model.identifiable(along), RowTerms.at(point)
        curving = g.model.curvature_terms(z, curvatures, along)
        noise = quotient(scaling.row_slopes, jnp.sqrt(scaling.row_curvatures))
    else:
        along, gradient = move, point.gradient
        curving = move * problem.g.accurate_hessian(point)(move)
        noise = scaling.size + jnp.sqrt(jnp.abs(point.value))
    slope, curvature = reduce_together(sums=[gradient * along, curving])
    here, there, beyond = (problem.h.summands(point.x + k * move) for k in range(3))
    rounding = 4 * jnp.abs(here) + noise / 4 * jnp.sqrt(scaling.diagonal) * jnp.abs(move)
    terms = [there - here + eps(move) * rounding, jnp.abs(beyond - 2 * there + here)]
    rise, kinks = reduce_together(sums=terms)
    return jnp.fmax(quotient(-slope - rise, jnp.abs(curvature) + kinks), 1)


def _share(part: jax.Array, rest: jax.Array) -> jax.Array:
    """part / (part + rest), and 1 if that is not a number."""
    return jnp.fmin(quotient(part, part + rest), 1)


def needs_no_step(violation: jax.Array, scaling: Scaling, tol: jax.Array) -> jax.Array:
    """Whether least squares passes on its violation alone: no visible valley could hide an error.

    The violation is relative to x, which far along a valley is much longer than its predictions.
    """
    return violation * jnp.fmax(scaling.size / jnp.sqrt(scaling.row_squares), 1) <= tol**1.5


def visible_violation(tol: jax.Array) -> jax.Array:
    """The KKT violation that an error of √tol causes in a valley of relative curvature tol."""
    return jnp.maximum(tol**1.5, eps(tol))
