"""The least λ at which a family of penalties holds its coefficients at zero."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._core.arguments import Arguments, default_tol
from jaxprox._core.driver import Options
from jaxprox._core.implicit import or_nan
from jaxprox._core.polyhedral import is_piecewise_linear
from jaxprox._core.standardize import in_units, standardized
from jaxprox._input.arrays import extreme
from jaxprox._jax.control import repeat, select
from jaxprox._jax.layout import ravel
from jaxprox._jax.module import all_hold, is_traced, rules_within
from jaxprox._jax.numerics import eps, largest, quotient
from jaxprox._jax.program import program
from jaxprox._jax.tangents import straight_through
from jaxprox._jax.tracing import Traced
from jaxprox._jax.types import Product, PyTree
from jaxprox._jax.xla import without_constant_folding
from jaxprox.losses.base import Loss
from jaxprox.losses.nonsmooth import Nonsmooth
from jaxprox.penalties.coupled import Constraint
from jaxprox.penalties.terms import Terms
from jaxprox.solve import solve_within
from jaxprox.solvers.plan import Settings

# At λmax itself a piecewise linear loss has a whole segment of solutions. This many times the
# default tolerance above it, the solver can tell that only zero is left.
_MARGIN = 10
# A residual within this power of ε of its terms is zero. A move of the second stays on one piece.
_TIED, _SHORT = 0.7, 0.4
# Dinkelbach's method takes a handful. Twenty quarterings of λ before it reach 1e-12.
_MAX_SOLVES = 30


@program
def at_infinity(arguments: Arguments, family: Traced) -> tuple[Terms, jax.Array, PyTree]:
    """The penalties at a huge λ, which entries they make zero, and the start with those zero."""
    start, huge = ravel(arguments.start), extreme(arguments.dtype)
    terms, ones = family(jnp.asarray(huge, start.dtype)), jnp.ones_like(start)
    # A probe so large that a penalty which λ does not control leaves it standing.
    convex = terms.split()[0]
    others = [
        tuple(t for t in h.coupled if not isinstance(t, Constraint)) for h in convex.penalties
    ]
    own = [h._replace(coupled=each) for h, each in zip(convex.penalties, others, strict=True)]
    penalised = convex.replace(penalties=own).prox(ones * huge**0.5, ones, None)[0] == 0
    return terms, penalised, terms.layout.unravel(jnp.where(penalised, 0, start))


@program
def threshold(
    loss: Loss, family: Traced, x: PyTree, penalised: jax.Array, gradient: jax.Array | None
) -> jax.Array:
    # With centred columns, or the rounding in a free intercept would show in the gradient.
    terms = family(jnp.ones((), ravel(x).dtype))
    scaled, units = standardized(without_constant_folding(loss))
    form = in_units(scaled.parametrize(Arguments(loss, terms, None).free), units)
    point, convex = form.encode(ravel(x)), terms.split()[0]
    if gradient is None:
        gradient = form.g.evaluate(point).gradient
    step, force = jnp.ones_like(point), jnp.where(penalised, -gradient, 0)
    if any(h.exact.first.prox_jumps for h in convex.penalties):
        # Such a penalty is weighed against the whole gain, which depends on the curvature.
        curvature = form.g.diagonal(form.g.evaluate(point))
        step = convex.tied_steps(1 / jnp.where(curvature > 0, curvature, 1))
        force *= step
    elif convex.iterative:  # The free entries may hand their force on to the others.
        step *= jnp.maximum(quotient(largest(point), largest(gradient)), 1)
        force = point - step * gradient

    def escape(lam: jax.Array, family: Traced, force: jax.Array, step: jax.Array) -> jax.Array:
        moved = family(lam).split()[0].prox(force, step, None)[0]
        # An iterative prox leaves its error where there should be zeros.
        noise = eps(force) ** 0.7 * largest(force) if convex.iterative else 0
        return jnp.sum(jnp.where(penalised & (jnp.abs(moved) > noise), jnp.sign(moved) * moved, 0))

    fixed = lax.stop_gradient((family, force, step))

    def bisect(_: jax.Array, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bracket
        middle = jnp.where(high < 2 * low, (low + high) / 2, jnp.sqrt(low * high))
        return select(escape(middle, *fixed) > 0, (middle, high), (low, middle))

    top = jnp.asarray(extreme(force.dtype), force.dtype)
    # Twelve halvings find the exponent, and one more each bit.
    low, high = lax.fori_loop(0, jnp.finfo(force.dtype).nmant + 12, bisect, (1 / top, top))
    # Just below λmax only the first coordinates have moved, and a Newton step from there has the
    # derivative of the root.
    near = low * (1 - jnp.finfo(force.dtype).eps ** 0.7)
    slope = jax.grad(escape)(near, *fixed)
    lam = straight_through(
        jnp.where(low > 1 / top, high, 0), -quotient(escape(near, family, force, step), slope)
    )
    found = jnp.any(penalised) & jnp.all(jnp.isfinite(force)) & (high < top)
    return jnp.where(found & all_hold(rules_within(loss)), lam, jnp.nan)


@program
def allows_zero(family: Traced, x: PyTree, penalised: jax.Array) -> jax.Array:
    """Whether x still meets the constraints once its penalised entries are zero."""
    flat = ravel(x)
    return jnp.isfinite(family(jnp.ones((), flat.dtype))(jnp.where(penalised, 0, flat)))


def despite_ties(
    lam: jax.Array, arguments: Arguments, settings: Settings, family: Traced, penalised: jax.Array
) -> jax.Array:
    """λmax, from that for one subgradient of a loss with a kink at the null fit `arguments.x0`.

    If more rows are at their kink than the free coefficients need, there are many subgradients.
    """
    if not is_piecewise_linear(arguments.loss):
        return lam
    tied = _has_ties(arguments, penalised)
    if is_traced(tied) or np.asarray(tied):
        lam = _by_dinkelbach(lam, tied, arguments, settings.complete(), family, penalised)
    return lam * (1 + _MARGIN * default_tol(lam.dtype))


@program
def _has_ties(arguments: Arguments, penalised: jax.Array) -> jax.Array:
    model = cast(Nonsmooth, arguments.loss)
    z = model.with_offset(model.linear_part(arguments.x0))
    at_kink = jnp.abs(z - model.target) <= eps(z) ** _TIED * (jnp.abs(z) + model.typical_residual())
    return jnp.sum(at_kink & (model.weights > 0)) > jnp.sum(~penalised)


@program
def _by_dinkelbach(
    bound: jax.Array,
    wanted: jax.Array,
    arguments: Arguments,
    settings: Settings,
    family: Traced,
    penalised: jax.Array,
) -> jax.Array:
    """Each solution that is not zero shows a greater λ at which it still beats the null fit.

    A λmax that this finds below the bound has no derivative.
    """
    top, given, family = lax.stop_gradient((bound, arguments, family))
    model, null = cast(Nonsmooth, given.loss), ravel(given.x0)
    units = standardized(model)[1]
    margin, unravel = 1 + _MARGIN * default_tol(null.dtype), given.terms.layout.unravel

    def loss(x: jax.Array) -> jax.Array:
        return model(unravel(x))

    def penalty(x: jax.Array, lam: jax.Array) -> jax.Array:
        return family(lam)(x if units is None else x * units)

    def root(excess: Product, lam: jax.Array) -> jax.Array:
        return lam - quotient(*jax.value_and_grad(excess)(lam))

    def improve(carry: tuple) -> tuple[tuple, jax.Array]:
        lam, best, solves = carry
        fit = solve_within(given._replace(terms=family(lam)), settings, options=Options())[0]
        d = ravel(fit.x) - null
        # With a ridge, the slope just off the null fit says more than the values do.
        reach = eps(d) ** _SHORT * model.typical_residual()
        move = jnp.minimum(quotient(reach, largest(model.linear_part(unravel(d)))), 1) * d
        change, slope = loss(null + d) - loss(null), jax.grad(loss)(null + move) @ d
        found = jnp.maximum(
            root(lambda lam: change + penalty(null + d, lam) - penalty(null, lam), lam),
            root(lambda lam: slope + jax.grad(penalty)(null + eps(d) * move, lam) @ d, lam),
        )
        nonzero = jnp.any(penalised & (d != 0))
        best = jnp.where(nonzero, jnp.clip(found, lam, top), best)
        going = jnp.where(nonzero, (best > lam) & (margin * best < top), best == 0)
        lam = jnp.where(nonzero, margin * best, lam / 4)
        return (lam, best, solves + 1), going & (solves < _MAX_SOLVES)

    wanted &= top > 0
    best = repeat(improve, (top / 2, 0 * top, jnp.int32(0)), wanted)[1]
    kept = ~wanted | (margin * best >= top)
    return or_nan(jnp.where(kept, bound, best), kept, arguments)
