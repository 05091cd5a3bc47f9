"""The dual active-set method, for a quadratic program whose Hessian is positive definite.

The dual is a quadratic in the multipliers plus a cost with one kink and two bounds for each, which
is the primal method's kind of problem. So this is that method's pivoting on the dual, as in DAQP
(Arnström, Bemporad and Axehill 2022), with iterative refinement around it.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.quadratic_program import QuadraticProgram
from jaxprox._jax.batching import serial_vmap
from jaxprox._jax.control import repeat
from jaxprox._jax.numerics import diagonal_of, eps, largest, null_curvature
from jaxprox._jax.precision import precise_on_cpu
from jaxprox._jax.types import PyTree, Scalar
from jaxprox._jax.xla import in_one_kernel
from jaxprox._linalg.factor import Factor
from jaxprox._linalg.range_space import RangeSpace
from jaxprox.penalties.base import Pieces
from jaxprox.solvers.pivoting import PiecewiseQuadratic, Pivoting, most_pivots
from jaxprox.solvers.polishing import Candidate

# One round nearly always passes. If four don't, the trouble is more than refinement can mend.
_ROUNDS = 4


def minimize(
    qp: QuadraticProgram, dual: RangeSpace, v: jax.Array, goal: jax.Array, wanted: Scalar
) -> tuple[Candidate, jax.Array]:
    """The best point found from these multipliers, and the pivots taken."""
    return _batched(qp, dual, v, goal, jnp.asarray(wanted))[0]


@jax.jit
@precise_on_cpu
def _minimize(
    qp: QuadraticProgram, dual: RangeSpace, v: jax.Array, goal: jax.Array, wanted: jax.Array
) -> tuple[Candidate, jax.Array]:
    ranges, (R, W, gram, regular) = qp.ranges, dual
    diagonal = jnp.where(diagonal_of(gram) > 0, diagonal_of(gram), 1)
    ridge, scale = null_curvature(v) * diagonal, jnp.sqrt(diagonal)
    pieces = Pieces(ranges.lower, ranges.upper, 0.0, ranges.least, ranges.most)
    limit = most_pivots(v.size)

    def refine(carry: tuple) -> tuple[tuple, jax.Array]:
        x, v, factor, best, steps, rounds = carry
        # The dual's gradient is −z, at the minimiser of the Lagrangian for this v.
        newton, z = (qp.gradient(x) + ranges.adjoint(v)) @ R, ranges.image(x)
        move = W @ newton
        size = largest((jnp.abs(z) + jnp.abs(move)) / scale)
        program = PiecewiseQuadratic(gram, ridge, ridge, ridge, pieces, scale, size)
        state = Pivoting(v, move - z, program.heads_up(v, move - z), factor, ~regular, steps)
        new, _, at_upper, factor, _, steps = repeat(lambda s: program.pivot(s, limit), state)
        length = largest(jnp.abs(x) + jnp.abs(R @ newton))
        x -= R @ (newton + (new - v) @ W)

        # Where H is small, what is left in the active rows is below the rounding in v.
        position, left, right = ranges.kink(at_upper)
        change = jnp.where(factor.support, factor.solve(ranges.image(x) - position), 0)
        x -= R @ (change @ W)
        v = jnp.where(factor.support, jnp.clip(new + change, left, right), new)
        # A solution of zero is never reached, only approached.
        x = jnp.where(largest(x) < eps(x) * length, 0, x)
        x = ranges.within_bounds(ranges.at_kinks(x, factor.support, position))
        best = best.or_better(Candidate(x, v, qp.violation(x, v)))
        going = (best.violation > goal) & (rounds + 1 < _ROUNDS) & (steps < limit)
        return (x, v, factor, best, steps, rounds + 1), going

    none = jnp.int32(0)
    first = qp.centre, v, Factor.empty(v), Candidate.untested(qp.centre, v), none, none
    return repeat(refine, first, wanted & regular)[3:5]


def _all_in_one_kernel(size: int, arguments: Callable[[Scalar], PyTree]) -> PyTree:
    return in_one_kernel(lambda: lax.map(lambda k: _minimize(*arguments(k)), jnp.arange(size)))


_batched = serial_vmap(
    lambda *arguments: (in_one_kernel(lambda: _minimize(*arguments)), None),
    shortcut=lambda size, *_: functools.partial(_all_in_one_kernel, size),
    only_on_cpu=True,
)
