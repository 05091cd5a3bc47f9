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

from jaxprox._core.basis import InUserBasis
from jaxprox._core.fixed_point import FixedPoint
from jaxprox._core.problem import Problem
from jaxprox._core.support_system import rows_of_support, system_at
from jaxprox._core.working_set import Selection, Subspace
from jaxprox._jax.batching import serial_vmap
from jaxprox._jax.control import when
from jaxprox._jax.precision import precise
from jaxprox._jax.tangents import perturbed_part, straight_through, with_tangent
from jaxprox._jax.tracing import Traced
from jaxprox._jax.types import Product, PyTree
from jaxprox._linalg.direct import solve_dense
from jaxprox._linalg.fixed_point import FixedPointSystem
from jaxprox._linalg.gram import gram_of
from jaxprox._linalg.krylov import differentiable_solve, solve_iteratively
from jaxprox._linalg.probing import matrix_of
from jaxprox.losses.predictor import LinearPredictor, RowTerms
from jaxprox.losses.smooth import Point

# K is a matrix up to this many unknowns, at which it takes 130 MB. Beyond, each use is iterative.
DENSE_LIMIT = 4096 + 1
# Iterative solves that run side by side.
_BATCH = 32
# Entries of the products of rows with K that are held at once, and of the rows' own blocks of K.
_AT_ONCE, _MAX_ROW_BLOCKS = 2**22, 2**28
# A share of a random move that the data can't undo. Rounding leaves less after three rounds.
_UNDETERMINED = 1e-3


