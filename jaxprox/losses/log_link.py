"""Linear models for counts and positive amounts, whose mean is exp(z)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._input.arrays import as_data, as_scalar
from jaxprox._input.rules import above, in_some_row, nonnegative
from jaxprox._jax.module import Rule
from jaxprox._jax.numerics import sum_of
from jaxprox._jax.types import ArrayLike, MatrixLike
from jaxprox.losses.classification import log_loss
from jaxprox.losses.linear import LinearModel


class _LogLink(LinearModel):
    multi_output = squeezes = True
    inverse_link = staticmethod(jnp.exp)


class Poisson(_LogLink):
    """Poisson regression: the mean of exp(z) − yz, for counts y ≥ 0.

    The arguments are those of `LinearModel`. Pass the logarithm of an exposure as `offset`. A y of
    shape (n, k) has k outputs, whose terms are summed, here and in the other models with this link.

    >>> g = losses.Poisson([[0.0], [1.0]], [1, 3])
    >>> print(f"{g(jnp.ones(1)):.3f}")  # (1 + e − 3) / 2
    0.359
    """

    convex = known_scale = True

    def rules(self) -> list[Rule]:
        return [*super().rules(), nonnegative("y", self.y)]

    def solvable(self, free: tuple[bool, ...]) -> list[Rule]:
        message = "y is all zero, so the intercept has no finite optimum; use intercept=False."
        return self.needs(free, message, lambda y, counted: in_some_row((y > 0) & counted))

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.exp(z) - y * z

    def least_row_loss(self, y: jax.Array) -> jax.Array:
        return y - y * jnp.log(jnp.where(y > 0, y, 1))

    def null_intercept(self) -> jax.Array:
        exposures = jnp.exp(self.with_offset(jnp.zeros_like(self.y)))
        return jnp.log((self.weights @ self.y) / (self.weights @ exposures))

    @property
    def typical_curvatures(self) -> jax.Array:
        y = self.y.reshape(len(self.y), -1).sum(axis=1)
        least = jnp.min(jnp.where(y > 0, y, jnp.inf))
        means = self.weights * (y + jnp.where(least < jnp.inf, least / 2, 1))
        return means / sum_of(means)

    @property
    def anchored(self) -> ArrayLike:
        return self.y > 0


class NegativeBinomial(_LogLink):
    """The mean of (y + 1/alpha)·log(1 + alpha·μ) − yz, with μ = exp(z), for counts y ≥ 0.

    That is the negative log-likelihood of overdispersed counts with variance μ + alpha·μ², without
    the terms that do not depend on z. The other arguments are those of `LinearModel`.

    >>> g = losses.NegativeBinomial([[1.0]], [3], alpha=1.0)
    >>> print(f"{g(jnp.zeros(1)):.3f}")  # 4 log 2
    2.773
    """

    convex = known_scale = True
    solvable, null_intercept = Poisson.solvable, Poisson.null_intercept  # type: ignore[assignment]

    def __init__(self, X: MatrixLike, y: ArrayLike, alpha: ArrayLike = 1.0, **options: Any) -> None:
        super().__init__(X, y, **options)
        self.alpha = as_data("alpha", as_scalar("alpha", alpha), self.y.dtype)

    def rules(self) -> list[Rule]:
        return [*super().rules(), nonnegative("y", self.y), above("alpha", self.alpha)]

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        odds = z + jnp.log(self.alpha)
        return y * (log_loss(odds) + jnp.log(self.alpha)) + log_loss(-odds) / self.alpha

    def least_row_loss(self, y: jax.Array) -> jax.Array:
        return jnp.where(y > 0, self.row_loss(jnp.log(jnp.where(y > 0, y, 1)), y), 0)


class Tweedie(_LogLink):
    """The mean of μ^(2−p)/(2 − p) − y·μ^(1−p)/(1 − p), with μ = exp(z) and p = `power` ≥ 1.

    That is the negative log-likelihood for the variance μᵖ, without the terms that do not depend on
    z. The powers 1 and 2 give `Poisson` and `Gamma`, and between them y may be zero, as insurance
    claims are. Above 2 the loss is not convex. The other arguments are those of `LinearModel`.

    >>> g = losses.Tweedie([[1.0], [1.0]], [0.0, 6.0], power=1.5)
    >>> print(f"{g(jnp.zeros(1)):.3f}")  # the mean of 2 + 2y
    8.000
    """

    solvable, null_intercept = Poisson.solvable, Poisson.null_intercept  # type: ignore[assignment]
    least_row_loss = NegativeBinomial.least_row_loss  # type: ignore[assignment]

    def __init__(self, X: MatrixLike, y: ArrayLike, power: ArrayLike = 1.5, **options: Any) -> None:
        super().__init__(X, y, **options)
        self.power = as_data("power", as_scalar("power", power), self.y.dtype)

    def rules(self) -> list[Rule]:
        power = Rule(
            "power must be finite and at least 1.", lambda p: (p >= 1) & (p < np.inf), (self.power,)
        )
        message = "y must be positive for a power of 2 or more."
        positive = Rule(message, lambda y, p: (y > 0) | (p < 2), (self.y, self.power))
        return [*super().rules(), nonnegative("y", self.y), power, positive]

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        def integral(rate: jax.Array) -> jax.Array:
            safe = jnp.where(rate == 0, 1, rate)
            return jnp.where(rate == 0, z + rate * z * z / 2, jnp.exp(rate * z) / safe)

        return integral(2 - self.power) - y * integral(1 - self.power)


class Gamma(_LogLink):
    """Gamma regression with a log link: the mean of z + y·exp(−z), for y > 0.

    The arguments are those of `LinearModel`.

    >>> g = losses.Gamma([[1.0], [1.0]], [1.0, 3.0])
    >>> print(f"{g(jnp.zeros(1)):.3f}")  # the mean of y
    2.000
    """

    convex, may_recede = True, False

    def rules(self) -> list[Rule]:
        return [*super().rules(), above("y", self.y)]

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return z + y * jnp.exp(-z)

    def least_row_loss(self, y: jax.Array) -> jax.Array:
        return jnp.log(y) + 1
