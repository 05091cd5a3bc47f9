"""Stochastic gradients whose variance vanishes at the solution."""

from typing import Any, ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.iteration import State, work
from jaxprox._core.problem import Problem
from jaxprox._input.arrays import as_count, as_key
from jaxprox._jax.control import select, when
from jaxprox._jax.numerics import along_rows, quotient
from jaxprox._jax.types import PyTree, Scalar
from jaxprox._linalg.random import random_signs
from jaxprox.hessians.base import rows_of
from jaxprox.hessians.subsampled import draw_rows, require_rows, row_smoothness
from jaxprox.losses.smooth import FiniteSum, Point
from jaxprox.solvers.base import Solver

POWER_STEPS = 6  # Enough to place the largest curvature within the slack of the step size.


class _Memory(NamedTuple):
    lipschitz: jax.Array
    """Of the whole gradient; 0 until it is estimated."""
    caution: jax.Array
    table: jax.Array | None


class _VarianceReduced(Solver):
    """Steps along Σᵢ tableᵢ·aᵢ, corrected by fᵢ′(aᵢᵀx) − tableᵢ on a minibatch of rows."""

    static = ("batch_size",)
    keeps_table: ClassVar[bool]
    published_step: ClassVar[float]
    """The step size of the paper, times the Lipschitz constant."""
    max_iter, max_inner, patience = 10_000, 100, 100

    def __init__(self, key: chex.PRNGKey, batch_size: int | None = None) -> None:
        self.key = as_key(key)
        self.batch_size = None if batch_size is None else as_count("batch_size", batch_size)

    def check(self, problem: Problem, point: Point) -> None:
        require_rows(f"solvers.{type(self).__name__}", problem, point, "solvers.FISTA()")

    def start(self, problem: Problem, state: State) -> PyTree:
        rows = rows_of(problem, state.point)
        table = rows.slopes(rows.predictions, slice(None)) if self.keeps_table else None
        return _Memory(jnp.zeros_like(state.tol), jnp.ones_like(state.tol), table)

    def _published_form(self) -> Solver:
        return self.replace(published=True)

    def advance(self, problem: Problem, state: State) -> State:
        if self.published:
            return self._advance_as_published(problem, state)
        start, scaling, memory = state.point, state.scaling, state.memory
        rows = rows_of(problem, start)
        n = len(rows.predictions)
        # By default at most 1024 minibatches a pass, since each costs a prox of all of x.
        batch = min(self.batch_size or -(-n // 1024), n)
        unknown = memory.lipschitz == 0
        lipschitz = when(
            unknown, lambda _, s: largest_curvature(problem, s), memory.lipschitz, state
        )
        smoothness = row_smoothness(rows, scaling)
        size = memory.caution / (lipschitz + 2 * jnp.sum(smoothness) / batch)
        key = jax.random.fold_in(self.key, state.iterations)
        # The mean is added because a row's curvature can grow far beyond its present one.
        draws = draw_rows(key, smoothness + jnp.mean(smoothness), (-(-n // batch), batch))
        point, dual, table, snapshot = self._pass(problem, state, rows, size * scaling.step, draws)
        better = problem.change(start, point, scaling.magnitude) <= state.slack
        caution = jnp.where(better, jnp.minimum(1.25 * memory.caution, 1), memory.caution / 2)
        kept = jnp.where(better, table, snapshot) if self.keeps_table else None
        cost = work(
            function_evals=1,
            gradient_evals=2,
            hessian_products=jnp.where(unknown, POWER_STEPS, 0),
            prox_evals=len(draws[0]),
        )
        point, dual = select(better, (point, dual), (start, state.dual))
        memory = _Memory(lipschitz, caution, kept)
        return state.moved(point, cost, dual=dual, memory=memory, step_size=size)

    def _advance_as_published(self, problem: Problem, state: State) -> State:
        rows, memory = rows_of(problem, state.point), state.memory
        n = len(rows.predictions)
        batch = min(self.batch_size or 1, n)
        # That of the worst row. The papers assume a global bound, so it never falls.
        lipschitz = n * jnp.max(row_smoothness(rows, state.scaling))
        lipschitz += jnp.max(rows.shift + jnp.zeros_like(lipschitz))
        if batch > 1:  # The mean of a minibatch is smoother, down to the whole g's constant.
            lipschitz = (lipschitz + (batch - 1) * largest_curvature(problem, state, 0)) / batch
        lipschitz = jnp.maximum(lipschitz, memory.lipschitz)
        size = quotient(self.published_step, lipschitz)
        key = jax.random.fold_in(self.key, state.iterations)
        index = jax.random.randint(key, (-(-n // batch), batch), 0, n, jnp.int32)
        draws = index, jnp.full(index.shape, 1 / n, size.dtype)
        point, dual, table, _ = self._pass(problem, state, rows, size * state.scaling.step, draws)
        cost = work(
            function_evals=1,
            gradient_evals=2,
            hessian_products=POWER_STEPS * (batch > 1),
            prox_evals=len(index),
        )
        memory = _Memory(lipschitz, memory.caution, table if self.keeps_table else None)
        return state.moved(point, cost, dual=dual, memory=memory, step_size=size)

    def _pass(
        self,
        problem: Problem,
        state: State,
        rows: FiniteSum,
        step: jax.Array,
        draws: tuple[jax.Array, jax.Array],
    ) -> tuple[Point, PyTree, jax.Array, jax.Array]:
        """The point, the dual and the table after these minibatches, and the slopes before."""
        start, batch = state.point, draws[0].shape[1]
        snapshot = rows.slopes(rows.predictions, slice(None))
        table, mean = snapshot, start.gradient
        if self.keeps_table:
            table = state.memory.table
            mean += rows.design.rmatvec(table - snapshot).ravel()

        def minibatch(carry: tuple[Any, ...], draw: tuple[jax.Array, ...]) -> PyTree:
            (x, dual, table, mean, stored), (index, probability, following) = carry, draw
            design = rows.stored.rows(index)
            z = rows.predictions[index] + rows.predict(x - start.x, design)
            slopes = rows.slopes(z, index)
            news = slopes - stored
            correction = design.rmatvec(news / along_rows(batch * probability, news)).ravel()
            gradient = mean + correction + rows.shift * (x - start.x)
            if self.keeps_table:
                copies = jnp.sum(index[:, None] == index[None, :], axis=1, dtype=news.dtype)
                mean += design.rmatvec(news / along_rows(copies, news)).ravel()
                table = table.at[index].set(slopes)
            return (
                *problem.h.prox(x - step * gradient, step, dual),
                table,
                mean,
                table[following],
            ), None

        # A minibatch reads the next one's slopes after its write. Were it to read its own before,
        # XLA would copy the whole table each time.
        first = start.x, state.dual, table, mean, table[draws[0][0]]
        (x, dual, table, *_), _ = lax.scan(minibatch, first, (*draws, jnp.roll(draws[0], -1, 0)))
        return problem.g.evaluate(x), dual, table, snapshot


class SVRG(_VarianceReduced):
    """Proximal SVRG (Xiao and Zhang 2014). A step is a full gradient and one pass of minibatches.

    With x̃ the start of the pass, row i gives x ← prox(x − η(∇gᵢ(x) − ∇gᵢ(x̃) + ∇g(x̃))).
    Rows are drawn in proportion to their smoothness. The step size comes from the curvature, and a
    pass that raises f is undone and halves it. A run with the same key repeats exactly.

    As published, single rows are drawn uniformly, no pass is undone, and the step size is 0.1/L,
    where L is the largest curvature that any row has shown. The next pass starts at the last
    iterate, as in Johnson and Zhang (2013).

    Args:
        key: A JAX random key.
        batch_size: Rows in a minibatch. By default 1, or n/1024 if that is more.
    """

    keeps_table, published_step = False, 0.1


class SAGA(_VarianceReduced):
    """SAGA (Defazio, Bach and Lacoste-Julien 2014), storing one slope for each row.

    Each minibatch corrects the mean of the stored gradients and replaces its own: row i gives
    x ← prox(x − η(∇gᵢ(x) − storedᵢ + mean(stored))).

    A step is one pass; the full gradient after it serves the stopping test. The arguments, sampling
    and step size are `SVRG`'s, except that the step size as published is 1/(3L).
    """

    keeps_table, published_step = True, 1 / 3


def largest_curvature(problem: Problem, state: State, least: Scalar = 1) -> jax.Array:
    """The Hessian's norm in the scaling's units. A unit diagonal makes it at least 1."""
    product, root = problem.g.hessian(state.point), jnp.sqrt(state.scaling.step)

    def power_step(_: jax.Array, v: jax.Array) -> jax.Array:
        return root * product(root * quotient(v, jnp.linalg.norm(v)))

    v = lax.fori_loop(0, POWER_STEPS, power_step, random_signs(0, root.shape, root.dtype))
    return jnp.maximum(jnp.linalg.norm(v), least)
