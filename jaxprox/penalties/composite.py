"""Penalties that are made of others."""

from typing import ClassVar, Self

import jax

from jaxprox._input.arrays import cast
from jaxprox._jax.types import DType, Shape
from jaxprox.penalties.base import Penalty


class Composite(Penalty):
    """A penalty that `parts` puts together. Its own formula is there for a subclass to build on."""

    static: ClassVar[tuple[str, ...]] = ("constrains", "prox_jumps")
    is_composite = True

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return self.parts(x.shape, x.dtype).finite_value(x)

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return self.parts(x.shape, x.dtype).prox(x, step)

    def bind(self, shape: Shape, dtype: DType) -> Self:
        """For a subclass with its own formula, which keeps the warnings of its parts."""
        parts = self.parts(shape, dtype)
        warnings = {"constrains": parts.constrains, "prox_jumps": parts.exact.first.prox_jumps}
        return cast(self, dtype).replace(**warnings)
