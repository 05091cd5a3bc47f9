"""Solving for unpenalised coefficients in a basis in which their columns are not nearly dependent.

A year beside a column of ones, or a raw polynomial, makes a Hessian too ill conditioned for the
dtype. Subtracting unpenalised columns from others changes only unpenalised coefficients, so h
stays as it is.
"""

from typing import cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.lanes import in_all_lanes
from jaxprox._jax.module import Module
from jaxprox._jax.numerics import eps, quotient
from jaxprox._jax.tangents import straight_through
from jaxprox._linalg.gram_schmidt import orthogonalise
from jaxprox.losses.base import Parametrization
from jaxprox.losses.predictor import LinearPredictor
from jaxprox.operators.dense import Dense
from jaxprox.operators.intercept import is_constant
from jaxprox.penalties.terms import Terms

# Roundings of what varies in some columns, above which a combination of them is not taken for zero.
# Few in float32, where a doubt can be settled in float64.
_NOTICED = {4: 2, 8: 256}
# Rounding the coefficients to the dtype may move the predictions by this share of their range.
_ROUNDING_SHARE = 0.1


def orthogonalised(form: Parametrization, unpenalised: jax.Array) -> Parametrization:
    """The same g in the better basis, given which entries of x have no penalty."""
    model = cast(LinearPredictor, form.g).model
    fixed = lax.stop_gradient(model)
    design, weights = cast(Dense, fixed.X), fixed.typical_curvatures
    p = design.shape[1]
    # In a batch of penalties all lanes take one basis, and so keep sharing one design.
    usable = in_all_lanes(jnp.all(unpenalised.reshape(p, -1), axis=1))
    means = design.rmatvec(weights)
    spreads = jnp.sqrt(weights @ (design.matrix - means[None, :]) ** 2)
    sizes = jnp.hypot(spreads, means + form.centre)
    # Centring would blow up a column that varies only by rounding into a real one.
    level = jnp.where(is_constant(jnp.abs(means), sizes), 0, means)
    matrix = jnp.where(is_constant(spreads, sizes)[None, :], level[None, :], design.matrix)

    def rounding(change: jax.Array) -> jax.Array:
        # That of the user's entries, unless it is a noticeable part of what varies in them.
        entries, varying = sizes @ jnp.abs(change), spreads @ jnp.abs(change)
        return eps(change) * jnp.minimum(
            entries / 2, _NOTICED[change.dtype.itemsize] * varying + entries / 300
        )

    def gram(columns: jax.Array) -> jax.Array:
        seen = columns if model.outputs else jax.vmap(fixed.identifiable, 1, 1)(columns)
        return design.replace(matrix=seen).gram(weights)

    basis = orthogonalise(
        matrix,
        gram,
        usable,
        rounding,
        jnp.any(usable[: p - model.intercept]),
    )
    columns = straight_through(basis.columns, cast(Dense, model.X).matrix @ basis.change)

    def times(matrix: jax.Array, x: jax.Array) -> jax.Array:
        return (matrix @ x.reshape(p, -1)).ravel()

    def representable(u: jax.Array) -> jax.Array:
        z = basis.columns @ u.reshape(p, -1)
        terms = sizes @ jnp.abs(form.decode(times(basis.change, u)).reshape(p, -1))
        cancelled = terms - 2 * jnp.max(jnp.abs(z), axis=0) - 2 * jnp.abs(form.shift)
        share = quotient(eps(u) / 2 * cancelled, jnp.ptp(z, axis=0))
        return jnp.all(share <= _ROUNDING_SHARE)

    return form._replace(
        g=LinearPredictor(model.replace(X=model.X.replace(matrix=columns))),
        encode=lambda x: times(basis.inverse, form.encode(x)),
        decode=lambda u: form.decode(times(basis.change, u)),
        change=basis.change,
        start=None if form.start is None else times(basis.inverse, form.start),
        representable=representable,
    )


class InUserBasis(Module):
    """h in the user's basis less h in the solver's. It is zero, but its derivatives are not."""

    def __init__(self, h: Terms, change: jax.Array) -> None:
        self.h, self.change = h, change

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.h((self.change @ x.reshape(len(self.change), -1)).ravel()) - self.h(x)
