"""The pivots of an active-set method, on a subproblem or on its dual."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.iteration import State
from jaxprox._jax.control import repeat, when
from jaxprox._jax.numerics import eps, maxima, null_curvature, some
from jaxprox._jax.precision import precise_on_cpu
from jaxprox._jax.types import PyTree
from jaxprox._linalg.factor import Factor
from jaxprox.losses.smooth import Point
from jaxprox.penalties.base import Pieces

# Each round of refinement at least halves the residual, or is the last.
_MAX_ROUNDS = 20
# Rounding moves x along a null direction by ε over the ridge. With no kink to stop it, a first step
# with this ridge is what makes an underdetermined fit the one of least norm to ten digits.
_FIRST_RIDGE = 1e-6


def most_pivots(size: int) -> jax.Array:
    """A coordinate seldom joins more than twice, unless rounding has set up a cycle."""
    return jnp.int32(5 * (size + 2))


def relative_ridge(pieces: Pieces, first_step: jax.Array, like: jax.Array) -> jax.Array:
    """The share of a Hessian's diagonal that makes it safe to factorise."""
    first = first_step & ~some(jnp.asarray(pieces.left < pieces.right))
    return jnp.where(first, _FIRST_RIDGE, null_curvature(like)).astype(like.dtype)


def least_ridge(diagonal: jax.Array, pieces: Pieces, outer: State) -> tuple[jax.Array, jax.Array]:
    """That ridge, and what stands in for curvature where g is flat."""
    scaling, share = outer.scaling, relative_ridge(pieces, outer.iterations == 0, diagonal)
    return share * diagonal, jnp.where(scaling.scale**2 > 2 * scaling.diagonal, scaling.scale**2, 0)


class Pivoting(NamedTuple):
    x: jax.Array
    gradient: jax.Array
    positive: jax.Array
    """The side of zero that each coordinate of the support is on, or is heading for."""
    factor: Factor
    stationary: jax.Array
    """Whether x is optimal on the support."""
    steps: jax.Array


