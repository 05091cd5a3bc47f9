"""A linear model's Hessian from a sample of its rows."""

import math
from typing import cast

import chex
import jax
import jax.numpy as jnp
import jax.scipy.linalg

from jaxprox._core.problem import Problem
from jaxprox._core.scaling import Euclidean, Scaling
from jaxprox._input.arrays import as_count, as_key
from jaxprox._jax.numerics import along_rows, quotient
from jaxprox._jax.types import PyTree
from jaxprox.hessians.base import Curvature, Hessian, has_small_gram, linearised, rows_of
from jaxprox.losses.smooth import FiniteSum, Point, finite_sum_of
from jaxprox.operators.base import HasGram
from jaxprox.operators.tiles import GRAM_LIMIT

# Random directions in the sketch of the scores. A score within a small factor is enough.
_SKETCH = 8


class Subsampled(Hessian):
    """Σ fᵢ″·aᵢaᵢᵀ / (size·pᵢ) over rows drawn afresh at each step with probabilities pᵢ.

    It is unbiased, and a product costs the sample, not n (Liu, Hsieh, Lee and Sun 2017).

    Args:
        key: A JAX random key.
        size: The number of rows drawn, with replacement. By default 8·p·log p, at most n.
        sampling: `"uniform"`, or `"leverage"` for leverage scores. Those are estimated as by Cohen
            and others (2015), in one round: against the Hessian of a uniform sample, through a
            sketch that costs 8 products. For a sparse or very wide design they are taken against
            the Hessian's diagonal.

    >>> solver = solvers.ProxNewton(jp.hessians.Subsampled(jax.random.key(0), size=5000))
    """

    static = ("size", "sampling")

    def __init__(
        self, key: chex.PRNGKey, size: int | None = None, sampling: str = "leverage"
    ) -> None:
        if sampling not in ("leverage", "uniform"):
            raise ValueError(f"sampling must be 'leverage' or 'uniform', but is {sampling!r}.")
        self.key = as_key(key)
        self.size = None if size is None else as_count("size", size)
        self.sampling = sampling

    def forms_matrix(self, problem: Problem) -> bool:
        return has_small_gram(problem)

    def check(self, problem: Problem, point: Point) -> None:
        require_rows("hessians.Subsampled", problem, point, "hessians.Exact() or hessians.LBFGS()")

    def start(self, problem: Problem, point: Point) -> PyTree:
        return jnp.int32(0)

    def model(
        self, problem: Problem, point: Point, scaling: Scaling, memory: PyTree
    ) -> tuple[Curvature, PyTree]:
        rows = linearised(rows_of(problem, point))
        n, p = len(rows.predictions), point.x.size
        size = self.size or min(n, max(256, math.ceil(8 * p * math.log(p + 1))))
        score_key, draw_key = jax.random.split(jax.random.fold_in(self.key, memory))
        scores = jnp.ones(n, point.x.dtype)
        if self.sampling == "leverage":
            scores = _leverage(rows, scaling, size, score_key)
        index, probability = draw_rows(draw_key, scores, (size,))
        weight = along_rows(1 / (size * probability), rows.curvatures)
        sample = rows._replace(
            design=rows.stored.rows(index),
            slopes=lambda move, some: weight[some] * rows.slopes(move, index[some]),
            predictions=rows.predictions[index],
            curvatures=weight * rows.curvatures[index],
        )
        # The paper's inner solver works on the rows, so as published their sum is never formed.
        return Curvature.of_rows(sample, p, isinstance(scaling, Euclidean)), memory + 1


def require_rows(name: str, problem: Problem, point: Point, instead: str) -> None:
    rows = finite_sum_of(problem.g, point)
    if not (rows and rows.separable):
        raise ValueError(
            f"{name} needs a sum over the rows of a stored matrix, such as losses.Logistic or "
            f"losses.GLM with an exact or subsampled Hessian; here use {instead}."
        )


def row_smoothness(rows: FiniteSum, scaling: Scaling) -> jax.Array:
    """The trace of each row's Hessian in the scaling's units: its leverage against the diagonal."""
    norms = rows.stored.row_squares(scaling.step.reshape(-1, *rows.curvatures.shape[1:]))
    return jnp.sum((norms * jnp.abs(rows.curvatures)).reshape(len(norms), -1), axis=1)


def draw_rows(
    key: chex.PRNGKey, scores: jax.Array, shape: tuple[int, ...]
) -> tuple[jax.Array, jax.Array]:
    """Rows drawn in proportion to their scores, and the probability of each draw."""
    share = quotient(scores, jnp.sum(scores))
    # A tenth goes to all rows alike, which bounds the harm of a score that is too low.
    probability = 0.9 * share + (1 - 0.9 * jnp.sum(share)) / scores.size
    index = jax.random.choice(key, scores.size, shape, p=probability)
    return index, probability[index]


def _leverage(rows: FiniteSum, scaling: Scaling, size: int, key: chex.PRNGKey) -> jax.Array:
    n, p = rows.design.shape
    if isinstance(scaling, Euclidean):  # Scores have no units, so their estimate needs a diagonal.
        scaling = scaling._replace(step=1 / jnp.where(scaling.diagonal > 0, scaling.diagonal, 1))
    if not rows.has_gram or p > GRAM_LIMIT + 1:
        return row_smoothness(rows, scaling)
    pilot_key, sketch_key = jax.random.split(key)
    weights = jnp.abs(rows.curvatures)
    pilot = jax.random.randint(pilot_key, (size,), 0, n)
    gram = cast(HasGram, rows.stored.rows(pilot)).gram(weights[pilot] * (n / size))
    # The ridge gives a direction that the pilot missed a high score, but a finite one.
    factor = jnp.linalg.cholesky(gram + jnp.diag(1e-4 / scaling.step))
    directions = jax.random.normal(sketch_key, (p, _SKETCH), gram.dtype)
    whitened = jax.scipy.linalg.solve_triangular(factor, directions, lower=True, trans=1)
    scores = weights * jnp.mean(rows.design.matvec(whitened) ** 2, axis=1)
    return jnp.fmin(scores, 1)
