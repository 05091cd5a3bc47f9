"""Penalties that start like ℓ1 and level off, so that large coefficients are not shrunk."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxprox._input.arrays import as_parameter
from jaxprox._input.rules import above
from jaxprox._jax.module import Rule
from jaxprox._jax.numerics import quotient
from jaxprox._jax.types import ArrayLike
from jaxprox.penalties.base import Penalty, Separable, Weighted
from jaxprox.penalties.separable import L1, magnitude


class _Folded(Weighted):
    """Slope lam up to |x| = knee·lam, falling linearly to 0 at |x| = gamma·lam."""

    knee: ClassVar[int]

    def __init__(self, lam: ArrayLike, gamma: ArrayLike) -> None:
        self.lam = as_parameter("lam", lam)
        self.gamma = as_parameter("gamma", gamma)

    def rules(self) -> list[Rule]:
        return [*super().rules(), above("gamma", self.gamma, self.knee)]

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self._values(magnitude(x)))

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        size, lam = jnp.abs(x), self.lam
        start, end, span = self.knee * lam, self.gamma * lam, self.gamma - self.knee
        soft = jnp.where(size <= step * lam, 0, size - step * lam)
        firm = quotient(span * size - step * end, span - step)
        continuous = jnp.where(soft <= start, soft, jnp.where(size < end, firm, size))
        # A longer step makes the middle piece concave, and the prox jumps across it.
        low, high = jnp.where(soft < start, soft, start), jnp.where(size < end, end, size)
        low_cost, high_cost = (step * self._values(y) + (y - size) ** 2 / 2 for y in (low, high))
        jumping = jnp.where(low_cost <= high_cost, low, high)
        return jnp.sign(x) * jnp.where(step < span, continuous, jumping)

    def split(self) -> tuple[Penalty, Penalty]:
        return L1(self.lam), _Remainder(self)

    def _values(self, size: jax.Array) -> jax.Array:
        size = jnp.where(size < self.gamma * self.lam, size, self.gamma * self.lam)
        past = jnp.where(size > self.knee * self.lam, size - self.knee * self.lam, 0)
        return self.lam * size - past * past / (2 * (self.gamma - self.knee))


class _Remainder(Separable):
    """A folded penalty less lam·|x|: smooth and concave."""

    def __init__(self, penalty: _Folded) -> None:
        self.penalty = penalty

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self.penalty._values(magnitude(x)) - self.penalty.lam * magnitude(x))


class MCP(_Folded):
    """The minimax concave penalty: lam·|x| − x²/(2·gamma) up to |x| = gamma·lam, then constant.

    A solve finds a stationary point, which need not be the global minimum.

    >>> penalties.MCP(1.0, 3.0).prox(jnp.array([4.0, 2.0, 0.5]), 1.0)
    Array([4. , 1.5, 0. ], dtype=float32)
    """

    knee = 0

    def __init__(self, lam: ArrayLike, gamma: ArrayLike = 3.0) -> None:
        super().__init__(lam, gamma)


class SCAD(_Folded):
    """The smoothly clipped absolute deviation, whose slope in |x| falls from lam to 0.

    It is lam·|x| up to |x| = lam, then (2·gamma·lam·|x| − x² − lam²) / (2(gamma − 1)) up to
    gamma·lam, then constant. A solve finds a stationary point.
    """

    knee = 1

    def __init__(self, lam: ArrayLike, gamma: ArrayLike = 3.7) -> None:
        super().__init__(lam, gamma)
