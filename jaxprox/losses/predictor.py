"""A linear model as solvers see it: F(Ax), with any intercept as the last column of A."""

from typing import TYPE_CHECKING, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.types import DType, Product, Scalar
from jaxprox.losses.smooth import FiniteSum, Point, Restrictable, Smooth, SumOverRows
from jaxprox.operators.base import HasGram, Reuse, Stored
from jaxprox.operators.dense import Dense
from jaxprox.operators.tiles import GRAM_LIMIT

if TYPE_CHECKING:
    from jaxprox.losses.linear import LinearModel

# Without a Gram matrix a Hessian costs a product a column, which pays up to this many unknowns.
_PROBED_LIMIT = 256 + 1
# Entries in a matrix whose products take less than a millisecond.
_SMALL = 2**21


class RowTerms(NamedTuple):
    """What a linear model's point holds for each row: the `Point` of F, with its fields named."""

    predictions: jax.Array
    value: jax.Array
    slopes: jax.Array
    curvatures: jax.Array

    @classmethod
    def at(cls, point: Point) -> Self:
        return cls(*point.cache)


class OfPredictions(Smooth):
    """F, the loss as a function of the predictions. A point caches the Hessian's diagonal."""

    def __init__(self, model: "LinearModel") -> None:
        self.model, self.quadratic = model, model.quadratic

    def value(self, x: jax.Array) -> jax.Array:
        return self.model.total(x)

    def evaluate(self, x: jax.Array) -> Point:
        value, slopes = jax.value_and_grad(self.model.total)(x)
        model, *point = lax.stop_gradient((self.model, x, slopes))
        return Point(x, value, slopes, model.curvatures(*point))


class LinearPredictor(Restrictable, SumOverRows):
    """g(x) = F(Ax). A point caches that of F, so moving along a line takes no pass over A."""

    def __init__(self, model: "LinearModel") -> None:
        self.model = model

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        return self.model.quadratic

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return self.model.convex

    @property
    def may_recede(self) -> bool:  # type: ignore[override]
        return self.model.may_recede

    @property
    def outer(self) -> Smooth:
        return OfPredictions(self.model)

    def predict(self, x: jax.Array) -> jax.Array:
        return self.model.X.matvec(x.reshape(-1, *self.model.outputs))

    def extend(self, x: jax.Array, cache: Point) -> Point:
        return Point(x, cache.value, self.model.X.gradient(cache.gradient).ravel(), cache)

    def value(self, x: jax.Array) -> jax.Array:
        return self.model.total(self.predict(x))

    def evaluate(self, x: jax.Array) -> Point:
        return self.extend(x, self.outer.evaluate(self.predict(x)))

    def hessian(self, point: Point) -> Product:
        middle = self.model.row_hessian(RowTerms.at(point).predictions)
        return lambda v: self.model.X.rmatvec(middle(self.predict(v))).ravel()

    def without_response(self, dtype: DType) -> Self:
        """For least squares, which curves alike for any. A batch of responses then shares it."""
        blank = self.model.replace(y=jnp.zeros(self.model.y.shape, dtype), offset=None)
        return self.replace(model=blank)

    def for_many_solves(self) -> Smooth:
        X = self.model.X
        return (
            self.replace(model=self.model.replace(X=X.by_columns())) if type(X) is Dense else self
        )

    def forms_matrix(self, size: int) -> bool:
        X, outputs = self.model.X, self.model.outputs
        # With several outputs, the matrix may be far larger than X and so slower to multiply by.
        if self.model.has_gram and not (outputs and size > X.shape[0]):
            return size <= GRAM_LIMIT + 1
        # Only a dense matrix multiplies many vectors at little more than the cost of one.
        return size <= _PROBED_LIMIT and (isinstance(X, HasGram) or X.shape[0] * size <= _SMALL)

    @property
    def forms_blocks(self) -> bool:
        """Whether outputs don't interact, and a Hessian matrix for each beats products with X."""
        model, (n, p) = self.model, self.model.X.shape
        if not (model.outputs and model.elementwise and model.has_gram) or self.matrix_free:
            return False
        entries = p * p * (1 if self.quadratic else model.outputs[0])
        return p <= min(n, GRAM_LIMIT + 1) and entries <= max(n * p, _SMALL)

    def block(self, gram: jax.Array, output: jax.Array) -> jax.Array:
        """That of one output, from the Gram matrix that its curvatures weight."""
        return gram

    def matrix(self, point: Point) -> jax.Array:
        if self.model.has_gram:
            rows = RowTerms.at(point)
            return self.model.gram(rows.predictions, rows.curvatures)
        return super().matrix(point)

    def diagonal(self, point: Point) -> jax.Array:
        return self.model.X.column_squares(jnp.abs(RowTerms.at(point).curvatures)).ravel()

    def working_set_size(self) -> int:
        X, intercept = self.model.X, self.model.intercept
        size = X.working_set_size() if isinstance(X, Stored) else 0
        return size and min(size, X.shape[1]) - intercept

    def restrict(self, rows: jax.Array, count: Scalar, previous: Reuse | None = None) -> Smooth:
        X, intercept = cast(Stored, self.model.X), int(self.model.intercept)
        if intercept:
            rows = jnp.append(rows, jnp.asarray(X.shape[1] - 1, rows.dtype))
        if previous:
            kept = jnp.where(previous.count > 0, previous.count + intercept, 0)
            previous = Reuse(previous.result.model.X, kept)
        return LinearPredictor(self.model.replace(X=X.columns(rows, count + intercept, previous)))

    def finite_sum(self, point: Point) -> FiniteSum:
        model, (z, _, _, curvatures) = self.model, RowTerms.at(point)
        separable = model.row_separable and isinstance(model.X, Stored)
        return FiniteSum(
            model.X, jax.grad(model.total), z, curvatures, model.elementwise, separable
        )
