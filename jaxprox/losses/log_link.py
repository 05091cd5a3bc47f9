"""Linear models for counts and positive amounts, whose mean is exp(z)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._input.arrays import as_data, as_scalar
from jaxprox._input.rules import above, in_some_row, nonnegative
from jaxprox._jax.module import Rule
from jaxprox._jax.numerics import eps, sum_of
from jaxprox._jax.types import ArrayLike, MatrixLike
from jaxprox.losses.classification import log_loss
from jaxprox.losses.linear import LinearModel

# Within this power of ε of a limit, the constant in Tweedie's loss would leave the rest no digits.
_AT_LIMIT = 0.75


class _LogLink(LinearModel):
    multi_output = squeezes = True
    inverse_link = staticmethod(jnp.exp)


def _log_ratio(z: jax.Array, y: jax.Array) -> jax.Array:
    """log(μ/y), or z if y is zero. A deviance in terms of it has no large terms to cancel."""
    return z - jnp.log(jnp.where(y > 0, y, 1))


def _integral(rate: jax.Array, d: jax.Array) -> jax.Array:
    """Of exp(rate·s) from 0 to d."""
    short, safe = jnp.abs(rate * d) < 1, jnp.where(rate == 0, 1, rate)
    # The derivative of `expm1` is its value plus one, which far below zero has no digits left.
    rise = jnp.where(short, jnp.expm1(jnp.where(short, rate * d, 0)), jnp.exp(rate * d) - 1)
    return jnp.where(rate == 0, d + rate * d * d / 2, rise / safe)


def _log_mixture(odds: jax.Array, d: jax.Array) -> jax.Array:
    """log(1 − q + q·exp(d)), for the share q that has these log odds."""
    short = jnp.abs(d) < 1
    near = jnp.log1p(jax.nn.sigmoid(odds) * jnp.expm1(jnp.where(short, d, 0)))
    return jnp.where(short, near, log_loss(-odds - d) - log_loss(-odds))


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

    def row_excess(self, z: jax.Array, y: jax.Array) -> jax.Array:
        d = _log_ratio(z, y)
        return jnp.where(y > 0, y * (jnp.expm1(d) - d), jnp.exp(z))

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
        # log(alpha + 1/μ), about the larger of its terms.
        log_sum = jnp.where(odds > 0, jnp.log(self.alpha) + log_loss(odds), log_loss(-odds) - z)
        rare = odds < 2 * math.log(eps(z))  # The term is Poisson's, and alpha·μ may underflow.
        mean = jnp.where(rare, jnp.exp(jnp.where(rare, z, 0)), log_loss(-odds) / self.alpha)
        return y * log_sum + mean

    def row_excess(self, z: jax.Array, y: jax.Array) -> jax.Array:
        d, odds = _log_ratio(z, y), jnp.log(self.alpha * jnp.where(y > 0, y, 1))
        excess = y * _log_mixture(-odds, -d) + _log_mixture(odds, d) / self.alpha
        return jnp.where(y > 0, excess, self.row_loss(z, y))

    def least_row_loss(self, y: jax.Array) -> jax.Array:
        return jnp.where(y > 0, self.row_loss(jnp.log(jnp.where(y > 0, y, 1)), y), 0)


class Tweedie(_LogLink):
    """The mean of μ^(2−p)/(2 − p) − y·μ^(1−p)/(1 − p), with μ = exp(z) and p = `power` ≥ 1.

    That is the negative log-likelihood for the variance μᵖ, without the terms that do not depend on
    z. The powers 1 and 2 give `Poisson` and `Gamma`, and between them y may be zero, as insurance
    claims are. Powers that differ from 1 or 2 only by rounding give those losses too. Above 2 the
    loss is not convex. The other arguments are those of `LinearModel`.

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
        def term(rate: jax.Array, z: jax.Array) -> jax.Array:
            at_limit = jnp.abs(rate) < eps(z) ** _AT_LIMIT
            series = z + rate * z * z / 2 + rate**2 * z**3 / 6
            return jnp.where(at_limit, series, jnp.exp(rate * z) / jnp.where(at_limit, 1, rate))

        # Where y is zero, its factor must not overflow.
        huge = (1 - self.power) * z > math.log(jnp.finfo(z.dtype).max) / 2
        return term(2 - self.power, z) - y * term(1 - self.power, jnp.where((y == 0) & huge, 0, z))

    def row_excess(self, z: jax.Array, y: jax.Array) -> jax.Array:
        d, p = jnp.where(y > 0, _log_ratio(z, y), 0), self.power
        excess = jnp.where(y > 0, y, 1) ** (2 - p) * (_integral(2 - p, d) - _integral(1 - p, d))
        return jnp.where(y > 0, excess, jnp.exp((2 - p) * z) / jnp.where(p < 2, 2 - p, 1))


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

    def row_excess(self, z: jax.Array, y: jax.Array) -> jax.Array:
        d = _log_ratio(z, y)
        return jnp.expm1(-d) + d
