"""Sweeps of coordinate descent through a Hessian."""

import math
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._core.iteration import State, work
from jaxprox._core.problem import Problem
from jaxprox._jax.numerics import quotient, sum_of
from jaxprox._jax.platform import by_platform
from jaxprox._jax.types import PyTree, Scalar
from jaxprox._jax.xla import in_one_kernel
from jaxprox._linalg.random import random_bits
from jaxprox.losses.coordinates import Coordinates
from jaxprox.losses.smooth import Point
from jaxprox.penalties.base import Pieces
from jaxprox.penalties.terms import Terms
from jaxprox.solvers.base import Solver
from jaxprox.solvers.fista import FISTA
from jaxprox.solvers.inner import QuadraticModel

# Rounds of sweeps that have not finished by now face small eigenvalues, where momentum does better.
_MAX_SWEEPS = 30
# Sweeps of a matrix between two tests, which cost about as much as they do.
SWEEPS_AT_ONCE = 5
# The same without a matrix, where a sweep costs more.
_SWEEPS_OF_PRODUCTS = 2


class Shuffled(Solver):
    """Sweeps of a quadratic model in a new order each time, which suits correlated coordinates."""

    def advance(self, problem: Problem, state: State) -> State:
        model = cast(QuadraticModel, problem.g)
        start, coordinates = state.point, cast(Coordinates, model.coordinates(state.point))
        times = SWEEPS_AT_ONCE if model.forms_matrix(start.x.size) else _SWEEPS_OF_PRODUCTS
        x, kept = sweep(problem, coordinates, state, times, seed=state.iterations)
        gradient = start.gradient + coordinates.read_all(kept) + coordinates.shift * (x - start.x)
        return state.moved(model.point_at(x, gradient), work(evaluations=1, prox_evals=times + 1))


class SweptFISTA(FISTA):
    """On a CPU, sweeps of coordinate descent first, and FISTA only if they are slow to finish.

    A few large eigenvalues shorten every step of FISTA, and hardly delay a sweep.
    """

    def run_while(self, problem: Problem, state: State, going: Callable[[State], Scalar]) -> State:
        until = state.iterations + _MAX_SWEEPS

        def sweeps(state: State) -> State:
            return Shuffled().run_while(problem, state, lambda s: going(s) & (s.iterations < until))

        state = by_platform(state, cpu=sweeps, accelerator=lambda state: state)
        return super().run_while(problem, state, going)


def sweep(
    problem: Problem,
    coordinates: Coordinates,
    state: State,
    times: int = 1,
    seed: jax.Array | None = None,
) -> tuple[jax.Array, PyTree]:
    """x after sweeping a quadratic g + h, and what its `coordinates` kept of the move."""
    start, h = state.point, problem.h
    shift = coordinates.shift + jnp.zeros_like(start.x)
    steps = step_for(coordinates.diagonal + shift, state.scaling.step)
    order, count = to_visit(problem, start, state.scaling.step, seed, coordinates.blocks)
    pieces = h.pieces(start.x.dtype) if h.piecewise_quadratic else None

    total, blocks = times * count, coordinates.blocks

    def at(k: jax.Array) -> jax.Array:
        return order[lax.rem(k, jnp.maximum(count, 1))]

    # An update makes the last one's move and then plans the next. In the other order, XLA would
    # copy every array that is both read and written, each time.
    def update(carry: PyTree) -> PyTree:
        k, x, kept, previous, move = carry
        x = lax.dynamic_update_index_in_dim(x, move[0], previous, 0)
        kept, j = coordinates.add(previous, move[1], kept), at(k)
        slope = start.gradient[j] + coordinates.read(j, kept) + shift[j] * (x[j] - start.x[j])
        u, step = x[j] - steps[j] * slope, steps[j]
        new = (
            Pieces(*(a[j] if jnp.ndim(a) else a for a in pieces)).prox(u, step)
            if pieces
            else prox_at(h, j, u, step)
        )
        return k + 1, x, kept, j, jnp.stack([new, new - x[j]])

    def block(carry: PyTree) -> PyTree:
        (k, x, kept, *planned), labels = carry, cast(jax.Array, blocks)
        carry, label = (k, x, coordinates.visit(at(k), kept), *planned), labels[at(k)]
        return lax.while_loop(
            lambda c: (c[0] <= total) & (labels[at(c[0])] == label), update, carry
        )

    def run() -> tuple[jax.Array, PyTree]:
        zero, stay = jnp.uint32(0), start.x[0] * np.array([1, 0], shift.dtype)
        first = zero, start.x, coordinates.kept, zero, stay
        return lax.while_loop(lambda c: c[0] <= total, update if blocks is None else block, first)[
            1:3
        ]

    return in_one_kernel(run) if pieces else run()


def prox_at(h: Terms, position: jax.Array, u: jax.Array, step: jax.Array) -> jax.Array:
    """The prox of a separable h at one entry of the flat vector."""
    result, start, position = u, 0, position.astype(jnp.int32)
    for penalty, shape in zip(h.penalties, h.layout.shapes, strict=True):
        local = jnp.clip(position - start, 0, math.prod(shape) - 1)
        row, column = jnp.divmod(local, math.prod(shape[1:]))
        own, size = (
            (penalty.restrict(row[None], shape), (1, *shape[1:])) if shape else (penalty, ())
        )
        value = own.prox(jnp.full(size, u), jnp.full(size, step)).ravel()[column]
        result = jnp.where(position >= start, value, result)
        start += math.prod(shape)
    return result


def to_visit(
    problem: Problem,
    start: Point,
    step: jax.Array,
    seed: jax.Array | None = None,
    blocks: jax.Array | None = None,
) -> tuple[jax.Array, jax.Array]:
    """The coordinates that are nonzero or violate optimality, padded, and their number."""
    active = (start.x != 0) | (problem.forward_backward(start, step, None)[0] != 0)
    rank = jnp.uint32(0) if seed is None else random_bits(seed, active.size) >> 8
    if blocks is not None:  # The upper bits are the block's. A float32 holds 24 of them.
        rank = (rank >> 16) + (
            random_bits(0 if seed is None else seed, active.size)[blocks] >> 16 << 8
        )
    # With one entry to leave out, this is a selection and several times as fast as a sort.
    order = lax.top_k(jnp.append(jnp.where(active, rank.astype(jnp.float32), -1), -2), active.size)[
        1
    ]
    # Unsigned, since ruling out a negative index would cost an operation each time.
    return order.astype(jnp.uint32), sum_of(active.astype(jnp.uint32))


def step_for(curvature: jax.Array, usual: jax.Array) -> jax.Array:
    """1/curvature, or the usual step where there is next to none."""
    return jnp.where(curvature * usual > 1e-3, quotient(1, curvature), usual)
