"""What solvers see of a user's function in which a product with a stored matrix was found."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.layout import Layout, ravel
from jaxprox._jax.numerics import last, quotient
from jaxprox._jax.tracing import Traced
from jaxprox._jax.types import Product, PyTree, Rows, Scalar, Shape
from jaxprox.losses.base import Parametrization
from jaxprox.losses.linear import LinearModel
from jaxprox.losses.predictor import LinearPredictor
from jaxprox.losses.smooth import Point, Restrictable, Smooth
from jaxprox.operators.base import Operator, Reuse, Stored
from jaxprox.operators.intercept import column_centres


class TracedModel(LinearModel):
    """A linear model whose loss is a traced sum over rows. Its response is inside that."""

    static = ("is_elementwise",)

    def __init__(
        self, X: Operator, loss: Traced, outputs: Shape, intercept: bool, elementwise: bool
    ) -> None:
        self.X, self.loss, self.outputs, self.intercept = X, loss, outputs, intercept
        self.y = jnp.zeros(X.shape[:1], X.dtype)
        self.sample_weight = self.offset = None
        self.is_elementwise = elementwise

    @property
    def elementwise(self) -> bool:  # type: ignore[override]
        return self.is_elementwise

    def total(self, predictions: jax.Array, rows: Rows = slice(None)) -> jax.Array:
        return self.loss(predictions).astype(predictions.dtype)

    def centres(self) -> jax.Array:
        # Rows that the loss masks may hold anything, so they must not move the centre.
        g, z = lax.stop_gradient(self), jnp.zeros(self.y.shape + self.outputs, self.y.dtype)
        both = jax.jvp(jax.grad(g.total), (z,), (z + 1,))
        counted = jnp.any(jnp.stack(both).reshape(2, len(z), -1) != 0, axis=(0, 2)).astype(z.dtype)
        return column_centres(g.X, quotient(counted, jnp.sum(counted)))


class Masked(LinearPredictor):
    """g(x) = F(A·(scale∘x)), for a mask or scale that differs among a model's outputs."""

    def __init__(self, model: LinearModel, scale: jax.Array) -> None:
        self.model, self.scale = model, scale

    @classmethod
    def within(cls, form: Parametrization, scale: jax.Array) -> Parametrization:
        """A linear model's parametrization, with its coefficients scaled."""
        model, coefficients = cast(LinearPredictor, form.g).model, scale.size
        scale = jnp.pad(scale, [(0, int(model.intercept)), (0, 0)], constant_values=1)

        def recoded(change: Product) -> Product:
            return lambda x: jnp.append(x[:coefficients], change(scale.ravel() * x)[coefficients:])

        return Parametrization(cls(model, scale), recoded(form.encode), recoded(form.decode))

    def predict(self, x: jax.Array) -> jax.Array:
        return super().predict(self.scale.ravel() * x)

    def extend(self, x: jax.Array, cache: Point) -> Point:
        point = super().extend(x, cache)
        return point._replace(gradient=self.scale.ravel() * point.gradient)

    def hessian(self, point: Point) -> Product:
        product = super().hessian(point)
        return lambda v: self.scale.ravel() * product(v)

    def matrix(self, point: Point) -> jax.Array:
        plain = LinearPredictor(self.model).matrix(point)
        return jnp.outer(self.scale, self.scale) * plain

    def block(self, gram: jax.Array, output: jax.Array) -> jax.Array:
        return jnp.outer(self.scale[:, output], self.scale[:, output]) * gram

    def diagonal(self, point: Point) -> jax.Array:
        return self.scale.ravel() ** 2 * super().diagonal(point)

    def restrict(self, rows: jax.Array, count: Scalar, previous: Reuse | None = None) -> Smooth:
        model = cast(LinearPredictor, super().restrict(rows, count, previous)).model
        intercept = self.scale[len(self.scale) - model.intercept :]
        return Masked(model, jnp.vstack([self.scale[rows], intercept]))


class ThroughProduct(Restrictable):
    """g(x) = F(X·(scale∘W), x) for any F, with W the first leaf of x."""

    static = ("layout", "height")
    may_recede = True

    def __init__(self, X: Operator, scale: jax.Array | None, outer: Traced, layout: Layout) -> None:
        self.X, self.scale, self.outer, self.layout = X, scale, outer, layout
        self.height: int = X.shape[1]
        self.rows: jax.Array | None = None
        """Those of W in a working set, with one past the last for a place that is not in use."""

    def value(self, x: jax.Array) -> jax.Array:
        return self._outer(self._arguments(x))

    def evaluate(self, x: jax.Array) -> Point:
        value, slopes = jax.value_and_grad(self._outer)(self._arguments(x))
        return Point(x, value, self._transposed(slopes))

    def hessian(self, point: Point) -> Product:
        _, pullback = jax.vjp(jax.grad(self._outer), self._arguments(point.x))
        return lambda v: self._transposed(*pullback(self._arguments(v)))

    def working_set_size(self) -> int:
        return cast(Stored, self.X).working_set_size() if self.rows is None else 0

    def restrict(self, rows: jax.Array, count: Scalar, previous: Reuse | None = None) -> Smooth:
        (_, *outputs), *others = self.layout.shapes
        previous = previous and Reuse(previous.result.X, previous.count)
        return self.replace(
            X=cast(Stored, self.X).columns(rows, count, previous),
            scale=None if self.scale is None else self.scale[rows],
            rows=jnp.where(last(count, rows.size), rows, self.height),
            layout=Layout(self.layout.structure, ((rows.size, *outputs), *others)),
        )

    def _outer(self, arguments: PyTree) -> jax.Array:
        return self.outer(*arguments).astype(arguments[0].dtype)

    def _scaled(self, W: jax.Array) -> jax.Array:
        return W if self.scale is None else self.scale * W

    def _arguments(self, x: jax.Array) -> PyTree:
        """Those of F, which are linear in x."""
        W, *others = self.layout.split(x)
        predictions = self.X.matvec(self._scaled(W))
        if self.rows is not None:
            W = jnp.zeros((self.height, *W.shape[1:]), W.dtype).at[self.rows].add(W, mode="drop")
        return predictions, [W, *others]

    def _transposed(self, slopes: PyTree) -> jax.Array:
        through, (direct, *others) = slopes
        if self.rows is not None:
            direct = direct.at[self.rows].get(mode="fill", fill_value=0)
        return ravel([direct + self._scaled(self.X.rmatvec(through)), *others])
