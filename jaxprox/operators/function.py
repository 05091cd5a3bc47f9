"""A linear map given as a function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._input.arrays import as_count
from jaxprox._jax.module import Rule, enforce
from jaxprox._jax.numerics import eps, largest, quotient
from jaxprox._jax.tracing import Traced
from jaxprox._jax.types import DType, Shape
from jaxprox.operators.base import Operator


def as_shape(name: str, shape: Any) -> Shape:
    """A shape of positive sizes, from a sequence or one integer."""
    return tuple(as_count(name, n) for n in (shape if hasattr(shape, "__len__") else [shape]))


class Function(Operator):
    """Any linear JAX function of one array. Its adjoint comes from autodiff.

    Args:
        function: The linear map, whose values may be complex for `losses.LeastSquares`. Arrays
            that it closes over can be batched and differentiated.
        input_shape: The shape of its argument.
        dtype: The dtype of its argument; JAX's default float if not given.
        orthogonal: A promise that the map is square and preserves norms.

    >>> operators.Function(jnp.cumsum, 3).adjoint(jnp.ones(3))
    Array([3., 2., 1.], dtype=float32)
    """

    static = ("orthogonal", "_dtype", "transposable")
    transposable = True
    """Whether JAX can see that the function is linear. If not, `rules` tests that it is."""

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
        example = jax.ShapeDtypeStruct(self.input_shape, self._dtype)
        self.function = Traced(function, example)
        self.output_shape = tuple(self.function.result.shape)
        self.orthogonal = orthogonal
        try:
            jax.eval_shape(jax.linear_transpose(self.function, example), self.function.result)
        except (NotImplementedError, AssertionError, TypeError, ValueError):
            self.transposable = False
        at_zero = self.function.concrete_at(np.zeros(self.input_shape, self._dtype))
        message = "function must be linear, but is not 0 at 0; pass its constant part as offset."
        enforce([Rule(message, lambda value: value == 0, (at_zero,))])

    @property
    def dtype(self) -> Any:
        return self._dtype

    def forward(self, x: jax.Array) -> jax.Array:
        image = self.function(x.astype(self._dtype))
        return image if self.is_complex else image.astype(x.dtype)

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.function.result)

    def backward(self, r: jax.Array) -> jax.Array:
        if self.transposable:
            return super().backward(r)
        return jax.vjp(self.forward, jnp.zeros(self.input_shape, r.dtype))[1](r)[0]

    def rules(self) -> list[Rule]:
        if self.transposable:
            return []
        with jax.ensure_compile_time_eval(), jax.default_matmul_precision("highest"):
            # Entries of both signs and many sizes, to meet any kink or curve.
            draws = np.random.default_rng(0).standard_normal((2, *self.input_shape))
            probes = np.multiply.outer([1, -1, 1e4, -1e4], draws[0] * np.exp(draws[1]))

            def error(v: jax.Array) -> jax.Array:
                linear = jax.jvp(self.forward, (0 * v,), (v,))[1]
                return quotient(largest(self.forward(v) - linear), largest(linear) + eps(v) ** 2)

            errors = jax.vmap(error)(jnp.asarray(probes, self._dtype))
        message = "function must be linear, but differs from its own derivative at 0."
        return [Rule(message, lambda errors: errors <= eps(errors) ** 0.5, (errors,))]
