"""What a model of g's Hessian can do."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Scaling
from jaxprox._input.arrays import cast
from jaxprox._jax.layout import Layout
from jaxprox._jax.module import Module
from jaxprox._jax.precision import matmul
from jaxprox._jax.types import DType, Product, PyTree, Rows, Scalar
from jaxprox.losses.coordinates import Coordinates
from jaxprox.losses.smooth import FiniteSum, Point, Smooth, finite_sum_of
from jaxprox.operators.base import HasGram
from jaxprox.operators.tiles import GRAM_LIMIT

# A p × p matrix takes 800 MB in float64 at this p, and an update holds three of them.
DENSE_LIMIT = 10_000


class Feedback(NamedTuple):
    """What a model may go by in deciding whether what it keeps will still do."""

    model_error: Scalar = 1.0
    """The model's error in the residual after the last step, relative to that before it."""
    step: Scalar = 1.0
    """The last step's relative length."""
    curvature: Scalar = 1.0
    """The model's curvature along the last step, relative to its diagonal."""


class Curvature(NamedTuple):
    """A symmetric matrix H + diag(shift), with H in whichever forms are at hand."""

    product: Product
    matrix: jax.Array | None = None
    rows: FiniteSum | None = None
    """½vᵀHv as a sum over rows."""
    coordinates: Coordinates | None = None
    shift: Scalar = 0.0
    products: Scalar = 0
    """The Hessian products spent in building this."""
    changed: Scalar = True
    """Whether H differs from the last."""
    rough: Scalar = False
    """Whether H is too far from g's Hessian for the stopping test."""
    source: Smooth | None = None
    """The loss whose Hessian H is, if a part of that could be formed though all of it is not."""

    @classmethod
    def of_matrix(cls, matrix: jax.Array, **others: Any) -> "Curvature":
        """From H, or from a stack of its blocks: one for each output, or one that all share."""
        if matrix.ndim == 2:
            return cls(lambda v: matmul(matrix, v), matrix, **others)

        def product(v: jax.Array) -> jax.Array:
            columns = v.reshape(matrix.shape[-1], -1)
            if len(matrix) == 1:
                return (matrix[0] @ columns).ravel()
            return jax.vmap(jnp.matmul, (0, 1), 1)(matrix, columns).ravel()

        return cls(product, **others)

    @classmethod
    def of_rows(cls, rows: FiniteSum, size: int, matrix_free: bool = False) -> "Curvature":
        """H from a sum over rows whose `slopes` are linear."""
        others: dict[str, Any] = {"rows": rows._replace(shift=0.0), "shift": rows.shift}
        small = size <= GRAM_LIMIT + 1 and not matrix_free
        if isinstance(rows.design, HasGram) and rows.has_gram and small:
            return cls.of_matrix(rows.design.gram(rows.curvatures), **others)

        def product(v: jax.Array) -> jax.Array:
            return rows.design.rmatvec(rows.slopes(rows.predict(v), slice(None))).ravel()

        return cls(product, **others)


def rows_of(problem: Problem, point: Point) -> FiniteSum:
    """g as a sum over rows, which the caller has made sure that it is."""
    rows = finite_sum_of(problem.g, point)
    assert rows is not None
    return rows


def linearised(rows: FiniteSum) -> FiniteSum:
    """The second-order part of a sum over rows, as a sum over the same rows."""

    def slopes(move: jax.Array, index: Rows) -> jax.Array:
        if rows.elementwise:
            return rows.curvatures[index] * move
        return jax.jvp(lambda z: rows.slopes(z, index), (rows.predictions[index],), (move,))[1]

    return rows._replace(slopes=slopes)


def has_small_gram(problem: Problem) -> bool:
    """Whether `Curvature.of_rows` forms a matrix from g's rows."""
    g, size = problem.predictor, problem.h.layout.size
    one_curvature = g is not None and g.model.elementwise and not g.model.outputs
    return bool(g and one_curvature and isinstance(g.model.X, HasGram) and size <= GRAM_LIMIT + 1)


class Hessian(Module):
    """The H in the Newton model g(x) + ∇g(x)ᵀd + ½dᵀHd."""

    exact: bool = False
    """Whether H is g's own Hessian, so that few steps are needed."""
    learns: bool = False
    """Whether H corrects itself from the steps taken, and so needs no regularising."""
    needs_user_variables: bool = False
    """Whether x must be neither recoded nor restricted."""

    def bind(self, layout: Layout, dtype: DType) -> "Hessian":
        return cast(self, dtype)

    def forms_matrix(self, problem: Problem) -> bool:
        """Whether `model` gives a matrix, and not only products."""
        return False

    def forms_blocks(self, problem: Problem) -> bool:
        """Whether, with no matrix, it keeps one for each of a linear model's outputs."""
        return False

    def check(self, problem: Problem, point: Point) -> None:
        """Raise if this model can't serve the problem."""

    def start(self, problem: Problem, point: Point) -> PyTree:
        """The memory to begin with."""
        return None

    def refresh(self, problem: Problem, point: Point, memory: PyTree, feedback: Feedback) -> PyTree:
        """The memory at a new point, before the stopping test there."""
        return memory

    def invalidated(self, memory: PyTree, unchanged: Scalar) -> PyTree:
        """The memory after g has changed in all but the last `unchanged` entries of x."""
        return memory

    def diagonal(self, memory: PyTree) -> jax.Array | None:
        """The diagonal of the loss's Hessian, if the memory holds it."""
        return None

    def model(
        self, problem: Problem, point: Point, scaling: Scaling, memory: PyTree
    ) -> tuple[Curvature, PyTree]:
        """H at a point."""
        raise NotImplementedError

    def update(self, memory: PyTree, s: jax.Array, y: jax.Array, scaling: Scaling) -> PyTree:
        """The memory after a step s that changed the gradient by y."""
        return memory


def refuse_if_large(name: str, size: int) -> None:
    if size > DENSE_LIMIT:
        raise ValueError(
            f"{name} keeps a dense matrix of {size} by {size}, above the limit of {DENSE_LIMIT} "
            "unknowns; use hessians.LBFGS() or hessians.Exact(), which need only products."
        )
