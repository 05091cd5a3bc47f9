"""A linear map given as a function."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxprox._input.arrays import as_count
from jaxprox._jax.module import Rule, enforce
from jaxprox._jax.tracing import Traced
from jaxprox._jax.types import DType, Shape
from jaxprox.operators.base import Operator


def as_shape(name: str, shape: Any) -> Shape:
    """A shape of positive sizes, from a sequence or one integer."""
    return tuple(as_count(name, n) for n in (shape if hasattr(shape, "__len__") else [shape]))


class Function(Operator):
    """Any linear JAX function of one array. Its adjoint comes from `jax.linear_transpose`.

    Args:
        function: The linear map. Arrays that it closes over can be batched and differentiated.
        input_shape: The shape of its argument.
        dtype: The dtype of its argument; JAX's default float if not given.
        orthogonal: A promise that the map is square and preserves norms.

    >>> operators.Function(jnp.cumsum, 3).adjoint(jnp.ones(3))
    Array([3., 2., 1.], dtype=float32)
    """

    static = ("orthogonal", "_dtype")

    def __init__(
        self,
        function: Callable[[jax.Array], jax.Array],
        input_shape: int | Shape,
        *,
        dtype: DType = float,
        orthogonal: bool = False,
    ) -> None:
        self.input_shape = as_shape("input_shape", input_shape)
        self._dtype = jax.dtypes.canonicalize_dtype(dtype)
        self.function = Traced(function, jax.ShapeDtypeStruct(self.input_shape, self._dtype))
        self.output_shape = tuple(self.function.result.shape)
        self.orthogonal = orthogonal
        example = jax.ShapeDtypeStruct(self.output_shape, self._dtype)
        try:
            jax.eval_shape(self.backward, example)
        except (NotImplementedError, AssertionError, TypeError, ValueError) as error:
            raise TypeError(f"function must be linear, but has no transpose: {error}") from error
        with jax.ensure_compile_time_eval():
            at_zero = self.function(np.zeros(self.input_shape, self._dtype))
        message = "function must be linear, but is not 0 at 0; pass its constant part as offset."
        enforce([Rule(message, lambda value: value == 0, (at_zero,))])

    @property
    def dtype(self) -> Any:
        return self._dtype

    def forward(self, x: jax.Array) -> jax.Array:
        return self.function(x.astype(self._dtype)).astype(x.dtype)
