"""Penalising the coefficients of columns with unit variance."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.layout import ravel
from jaxprox._jax.numerics import eps
from jaxprox._jax.tangents import straight_through
from jaxprox.losses.base import Loss, Objective, Parametrization
from jaxprox.losses.linear import LinearModel, require_linear_model
from jaxprox.operators.dense import Dense
from jaxprox.operators.intercept import centred, column_centres, is_constant
from jaxprox.operators.sparse import Sparse


def marked(g: Objective, standardize: bool) -> Objective:
    """g, to be standardised inside the solve if that is asked for."""
    if not standardize:
        return g
    model = require_linear_model(g, "for standardize=True")
    if not isinstance(model.X, Dense | Sparse) or model.paired:
        raise ValueError(
            "standardize=True needs X as a real dense or sparse matrix; scale this one yourself."
        )
    return model.replace(standardize=True)


def standardized(loss: Loss) -> tuple[Loss, jax.Array | None]:
    """The loss on scaled columns, and what its x is to be divided by, if it is marked."""
    if not isinstance(loss, LinearModel) or not loss.standardize:
        return loss, None
    g, weights = loss, loss.weights
    centres = column_centres(*lax.stop_gradient((g.X, weights)))
    X = centred(g.X, centres)[0]
    # What is left of the mean is subtracted last, so a sparse X stays sparse.
    squares = X.column_squares(weights)
    variances = squares - X.rmatvec(weights) ** 2
    constant = variances <= 64 * eps(squares) * squares
    constant |= is_constant(jnp.sqrt(jnp.abs(lax.stop_gradient(variances))), centres)
    spreads = jnp.sqrt(jnp.where(constant, 1, variances))
    if type(g.X) is Dense:  # Or the rounding would be fitted wherever λ is zero.
        exact = jnp.where(constant[None, :], centres[None, :], g.X.matrix)
        g = g.replace(X=g.X.replace(matrix=straight_through(exact, g.X.matrix)))
    shape = spreads.shape + g.outputs
    units = [jnp.broadcast_to(spreads.reshape(-1, *(1,) * len(g.outputs)), shape)]
    units += [jnp.ones(g.outputs, spreads.dtype)] * g.intercept
    return g.replace(X=cast(Dense | Sparse, g.X).scaled(1 / spreads), standardize=False), ravel(
        units
    )


def in_units(form: Parametrization, units: jax.Array | None) -> Parametrization:
    if units is None:
        return form
    return form._replace(
        encode=lambda x: form.encode(x * units), decode=lambda u: form.decode(u) / units
    )