class PiecewiseQuadratic(NamedTuple):
    """A quadratic plus pieces. Its Hessian is H + diag(`damping` + the penalty's ridge)."""

    H: jax.Array
    damping: jax.Array
    shift: jax.Array
    """What is added to H in the factorisation: all of that diagonal, and `ridge`."""
    ridge: jax.Array
    pieces: Pieces
    scale: jax.Array
    size: jax.Array

    def violation(self, x: jax.Array, gradient: jax.Array) -> jax.Array:
        """How fast the objective falls along each coordinate, in scaled units."""
        left, right, _, lower, upper = self.pieces
        up = jnp.where(x < upper, -gradient - jnp.where(x < 0, left, right), 0)
        down = jnp.where(x > lower, gradient + jnp.where(x > 0, right, left), 0)
        return jnp.maximum(jnp.maximum(up, down), 0) / self.scale

    def entering(self, x: jax.Array, gradient: jax.Array) -> jax.Array:
        """Each coordinate's claim to join the support: ∞ between kinks, else its violation."""
        left, right, _, lower, upper = self.pieces
        smooth = (lower < x) & (x < upper) & ((x != 0) | (left == right))
        # A coordinate that g ignores is left alone, as most of a small working set's slots are.
        smooth &= (x != 0) | (gradient != 0)
        beyond_rounding = self.violation(x, gradient) - 2 * eps(x) * self.size
        return jnp.where(smooth, jnp.inf, beyond_rounding)

    def heads_up(self, x: jax.Array, gradient: jax.Array) -> jax.Array:
        """Whether each coordinate is positive, or would move that way from zero."""
        return jnp.where(x == 0, gradient + self.pieces.right < 0, x > 0)

    @precise_on_cpu
    def minimize(
        self, start: Point, factor: Factor, accuracy: jax.Array, limit: jax.Array
    ) -> tuple[jax.Array, jax.Array, Factor, jax.Array, jax.Array]:
        """Solve with the factorised diagonal in place of the true one, and refine iteratively."""
        true_shift = self.damping + self.pieces.ridge

        def refine(carry: tuple[PyTree, ...]) -> tuple[PyTree, jax.Array]:
            old, gradient, factor, steps, rounds, before = carry
            positive = self.heads_up(old, gradient)
            state = Pivoting(old, gradient, positive, factor, jnp.asarray(False), steps)
            x, gradient, _, factor, _, steps = repeat(lambda s: self.pivot(s, limit), state)
            error = (true_shift - factor.shift) * (x - old)
            after, moved = maxima(jnp.abs(error) / self.scale, jnp.abs(x - start.x) * self.scale)
            going = (after > jnp.maximum(accuracy, eps(x) / 8) * moved) & (after < before / 2)
            carry = x, gradient + error, factor, steps, rounds + 1, after
            return carry, going & (steps < limit) & (rounds < _MAX_ROUNDS)

        none, gradient = jnp.int32(0), start.gradient + self.pieces.ridge * start.x
        first = start.x, gradient, factor, none, none, jnp.full_like(accuracy, jnp.inf)
        x, gradient, factor, steps, rounds, _ = repeat(refine, first, limit > 0)
        return x, gradient - self.pieces.ridge * x, factor, steps, rounds

    def pivot(self, state: Pivoting, limit: jax.Array) -> tuple[Pivoting, jax.Array]:
        """Add the coordinate with the best claim, if it may join now, and then take a step."""
        claims = jnp.where(state.factor.support, 0, self.entering(state.x, state.gradient))
        j = lax.argmax(claims, 0, jnp.uint32)
        # Violators wait until x is optimal on the support, which makes them move the right way.
        between_kinks = claims[j] == jnp.inf
        joins = between_kinks | (state.stationary & (claims[j] > 0))
        factor = when(
            joins, lambda f: f.added(self.H, j, self.shift[j], self.ridge[j]), state.factor
        )
        side = self.heads_up(state.x, state.gradient)
        new = state._replace(
            factor=factor,
            positive=jnp.where(state.factor.support, state.positive, side),
            stationary=state.stationary & ~joins,
        )
        done = new.stationary
        new = when(~done & ~between_kinks, lambda new: self.step(new, j, joins), new)
        # If rounding sent a violator straight back out, it would join again for ever.
        bounced = joins & ~new.factor.support[j] & (new.x[j] == state.x[j])
        return new, ~done & ~bounced & (new.steps < limit)

    def step(self, state: Pivoting, newest: jax.Array, joined: jax.Array) -> Pivoting:
        """Go toward the minimiser on the support, and drop the first coordinate to meet a kink."""
        x, gradient, positive, factor, _, steps = state
        left, right, _, lower, upper = self.pieces
        slope = gradient + jnp.where(positive, right, left)
        # A violator joins a support on which x is optimal, so only its own slope is not zero.
        both = -factor.solve_after(joined, newest, slope)
        direction = jnp.where(factor.support, both, 0)
        lower = jnp.where((left < right) & positive, jnp.maximum(lower, 0), lower)
        upper = jnp.where((left < right) & ~positive, jnp.minimum(upper, 0), upper)
        bound = jnp.where(direction > 0, upper, lower)
        room = jnp.where(direction == 0, jnp.inf, (bound - x) / direction)
        j = lax.argmin(room, 0, jnp.uint32)
        blocked, t = room[j] < 1, jnp.minimum(room[j], 1)
        moved = jnp.where(room <= t, bound, jnp.clip(x + t * direction, lower, upper))
        return Pivoting(
            jnp.where(factor.support, moved, x),
            gradient + t * jnp.where(factor.support, -slope, both),
            positive,
            when(blocked, lambda factor: factor.removed(self.H, j), factor),
            ~blocked,
            steps + 1,
        )
