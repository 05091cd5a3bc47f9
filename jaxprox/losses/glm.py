"""A linear model with a loss of the user's own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxprox._jax.sharding import row_axes
from jaxprox._jax.tracing import Traced
from jaxprox._jax.types import ArrayLike, MatrixLike
from jaxprox.losses.linear import LinearModel


class GLM(LinearModel):
    """The mean of your own `loss(z, y)`, solved by the same methods as the built-in models.

    `loss` is called on one row at a time, with scalars. If y has shape (n, k), it gets vectors of
    length k, and what it returns is summed. Values that it closes over can be batched and
    differentiated. `inverse_link` gives the mean response from z, for `predict` and the measures of
    cross-validation; by default it is the identity. The other arguments are those of `LinearModel`.

    >>> g = losses.GLM([[1.0], [1.0]], [1.0, 3.0], lambda z, y: jnp.log(jnp.cosh(z - y)))
    >>> jp.minimize(g).x.round(3)
    Array([2.], dtype=float32)
    """

    static = ("row_axes",)
    multi_output = True
    mean_response: Traced | None = None

    def __init__(
        self,
        X: MatrixLike,
        y: ArrayLike,
        loss: Callable[[jax.Array, jax.Array], Any],
        *,
        inverse_link: Callable[[jax.Array], jax.Array] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(X, y, **options)
        if not callable(loss):
            raise TypeError(f"loss must be a function loss(z, y), but is {type(loss).__name__}.")
        row = jax.ShapeDtypeStruct(self.outputs, self.y.dtype)
        self.loss, self.row_axes = Traced(loss, row, row), row_axes(self.y)
        if getattr(self.loss.result, "shape", None) not in ((), self.outputs):
            raise ValueError(
                f"loss must return a scalar for one row, but returns {self.loss.result}; pass "
                "per-row data as y, sample_weight or offset rather than closing over it."
            )
        if inverse_link is None:
            return
        if not callable(inverse_link):
            raise TypeError(f"inverse_link must be a function of z, but is {inverse_link!r}.")
        self.mean_response = Traced(inverse_link, row)
        if getattr(result := self.mean_response.result, "shape", None) != self.outputs:
            raise ValueError(f"inverse_link must keep the shape of a row's z, but gives {result}.")

    def inverse_link(self, z: jax.Array) -> jax.Array:  # type: ignore[override]
        if self.mean_response is None:
            return z
        return jax.vmap(self.mean_response)(z.reshape(-1, *self.outputs)).reshape(z.shape)

    @property
    def elementwise(self) -> bool:  # type: ignore[override]
        return not self.outputs

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        terms = self.loss.for_each_row(self.row_axes, z, y)
        return jnp.sum(terms, axis=tuple(range(1, terms.ndim))).astype(z.dtype)
