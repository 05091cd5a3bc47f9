"""How a linear model's solution answers a small force added to the gradient.

It moves by −K times that force, where K is the inverse of the support's linear system. For a
penalty that is piecewise linear, K is the inverse Hessian on the support, and zero off it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.fixed_point import FixedPoint
from jaxprox._core.problem import Problem
from jaxprox._core.support_system import rows_of_support, system_at
from jaxprox._core.working_set import Selection, Subspace
from jaxprox._jax.batching import serial_vmap
from jaxprox._jax.control import precise, when
from jaxprox._jax.tangents import perturbed_part, straight_through, with_tangent
from jaxprox._jax.tracing import Traced
from jaxprox._jax.types import Product, PyTree
from jaxprox._linalg.direct import solve_dense
from jaxprox._linalg.krylov import differentiable_solve, solve_iteratively
from jaxprox._linalg.probing import matrix_of
from jaxprox.losses.predictor import LinearPredictor, RowTerms
from jaxprox.losses.smooth import Point
from jaxprox.operators.dense import gram_of

# K is a matrix up to this many unknowns, at which it takes 130 MB. Beyond, each use is iterative.
DENSE_LIMIT = 4096 + 1
# Iterative solves that run side by side.
_BATCH = 32


class Fit(NamedTuple):
    """A solution in the solver's variables."""

    problem: Problem
    point: Point
    step: jax.Array
    decode: Traced
    """The map to the user's variables, as a pytree."""


