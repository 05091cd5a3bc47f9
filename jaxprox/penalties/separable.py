"""Convex penalties that act on each coordinate alone."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._input.arrays import as_parameter
from jaxprox._input.rules import between
from jaxprox._jax.module import Rule
from jaxprox._jax.types import ArrayLike
from jaxprox.penalties.base import Pieces, Separable, Weighted, indicator


def soft_threshold(x: jax.Array, threshold: ArrayLike, positive: bool = False) -> jax.Array:
    # `where`, not `maximum`: at a tie the Jacobian must be 0 or 1, never their mean.
    if positive:
        return jnp.where(x <= threshold, 0, x - threshold)
    return jnp.where((jnp.abs(x) <= threshold) & (threshold > 0), 0, x - jnp.sign(x) * threshold)


def magnitude(x: jax.Array) -> jax.Array:
    """|x|, with derivative 0 at 0."""
    return jnp.sign(x) * x


class L1(Weighted):
    """The lasso penalty Σ lamᵢ|xᵢ|, with the constraint x ≥ 0 if `positive`.

    `lam` is a scalar or has one entry for each coordinate. A weight of zero leaves its coordinate
    unpenalised, and ∞ holds it at zero.

    >>> penalties.L1(1.0).prox(jnp.array([3.0, -2.0, 0.5]), 1.0)
    Array([ 2., -1.,  0.], dtype=float32)
    """

    static = ("positive", "constrains")
    fixed_kinks = True

    def __init__(self, lam: ArrayLike, *, positive: bool = False) -> None:
        self.lam = as_parameter("lam", lam)
        self.positive = self.constrains = bool(positive)

    def leaf_value(self, x: jax.Array) -> jax.Array:
        value = jnp.sum(self.lam * magnitude(x))
        return value + indicator(x >= 0, x) if self.positive else value

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return soft_threshold(x, step * self.lam, self.positive)

    def pieces(self) -> Pieces:
        return Pieces(-self.lam, self.lam, lower=0.0 if self.positive else -np.inf)


class Ridge(Weighted):
    """The ridge penalty ½ Σ lamᵢxᵢ².

    >>> penalties.Ridge(1.0).prox(jnp.array([3.0, -2.0]), 1.0).round(4)
    Array([ 1.5, -1. ], dtype=float32)
    """

    restrictable = False
    fixed_kinks = True

    def __init__(self, lam: ArrayLike) -> None:
        self.lam = as_parameter("lam", lam)

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self.lam * x * x) / 2

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return x / (1 + step * self.lam)

    def pieces(self) -> Pieces:
        return Pieces(ridge=self.lam)


class ElasticNet(Weighted):
    """lam·(r‖x‖₁ + ½(1 − r)‖x‖²) with r = `l1_ratio`, and the constraint x ≥ 0 if `positive`.

    >>> penalties.ElasticNet(2.0, l1_ratio=0.5).prox(jnp.array([3.0, 0.5]), 1.0).round(4)
    Array([1., 0.], dtype=float32)
    """

    static = ("positive", "constrains")
    fixed_kinks = True

    def __init__(
        self, lam: ArrayLike, l1_ratio: ArrayLike = 0.5, *, positive: bool = False
    ) -> None:
        self.lam = as_parameter("lam", lam)
        self.l1_ratio = as_parameter("l1_ratio", l1_ratio)
        self.positive = self.constrains = bool(positive)

    def rules(self) -> list[Rule]:
        return [*super().rules(), between("l1_ratio", self.l1_ratio, 0, 1)]

    def leaf_value(self, x: jax.Array) -> jax.Array:
        ratio = self.l1_ratio
        value = jnp.sum(self.lam * (ratio * magnitude(x) + (1 - ratio) * x * x / 2))
        return value + indicator(x >= 0, x) if self.positive else value

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        weight = step * self.lam
        sparse = soft_threshold(x, weight * self.l1_ratio, self.positive)
        return sparse / (1 + weight * (1 - self.l1_ratio))

    def pieces(self) -> Pieces:
        slope, ridge = self.lam * self.l1_ratio, self.lam * (1 - self.l1_ratio)
        return Pieces(-slope, slope, ridge, lower=0.0 if self.positive else -np.inf)


class Zero(Separable):
    """No penalty: what `None` stands for."""

    restrictable = False
    fixed_kinks = True

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return jnp.zeros((), x.dtype)

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return x

    def pieces(self) -> Pieces:
        return Pieces()