class Fit(NamedTuple):
    """A solution in the solver's variables."""

    problem: Problem
    point: Point
    step: jax.Array
    decode: Traced
    """The map to the user's variables, as a pytree."""
    clusters: jax.Array | None = None
    """A number for each row."""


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
        self.outputs = self.z.size // len(self.z)
        self.apart = self.outputs if has_independent_outputs(problem) else 1
        """The number of blocks of K, which take every so many entries of x."""
        self.matrices, size = None, point.x.size // self.apart
        limit = DENSE_LIMIT if rows is not None else _dense_limit(self.z.size // self.apart)
        if size > limit or self.apart * size**2 > max(DENSE_LIMIT**2, self.z.size * size):
            return
        if self.model.elementwise and self.z.ndim == 1 and problem.remainder is None:
            H = gram_of(self._design, self.row_hessian(jnp.ones_like(self.z)))
        elif self.apart == 1:
            H = matrix_of(problem.g.hessian(point), size, point.x.dtype, self.z.size)
        else:  # One product gives a column of every block.
            hessian, units = problem.g.hessian(point), jnp.eye(size, dtype=point.x.dtype)
            H = _each(lambda j: self._split(hessian(jnp.repeat(units[j], self.apart))), size)
        if self.apart == 1:
            self.matrices = _inverse(system, H, problem.h.separable)[None]
            return

        def of_output(own: tuple[jax.Array, ...]) -> jax.Array:
            H, p, root = own
            return _inverse(system._replace(P=lambda v: p * v, root=root), H, True)

        p = system.P(jnp.ones_like(system.root))
        self.matrices = lax.map(of_output, (H.swapaxes(0, 1), *map(self._split, (p, system.root))))

    def _split(self, v: jax.Array) -> jax.Array:
        """A vector like x, with a row for each block."""
        return v.reshape(-1, self.apart).T

    def row_hessian(self, v: jax.Array) -> jax.Array:
        """The product with the loss's Hessian in the predictions."""
        product = self.model.row_hessian(self.z)(v)
        if not self.model.elementwise:
            return product
        return straight_through(self.rows.curvatures * v, product)

    def times(self, force: jax.Array) -> jax.Array:
        """K·force."""
        if self.matrices is not None:
            return jnp.einsum("apq,aq->pa", self.matrices, self._split(force)).ravel()
        system = self._system
        solve = differentiable_solve(system.M, lambda rhs: solve_iteratively(system.M, rhs))
        return system.root * system.P(solve(system.P(system.root * force)))

    def blocks(self, product: Product) -> jax.Array:
        """The matrices of a linear map of the predictions that keeps rows apart.

        There is one for each row, or one of size 1 for each prediction if outputs are apart too.
        """
        n, k = self._shape_of_blocks()

        def column(unit: jax.Array) -> jax.Array:
            return product(jnp.broadcast_to(unit[None], (n, k)).reshape(self.z.shape)).reshape(n, k)

        return jax.vmap(column, 0, 2)(jnp.eye(k, dtype=self.z.dtype))

    def of_rows(self) -> jax.Array:
        """xᵢᵀKxᵢ for each row, in the shape of `blocks`."""
        n, k = self._shape_of_blocks()
        if self.matrices is None:

            def entry(index: jax.Array) -> jax.Array:
                unit = jnp.zeros((len(self.z) * k, self.apart), self.z.dtype).at[index].set(1)
                move = self.times(self.model.X.rmatvec(unit.reshape(self.z.shape)).ravel())
                return self.g.predict(move).reshape(len(self.z), -1)[index // k]

            return _each(entry, len(self.z) * k).reshape(n, k, k)
        X, p = self._design, self._design.shape[1]
        K = self.matrices.reshape(self.apart, p, k, p, k)

        def of_row(x: jax.Array) -> jax.Array:
            # Twice as fast as a batch of inner products.
            return jnp.sum(jnp.tensordot(x, K, (0, 1)) * x[None, None, :, None], axis=2)

        together = max(_AT_ONCE // (self.apart * p * k * k), 1)
        if together >= len(X):
            return jax.vmap(of_row)(X).reshape(n, k, k)
        return _each(lambda i: of_row(X[i]), len(X), together).reshape(n, k, k)

    def _shape_of_blocks(self) -> tuple[int, int]:
        n, k = len(self.z) * self.apart, self.outputs // self.apart
        if k > 1 and n * k * k > _MAX_ROW_BLOCKS:
            raise ValueError(
                f"The loss or the penalty couples the {k} outputs, so each of the {n} rows needs a "
                f"{k} × {k} matrix, and the limit is {_MAX_ROW_BLOCKS:,} entries in all; use "
                "fewer rows or outputs, or jp.cross_validate."
            )
        return n, k

    def variances(self, of_predictions: Product) -> jax.Array:
        """The variance of each of the user's coefficients, for a random force on the rows.

        `of_predictions(v)` gives terms that add up to the variance of that force's inner product
        with v. If outputs are apart, each must have its own column of them.
        """
        x, entries = self.fit.point.x, self.part.at.reshape(-1, self.apart)
        pull_back = jax.vjp(self.fit.decode, x)[1]

        def entry(index: jax.Array) -> jax.Array:
            force = self.part.take(pull_back(jnp.zeros_like(x).at[entries[index]].set(1))[0])
            terms = of_predictions(self.g.predict(self.times(force)))
            return jnp.sum(terms.reshape(-1, self.apart), axis=0)

        return self.part.put(_each(entry, len(entries)).ravel(), jnp.zeros_like(x))

    def undetermined(self) -> jax.Array:
        """Which of the user's coefficients can move, with others, at no cost in g + h."""
        x, system = self.fit.point.x, self._system

        def unexplained(_: jax.Array, move: jax.Array) -> jax.Array:
            free = system.P(z := move / system.root)
            return system.root * free - self.times((z - free + system.H(free)) / system.root)

        def sizes(move: jax.Array) -> jax.Array:
            moved = jax.jvp(self.fit.decode, (x,), (self.part.put(move, jnp.zeros_like(x)),))[1]
            if self.z.ndim > 1:  # A constant added to every class is nobody's concern.
                moved = self.model.identifiable(moved.reshape(-1, self.outputs)).ravel()
            return jnp.abs(moved)

        # Two moves with irregular entries, of which both can hardly miss a direction.
        angles = jnp.arange(2 * system.root.size, dtype=x.dtype).reshape(2, -1) ** 1.5
        moves = system.root[None] * jnp.cos(angles)
        left = jax.vmap(lambda move: lax.fori_loop(0, 3, unexplained, move))(moves)
        after, before = (jnp.max(jax.vmap(sizes)(each), axis=0) for each in (left, moves))
        return (after > _UNDETERMINED * before) & (self.fit.decode(x) != 0)

    @functools.cached_property
    def _design(self) -> jax.Array:
        return self.model.X.to_matrix(self.z.dtype)


def _dense_limit(rows: int) -> int:
    """With few rows, conjugate gradients need few steps, and few solves are wanted."""
    return min(max(4 * rows, 1025), DENSE_LIMIT)


def has_independent_outputs(problem: Problem) -> bool:
    model, rest = cast(LinearPredictor, problem.predictor).model, problem.remainder
    smooth_part = rest is None or isinstance(rest, InUserBasis) or rest.separable
    return model.elementwise and problem.h.separable and smooth_part


def _inverse(system: FixedPointSystem, H: jax.Array, diagonal_p: bool) -> jax.Array:
    """K as a matrix."""
    M, P = system.dense(H, diagonal_p)
    fixed = lax.stop_gradient((M, P, system.root))
    solve = differentiable_solve(lambda v: M @ v, lambda rhs: solve_dense(*fixed, rhs, many=True))
    side = (jnp.diag(P) if P.ndim == 1 else P) * system.root[None, :]
    solved = jax.vmap(solve, 1, 1)(side)
    return (P * system.root)[:, None] * solved if P.ndim == 1 else side.T @ solved


def _each(function: Product, count: int, together: int = _BATCH) -> jax.Array:
    """For each index up to `count`, in whole batches, so that the function is compiled once."""
    batches = jnp.resize(jnp.arange(count), (-(-count // together), min(together, count)))
    results = lax.map(jax.checkpoint(jax.vmap(function)), batches)
    return results.reshape(-1, *results.shape[2:])[:count]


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