class Sensitivity:
    """K on some entries of x, which must include the support."""

    def __init__(self, fit: Fit, rows: jax.Array | None) -> None:
        size = fit.point.x.size
        self.part = Subspace(fit.problem, jnp.arange(size), jnp.ones(size, bool))
        if rows is not None:
            self.part = Selection.of(fit.problem, rows).subspace(fit.problem)
        problem, self.fit = self.part.problem, fit
        self.rows = RowTerms.at(fit.point)
        self.g = cast(LinearPredictor, problem.predictor)
        self.model, self.z = self.g.model, self.rows.predictions
        point = self.part.point(fit.point)
        self._system = system = system_at(problem, point, fit.step[self.part.at], None)
        self.matrix = None
        if point.x.size > (DENSE_LIMIT if rows is not None else _dense_limit(self.z.size)):
            return
        if self.model.elementwise and self.z.ndim == 1 and problem.remainder is None:
            H = gram_of(self._design, self.row_hessian(jnp.ones_like(self.z)))
        else:
            H = matrix_of(problem.g.hessian(point), point.x.size, point.x.dtype, self.z.size)
        M, P = system.dense(H, problem.h.separable)
        fixed = lax.stop_gradient((M, P, system.root))
        solve = differentiable_solve(
            lambda v: M @ v, lambda rhs: solve_dense(*fixed, rhs, many=True)
        )
        side = (jnp.diag(P) if P.ndim == 1 else P) * system.root[None, :]
        solved = jax.vmap(solve, 1, 1)(side)
        self.matrix = (P * system.root)[:, None] * solved if P.ndim == 1 else side.T @ solved

    def row_hessian(self, v: jax.Array) -> jax.Array:
        """The product with the loss's Hessian in the predictions."""
        product = self.model.row_hessian(self.z)(v)
        if not self.model.elementwise:
            return product
        return straight_through(self.rows.curvatures * v, product)

    def times(self, force: jax.Array) -> jax.Array:
        """K·force."""
        if self.matrix is not None:
            return self.matrix @ force
        system = self._system
        solve = differentiable_solve(system.M, lambda rhs: solve_iteratively(system.M, rhs))
        return system.root * system.P(solve(system.P(system.root * force)))

    def of_rows(self) -> jax.Array:
        """xᵢᵀKxᵢ for each row, with shape (rows, outputs, outputs)."""
        n, k = len(self.z), self.z.size // len(self.z)
        if self.matrix is not None:
            X = self._design
            images = (X @ self.matrix.reshape(X.shape[1], -1)).reshape(n, k, X.shape[1], k)
            if k == 1:  # Twice as fast as a batch of inner products.
                return jnp.sum(images.reshape(X.shape) * X, axis=1)[:, None, None]
            return jnp.einsum("iapb,ip->iab", images, X)

        def entry(index: jax.Array) -> jax.Array:
            unit = jax.nn.one_hot(index, n * k, dtype=self.z.dtype).reshape(self.z.shape)
            move = self.times(self.model.X.rmatvec(unit).ravel())
            return self.g.predict(move).reshape(n, k)[index // k]

        return _each(entry, jnp.arange(n * k)).reshape(n, k, k)

    def variances(self, of_predictions: Product) -> jax.Array:
        """The variance of each of the user's coefficients, for a random force on the rows.

        `of_predictions(v)` is the variance of that force's inner product with v.
        """
        x = self.fit.point.x
        pull_back = jax.vjp(self.fit.decode, x)[1]

        def entry(index: jax.Array) -> jax.Array:
            force = self.part.take(pull_back(jax.nn.one_hot(index, x.size, dtype=x.dtype))[0])
            return of_predictions(self.g.predict(self.times(force)))

        return self.part.put(_each(entry, self.part.at), jnp.zeros_like(x))

    @functools.cached_property
    def _design(self) -> jax.Array:
        return self.model.X.to_matrix(self.z.dtype)


def _dense_limit(rows: int) -> int:
    """With few rows, conjugate gradients need few steps, and few solves are wanted."""
    return min(max(4 * rows, 1025), DENSE_LIMIT)


def _each(function: Product, indices: jax.Array) -> jax.Array:
    # Whole batches, so that the function is compiled once.
    batches = jnp.resize(indices, (-(-indices.size // _BATCH), min(_BATCH, indices.size)))
    results = lax.map(jax.checkpoint(jax.vmap(function)), batches)
    return results.reshape(-1, *results.shape[2:])[: indices.size]


def support_of(fit: Fit, size: int) -> tuple[jax.Array, jax.Array]:
    """That many rows of x, with those of the support among them, and the support's size."""
    x, _, gradient, _ = lax.stop_gradient(fit.point)
    found = FixedPoint(x, x[0], gradient, fit.step, None, jnp.asarray(True))
    return rows_of_support(lax.stop_gradient(fit.problem), found, size)


Statistic = Callable[[Sensitivity], jax.Array]


def evaluate(statistic: Statistic, fit: Fit, size: int, may_outgrow: bool) -> jax.Array:
    """The statistic, on a working set of that size (0 for none) if the support fits in it."""
    solve, attach = _evaluator(statistic, size, may_outgrow)
    return attach(solve(lax.stop_gradient(fit))[0], fit)


@functools.cache
def _evaluator(statistic: Statistic, size: int, may_outgrow: bool) -> tuple[Any, Any]:
    def on_all(fit: Fit) -> jax.Array:
        return statistic(Sensitivity(fit, None))

    def choose(fit: Fit, differentiable: bool) -> jax.Array:
        if not size:
            return on_all(fit)
        rows, count = support_of(fit, size)

        def on_set(fit: Fit) -> jax.Array:
            return statistic(Sensitivity(fit, rows))

        if not may_outgrow:
            return on_set(fit)
        if differentiable:
            return lax.cond(count > size, on_all, on_set, fit)
        return when(count > size, lambda _, fit: on_all(fit), on_set(fit), fit)

    @with_tangent
    @precise
    def attach(primals: PyTree, tangents: PyTree) -> jax.Array:
        build, moving, dots = perturbed_part(primals[1], tangents[1])

        def of_moving(moving: dict[int, jax.Array]) -> jax.Array:
            fit = build(moving)
            return choose(fit._replace(problem=fit.problem.for_derivatives()), True)

        return jax.jvp(of_moving, (moving,), (dots,))[1]

    return serial_vmap(lambda fit: (choose(fit, False), None)), attach
