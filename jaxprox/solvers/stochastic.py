"""Stochastic gradients whose variance vanishes at the solution."""

from typing import Any, ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._core.problem import Problem
from jaxprox._core.state import State, work
from jaxprox._input.arrays import as_count, as_key
from jaxprox._jax.control import select, when
from jaxprox._jax.numerics import along_rows, quotient
from jaxprox._jax.types import PyTree
from jaxprox._linalg.probing import random_signs
from jaxprox.hessians.subsampled import draw_rows, require_rows, row_smoothness, rows_of
from jaxprox.losses.smooth import Point
from jaxprox.solvers.base import Solver

_POWER_STEPS = 6  # Enough to place the largest curvature within the slack of the step size.


class _Memory(NamedTuple):
    lipschitz: jax.Array
    """Of the whole gradient; 0 until it is estimated."""
    caution: jax.Array
    table: Any


class _VarianceReduced(Solver):
    """Steps along Σᵢ tableᵢ·aᵢ, corrected by fᵢ′(aᵢᵀx) − tableᵢ on a minibatch of rows."""

    static = ("batch_size",)
    keeps_table: ClassVar[bool]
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

    def advance(self, problem: Problem, state: State) -> State:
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
        step = size * scaling.step
        key = jax.random.fold_in(self.key, state.iterations)
        # The mean is added because a row's curvature can grow far beyond its present one.
        draws = draw_rows(key, smoothness + jnp.mean(smoothness), (-(-n // batch), batch))

        snapshot = rows.slopes(rows.predictions, slice(None))
        table, mean = snapshot, start.gradient
        if self.keeps_table:
            table = memory.table
            mean += rows.design.rmatvec(table - snapshot).ravel()

        def minibatch(carry: tuple[Any, ...], draw: tuple[jax.Array, jax.Array]) -> PyTree:
            (x, dual, table, mean), (index, probability) = carry, draw
            design = rows.design.rows(index)
            z = rows.predictions[index] + rows.predict(x - start.x, design)
            slopes = rows.slopes(z, index)
            news = slopes - table[index]
            correction = design.rmatvec(news / along_rows(batch * probability, news)).ravel()
            gradient = mean + correction + rows.shift * (x - start.x)
            if self.keeps_table:
                copies = jnp.sum(index[:, None] == index[None, :], axis=1, dtype=news.dtype)
                mean += design.rmatvec(news / along_rows(copies, news)).ravel()
                table = table.at[index].set(slopes)
            return (*problem.h.prox(x - step * gradient, step, dual), table, mean), None

        (x, dual, table, _), _ = lax.scan(minibatch, (start.x, state.dual, table, mean), draws)
        point = problem.g.evaluate(x)
        better = problem.change(start, point, scaling.magnitude) <= state.slack
        caution = jnp.where(better, jnp.minimum(1.25 * memory.caution, 1), memory.caution / 2)
        kept = jnp.where(better, table, snapshot) if self.keeps_table else None
        cost = work(
            function_evals=1,
            gradient_evals=2,
            hessian_products=_POWER_STEPS * unknown,
            prox_evals=len(draws[0]),
        )
        point, dual = select(better, (point, dual), (start, state.dual))
        memory = _Memory(lipschitz, caution, kept)
        return state.moved(point, cost, dual=dual, memory=memory, step_size=size)


class SVRG(_VarianceReduced):
    """Proximal SVRG (Xiao and Zhang 2014). A step is a full gradient and one pass of minibatches.

    Each minibatch corrects the gradient at the pass's start. Rows are drawn in proportion to their
    smoothness. The step size comes from the curvature, and a pass that raises f is undone and
    halves it. A run with the same key repeats exactly.

    Args:
        key: A JAX random key.
        batch_size: Rows in a minibatch. By default 1, or n/1024 if that is more.
    """

    keeps_table = False


class SAGA(_VarianceReduced):
    """SAGA (Defazio, Bach and Lacoste-Julien 2014), storing one slope for each row.

    Each minibatch corrects the mean of the stored gradients and replaces its own. A step is one
    pass; the full gradient after it serves the stopping test. The arguments, sampling and step
    size are `SVRG`'s.
    """

    keeps_table = True


def largest_curvature(problem: Problem, state: State) -> jax.Array:
    product, root = problem.g.hessian(state.point), jnp.sqrt(state.scaling.step)

    def power_step(_: jax.Array, v: jax.Array) -> jax.Array:
        return root * product(root * quotient(v, jnp.linalg.norm(v)))

    v = lax.fori_loop(0, _POWER_STEPS, power_step, random_signs(0, root.shape, root.dtype))
    return jnp.maximum(jnp.linalg.norm(v), 1)
