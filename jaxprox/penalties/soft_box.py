"""Bounds that may be broken at a price."""

import jax
import jax.numpy as jnp

from jaxprox._input.arrays import as_parameter
from jaxprox._input.rules import weight
from jaxprox._jax.module import Rule
from jaxprox._jax.numerics import clamp
from jaxprox._jax.types import ArrayLike
from jaxprox.penalties.base import Range, Separable, indicator
from jaxprox.penalties.box import Box, ordered_bounds


class SoftBox(Separable):
    """Σ violation_costᵢ·(the distance from xᵢ to its range). A cost of ∞ makes a constraint."""

    constrains = True

    def __init__(self, lower: ArrayLike, upper: ArrayLike, violation_cost: ArrayLike) -> None:
        box = Box(lower, upper)
        self.lower, self.upper = box.lower, box.upper
        self.violation_cost = as_parameter("violation_cost", violation_cost)

    def rules(self) -> list[Rule]:
        cost = weight("violation_cost", self.violation_cost)
        return [ordered_bounds(self.lower, self.upper), cost]

    def leaf_value(self, x: jax.Array) -> jax.Array:
        (hard, cost), distance = self._costs(), jnp.abs(x - clamp(x, self.lower, self.upper))
        return jnp.sum(cost * distance) + indicator(~hard | (distance == 0), x)

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        (hard, cost), nearest = self._costs(), clamp(x, self.lower, self.upper)
        reached = hard | (jnp.abs(x - nearest) <= step * cost)
        return jnp.where(reached, nearest, x - jnp.sign(x - nearest) * step * cost)

    def ranges(self) -> list[Range]:
        return [Range(self.lower, self.upper, -self.violation_cost, self.violation_cost)]

    def _costs(self) -> tuple[jax.Array, jax.Array]:
        """Which are infinite, and the others."""
        hard = jnp.isinf(self.violation_cost)
        return hard, jnp.where(hard, 0, self.violation_cost)
