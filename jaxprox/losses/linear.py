"""A linear model as users and solvers meet it: its x, its predictions and its variables."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.entry import entry_point
from jaxprox._jax.numerics import along_rows
from jaxprox._jax.precision import precise
from jaxprox._jax.types import (
    ArrayLike,
    MatrixLike,
    PenaltyTree,
    PyTree,
)
from jaxprox.losses import prediction
from jaxprox.losses.base import Parametrization
from jaxprox.losses.predictor import LinearPredictor
from jaxprox.losses.row_loss import RowLoss
from jaxprox.operators.intercept import column_centres, with_intercept


class Coefficients(NamedTuple):
    """The x of a linear model with an intercept: a named tuple `(coef, intercept)`.

    >>> g = losses.LeastSquares([[1.0], [2.0]], [0.0, 0.0], intercept=True)
    >>> g.predict(losses.Coefficients(coef=jnp.array([2.0]), intercept=1.0))
    Array([3., 5.], dtype=float32)
    """

    coef: PyTree
    intercept: PyTree

    @classmethod
    def spread(cls, h: PenaltyTree) -> "Coefficients":
        """h as a penalty for each field. A bare one is for `coef` alone."""
        if isinstance(h, dict) and set(h) == set(cls._fields):
            return cls(**h)
        return cls(*h) if isinstance(h, tuple) and len(h) == 2 else cls(h, None)


class LinearModel(RowLoss):
    """The weighted mean over rows of `row_loss(z, y)`, with z = X·coef + intercept + offset.

    This is the base class of the regression and classification losses. Calling one, as `g(x)`,
    gives its value. A subclass only has to define `row_loss`, and then works with sparse data,
    working sets and every solver.

    Args:
        X: An array, data frame, SciPy or JAX sparse matrix, or operator. If it holds floating-point
            numbers, its dtype is that of the solve.
        y: The response of each row.
        intercept: Whether to fit an intercept. If so, x is the named tuple `(coef, intercept)`, and
            a single penalty applies to `coef` only.
        sample_weight: A non-negative weight for each row. Only their ratios affect the fit.
        offset: A known term that is added to z, such as the logarithm of an exposure.
    """

    static: ClassVar[tuple[str, ...]] = ("standardize",)
    shares_terms: bool = False
    """Whether a row's loss depends on other rows' data, so that none can be scored alone."""
    inverse_link: ClassVar[Any] = staticmethod(lambda z: z)
    """The mean response as a function of z."""
    standardize: bool = False
    """Whether penalties are to see the coefficients of columns with unit variance."""

    @property
    def template(self) -> PyTree:
        coef = jax.ShapeDtypeStruct(self.X.input_shape + self.outputs, self.y.dtype)
        intercept = jax.ShapeDtypeStruct(self.outputs, self.y.dtype)
        return Coefficients(coef, intercept) if self.intercept else coef

    def spread(self, h: PenaltyTree) -> PyTree:
        return Coefficients.spread(h) if self.intercept else h

    @entry_point
    def __call__(self, x: PyTree) -> jax.Array:
        return prediction.mapped(self.conform("x", x), (self,), function=prediction.value, axes=0)

    @entry_point
    def predict(self, x: PyTree, X: MatrixLike = None, offset: ArrayLike = None) -> jax.Array:
        """The mean response: probabilities, expected counts, or Cox's relative risk.

        Args:
            x: A solution's x, or a stack of them such as a path's, whose axes then come first.
            X: New rows. By default the model's own.
            offset: For those rows. It is needed with X if the model has one.

        >>> g = losses.Poisson([[0.0], [1.0]], [1, 3], intercept=True)
        >>> g.predict(jp.minimize(g).x, [[2.0]]).round(2)
        Array([9.], dtype=float32)
        """
        return self._for_each(x, prediction.mean_response, prediction.on_rows(self, X, offset))

    @entry_point
    def deviance(self, x: PyTree) -> jax.Array:
        """Twice the loss's excess over that of a perfect fit, for one x or a stack of them.

        It is the weighted mean of the family's unit deviance: (z − y)² for least squares.
        """
        return self._for_each(x, prediction.deviance, self)

    def _for_each(
        self, x: PyTree, function: Callable[..., jax.Array], *others: PyTree
    ) -> jax.Array:
        x, axes = self.conform_stack("x", x)
        return prediction.mapped(x, others, function=function, axes=axes)

    @precise
    def linear_part(self, x: PyTree) -> jax.Array:
        """X·coef + intercept."""
        coef, intercept = x if self.intercept else (x, jnp.zeros(self.outputs, x.dtype))
        return self.X.matvec(coef.reshape(-1, *self.outputs)) + intercept[None]

    def saturated(self) -> jax.Array:
        """The loss of a perfect fit. The deviance is twice the excess over it."""
        terms = self.least_row_loss(self.y)
        return jnp.sum(along_rows(self.weights, terms) * terms)

    def excess(self, predictions: jax.Array) -> jax.Array:
        """That of `total` over `saturated`."""
        if type(self).row_excess is RowLoss.row_excess:  # The loss need not be a sum over rows.
            return self.total(predictions) - self.saturated()
        return self._mean(self.row_excess, predictions, slice(None))

    @property
    def observed(self) -> jax.Array:
        """The response of each row, as a user's measure gets it."""
        return self.y

    @property
    def sample_size(self) -> jax.Array:
        """What each row counts for in a standard error."""
        return self.weights

    def centres(self) -> jax.Array:
        """Near the columns' means. Any centre gives the same solution, so it has no derivative."""
        return column_centres(*lax.stop_gradient((self.X, self.typical_curvatures)))

    def parametrize(self, free: tuple[bool, ...]) -> Parametrization:
        if not self.intercept:
            return Parametrization(LinearPredictor(self))
        centre = jnp.zeros(self.X.shape[1], self.y.dtype)
        if not free[-1]:
            return Parametrization(LinearPredictor(self.replace(X=with_intercept(self.X, centre))))
        centre, shift, model = self.centres(), jnp.zeros(self.outputs, self.y.dtype), self
        if self.depends_on_residual:
            # The point of y's range nearest to zero, so that no entry loses a digit.
            y = lax.stop_gradient(self.y)
            shift = jnp.clip(0, jnp.min(y, axis=0), jnp.max(y, axis=0))
            model = self.replace(y=self.y - shift[None])

        def encode(x: jax.Array) -> jax.Array:
            rows = x.reshape(-1, *self.outputs)
            return rows.at[-1].set(rows[-1] - shift + centre @ rows[:-1]).ravel()

        def decode(x: jax.Array) -> jax.Array:
            rows = x.reshape(-1, *self.outputs)
            return rows.at[-1].set(self.canonical(rows[-1] - centre @ rows[:-1]) + shift).ravel()

        g = LinearPredictor(model.replace(X=with_intercept(self.X, centre)))
        form = Parametrization(g, encode, decode, jnp.pad(centre, (0, 1)), shift)
        if (intercept := lax.stop_gradient(self).null_intercept()) is None:
            return form
        zeros = jnp.zeros(self.template.coef.shape, centre.dtype)
        return form._replace(start=jnp.append(zeros, jnp.nan_to_num(intercept, posinf=0, neginf=0)))


def require_linear_model(g: object, reason: str) -> LinearModel:
    if not isinstance(g, LinearModel):
        raise TypeError(
            f"g must be a linear model such as losses.LeastSquares or losses.GLM, {reason}, but "
            f"is {g!r}."
        )
    return g
