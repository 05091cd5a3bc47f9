"""Regression that gives outliers little weight."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxprox._input.arrays import as_data, as_scalar
from jaxprox._input.rules import above
from jaxprox._jax.module import Rule
from jaxprox._jax.types import ArrayLike, MatrixLike
from jaxprox.losses.regression import ResidualLoss


class Huber(ResidualLoss):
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


class StudentT(ResidualLoss):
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
        r = z - y
        far = r * r * jnp.finfo(r.dtype).eps > self.nu  # The 1 is lost, and r² could overflow.
        near, logs = jnp.where(far, 0, r), 2 * jnp.log(jnp.abs(jnp.where(far, r, 1)))
        return jnp.where(far, logs - jnp.log(self.nu), jnp.log1p(near * near / self.nu))
