"""Giving a solution the derivative of a point on its central path."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.derivatives import Differentiable, with_derivatives
from jaxprox._core.fixed_point import FixedPoint
from jaxprox._core.polyhedral import Polyhedral
from jaxprox._core.problem import Problem
from jaxprox._jax.batching import serial_vmap
from jaxprox._jax.control import select
from jaxprox._jax.tangents import straight_through
from jaxprox._jax.types import ArrayLike
from jaxprox._jax.varying import saved
from jaxprox.penalties.polyhedral import has_inequalities
from jaxprox.solution import Status
from jaxprox.solvers.constrained_newton import without_pivots
from jaxprox.solvers.plan import can_be_polyhedral

# Newton's method starts near the barrier problem's solution. It needs no more, whatever the user's
# own limit on steps.
_MAX_STEPS = 100

_solve = serial_vmap(lambda *arguments: (without_pivots(*arguments), None))


def smoothed(
    problem: Problem,
    basis: jax.Array | None,
    found: FixedPoint,
    exact: Differentiable,
    tol: jax.Array,
    smoothing: ArrayLike,
) -> tuple[Differentiable, jax.Array]:
    """The result with new derivatives for x and the multipliers, and whether they can be trusted.

    Only a derivative uses the barrier problem's solution, so XLA drops its solve from all else.
    """
    if not has_inequalities(problem.h):
        return exact, found.trusted
    if not can_be_polyhedral(problem):
        raise ValueError(
            "smoothing needs a polyhedral h (ℓ1 terms, ridges, bounds, Simplex and "
            "LinearConstraint), a smooth or piecewise linear g, and at most about 1,000 unknowns; "
            "leave it at 0."
        )
    wanted = found.trusted & (smoothing > 0)
    weight = lax.stop_gradient(jnp.where(smoothing > 0, smoothing, 1))
    barrier = Polyhedral(problem, tol.dtype, weight)
    given = barrier, found.x, tol, jnp.int32(_MAX_STEPS), wanted
    outcome = saved(_solve(*lax.stop_gradient(given))[0])
    central = outcome.found._replace(
        trusted=outcome.found.trusted & (outcome.status != Status.MAX_ITER)
    )
    smooth = with_derivatives(barrier.replace(basis=basis), central)
    own = exact.x, exact.multipliers
    x, multipliers = jax.tree.map(
        straight_through,
        lax.stop_gradient(own),
        select(wanted, (smooth.x, smooth.multipliers), own),
    )
    return exact._replace(x=x, multipliers=multipliers), jnp.where(
        wanted, central.trusted, found.trusted
    )
