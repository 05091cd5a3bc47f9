"""Linear models whose loss has a kink. They are solved exactly, with multipliers for their rows."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._input.arrays import as_data, as_scalar
from jaxprox._jax.module import Rule
from jaxprox._jax.numerics import clamp, safe_sqrt, sum_of
from jaxprox._jax.types import ArrayLike, MatrixLike, Rows
from jaxprox.losses.classification import Binary
from jaxprox.losses.envelope import moreau_envelope
from jaxprox.losses.linear import LinearModel
from jaxprox.operators.base import HasGram


class Nonsmooth(LinearModel):
    """A linear model with a kink. Given multipliers v₀ and a σ, it is its Moreau envelope.

    The built-in ones are the greatest weighted mean of v·r over a convex set of v, for the
    residuals r = z − target. The envelope subtracts ‖v − v₀‖²/(2σ) inside. A subclass that writes
    another `row_loss` may still have a kink, so its envelope is found numerically.
    """

    has_kink, is_support_function, convex, may_recede = True, True, True, False
    multipliers: jax.Array | None = None
    sigma: jax.Array

    @property
    def target(self) -> jax.Array:
        return self.y

    def project(self, v: jax.Array, rows: Rows) -> jax.Array:
        """The nearest point of the set."""
        raise NotImplementedError

    def augmented(self, multipliers: jax.Array, sigma: jax.Array) -> Self:
        return self.replace(multipliers=multipliers, sigma=sigma)

    def next_multipliers(self, predictions: jax.Array, rows: Rows = slice(None)) -> jax.Array:
        """The slope of each row's envelope."""
        return self._envelope(predictions, rows)[1]

    def total(self, predictions: jax.Array, rows: Rows = slice(None)) -> jax.Array:
        if self.multipliers is None:
            return self.unsmoothed(predictions)
        return sum_of(self.weights[rows] * self._envelope(predictions, rows)[0])

    def unsmoothed(self, predictions: jax.Array) -> jax.Array:
        return super().total(predictions)

    def least_row_loss(self, y: jax.Array) -> jax.Array:
        return jnp.zeros_like(y)

    def _envelope(self, predictions: jax.Array, rows: Rows) -> tuple[jax.Array, jax.Array]:
        """Each row's value and slope."""
        assert self.multipliers is not None
        z, old, sigma = self.with_offset(predictions, rows), self.multipliers[rows], self.sigma
        if not self.is_support_function:
            return moreau_envelope(self.replace(X=None), z, self.y[rows], old, sigma)
        residuals = z - self.target[rows]
        v = self.project(old + sigma * residuals, rows)
        return v * residuals - (v - old) ** 2 / (2 * sigma), v

    def typical_residual(self) -> jax.Array:
        """The unit of the residuals, from the fit with no coefficients."""
        r, weights = lax.stop_gradient((self.with_offset(-self.target), self.weights))
        if self.row_separable:  # Such a loss is not swayed by a wild response, so nor is this.
            r = jnp.where(weights > 0, r, jnp.nan)
            r = jnp.abs(r - jnp.nanmedian(r) if self.intercept else r)
            size = jnp.nanmedian(jnp.where(r > 0, r, jnp.nan))
        else:
            size = weights @ jnp.abs(r - weights @ r if self.intercept else r)
        return jnp.where(size > 0, size, 1)


class Quantile(Nonsmooth):
    """The mean of max(q·r, (q − 1)·r), with r = y − z: regression for the quantile q.

    It is solved exactly, with no smoothing left. The other arguments are those of `LinearModel`.

    >>> jp.minimize(losses.Quantile(jnp.ones((3, 1)), [1.0, 2.0, 9.0])).x.round(3)
    Array([2.], dtype=float32)
    """

    depends_on_residual = True

    def __init__(self, X: MatrixLike, y: ArrayLike, q: ArrayLike = 0.5, **options: Any) -> None:
        super().__init__(X, y, **options)
        self.q = as_data("q", as_scalar("q", q), self.y.dtype)

    def rules(self) -> list[Rule]:
        inside = Rule(
            "q must lie strictly between 0 and 1.", lambda q: (q > 0) & (q < 1), (self.q,)
        )
        return [*super().rules(), inside]

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.where(y > z, self.q, self.q - 1) * (y - z)

    def project(self, v: jax.Array, rows: Rows) -> jax.Array:
        return clamp(v, -self.q, 1 - self.q)


class Hinge(Nonsmooth, Binary):
    """The mean of max(0, 1 − yz), solved exactly, with the labels and arguments of `Probit`.

    With `Ridge` it is the linear support vector machine.

    >>> jp.minimize(losses.Hinge([[2.0], [-4.0]], [1, 0]), penalties.Ridge(0.1)).x.round(3)
    Array([0.5], dtype=float32)
    """

    @property
    def target(self) -> jax.Array:
        return jnp.where(self.y > 0, 1, -1).astype(self.y.dtype)

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        shortfall = 1 - jnp.where(y > 0, z, -z)
        return jnp.where(shortfall <= 0, 0, shortfall)

    def project(self, v: jax.Array, rows: Rows) -> jax.Array:
        signs = self.target[rows]
        return -signs * clamp(-signs * v, 0, 1)


class SquareRoot(Nonsmooth):
    """√(mean r²), with r = y − z. With `L1`, a good λ does not depend on the noise's level.

    It is solved exactly, also where the fit leaves no residual. The arguments are those of
    `LinearModel`.

    >>> jp.minimize(losses.SquareRoot(jnp.ones((2, 1)), [1.0, 5.0])).value.round(3)
    Array(2., dtype=float32)
    """

    depends_on_residual = True
    elementwise = row_separable = False

    def __init__(
        self,
        X: MatrixLike,
        y: ArrayLike,
        *,
        intercept: bool = False,
        sample_weight: ArrayLike = None,
        offset: ArrayLike = None,
    ) -> None:
        if not self.is_support_function:
            raise TypeError(
                f"{type(self).__name__} defines row_loss, but SquareRoot's kink is known only for "
                "squares; derive from losses.LinearModel, whose loss is the mean without the root."
            )
        super().__init__(X, y, intercept=intercept, sample_weight=sample_weight, offset=offset)

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return (z - y) ** 2

    def unsmoothed(self, predictions: jax.Array) -> jax.Array:
        return safe_sqrt(super().unsmoothed(predictions))

    def project(self, v: jax.Array, rows: Rows) -> jax.Array:
        square = sum_of(self.weights * v * v)
        return v * lax.rsqrt(jnp.where(square > 1, square, 1))

    def curvatures(self, predictions: jax.Array, slopes: jax.Array) -> jax.Array:
        # The Hessian is this diagonal, less a term of rank one where the set's edge is reached.
        v = self._unprojected(predictions)
        return self.weights * self.sigma * lax.rsqrt(jnp.maximum(sum_of(self.weights * v * v), 1))

    @property
    def has_gram(self) -> bool:
        return isinstance(self.X, HasGram)

    def gram(self, predictions: jax.Array, curvatures: jax.Array) -> jax.Array:
        v = self._unprojected(predictions)
        side, edge = self.X.rmatvec(curvatures * v), sum_of(self.weights * v * v) > 1
        factor = jnp.where(edge, 1 / sum_of(curvatures * v * v), 0)
        return super().gram(predictions, curvatures) - factor * jnp.outer(side, side)

    def _unprojected(self, predictions: jax.Array) -> jax.Array:
        assert self.multipliers is not None
        return self.multipliers + self.sigma * (self.with_offset(predictions) - self.y)
