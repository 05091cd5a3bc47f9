"""The stopping test of the augmented Lagrangian method, and its proof that a set is empty."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from jaxprox._core.lagrangian import Lagrangian, nearest
from jaxprox._core.problem import Multipliers
from jaxprox._jax.numerics import eps, largest, quotient, some
from jaxprox._jax.types import DType
from jaxprox._linalg.probing import mean_square
from jaxprox._linalg.random import random_bits
from jaxprox.losses.predictor import LinearPredictor, RowTerms
from jaxprox.losses.smooth import Point
from jaxprox.penalties.coupled import Stack

# The set is taken as empty once no feasible point lies within this power of 1/ε times x's length,
# and the constraints' rows cancel to the second power of ε.
_HOPELESS, _CANCELLED = 0.35, 0.65
# This power of ε times the largest constraint's terms counts for each, as they share rounding.
_SHARED = 0.25
# Random signs give the size of a row's terms to within a factor of two.
_PROBES = 8


class Scales(NamedTuple):
    sigma: jax.Array
    """The σ at which each envelope curves about as much as g."""
    step: jax.Array
    """The inverse of g's curvature in each coordinate."""
    blank: jax.Array
    """Which rows of the terms' operator are zero."""


def dual_violation(problem: Lagrangian, scales: Scales, point: Point) -> jax.Array:
    """For a loss with a kink, the KKT violation over the terms in the gradient, free of σ."""
    z, _, slopes, curvatures = RowTerms.at(point)
    design = cast(LinearPredictor, problem.plain).model.X

    def pulled_back(sizes: jax.Array) -> jax.Array:
        """Cauchy and Schwarz's bound on |X|ᵀ·sizes, in which a row of size zero has no say."""
        return jnp.sqrt(jnp.sum(sizes) * design.column_squares(sizes).ravel())

    terms = pulled_back(jnp.abs(slopes)) + jnp.abs(point.gradient)
    # In a perfect fit, the slopes are only σ times the rounding in the predictions.
    rounding = eps(z) * pulled_back(jnp.abs(curvatures * z))
    # A far row makes g's steps too short to move x at all.
    step = problem.h.tied_steps(jnp.maximum(scales.step, quotient(jnp.abs(point.x), terms)))
    violation = jnp.abs(problem.forward_backward(point, step, None)[0] - point.x) / step
    return largest(quotient(jnp.maximum(violation - rounding, 0), violation + terms))


def infeasibility(
    problem: Lagrangian, scales: Scales, x: jax.Array, gaps: jax.Array, at: Multipliers
) -> tuple[jax.Array, jax.Array]:
    """The largest relative gap Bx − u, and whether x proves that no x can close them."""
    count, root = problem.sizes[0], jnp.sqrt(scales.step)
    worst, empty = jnp.zeros((), x.dtype), jnp.asarray(False)
    g = problem.smoothed(at)
    if model := problem.model:
        # Predictions may run far along a flat direction, and a few targets may be wild.
        typical, targets = 1 / scales.sigma[-1], jnp.abs(model.with_offset(-model.target))
        predictions = cast(LinearPredictor, g).predict(x)
        sizes = jnp.minimum(largest(predictions) + typical / 1000, targets + typical)
        worst = largest(gaps[count:] / sizes)
    if coupled := problem.coupled:
        unit, pull = jnp.sqrt(scales.sigma[:count]), scales.step * g.evaluate(x).gradient
        # If the constraints hold x at zero, only the gradient gives a length.
        size = largest(x / root) + 1e-3 * largest(pull / root)
        gaps, sizes = jnp.abs(unit * gaps[:count]), size
        if (constrains := coupled.constrains()).any():
            # A constraint is judged by its own terms, and by how far g would move them.
            reach = jnp.abs(x) + jnp.abs(pull)
            squares = mean_square(lambda e: coupled.forward(e * reach), x.shape, x.dtype, _PROBES)
            own = jnp.where(constrains, jnp.minimum(unit * jnp.sqrt(squares), size), 0)
            own += eps(x) ** _SHARED * largest(own) + eps(x) * size
            sizes = jnp.where(constrains, own, size)
            outside = _outside(problem, coupled, scales, x)
            blocked = some(scales.blank & (outside != 0))
            empty = blocked | _proves_empty(problem, coupled, scales, x, outside, size)
            worst = jnp.maximum(worst, blocked.astype(x.dtype))
        worst = jnp.maximum(worst, largest(quotient(gaps, sizes + gaps)))
    return worst, empty


def blank_rows(coupled: Stack, dtype: DType) -> jax.Array:
    """Those that give zero for two random vectors, which no other row is likely to."""
    size = coupled.layout.size
    first, second = (coupled.forward(random_bits(k, size).astype(dtype) / 2.0**32) for k in (0, 1))
    return (first == 0) & (second == 0)


def _outside(problem: Lagrangian, coupled: Stack, scales: Scales, x: jax.Array) -> jax.Array:
    """Bx less the nearest point of φ's domain.

    The gaps Bx − u won't do: they also cancel while a multiplier passes from a slack constraint to
    a parallel one.
    """
    sigma, image = scales.sigma[: problem.sizes[0]], coupled.forward(x)
    gaps = image - nearest(coupled, image, Multipliers(0 * sigma, sigma / _short(x)))
    # So short a step still moves a soft row by a trace.
    trace = jnp.minimum(_short(x) ** 0.5 / sigma, eps(x))
    return jnp.where(coupled.constrains() & (jnp.abs(gaps) > trace), gaps, 0)


def _proves_empty(
    problem: Lagrangian,
    coupled: Stack,
    scales: Scales,
    x: jax.Array,
    outside: jax.Array,
    size: jax.Array,
) -> jax.Array:
    """Farkas's lemma: within h's domain, a step down the squared distance outside goes nowhere."""
    sigma, step = scales.sigma[: outside.size], problem.h.tied_steps(scales.step)
    pull = step * coupled.backward(sigma * outside)
    move = problem.h.prox(x - pull, step * _short(x), None)[0] - x
    gap, slope = largest(jnp.sqrt(sigma) * outside), largest(move * jnp.sqrt(scales.step) / step)
    distant = gap**2 > eps(x) ** -_HOPELESS * (slope + eps(x) * size) * (size + gap)
    return distant & (slope <= eps(x) ** _CANCELLED * gap)


def _short(like: jax.Array) -> float:
    """A step at which a prox is a projection on its domain."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.25
