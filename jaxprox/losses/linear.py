"""The data, weights, offset and intercept that all linear models share."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._input.arrays import as_data, as_real, pad_to, working_dtype
from jaxprox._input.frames import (
    column_labels,
    row_labels,
    warn_if_reordered,
    without_categories,
)
from jaxprox._input.rules import finite, nonnegative
from jaxprox._jax.control import precise
from jaxprox._jax.module import Rule
from jaxprox._jax.numerics import along_rows, sum_of_costly
from jaxprox._jax.types import ArrayLike, DType, MatrixLike, PenaltyTree, Product, PyTree, Shape
from jaxprox.losses import null_model, prediction
from jaxprox.losses.base import Loss, Parametrization
from jaxprox.losses.predictor import LinearPredictor
from jaxprox.operators.base import HasGram
from jaxprox.operators.convert import as_operator
from jaxprox.operators.intercept import column_centres, with_intercept
from jaxprox.operators.sparse import is_sparse

_OF_THE_FORMULA = {
    *(
        "quadratic",
        "convex",
        "positive",
        "may_run_off",
        "of_residuals",
        "of_chances",
        "known_scale",
    ),
    *(
        "row_hessian",
        "curvatures",
        "least_row_loss",
        "typical_curvatures",
        "anchored",
        "identifiable",
        "null_intercept",
    ),
}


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


class LinearModel(Loss):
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

    static: ClassVar[tuple[str, ...]] = ("intercept", "outputs", "paired", "standardize")
    multi_output: bool = False
    """Whether a 2-D y means one column of coefficients for each of its columns."""
    elementwise: bool = True
    """Whether `row_loss` treats each entry of z alone."""
    row_separable: bool = True
    """Whether the loss is a sum over rows."""
    has_kink: bool = False
    """Whether the loss lacks a gradient somewhere."""
    shares_terms: bool = False
    """Whether a row's loss depends on other rows' data, so that none can be scored alone."""
    quadratic: bool = False
    """Whether `row_loss` is quadratic in z."""
    convex: bool = False
    """Whether `row_loss` is known to be convex in z."""
    positive: bool = False
    """Whether `row_loss` nears zero but never reaches it."""
    may_run_off: bool = True
    """Whether the loss may fall for ever along a line, so that a coefficient runs to infinity."""
    of_residuals: bool = False
    """Whether `row_loss` depends on z − y alone."""
    of_chances: bool = False
    """Whether `row_loss` is minus the logarithm of the probability given to a label."""
    known_scale: bool = False
    """Whether `row_loss` is a negative log-likelihood with no dispersion to estimate."""
    inverse_link: ClassVar[Any] = staticmethod(lambda z: z)
    """The mean response as a function of z."""
    classifies: bool = False
    """Whether y holds labels."""
    paired: bool = False
    """Whether each two rows stand for one complex measurement."""
    standardize: bool = False
    """Whether penalties are to see the coefficients of columns with unit variance."""
    response: str = "y"
    """What error messages call y."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "row_loss" in vars(cls) and super(cls, cls).row_loss is not LinearModel.row_loss:  # type: ignore[misc]
            # What a parent knew of its own formula need not hold for the new one.
            for name in _OF_THE_FORMULA - {*vars(cls)}:
                setattr(cls, name, vars(LinearModel)[name])

    def __init__(
        self,
        X: MatrixLike,
        y: ArrayLike,
        *,
        intercept: bool = False,
        sample_weight: ArrayLike = None,
        offset: ArrayLike = None,
    ) -> None:
        if not isinstance(intercept, int | np.bool_):
            raise TypeError(f"intercept must be True or False, but is {intercept!r}.")
        rows = {"X": X, self.response: y, "sample_weight": sample_weight, "offset": offset}
        warn_if_reordered({name: row_labels(each) for name, each in rows.items()})
        self._frame_labels = column_labels(X)
        y = without_categories(y) if self.classifies else y
        y = as_real(self.response, y.toarray() if is_sparse(y) else y)
        self.X = as_operator("X", X, fallback_dtype=working_dtype(y))
        self.intercept = bool(intercept)
        dtype = working_dtype(y) if self.X.dtype is None else self.X.dtype
        self.y = self.per_row(self.response, y, dtype, columns=self.multi_output)
        self.outputs: Shape = self.output_shape()
        self.sample_weight = self.offset = None
        if sample_weight is not None:
            self.sample_weight = self.per_row("sample_weight", sample_weight, dtype)
        if offset is not None:
            self.offset = self.per_row("offset", offset, dtype, columns=bool(self.outputs))
            if self.offset.shape[1:] not in ((), self.outputs):
                shapes = f"{self.offset.shape}, but z has shape {self.y.shape[:1] + self.outputs}"
                raise ValueError(f"offset has shape {shapes}.")

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        """The loss of each row, elementwise in z and y."""
        raise NotImplementedError

    def least_row_loss(self, y: jax.Array) -> jax.Array:
        """The infimum of `row_loss` over z. By default it is found by bisection on the slope."""
        if not self.elementwise:
            return jnp.zeros_like(y)

        def halve(_: jax.Array, bracket: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            low, high = bracket
            middle = (low + high) / 2
            slope = jax.grad(lambda z: jnp.sum(self.row_loss(z, y)))(jnp.sinh(middle))
            # Outside the loss's domain, which is taken to hold y, the way leads toward y.
            rising = jnp.where(jnp.isnan(slope), jnp.sinh(middle) > y, slope >= 0)
            return jnp.where(rising, low, middle), jnp.where(rising, middle, high)

        far = jnp.full_like(y, 40)  # In arcsinh z, so that one bracket holds every scale.
        z = jnp.sinh(lax.stop_gradient(lax.fori_loop(0, 60, halve, (-far, far))[1]))
        return jnp.nan_to_num(self.row_loss(z, y), posinf=0, neginf=0)

    def output_shape(self) -> Shape:
        """The shape of one row of z."""
        return self.y.shape[1:]

    def per_row(
        self, name: str, value: ArrayLike, dtype: DType, columns: bool = False
    ) -> jax.Array:
        """Data with one entry for each row, or with `columns` perhaps several."""
        array = as_data(name, value, dtype)
        n, rows = self.X.shape[0], self.X.output_shape
        with jax.ensure_compile_time_eval():
            if array.shape in (rows, (n,)) or (array.shape == (n, 1) and not columns):
                return array.reshape(n)
            if array.ndim == 0 and name in ("offset", "sample_weight"):
                return jnp.broadcast_to(array, (n,))
        if columns and array.ndim == 2 and len(array) == n:
            return array
        raise ValueError(
            f"{name} has shape {array.shape}, but X has shape {self.X.shape}; pass one entry "
            f"for each row, shape {rows}."
        )

    def rules(self) -> list[Rule]:
        rules = [finite("y", self.y)]
        if self.offset is not None:
            rules.append(finite("offset", self.offset))
        if self.sample_weight is not None:
            some = Rule("sample_weight is all zero.", lambda w: w.max() > 0, (self.sample_weight,))
            rules += [nonnegative("sample_weight", self.sample_weight), some]
        return rules

    def needs(self, free: tuple[bool, ...], message: str, test: Any) -> list[Rule]:
        """A rule that a free intercept imposes: `test(y, counted)`, given the rows that count."""
        if not (self.intercept and free[-1]):
            return []
        if self.sample_weight is None:
            return [Rule(message, lambda y: test(y, y == y), (self.y,))]
        return [Rule(message, lambda y, w: test(y, w > 0), (self.y, self.sample_weight))]

    @property
    def template(self) -> PyTree:
        coef = jax.ShapeDtypeStruct(self.X.input_shape + self.outputs, self.y.dtype)
        intercept = jax.ShapeDtypeStruct(self.outputs, self.y.dtype)
        return Coefficients(coef, intercept) if self.intercept else coef

    def spread(self, h: PenaltyTree) -> PyTree:
        return Coefficients.spread(h) if self.intercept else h

    def __call__(self, x: PyTree) -> jax.Array:
        return prediction.mapped(self.conform("x", x), (self,), function=prediction.value, axes=0)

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

    @property
    def weights(self) -> jax.Array:
        """The rows' weights, scaled to sum to 1."""
        if self.sample_weight is None:
            return jnp.full_like(self.y, 1 / len(self.y), shape=len(self.y))
        return self.sample_weight / jnp.sum(self.sample_weight)

    @property
    def typical_curvatures(self) -> jax.Array:
        """A guess at each row's share of the curvature at the solution."""
        return self.weights

    @property
    def anchored(self) -> ArrayLike:
        """The rows whose prediction matters however little curvature they have."""
        return False

    def reweighted(self, factors: jax.Array) -> Self:
        """The same model with its rows' weights multiplied by `factors`."""
        return self.replace(sample_weight=self.weights * factors.astype(self.y.dtype))

    def prepared(self) -> Self:
        """The same model, holding whatever each evaluation would otherwise work out again."""
        return self

    def padded(self, n: int, p: int) -> Self:
        """The same model on a larger dense X: the new rows weigh nothing, and the columns are 0."""
        # Copies of the last row, so that they are in the loss's domain whenever that is.
        rows = pad_to(self.X.to_matrix(self.y.dtype), (n,), "edge")
        weights = (
            np.ones(len(self.y), self.y.dtype) if self.sample_weight is None else self.sample_weight
        )
        return self.replace(
            X=self.X.replace(matrix=pad_to(rows, (n, p))),
            y=pad_to(self.y, (n,), "edge"),
            sample_weight=pad_to(weights, (n,)),
            offset=None if self.offset is None else pad_to(self.offset, (n,), "edge"),
        )

    def total(self, predictions: jax.Array, rows: Any = slice(None)) -> jax.Array:
        """The loss, or the share of it from some rows, given X·coef + intercept for them."""
        z, y = self.with_offset(predictions, rows), self.y[rows]
        if self.sample_weight is None:
            return sum_of_costly(self.row_loss(z, y)) / len(self.y)
        weights, terms = self.weights[rows], self.row_loss(lax.stop_gradient(z), y)
        # A row of weight zero must not spoil the sum by overflowing.
        spoilt = along_rows(weights == 0, terms) & ~(jnp.abs(terms) < jnp.finfo(z.dtype).max ** 0.5)
        terms = self.row_loss(jnp.where(along_rows(spoilt, z), 0, z), y)
        return sum_of_costly(along_rows(weights, terms) * terms)

    def saturated(self) -> jax.Array:
        """The loss of a perfect fit. The deviance is twice the excess over it."""
        terms = self.least_row_loss(self.y)
        return jnp.sum(along_rows(self.weights, terms) * terms)

    @property
    def observed(self) -> jax.Array:
        """The response of each row, as a user's measure gets it."""
        return self.y

    def null_loss(self) -> jax.Array:
        """The loss with the best intercept, if there is one, and no other coefficient."""
        return null_model.least_loss(self)

    @property
    def sample_size(self) -> jax.Array:
        """What each row counts for in a standard error."""
        return self.weights

    def with_offset(self, predictions: jax.Array, rows: Any = slice(None)) -> jax.Array:
        if self.offset is None:
            return predictions
        return predictions + along_rows(self.offset[rows], predictions)

    def row_hessian(self, predictions: jax.Array) -> Product:
        """Products with the Hessian of `total`."""
        if self.elementwise:
            curvatures = self._curvatures_by_autodiff(predictions)
            return lambda v: curvatures * v
        return jax.linearize(jax.grad(self.total), predictions)[1]

    def curvatures(self, predictions: jax.Array, slopes: jax.Array) -> jax.Array:
        """The diagonal of the Hessian of `total`, given its gradient too."""
        return self._curvatures_by_autodiff(predictions)

    def bend(self, predictions: jax.Array, curvatures: jax.Array, v: jax.Array) -> jax.Array:
        """Terms that add up to the second derivative of `total` along v."""
        return v * (curvatures * v if self.elementwise else self.row_hessian(predictions)(v))

    @property
    def has_gram(self) -> bool:
        """Whether `gram` applies."""
        return isinstance(self.X, HasGram) and self.row_separable

    def gram(self, predictions: jax.Array, curvatures: jax.Array) -> jax.Array:
        """The Hessian in the coefficients, from a Gram matrix for each pair of outputs."""
        X: Any = self.X
        if not self.outputs:
            return X.gram(curvatures)
        p, k, product = X.shape[1], self.outputs[0], self.row_hessian(predictions)
        units = jnp.eye(k, dtype=predictions.dtype)

        def output(a: jax.Array, blocks: jax.Array) -> jax.Array:
            weights = product(jnp.broadcast_to(units[a], predictions.shape)).T

            def pair(b: jax.Array, blocks: jax.Array) -> jax.Array:
                block = X.gram(weights[b])
                return blocks.at[a, b].set(block).at[b, a].set(block)

            return lax.fori_loop(a if self.elementwise else 0, a + 1, pair, blocks)

        blocks = lax.fori_loop(0, k, output, jnp.zeros((k, k, p, p), predictions.dtype))
        return blocks.transpose(2, 0, 3, 1).reshape(p * k, p * k)

    @jax.jit  # A step asks for them several times, and tracing them is slow.
    def _curvatures_by_autodiff(self, predictions: jax.Array) -> jax.Array:
        _, product = jax.linearize(jax.grad(self.total), predictions)
        if self.elementwise:
            return product(jnp.ones_like(predictions))

        def for_output(unit: jax.Array) -> jax.Array:
            return product(jnp.broadcast_to(unit, predictions.shape)) @ unit

        return lax.map(for_output, jnp.eye(self.outputs[0], dtype=predictions.dtype)).T

    def identifiable(self, z: jax.Array) -> jax.Array:
        """Predictions, or a change in them, without any part that the loss ignores."""
        return z

    def canonical(self, intercept: jax.Array) -> jax.Array:
        """The chosen one among free intercepts that give the same loss."""
        return intercept

    def null_intercept(self) -> jax.Array | None:
        """The best intercept for coefficients of zero, if Newton's method is slow to find it."""
        return None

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
        if self.of_residuals:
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
        return form._replace(
            start=jnp.append(0 * centre, jnp.nan_to_num(intercept, posinf=0, neginf=0))
        )


def require_linear_model(g: object, reason: str) -> LinearModel:
    if not isinstance(g, LinearModel):
        raise TypeError(
            f"g must be a linear model such as losses.LeastSquares or losses.GLM, {reason}, but "
            f"is {g!r}."
        )
    return g
