"""Penalties that count nonzeros. They are not convex, and their proxes jump."""

import jax
import jax.numpy as jnp

from jaxprox._input.arrays import as_parameter, as_scalar
from jaxprox._jax.module import Rule
from jaxprox._jax.types import ArrayLike
from jaxprox.penalties.base import Penalty, Weighted, indicator


class L0(Weighted):
    """lam times the number of nonzeros. A solve finds a stationary point, which depends on `x0`.

    >>> penalties.L0(2.0).prox(jnp.array([3.0, -1.5]), 1.0)
    Array([3., 0.], dtype=float32)
    """

    prox_jumps, restrictable = True, False

    def __init__(self, lam: ArrayLike) -> None:
        self.lam = as_parameter("lam", lam)

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(jnp.where(x == 0, 0, self.lam))

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return jnp.where((x * x <= 2 * step * self.lam) & (self.lam > 0), 0, x)


class AtMost(Penalty):
    """A constraint on a count."""

    prox_jumps = constrains = True

    def __init__(self, k: ArrayLike) -> None:
        self.k = as_scalar("k", k)

    def rules(self) -> list[Rule]:
        message = "k must be a non-negative whole number."
        return [Rule(message, lambda k: (k >= 0) & (k % 1 == 0), (self.k,))]

    @property
    def count(self) -> jax.Array:
        return jnp.minimum(self.k, 2**30).astype(int)


class Cardinality(AtMost):
    """The constraint that at most k entries are nonzero. A solve finds a stationary point.

    >>> penalties.Cardinality(2).prox(jnp.array([3.0, 0.5, -1.5]))
    Array([ 3. ,  0. , -1.5], dtype=float32)
    """

    takes_diagonal_steps = True

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return indicator(jnp.count_nonzero(x) <= self.count, x)

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        places = jnp.argsort(jnp.argsort(-(jnp.abs(x) / jnp.sqrt(step)).ravel()))
        return jnp.where(places.reshape(x.shape) >= self.count, 0, x)
