"""A user's own function as a loss."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxprox._jax.layout import Layout
from jaxprox._jax.tracing import Traced
from jaxprox._jax.types import ArrayLike, DType, PyTree
from jaxprox.losses.base import Loss


class FunctionLoss(Loss):
    """A user's `g(x, *args)`, traced."""

    static = ("layout", "dtype")

    def __init__(
        self, g: Callable[..., Any], args: tuple[PyTree, ...], layout: Layout, dtype: DType
    ):
        self.layout, self.dtype = layout, dtype
        # Numbers become arrays, so that even a loop inside g takes them as operands.
        args = jax.tree.map(lambda leaf: jax.device_put(leaf) if _is_number(leaf) else leaf, args)
        self.function = Traced(lambda x: g(x, *args), self.template)
        result = self.function.result
        if getattr(result, "shape", None) != () or not jnp.issubdtype(result.dtype, jnp.floating):
            hint = " For (value, aux), pass has_aux=True." * isinstance(result, tuple)
            raise TypeError(f"g must return a real floating scalar, but returns {result}.{hint}")

    @property
    def template(self) -> PyTree:
        leaves = (jax.ShapeDtypeStruct(shape, self.dtype) for shape in self.layout.shapes)
        return self.layout.structure.unflatten(leaves)

    def __call__(self, x: PyTree) -> jax.Array:
        return self.function(x).astype(self.dtype)


def _is_number(leaf: ArrayLike) -> bool:
    floating = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
    return isinstance(leaf, float) or (floating and not leaf.shape)
