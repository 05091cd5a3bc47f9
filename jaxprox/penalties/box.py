"""Bounds on each coordinate."""

import jax
import numpy as np

from jaxprox._input.arrays import as_parameter
from jaxprox._jax.module import Rule
from jaxprox._jax.numerics import clamp
from jaxprox._jax.types import ArrayLike
from jaxprox.penalties.base import Pieces, Separable, indicator


def ordered_bounds(lower: ArrayLike, upper: ArrayLike) -> Rule:
    return Rule(
        "lower must be at most upper, with a finite number between them.",
        lambda lower, upper: (lower <= upper) & (lower < np.inf) & (upper > -np.inf),
        (lower, upper),
    )


class Box(Separable):
    """The constraint lower ≤ x ≤ upper. A bound may be infinite, or given for each coordinate.

    >>> penalties.Box(0.0, 1.0).prox(jnp.array([3.0, -2.0, 0.5]))
    Array([1. , 0. , 0.5], dtype=float32)
    """

    constrains = True

    def __init__(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        self.lower = as_parameter("lower", -np.inf if lower is None else lower)
        self.upper = as_parameter("upper", np.inf if upper is None else upper)
        shapes = self.lower.shape, self.upper.shape
        try:
            np.broadcast_shapes(*shapes)
        except ValueError:
            raise ValueError(f"lower and upper have different shapes: {shapes}.") from None

    def rules(self) -> list[Rule]:
        return [ordered_bounds(self.lower, self.upper)]

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return indicator((self.lower <= x) & (x <= self.upper), x)

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return clamp(x, self.lower, self.upper)

    def pieces(self) -> Pieces:
        return Pieces(lower=self.lower, upper=self.upper)


class NonNegative(Box):
    """The constraint x ≥ 0.

    >>> penalties.NonNegative().prox(jnp.array([3.0, -2.0])).round(4)
    Array([3., 0.], dtype=float32)
    """

    def __init__(self) -> None:
        super().__init__(lower=0.0)

    def pieces(self) -> Pieces:
        return Pieces(lower=0.0)
