"""Linear models whose loss depends on the residual."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._input.arrays import as_data, as_numbers, as_real, as_scalar
from jaxprox._input.matrices import is_complex
from jaxprox._input.rules import above
from jaxprox._jax.module import Rule
from jaxprox._jax.types import ArrayLike, MatrixLike, Shape
from jaxprox.losses.linear import LinearModel
from jaxprox.operators.base import Operator
from jaxprox.operators.complex import design_in_pairs, in_pairs


class _ResidualLoss(LinearModel):
    multi_output = depends_on_residual = True
    may_recede = False

    def least_row_loss(self, y: jax.Array) -> jax.Array:
        return jnp.zeros_like(y)


class LeastSquares(_ResidualLoss):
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


class Huber(_ResidualLoss):
    """The mean of ½r² for |r| ≤ delta and delta·(|r| − delta/2) beyond, with r = z − y.

    The other arguments are those of `LinearModel`.

    >>> g = losses.Huber([[1.0], [1.0]], [1.0, 10.0], delta=2.0)
    >>> print(f"{g(jnp.zeros(1)):.3f}")  # (0.5 + 18) / 2
    9.250
    """

    convex = True

    def __init__(
        self, X: MatrixLike, y: ArrayLike, delta: ArrayLike = 1.35, **options: Any
    ) -> None:
        super().__init__(X, y, **options)
        self.delta = as_data("delta", as_scalar("delta", delta), self.y.dtype)

    def rules(self) -> list[Rule]:
        return [*super().rules(), above("delta", self.delta)]

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        r = z - y
        inside = jnp.abs(r) <= self.delta
        small = jnp.where(inside, r, 0)
        return jnp.where(inside, small**2 / 2, self.delta * (jnp.abs(r) - self.delta / 2))


class StudentT(_ResidualLoss):
    """The mean of log(1 + r²/nu), with r = z − y: robust to outliers, and nonconvex.

    The other arguments are those of `LinearModel`.

    >>> g = losses.StudentT([[1.0]], [3.0], nu=1.0)
    >>> print(f"{g(jnp.zeros(1)):.3f}")  # log 10
    2.303
    """

    def __init__(self, X: MatrixLike, y: ArrayLike, nu: ArrayLike = 1.0, **options: Any) -> None:
        super().__init__(X, y, **options)
        self.nu = as_data("nu", as_scalar("nu", nu), self.y.dtype)

    def rules(self) -> list[Rule]:
        return [*super().rules(), above("nu", self.nu)]

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        r = jnp.abs(z - y) / jnp.sqrt(self.nu)
        far = r * r * jnp.finfo(r.dtype).eps > 1  # There the 1 is lost, and r² could overflow.
        near = jnp.where(far, 0, z - y)
        return jnp.where(far, 2 * jnp.log(jnp.where(far, r, 1)), jnp.log1p(near * near / self.nu))
