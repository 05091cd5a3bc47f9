"""Least squares, and what losses of the residual share."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._input.arrays import as_numbers, as_real
from jaxprox._input.matrices import is_complex
from jaxprox._jax.types import ArrayLike, MatrixLike, Shape
from jaxprox.losses.linear import LinearModel
from jaxprox.operators.base import Operator
from jaxprox.operators.complex import design_in_pairs, in_pairs


class ResidualLoss(LinearModel):
    multi_output = depends_on_residual = True
    may_recede = False

    def least_row_loss(self, y: jax.Array) -> jax.Array:
        return jnp.zeros_like(y)


class LeastSquares(ResidualLoss):
    """The mean of ½‖z − y‖². A y of shape (n, k) gives multitask regression, with coef (p, k).

    The arguments are those of `LinearModel`. X, y and the offset may be complex; x stays real.

    >>> g = losses.LeastSquares([[1, 0], [0, 1]], [3, -2])
    >>> jp.minimize(g, penalties.L1(0.25)).x.round(4)
    Array([ 2.5, -1.5], dtype=float32)
    """

    quadratic = convex = True

    def __init__(
        self,
        X: MatrixLike,
        y: ArrayLike,
        *,
        intercept: bool = False,
        sample_weight: ArrayLike = None,
        offset: ArrayLike = None,
    ) -> None:
        if any(map(is_complex, (X, y, offset))):
            self.paired = True
            rows = X.output_shape if isinstance(X, Operator) else np.shape(X)[:1]
            given = {"y": y, "sample_weight": sample_weight, "offset": offset}
            y, sample_weight, offset = (_in_pairs(*each, rows) for each in given.items())
            X = design_in_pairs("X", X)
        super().__init__(X, y, intercept=intercept, sample_weight=sample_weight, offset=offset)

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return (z - y) ** 2 / 2


def _in_pairs(name: str, value: ArrayLike, rows: Shape) -> ArrayLike:
    if value is None:
        return None
    value = as_real(name, value) if name == "sample_weight" else as_numbers(name, value)
    if not value.ndim and name != "y":
        value = (jnp if isinstance(value, jax.Array) else np).broadcast_to(value, rows)
    if value.shape[: len(rows)] != rows:
        raise ValueError(f"{name} has shape {value.shape}, but X gives values of shape {rows}.")
    return in_pairs(1.0 * value.reshape(-1, *value.shape[len(rows) :]))
