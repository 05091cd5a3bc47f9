"""What makes constrained Newton steps safe far from a solution: convexity, damping, line search."""

import jax
import jax.numpy as jnp

from jaxprox._core.iteration import State
from jaxprox._core.polyhedral import Polyhedral
from jaxprox._core.quadratic_program import QuadraticProgram, Units
from jaxprox._jax.control import repeat, select, when
from jaxprox._jax.numerics import diagonal_of, eps, largest, plus_diagonal, quotient
from jaxprox._linalg.direct import cholesky
from jaxprox.losses.smooth import Point, linearization_error
from jaxprox.penalties.ranges import Ranges

# The share of the predicted decrease that a step must bring (Armijo), and the halvings to try.
_SUFFICIENT, _MAX_HALVINGS = 1e-4, 100
# A slope along the step of this share of the first is level enough (Wolfe).
_LEVEL = 3e-3
# After a whole damped step, the next may be this many times as long. A failure undoes two such.
_GROWTH = 10.0
# x has run off when the rounding in g's quadratic terms is this power of ε of what is left of them.
_LOST = 1 / 3
# An indefinite Hessian first gets this multiple of its norm along the active rows, which leaves the
# step on their face as it is. Then its diagonal is raised by ever greater multiples of rounding.
_ON_ACTIVE, _RAISE = 10.0, 4.0


def subproblem(
    problem: Polyhedral, qp: QuadraticProgram, units: Units, v: jax.Array, radius: jax.Array
) -> QuadraticProgram:
    """The model made convex, and damped so that a step along a ray is about `radius` long."""
    H = qp.H if problem.convex else _convexified(qp, v)
    H = plus_diagonal(H, jnp.full_like(qp.slope, quotient(largest(qp.slope), radius)))
    if not problem.is_its_model:
        return qp._replace(H=H)
    # About the origin, the slope has lost nothing to a large x.
    slope = problem.g.evaluate(0 * qp.centre).gradient / units.gradient
    return qp._replace(H=H, centre=0 * slope, slope=slope - (H - qp.H) @ qp.centre)


def predicted_gain(qp: QuadraticProgram, H: jax.Array, x: jax.Array, v: jax.Array) -> jax.Array:
    """How far a step to x would lower the objective plus a price on violations, were g linear."""
    d = x - qp.centre
    gain = qp.ranges.value(qp.centre) - qp.ranges.value(x) - qp.slope @ d
    # Twice its multiplier is a price at which it pays to meet a constraint.
    return jnp.maximum(gain + 2 * jnp.abs(v) @ qp.ranges.outside(qp.centre), d @ (H @ d))


def next_radius(radius: jax.Array, t: jax.Array) -> jax.Array:
    """After a share t of a damped step."""
    return radius * jnp.where(t == 0, _GROWTH**-2, jnp.where(t < 1, 1, _GROWTH))


def has_run_off(qp: QuadraticProgram, value: jax.Array, radius: jax.Array) -> jax.Array:
    """Whether steps along rays have taken x so far that rounding hides the slope behind them."""
    x = qp.centre
    rounding = eps(x) * (jnp.abs(diagonal_of(qp.H)) @ (x * x))
    left = jnp.abs(x @ (qp.H @ x)) + jnp.abs(qp.slope) @ jnp.abs(x) + value
    return (radius > 0) & ((rounding > eps(x) ** _LOST * left) | (radius > eps(x) ** -2))


def _convexified(qp: QuadraticProgram, v: jax.Array) -> jax.Array:
    """H if it is positive semidefinite to rounding, and else a matrix above it that is."""
    norm = largest(jnp.sum(jnp.abs(qp.H), axis=1))
    rounding = 4 * eps(v) * jnp.where(norm > 0, norm, 1)

    def fails(H: jax.Array) -> jax.Array:
        factor = cholesky(plus_diagonal(H, jnp.full_like(qp.slope, rounding)))
        return ~jnp.isfinite(factor[-1, -1])

    def raised(H: jax.Array, ranges: Ranges) -> jax.Array:
        rows = jnp.where(ranges.active(v)[:, None], ranges.all_rows(), 0)
        H += _ON_ACTIVE * norm * (rows.T @ rows)

        def shifted(shift: jax.Array) -> jax.Array:
            return plus_diagonal(H, jnp.full_like(qp.slope, shift))

        def attempt(shift: jax.Array) -> tuple[jax.Array, jax.Array]:
            return _RAISE * shift, fails(shifted(shift)) & (shift < norm)

        # It returns the next shift, half of which leaves a margin.
        return shifted(repeat(attempt, rounding) / 2)

    return when(fails(qp.H), raised, qp.H, qp.ranges)


def line_search(
    problem: Polyhedral,
    state: State,
    target: jax.Array,
    gain: jax.Array,
    damped: jax.Array,
    wanted: jax.Array,
) -> tuple[jax.Array, Point, jax.Array]:
    """The share of the step, its end, and the evaluations, given the gain of a linear g.

    A whole Newton step is taken if it passes Armijo's test. Along any other, bisection finds the
    minimum. That stops a nearly piecewise linear g on a kink, whose curvature the next model has.
    """
    start, g, magnitude, d = state.point, problem.g, state.scaling.magnitude, target - state.point.x

    def attempt(carry: tuple) -> tuple[tuple, jax.Array]:
        best, end, count, low, high = carry
        t = jnp.where(count == 0, high, (low + high) / 2)
        point = g.evaluate(jnp.where(count == 0, target, problem.feasible(start.x + t * d)))
        error = linearization_error(g, start, point, magnitude)
        enough = error <= (1 - _SUFFICIENT) * t * gain + state.slack
        slope = (point.gradient - start.gradient) @ d - gain
        low, high = select(enough & (slope < 0), (t, high), (low, t))
        whole = (count == 0) & (~damped | (slope < 0))
        done = enough & (whole | (jnp.abs(slope) <= _LEVEL * gain))
        going = ~done & (high - low > _LEVEL**2 * high) & (count < _MAX_HALVINGS)
        better = done | (enough & (error < t * gain))
        return (*select(better, (t, point), (best, end)), count + 1, low, high), going

    zero = jnp.zeros_like(gain)
    return repeat(attempt, (zero, start, jnp.int32(0), zero, zero + 1), wanted)[:3]


def relative_square(
    qp: QuadraticProgram, metric: jax.Array, d: jax.Array, value: jax.Array
) -> jax.Array:
    """That of a step, over the size of the terms in g.

    Rounding moves x along a direction in which g is flat, so such a move counts for little.
    """
    diagonal, x = jnp.abs(diagonal_of(metric)), qp.centre + d
    square = jnp.abs(d @ (metric @ d)) + eps(d) ** (1 / 3) * (diagonal @ (d * d))
    size = diagonal @ (x * x) + jnp.abs(qp.slope) @ jnp.abs(x) + eps(d) ** 0.5 * value
    return quotient(square, square + size)
