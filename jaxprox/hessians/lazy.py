"""The default model: g's own Hessian, formed as rarely and as roughly as does no harm."""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Scaling
from jaxprox._jax.control import when
from jaxprox._jax.numerics import diagonal_of, plus_diagonal, some
from jaxprox._jax.sharding import may_be_sharded
from jaxprox._jax.types import DType, PyTree
from jaxprox._linalg.random import random_bits
from jaxprox.hessians.base import Curvature, Feedback, rows_of
from jaxprox.hessians.exact import Exact
from jaxprox.losses.predictor import LinearPredictor, RowTerms
from jaxprox.losses.smooth import Point, finite_sum_of
from jaxprox.operators.base import Reuse
from jaxprox.operators.dense import Dense

# Multiplications in a Gram matrix that takes half a millisecond. Below it nothing is saved.
_COSTLY = 2**24
# A matrix is kept while each step with it cuts the residual by this much.
_MAX_MODEL_ERROR = 0.2
# Rows for each column in a sample whose Gram matrix is right to about a tenth.
_SAMPLE_RATIO = 100
# A sample will do until the relative step is this short.
_FAR = 0.05
# The error in a float32 Gram matrix, relative to its diagonal, which is added to keep it definite.
_SINGLE_ERROR = 1e-6
# With fewer rows, forming a Gram matrix takes less time than the inner solve on it.
_MANY_ROWS = 1024

_SAMPLED, _SINGLE, _FULL = range(3)


class LazyMatrix(NamedTuple):
    matrix: jax.Array
    changed: jax.Array
    curvatures: jax.Array | None
    """Of the rows, when the matrix was formed."""
    accuracy: jax.Array
    valid: jax.Array
    """As in `FormedMatrix`."""


