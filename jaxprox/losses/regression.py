"""Linear models for a numeric response."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._input.arrays import as_data, as_numbers, as_real, as_scalar
from jaxprox._input.matrices import is_complex
from jaxprox._input.rules import above, nonnegative
from jaxprox._jax.module import Rule
from jaxprox._jax.numerics import sum_of
from jaxprox._jax.sharding import row_axes
from jaxprox._jax.tracing import Traced
from jaxprox._jax.types import ArrayLike, MatrixLike, Shape
from jaxprox.losses.classification import log_loss
from jaxprox.losses.linear import LinearModel
from jaxprox.operators.base import Operator
from jaxprox.operators.complex import design_in_pairs, in_pairs


class _ResidualLoss(LinearModel):
    multi_output = depends_on_residual = True
    may_recede = False

    def least_row_loss(self, y: jax.Array) -> jax.Array:
        return jnp.zeros_like(y)


class LeastSquares(_ResidualLoss):
    """The mean of ½‖z − y‖². A y of shape (n, k) gives multitask regression, with coef (p, k).

    The arguments are those of `LinearModel`. X, y and the offset may be complex; x stays real.

    >>> g = losses.LeastSquares([[1, 0], [0, 1]], [3, -2])
    >>> jp.minimize(g, penalties.L1(0.25)).x.round(4)
    Array([ 2.5, -1.5], dtype=float32)
    """

    quadratic = convex = True

    def __init__(
        self,
        X: MatrixLike,
        y: ArrayLike,
        *,
        intercept: bool = False,
        sample_weight: ArrayLike = None,
        offset: ArrayLike = None,
    ) -> None:
        if any(map(is_complex, (X, y, offset))):
            self.paired = True
            rows = X.output_shape if isinstance(X, Operator) else np.shape(X)[:1]
            given = {"y": y, "sample_weight": sample_weight, "offset": offset}
            y, sample_weight, offset = (_in_pairs(*each, rows) for each in given.items())
            X = design_in_pairs("X", X)
        super().__init__(X, y, intercept=intercept, sample_weight=sample_weight, offset=offset)

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return (z - y) ** 2 / 2


def _in_pairs(name: str, value: ArrayLike, rows: Shape) -> ArrayLike:
    if value is None:
        return None
    value = as_real(name, value) if name == "sample_weight" else as_numbers(name, value)
    if not value.ndim and name != "y":
        value = (jnp if isinstance(value, jax.Array) else np).broadcast_to(value, rows)
    if value.shape[: len(rows)] != rows:
        raise ValueError(f"{name} has shape {value.shape}, but X gives values of shape {rows}.")
    return in_pairs(1.0 * value.reshape(-1, *value.shape[len(rows) :]))


class Poisson(LinearModel):
    """Poisson regression: the mean of exp(z) − yz, for counts y ≥ 0.

    The arguments are those of `LinearModel`. Pass the logarithm of an exposure as `offset`.

    >>> g = losses.Poisson([[0.0], [1.0]], [1, 3])
    >>> print(f"{g(jnp.ones(1)):.3f}")  # (1 + e − 3) / 2
    0.359
    """

    convex = known_scale = True
    inverse_link = staticmethod(jnp.exp)

    def rules(self) -> list[Rule]:
        return [*super().rules(), nonnegative("y", self.y)]

    def solvable(self, free: tuple[bool, ...]) -> list[Rule]:
        message = "y is all zero, so the intercept has no finite optimum; use intercept=False."
        return self.needs(free, message, lambda y, counted: ((y > 0) & counted).any())

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.exp(z) - y * z

    def least_row_loss(self, y: jax.Array) -> jax.Array:
        return y - y * jnp.log(jnp.where(y > 0, y, 1))

    def null_intercept(self) -> jax.Array:
        exposures = jnp.exp(self.with_offset(jnp.zeros_like(self.y)))
        return jnp.log(sum_of(self.weights * self.y) / sum_of(self.weights * exposures))

    @property
    def typical_curvatures(self) -> jax.Array:
        least = jnp.min(jnp.where(self.y > 0, self.y, jnp.inf))
        means = self.weights * (self.y + jnp.where(least < jnp.inf, least / 2, 1))
        return means / sum_of(means)

    @property
    def anchored(self) -> ArrayLike:
        return self.y > 0


class NegativeBinomial(LinearModel):
    """The mean of (y + 1/alpha)·log(1 + alpha·μ) − yz, with μ = exp(z), for counts y ≥ 0.

    That is the negative log-likelihood of overdispersed counts with variance μ + alpha·μ², without
    the terms that do not depend on z. The other arguments are those of `LinearModel`.

    >>> g = losses.NegativeBinomial([[1.0]], [3], alpha=1.0)
    >>> print(f"{g(jnp.zeros(1)):.3f}")  # 4 log 2
    2.773
    """

    convex = known_scale = True
    inverse_link = staticmethod(jnp.exp)
    solvable, null_intercept = Poisson.solvable, Poisson.null_intercept  # type: ignore[assignment]

    def __init__(self, X: MatrixLike, y: ArrayLike, alpha: ArrayLike = 1.0, **options: Any) -> None:
        super().__init__(X, y, **options)
        self.alpha = as_data("alpha", as_scalar("alpha", alpha), self.y.dtype)

    def rules(self) -> list[Rule]:
        return [*super().rules(), nonnegative("y", self.y), above("alpha", self.alpha)]

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        odds = z + jnp.log(self.alpha)
        return y * (log_loss(odds) + jnp.log(self.alpha)) + log_loss(-odds) / self.alpha

    def least_row_loss(self, y: jax.Array) -> jax.Array:
        return jnp.where(y > 0, self.row_loss(jnp.log(jnp.where(y > 0, y, 1)), y), 0)


class Tweedie(LinearModel):
    """The mean of μ^(2−p)/(2 − p) − y·μ^(1−p)/(1 − p), with μ = exp(z) and p = `power` ≥ 1.

    That is the negative log-likelihood for the variance μᵖ, without the terms that do not depend on
    z. The powers 1 and 2 give `Poisson` and `Gamma`, and between them y may be zero, as insurance
    claims are. Above 2 the loss is not convex. The other arguments are those of `LinearModel`.

    >>> g = losses.Tweedie([[1.0], [1.0]], [0.0, 6.0], power=1.5)
    >>> print(f"{g(jnp.zeros(1)):.3f}")  # the mean of 2 + 2y
    8.000
    """

    inverse_link = staticmethod(jnp.exp)
    solvable, null_intercept = Poisson.solvable, Poisson.null_intercept  # type: ignore[assignment]
    least_row_loss = NegativeBinomial.least_row_loss  # type: ignore[assignment]

    def __init__(self, X: MatrixLike, y: ArrayLike, power: ArrayLike = 1.5, **options: Any) -> None:
        super().__init__(X, y, **options)
        self.power = as_data("power", as_scalar("power", power), self.y.dtype)

    def rules(self) -> list[Rule]:
        power = Rule(
            "power must be finite and at least 1.", lambda p: (p >= 1) & (p < np.inf), (self.power,)
        )
        message = "y must be positive for a power of 2 or more."
        positive = Rule(message, lambda y, p: (y > 0) | (p < 2), (self.y, self.power))
        return [*super().rules(), nonnegative("y", self.y), power, positive]

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        def integral(rate: jax.Array) -> jax.Array:
            safe = jnp.where(rate == 0, 1, rate)
            return jnp.where(rate == 0, z + rate * z * z / 2, jnp.exp(rate * z) / safe)

        return integral(2 - self.power) - y * integral(1 - self.power)


class Gamma(LinearModel):
    """Gamma regression with a log link: the mean of z + y·exp(−z), for y > 0.

    The arguments are those of `LinearModel`.

    >>> g = losses.Gamma([[1.0], [1.0]], [1.0, 3.0])
    >>> print(f"{g(jnp.zeros(1)):.3f}")  # the mean of y
    2.000
    """

    convex, may_recede = True, False
    inverse_link = staticmethod(jnp.exp)

    def rules(self) -> list[Rule]:
        return [*super().rules(), above("y", self.y)]

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return z + y * jnp.exp(-z)

    def least_row_loss(self, y: jax.Array) -> jax.Array:
        return jnp.log(y) + 1


class Huber(_ResidualLoss):
    """The mean of ½r² for |r| ≤ delta and delta·(|r| − delta/2) beyond, with r = z − y.

    The other arguments are those of `LinearModel`.

    >>> g = losses.Huber([[1.0], [1.0]], [1.0, 10.0], delta=2.0)
    >>> print(f"{g(jnp.zeros(1)):.3f}")  # (0.5 + 18) / 2
    9.250
    """

    convex = True

    def __init__(
        self, X: MatrixLike, y: ArrayLike, delta: ArrayLike = 1.35, **options: Any
    ) -> None:
        super().__init__(X, y, **options)
        self.delta = as_data("delta", as_scalar("delta", delta), self.y.dtype)

    def rules(self) -> list[Rule]:
        return [*super().rules(), above("delta", self.delta)]

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        r = z - y
        inside = jnp.abs(r) <= self.delta
        small = jnp.where(inside, r, 0)
        return jnp.where(inside, small**2 / 2, self.delta * (jnp.abs(r) - self.delta / 2))


class StudentT(_ResidualLoss):
    """The mean of log(1 + r²/nu), with r = z − y: robust to outliers, and nonconvex.

    The other arguments are those of `LinearModel`.

    >>> g = losses.StudentT([[1.0]], [3.0], nu=1.0)
    >>> print(f"{g(jnp.zeros(1)):.3f}")  # log 10
    2.303
    """

    def __init__(self, X: MatrixLike, y: ArrayLike, nu: ArrayLike = 1.0, **options: Any) -> None:
        super().__init__(X, y, **options)
        self.nu = as_data("nu", as_scalar("nu", nu), self.y.dtype)

    def rules(self) -> list[Rule]:
        return [*super().rules(), above("nu", self.nu)]

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        r = jnp.abs(z - y) / jnp.sqrt(self.nu)
        far = r * r * jnp.finfo(r.dtype).eps > 1  # There the 1 is lost, and r² could overflow.
        near = jnp.where(far, 0, z - y)
        return jnp.where(far, 2 * jnp.log(jnp.where(far, r, 1)), jnp.log1p(near * near / self.nu))


class GLM(LinearModel):
    """The mean of your own `loss(z, y)`, solved by the same methods as the built-in models.

    `loss` is called on one row at a time, with scalars. If y has shape (n, k), it gets vectors of
    length k, and what it returns is summed. Values that it closes over can be batched and
    differentiated. The other arguments are those of `LinearModel`.

    >>> g = losses.GLM([[1.0], [1.0]], [1.0, 3.0], lambda z, y: jnp.log(jnp.cosh(z - y)))
    >>> jp.minimize(g).x.round(3)
    Array([2.], dtype=float32)
    """

    static = ("row_axes",)
    multi_output = True

    def __init__(
        self,
        X: MatrixLike,
        y: ArrayLike,
        loss: Callable[[jax.Array, jax.Array], Any],
        **options: Any,
    ) -> None:
        super().__init__(X, y, **options)
        if not callable(loss):
            raise TypeError(f"loss must be a function loss(z, y), but is {type(loss).__name__}.")
        row = jax.ShapeDtypeStruct(self.outputs, self.y.dtype)
        self.loss, self.row_axes = Traced(loss, row, row), row_axes(self.y)
        if getattr(self.loss.result, "shape", None) not in ((), self.outputs):
            raise ValueError(
                f"loss must return a scalar for one row, but returns {self.loss.result}; pass "
                "per-row data as y, sample_weight or offset rather than closing over it."
            )

    @property
    def elementwise(self) -> bool:  # type: ignore[override]
        return not self.outputs

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        terms = self.loss.for_each_row(self.row_axes, z, y)
        return jnp.sum(terms, axis=tuple(range(1, terms.ndim))).astype(z.dtype)
