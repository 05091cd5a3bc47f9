"""A quadratic given by its matrix."""

import jax
import jax.numpy as jnp

from jaxprox._input.arrays import as_data, as_real, working_dtype
from jaxprox._input.rules import finite
from jaxprox._jax.entry import entry_point
from jaxprox._jax.module import Rule
from jaxprox._jax.numerics import diagonal_of, last
from jaxprox._jax.types import ArrayLike, MatrixLike, Product, PyTree, Scalar
from jaxprox.losses.base import Loss, Parametrization
from jaxprox.losses.coordinates import Coordinates
from jaxprox.losses.smooth import Coordinatewise, Point, Restrictable, Smooth
from jaxprox.operators.base import Reuse
from jaxprox.operators.convert import as_operator
from jaxprox.operators.dense import Dense
from jaxprox.operators.tiles import GRAM_LIMIT


class Quadratic(Loss):
    """The quadratic function ½xᵀQx + cᵀx.

    Q is a square array, sparse matrix or operator. Only its symmetric part affects the value.

    >>> jp.minimize(losses.Quadratic(jnp.eye(2), [-3.0, 0.5]), penalties.L1(1.0)).x
    Array([2., 0.], dtype=float32)
    """

    def __init__(self, Q: MatrixLike, c: ArrayLike) -> None:
        c = as_real("c", c)
        self.Q = as_operator("Q", Q, fallback_dtype=working_dtype(c))
        self.c = as_data("c", c, self.Q.dtype)
        if self.c.ndim != 1 or self.Q.shape != self.c.shape * 2:
            raise ValueError(
                f"Q has shape {self.Q.shape} and c has shape {self.c.shape}; they must be (p, p) "
                "and (p,)."
            )

    def rules(self) -> list[Rule]:
        return [finite("c", self.c)]

    @property
    def template(self) -> PyTree:
        return jax.ShapeDtypeStruct(self.c.shape, self.c.dtype)

    @entry_point
    def __call__(self, x: PyTree) -> jax.Array:
        with jax.default_matmul_precision("highest"):
            return _OnOperator(self).value(self.conform("x", x))

    def parametrize(self, free: tuple[bool, ...]) -> Parametrization:
        if isinstance(self.Q, Dense):
            return Parametrization(_OnMatrix((self.Q.matrix + self.Q.matrix.T) / 2, self.c))
        return Parametrization(_OnOperator(self))


class _OnOperator(Smooth):
    quadratic = True

    def __init__(self, loss: Quadratic) -> None:
        self.loss = loss

    def value(self, x: jax.Array) -> jax.Array:
        return x @ (self.loss.Q.matvec(x) / 2 + self.loss.c)


class _OnMatrix(Restrictable, Coordinatewise):
    quadratic = True

    def __init__(self, Q: jax.Array, c: jax.Array) -> None:
        self.Q, self.c = Q, c

    def value(self, x: jax.Array) -> jax.Array:
        return self.evaluate(x).value

    def evaluate(self, x: jax.Array) -> Point:
        image = self.Q @ x
        return Point(x, x @ (image / 2 + self.c), image + self.c)

    def hessian(self, point: Point) -> Product:
        return lambda v: self.Q @ v

    def forms_matrix(self, size: int) -> bool:
        return size <= GRAM_LIMIT

    def matrix(self, point: Point) -> jax.Array:
        return self.Q

    def diagonal(self, point: Point) -> jax.Array:
        return diagonal_of(self.Q)

    def coordinates(self, point: Point) -> Coordinates:
        return Coordinates.of_matrix(self.Q)

    def working_set_size(self) -> int:
        return GRAM_LIMIT if self.c.size > GRAM_LIMIT else 0

    def restrict(self, rows: jax.Array, count: Scalar, previous: Reuse | None = None) -> Smooth:
        used = last(count, rows.size)
        Q = jnp.where(used[:, None] & used[None, :], self.Q[rows[:, None], rows[None, :]], 0)
        return _OnMatrix(Q, jnp.where(used, self.c[rows], 0))
