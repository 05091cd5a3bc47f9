"""A linear model's formula, and what is known of it beyond what autodiff can tell."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._jax.formula import drop_inherited_facts, facts_of
from jaxprox._jax.numerics import along_rows, sum_of_costly
from jaxprox._jax.types import ArrayLike, Product, Rows
from jaxprox.losses import deviance
from jaxprox.losses.linear_data import LinearData
from jaxprox.operators.base import HasGram

_FORMULA = "row_loss", "total", "elementwise", "row_separable"


class RowLoss(LinearData):
    """A formula, and facts and closed forms whose defaults here are right for any formula.

    A class may override those for the `row_loss` that it has. A subclass or mixin that writes
    another gets back the default of everything here that `_FORMULA` doesn't name.
    """

    elementwise: bool = True
    """Whether `row_loss` treats each entry of z alone."""
    row_separable: bool = True
    """Whether the loss is a sum over rows."""
    quadratic: bool = False
    """Whether `row_loss` is quadratic in z."""
    convex: bool = False
    """Whether `row_loss` is known to be convex in z."""
    positive: bool = False
    """Whether `row_loss` nears zero but never reaches it."""
    may_recede: bool = True
    """Whether the loss may have a direction of recession, along which it falls for ever."""
    depends_on_residual: bool = False
    """Whether `row_loss` depends on z − y alone."""
    is_cross_entropy: bool = False
    """Whether `row_loss` is minus the logarithm of the probability given to a label."""
    known_scale: bool = False
    """Whether `row_loss` is a negative log-likelihood with no dispersion to estimate."""
    is_support_function: bool = False
    """Whether the loss is the greatest mean of v·r over a convex set of v, for residuals r."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        facts = {*facts_of(RowLoss), "solvable"} - {*_FORMULA}
        drop_inherited_facts(cls, ["row_loss", "total"], facts, RowLoss)

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        """The loss of each row, elementwise in z and y."""
        raise NotImplementedError

    def total(self, predictions: jax.Array, rows: Rows = slice(None)) -> jax.Array:
        """The loss, or the share of it from some rows, given X·coef + intercept for them."""
        return self._mean(self.row_loss, predictions, rows)

    def row_excess(self, z: jax.Array, y: jax.Array) -> jax.Array:
        """Half of each row's deviance. A closed form keeps digits that this difference loses."""
        return self.row_loss(z, y) - self.least_row_loss(y)

    def _mean(
        self, of_row: Callable[..., jax.Array], predictions: jax.Array, rows: Rows
    ) -> jax.Array:
        z, y = self.with_offset(predictions, rows), self.y[rows]
        if self.sample_weight is None:
            return sum_of_costly(of_row(z, y)) / len(self.y)
        weights, terms = self.weights[rows], of_row(lax.stop_gradient(z), y)
        # A row of weight zero must not spoil the sum by overflowing.
        spoilt = along_rows(weights == 0, terms) & ~(jnp.abs(terms) < jnp.finfo(z.dtype).max ** 0.5)
        terms = of_row(jnp.where(along_rows(spoilt, z), 0, z), y)
        return sum_of_costly(along_rows(weights, terms) * terms)

    def least_row_loss(self, y: jax.Array) -> jax.Array:
        """The infimum of `row_loss` over z. By default it is found by bisection on the slope."""
        return deviance.least_row_loss(self, y)

    @property
    def typical_curvatures(self) -> jax.Array:
        """A guess at each row's share of the curvature at the solution."""
        return self.weights

    @property
    def anchored(self) -> ArrayLike:
        """The rows whose prediction matters however little curvature they have."""
        return False

    def row_hessian(self, predictions: jax.Array) -> Product:
        """Products with the Hessian of `total`."""
        if self.elementwise:
            curvatures = _curvatures_by_autodiff(self, predictions)
            return lambda v: curvatures * v
        return jax.linearize(jax.grad(self.total), predictions)[1]

    def curvatures(self, predictions: jax.Array, slopes: jax.Array) -> jax.Array:
        """The diagonal of the Hessian of `total`, given its gradient too."""
        return _curvatures_by_autodiff(self, predictions)

    def curvature_terms(
        self, predictions: jax.Array, curvatures: jax.Array, v: jax.Array
    ) -> jax.Array:
        """Terms that add up to the second derivative of `total` along v."""
        return v * (curvatures * v if self.elementwise else self.row_hessian(predictions)(v))

    @property
    def has_gram(self) -> bool:
        """Whether `gram` applies."""
        return isinstance(self.X, HasGram) and self.row_separable

    def gram(self, predictions: jax.Array, curvatures: jax.Array) -> jax.Array:
        """The Hessian in the coefficients, from a Gram matrix for each pair of outputs."""
        X = cast(HasGram, self.X)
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

    def identifiable(self, z: jax.Array) -> jax.Array:
        """Predictions, or a change in them, without any part that the loss ignores."""
        return z

    def canonical(self, intercept: jax.Array) -> jax.Array:
        """The chosen one among free intercepts that give the same loss."""
        return intercept

    def null_intercept(self) -> jax.Array | None:
        """The best intercept for coefficients of zero, if Newton's method is slow to find it."""
        return None


@jax.jit  # A step asks for them several times, and tracing them is slow.
def _curvatures_by_autodiff(g: RowLoss, predictions: jax.Array) -> jax.Array:
    _, product = jax.linearize(jax.grad(g.total), predictions)
    if g.elementwise or not g.outputs:
        return product(jnp.ones_like(predictions))

    def for_output(unit: jax.Array) -> jax.Array:
        return product(jnp.broadcast_to(unit, predictions.shape)) @ unit

    return lax.map(for_output, jnp.eye(g.outputs[0], dtype=predictions.dtype)).T
