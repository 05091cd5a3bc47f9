"""Linear models whose loss has a kink. The augmented Lagrangian method solves them exactly."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._input.arrays import as_data, as_scalar
from jaxprox._jax.module import Rule
from jaxprox._jax.numerics import clamp, safe_sqrt, sum_of
from jaxprox._jax.types import ArrayLike, MatrixLike
from jaxprox.losses.classification import Binary
from jaxprox.losses.linear import LinearModel
from jaxprox.operators.base import HasGram


class Nonsmooth(LinearModel):
    """The greatest weighted mean of v·r over a convex set of v, for the residuals r = z − target.

    Given multipliers v₀ and a σ, ‖v − v₀‖²/(2σ) is subtracted inside, which makes it smooth.
    """

    has_kink, convex, may_run_off = True, True, False
    multipliers: Any = None
    sigma: Any = None

    @property
    def target(self) -> jax.Array:
        return self.y

    def project(self, v: jax.Array) -> jax.Array:
        """The nearest point of the set."""
        raise NotImplementedError

    def augmented(self, multipliers: jax.Array, sigma: jax.Array) -> Self:
        return self.replace(multipliers=multipliers, sigma=sigma)

    def next_multipliers(self, predictions: jax.Array, rows: Any = slice(None)) -> jax.Array:
        """The v at which the smoothed loss is reached, which is its slope too."""
        residuals = self.with_offset(predictions, rows) - self.target[rows]
        return self.project(self.multipliers[rows] + self.sigma * residuals)

    def total(self, predictions: jax.Array, rows: Any = slice(None)) -> jax.Array:
        if self.multipliers is None:
            return self.unsmoothed(predictions)
        residuals = self.with_offset(predictions, rows) - self.target[rows]
        v = self.next_multipliers(predictions, rows)
        terms = v * residuals - (v - self.multipliers[rows]) ** 2 / (2 * self.sigma)
        return sum_of(self.weights[rows] * terms)

    def unsmoothed(self, predictions: jax.Array) -> jax.Array:
        return super().total(predictions)

    def least_row_loss(self, y: jax.Array) -> jax.Array:
        return jnp.zeros_like(y)

    def null_loss(self) -> jax.Array:
        zeros = jnp.zeros_like(self.y)
        if not self.intercept:
            return self.total(zeros)

        def halve(_: jax.Array, ends: jax.Array) -> jax.Array:
            middle = jnp.mean(ends)
            rising = jax.grad(lambda b: self.total(zeros + b))(middle) > 0
            return jnp.where(jnp.array([False, True]) == rising, middle, ends)

        r = self.target - self.with_offset(zeros)
        ends = lax.fori_loop(0, jnp.finfo(r.dtype).nmant, halve, jnp.stack([r.min(), r.max()]))
        return self.total(zeros + ends[0])

    def typical_residual(self) -> jax.Array:
        """The unit of the residuals, from the fit with no coefficients."""
        r = self.with_offset(jnp.zeros_like(self.y)) - self.target
        size = self.weights @ jnp.abs(r - self.intercept * (self.weights @ r))
        return lax.stop_gradient(jnp.where(size > 0, size, 1))


class Quantile(Nonsmooth):
    """The mean of max(q·r, (q − 1)·r), with r = y − z: regression for the quantile q.

    It is solved exactly, with no smoothing left. The other arguments are those of `LinearModel`.

    >>> jp.minimize(losses.Quantile(jnp.ones((3, 1)), [1.0, 2.0, 9.0])).x.round(3)
    Array([2.], dtype=float32)
    """

    of_residuals = True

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

    def project(self, v: jax.Array) -> jax.Array:
        return clamp(v, -self.q, 1 - self.q)


class Hinge(Nonsmooth, Binary):
    """The mean of max(0, 1 − yz), solved exactly, with the labels and arguments of `Logistic`.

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

    def next_multipliers(self, predictions: jax.Array, rows: Any = slice(None)) -> jax.Array:
        signs = self.target[rows]
        shortfall = 1 - signs * self.with_offset(predictions, rows)
        return -signs * clamp(self.sigma * shortfall - signs * self.multipliers[rows], 0, 1)


class SquareRoot(Nonsmooth):
    """√(mean r²), with r = y − z. With `L1`, a good λ does not depend on the noise's level.

    It is solved exactly, also where the fit leaves no residual. The arguments are those of
    `LinearModel`.

    >>> jp.minimize(losses.SquareRoot(jnp.ones((2, 1)), [1.0, 5.0])).value.round(3)
    Array(2., dtype=float32)
    """

    of_residuals = True
    elementwise = row_separable = False

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return (z - y) ** 2

    def unsmoothed(self, predictions: jax.Array) -> jax.Array:
        return safe_sqrt(super().unsmoothed(predictions))

    def project(self, v: jax.Array) -> jax.Array:
        square = sum_of(self.weights * v * v)
        return v * lax.rsqrt(jnp.where(square > 1, square, 1))

    def curvatures(self, predictions: jax.Array, slopes: jax.Array) -> jax.Array:
        # The Hessian is this diagonal, less a term of rank one where the set's edge is reached.
        v = self.multipliers + self.sigma * (self.with_offset(predictions) - self.y)
        return self.weights * self.sigma * lax.rsqrt(jnp.maximum(sum_of(self.weights * v * v), 1))

    @property
    def has_gram(self) -> bool:
        return isinstance(self.X, HasGram)

    def gram(self, predictions: jax.Array, curvatures: jax.Array) -> jax.Array:
        v = self.multipliers + self.sigma * (self.with_offset(predictions) - self.y)
        side, edge = self.X.rmatvec(curvatures * v), sum_of(self.weights * v * v) > 1
        factor = jnp.where(edge, 1 / sum_of(curvatures * v * v), 0)
        return self.X.gram(curvatures) - factor * jnp.outer(side, side)  # type: ignore[attr-defined]