class Lazy(Exact):
    """A costly Hessian matrix is kept, across steps and across λ, while it still predicts well.

    New columns of a working set are added to it. A Gram matrix is formed from a sample of the rows
    while x is far from the solution, and in float32 until a step meets a curvature too small for
    that. None of this touches the gradient, so it changes the steps and not the answer.

    If a linear model's outputs don't interact, and one matrix would be too large, each has its own.
    """

    def forms_blocks(self, problem: Problem) -> bool:
        g, diagonal = problem.predictor, problem.remainder is None or problem.remainder.separable
        return bool(g and g.forms_blocks and diagonal) and not self.forms_matrix(problem)

    def start(self, problem: Problem, point: Point) -> PyTree:
        rows, first = finite_sum_of(problem.loss, point), jnp.int32(_SAMPLED)
        if rows and self.forms_blocks(problem):
            p, outputs = rows.design.shape[1], rows.curvatures.shape[1]
            blocks = jnp.zeros((1 if problem.loss.quadratic else outputs, p, p), point.x.dtype)
            blank = jnp.zeros_like(rows.curvatures)
            return LazyMatrix(blocks, jnp.asarray(True), blank, first, jnp.int32(0))
        if (formed := super().start(problem, point)) is None:
            return None
        costly = _is_costly(problem, point) and rows and rows.has_gram
        curvatures = jnp.zeros_like(rows.curvatures) if rows and costly else None
        return LazyMatrix(formed.matrix, formed.changed, curvatures, first, formed.valid)

    def diagonal(self, memory: PyTree) -> PyTree:
        if memory is None or memory.matrix.ndim == 2:
            return super().diagonal(memory)
        columns = jax.vmap(diagonal_of, out_axes=1)(memory.matrix)
        return jnp.broadcast_to(columns, (len(columns), memory.curvatures.shape[1])).ravel()

    def refresh(self, problem: Problem, point: Point, memory: PyTree, feedback: Feedback) -> PyTree:
        if memory is None:
            return None
        g, kept, size = problem.loss, memory.valid, jnp.int32(point.x.size)
        stale = jnp.asarray(
            feedback.model_error > _MAX_MODEL_ERROR * _is_costly(problem, point)
        ) & (not g.quadratic)
        if memory.curvatures is None:
            changed = stale | (kept < size)
            matrix = when(changed, lambda _, g: g.matrix(point), memory.matrix, g)
            return LazyMatrix(matrix, changed, None, jnp.int32(_FULL), size)

        rows = rows_of(problem, point)
        design, (n, p) = rows.design, rows.design.shape
        samples = isinstance(design, Dense) and not may_be_sharded(design) and not g.quadratic
        stride = min(n // (_SAMPLE_RATIO * p), 16) if samples else 1
        accuracy = jnp.where((feedback.step > _FAR) & (stride > 1), _SAMPLED, _SINGLE)
        too_flat = (feedback.curvature < 10 * _SINGLE_ERROR) & (
            feedback.model_error > _MAX_MODEL_ERROR
        )
        accuracy = jnp.where(too_flat, _FULL, accuracy)
        accuracy = jnp.maximum(accuracy, memory.accuracy).astype(jnp.int32)
        stale |= (accuracy != memory.accuracy) | (kept == 0)
        changed = stale | (kept < size)
        curvatures = jnp.where(stale, rows.curvatures, memory.curvatures)

        def gram(dtype: DType) -> Callable[..., jax.Array]:
            count = jnp.where(stale, 0, kept)
            if memory.matrix.ndim == 2:
                return lambda old, design: design.gram(curvatures, dtype, Reuse(old, count))
            return by_block(lambda design, weights: design.gram(weights, dtype))

        def by_block(form: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
            if memory.matrix.ndim == 2:
                return lambda _, design: form(design, curvatures)
            block = cast(LinearPredictor, g).block
            return lambda old, design: lax.map(
                lambda k: block(form(design, curvatures[:, k]), k), jnp.arange(len(old))
            )

        matrix, sampled = memory.matrix, accuracy == _SAMPLED
        if stride > 1:
            sample = by_block(functools.partial(_sampled, stride=stride))
            matrix = when(changed & sampled, sample, matrix, design)
        if not _in_single(point):
            matrix = when(changed & ~sampled, gram(point.x.dtype), matrix, design)
            return LazyMatrix(matrix, changed, curvatures, accuracy, size)
        matrix = when(changed & (accuracy == _SINGLE), gram(jnp.float32), matrix, design)
        # Columns may be in units beyond the range of float32.
        sizes = jnp.abs(self.diagonal(memory._replace(matrix=matrix)))
        beyond = some(~(sizes < 1e30) | ((sizes < 1e-30) & (point.gradient != 0))) & (
            accuracy < _FULL
        )
        accuracy, stale = jnp.where(beyond, _FULL, accuracy), stale | beyond
        matrix = when(changed & (accuracy == _FULL), gram(jnp.float64), matrix, design)
        return LazyMatrix(matrix, changed, curvatures, accuracy, size)

    def model(
        self, problem: Problem, point: Point, scaling: Scaling, memory: PyTree
    ) -> tuple[Curvature, PyTree]:
        curvature, _ = super().model(problem, point, scaling, memory)
        if memory is None or memory.curvatures is None:
            return curvature, memory
        single = _in_single(point) and memory.accuracy < _FULL
        margin = jnp.where(single, _SINGLE_ERROR * jnp.abs(self.diagonal(memory)), 0)
        return curvature._replace(
            shift=curvature.shift + margin, rough=memory.accuracy == _SAMPLED
        ), memory


def _is_costly(problem: Problem, point: Point) -> bool:
    rows, size = finite_sum_of(problem.loss, point), point.x.size
    height = size if rows is None else rows.predictions.size
    # A product a column is many times as slow as a Gram matrix.
    return height * size * size * (1 if rows and rows.has_gram else 32) >= _COSTLY


def _in_single(point: Point) -> bool:
    """Whether a Gram matrix has rows enough for float32 to repay compiling it twice."""
    return point.x.dtype == jnp.float64 and RowTerms.at(point).predictions.size > _MANY_ROWS


def _sampled(design: Dense, curvatures: jax.Array, stride: int) -> jax.Array:
    """From one row in each run of `stride`, at random so that no period in the data can bias it."""
    count = len(curvatures) // stride
    jitter = random_bits(0, count) % jnp.uint32(stride)
    index = jnp.arange(count, dtype=jnp.uint32) * jnp.uint32(stride) + jitter
    matrix = design.rows(index).gram(stride * curvatures[index], jnp.float32)
    # What the sample misses, such as a rare feature, must not seem to have no curvature.
    diagonal = jnp.abs(diagonal_of(matrix))
    return plus_diagonal(matrix, jnp.where(diagonal > 0, diagonal / count, jnp.mean(diagonal)))
