"""What solvers ask of g, as a function of the flat vector."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp

from jaxprox._jax.module import Module
from jaxprox._jax.numerics import diagonal_of, eps, reduce_together, sum_of
from jaxprox._jax.types import Product, PyTree, Rows, Scalar
from jaxprox._linalg.probing import equilibrate, matrix_of
from jaxprox.losses.coordinates import Coordinates
from jaxprox.operators.base import HasGram, Operator, Reuse, Stored

# Up to this many unknowns a Hessian is formed from its products, one for each unknown.
PROBED_LIMIT = 512


class Point(NamedTuple):
    """g at x. `cache` holds what g would rather not compute again, such as Xw."""

    x: jax.Array
    value: jax.Array
    gradient: jax.Array
    cache: PyTree = None

    @property
    def finite(self) -> jax.Array:
        return jnp.isfinite(self.value) & jnp.all(jnp.isfinite(self.gradient))


class FiniteSum(NamedTuple):
    """g(x) = Σᵢ fᵢ(aᵢᵀx) + ½ Σⱼ shiftⱼxⱼ² + a linear term, near a point."""

    design: Operator
    slopes: Callable[[jax.Array, Rows], jax.Array]
    """fᵢ′ for some rows, given aᵢᵀx for those rows and their indices."""
    predictions: jax.Array
    """aᵢᵀx at the point, for every row."""
    curvatures: jax.Array
    """fᵢ″ at the point, for every row. For several outputs, its diagonal."""
    elementwise: bool
    """Whether that diagonal is all of the Hessian."""
    separable: bool
    """Whether the design is stored and `slopes` works for any subset of its rows."""
    shift: Scalar = 0.0

    @property
    def has_gram(self) -> bool:
        """Whether the Hessian is the design's Gram matrix, weighted by `curvatures`."""
        return isinstance(self.design, HasGram) and self.elementwise and self.curvatures.ndim == 1

    @property
    def stored(self) -> Stored:
        """The design, for a caller that has made sure that its entries are at hand."""
        return cast(Stored, self.design)

    def predict(self, x: jax.Array, design: Operator | None = None) -> jax.Array:
        """A·x for the flat x, with the whole design or some rows of it."""
        return (design or self.design).matvec(x.reshape(-1, *self.predictions.shape[1:]))


class Smooth(Module):
    """g on flat vectors. Only `value` is needed; the rest have defaults by autodiff.

    What only some g can do is named by the classes below, and by `LinearPredictor`.
    """

    static: ClassVar[tuple[str, ...]] = ("matrix_free", "shares_data", "exact_curvature")
    matrix_free: bool = False
    """Whether neither a Hessian matrix nor a copy of some columns may be formed."""
    shares_data: bool = False
    """Whether that is only because all of a batch would form them at once."""
    exact_curvature: bool = False
    """Whether an estimate won't do for a Hessian that autodiff can't give."""
    quadratic: bool = False
    """Whether the Hessian is constant."""
    convex: bool = False
    """Whether g is known to be convex."""
    may_recede: bool = False
    """Whether g may fall for ever along a line while it stays bounded below."""

    def value(self, x: jax.Array) -> jax.Array:
        raise NotImplementedError

    def evaluate(self, x: jax.Array) -> Point:
        """The value and gradient."""
        return Point(x, *jax.value_and_grad(self.value)(x))

    def evaluate_from(self, near: Point, x: jax.Array) -> Point:
        """`evaluate`, for a g that is more accurate given a point nearby."""
        return self.evaluate(x)

    def extend(self, x: jax.Array, cache: PyTree) -> Point:
        """`evaluate`, given the cache of g on a working set at the same x."""
        return self.evaluate(x)

    def hessian(self, point: Point) -> Product:
        # Reverse over reverse: forward mode is not defined through a `custom_vjp`.
        _, pullback = jax.vjp(jax.grad(self.value), point.x)
        return lambda v: pullback(v)[0]

    def accurate_hessian(self, point: Point) -> Product:
        """`hessian`, but never from a matrix, which would lose the flattest directions."""
        return self.hessian(point)

    def evaluations_in_test(self, point: Point, products: Scalar) -> Scalar:
        """Those to count for a stopping test with so many products, and one that is accurate."""
        return 0

    def newton_step_bound(self, point: Point, force: jax.Array) -> jax.Array | None:
        """A cheap bound on the relative Newton step for a gradient of `force`, if there is one."""
        return None

    def for_many_solves(self) -> "Smooth":
        """The same g, with its data copied to a faster layout if there is one."""
        return self

    def forms_matrix(self, size: int) -> bool:
        """Whether `matrix` is small enough to form and to factorise."""
        return size <= PROBED_LIMIT

    def matrix(self, point: Point) -> jax.Array:
        scratch = max([leaf.size for leaf in jax.tree.leaves(point)])
        rows = matrix_of(self.hessian(point), point.x.size, point.x.dtype, scratch)
        return (rows + rows.T) / 2

    def diagonal(self, point: Point) -> jax.Array:
        """The Hessian's diagonal, or numbers that scale the Hessian as well."""
        if point.x.size <= PROBED_LIMIT and not self.matrix_free:
            return diagonal_of(self.matrix(point))
        return equilibrate(self.hessian(point), point.x.size, point.x.dtype)


class Restrictable(Smooth):
    """A g that is cheaper on a working set: some rows of x's first leaf, and its other leaves."""

    def working_set_size(self) -> int:
        """The most rows worth restricting g to, or 0 if there is nothing to gain."""
        raise NotImplementedError

    def restrict(self, rows: jax.Array, count: Scalar, previous: Reuse | None = None) -> Smooth:
        """g on these rows, ignoring all but the last `count` of them."""
        raise NotImplementedError


class SumOverRows(Smooth):
    """A g that may be a sum over the rows of a design."""

    def finite_sum(self, point: Point) -> FiniteSum | None:
        raise NotImplementedError


class Coordinatewise(Smooth):
    """A g through whose Hessian a sweep of coordinate descent may cost about one product."""

    def coordinates(self, point: Point) -> Coordinates | None:
        raise NotImplementedError


def finite_sum_of(g: Smooth, point: Point) -> FiniteSum | None:
    return g.finite_sum(point) if isinstance(g, SumOverRows) else None


def coordinates_of(g: Smooth, point: Point) -> Coordinates | None:
    return g.coordinates(point) if isinstance(g, Coordinatewise) else None


def linearization_error(g: Smooth, start: Point, end: Point, magnitude: Scalar) -> jax.Array:
    """g(end) − g(start) − ∇g(start)ᵀ(end − start), accurate even below the rounding of g.

    The trapezoid rule on the gradients does not cancel, and is used wherever the values cannot
    tell it apart from the truth. `magnitude` is the size of the terms inside g.
    """
    move = end.x - start.x
    if g.quadratic:
        return sum_of((end.gradient - start.gradient) * move) / 2
    terms = (end.gradient - start.gradient) * move / 2, start.gradient * move
    trapezoid, linear = reduce_together(sums=terms)
    direct = end.value - start.value - linear
    rounding = eps(move) ** (2 / 3) * (jnp.abs(start.value) + magnitude)
    error = jnp.where(jnp.abs(direct - trapezoid) <= rounding, trapezoid, direct)
    return jnp.where(jnp.isfinite(direct + trapezoid), error, jnp.inf)
