"""g with a smooth term added: the remainder of a nonconvex penalty, or a proximal term."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxprox._jax.numerics import plus_diagonal
from jaxprox._jax.types import Product
from jaxprox._linalg.probing import matrix_of
from jaxprox.losses.smooth import FiniteSum, Point, Smooth, SumOverRows, finite_sum_of


class PlusSeparable(SumOverRows):
    """g plus a smooth function that acts on each coordinate alone, or on small groups."""

    def __init__(self, g: Smooth, term: Callable[[jax.Array], jax.Array]) -> None:
        self.g, self.term = g, term

    def value(self, x: jax.Array) -> jax.Array:
        return self.g.value(x) + self.term(x)

    def evaluate(self, x: jax.Array) -> Point:
        return self.added_to(self.g.evaluate(x))

    def added_to(self, point: Point, sign: int = 1) -> Point:
        """A point of g as a point of the sum, or with `sign=-1` the other way."""
        value, gradient = jax.value_and_grad(self.term)(point.x)
        return point._replace(
            value=point.value + sign * value, gradient=point.gradient + sign * gradient
        )

    def shift(self, point: Point) -> jax.Array:
        """The term's second derivatives."""
        return jax.jvp(jax.grad(self.term), (point.x,), (jnp.ones_like(point.x),))[1]

    def hessian(self, point: Point) -> Product:
        product, own = self.g.hessian(point), self.own_hessian(point)
        return lambda v: product(v) + own(v)

    def own_hessian(self, point: Point) -> Product:
        return jax.linearize(jax.grad(self.term), point.x)[1]

    @property
    def separable(self) -> bool:
        return getattr(self.term, "separable", True)

    def forms_matrix(self, size: int) -> bool:
        return self.g.forms_matrix(size)

    def matrix(self, point: Point) -> jax.Array:
        if self.separable:
            return plus_diagonal(self.g.matrix(point), self.shift(point))
        return self.g.matrix(point) + matrix_of(
            self.own_hessian(point), point.x.size, point.x.dtype
        )

    def finite_sum(self, point: Point) -> FiniteSum | None:
        rows = finite_sum_of(self.g, point) if self.separable else None
        return rows and rows._replace(shift=rows.shift + self.shift(point))


class WithRemainder(PlusSeparable):
    """A g whose `term` is a tree of smooth penalties, which a `Problem` takes over as its own."""

    def for_many_solves(self) -> Smooth:
        return self.replace(g=self.g.for_many_solves())

    @property
    def loss(self) -> Smooth:
        """The rest of g, with whatever a batch has ruled for the whole."""
        return self.g.replace(matrix_free=self.matrix_free, shares_data=self.shares_data)
