"""A loss of which nothing is known but its value, on flat vectors."""

from typing import TYPE_CHECKING

import jax

from jaxprox._jax.layout import Layout
from jaxprox._jax.types import Product, Scalar
from jaxprox._linalg.probing import by_differences
from jaxprox.losses.smooth import Point, Smooth

if TYPE_CHECKING:
    from jaxprox.losses.base import Loss

_NO_DERIVATIVE = ValueError, NotImplementedError, TypeError


class Unravelled(Smooth):
    may_recede = True

    def __init__(self, loss: "Loss") -> None:
        self.loss = loss

    def value(self, x: jax.Array) -> jax.Array:
        return self.loss(Layout.of(self.loss.template).unravel(x))

    def hessian(self, point: Point) -> Product:
        try:
            return super().hessian(point)
        except _NO_DERIVATIVE as error:
            if self.exact_curvature:
                raise TypeError(
                    "The derivative of a solution needs g's second derivative, which JAX can't "
                    f"take: {error}"
                ) from error
        # It only sets scales and tests the solution, for which a few digits are enough.
        return by_differences(jax.grad(self.value), point.x)

    def is_differenced(self, point: Point) -> bool:
        """Whether JAX can't take its second derivative, as that of a callback."""
        try:
            jax.eval_shape(lambda g, at: Smooth.hessian(g, at)(at.x), self, point)
        except _NO_DERIVATIVE:
            return True
        return False

    def evaluations_in(self, point: Point, products: Scalar) -> Scalar:
        """Those that so many products with one `hessian` take."""
        return 2 * products if self.is_differenced(point) else 1
